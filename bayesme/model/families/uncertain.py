"""What an outcome's family becomes when the outcome is known only through readings."""

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal, log_phi
from bayesme.model.families.family import Given
from bayesme.model.families.logistic import Bernoulli
from bayesme.model.families.normal import Normal


class UncertainBernoulli(Bernoulli):
    """The value is the readings' probability given a yes, over the sum of that and theirs given a no."""

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        odds = pt.exp(pt.clip(predictor, -200.0, 200.0))
        return pt.log((value * odds + (1 - value)) / (1 + odds))


class CensoredNormal(Normal):
    """Where given["below"], the outcome is known only to be at most its value."""

    gaussian = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sd = given["sigma"]
        return pt.switch(given["below"], log_phi((value - predictor) / sd), log_normal(value, predictor, sd))

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        sd = given["sigma"]
        below = given["below"]
        z = pt.clip((value - predictor) / sd, -1e3, 1e3)
        inverse_mills = pt.exp(log_normal(z, 0.0, 1.0) - log_phi(z))
        gradient = pt.switch(below, -inverse_mills, z) / sd
        information = pt.switch(below, pt.clip(inverse_mills * (z + inverse_mills), 0, 1), 1) / sd**2
        return gradient, information
