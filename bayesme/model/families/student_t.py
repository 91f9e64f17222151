"""Student's t, with a scale `sigma` and `nu` degrees of freedom."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import log_sum, stop_gradient
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.pool_points import LEAST_NU
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import Continuous, Given, ShapeEstimates
from bayesme.model.families.normal import Normal


class StudentT(Continuous):
    label = "Student t"

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "nu"

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        tails = Parameter(names["nu"], Distribution("Gamma", alpha=2.0, beta=0.1), rough.nu, lower=LEAST_NU, role=role)
        # With six degrees of freedom, the variance is 1.5 times the square of the scale.
        return [*super().shape_parameters(names, replace(rough, sd=rough.sd / np.sqrt(1.5)), role), tails]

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

    def newton_step(
        self, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # Reweighting at every step, the first too, leaves the nodes where they are if the outcome is an outlier.
        slope, weight = self.derivatives(value, predictor, given)
        return gain * slope, pt.sqr(gain) * weight, 1e300

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        """A t is a normal whose precision has a gamma factor. The nodes are for its log, and the rest is exact."""
        half, variance, square = given["nu"] / 2, pt.sqr(given["sigma"]), pt.sqr(value - predictor.mean)

        def log_gamma(logs: Tensor, shape: Tensor) -> Tensor:
            return shape * (pt.log(shape) + logs - pt.exp(logs)) - pt.gammaln(shape)

        def given_factor(logs: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
            z, log_density = Normal().over_normal(value, predictor, {"sigma": given["sigma"] * pt.exp(-logs / 2)}, rule)
            return z, log_density + log_gamma(logs, half)

        # A large residual is the doing of either the true value or the t's tail. EM starts from the likelier.
        outlier, still = pt.log((2 * half + 1) / (2 * half + square / variance)), replace(rule, noise=None)
        factor = pt.exp(outlier * (given_factor(outlier, still)[1] > given_factor(0 * half, still)[1]))
        for _ in range(2):
            share = variance / (variance + factor * predictor.variance)
            factor = (2 * half + 1) / (2 * half + share * (share * square + predictor.variance) / variance)
        shape = stop_gradient(half + share / 2)
        steps, log_weights = rule.around(0.0, 1 / pt.sqrt(shape))
        z, log_density = given_factor(pt.clip(steps + stop_gradient(pt.log(factor)), -200, 200), rule)
        # The rule is rescaled to be exact for the gamma that the integrand resembles.
        return z, log_weights + log_density - log_sum(log_weights + log_gamma(steps, shape), 1)

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        sigma, nu = given["sigma"], given["nu"]
        z = (value - predictor) / sigma
        slope = (nu + 1) * z / (nu + z**2)
        gap = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        return [slope / sigma, (slope * z - 1) / sigma, (gap - np.log1p(z**2 / nu) + (slope * z - 1) / nu) / 2]
