"""The data of a joint model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.components.measurement.readings import Readings
from bayesme.components.structure.grouping import Groups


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
    """Arrays over the rows: the inputs of `Terms`, the true values' "covariates", and the family's columns."""
    constants: Mapping[str, Array] = field(default_factory=dict)
    readings: Mapping[str, Readings] = field(default_factory=dict)
    """By the name of what was read."""
    outcome: Array | None = None
    groups: Groups | None = None
    extents: Mapping[str, Extent] = field(default_factory=dict)
    pool_extent: PoolExtent | None = None
    cell_labels: Sequence[Any] = ()
    """For an outcome with a second axis, such as occasions."""


@dataclass(frozen=True)
class Sample:
    """What a study observes, shaped as in `Rows`. Simulated arrays have a first axis of draws."""

    outcome: Any
    readings: Mapping[str, Array]
    validated: Mapping[str, Array]
