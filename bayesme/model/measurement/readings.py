"""The readings of one true value, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.parameters.priors import Prior

# The arrays over rows that may be absent, each with what stands in a cell that has no reading.
_OPTIONAL = {"true_values": np.nan, "column": 0, "limits": np.nan, "terms": 0.0}


@dataclass(frozen=True)
class ByOutcome:
    """How the columns on which an error depends follow the outcome, so that a simulated one can take its place."""

    kind: str
    """They are linear in the outcome's "value", in whether it is an "event", or in each "category" but the first."""
    slopes: Array
    """(rows, those summaries, columns)."""
    real: Array
    """(rows, those summaries)."""

    def take(self, rows: Array) -> Self:
        return replace(self, slopes=self.slopes[rows], real=self.real[rows])

    def change(self, outcome: Tensor) -> Tensor:
        """Return what another outcome adds to the columns, as (rows, columns)."""
        xp, count = backend(outcome), self.real.shape[1]
        own = [outcome > 0 if self.kind == "event" else outcome]
        own = [xp.eq(outcome, k + 1) for k in range(count)] if self.kind == "category" else own
        return sum((1.0 * x - self.real[:, k])[:, None] * self.slopes[:, k] for k, x in enumerate(own))


def _stacked(first: Array, second: Array, filler: float) -> Array:
    """Join two arrays over rows, of which either may have fewer replicates."""
    if first.ndim == 1:
        return np.concatenate([first, second])
    width, rest = max(first.shape[1], second.shape[1]), [(0, 0)] * (first.ndim - 2)
    pad = partial(np.pad, constant_values=filler)
    return np.concatenate([pad(own, [(0, 0), (0, width - own.shape[1]), *rest]) for own in (first, second)])


@dataclass(frozen=True)
class Readings:
    """The first axis of each array is the rows, and NaN stands where there is no value."""

    name: str
    raw: Array
    """(rows, replicates)."""
    given: Mapping[str, Array] = field(default_factory=dict)
    """The error's settings that are known: one for each row, or shaped as `raw` if they can differ within a row."""
    learned: Mapping[str, Prior | None] = field(default_factory=dict)
    """The settings that are parameters, with the user's prior if there is one."""
    true_values: Array | None = None
    """Those of a validation sample."""
    column: Array | None = None
    """Shaped as `raw`: which of the shifted columns each reading is from, counting from 1; 0 for the unbiased one."""
    limits: Array | None = None
    """Shaped as `raw`: each reading's detection limit. One that is censored stands at its limit."""
    terms: Array | None = None
    """(rows, replicates, columns): those on which the error depends."""
    by_outcome: ByOutcome | None = None
    outside: "Readings | None" = None
    """Those of other people, who are all validated and who inform the error alone."""

    def take(self, rows: Array) -> Self:
        arrays = {key: own[rows] for key in _OPTIONAL if (own := getattr(self, key)) is not None}
        given = {key: values[rows] for key, values in self.given.items()}
        by_outcome = self.by_outcome and self.by_outcome.take(rows)
        return replace(self, raw=self.raw[rows], given=given, by_outcome=by_outcome, **arrays)

    def with_outside(self) -> Self:
        """Return them with the other people's as more rows, for estimates of the error."""
        if (other := self.outside) is None:
            return self
        own = replace(self, true_values=self.validated)
        arrays: dict[str, Any] = {
            key: _stacked(first, getattr(other, key), filler)
            for key, filler in {"raw": np.nan, **_OPTIONAL}.items()
            if (first := getattr(own, key)) is not None
        }
        given = {
            key: _stacked(values, other.given[key], 1.0)
            if values.ndim == other.given[key].ndim
            else _stacked(self.setting(key, 1.0), other.setting(key, 1.0), 1.0)
            for key, values in self.given.items()
        }
        return replace(self, given=given, by_outcome=None, outside=None, **arrays)

    def at_outcome(self, outcome: Tensor) -> Self:
        """Return them with the columns that the error would depend on, were this the outcome."""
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
        return np.full(len(self.raw), np.nan) if self.true_values is None else self.true_values

    @property
    def is_validated(self) -> Array:
        return ~np.isnan(self.validated)

    @property
    def best(self) -> Array:
        """The mean reading, or failing that the true value."""
        return np.where(self.is_read, self.mean, self.validated)
