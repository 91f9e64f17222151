"""The data of a joint model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class Extent:
    """What a model's own data and priors say about where one variable's nodes may be needed."""

    plausible: tuple[float, float] = (-np.inf, np.inf)
    """True values, for a row with no reading."""
    settings: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """A low and a high value of each error parameter that is not given."""
    breaks: Sequence[float] = ()


@dataclass(frozen=True)
class PoolExtent:
    """Rough estimates for each pool, by which its rule is chosen."""

    noise: Array
    """The SD of its reading around its true value."""
    sd: Array
    """The SD of its true value."""
    surprise: Array
    """How many SDs it lies from its mean."""


@dataclass(frozen=True)
class Rows:
    """A model's own rows, or new ones."""

    labels: pd.Index
    data: Mapping[str, Array]
    """Arrays over the rows: the inputs of `Terms`, the true values' "covariates", and the family's columns.

    The true value of index 0 may have its own covariates in "mean0", and those of its log SD in "spread0".
    """
    constants: Mapping[str, Array] = field(default_factory=dict)
    readings: Mapping[str, Readings] = field(default_factory=dict)
    """By the name of what was read."""
    outcome: Array | None = None
    groups: Groups | None = None
    extents: Mapping[str, Extent] = field(default_factory=dict)
    pool_extent: PoolExtent | None = None
    cell_labels: Sequence[Any] = ()
    """For an outcome with a second axis, such as occasions."""
    factors: Mapping[str, Groups] = field(default_factory=dict)
    """By name, those whose groups share effects or true values."""
    weights: Array | None = None
    """What each row's log-likelihood is multiplied by, or each group's if there are `groups`."""

    def take(self, units: Array, by_group: Collection[str] = ()) -> tuple["Rows", Array]:
        """Return the rows of some units, in order, and their positions. Readings `by_group` have one for each group."""
        rows, groups = units, self.groups
        if groups is not None:
            rows = np.flatnonzero(np.isin(groups.index, units))
            groups = Groups(np.searchsorted(units, groups.index[rows]), groups.labels[units])
        return replace(
            self,
            labels=self.labels[rows],
            data={key: array[rows] for key, array in self.data.items()},
            readings={name: own.take(units if name in by_group else rows) for name, own in self.readings.items()},
            outcome=None if self.outcome is None else self.outcome[rows],
            groups=groups,
            pool_extent=None,
            factors={name: own.take(rows) for name, own in self.factors.items()},
            weights=None if self.weights is None else self.weights[units],
        ), rows


@dataclass(frozen=True)
class Sample:
    """What a study observes, shaped as in `Rows`. Simulated arrays have a first axis of draws."""

    outcome: Any
    readings: Mapping[str, Array]
    validated: Mapping[str, Array]
