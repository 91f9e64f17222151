"""The distribution of a pool's true value, which is the weighted sum of its members'.

`predictor` is (members, pools). `sigma` is one number, or is shaped as the predictor.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import leading, log_normal, log_phi, log_sum, stop_gradient
from bayesme.engine.integration import gamma_sum
from bayesme.model.families.family import Continuous
from bayesme.model.families.gamma import Gamma

# Below this relative spread, rounding swamps a positive pool's density and can raise a false mode. Assay error leaves
# the likelihood flat long before.
_LEAST_SPREAD = 1e-6


def _points_first(array: Tensor, value: Tensor) -> Tensor:
    """Reshape an array of (points, pools) so that it broadcasts against `value`, with the points first."""
    new_axes = ["x"] * (value.ndim - 1)
    return array.dimshuffle(0, *new_axes, 1)


def _variance_factors(series: Tensor, nu: Tensor) -> Tensor:
    """Return Student t members' variance factors as (points, members), from Chebyshev series of their logs in `nu`."""
    polynomials = pt.cos(pt.arange(series.shape[0]) * pt.arccos(pt.sqrt(2 / nu) - 1))
    factors = pt.exp(polynomials[None, :] @ series.reshape((series.shape[0], -1)))
    return factors.reshape((series.shape[1], series.shape[2])).T


class NormalSum:
    """A sum of normal members, or with `nu` of Student t ones. Given each one's variance factor, it is normal."""

    def __init__(self, predictor: Tensor, sigma: Tensor, nu: Tensor, inputs: Mapping[str, Tensor]) -> None:
        share = inputs["share"].T
        member_variances = pt.sqr(share * sigma)
        self.mean = (share * predictor).sum(axis=0)
        self._squared_scale = member_variances.sum(axis=0)
        if nu is None:
            self.variance = self._squared_scale
            self.log_weights = None
        else:
            self.variance = _variance_factors(inputs["points"], nu) @ member_variances
            self.log_weights = inputs["log_weights"]

    def roughly(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sum's centre and scale, and a value below which there is no mass."""
        return stop_gradient(self.mean), stop_gradient(pt.sqrt(self._squared_scale)), -np.inf

    def log_density(self, value: Tensor) -> Tensor:
        if self.log_weights is None:
            return log_normal(value, self.mean, pt.sqrt(self.variance))
        by_point = log_normal(value, self.mean, _points_first(pt.sqrt(self.variance), value))
        return log_sum(leading(self.log_weights, value.ndim - 1) + by_point, 1)


class PositiveSum:
    """A sum of lognormal or gamma members."""

    def __init__(self, family: Continuous, predictor: Tensor, sigma: Tensor, inputs: Mapping[str, Tensor]) -> None:
        self._sigma = pt.maximum(sigma, _LEAST_SPREAD)
        self._inputs = inputs
        self._is_gamma = isinstance(family, Gamma)
        self._parts = inputs["share"].T * family.mean(predictor, {"sigma": self._sigma})
        """Each member's mean contribution to the sum."""

    def roughly(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean and SD of the sum's log, by matching moments, and a log below which there is no mass."""
        mean = self._parts.sum(axis=0)
        member_relative_variance = pt.sqr(self._sigma) if self._is_gamma else pt.expm1(pt.sqr(self._sigma))
        relative_variance = (member_relative_variance * pt.sqr(self._parts / mean)).sum(axis=0)
        centre = pt.log(mean) - pt.log1p(relative_variance) / 2
        sd = pt.sqrt(pt.log1p(relative_variance))
        reach = 7 * sd
        if self._is_gamma:
            # The log of a gamma has an exponential left tail.
            reach = reach + pt.minimum(14 * relative_variance, 200)
        return stop_gradient(centre), stop_gradient(sd), stop_gradient(centre - reach)

    def _given_contrasts(self) -> tuple[Tensor, Tensor]:
        """Return the mean and SD of the sum's log, which is normal given the contrasts among the members' residuals."""
        sigma, contrasts = self._sigma, self._inputs["points"]
        root_size = pt.sqrt(contrasts.shape[0].astype("float64"))
        if sigma.ndim == 0:
            # The product is transposed so that the points run fastest in memory: they far outnumber the pools.
            sums = (self._parts.T @ pt.exp(sigma * contrasts - pt.sqr(sigma) / 2)).T
            return pt.log(sums), sigma / root_size
        # The direction that scales all members alike is now 1 / sigma. A reflection turns the contrasts across it.
        sd = 1 / pt.sqrt((1 / pt.sqr(sigma)).sum(axis=0))
        reflection = contrasts.T @ (sd / sigma) / (1 + (sd / sigma).sum(axis=0) / root_size)
        residuals = sigma[:, None] * contrasts[:, :, None] - reflection * (sigma / root_size + sd)[:, None]
        medians = self._parts * pt.exp(-pt.sqr(sigma) / 2)
        return pt.log((pt.exp(residuals) * medians[:, None]).sum(axis=0)), sd

    def log_density(self, value: Tensor, *, cumulative: bool = False) -> Tensor:
        inputs = self._inputs
        if self._is_gamma:
            shape = 1 / pt.sqr(self._sigma)
            return gamma_sum.log_inverse(value, shape / self._parts, shape, inputs["contour"], cumulative=cumulative)
        centres, sd = self._given_contrasts()
        log_value = pt.log(value)
        residuals = log_value - _points_first(centres, value)
        log_weights = leading(inputs["log_weights"], value.ndim - 1)
        if cumulative:
            return log_sum(log_weights + log_phi(residuals / sd), 1)
        log_kernel = log_sum(log_weights - pt.sqr(residuals) * (0.5 / pt.sqr(sd)), 1)
        return log_kernel + log_normal(0.0, 0.0, sd) - log_value
