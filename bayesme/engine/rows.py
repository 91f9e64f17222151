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
    """The range of the true value in a row with no reading."""
    settings: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """A low and a high value of each error parameter that is not given."""
    breaks: Sequence[float] = ()
    """The true values at which the outcome's predictor is not smooth."""
    mean: float = 0.0
    sd: float = 1.0
    """With `mean`, that of the true values, on the scale on which their error is added."""


@dataclass(frozen=True)
class PoolExtent:
    """Rough estimates for each pool, by which its rule is chosen."""

    noise: Array
    """The SD of the pool's reading around its true value."""
    sd: Array
    """The SD of the pool's true value."""
    surprise: Array
    """How many SDs the pool lies from its mean."""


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
    """The readings, by the name of what was read."""
    outcome: Array | None = None
    groups: Groups | None = None
    """The matched sets or the pools, if those are the units."""
    extents: Mapping[str, Extent] = field(default_factory=dict)
    pool_extent: PoolExtent | None = None
    cell_labels: Sequence[Any] = ()
    """The labels of any second axis of the outcome, such as occasions."""
    factors: Mapping[str, Groups] = field(default_factory=dict)
    """By name, the factors whose groups share effects or true values."""
    weights: Array | None = None
    """What each row's log-likelihood is multiplied by, or each group's if there are `groups`."""

    def extent_of(self, name: str) -> Extent:
        return self.extents.get(name, Extent())

    def take(self, units: Array, by_group: Collection[str] = ()) -> tuple["Rows", Array]:
        """Return the rows of some units, in order, and their positions. Readings `by_group` have one for each group."""
        positions, groups = units, self.groups
        if groups is not None:
            positions = np.flatnonzero(np.isin(groups.index, units))
            groups = Groups(np.searchsorted(units, groups.index[positions]), groups.labels[units])
        taken = replace(
            self,
            labels=self.labels[positions],
            data={key: array[positions] for key, array in self.data.items()},
            readings={
                name: readings.take(units if name in by_group else positions)
                for name, readings in self.readings.items()
            },
            outcome=None if self.outcome is None else self.outcome[positions],
            groups=groups,
            pool_extent=None,
            factors={name: factor.take(positions) for name, factor in self.factors.items()},
            weights=None if self.weights is None else self.weights[units],
        )
        return taken, positions


@dataclass(frozen=True)
class Sample:
    """What a study observes, shaped as in `Rows`. Simulated arrays have a first axis of draws."""

    outcome: Any
    readings: Mapping[str, Array]
    validated: Mapping[str, Array]
    pool_outcomes: Array | None = None
    """Whether each pool is a case pool, where the pools were formed within outcome."""
