"""Readings below a detection limit, such as "<0.5" and "ND"."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.data import table

_NEIGHBOURS, _SMALLEST_PILE, _MOST_LABS = 5, 5, 20


def split_limits(source: pd.DataFrame, readings: Sequence[str], limit: Any) -> pd.DataFrame:
    """A reading such as "<0.5" becomes 0.5, with that limit in a column beside it. Another column marks "<LOD"."""
    for name in (name for name in readings if name in source and table.is_text(source[name])):
        limits, unstated = table.below_limit(source[name]).to_numpy(), table.non_detects(source[name]).to_numpy()
        where = table.rows(source, unstated, name) if unstated.any() else ""
        if where and not isinstance(limit, str) and np.isnan(limit):
            raise DataError(
                f"Column {name!r} has text for readings below a detection limit, in {where}. Pass limit=, that limit "
                "or its column, and they are taken as censored. Emptying them would bias the fit."
            )
        if where and not isinstance(limit, str):
            quantified = source[name][unstated].astype(str).str.contains("[qQ]")
            if quantified.nunique() > 1:
                raise DataError(
                    f"Column {name!r} has readings below two limits, of detection and of quantification, in {where}. "
                    "Give limit= a column with each reading's own, or write them out, as <0.5."
                )
        values = np.where(unstated, 0.0, np.where(np.isnan(limits), source[name].astype(object), limits))
        marks = np.where(source[name].isna(), np.nan, unstated)
        source = source.assign(**{name: values, f"{name} <": limits, f"{name} is below the limit": marks})
    return source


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
    limit = np.fmax(given, np.asarray(split.get(f"{column} <", np.nan), dtype=float))
    unstated = np.asarray(split.get(f"{column} is below the limit", 0)) == 1
    if (unknown := unstated & np.isnan(limit)).any():
        raise DataError(
            f"Column {column!r} is below the limit {where(unknown)}, where {argument!r} is empty. Fill in the limit."
        )
    return np.where(unstated, limit, table.numbers(split, column)), limit


def read_censored(frame: pd.DataFrame, columns: Sequence[str], limit: float | str | None) -> tuple[Array, Array]:
    """Return readings and limits, both (rows, columns). A censored reading stands at its limit."""
    split = split_limits(frame, columns, np.nan if limit is None else limit)
    given = table.numbers(frame, limit) if isinstance(limit, str) else np.full(len(frame), limit, dtype=float)
    pairs = [with_limits(split, own, given, limit, lambda rows: f"in {table.rows(frame, rows)}") for own in columns]
    raw, limits = (np.column_stack(own) for own in zip(*pairs, strict=True))
    if limit is None:
        # Only censored cells state a limit. For simulations, any other had the highest one that it exceeds.
        stated = np.unique(limits[~np.isnan(limits)])
        limits = np.where(np.isnan(limits), np.r_[np.nan, stated][np.searchsorted(stated, raw)], limits)
    return np.where(raw <= limits, limits, raw), limits


def _neighbours(counts: Array) -> Array:
    """Return for each count those of the nearest values on either side, sorted."""
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    return np.sort(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)


def fill_values(values: Array, fewest_distinct: int) -> dict[float, int]:
    """Return each low value at which readings pile up, with its count, as where one number stands for non-detects.

    A pile is three times as high as any neighbour that is no pile itself: two labs' fill values may lie side by side.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < fewest_distinct:
        return {}
    is_candidate = counts >= np.maximum(_SMALLEST_PILE, 3 * _neighbours(counts)[:, -2])
    stands_out = is_candidate & (counts >= 3 * _neighbours(counts * ~is_candidate)[:, -1])
    is_pile = stands_out & (counts >= 0.02 * len(values))
    if is_pile.all() or not is_pile.any():
        return {}
    is_high = distinct > np.median(np.repeat(distinct[~is_pile], counts[~is_pile]))
    # Rounding to favourite digits makes piles too, but about as high among the high values. The top may be a ceiling.
    outdoes_high_values = counts >= 3 * counts[:-1][is_high[:-1]].max(initial=0)
    is_pile[1:] &= outdoes_high_values[1:]
    is_pile[0] &= outdoes_high_values[0] or counts[0] >= 3 * _neighbours(counts)[0, -1]
    is_pile &= ~is_high
    return dict(zip(distinct[is_pile].tolist(), counts[is_pile].tolist(), strict=True))


def _are_cut_off(values: Array, limits: Array, marked: Array, blanks: int) -> bool:
    """Return whether readings run down to their limit and stop, while enough cells are blank to be the rest."""
    excess = np.sort((values - limits)[~np.isnan(values - limits)])
    if marked.any() or len(excess) < 10 or excess[0] < 0:
        return False
    # A reading just above the limit may have been rounded to it.
    at_limit = int((excess == 0).sum())
    reaches_limit = 2 * excess[0] <= excess[max(9, len(excess) // 50)]
    return bool(reaches_limit and at_limit <= len(excess) / 20 and blanks > 3 * at_limit)


def blank_non_detects(frame: pd.DataFrame, columns: Sequence[str], limit: float | str, is_unread: Array) -> Array:
    """Return which of the rows that are `is_unread` look like non-detects that were left blank."""
    split = split_limits(frame, columns, limit)
    values = np.column_stack([table.numbers(split, name) for name in columns])
    limits = table.numbers(frame, limit) if isinstance(limit, str) else np.full(len(frame), float(limit))
    marks = split.filter([f"{name} <" for name in columns]).notna().any(axis=1)
    marks |= (split.filter([f"{name} is below the limit" for name in columns]) == 1).any(axis=1)
    # One lab may mark its non-detects, and another leave them blank.
    distinct = np.unique(limits[~np.isnan(limits)])
    labs = [limits == value for value in distinct] if len(distinct) <= _MOST_LABS else []
    found = np.zeros(len(frame), dtype=bool)
    for rows in [np.ones(len(frame), dtype=bool), *labs]:
        if _are_cut_off(values[rows], limits[rows, None], marks.to_numpy()[rows], int(is_unread[rows].sum())):
            found |= rows & is_unread
    return found
