"""The normal and the lognormal, either of which may be truncated below or rounded to whole numbers."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.rounding import log_normal_interval
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, log_normal, log_phi
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import Continuous, Given


class Normal(Continuous):
    label = "normal"
    gaussian = True
    closed_form = True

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

    def points(self, given: Given) -> tuple[Tensor, Tensor]:
        nodes, weights = special.roots_hermitenorm(40)
        return self.natural(given["sigma"] * nodes), pt.as_tensor(weights / weights.sum())

    def roughly(self, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return predictor, given["sigma"]

    def log_working_density(self, working: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return log_normal(working, predictor, given["sigma"])

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        return log_phi((predictor - self.edge) / given["sigma"])

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        target, precision = self.as_normal(value, given)
        return (target - predictor) * precision, precision

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return self.working(value), 1 / given["sigma"] ** 2

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        sd = pt.sqrt(predictor.variance + pt.sqr(given["sigma"]))
        log_density = self.log_kernel(value, predictor.mean, {"sigma": sd})
        if rule.noise is None:
            return None, log_density
        residual = (self.working(value) - predictor.mean) / sd
        return (predictor.gain * residual + given["sigma"] * rule.noise.normal()) / sd, log_density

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

    def mean_over_normal(self, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        return self.mean(predictor.mean + predictor.variance / 2, given), 0.0

    def log_overall(self, members: Array, predictor: Array, given: Given, axis: int) -> tuple[Array, Array]:
        sd = given["sigma"] / np.sqrt(members.shape[axis])
        return -np.log(sd) - HALF_LOG_TWO_PI, 0.5 * ((np.log(members) - predictor).mean(axis=axis) / sd) ** 2
