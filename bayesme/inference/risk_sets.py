"""Who is at risk at each time of an event, and the estimates of survival that need no model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesme.base.arrays import Array


@dataclass(frozen=True)
class RiskSets:
    """A row is at risk after its `entry`, up to and including its `time`. Events' times run by stratum, then time."""

    entry: Array
    time: Array
    event: Array
    stratum: Array
    weights: Array

    def take(self, rows: Array) -> "RiskSets":
        return RiskSets(self.entry[rows], self.time[rows], self.event[rows], self.stratum[rows], self.weights[rows])

    @cached_property
    def distinct(self) -> Array:
        """The times of events in any stratum."""
        return np.unique(self.time[self.event > 0])

    def key(self, stratum: Any, time: Array) -> Array:
        return np.asarray(stratum).astype(int) * (len(self.distinct) + 1) + np.searchsorted(
            self.distinct, time, "right"
        )

    @cached_property
    def keys(self) -> Array:
        return np.unique(self.key(self.stratum, self.time)[self.event > 0])

    @property
    def strata(self) -> Array:
        return self.keys // (len(self.distinct) + 1)

    @property
    def times(self) -> Array:
        return self.distinct[self.keys % (len(self.distinct) + 1) - 1]

    def passed(self, stratum: Any, time: Array) -> Array:
        """Return how many of the events' times lie in earlier strata, or at or before these."""
        return np.searchsorted(self.keys, self.key(stratum, time), "right")

    @cached_property
    def span(self) -> tuple[Array, Array]:
        """For each row, the first of the events' times at which it is at risk, and one past the last."""
        return self.passed(self.stratum, self.entry), self.passed(self.stratum, self.time)

    @cached_property
    def _summing(self) -> tuple[Any, Any]:
        count, rows, (first, last) = len(self.keys), np.arange(len(self.time)), self.span
        ends = np.r_[self.weights, -self.weights], (np.r_[last, first], np.r_[rows, rows])
        own = self.weights * self.event, ((last - 1).clip(0), rows)
        return sparse.csr_array(ends, (count + 1, len(rows))), sparse.csr_array(own, (count, len(rows)))

    def at_risk(self, values: Array) -> Array:
        """Turn (rows, ...) into weighted sums over each risk set."""
        return (self._summing[0] @ values)[:0:-1].cumsum(axis=0)[::-1]

    def failing(self, values: Array) -> Array:
        """Turn (rows, ...) into weighted sums over the events at each time."""
        return self._summing[1] @ values

    def while_at_risk(self, values: Array) -> Array:
        """Turn (times, ...) into each row's sum over its own."""
        totals = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])
        return totals[self.span[1]] - totals[self.span[0]]

    @cached_property
    def ties(self) -> Array:
        """The number of rows with an event at each time."""
        return np.bincount(self.span[1][self.event > 0] - 1, minlength=len(self.keys))

    @cached_property
    def hazards(self) -> Array:
        """Nelson and Aalen's: the share of those at risk who have the event at each time."""
        ones = np.ones(len(self.time))
        return (self.failing(ones) / self.at_risk(ones)).clip(0, 1)


def kaplan_meier(entry: Array, time: Array, event: Array, weights: Array, at: Array) -> Array:
    """Return the estimated survival past each of the times `at`."""
    if not event.any():
        return np.ones(len(at))
    sets = RiskSets(entry, time, event, np.zeros(len(time), dtype=int), weights)
    return np.r_[1, np.cumprod(1 - sets.hazards)][sets.passed(0, at)]
