"""The normal and the lognormal, either of which may be truncated below or rounded to whole numbers."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.rounding import log_normal_interval
from bayesme.base.graphs.tensors import log_normal, log_phi
from bayesme.model.families.family import Continuous, Given


class Normal(Continuous):
    label = "normal"
    gaussian = True

    @property
    def edge(self) -> float:
        """The truncation point, on the working scale and before any rounding."""
        edge = self.lower - 0.5 if self.whole else self.lower
        return self.working(np.float64(edge))

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sd = given["sigma"]
        if self.whole:
            middle, half_width = self._rounding_interval(value)
            return log_normal_interval((middle - predictor) / sd, half_width / sd)
        working = self.working(value)
        log_density = log_normal(working, predictor, sd)
        return log_density - working if self.on_log_scale else log_density

    def _rounding_interval(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the middle and half the width of what rounds to a whole number, on the working scale."""
        if not self.on_log_scale:
            return value, 0.5
        low = self.working(value - 0.5)
        high = self.working(value + 0.5)
        return (low + high) / 2, (high - low) / 2

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        sd = given["sigma"]
        if self.truncated:
            log_tail = special.log_ndtr((predictor - self.edge) / sd) - rng.standard_exponential(np.shape(predictor))
            standard = -special.ndtri_exp(log_tail)
        else:
            standard = rng.standard_normal(np.shape(predictor))
        value = self.natural(predictor + sd * standard)
        return np.asarray(np.round(value) if self.whole else value)

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        return self.natural(predictor + given["sigma"] * special.ndtri(probability))

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        distribution = pm.LogNormal if self.on_log_scale else pm.Normal
        return distribution.dist(predictor, given["sigma"])

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        return log_phi((predictor - self.edge) / given["sigma"])

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        precision = 1 / given["sigma"] ** 2
        return (self.working(value) - predictor) * precision, precision

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        z = (self.working(value) - predictor) / given["sigma"]
        return [z / given["sigma"], (z**2 - 1) / given["sigma"]]


class LogNormal(Normal):
    label = "lognormal"
    link = "log"
    ratio = "geometric-mean ratio"
    mean_range = (0.0, np.inf)
    on_log_scale = True

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        total = super().log_density(value, predictor, given)
        return backend(total).where(value > 0, total, -np.inf)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor + given["sigma"] ** 2 / 2)
