"""People in pools, and the assays of those pools."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import listing
from bayesme.building.group_effects import GroupEffects
from bayesme.model.data import Data
from bayesme.model.structure.grouping import Groups


def name_pools(labels: Any) -> str:
    """Return a phrase such as "pools 3 and 8"."""
    labels = [int(label) if re.fullmatch(r"[1-9][0-9]*", str(label)) else label for label in dict.fromkeys(labels)]
    noun = "pools" if len(labels) > 1 else "pool"
    return f"{noun} {listing(labels, 5)}"


@dataclass(frozen=True)
class Pools:
    """People in the order of the data, and a row of `assays` for each reading."""

    people: pd.DataFrame
    pool: Array
    """Each person's pool, by its position in `labels`."""
    share: Array
    """Each person's share of the pool's volume."""
    labels: pd.Index
    assays: pd.DataFrame
    """Its columns are pool, reading, limit, upper_limit, shift (the error's mean) and sd.

    A limit is NaN where there is none, and the SD is 1 if it is a parameter. An error that is not normal adds a column
    for each parameter that is known.
    """

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.pool, self.labels)

    @property
    def size(self) -> Array:
        return self.groups.size

    @cached_property
    def censored(self) -> pd.Series:
        """Which of the assays are at or beyond a limit."""
        assays = self.assays
        return (assays["reading"] <= assays["limit"]) | (assays["reading"] >= assays["upper_limit"])

    @property
    def within_limits(self) -> pd.Series:
        """The readings, of which a censored one stands at its limit."""
        return self.assays["reading"].clip(self.assays["limit"], self.assays["upper_limit"])

    @property
    def measured(self) -> Array:
        """The readings that are not censored, with a pool's identical replicates counted once."""
        return self.assays.loc[~self.censored, ["pool", "reading"]].drop_duplicates()["reading"].to_numpy()

    def mean(self, values: Array) -> Array:
        """Return each pool's mean, weighted by volume, of an array whose first axis is people."""
        return self.groups.total((values.T * self.share).T)

    def name(self, which: Any) -> str:
        """Return a phrase for the pools that a mask, or their positions, picks out."""
        return name_pools(self.labels[np.asarray(which)].tolist())

    def by_replicate(self, values: Any) -> Array:
        """Turn a value for each assay into (pools, replicates), padded with NaN."""
        return Groups(self.assays["pool"].to_numpy(), self.labels).side_by_side(np.asarray(values))

    def members_differ(self, values: Array) -> Array:
        """Return whether the members of each pool differ in each column of `values`, as (pools, columns)."""
        first_members = values[self.groups.first][self.pool]
        return self.groups.total(1.0 * (np.abs(values - first_members) > 1e-9 * np.abs(values))) > 0


def pools_of(data: Data) -> Pools:
    assert data.pools is not None
    assert data.shares is not None
    return Pools(data.rows, data.pools.index, data.shares, data.pools.labels, data.assays)


def by_pool(groups: GroupEffects, pools: Pools) -> dict[str, Groups]:
    """Return each factor's groups of pools."""
    return {name: of_people.take(pools.groups.first) for name, of_people in groups.groups.items()}
