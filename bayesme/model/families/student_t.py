"""Student's t, with a scale `sigma` and `nu` degrees of freedom."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import log_sum, stop_gradient
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import ANY_STEP, Continuous, Given
from bayesme.model.families.normal import Normal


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

    def newton_step(
        self, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # Reweighting at every step, the first too, leaves the nodes where they are if the outcome is an outlier.
        gradient, information = self.derivatives(value, predictor, given)
        return gain * gradient, pt.sqr(gain) * information, ANY_STEP

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        """Integrate the t as a normal whose precision has a gamma factor.

        The nodes are for the factor's log, and the rest is exact.
        """
        half_nu = given["nu"] / 2
        variance = pt.sqr(given["sigma"])
        squared_residual = pt.sqr(value - predictor.mean)

        def given_factor(log_factor: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
            sd = given["sigma"] * pt.exp(-log_factor / 2)
            z, log_density = Normal().over_normal(value, predictor, {"sigma": sd}, rule)
            return z, log_density + _log_gamma_of_log(log_factor, half_nu)

        # A large residual is the doing of either the true value or the t's tail. EM starts from the likelier.
        noiseless_rule = replace(rule, noise=None)
        log_outlier_factor = pt.log((2 * half_nu + 1) / (2 * half_nu + squared_residual / variance))
        _, as_outlier = given_factor(log_outlier_factor, noiseless_rule)
        _, as_usual = given_factor(0 * half_nu, noiseless_rule)
        factor = pt.exp(log_outlier_factor * (as_outlier > as_usual))
        for _ in range(2):
            noise_share = variance / (variance + factor * predictor.variance)
            expected_square = noise_share * (noise_share * squared_residual + predictor.variance)
            factor = (2 * half_nu + 1) / (2 * half_nu + expected_square / variance)

        shape = stop_gradient(half_nu + noise_share / 2)
        steps, log_weights = rule.around(0.0, 1 / pt.sqrt(shape))
        z, log_density = given_factor(pt.clip(steps + stop_gradient(pt.log(factor)), -200, 200), rule)
        # The rule is rescaled to be exact for the gamma that the integrand resembles.
        return z, log_weights + log_density - log_sum(log_weights + _log_gamma_of_log(steps, shape), 1)

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        sigma, nu = given["sigma"], given["nu"]
        z = (value - predictor) / sigma
        weighted_z = (nu + 1) * z / (nu + z**2)
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        in_log_sigma = weighted_z * z - 1
        in_nu = (digammas - np.log1p(z**2 / nu) + in_log_sigma / nu) / 2
        return [weighted_z / sigma, in_log_sigma / sigma, in_nu]


def _log_gamma_of_log(log_value: Tensor, shape: Tensor) -> Tensor:
    """Return the log density of the log of a gamma variable whose mean is one."""
    return shape * (pt.log(shape) + log_value - pt.exp(log_value)) - pt.gammaln(shape)
