"""Rows that belong together, and so form one independent unit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesme.base.arrays import Array


@dataclass(frozen=True)
class Grouping:
    name: str
    """What a group is called, such as "set"."""
    effect_sd: str | None = None
    """The parameter that is the SD of a normal group effect on the first true value."""


@dataclass(frozen=True)
class Groups:
    """Which rows are in which group."""

    index: Array
    """Each row's group, by position in `labels`."""
    labels: pd.Index

    @cached_property
    def size(self) -> Array:
        return np.bincount(self.index)

    @cached_property
    def first(self) -> Array:
        """Each group's first row."""
        return np.unique(self.index, return_index=True)[1]

    def take(self, rows: Array) -> "Groups":
        """Return the groups of some rows, without those that are left empty."""
        kept, index = np.unique(self.index[rows], return_inverse=True)
        return Groups(index, self.labels[kept])

    def within(self, other: "Groups") -> bool:
        """Return whether each of these groups lies in just one of the other's."""
        return bool((other.index[self.first][self.index] == other.index).all())

    def same_as(self, other: "Groups") -> bool:
        return len(self.labels) == len(other.labels) and self.within(other)

    @cached_property
    def place(self) -> Array:
        """Each row's position within its group."""
        return pd.Series(self.index).groupby(self.index).cumcount().to_numpy()

    @cached_property
    def _indicators(self) -> Any:
        return sparse.csr_array((np.ones(len(self.index)), (self.index, np.arange(len(self.index)))))

    def total(self, values: Array) -> Array:
        """Sum over each group's rows, which are the first of one or two axes."""
        return self._indicators @ values

    def members(self, groups: Array) -> Array:
        """Return the rows of these groups as (groups, members), padded with -1."""
        position = np.full(len(self.size), -1)
        position[groups] = np.arange(len(groups))
        rows = np.flatnonzero(position[self.index] >= 0)
        members = np.full((len(groups), self.size[groups].max()), -1)
        members[position[self.index[rows]], self.place[rows]] = rows
        return members

    @cached_property
    def bands(self) -> list[tuple[Array, Array]]:
        """The groups in each band of sizes, with their members. Bands are few, since each is a graph of its own."""
        band_of_group = np.digitize(self.size, [3, 7, 21, 81])
        bands = [np.flatnonzero(band_of_group == band) for band in np.unique(band_of_group)]
        return [(groups, self.members(groups)) for groups in bands]

    def side_by_side(self, values: Array) -> Array:
        """Turn (..., rows) into (..., groups, members), padded with NaN."""
        wide = np.full((*values.shape[:-1], len(self.labels), self.size.max()), np.nan)
        wide[..., self.index, self.place] = values
        return wide


def by_member(data: Mapping[str, Array], members: Array) -> dict[str, Array]:
    """Turn (rows, ...) into (groups, members, ...). Padding is all zeros, and the groups run fastest in memory."""
    present = members >= 0
    padded = {name: (array[members].T * present.T).T for name, array in data.items()}
    padded["present"] = present
    return {name: np.asfortranarray(array, dtype=float) for name, array in padded.items()}
