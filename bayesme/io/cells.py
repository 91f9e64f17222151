"""From columns of text to numbers, truth values, dates and tidy labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.core.dates import parse_dates
from bayesme.core.exceptions import DataError, DataWarning

MISSING = {
    *("", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NULL", "null"),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"),
}
_MOST_LEVELS = 50


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+" + (r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else "")  # noqa: RUF001
    return rf"(?:<=? ?|≤ ?)?[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Column:
    """A column's distinct words, missing ones aside, and which each row has, or -1."""

    name: str
    words: pd.Series
    codes: np.ndarray
    native: np.ndarray
    """Which words a spreadsheet held as numbers, and so have a decimal point whatever the language."""

    @classmethod
    def of(cls, name: str, cells: Sequence[Any]) -> "Column":
        # As text, since True equals 1.
        plain = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
        codes, distinct = pd.factorize(np.array(plain, dtype=object))
        native = np.array([isinstance(cell, float | int) for cell in distinct], dtype=bool)
        texts = [
            str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else str(cell)
            for cell in distinct
        ]
        words = (
            pd.Series(texts, dtype="str")
            .str.replace("[\\s\u00a0\u2009\u202f]+", " ", regex=True)
            .str.strip(" \u200b\ufeff")
        )
        kept = ~words.isin(MISSING).to_numpy()
        return cls(
            name,
            words[kept].reset_index(drop=True),
            np.r_[np.where(kept, kept.cumsum() - 1, -1), -1][codes],
            native[kept],
        )

    def spread(self, values: Any) -> pd.Series:
        return pd.Series(values).reindex(self.codes).reset_index(drop=True)

    @cached_property
    def _signed(self) -> pd.Series:
        return self.words.str.replace("\u2212", "-").str.replace("\u2013", "-")

    @cached_property
    def readable(self) -> dict[str, np.ndarray]:
        """For each decimal mark, which words are then numbers."""
        return {mark: self._signed.str.fullmatch(_pattern(mark)).to_numpy(dtype=bool) | self.native for mark in ".,"}

    @property
    def is_numeric(self) -> bool:
        """Mostly; a stray word is left for the model to name."""
        return len(self.words) > 0 and self.spread(self.readable["."] | self.readable[","]).dropna().mean() > 0.5

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks that some word requires."""
        return [
            mark
            for mark, other in (".,", ",.")
            if self.is_numeric and (self.readable[mark] & ~self.readable[other]).any()
        ]

    @property
    def undecided(self) -> pd.Series:
        """Words such as 1,234, which are numbers under either mark."""
        return self.words[self.readable["."] & self.readable[","] & ~self.native & self.words.str.contains("[.,]")]

    @property
    def counts_past_ten(self) -> bool:
        """Ids such as 1.1 and 1.10, which as numbers would be one. A measurement would also have some 1.05."""
        if not self.words.str.endswith(".10").any() or not self.words.str.fullmatch(r"\d+\.[1-9]\d*").all():
            return False
        return bool((self.words[self.words.str.endswith(".1")] + "0").isin(self.words).any())

    def numbers(self, mark: str) -> pd.Series:
        plain = self._signed.str.replace(rf"[ '’{',' if mark == '.' else '.'}]", "", regex=True).str.replace(",", ".")  # noqa: RUF001
        plain = plain.where(self.readable[mark] & ~self.native, self.words)
        infinite = plain.str.fullmatch("(?i)[-+]?inf(inity)?").to_numpy(dtype=bool)
        # Leading zeros mark an id or a history, and a float cannot hold a long one.
        if not (self.readable[mark] | infinite).all() or plain.str.contains(r"^[<≤]|^0\d+$|^\d{16,}$").any():
            return self.spread(plain)
        whole = plain.str.fullmatch(r"[-+]?\d{1,15}").all() and (self.codes >= 0).all()
        return self.spread(plain.to_numpy(dtype=object).astype(float)).astype(int if whole else float)

    def labels(self, cautions: list[DataWarning]) -> pd.Series:
        words, keys = self.words, self.words.str.normalize("NFKC").str.casefold()
        if keys.isin(["true", "false"]).all() and len(keys):
            return self.spread(keys == "true").astype(bool if (self.codes >= 0).all() else "boolean")
        if keys.nunique() < words.nunique() and keys.nunique() <= _MOST_LEVELS:
            counts = self.spread(words).value_counts()[words].to_numpy()
            ranked = pd.DataFrame({"word": words, "key": keys, "count": counts}).sort_values(
                ["count", "word"], ascending=[False, True]
            )
            words = keys.map(ranked.groupby("key")["word"].first())
            changes = dict.fromkeys(
                f"{old!r} as {new!r}" for old, new in zip(self.words, words, strict=True) if old != new
            )
            if not keys.isin(["yes", "no"]).all():
                cautions.append(
                    DataWarning(
                        f"Column {self.name!r} spells some labels in several ways. Read {'; '.join(changes)}. If they "
                        f"differ, pass text=[{self.name!r}] to bm.read_table."
                    )
                )
        return self.spread(words)


def _decimal_mark(
    column: Column, others: Sequence[str], separator: str | None, source: str, cautions: list[DataWarning]
) -> str:
    """`others` are the marks that the file's columns require."""
    if column.marks or column.undecided.empty:
        mark = max(".,", key=lambda mark: column.readable[mark].sum())
        grouped = column.undecided[~column.undecided.str.contains(mark, regex=False)]
        if len(grouped) and not column.words.drop(grouped.index).str.match(r"[-+]?(?:\d{3}|\d+\D\d{3}\D)").any():
            cautions.append(
                DataWarning(
                    f"In column {column.name!r}, {grouped.iloc[0]!r} was read as thousands, though all else is below "
                    f"100. If it has the wrong decimal mark, correct it; if not, pass decimal={mark!r}."
                )
            )
        return mark
    example = column.undecided.iloc[0]
    has_comma = column.undecided.str.contains(",").any()
    if not has_comma and "," not in others and (separator != ";" or "." in others):
        return "."
    if len(others) != 1:
        raise DataError(
            f"Column {column.name!r} of {source} has numbers such as {example!r}, in which the mark could be a "
            "decimal one or stand between thousands. Say which, with bm.read_table(path, decimal=',') or decimal='.'."
        )
    if has_comma == (others[0] == "."):
        cautions.append(
            DataWarning(
                f"In column {column.name!r}, {example!r} was read as thousands, since other columns have the decimal "
                f"mark {others[0]!r}. If that is wrong, pass decimal= to bm.read_table."
            )
        )
    return others[0]


def type_columns(
    cells: Mapping[str, Sequence[Any]],
    source: str,
    separator: str | None,
    options: Mapping[str, Any],
    cautions: list[DataWarning],
) -> dict[str, pd.Series]:
    """`options` holds decimal, dayfirst, text, and dates: whether to parse them."""
    columns, typed = [Column.of(name, own) for name, own in cells.items()], {}
    marks = sorted(
        {
            mark
            for column in columns
            if column.name not in options["text"] and len(column.marks) == 1
            for mark in column.marks
        }
    )
    for column in columns:
        name = column.name
        if name in options["text"]:
            typed[name] = column.spread(column.words)
        elif column.words.empty:
            typed[name] = column.spread(np.zeros(0))
        elif column.counts_past_ten:
            typed[name] = column.spread(column.words)
            cautions.append(DataWarning(f"Column {name!r} has both x.1 and x.10, as ids do, and was left as text."))
        elif column.is_numeric:
            typed[name] = column.numbers(
                options["decimal"] or _decimal_mark(column, marks, separator, source, cautions)
            )
        else:
            try:
                days = parse_dates(column.words, name, options["dayfirst"]) if options["dates"] else None
            except DataError as error:
                days = None
                cautions.append(DataWarning(f"{error} They were left as text."))
            typed[name] = column.labels(cautions) if days is None else column.spread(days)
    return typed


def tidy_text(column: pd.Series, cautions: list[DataWarning]) -> pd.Series:
    """A text column of a file that has types of its own."""
    return (
        Column.of(str(column.name), column.astype(object).where(column.notna(), "").tolist())
        .labels(cautions)
        .set_axis(column.index)
    )
