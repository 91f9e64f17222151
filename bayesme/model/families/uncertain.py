"""What an outcome's family becomes when the outcome is known only through readings."""

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal, log_phi
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.quadrature import Noise, Rule
from bayesme.model.families.family import ANY_STEP, Given
from bayesme.model.families.logistic import Bernoulli
from bayesme.model.families.normal import Normal


class UncertainBernoulli(Bernoulli):
    """The value is the readings' probability given a yes, over the sum of that and theirs given a no."""

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        odds = pt.exp(pt.clip(predictor, -200.0, 200.0))
        return pt.log((value * odds + (1 - value)) / (1 + odds))


def draw_below(limit: Tensor, noise: Noise) -> Tensor:
    """Draw a standard normal that is below `limit`."""
    probability = pt.exp(log_phi(pt.maximum(limit, -30.0))) * noise.uniform()
    return -np.sqrt(2) * pt.erfcinv(2 * probability) + pt.minimum(limit + 30, 0)


class CensoredNormal(Normal):
    """Where given["below"], the outcome is known only to be at most its value."""

    gaussian = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sd = given["sigma"]
        return pt.switch(given["below"], log_phi((value - predictor) / sd), log_normal(value, predictor, sd))

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return value, (1 - given["below"]) / given["sigma"] ** 2

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        sd = given["sigma"]
        below = given["below"]
        z = pt.clip((value - predictor) / sd, -1e3, 1e3)
        inverse_mills = pt.exp(log_normal(z, 0.0, 1.0) - log_phi(z))
        gradient = pt.switch(below, -inverse_mills, z) / sd
        information = pt.switch(below, pt.clip(inverse_mills * (z + inverse_mills), 0, 1), 1) / sd**2
        return gradient, information

    def newton_step(
        self, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        gradient, information = self.derivatives(value, predictor, given)
        return gain * gradient, pt.sqr(gain) * information, ANY_STEP

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        sd = pt.sqrt(predictor.variance + pt.sqr(given["sigma"]))
        log_density = self.log_kernel(value, predictor.mean, {**given, "sigma": sd})
        if rule.noise is None:
            return None, log_density
        residual = (value - predictor.mean) / sd
        residual = pt.switch(given["below"], draw_below(residual, rule.noise), residual)
        return (predictor.gain * residual + given["sigma"] * rule.noise.normal()) / sd, log_density
