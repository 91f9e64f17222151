"""Dates, in their usual spellings."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError

_TIME = r"(?:[ T,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm])?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}(?:Z|[-+]\d\d:?\d\d)?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_NAMED = rf"(?i)(?:[a-z]{{3,9}},? )?(?:{_DAY}[- /]?{_MONTH}[- /,]*\d\d(?:\d\d)?|{_MONTH} {_DAY},? \d{{4}}){_TIME}"
_NUMBERED = rf"(\d\d?)([-/.])(\d\d?)[-/.](\d{{4}}|\d\d)\b{_TIME}"


def parse_dates(words: pd.Series, column: str, dayfirst: bool | None) -> pd.Series | None:
    """None unless every word is a date. Whether the day comes first is refused where it would be a guess."""
    numbered = words.str.fullmatch(_NUMBERED)
    if not (len(words) and (numbered | words.str.fullmatch(_YEAR_FIRST) | words.str.fullmatch(_NAMED)).all()):
        return None
    if numbered.any():
        parts = words[numbered].str.extract(f"^{_NUMBERED}")
        first, second = parts[0].astype(int), parts[2].astype(int)
        if (first > 12).any() and (second > 12).any():
            examples = words[numbered][first > 12].iloc[0], words[numbered][second > 12].iloc[0]
            raise DataError(
                f"The dates in column {column!r} have the day first in {examples[0]!r}, and the month first in "
                f"{examples[1]!r}. Write them one way."
            )
        years = parts[3].astype(int)
        if (parts[3].str.len() == 2).all() and years.max() <= 31 and np.ptp(first) <= 1 < np.ptp(years) - 1:
            raise DataError(
                f"The dates in column {column!r}, such as {words[numbered].iloc[0]!r}, may have the year first. "
                "Write the year with four digits."
            )
        # Dots are used only where the day comes first.
        evident = True if (first > 12).any() or (parts[1] == ".").all() else False if (second > 12).any() else None
        if dayfirst is None and evident is None and (first != second).any():
            raise DataError(
                f"The dates in column {column!r}, such as {words[numbered][first != second].iloc[0]!r}, could have "
                "the day or the month first. Pass dayfirst=True or dayfirst=False."
            )
        day, month = (first, second) if (evident if dayfirst is None else dayfirst) else (second, first)
        if (month > 12).any():
            raise DataError(
                f"dayfirst={dayfirst} does not fit {words[numbered][month > 12].iloc[0]!r}, in column {column!r}."
            )
        clock = words[numbered].str.extract(r"([ T,]+\d\d?:.*)$")[0].fillna("")
        words = words.mask(numbered, month.astype(str) + "/" + day.astype(str) + "/" + parts[3] + clock)
    # The day on the clock where it was written is the one that counts.
    local = words.str.replace(r"(:\d\d(?:\.\d+)?)(?:Z|[-+]\d\d:?\d\d)$", r"\1", regex=True)
    days = pd.to_datetime(local, format="mixed", dayfirst=False, errors="coerce")
    if days.isna().any():
        return None
    # A year of two digits is in the past.
    ahead = (days.dt.year > pd.Timestamp.now().year + 1) & ~words.str.contains(r"\d{4}")
    return days.mask(ahead, days - pd.DateOffset(years=100))
