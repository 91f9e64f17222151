"""Put the occasions of a capture log in order, and match a table of occasions to them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesme.core import table
from bayesme.core.dates import parse_dates
from bayesme.core.exceptions import DataError, DataWarning, listing, warn
from bayesme.inference.arrays import Array

MOST_OCCASIONS = 1000


def _comparable(values: pd.Series, column: str, dayfirst: bool | None) -> pd.Series:
    """Numbers or days, if all the values are; else text."""
    words = table.identifiers(values)
    distinct = words.drop_duplicates()
    if (days := parse_dates(distinct, column, dayfirst)) is not None:
        return words.map(dict(zip(distinct, days.dt.date, strict=True)))
    numbers = pd.to_numeric(words, errors="coerce")
    return numbers if np.isfinite(numbers).all() else words


def order_occasions(frame: pd.DataFrame, column: str, given: Any, dayfirst: bool | None) -> tuple[Array, list[Any]]:
    """Each row's occasion by position, and all the occasions in order of time."""
    own, counted = frame[column], isinstance(given, Integral)
    if given is None and isinstance(own.dtype, pd.CategoricalDtype) and own.cat.ordered:
        given = own.cat.categories
    extra = (
        []
        if given is None
        else range(1, min(given, MOST_OCCASIONS + 1) + 1)
        if counted
        else np.atleast_1d(given).tolist()
    )
    joined = _comparable(
        pd.concat([own.astype(object), pd.Series(list(extra), dtype=object)], ignore_index=True), column, dayfirst
    )
    seen, listed = joined[: len(frame)], joined[len(frame) :].drop_duplicates()
    if seen.isin(listed).all() and table.is_text(joined) and isinstance(joined[0], str):
        ordered = listed.tolist()
    elif counted and not seen.isin(listed).all():
        raise DataError(
            f"occasions={given} means 1 to {given}, but {column!r} is another in "
            f"{table.rows(frame, ~seen.isin(listed), column)}. List the occasions instead."
        )
    elif isinstance(joined[0], str):
        parts = joined.drop_duplicates().str.extract(r"^(\D*)(\d+)$")
        if parts.isna().any(axis=None) or parts[0].nunique() > 1:
            raise DataError(
                f"The order of the occasions in {column!r} is not clear from their labels, "
                f"{listing(seen.unique(), 6)}. Pass occasions=, a list of them all in order of time."
            )
        ordered = joined[parts[1].astype(int).sort_values().index].tolist()
    else:
        ordered = sorted(joined.unique().tolist())
    steps = np.diff(ordered) if joined.dtype.kind == "i" else np.ones(1)
    if given is None and steps.size and (steps > 1).any() and steps.sum() < 2 * len(ordered):
        skipped = sorted(set(range(ordered[0], ordered[-1])) - set(ordered))
        warn(
            DataWarning(
                f"No row has {column!r} {listing(skipped, 5)}, so it does not count as an occasion. If traps were set "
                f"and caught nothing, pass occasions={skipped[:5]}."
            )
        )
    return pd.Index(ordered).get_indexer(seen), ordered


def occasion_table(data: Any, occasions: Sequence[Any], key: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """Rows are matched by the column `key` if there is one, and else taken in order."""
    if data is None:
        return pd.DataFrame(index=list(occasions))
    frame = table.as_frame(data)
    if len(frame) != len(occasions):
        raise DataError(
            f"occasion_data has {len(frame)} rows for {len(occasions)} occasions. Give it one for each, also where "
            "nothing was caught."
        )
    if key is not None and key in frame.columns:
        joined = _comparable(pd.Series([*frame[key], *occasions], dtype=object), key, dayfirst)
        own, wanted = joined[: len(frame)].tolist(), joined[len(frame) :].tolist()
        if set(own) == set(wanted):
            frame = frame.iloc[[own.index(label) for label in wanted]]
        elif set(own) & set(wanted) or own != sorted(own):
            raise DataError(
                f"Column {key!r} of occasion_data has {listing(own, 6)}, and the occasions are {listing(wanted, 6)}. "
                "Make them agree."
            )
    return frame.set_axis(list(occasions))
