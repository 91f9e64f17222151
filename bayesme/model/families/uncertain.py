"""What an outcome's family becomes when the outcome is known only through readings."""

from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal, log_phi
from bayesme.model.families.family import Family, Given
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


@dataclass(frozen=True, kw_only=True)
class UncertainCategory(Family):
    """given["evidence"] lists the readings' probability given each category, over the sum of those."""

    of_true: Family

    label = "uncertain category"
    continuous = False
    can_be_precise = False

    def weights(self, predictor: Tensor, given: Given) -> list[Tensor]:
        """Return what is in proportion to each category's probability, given the readings."""
        pairs = zip(given["evidence"], self.of_true.mean(predictor, given), strict=True)
        return [evidence * probability for evidence, probability in pairs]

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return pt.log(pt.add(*self.weights(predictor, given)) + 1e-300)
