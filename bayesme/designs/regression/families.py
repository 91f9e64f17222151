"""Outcome families. Methods that take `xp` are written once for NumPy and for PyTensor.

`data` holds "y" and "trials" for each row, and "constant", the part of the log density that no parameter touches.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, gammaln, softmax

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import log_normal

type Data = Mapping[str, Tensor]

LEAST_DISPERSION = 1e-7


def _exp(predictor: Tensor, xp: Any) -> Tensor:
    # Capped, since an infinity at a node with no weight would still spoil the gradient.
    return xp.exp(xp.minimum(predictor, 200.0))


def log_negative_binomial(count: Tensor, log_mean: Tensor, dispersion: Tensor, apply: Any = operator.call) -> Tensor:
    """Without its -log(count!). The variance is mean + dispersion * mean**2."""
    shape = 1 / (dispersion + LEAST_DISPERSION)
    log_odds = log_mean - pt.log(shape)
    log_total = pt.softplus(log_odds)
    rising = apply(lambda k: pt.gammaln(k + shape) - pt.gammaln(shape), count)
    return rising + count * (log_odds - log_total) - shape * log_total


def draw_counts(log_mean: Array, dispersion: Any, rng: np.random.Generator) -> Array:
    """Poisson, or negative binomial where there is a dispersion."""
    mean = np.exp(log_mean.clip(max=35))
    if dispersion is not None:
        mean = rng.gamma(1 / (dispersion + LEAST_DISPERSION), mean * (dispersion + LEAST_DISPERSION))
    return rng.poisson(mean.clip(max=1e17)).astype(float)


@dataclass(frozen=True)
class Family:
    """A distribution for the outcome, given one linear predictor or, if multinomial, several."""

    link: ClassVar[str]
    extra: ClassVar[str | None] = None
    """The name of its parameter beside the coefficients."""
    ratio: ClassVar[str | None] = None
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    can_be_precise: ClassVar[bool] = True
    """Whether one outcome can say much about a true value, so that the nodes should follow it."""

    def constant(self, y: Array, trials: Array) -> Array:
        return np.zeros(len(y))

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        """Without data["constant"]."""
        raise NotImplementedError

    def score(self, predictor: Tensor, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        """The log density's slope in the predictor, and minus its second derivative."""
        raise NotImplementedError

    def as_normal(self, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        """The predictor that the outcome alone suggests, and its precision."""
        raise NotImplementedError

    def means(self, predictors: Sequence[Tensor]) -> list[Tensor]:
        raise NotImplementedError

    def simulate(self, predictors: Array, extra: Any, data: Data, rng: np.random.Generator) -> Array:
        """`predictors` is (draws, predictors, rows)."""
        raise NotImplementedError

    def typical(self, data: Data, offset: Array) -> tuple[list[float], float]:
        """Each predictor's value with no covariates, and the size of a large change in it."""
        raise NotImplementedError


class Gaussian(Family):
    link, extra = "identity", "sigma"

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        return log_normal(data["y"], predictors[0], extra)

    def score(self, predictor: Tensor, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        return (data["y"] - predictor) / extra**2, 1 / extra**2

    def as_normal(self, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        return data["y"], 1 / extra**2

    def means(self, predictors: Sequence[Tensor]) -> list[Tensor]:
        return list(predictors)

    def simulate(self, predictors: Array, extra: Any, data: Data, rng: np.random.Generator) -> Array:
        return rng.normal(predictors[:, 0], extra)

    def typical(self, data: Data, offset: Array) -> tuple[list[float], float]:
        return [float(np.mean(data["y"] - offset))], float(np.std(data["y"] - offset) or np.std(data["y"]))


class Binomial(Family):
    link, ratio, mean_range = "logit", "odds ratio", (0.0, 1.0)

    def constant(self, y: Array, trials: Array) -> Array:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        return data["y"] * predictors[0] - data["trials"] * pt.softplus(predictors[0])

    def score(self, predictor: Tensor, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        chance = 1 / (1 + _exp(-predictor, xp))
        expected = data["trials"] * chance
        return data["y"] - expected, expected * (1 - chance)

    def as_normal(self, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        y, failures = data["y"], data["trials"] - data["y"]
        return xp.log((y + 0.5) / (failures + 0.5)), y * failures / data["trials"]

    def means(self, predictors: Sequence[Tensor]) -> list[Tensor]:
        return [pt.sigmoid(predictors[0])]

    def simulate(self, predictors: Array, extra: Any, data: Data, rng: np.random.Generator) -> Array:
        return rng.binomial(data["trials"].astype(int), expit(predictors[:, 0])).astype(float)

    def typical(self, data: Data, offset: Array) -> tuple[list[float], float]:
        events = data["y"].sum()
        return [float(np.log(events / (data["trials"].sum() - events)) - offset.mean())], 1.0


class Bernoulli(Binomial):
    can_be_precise = False

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        return -pt.softplus((1 - 2 * data["y"]) * predictors[0])


class Poisson(Family):
    link, ratio, mean_range = "log", "rate ratio", (0.0, np.inf)

    def constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        return data["y"] * predictors[0] - _exp(predictors[0], pt)

    def score(self, predictor: Tensor, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        mean = _exp(predictor, xp)
        return data["y"] - mean, mean

    def as_normal(self, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        y = data["y"]
        return xp.log(y + 0.1), y if extra is None else y / (1 + extra * y)

    def means(self, predictors: Sequence[Tensor]) -> list[Tensor]:
        return [pt.exp(predictors[0])]

    def simulate(self, predictors: Array, extra: Any, data: Data, rng: np.random.Generator) -> Array:
        return draw_counts(predictors[:, 0], extra, rng)

    def typical(self, data: Data, offset: Array) -> tuple[list[float], float]:
        return [float(np.log(data["y"].sum()) - np.logaddexp.reduce(offset))], 1.0


class NegativeBinomial(Poisson):
    extra = "dispersion"

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        return log_negative_binomial(data["y"], predictors[0], extra)

    def score(self, predictor: Tensor, extra: Tensor, data: Data, xp: Any) -> tuple[Tensor, Tensor]:
        mean = _exp(predictor, xp)
        inflation = 1 + extra * mean
        return (data["y"] - mean) / inflation, mean / inflation * (1 + extra * data["y"]) / inflation


class Multinomial(Family):
    """Each predictor is the log odds of one category against the first. "y" holds the category's number."""

    link, ratio, mean_range, can_be_precise = "logit", "odds ratio", (0.0, 1.0), False

    def log_density(self, predictors: Sequence[Tensor], extra: Tensor, data: Data) -> Tensor:
        own = sum(pt.eq(data["y"], k) * predictor for k, predictor in enumerate(predictors, start=1))
        return own - pt.log1p(sum(_exp(predictor, pt) for predictor in predictors))

    def means(self, predictors: Sequence[Tensor]) -> list[Tensor]:
        odds = [_exp(predictor, pt) for predictor in predictors]
        return [share / (1 + sum(odds)) for share in (1.0, *odds)]

    def chances(self, predictors: Array) -> Array:
        """For every category, along the axis before the rows."""
        return softmax(np.concatenate([np.zeros_like(predictors[:, :1]), predictors], axis=1), axis=1)

    def simulate(self, predictors: Array, extra: Any, data: Data, rng: np.random.Generator) -> Array:
        below = self.chances(predictors).cumsum(axis=1)[:, :-1]
        return (below < rng.random(predictors[:, :1].shape)).sum(axis=1).astype(float)

    def typical(self, data: Data, offset: Array) -> tuple[list[float], float]:
        counts = np.bincount(data["y"].astype(int))
        return list(np.log(counts[1:] / counts[0])), 1.0


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "bernoulli": Bernoulli(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "multinomial": Multinomial(),
}
