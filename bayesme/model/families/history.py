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
from bayesme.base.graphs.tensors import log_normal, log_sum, stop_gradient
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import Family, Given, nodes_around_mode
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

    def _log_odds(self, predictor: Tensor, given: Given) -> Tensor:
        return predictor + given["behaviour"] * given["marked"] if self.behaviour else predictor

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return Binomial().log_kernel(value, self._log_odds(predictor, given), given).sum(axis=-2, keepdims=True)

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        cells = {key: array.T for key, array in self.summarise(1.0 * value, given).items()}
        total = self.log_kernel(cells["y"], predictor, {**given, **cells})[0]
        return total if self.ordered else total + Binomial().log_constant(value, {"trials": float(self.occasions)})

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the probability of capture on one occasion, averaged over them."""
        probability = backend(predictor).sigmoid(self._log_odds(predictor, given))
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

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        gain = pt.atleast_Nd(predictor.gain, n=2)
        longest_step = 2 / pt.abs(gain).max(axis=-2, keepdims=True).clip(0.1, 1e9)

        def step(z: Tensor, first: bool) -> tuple[Tensor, Tensor, Tensor]:
            probability = pt.sigmoid(self._log_odds(predictor.mean if first else predictor.at(z), given))
            expected = given["trials"] * probability
            gradient = gain * (value - expected)
            information = pt.sqr(gain) * expected * (1 - probability)
            return gradient.sum(axis=-2, keepdims=True), information.sum(axis=-2, keepdims=True), longest_step

        z, log_weights = nodes_around_mode(rule, step, steps=2)
        return z, log_weights + self.log_kernel(value, predictor.at(z), given)


@dataclass(frozen=True)
class AnyCapture(Family):
    """The event that a history has at least one capture. Its value is not used."""

    history: CaptureHistory = field(default_factory=CaptureHistory)

    label = "any capture"
    continuous = False
    can_be_precise = False

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return pt.log(self.history.probability_caught(predictor) + 1e-300)

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        gain = pt.atleast_Nd(predictor.gain, n=2).mean(axis=-2, keepdims=True)
        if self.history.varying:
            log_total_odds = log_sum(pt.moveaxis(predictor.mean, -2, 0), 1)[..., None, :]
        else:
            log_total_odds = predictor.mean + np.log(self.history.occasions)
        # Where few are seen, they are those far out in the catchable tail.
        centre = stop_gradient(gain * pt.minimum(1, pt.maximum(-log_total_odds, 0) / (pt.sqr(gain) + 1)))
        z, log_weights = rule.standard()
        z = z + centre
        terms = pt.exp(log_weights + log_normal(z, 0.0, 1.0)) * self.history.probability_caught(predictor.at(z))
        return None, pt.log(terms.sum(axis=0) + 1e-300)
