"""Readings beyond a detection limit, such as "<0.5", "ND" and ">11"."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.data import table

_NEIGHBOURS = 5
_SMALLEST_PILE = 5
_LEAST_SHARE = 0.02
_MOST_LABS = 20


def _limit_column(name: str) -> str:
    """Return the name of the column in which `split_limits` puts the limits that cells such as "<0.5" state."""
    return f"{name} <"


def _flag_column(name: str) -> str:
    """Return the name of the column in which `split_limits` marks cells such as "<LOD"."""
    return f"{name} is below the limit"


def _check_one_limit_serves(frame: pd.DataFrame, name: str, is_unstated: Array, limit: float) -> None:
    """Refuse cells such as "<LOD" if `limit` is NaN, or if they are below two different limits."""
    where = table.rows(frame, is_unstated, name)
    if np.isnan(limit):
        raise DataError(
            f"Column {name!r} has text for readings below a detection limit, in {where}. Pass limit=, that limit "
            "or its column, and they are taken as censored. Emptying them would bias the fit."
        )
    is_of_quantification = frame[name][is_unstated].astype(str).str.contains("[qQ]")
    if is_of_quantification.nunique() > 1:
        raise DataError(
            f"Column {name!r} has readings below two limits, of detection and of quantification, in {where}. "
            "Give limit= a column with each reading's own, or write them out, as <0.5."
        )


def split_limits(frame: pd.DataFrame, readings: Sequence[str], limit: Any) -> pd.DataFrame:
    """Return the table with 0.5 for a reading such as "<0.5", and that limit in a new column. Another marks "<LOD"."""
    for name in readings:
        if name not in frame or not table.is_text(frame[name]):
            continue
        column = frame[name]
        stated_limits = table.below_limit(column).to_numpy()
        is_unstated = table.non_detects(column).to_numpy()
        if is_unstated.any() and not isinstance(limit, str):
            _check_one_limit_serves(frame, name, is_unstated, limit)
        values = np.where(np.isnan(stated_limits), column.astype(object), stated_limits)
        values = np.where(is_unstated, 0.0, values)
        flags = np.where(column.isna(), np.nan, is_unstated)
        frame = frame.assign(**{name: values, _limit_column(name): stated_limits, _flag_column(name): flags})
    return frame


def with_limits(
    split: pd.DataFrame, column: str, given: Array, argument: Any, where: Callable[[Array], str]
) -> tuple[Array, Array]:
    """Return a column of `split_limits` and each reading's limit, NaN for none.

    `given` holds the values of the user's `argument`, and `where` names some rows.
    """
    if set(given[~np.isnan(given)]) == {0, 1}:
        raise DataError(
            f"Column {argument!r} holds only 0 and 1, so it looks like a flag. limit= needs the detection "
            "limit itself, in the readings' units, and an empty cell where there is none."
        )
    stated_limits = np.asarray(split.get(_limit_column(column), np.nan), dtype=float)
    limits = np.fmax(given, stated_limits)
    is_unstated = np.asarray(split.get(_flag_column(column), 0)) == 1
    lacks_limit = is_unstated & np.isnan(limits)
    if lacks_limit.any():
        raise DataError(
            f"Column {column!r} is below the limit {where(lacks_limit)}, where {argument!r} is empty. "
            "Fill in the limit."
        )
    return np.where(is_unstated, limits, table.numbers(split, column)), limits


def _limit_by_row(frame: pd.DataFrame, limit: float | str | None) -> Array:
    """Return each row's limit from the user's number or column, NaN for none."""
    if isinstance(limit, str):
        return table.numbers(frame, limit)
    return np.full(len(frame), limit, dtype=float)


def split_upper_limits(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, Array]:
    """Return the table with 11 for a reading such as ">11"; and those limits, as (rows, columns) with NaN elsewhere."""
    stated = np.full((len(frame), len(columns)), np.nan)
    for j, name in enumerate(columns):
        if table.is_text(frame[name]):
            stated[:, j] = table.above_limit(frame[name])
            frame = frame.assign(**{name: np.where(np.isnan(stated[:, j]), frame[name].astype(object), stated[:, j])})
    return frame, stated


def _with_implied_limits(readings: Array, limits: Array) -> Array:
    """Return lower limits that only censored cells state, where any other cell has the highest one that it exceeds."""
    stated = np.unique(limits[~np.isnan(limits)])
    return np.where(np.isnan(limits), np.r_[np.nan, stated][np.searchsorted(stated, readings)], limits)


def read_censored(
    frame: pd.DataFrame, columns: Sequence[str], limit: float | str | None, upper_limit: float | str | None
) -> tuple[Array, Array, Array]:
    """Return readings, lower limits and upper limits, each (rows, columns). A censored reading stands at its limit."""

    def where(mask: Array) -> str:
        return f"in {table.rows(frame, mask)}"

    split, upper_limits = split_upper_limits(frame, columns)
    split = split_limits(split, columns, np.nan if limit is None else limit)
    given = _limit_by_row(frame, limit)
    by_column = [with_limits(split, column, given, limit, where) for column in columns]
    readings = np.column_stack([column_readings for column_readings, _ in by_column])
    limits = np.column_stack([column_limits for _, column_limits in by_column])
    # Simulations need a limit for every cell.
    if limit is None:
        limits = _with_implied_limits(readings, limits)
    if upper_limit is None:
        upper_limits = -_with_implied_limits(-readings, -upper_limits)
    upper_limits = np.fmin(upper_limits, _limit_by_row(frame, upper_limit)[:, None])
    if (is_crossed := (limits >= upper_limits).any(axis=1)).any():
        raise DataError(f"The limit of {columns[0]!r} is not below its upper limit {where(is_crossed)}. Correct them.")
    readings = np.where(readings <= limits, limits, readings)
    return np.where(readings >= upper_limits, upper_limits, readings), limits, upper_limits


def _neighbour_counts(counts: Array) -> Array:
    """Return for each distinct value the counts of the nearest on either side, sorted: (values, neighbours)."""
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    return np.sort(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)


def fill_values(values: Array, fewest_distinct: int = 12) -> dict[float, int]:
    """Return each low value at which readings pile up, with its count, as where one number stands for non-detects.

    A pile is three times as high as any neighbour that is no pile itself: two labs' fill values may lie side by side.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < fewest_distinct or counts.max() < _LEAST_SHARE * len(values):
        return {}
    neighbours = _neighbour_counts(counts)
    is_candidate = counts >= np.maximum(_SMALLEST_PILE, 3 * neighbours[:, -2])
    highest_ordinary_neighbour = _neighbour_counts(np.where(is_candidate, 0, counts))[:, -1]
    is_pile = is_candidate & (counts >= 3 * highest_ordinary_neighbour) & (counts >= _LEAST_SHARE * len(values))
    if is_pile.all() or not is_pile.any():
        return {}
    is_high = distinct > np.median(np.repeat(distinct[~is_pile], counts[~is_pile]))
    # Rounding to favourite digits makes piles too, but about as high among the high values. The top may be a ceiling.
    outdoes_high_values = counts >= 3 * counts[:-1][is_high[:-1]].max(initial=0)
    is_pile[1:] &= outdoes_high_values[1:]
    is_pile[0] &= outdoes_high_values[0] or counts[0] >= 3 * neighbours[0, -1]
    is_pile &= ~is_high
    return dict(zip(distinct[is_pile].tolist(), counts[is_pile].tolist(), strict=True))


def _are_cut_off(readings: Array, limits: Array, blank_count: int) -> bool:
    """Return whether readings run down to their limit and stop, while enough cells are blank to be the rest."""
    excess = readings - limits
    excess = np.sort(excess[~np.isnan(excess)])
    if len(excess) < 10 or excess[0] < 0:
        return False
    # A reading just above the limit may have been rounded to it.
    count_at_limit = int((excess == 0).sum())
    reaches_limit = 2 * excess[0] <= excess[max(9, len(excess) // 50)]
    return bool(reaches_limit and count_at_limit <= len(excess) / 20 and blank_count > 3 * count_at_limit)


def blank_non_detects(frame: pd.DataFrame, columns: Sequence[str], limit: float | str, is_unread: Array) -> Array:
    """Return which of the rows that are `is_unread` look like non-detects that were left blank."""
    split = split_limits(split_upper_limits(frame, columns)[0], columns, limit)
    readings = np.column_stack([table.numbers(split, name) for name in columns])
    limits = _limit_by_row(frame, limit)
    states_limit = split.filter([_limit_column(name) for name in columns]).notna().any(axis=1)
    is_flagged = (split.filter([_flag_column(name) for name in columns]) == 1).any(axis=1)
    is_marked = (states_limit | is_flagged).to_numpy()
    subsets = [np.ones(len(frame), dtype=bool)]
    # One lab may mark its non-detects, and another leave them blank.
    lab_limits = np.unique(limits[~np.isnan(limits)])
    if len(lab_limits) <= _MOST_LABS:
        subsets += [limits == lab_limit for lab_limit in lab_limits]
    is_non_detect = np.zeros(len(frame), dtype=bool)
    for rows in subsets:
        if not is_marked[rows].any() and _are_cut_off(readings[rows], limits[rows, None], int(is_unread[rows].sum())):
            is_non_detect |= rows & is_unread
    return is_non_detect
