"""Warnings of one reading that was copied to several rows, and is taken for several readings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups

# With fewer rows than this for each group, or for each distinct reading, hardly any can be copies.
_LEAST_ROWS_EACH = 1.3


def _repeats(values: Array, together: Array | bool = True) -> tuple[float, float]:
    """Return the share of neighbours that have equal values, and the share that chance would give.

    Only the pairs of neighbours that are `together` count.
    """
    pairs = ~np.isnan(values[1:] + values[:-1]) & together
    share = (values[1:] == values[:-1])[pairs].sum() / max(pairs.sum(), 8)
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    chance = (counts * (counts - 1.0)).sum() / max(counts.sum() * (counts.sum() - 1.0), 1)
    return float(share), float(chance)


def run_warnings(readings: Readings, groups: Groups) -> list[BayesmeWarning]:
    """Warn where readings that are taken as a group's replicates look copied down, as if carried forward."""
    order = np.argsort(groups.index, kind="stable")
    same_group = np.diff(groups.index[order]) == 0
    for values in readings.raw.T:
        share, chance = _repeats(values[order], same_group)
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
    """Yield the number of groups, and the name, of each column within whose groups the readings never differ."""
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        column = frame[name]
        # A column of fractions is no id, and may be a copy of the readings.
        if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 != 0).any():
            continue
        codes = pd.factorize(column.astype(str) if column.dtype == object else column)[0]
        count = codes.max() + 1
        if codes.min() < 0 or not distinct <= count <= len(values) / _LEAST_ROWS_EACH:
            continue
        last_in_group = np.zeros(count)
        last_in_group[codes] = values
        if (last_in_group[codes] == values).all():
            yield count, name


def _are_even(counts: Array) -> bool:
    """Return whether each distinct reading occurs about equally often."""
    if counts.std() < 0.5 * counts.mean() ** 0.5:
        return True
    return bool(counts.min() > 1 and counts.std() < 0.5 * counts.mean())


def repeat_warnings(readings: Readings, frame: pd.DataFrame, used: list[str]) -> list[BayesmeWarning]:
    """Warn where what is taken as a reading for each row looks like one for each subject, copied to its rows."""
    values = readings.mean[readings.is_read]
    counts = np.unique(values, return_counts=True)[1]
    distinct = len(counts)
    if not 2 < distinct <= len(values) / _LEAST_ROWS_EACH:
        return []
    share, chance = _repeats(values)
    ids = list(_id_columns(frame.loc[readings.is_read].drop(columns=used), values, distinct))
    # A recoding of coarse readings has as many values as they have, and so may an id. Only the id's are even.
    if not (_are_even(counts) or share > 0.3 + chance):
        ids = [(count, name) for count, name in ids if count > distinct]
    is_sorted = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    if ids:
        count, name = min(ids, key=lambda candidate: candidate[0])
        pattern = f"is the same in all the rows of each of {count:,} groups of {name!r}"
        remedy = f"per={name!r} to its error model"
    elif share > 0.4 + 3 * chance and not is_sorted:
        pattern = f"repeats the row before in {share:.0%} of rows"
        remedy = "per='id' to its error model, naming the column of ids"
    else:
        return []
    message = (
        f"The reading of {readings.name!r} {pattern}, yet it is taken as {len(values):,} separate readings, each with "
        f"its own error. If one reading was copied to several rows, the intervals are far too narrow: pass {remedy}."
    )
    return [AssumptionWarning(message)]
