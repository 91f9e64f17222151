"""The data of a model, once they have been cleaned. A saved fit stores these records as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bayesme.base.arrays import Array
from bayesme.formula.follow_up import FollowUp
from bayesme.model.structure.grouping import Groups
from bayesme.model.weighting.frequency import Frequencies
from bayesme.model.weighting.survey import Sampling


@dataclass(frozen=True, kw_only=True)
class Recorded:
    """What one table holds of one error-prone column, as numbers. NaN stands where there is no value."""

    columns: tuple[str, ...]
    """The names of the columns of readings."""
    values: Array
    """(rows, columns). A category stands as its number, and a censored reading as its limit."""
    settings: Mapping[str, Array] = field(default_factory=dict)
    """The error's settings that are known, such as its SD, for each row."""
    true_values: Array | None = None
    limits: Array | None = None
    """Each reading's detection limit, shaped as `values`."""
    upper_limits: Array | None = None
    scores: Array | None = None
    """A classifier's scores for a yes or no. `values` then holds the labels that they come nearest to."""
    outside: "Recorded | None" = None
    """The same for other people, who are all validated and who inform the error alone."""
    outside_rows: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Data:
    """Arrays run over the rows, each repeated as its frequency says, unless they say otherwise."""

    rows: pd.DataFrame
    """The rows that are used: a person's, an animal's or another unit's exact covariates and ids."""
    outcome: Array | None = None
    """A number for each row, or each animal's capture history.

    It is None where pools were assayed, and is only a rough guess where they were tested.
    """
    trials: Array | None = None
    follow_up: FollowUp | None = None
    readings: Mapping[str, Recorded] = field(default_factory=dict)
    knot_values: Sequence[Array] | None = None
    """The rough true values on which the formula's knots, centres and scales were placed, if it has any."""

    frequencies: Frequencies | None = None
    sampling: Sampling | None = None
    studies: Groups | None = None
    sets: Groups | None = None
    """The matched sets: of rows, or where there are pools, of pools."""

    records: pd.DataFrame | None = None
    """The table of readings, where that is not `rows`: a log of captures, or the assays of pools."""
    animals: Groups | None = None
    """Whose each of the `records` is. The `readings` then run over the records."""
    occasions: pd.DataFrame | None = None
    """The formula's covariates of the occasion, under the occasions' labels."""

    pools: Groups | None = None
    shares: Array | None = None
    """Each person's share of their pool's volume."""
    assays: pd.DataFrame | None = None
    """A row for each reading of a pool, as `Pools` describes it."""
    retests: Recorded | None = None
    """Where pools were tested, the members' own results, with the test's known accuracies."""


def repeated_rows(rows: pd.DataFrame, frequencies: Frequencies | None) -> pd.DataFrame:
    """Return the table with a copy of each row for each of the units that it stands for."""
    return rows if frequencies is None else rows.iloc[frequencies.source]
