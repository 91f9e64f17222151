"""Student's t, with a scale `sigma` and `nu` degrees of freedom."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Continuous, Given


class StudentT(Continuous):
    label = "Student t"

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "nu"

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sigma, nu = given["sigma"], given["nu"]
        xp = backend(predictor, sigma, nu)
        constant = xp.gammaln((nu + 1) / 2) - xp.gammaln(nu / 2) - xp.log(sigma * xp.sqrt(np.pi * nu))
        return constant - (nu + 1) / 2 * xp.log1p(xp.square((value - predictor) / sigma) / nu)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        return predictor + given["sigma"] * rng.standard_t(given["nu"], predictor.shape)

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        return predictor + given["sigma"] * stats.t.ppf(probability, given["nu"])

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.StudentT.dist(given["nu"], mu=predictor, sigma=given["sigma"])

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        weight = (given["nu"] + 1) / (given["nu"] * given["sigma"] ** 2 + (value - predictor) ** 2)
        return weight * (value - predictor), weight

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        sigma, nu = given["sigma"], given["nu"]
        z = (value - predictor) / sigma
        weighted_z = (nu + 1) * z / (nu + z**2)
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        in_log_sigma = weighted_z * z - 1
        in_nu = (digammas - np.log1p(z**2 / nu) + in_log_sigma / nu) / 2
        return [weighted_z / sigma, in_log_sigma / sigma, in_nu]
