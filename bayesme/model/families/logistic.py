"""Outcomes whose predictor is a log odds."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped, capped_exp
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import Family, Given


class Binomial(Family):
    label, link, ratio, mean_range, continuous = "binomial", "logit", "odds ratio", (0.0, 1.0), False
    columns: ClassVar[tuple[str, ...]] = ("trials",)

    def _trials(self, given: Given) -> Tensor:
        return given["trials"] if self.columns else 1.0

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return value * predictor - given["trials"] * backend(predictor).softplus(predictor)

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        trials = self._trials(given)
        xp = backend(value, trials)
        return xp.gammaln(trials + 1) - xp.gammaln(value + 1) - xp.gammaln(trials - value + 1)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).sigmoid(predictor)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(self._trials(given), dtype=int), expit(predictor)).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Binomial.dist(given["trials"].astype("int64"), logit_p=predictor)

    def typical(self, value: Array, given: Given, offset: Array) -> tuple[list[float], float]:
        return [float(np.log(value.sum() / (self._trials(given) - value).sum()) - offset.mean())], 1.0

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        probability = 1 / (1 + capped_exp(-predictor))
        expected = given["trials"] * probability if self.columns else probability
        return value - expected, expected * (1 - probability)

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        failures = given["trials"] - value
        return backend(failures).log((value + 0.5) / (failures + 0.5)), value * failures / given["trials"]


class Bernoulli(Binomial):
    label, columns, can_be_precise = "Bernoulli", (), False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return -backend(predictor).softplus((1 - 2 * value) * predictor)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Bernoulli.dist(logit_p=predictor)


class Odds(Family):
    """A case counts by its odds, and a control by one. It is a distribution only given the number of cases in a set."""

    label, link, ratio, mean_range, continuous = "conditional logistic", "logit", "odds ratio", (0.0, np.inf), False
    can_be_precise, closed_form = False, True

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """A value of None stands for one, and saves a product."""
        return predictor if value is None else value * predictor

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor)

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        z = None if rule.noise is None else value * predictor.gain + rule.noise.normal()
        return z, self.log_kernel(value, predictor.mean + 0.5 * predictor.variance, given)

    def mean_over_normal(self, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        return pt.exp(predictor.mean + 0.5 * predictor.variance), 0.0


class Multinomial(Family):
    """The value is a category's number. The predictor is a list: the log odds of each category against the first."""

    label, link, ratio, mean_range, continuous = "multinomial", "logit", "odds ratio", (0.0, 1.0), False
    can_be_precise, several_predictors = False, True

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        xp = backend(*predictor)
        own = sum(xp.eq(value, k) * capped(log_odds) for k, log_odds in enumerate(predictor, start=1))
        return own - xp.log1p(sum(map(capped_exp, predictor)))

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return a list of every category's probability."""
        odds = [capped_exp(log_odds) for log_odds in predictor]
        return [share / (1 + sum(odds)) for share in (1.0, *odds)]

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        log_odds = np.array([0 * predictor[0], *predictor])
        return (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Categorical.dist(logit_p=pt.stack([pt.zeros_like(predictor[0]), *predictor], axis=-1))

    def typical(self, value: Array, given: Given, offset: Array) -> tuple[list[float], float]:
        counts = np.bincount(value.astype(int))
        return list(np.log(counts[1:] / counts[0])), 1.0
