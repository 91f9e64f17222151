"""The readings of one true value, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.parameters.priors import Prior

# The arrays over (rows, replicates), each with what stands in a cell that has no reading.
CELL_FILLERS = {"raw": np.nan, "column": 0, "limits": np.nan, "upper_limits": np.nan, "terms": 0.0, "sd_terms": 0.0}
_ROW_FILLERS = {**CELL_FILLERS, "true_values": np.nan}


@dataclass(frozen=True)
class ByOutcome:
    """How the columns on which an error depends follow the outcome, so that a simulated one can take its place."""

    kind: str
    """The summaries in which the columns are linear: "value", "event", or "category" for each but the first."""
    slopes: Array
    """Each column's slope on each summary, as (rows, summaries, columns)."""
    real: Array
    """The summaries of the real outcome, as (rows, summaries)."""

    def take(self, rows: Array) -> Self:
        return replace(self, slopes=self.slopes[rows], real=self.real[rows])

    def change(self, outcome: Tensor) -> Tensor:
        """Return what another outcome adds to the columns, as (rows, columns)."""
        if self.kind == "category":
            summaries = [backend(outcome).eq(outcome, k + 1) for k in range(self.real.shape[1])]
        elif self.kind == "event":
            summaries = [outcome > 0]
        else:
            summaries = [outcome]
        changes = [1.0 * summary - self.real[:, k] for k, summary in enumerate(summaries)]
        return sum(change[:, None] * self.slopes[:, k] for k, change in enumerate(changes))


def widened(cells: Array, replicates: int, filler: float = 0.0) -> Array:
    """Return an array of (rows, replicates, ...) with so many replicates."""
    padding = [(0, 0), (0, replicates - cells.shape[1]), *[(0, 0)] * (cells.ndim - 2)]
    return np.pad(cells, padding, constant_values=filler)


def _stacked(first: Array, second: Array, filler: float) -> Array:
    """Join two arrays over rows, of which either may have fewer replicates."""
    if first.ndim == 1:
        return np.concatenate([first, second])
    width = max(first.shape[1], second.shape[1])
    return np.concatenate([widened(first, width, filler), widened(second, width, filler)])


@dataclass(frozen=True)
class Readings:
    """The first axis of each array is the rows, and NaN stands where there is no value."""

    name: str
    raw: Array
    """The readings, as (rows, replicates)."""
    given: Mapping[str, Array] = field(default_factory=dict)
    """The error's settings that are known: one for each row, or shaped as `raw` if they can differ within a row."""
    learned: Mapping[str, Prior | None] = field(default_factory=dict)
    """The settings that are parameters, with the user's prior if there is one."""
    true_values: Array | None = None
    """The true values of a validation sample."""
    column: Array | None = None
    """Shaped as `raw`: which of the shifted columns each reading is from, counting from 1; 0 for the unbiased one."""
    limits: Array | None = None
    """Shaped as `raw`: each reading's detection limit. One that is censored stands at its limit."""
    upper_limits: Array | None = None
    terms: Array | None = None
    """The columns on which the error's mean depends, as (rows, replicates, columns)."""
    sd_terms: Array | None = None
    """Likewise those on which the log of its SD depends, less their means."""
    by_outcome: ByOutcome | None = None
    outside: "Readings | None" = None
    """The readings of other people, who are all validated and who inform the error alone."""

    def without_values(self) -> Self:
        """Return the same rows as if none had a reading or a true value."""
        return replace(self, raw=np.full(self.raw.shape, np.nan), true_values=None)

    def take(self, rows: Array) -> Self:
        changes: dict[str, Any] = {"given": {key: values[rows] for key, values in self.given.items()}}
        for key in _ROW_FILLERS:
            if getattr(self, key) is not None:
                changes[key] = getattr(self, key)[rows]
        if self.by_outcome is not None:
            changes["by_outcome"] = self.by_outcome.take(rows)
        return replace(self, **changes)

    def with_outside(self) -> Self:
        """Return the readings with the other people's as more rows, for estimates of the error."""
        outside = self.outside
        if outside is None:
            return self
        inside = replace(self, true_values=self.validated)
        arrays: dict[str, Any] = {
            key: _stacked(getattr(inside, key), getattr(outside, key), filler)
            for key, filler in _ROW_FILLERS.items()
            if getattr(inside, key) is not None
        }
        given = {}
        for key, values in self.given.items():
            if values.ndim == outside.given[key].ndim:
                given[key] = _stacked(values, outside.given[key], 1.0)
            else:
                given[key] = _stacked(self.setting(key, 1.0), outside.setting(key, 1.0), 1.0)
        return replace(self, given=given, by_outcome=None, outside=None, **arrays)

    def aligned(self) -> Self:
        """Return the readings less the estimated shifts of their columns. Bare readings must have none."""
        if self.column is not None or self.terms is not None:
            raise NotImplementedError("only readings that know their measurement can estimate their shifts")
        return self

    def at_outcome(self, outcome: Tensor) -> Self:
        """Return the readings with the columns that the error would depend on, were this the outcome."""
        if self.by_outcome is None:
            return self
        return replace(self, terms=self.terms + self.by_outcome.change(outcome)[:, None], by_outcome=None)

    def setting(self, key: str, default: float) -> Array:
        """Return a setting for each reading, shaped as `raw`."""
        return np.broadcast_to(np.asarray(self.given.get(key, default)).T, self.raw.T.shape).T

    @property
    def present(self) -> Array:
        return ~np.isnan(self.raw)

    @property
    def below_limit(self) -> Array:
        return self.raw <= (-np.inf if self.limits is None else self.limits)

    @property
    def above_limit(self) -> Array:
        return self.raw >= (np.inf if self.upper_limits is None else self.upper_limits)

    @property
    def at_limit(self) -> Array:
        return self.below_limit | self.above_limit

    @property
    def censored_side(self) -> Array:
        """1 for a reading that is at most what is recorded, -1 for one that is at least that, and otherwise 0."""
        return 1.0 * self.below_limit - self.above_limit

    @property
    def count(self) -> Array:
        return self.present.sum(axis=1).astype(float)

    @property
    def is_read(self) -> Array:
        return self.present.any(axis=1)

    @property
    def mean(self) -> Array:
        return np.where(self.is_read, np.nansum(self.raw, axis=1) / self.count.clip(1), np.nan)

    @property
    def within(self) -> Array:
        """Each row's sum of squares about its mean."""
        return np.nansum((self.raw - self.mean[:, None]) ** 2, axis=1)

    @property
    def validated(self) -> Array:
        """Each row's true value, or NaN."""
        return np.full(len(self.raw), np.nan) if self.true_values is None else self.true_values

    @property
    def is_validated(self) -> Array:
        return ~np.isnan(self.validated)

    @property
    def best(self) -> Array:
        """The mean reading, or failing that the true value."""
        return np.where(self.is_read, self.mean, self.validated)
