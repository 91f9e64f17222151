"""Each pool's log-likelihood, with its members integrated out.

p(readings) = integral of p(readings | sum of share * value) * product over members of p(value)
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading, linear_predictor, log_normal, log_phi, log_sum, stop_gradient
from bayesme.components.families.family import Continuous
from bayesme.components.families.gamma import Gamma
from bayesme.components.families.normal import LogNormal
from bayesme.components.families.student_t import StudentT
from bayesme.components.measurement.pool_assay import Assays, PoolAssay
from bayesme.integration import gamma_sum
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Rule


def _ahead(array: Tensor, value: Tensor) -> Tensor:
    """From (points, pools) to an array that broadcasts against `value`, with the points first."""
    return array.dimshuffle(0, *["x"] * (value.ndim - 1), 1)


class _PositiveSum:
    """The true value of a pool of positive biomarkers. `parts` is each member's mean contribution."""

    def __init__(self, family: Continuous, predictor: Tensor, sigma: Tensor, inputs: Mapping[str, Tensor]) -> None:
        self._sigma, self._inputs, self._is_gamma = sigma, inputs, isinstance(family, Gamma)
        self._parts = inputs["share"].T * family.mean(predictor, {"sigma": sigma})

    def roughly(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and SD of its log, by matching moments, and a value of the log below which there is no mass."""
        mean = self._parts.sum(axis=0)
        own = pt.sqr(self._sigma) if self._is_gamma else pt.expm1(pt.sqr(self._sigma))
        relative = own * pt.sqr(self._parts / mean).sum(axis=0)
        centre, sd = pt.log(mean) - pt.log1p(relative) / 2, pt.sqrt(pt.log1p(relative))
        # The log of a gamma has an exponential left tail.
        reach = 7 * sd + pt.minimum(14 * relative, 200) * float(self._is_gamma)
        return stop_gradient(centre), stop_gradient(sd), stop_gradient(centre - reach)

    def log_density(self, value: Tensor, *, cumulative: bool = False) -> Tensor:
        sigma, inputs = self._sigma, self._inputs
        if self._is_gamma:
            shape = 1 / pt.sqr(sigma)
            return gamma_sum.log_inverse(value, shape / self._parts, shape, inputs["contour"], cumulative=cumulative)
        # Given how the members' residuals differ from their mean, the pool's log is exactly normal.
        contrasts = inputs["points"]
        centres = _ahead(pt.log(pt.exp(sigma * contrasts.T - pt.sqr(sigma) / 2) @ self._parts), value)
        sd, logged = sigma / pt.sqrt(contrasts.shape[0].astype("float64")), pt.log(value)
        log_weights = leading(inputs["log_weights"], value.ndim - 1)
        if cumulative:
            return log_sum(log_weights + log_phi((logged - centres) / sd), 1)
        return (
            log_sum(log_weights - pt.sqr(logged - centres) * (0.5 / pt.sqr(sd)), 1) + log_normal(0.0, 0.0, sd) - logged
        )


def _over_true_value(pool: _PositiveSum, assays: Assays, rule: Tensor, clear: bool) -> Tensor:
    """Integrate the readings' density over the log of the pool's true value."""
    centre, sd, floor = pool.roughly()
    reading, noise = assays.as_normal()

    def slope(point: Tensor) -> tuple[Tensor, Tensor]:
        gain = pt.exp(point) / noise
        return (centre - point) / pt.sqr(sd) + gain * (reading / noise - gain), 1 / pt.sqr(sd) + pt.sqr(gain)

    start = pt.log(pt.maximum(reading, pt.minimum(noise, pt.exp(centre))))
    peak, width = find_peak(start, slope, None, steps=3 if clear else 6, longest=1.5)
    if clear:
        nodes, log_weights = Rule(rule, 0).around(peak, width)
    elif assays.observed:
        least = stop_gradient(pt.log(pt.maximum(reading - 7 * noise, 1e-300)))
        low = pt.minimum(peak - 7 * width, pt.maximum(floor, least))
        nodes, log_weights = Rule(rule, 0).between(low, peak + 8 * width, peak, 2 * width)
    else:
        # A soft step at the limit, and perhaps well below it the bulk of the pool: a cell for each.
        bulk, lower = pt.minimum(centre, peak), leading(pt.as_tensor(np.array([True, False])), 0)
        cut = pt.maximum((bulk + peak) / 2, peak - 5 * width)
        cells = (
            (pt.minimum(floor, bulk - 7 * sd), cut),
            (cut, peak + 8 * width),
            (bulk, peak),
            (pt.switch(centre < peak, 2 * sd, 2 * width), 2 * width),
        )
        nodes, log_weights = Rule(rule, 1).between(*(pt.switch(lower, *pair) for pair in cells))
    value = pt.exp(nodes)
    return log_sum(log_weights + nodes + pool.log_density(value) + assays.log_density(value))


@dataclass(frozen=True)
class PoolLogLikelihood:
    """For pools of one size. Inputs: "design" and "share" by member, the assays' summary, and the rules."""

    family: Continuous
    coefficients: tuple[str, ...]
    assay: PoolAssay
    observed: bool
    censored: bool
    noisy: bool
    clear: bool
    """The reading is far above zero, and far more precise than the pool is variable."""

    def assays(self, values: Values | Mapping[str, Tensor], inputs: Mapping[str, Tensor]) -> Assays:
        return self.assay.in_graph(values, inputs, observed=self.observed, censored=self.censored)

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        predictor = linear_predictor(values.vector(self.coefficients), inputs["design"])
        assays, sigma, share = self.assays(values, inputs), values["sigma"], inputs["share"].T
        if isinstance(self.family, LogNormal | Gamma):
            pool = _PositiveSum(self.family, predictor, sigma, inputs)
            if self.noisy:
                return _over_true_value(pool, assays, inputs["rule"], self.clear)
            return pool.log_density(inputs["reading" if self.observed else "limit"], cumulative=not self.observed)
        mean, squares = (share * predictor).sum(axis=0), pt.sqr(share)
        if not isinstance(self.family, StudentT):
            return assays.log_density(mean, pt.sqr(sigma) * squares.sum(axis=0))
        # Given each member's variance factor, the pool is exactly normal.
        series = inputs["points"]
        terms = pt.cos(pt.arange(series.shape[0]) * pt.arccos(pt.sqrt(2 / values["nu"]) - 1))
        factors = pt.exp(terms[None, :] @ series.reshape((series.shape[0], -1)))
        variance = pt.sqr(sigma) * factors.reshape((series.shape[1], series.shape[2])).T @ squares
        return log_sum(leading(inputs["log_weights"], 0) + assays.log_density(mean, variance))
