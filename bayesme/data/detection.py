"""Readings below a detection limit, such as "<0.5" and "ND"."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.data import table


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
