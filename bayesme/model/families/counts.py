"""The Poisson, and the negative binomial whose variance is mean + dispersion * mean**2. Either may be truncated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped, capped_exp, leading, log_sum, tabulated
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.model.families.family import Family, Given, ShapeEstimates

_LEAST_DISPERSION = 1e-7


class Poisson(Family):
    label, link, ratio, mean_range, continuous = "Poisson", "log", "rate ratio", (0.0, np.inf), False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return value * capped(predictor) - capped_exp(predictor)

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        return -backend(value).gammaln(value + 1)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        mean, dispersion = (
            np.exp(predictor.clip(max=35)),
            (given["dispersion"] if self.keys else 0.0) + _LEAST_DISPERSION,
        )
        rate = rng.gamma(1 / dispersion, mean * dispersion) if self.keys else mean
        values = rng.poisson(rate.clip(max=1e17)).astype(float)
        if (low := values < self.lower).any():
            size = 1 / np.broadcast_to(dispersion, low.shape)[low]
            success = size / (size + mean[low].clip(1e-9))
            tail = rng.uniform(1e-12, 1, len(size)) * stats.nbinom.sf(self.lower - 1, size, success)
            redrawn = stats.nbinom.isf(tail, size, success)
            values[low] = np.where(np.isfinite(redrawn), redrawn, self.lower).clip(self.lower)
        return values

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        # NumPy refuses a mean that a wide prior can easily reach.
        return pm.Poisson.dist(pt.exp(pt.minimum(predictor, 35.0)))

    def roughly(self, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean = pt.exp(predictor)
        return mean, pt.sqrt(mean + given.get("dispersion", 0) * pt.sqr(mean) + 1)

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        excluded = leading(pt.as_tensor(np.arange(self.lower, dtype=float)), predictor.ndim - 1)
        log_excluded = log_sum(self.log_kernel(excluded, predictor, given) + self.log_constant(excluded, given), 1)
        return pt.log1mexp(pt.minimum(log_excluded, -1e-13))

    def typical(self, value: Array, given: Given, offset: Array) -> tuple[list[float], float]:
        return [float(np.log(value.sum()) - np.logaddexp.reduce(offset))], 1.0

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean = capped_exp(predictor)
        return value - mean, mean

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return backend(value).log(value + 0.1), value / (
            1 + given["dispersion"] * value
        ) if "dispersion" in given else value


class NegativeBinomial(Poisson):
    label = "negative binomial"

    @property
    def keys(self) -> tuple[str, ...]:
        return ("dispersion",)

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        prior = Distribution("Exponential", lam=1.0)
        return [Parameter(names["dispersion"], prior, max(rough.dispersion, 0.01), lower=0.0, role=role)]

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        xp, size = backend(predictor, given["dispersion"]), 1 / (given["dispersion"] + _LEAST_DISPERSION)
        log_odds = predictor - xp.log(size)
        log_total = xp.softplus(log_odds)
        rising = tabulated(lambda k: xp.gammaln(k + size) - xp.gammaln(size), value, given.get("numbers"))
        return rising + value * (log_odds - log_total) - size * log_total

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        size = 1 / (given["dispersion"] + _LEAST_DISPERSION)
        return pm.NegativeBinomial.dist(mu=pt.exp(pt.minimum(predictor, 35.0)), alpha=size)

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean, dispersion = capped_exp(predictor), given["dispersion"]
        inflation = 1 + dispersion * mean
        return (value - mean) / inflation, mean / inflation * (1 + dispersion * value) / inflation
