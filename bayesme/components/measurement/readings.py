"""The readings of one true value, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.priors import Prior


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

    def take(self, rows: Array) -> Self:
        given = {key: values[rows] for key, values in self.given.items()}
        true_values = None if self.true_values is None else self.true_values[rows]
        column = None if self.column is None else self.column[rows]
        return replace(self, raw=self.raw[rows], given=given, true_values=true_values, column=column)

    def setting(self, key: str, default: float) -> Array:
        """Return a setting for each reading, shaped as `raw`."""
        return np.broadcast_to(np.asarray(self.given.get(key, default)).T, self.raw.T.shape).T

    @property
    def present(self) -> Array:
        return ~np.isnan(self.raw)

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
