"""Put the occasions of a capture log in order, and match a table of occasions to them."""

import datetime
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.data import source, table
from bayesme.data.dates import parse_dates
from bayesme.data.frames import as_frame

MOST_OCCASIONS = 1000


def _comparable(values: pd.Series, column: str, dayfirst: bool | None, cautions: list[DataWarning]) -> pd.Series:
    """Numbers or days, if all the values are; else text."""
    words = table.identifiers(values)
    distinct = words.drop_duplicates()
    if (times := parse_dates(distinct, column, dayfirst)) is not None:
        if times.nunique() > times.dt.date.nunique():
            cautions.append(
                DataWarning(
                    f"The times of day in {column!r} were dropped: each calendar day is one occasion. If traps were "
                    "checked twice a day, or a night spans two dates, number the occasions in a column of their own."
                )
            )
        return words.map(dict(zip(distinct, times.dt.date, strict=True)))
    numbers = pd.to_numeric(words, errors="coerce")
    # 1.10 may follow 1.9, and 1.7 be the day after 30.6.
    return numbers if np.isfinite(numbers).all() and (numbers % 1 == 0).all() else words


def _by_their_numbers(labels: pd.Series, column: str) -> list[str]:
    """Labels such as "night 2" and "night 10"."""
    parts = labels.str.extract(r"^(\D*)(\d+)$")
    if parts.isna().any(axis=None) or parts[0].nunique() > 1:
        raise DataError(
            f"The order of the occasions in {column!r} is not clear from their labels, {listing(labels, 6)}. "
            "Pass occasions=, a list of them all in order of time."
        )
    return labels[parts[1].astype(int).sort_values().index].tolist()


def _skipped(numbers: Sequence[int]) -> list[int]:
    """The numbers that are missing from a sequence that is otherwise evenly spaced."""
    steps = np.diff(numbers)
    if not len(steps) or (step := int(np.gcd.reduce(steps))) != steps.min() or steps.sum() >= 2 * step * len(numbers):
        return []
    return sorted(set(range(numbers[0], numbers[-1], step)) - set(numbers))


def _gaps(ordered: list[Any]) -> list[Any]:
    """The occasions that an even spacing implies and that no row has, spelt as the others are."""
    first = ordered[0]
    if isinstance(first, str):
        parts = pd.Series(ordered).str.extract(r"^(\D*)(\d+)$")
        width = parts[1].str.len().min()
        return [f"{parts[0][0]}{number:0{width}}" for number in _skipped(parts[1].astype(int).tolist())]
    if not isinstance(first, datetime.date):
        days = pd.to_datetime(pd.Series(ordered).astype(str), format="%Y%m%d", errors="coerce")
        if 19000000 < first < 22000000 and days.notna().all():
            return [int(day.replace("-", "")) for day in _gaps(days.dt.date.tolist())]
        # Two occasions, such as 1 and 3, show no spacing of their own.
        return _skipped(ordered) if np.ptp(ordered) != 2 or len(ordered) > 2 else [int(first) + 1]
    if first.day <= 28 and all(day.day == first.day for day in ordered):
        months = _skipped([12 * day.year + day.month - 1 for day in ordered])
        return [datetime.date(month // 12, month % 12 + 1, first.day).isoformat() for month in months]
    return [datetime.date.fromordinal(day).isoformat() for day in _skipped([day.toordinal() for day in ordered])]


def _gap_warnings(ordered: list[Any], column: str) -> list[DataWarning]:
    skipped = _gaps(ordered)
    message = (
        f"No row has {column!r} {listing(skipped, 5)}, so it does not count as an occasion. If traps were set and "
        f"caught nothing, pass occasions={skipped}. If they were not set, pass occasions=[] to say so."
    )
    return [DataWarning(message)] if skipped else []


def order_occasions(frame: pd.DataFrame, column: str, given: Any, dayfirst: bool | None) -> tuple[Array, list[Any]]:
    """Each row's occasion by position, and all the occasions in order of time."""
    own, counted, cautions = frame[column], isinstance(given, Integral), list[DataWarning]()
    if given is None and isinstance(own.dtype, pd.CategoricalDtype) and own.cat.ordered:
        given = own.cat.categories
    extra = [] if given is None else np.atleast_1d(given).tolist()
    extra = list(range(1, min(given, MOST_OCCASIONS + 1) + 1)) if counted else extra
    joined = _comparable(pd.Series([*own.astype(object), *extra], dtype=object), column, dayfirst, cautions)
    seen, listed = joined[: len(frame)], joined[len(frame) :].drop_duplicates()
    unlisted, numbered = ~seen.isin(listed), joined.dtype.kind in "if"
    if counted and unlisted.any():
        raise DataError(
            f"occasions={given} means 1 to {given}, but {column!r} is another in "
            f"{table.rows(frame, unlisted, column)}. List the occasions instead."
        )
    if not unlisted.any() and (numbered or isinstance(joined[0], str)):
        ordered = listed.tolist()
        # Months and weeks start again once.
        if numbered and (np.diff(ordered) < 0).sum() > 1:
            cautions.append(
                DataWarning(f"The occasions were taken in the order given, {listing(ordered, 8)}. Is that right?")
            )
    elif isinstance(joined[0], str):
        ordered = _by_their_numbers(joined.drop_duplicates(), column)
    else:
        ordered = sorted(joined.unique().tolist())
    if given is None:
        cautions += _gap_warnings([int(x) for x in ordered] if numbered else ordered, column)
    source.notify(frame, *cautions)
    return pd.Index(ordered).get_indexer(seen), ordered


def _match(labels: Any, occasions: Sequence[Any], name: str, dayfirst: bool | None) -> tuple[list[Any], list[Any]]:
    joined = _comparable(pd.Series([*labels, *occasions], dtype=object), name, dayfirst, []).tolist()
    return joined[: len(labels)], joined[len(labels) :]


def _row_order(frame: pd.DataFrame, occasions: Sequence[Any], key: str, dayfirst: bool | None) -> list[int]:
    """By the column `key`; else by the index or any column that names the occasions; else as they stand."""
    index = {} if isinstance(frame.index, pd.RangeIndex) else {None: frame.index}
    for name, labels in ({key: frame[key]} if key in frame else index | dict(frame.items())).items():
        own, wanted = _match(labels, occasions, str(name), dayfirst)
        if set(own) == set(wanted):
            if own != wanted and name not in (key, None) and isinstance(own[0], Real):
                raise DataError(
                    f"Column {name!r} of occasion_data may number the occasions, and is not in their order. Call the "
                    f"column that numbers them {key!r}."
                )
            return [own.index(label) for label in wanted]
        if name == key and (set(own) & set(wanted) or own != sorted(own)):
            raise DataError(
                f"Column {key!r} of occasion_data has {listing(own, 6)}, and the occasions are {listing(wanted, 6)}. "
                "Make them agree."
            )
    return list(range(len(frame)))


def occasion_table(data: Any, occasions: Sequence[Any], key: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """A row for each occasion, in their order. With no `key` they are known to be in it."""
    if data is None:
        return pd.DataFrame(index=list(occasions))
    frame = as_frame(data)
    if len(frame) != len(occasions):
        raise DataError(
            f"occasion_data has {len(frame)} rows for {len(occasions)} occasions. Give it one for each, also where "
            "nothing was caught."
        )
    return (frame if key is None else frame.iloc[_row_order(frame, occasions, key, dayfirst)]).set_axis(list(occasions))
