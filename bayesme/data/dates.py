"""Dates, in their usual spellings."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError

_TIME = r"(?:[ T,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm])?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}(?:Z|[-+]\d\d:?\d\d)?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_NAMED = rf"(?i)(?:[a-z]{{3,9}},? )?(?:{_DAY}[- /]?{_MONTH}[- /,]*\d\d(?:\d\d)?|{_MONTH} {_DAY},? \d{{4}}){_TIME}"
_NUMBERED = rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<year>\d{{4}}|\d\d)\b{_TIME}"


def _evident_dayfirst(words: pd.Series, first: pd.Series, second: pd.Series, column: str) -> bool | None:
    """Return whether the dates' `first` and `second` numbers show that the day comes first; None if they do not say."""
    day_is_first = first > 12
    day_is_second = second > 12
    if day_is_first.any() and day_is_second.any():
        raise DataError(
            f"The dates in column {column!r} have the day first in {words[day_is_first].iloc[0]!r}, and the month "
            f"first in {words[day_is_second].iloc[0]!r}. Write them one way."
        )
    if day_is_first.any():
        return True
    if day_is_second.any():
        return False
    return None


def _with_month_first(words: pd.Series, column: str, dayfirst: bool | None) -> pd.Series:
    """Return dates such as 03/04/2024 as month/day/year, each with its time of day."""
    parts = words.str.extract(f"^{_NUMBERED}")
    first = parts["first"].astype(int)
    second = parts["second"].astype(int)
    years = parts["year"].astype(int)
    evident = _evident_dayfirst(words, first, second, column)
    # Dots are used only where the day comes first.
    if (parts["mark"] == ".").all():
        evident = True
    years_could_be_days = (parts["year"].str.len() == 2).all() and years.max() <= 31
    if years_could_be_days and np.ptp(first) <= 1 and np.ptp(years) > 2:
        raise DataError(
            f"The dates in column {column!r}, such as {words.iloc[0]!r}, may have the year first. "
            "Write the year with four digits."
        )
    if dayfirst is None and evident is None and (first != second).any():
        raise DataError(
            f"The dates in column {column!r}, such as {words[first != second].iloc[0]!r}, could have "
            "the day or the month first. Pass dayfirst=True or dayfirst=False."
        )
    has_day_first = evident if dayfirst is None else dayfirst
    day, month = (first, second) if has_day_first else (second, first)
    if (month > 12).any():
        raise DataError(f"dayfirst={dayfirst} does not fit {words[month > 12].iloc[0]!r}, in column {column!r}.")
    time_of_day = words.str.extract(r"([ T,]+\d\d?:.*)$")[0].fillna("")
    return month.astype(str) + "/" + day.astype(str) + "/" + parts["year"] + time_of_day


def parse_dates(words: pd.Series, column: str, dayfirst: bool | None) -> pd.Series | None:
    """Return the words as dates, or None unless every one is a date. Refuse to guess whether the day comes first."""
    is_numbered = words.str.fullmatch(_NUMBERED)
    is_date = is_numbered | words.str.fullmatch(_YEAR_FIRST) | words.str.fullmatch(_NAMED)
    if words.empty or not is_date.all():
        return None
    if is_numbered.any():
        words = words.mask(is_numbered, _with_month_first(words[is_numbered], column, dayfirst))
    # The day on the clock where it was written is the one that counts.
    without_zone = words.str.replace(r"(:\d\d(?:\.\d+)?)(?:Z|[-+]\d\d:?\d\d)$", r"\1", regex=True)
    dates = pd.to_datetime(without_zone, format="mixed", dayfirst=False, errors="coerce")
    if dates.isna().any():
        return None
    # A year of two digits is in the past.
    is_century_late = (dates.dt.year > pd.Timestamp.now().year + 1) & ~words.str.contains(r"\d{4}")
    return dates.mask(is_century_late, dates - pd.DateOffset(years=100))
