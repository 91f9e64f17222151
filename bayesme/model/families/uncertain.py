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
    """Where given["side"] is 1 the outcome is known only to be at most its value, and where it is -1 at least."""

    gaussian = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sd, side = given["sigma"], given["side"]
        return pt.switch(side, log_phi(side * (value - predictor) / sd), log_normal(value, predictor, sd))

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        sd, side = given["sigma"], given["side"]
        z = pt.clip((value - predictor) / sd, -1e3, 1e3)
        inverse_mills = pt.exp(log_normal(z, 0.0, 1.0) - log_phi(side * z))
        gradient = pt.switch(side, -side * inverse_mills, z) / sd
        information = pt.switch(side, pt.clip(inverse_mills * (side * z + inverse_mills), 0, 1), 1) / sd**2
        return gradient, information
