"""The Poisson, and the negative binomial whose variance is mean + dispersion * mean**2. Either may be truncated."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped, capped_exp, leading, log_sum, tabulated
from bayesme.model.families.family import Family, Given

_LEAST_DISPERSION = 1e-7
# NumPy refuses to draw at a mean that a wide prior can easily reach.
_MOST_LOG_MEAN = 35.0


class Poisson(Family):
    label = "Poisson"
    link = "log"
    ratio = "rate ratio"
    mean_range = (0.0, np.inf)
    continuous = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return value * capped(predictor) - capped_exp(predictor)

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        return -backend(value).gammaln(value + 1)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        mean = np.exp(predictor.clip(max=_MOST_LOG_MEAN))
        if self.keys:
            dispersion = given["dispersion"] + _LEAST_DISPERSION
            rate = rng.gamma(1 / dispersion, mean * dispersion)
        else:
            dispersion = _LEAST_DISPERSION
            rate = mean
        values = rng.poisson(rate.clip(max=1e17)).astype(float)
        too_low = values < self.lower
        if too_low.any():
            size = 1 / np.broadcast_to(dispersion, too_low.shape)[too_low]
            values[too_low] = self._draw_truncated(mean[too_low], size, rng)
        return values

    def _draw_truncated(self, mean: Array, size: Array, rng: np.random.Generator) -> Array:
        """Draw negative binomial counts of at least `lower`, by inverting the survival function."""
        success = size / (size + mean.clip(1e-9))
        tail = rng.uniform(1e-12, 1, len(size)) * stats.nbinom.sf(self.lower - 1, size, success)
        counts = stats.nbinom.isf(tail, size, success)
        return np.where(np.isfinite(counts), counts, self.lower).clip(self.lower)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Poisson.dist(pt.exp(pt.minimum(predictor, _MOST_LOG_MEAN)))

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        excluded = leading(pt.as_tensor(np.arange(self.lower, dtype=float)), predictor.ndim - 1)
        log_excluded = log_sum(self.log_kernel(excluded, predictor, given) + self.log_constant(excluded, given), 1)
        return pt.log1mexp(pt.minimum(log_excluded, -1e-13))

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean = capped_exp(predictor)
        return value - mean, mean


class NegativeBinomial(Poisson):
    label = "negative binomial"

    @property
    def keys(self) -> tuple[str, ...]:
        return ("dispersion",)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        xp = backend(predictor, given["dispersion"])
        size = 1 / (given["dispersion"] + _LEAST_DISPERSION)
        log_odds = predictor - xp.log(size)
        log_total = xp.softplus(log_odds)
        log_rising_factorial = tabulated(lambda k: xp.gammaln(k + size) - xp.gammaln(size), value, given.get("numbers"))
        return log_rising_factorial + value * (log_odds - log_total) - size * log_total

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        size = 1 / (given["dispersion"] + _LEAST_DISPERSION)
        return pm.NegativeBinomial.dist(mu=pt.exp(pt.minimum(predictor, _MOST_LOG_MEAN)), alpha=size)

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean = capped_exp(predictor)
        dispersion = given["dispersion"]
        inflation = 1 + dispersion * mean
        return (value - mean) / inflation, mean / inflation * (1 + dispersion * value) / inflation
