"""Readings of a true value that the rows of a group share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.readings import CELL_FILLERS, Readings
from bayesme.model.structure.grouping import Groups

# So few rounded replicates can agree by chance.
_MOST_TIES = 3


def _grouped(values: Array, groups: Groups) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(values).groupby(groups.index)


def _first(values: Array, groups: Groups) -> Array:
    """Return each group's first value, gaps aside."""
    return _grouped(values, groups).first().to_numpy()


def varies(values: Array, groups: Groups) -> Array:
    """Return whether each row's group has more than one value, gaps aside."""
    grouped = _grouped(values, groups)
    return (grouped.max() > grouped.min()).to_numpy()[groups.index]


def group_means(values: Array, groups: Groups) -> Array:
    """Return for each row the mean of its group's values, gaps aside."""
    with np.errstate(invalid="ignore"):
        return (groups.total(np.nan_to_num(values)) / groups.total(~np.isnan(values) * 1.0))[groups.index]


def _copies(values: Array, groups: Groups) -> Array:
    """Return whether each cell of a column only repeats its group's one reading."""
    present = ~np.isnan(values)
    constant = ~varies(values, groups)
    counts = groups.total(present * 1.0)
    has_several = counts > 1
    if has_several.any() and constant[groups.first][has_several].mean() < 0.5:
        # Most groups have real replicates, so a few that agree are taken as ties.
        constant &= counts[groups.index] > _MOST_TIES
    after_first = _grouped(present, groups).cumsum().to_numpy() > 1
    return constant & after_first


def once_each[AnyReadings: Readings](readings: AnyReadings, groups: Groups, *, categories: bool = False) -> AnyReadings:
    """Return the readings with any that is the same throughout a group left in its first row alone.

    Real replicates often agree if they are `categories`, or are censored. So those are copies only if no group varies.
    """
    copies = np.column_stack([_copies(column, groups) for column in readings.raw.T])
    replicated = np.array([varies(column, groups).any() for column in readings.raw.T])
    may_be_ties = replicated & (categories | readings.at_limit)
    raw = np.where(copies & ~may_be_ties, np.nan, readings.raw)
    true = readings.true_values
    if true is not None:
        true = np.where(groups.place == 0, _first(true, groups)[groups.index], np.nan)
    return replace(readings, raw=raw, true_values=true)


def _average_setting(key: str, values: Array, counts: Array, groups: Groups) -> Array:
    """Return each group's mean of a setting over its readings, of which each row has `counts`. SDs add in squares."""
    power = 2 if key == "sd" else 1
    mean = groups.total(np.where(counts > 0, values, 0) ** power * counts) / groups.total(counts).clip(1)
    return np.where(varies(values, groups)[groups.first], mean ** (1 / power), _first(values, groups))


def by_group[AnyReadings: Readings](readings: AnyReadings, groups: Groups, *, averaged: bool = True) -> AnyReadings:
    """Return one row for each group, with all its readings as replicates, and their own or `averaged` settings."""
    rows, columns = np.nonzero(readings.present)
    group = groups.index[rows]
    replicate = pd.Series(group).groupby(group).cumcount().to_numpy()

    def gather(cells: Array, filler: float) -> Array:
        gathered = np.full((len(groups.labels), replicate.max(initial=0) + 1, *cells.shape[2:]), filler)
        gathered[group, replicate] = cells[rows, columns]
        return gathered

    arrays: dict[str, Any] = {
        key: gather(getattr(readings, key), filler)
        for key, filler in CELL_FILLERS.items()
        if getattr(readings, key) is not None
    }
    given = {}
    for key, values in readings.given.items():
        if averaged:
            given[key] = _average_setting(key, values, readings.count, groups)
        else:
            given[key] = gather(readings.setting(key, 0.0), float(np.nanmedian(values)))
    true = None if readings.true_values is None else _first(readings.true_values, groups)
    return replace(readings, given=given, true_values=true, by_outcome=None, **arrays)


def most_telling(seen: Array, groups: Groups) -> Array:
    """Return for each group the row that shows most of its true value, given what each row has `Seen`."""
    rank = np.select([seen > Seen.EXACT, seen == Seen.EXACT, seen == Seen.READ, seen == Seen.CENSORED], range(4), 4)
    group_starts = groups.size.cumsum() - groups.size
    return np.lexsort([rank, groups.index])[group_starts]
