"""An animal's capture history: logit P(caught on occasion t) = predictor[t] + behaviour * (it was caught before t).

The likelihood works on cells, along the axis before the animals. A cell is one occasion, or all the occasions that
share a probability of capture.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Family, Given
from bayesme.model.families.logistic import Binomial


@dataclass(frozen=True)
class CaptureHistory(Family):
    """A value is (animals, occasions), or the number of captures if the history is not `ordered`."""

    occasions: int = 2
    varying: bool = False
    """The predictor has an axis of occasions."""
    behaviour: bool = False
    ordered: bool = True

    label = "capture history"
    link = "logit"
    ratio = "odds ratio"
    mean_range = (0.0, 1.0)
    continuous = False
    columns = ("trials", "marked")
    can_be_precise = False
    has_cells = True

    @property
    def keys(self) -> tuple[str, ...]:
        return ("behaviour",) if self.behaviour else ()

    def summarise(self, value: Tensor, given: Given) -> dict[str, Tensor]:
        """Return, as (animals, cells), the captures, the occasions, and whether the animal was marked by then."""
        xp = backend(value)
        counts = (value.sum(axis=1) if self.ordered else value)[:, None]
        ones = xp.ones_like(counts)
        if not (self.varying or self.behaviour):
            return {"y": counts, "trials": self.occasions * ones, "marked": 0 * ones}
        marked = 1.0 * (xp.cumsum(value, axis=1) > value)
        if self.varying:
            return {"y": value, "trials": xp.ones_like(marked), "marked": marked}
        # One cell runs up to the first capture, and the other holds the occasions after it.
        first_capture = xp.minimum(counts, 1)
        later_occasions = marked.sum(axis=1, keepdims=True)
        return {
            "y": xp.concatenate([first_capture, counts - first_capture], axis=1),
            "trials": xp.concatenate([self.occasions - later_occasions, later_occasions], axis=1),
            "marked": xp.concatenate([0 * ones, ones], axis=1),
        }

    def log_odds(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the log odds of capture in each cell."""
        return predictor + given["behaviour"] * given["marked"] if self.behaviour else predictor

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return Binomial().log_kernel(value, self.log_odds(predictor, given), given).sum(axis=-2, keepdims=True)

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        cells = {key: array.T for key, array in self.summarise(1.0 * value, given).items()}
        total = self.log_kernel(cells["y"], predictor, {**given, **cells})[0]
        return total if self.ordered else total + Binomial().log_constant(value, {"trials": float(self.occasions)})

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the probability of capture on one occasion, averaged over them."""
        probability = backend(predictor).sigmoid(self.log_odds(predictor, given))
        return probability.mean(axis=-2) if probability.ndim > 1 else probability

    def probability_caught(self, predictor: Tensor) -> Tensor:
        """Return the probability of at least one capture. Any axis of occasions is left with a length of one."""
        xp = backend(predictor)
        hazard = xp.softplus(predictor)
        log_never_caught = -hazard.sum(axis=-2, keepdims=True) if self.varying else -self.occasions * hazard
        return -xp.expm1(log_never_caught)

    def draw_caught(self, predictor: Array, given: Given, rng: np.random.Generator) -> Array:
        """Draw histories that have at least one capture."""
        log_odds = np.broadcast_to(predictor, (self.occasions, predictor.shape[-1])).T
        log_first_capture = log_odds - np.logaddexp(0, log_odds).cumsum(axis=1)
        first_capture = (log_first_capture + rng.gumbel(size=log_odds.shape)).argmax(axis=1)
        since_first = np.arange(self.occasions) - first_capture[:, None]
        recaptured = rng.random(since_first.shape) < expit(log_odds + given.get("behaviour", 0))
        histories = ((since_first == 0) | ((since_first > 0) & recaptured)).astype(float)
        return histories if self.ordered else histories.sum(axis=1)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        caught = rng.random(predictor.shape[-1]) < self.probability_caught(predictor).ravel()
        return (self.draw_caught(predictor, given, rng).T * caught).T


@dataclass(frozen=True)
class AnyCapture(Family):
    """The event that a history has at least one capture. Its value is not used."""

    history: CaptureHistory = field(default_factory=CaptureHistory)

    label = "any capture"
    continuous = False
    can_be_precise = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return pt.log(self.history.probability_caught(predictor) + 1e-300)
