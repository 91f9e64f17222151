"""Readings of a true value that the rows of a group share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups

# So few rounded replicates can agree by chance.
_MOST_TIES = 3


def _by_group(values: Array, groups: Groups) -> "pd.api.typing.SeriesGroupBy":
    return pd.Series(values).groupby(groups.index)


def _first(values: Array, groups: Groups) -> Array:
    return _by_group(values, groups).first().to_numpy()


def varies(values: Array, groups: Groups) -> Array:
    """Return whether each row's group has more than one value, gaps aside."""
    own = _by_group(values, groups)
    return (own.max() > own.min()).to_numpy()[groups.index]


def group_means(values: Array, groups: Groups) -> Array:
    """Return for each row the mean of its group's values, gaps aside."""
    with np.errstate(invalid="ignore"):
        return (groups.total(np.nan_to_num(values)) / groups.total(~np.isnan(values) * 1.0))[groups.index]


def _copies(values: Array, groups: Groups) -> Array:
    """Return whether each cell only repeats its group's one reading."""
    present, same = ~np.isnan(values), ~varies(values, groups)
    counts, earlier = groups.total(present * 1.0), _by_group(present, groups).cumsum().to_numpy() > 1
    if (several := counts > 1).any() and same[groups.first][several].mean() < 0.5:
        same &= counts[groups.index] > _MOST_TIES
    return same & earlier


def once_each[Own: Readings](readings: Own, groups: Groups, *, categories: bool = False) -> Own:
    """Return the readings with any that is the same throughout a group left in its first row alone.

    Real replicates often agree if they are `categories`, or are censored. So those are copies only if no group varies.
    """
    copies = np.column_stack([_copies(own, groups) for own in readings.raw.T])
    replicated = np.array([varies(own, groups).any() for own in readings.raw.T])
    raw = np.where(copies & ~(replicated & (categories | readings.below_limit)), np.nan, readings.raw)
    if (true := readings.true_values) is not None:
        true = np.where(groups.place == 0, _first(true, groups)[groups.index], np.nan)
    return replace(readings, raw=raw, true_values=true)


def by_group[Own: Readings](readings: Own, groups: Groups, *, averaged: bool = True) -> Own:
    """Return one row for each group, with all its readings as replicates, and their own or `averaged` settings."""
    rows, columns = np.nonzero(readings.present)
    group = groups.index[rows]
    place = pd.Series(group).groupby(group).cumcount().to_numpy()

    def gathered(cells: Array, filler: float) -> Array:
        found = np.full((len(groups.labels), place.max(initial=0) + 1, *cells.shape[2:]), filler)
        found[group, place] = cells[rows, columns]
        return found

    def average(key: str, values: Array) -> Array:
        power, counts = 1 + (key == "sd"), readings.count
        mean = groups.total(np.where(counts > 0, values, 0) ** power * counts) / groups.total(counts).clip(1)
        return np.where(varies(values, groups)[groups.first], mean ** (1 / power), _first(values, groups))

    fillers = {"raw": np.nan, "column": 0, "limits": np.nan, "terms": 0.0}
    cells: dict[str, Any] = {
        key: gathered(own, filler) for key, filler in fillers.items() if (own := getattr(readings, key)) is not None
    }
    given = {
        key: average(key, own) if averaged else gathered(readings.setting(key, 0.0), float(np.nanmedian(own)))
        for key, own in readings.given.items()
    }
    true = None if readings.true_values is None else _first(readings.true_values, groups)
    return replace(readings, given=given, true_values=true, by_outcome=None, **cells)


def most_telling(seen: Array, groups: Groups) -> Array:
    """Return for each group the row that shows most of its true value, given what each row has `Seen`."""
    rank = np.select([seen > Seen.EXACT, seen == Seen.EXACT, seen == Seen.READ, seen == Seen.CENSORED], range(4), 4)
    return np.lexsort([rank, groups.index])[groups.size.cumsum() - groups.size]


def _repeats(values: Array, order: Array, together: Array | bool = True) -> tuple[float, float]:
    """Return the share of neighbours in `order` that have equal readings, and the share that chance would give."""
    own = values[order]
    pairs = ~np.isnan(own[1:] + own[:-1]) & together
    counts = np.unique(own[~np.isnan(own)], return_counts=True)[1]
    chance = (counts * (counts - 1.0)).sum() / max(counts.sum() * (counts.sum() - 1.0), 1)
    return float((own[1:] == own[:-1])[pairs].sum() / max(pairs.sum(), 8)), float(chance)


def run_warnings(readings: Readings, groups: Groups) -> list[BayesmeWarning]:
    """Warn where readings that are taken as a group's replicates look copied down, as if carried forward."""
    order = np.argsort(groups.index, kind="stable")
    for values in readings.raw.T:
        share, chance = _repeats(values, order, np.diff(groups.index[order]) == 0)
        if share > 0.3 + 3 * chance:
            message = (
                f"The readings of {readings.name!r} differ within groups of {groups.labels.name!r}, so each row counts "
                f"as a replicate; yet {share:.0%} of them repeat the row before. Copies taken for replicates make the "
                "error look smaller than it is. Keep each reading in one row, and empty its copies. Or if the "
                f"ids restart within a parent such as a site, pass per='site:{groups.labels.name}'."
            )
            return [AssumptionWarning(message)]
    return []


def _id_columns(frame: pd.DataFrame, values: Array, distinct: int) -> Iterator[tuple[int, str]]:
    """Yield the columns within whose groups the readings never differ, and that are no copy of them."""
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        column = frame[name]
        if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 != 0).any():
            continue
        codes = pd.factorize(column.astype(str) if column.dtype == object else column)[0]
        count, chosen = codes.max() + 1, np.zeros(codes.max() + 2)
        chosen[codes] = values
        if codes.min() >= 0 and distinct <= count <= len(values) / 1.3 and (chosen[codes] == values).all():
            yield count, name


def repeat_warnings(readings: Readings, frame: pd.DataFrame, used: list[str]) -> list[BayesmeWarning]:
    """Warn where what is taken as a reading for each row looks like one for each subject, copied to its rows."""
    read = readings.is_read
    values = readings.mean[read]
    distinct = len(np.unique(values))
    if not 2 < distinct <= len(values) / 1.3:
        return []
    share, chance = _repeats(values, np.arange(len(values)))
    found = sorted(_id_columns(frame.loc[read].drop(columns=used), values, distinct), key=lambda pair: pair[0])
    # A recoding of coarse readings has as many values as they have, and so may an id. Only the id's are even.
    counts = np.unique(values, return_counts=True)[1]
    even = counts.std() < 0.5 * counts.mean() ** 0.5 or (counts.min() > 1 and counts.std() < 0.5 * counts.mean())
    found = [pair for pair in found if pair[0] > distinct or even or share > 0.3 + chance]
    is_sorted = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    if found:
        seen = f"is the same in all the rows of each of {found[0][0]:,} groups of {found[0][1]!r}"
    elif share > 0.4 + 3 * chance and not is_sorted:
        seen = f"repeats the row before in {share:.0%} of rows"
    else:
        return []
    return [
        AssumptionWarning(
            f"The reading of {readings.name!r} {seen}, yet it is taken as {len(values):,} separate readings, each with "
            "its own error. If one reading was copied to several rows, the intervals are far too narrow: pass "
            f"per={found[0][1] if found else 'id'!r} to its error model{'' if found else ', naming the column of ids'}."
        )
    ]
