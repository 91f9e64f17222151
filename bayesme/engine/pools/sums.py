"""The distribution of a pool's true value, which is the weighted sum of its members'.

`predictor` is (members, pools). `sigma` is one number, or is shaped as the predictor.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import leading, log_normal, log_phi, log_sum, stop_gradient
from bayesme.integration import gamma_sum
from bayesme.model.families.family import Continuous
from bayesme.model.families.gamma import Gamma

# Below this relative spread, rounding swamps a positive pool's density and can raise a false peak. Assay error leaves
# the likelihood flat long before.
_LEAST_SPREAD = 1e-6


def _ahead(array: Tensor, value: Tensor) -> Tensor:
    """From (points, pools) to an array that broadcasts against `value`, with the points first."""
    return array.dimshuffle(0, *["x"] * (value.ndim - 1), 1)


class NormalSum:
    """Of normal members, or with `nu` of Student t ones. Given each one's variance factor, the pool is normal."""

    def __init__(self, predictor: Tensor, sigma: Tensor, nu: Tensor, inputs: Mapping[str, Tensor]) -> None:
        share = inputs["share"].T
        squares, self.mean = pt.sqr(share * sigma), (share * predictor).sum(axis=0)
        self.variance = self._usual = squares.sum(axis=0)
        self.log_weights = None if nu is None else inputs["log_weights"]
        if nu is not None:
            series = inputs["points"]
            terms = pt.cos(pt.arange(series.shape[0]) * pt.arccos(pt.sqrt(2 / nu) - 1))
            factors = pt.exp(terms[None, :] @ series.reshape((series.shape[0], -1)))
            self.variance = factors.reshape((series.shape[1], series.shape[2])).T @ squares

    def roughly(self) -> tuple[Tensor, Tensor, Tensor]:
        """Its centre and scale, and a value below which there is no mass."""
        return stop_gradient(self.mean), stop_gradient(pt.sqrt(self._usual)), -np.inf

    def log_density(self, value: Tensor) -> Tensor:
        if self.log_weights is None:
            return log_normal(value, self.mean, pt.sqrt(self.variance))
        each = log_normal(value, self.mean, _ahead(pt.sqrt(self.variance), value))
        return log_sum(leading(self.log_weights, value.ndim - 1) + each, 1)


class PositiveSum:
    """Of lognormal or gamma members. `parts` is each one's mean contribution."""

    def __init__(self, family: Continuous, predictor: Tensor, sigma: Tensor, inputs: Mapping[str, Tensor]) -> None:
        sigma = pt.maximum(sigma, _LEAST_SPREAD)
        self._sigma, self._inputs, self._is_gamma = sigma, inputs, isinstance(family, Gamma)
        self._parts = inputs["share"].T * family.mean(predictor, {"sigma": sigma})

    def roughly(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and SD of its log, by matching moments, and a value of the log below which there is no mass."""
        mean = self._parts.sum(axis=0)
        own = pt.sqr(self._sigma) if self._is_gamma else pt.expm1(pt.sqr(self._sigma))
        relative = (own * pt.sqr(self._parts / mean)).sum(axis=0)
        centre, sd = pt.log(mean) - pt.log1p(relative) / 2, pt.sqrt(pt.log1p(relative))
        # The log of a gamma has an exponential left tail.
        reach = 7 * sd + pt.minimum(14 * relative, 200) * float(self._is_gamma)
        return stop_gradient(centre), stop_gradient(sd), stop_gradient(centre - reach)

    def _given_contrasts(self) -> tuple[Tensor, Tensor]:
        """Given how the members' residuals differ from their mean, the pool's log is normal. Return its mean and SD."""
        sigma, contrasts = self._sigma, self._inputs["points"]
        root = pt.sqrt(contrasts.shape[0].astype("float64"))
        if sigma.ndim == 0:
            return pt.log(pt.exp(sigma * contrasts.T - pt.sqr(sigma) / 2) @ self._parts), sigma / root
        # The direction that scales all members alike is now 1 / sigma. A reflection turns the contrasts across it.
        sd = 1 / pt.sqrt((1 / pt.sqr(sigma)).sum(axis=0))
        turn = contrasts.T @ (sd / sigma) / (1 + (sd / sigma).sum(axis=0) / root)
        logs = sigma[:, None] * contrasts[:, :, None] - turn * (sigma / root + sd)[:, None]
        return pt.log((pt.exp(logs) * (self._parts * pt.exp(-pt.sqr(sigma) / 2))[:, None]).sum(axis=0)), sd

    def log_density(self, value: Tensor, *, cumulative: bool = False) -> Tensor:
        inputs = self._inputs
        if self._is_gamma:
            shape = 1 / pt.sqr(self._sigma)
            return gamma_sum.log_inverse(value, shape / self._parts, shape, inputs["contour"], cumulative=cumulative)
        (centres, sd), logged = self._given_contrasts(), pt.log(value)
        centres, log_weights = _ahead(centres, value), leading(inputs["log_weights"], value.ndim - 1)
        if cumulative:
            return log_sum(log_weights + log_phi((logged - centres) / sd), 1)
        return (
            log_sum(log_weights - pt.sqr(logged - centres) * (0.5 / pt.sqr(sd)), 1) + log_normal(0.0, 0.0, sd) - logged
        )
