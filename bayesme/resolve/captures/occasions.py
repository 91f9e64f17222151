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
_NUMBERED_LABEL = r"^(?P<prefix>\D*)(?P<number>\d+)$"


def _comparable(values: pd.Series, column: str, dayfirst: bool | None, cautions: list[DataWarning]) -> pd.Series:
    """Return the values as days or as whole numbers, if they all are such; else as text."""
    words = table.identifiers(values)
    distinct = words.drop_duplicates()
    times = parse_dates(distinct, column, dayfirst)
    if times is not None:
        if times.nunique() > times.dt.date.nunique():
            cautions.append(
                DataWarning(
                    f"The times of day in {column!r} were dropped: each calendar day is one occasion. If traps were "
                    "checked twice a day, or a night spans two dates, number the occasions in a column of their own."
                )
            )
        return words.map(dict(zip(distinct, times.dt.date, strict=True)))
    numbers = pd.to_numeric(words, errors="coerce")
    # Fractions stay text: 1.10 may follow 1.9, and 1.7 be the day after 30.6.
    are_whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all()
    return numbers if are_whole else words


def _sorted_by_number(labels: pd.Series, column: str) -> list[str]:
    """Return labels such as "night 2" and "night 10" in the order of their numbers."""
    parts = labels.str.extract(_NUMBERED_LABEL)
    if parts.isna().any(axis=None) or parts["prefix"].nunique() > 1:
        raise DataError(
            f"The order of the occasions in {column!r} is not clear from their labels, {listing(labels, 6)}. "
            "Pass occasions=, a list of them all in order of time."
        )
    order = parts["number"].astype(int).sort_values().index
    return labels[order].tolist()


def _skipped_numbers(numbers: Sequence[int]) -> list[int]:
    """Return the numbers that are missing from a sequence that is otherwise evenly spaced."""
    steps = np.diff(numbers)
    if not len(steps):
        return []
    step = int(np.gcd.reduce(steps))
    is_mostly_gaps = steps.sum() >= 2 * step * len(numbers)
    if step != steps.min() or is_mostly_gaps:
        return []
    return sorted(set(range(numbers[0], numbers[-1], step)) - set(numbers))


def _skipped_labels(labels: list[str]) -> list[str]:
    parts = pd.Series(labels).str.extract(_NUMBERED_LABEL)
    prefix = parts["prefix"][0]
    width = parts["number"].str.len().min()
    return [f"{prefix}{number:0{width}}" for number in _skipped_numbers(parts["number"].astype(int).tolist())]


def _skipped_dates(dates: list[datetime.date]) -> list[str]:
    """Return the dates, as 2024-05-01, that are missing from a series that is evenly spaced in months or in days."""
    day_of_month = dates[0].day
    if day_of_month <= 28 and all(date.day == day_of_month for date in dates):
        months = _skipped_numbers([12 * date.year + date.month - 1 for date in dates])
        return [datetime.date(month // 12, month % 12 + 1, day_of_month).isoformat() for month in months]
    days = _skipped_numbers([date.toordinal() for date in dates])
    return [datetime.date.fromordinal(day).isoformat() for day in days]


def _skipped_occasions(occasions: list[Any]) -> list[Any]:
    """Return the occasions that an even spacing implies and that no row has, spelt as the others are."""
    if isinstance(occasions[0], str):
        return _skipped_labels(occasions)
    if isinstance(occasions[0], datetime.date):
        return _skipped_dates(occasions)
    numbers = [int(occasion) for occasion in occasions]
    # Numbers such as 20240501 are dates.
    dates = pd.to_datetime(pd.Series(numbers).astype(str), format="%Y%m%d", errors="coerce")
    if 19000000 < numbers[0] < 22000000 and dates.notna().all():
        return [int(date.replace("-", "")) for date in _skipped_dates(dates.dt.date.tolist())]
    # Two occasions, such as 1 and 3, show no spacing of their own.
    if len(numbers) == 2 and np.ptp(numbers) == 2:
        return [numbers[0] + 1]
    return _skipped_numbers(numbers)


def _gap_warnings(occasions: list[Any], column: str) -> list[DataWarning]:
    skipped = _skipped_occasions(occasions)
    if not skipped:
        return []
    message = (
        f"No row has {column!r} {listing(skipped, 5)}, so it does not count as an occasion. If traps were set and "
        f"caught nothing, pass occasions={skipped}. If they were not set, pass occasions=[] to say so."
    )
    return [DataWarning(message)]


def _listed_occasions(given: Any) -> list[Any]:
    """Return the occasions that the user gave, by their count or by their labels."""
    if given is None:
        return []
    if isinstance(given, Integral):
        return list(range(1, min(int(given), MOST_OCCASIONS + 1) + 1))
    return np.atleast_1d(given).tolist()


def order_occasions(frame: pd.DataFrame, column: str, given: Any, dayfirst: bool | None) -> tuple[Array, list[Any]]:
    """Return each row's occasion by position, and all the occasions in order of time."""
    labels = frame[column]
    if given is None and isinstance(labels.dtype, pd.CategoricalDtype) and labels.cat.ordered:
        given = labels.cat.categories
    cautions: list[DataWarning] = []
    # The rows' occasions and the user's are converted together, so that they are of one type.
    combined = pd.Series([*labels.astype(object), *_listed_occasions(given)], dtype=object)
    combined = _comparable(combined, column, dayfirst, cautions)
    seen = combined[: len(frame)]
    listed = combined[len(frame) :].drop_duplicates()
    is_unlisted = ~seen.isin(listed)
    if isinstance(given, Integral) and is_unlisted.any():
        raise DataError(
            f"occasions={given} means 1 to {given}, but {column!r} is another in "
            f"{table.rows(frame, is_unlisted, column)}. List the occasions instead."
        )
    are_numbers = combined.dtype.kind in "if"
    are_text = isinstance(combined[0], str)
    if not is_unlisted.any() and (are_numbers or are_text):
        ordered = listed.tolist()
        # Months and weeks start again once.
        if are_numbers and (np.diff(ordered) < 0).sum() > 1:
            cautions.append(
                DataWarning(f"The occasions were taken in the order given, {listing(ordered, 8)}. Is that right?")
            )
    elif are_text:
        ordered = _sorted_by_number(combined.drop_duplicates(), column)
    else:
        ordered = sorted(combined.unique().tolist())
    if given is None:
        cautions += _gap_warnings(ordered, column)
    source.notify(frame, *cautions)
    return pd.Index(ordered).get_indexer(seen), ordered


def _row_order(frame: pd.DataFrame, occasions: Sequence[Any], key: str, dayfirst: bool | None) -> list[int]:
    """Return the position of each occasion's row in a table of occasions.

    Rows are matched by the column `key`; else by the index or any column that names the occasions; else as they stand.
    """
    candidates: dict[Any, Any]
    if key in frame:
        candidates = {key: frame[key]}
    elif isinstance(frame.index, pd.RangeIndex):
        candidates = dict(frame.items())
    else:
        candidates = {None: frame.index, **dict(frame.items())}
    for name, column in candidates.items():
        combined = _comparable(pd.Series([*column, *occasions], dtype=object), str(name), dayfirst, []).tolist()
        labels = combined[: len(column)]
        wanted = combined[len(column) :]
        if set(labels) == set(wanted):
            if labels != wanted and name not in (key, None) and isinstance(labels[0], Real):
                raise DataError(
                    f"Column {name!r} of occasion_data may number the occasions, and is not in their order. Call the "
                    f"column that numbers them {key!r}."
                )
            return [labels.index(label) for label in wanted]
        if name == key and (set(labels) & set(wanted) or labels != sorted(labels)):
            raise DataError(
                f"Column {key!r} of occasion_data has {listing(labels, 6)}, and the occasions are "
                f"{listing(wanted, 6)}. Make them agree."
            )
    return list(range(len(frame)))


def occasion_table(data: Any, occasions: Sequence[Any], key: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """Return a row for each occasion, in their order. With no `key`, the rows are known to be in that order."""
    if data is None:
        return pd.DataFrame(index=list(occasions))
    frame = as_frame(data)
    if len(frame) != len(occasions):
        raise DataError(
            f"occasion_data has {len(frame)} rows for {len(occasions)} occasions. Give it one for each, also where "
            "nothing was caught."
        )
    if key is not None:
        frame = frame.iloc[_row_order(frame, occasions, key, dayfirst)]
    return frame.set_axis(list(occasions))
