"""Cox's partial likelihood, with Efron's ties, for a batch of design matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import inverses
from bayesme.inference.risk_sets import RiskSets


@dataclass(frozen=True)
class PartialFit:
    """Arrays have the batch first."""

    values: Array
    covariance: Array
    last_step: Array
    gain: Array
    """Twice what the last step was expected to add."""


class AtValues:
    """The partial likelihood's parts at some coefficients. Arrays have the rows, or the events, first."""

    def __init__(self, model: "PartialLikelihood", columns: Array, predictor: Array) -> None:
        self._model, self._columns, sets = model, columns, model.sets
        self._predictor = (predictor - predictor.mean(axis=0)).clip(-300, 300)
        self._risk = np.exp(self._predictor)
        terms = np.concatenate([self._risk[:, :, None], self._risk[:, :, None] * columns], axis=2)
        flat, (time, share, _) = terms.reshape(len(terms), -1), model.events
        sums = (sets.at_risk(flat)[time] - share[:, None] * sets.failing(flat)[time]).reshape(
            len(time), *terms.shape[1:]
        )
        self._totals, self._means = sums[:, :, 0], sums[:, :, 1:] / sums[:, :, :1]
        self.expected = self._risk * model.accumulated(1 / self._totals)
        """Each row's number of events."""

    @property
    def log_likelihood(self) -> Array:
        sets = self._model.sets
        return sets.weights * sets.event @ self._predictor - self._model.events[2] @ np.log(self._totals)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and the information."""
        sets, columns, means = self._model.sets, self._columns.swapaxes(0, 1), self._means.swapaxes(0, 1)
        left = (sets.weights * (sets.event - self.expected.T))[:, None]
        spread = (columns * (sets.weights * self.expected.T)[:, :, None]).swapaxes(1, 2) @ columns
        return (left @ columns)[:, 0], spread - (means * self._model.events[2][:, None]).swapaxes(1, 2) @ means

    def schoenfeld(self) -> Array:
        """Return each event's covariates less their mean among those at risk, in the order of the rows."""
        sets = self._model.sets
        means = np.add.reduceat(self._means, sets.ties.cumsum() - sets.ties) / sets.ties[:, None, None]
        return self._columns[sets.event > 0] - means[sets.span[1][sets.event > 0] - 1]

    def scores(self) -> Array:
        """Return each row's weighted part in the gradient, which sums over the risk sets that it is in."""
        sets = self._model.sets
        found = self._risk[:, :, None] * self._model.accumulated(self._means / self._totals[:, :, None])
        found -= self._columns * self.expected[:, :, None]
        found[sets.event > 0] += self.schoenfeld()
        return found * sets.weights[:, None, None]


@dataclass(frozen=True)
class PartialLikelihood:
    """Design matrices are (batch, columns, rows), and their last column is the offset."""

    sets: RiskSets

    @cached_property
    def events(self) -> tuple[Array, Array, Array]:
        """For each event in turn: its time, the share of that time's ties that have gone before, and their weight."""
        ties = self.sets.ties
        time = np.repeat(np.arange(len(ties)), ties)
        share = (np.arange(len(time)) - (ties.cumsum() - ties)[time]) / ties[time]
        return time, share, (self.sets.failing(np.ones(len(self.sets.time))) / ties)[time]

    def accumulated(self, values: Array) -> Array:
        """Turn (events, ...) into each row's weighted sum over those for which it was at risk."""
        sets, (_, share, weight) = self.sets, self.events
        whole, gone = (
            np.add.reduceat((values.T * own).T, sets.ties.cumsum() - sets.ties) for own in (weight, weight * share)
        )
        found = sets.while_at_risk(whole)
        found[sets.event > 0] -= gone[sets.span[1][sets.event > 0] - 1]
        return found

    def at(self, design: Array, values: Array) -> AtValues:
        columns = design[:, :-1] - design[:, :-1].mean(axis=2, keepdims=True)
        predictor = (values[:, None] @ columns)[:, 0] + design[:, -1]
        return AtValues(self, np.ascontiguousarray(columns.transpose(2, 0, 1)), predictor.T)

    def fit(self, design: Array, start: Array | None = None, tolerance: float = 1e-7) -> PartialFit:
        """By Newton's method, until the last step is under `tolerance` standard errors."""
        values = np.zeros((len(design), design.shape[1] - 1)) if start is None else start
        with np.errstate(all="ignore"):
            for _ in range(40):
                gradient, information = self.at(design, values).derivatives()
                inverse = inverses(information)
                step = np.nan_to_num(inverse @ gradient[:, :, None])[:, :, 0]
                gain = np.abs((step * gradient).sum(axis=1))
                if np.nanmax(gain, initial=0) > 4:
                    step /= (np.ptp((step[:, None] @ design[:, :-1])[:, 0], axis=1) / 8).clip(1)[:, None]
                values = values + step
                if not np.nanmax(gain, initial=0) > tolerance**2:
                    break
        return PartialFit(values, inverse, step, gain)
