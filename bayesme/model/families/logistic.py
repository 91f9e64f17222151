"""Outcomes whose predictor is a log odds."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped, capped_exp
from bayesme.model.families.family import Family, Given


class Binomial(Family):
    label = "binomial"
    link = "logit"
    ratio = "odds ratio"
    mean_range = (0.0, 1.0)
    continuous = False
    columns: ClassVar[tuple[str, ...]] = ("trials",)

    def trials(self, given: Given) -> Tensor:
        """Return each row's number of trials."""
        return given["trials"] if self.columns else 1.0

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return value * predictor - given["trials"] * backend(predictor).softplus(predictor)

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        trials = self.trials(given)
        xp = backend(value, trials)
        return xp.gammaln(trials + 1) - xp.gammaln(value + 1) - xp.gammaln(trials - value + 1)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).sigmoid(predictor)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(self.trials(given), dtype=int), expit(predictor)).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Binomial.dist(given["trials"].astype("int64"), logit_p=predictor)

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        probability = 1 / (1 + capped_exp(-predictor))
        expected = given["trials"] * probability if self.columns else probability
        return value - expected, expected * (1 - probability)


class Bernoulli(Binomial):
    label = "Bernoulli"
    columns = ()
    can_be_precise = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return -backend(predictor).softplus((1 - 2 * value) * predictor)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Bernoulli.dist(logit_p=predictor)


class Odds(Family):
    """A case counts by its odds, and a control by one. It is a distribution only given the number of cases in a set."""

    label = "conditional logistic"
    link = "logit"
    ratio = "odds ratio"
    mean_range = (0.0, np.inf)
    continuous = False
    can_be_precise = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        # A value of None stands for one, and saves a product.
        return predictor if value is None else value * predictor

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor)


class Multinomial(Family):
    """The value is a category's number. The predictor is a list: the log odds of each category against the first."""

    label = "multinomial"
    link = "logit"
    ratio = "odds ratio"
    mean_range = (0.0, 1.0)
    continuous = False
    can_be_precise = False
    several_predictors = True
    mean_by_category = True

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        xp = backend(*predictor)
        log_odds_of_value = sum(xp.eq(value, k) * capped(log_odds) for k, log_odds in enumerate(predictor, start=1))
        return log_odds_of_value - xp.log1p(sum(map(capped_exp, predictor)))

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return a list of every category's probability."""
        odds = [capped_exp(log_odds) for log_odds in predictor]
        return [against_first / (1 + sum(odds)) for against_first in (1.0, *odds)]

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        log_odds = np.array([0 * predictor[0], *predictor])
        return (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Categorical.dist(logit_p=pt.stack([pt.zeros_like(predictor[0]), *predictor], axis=-1))
