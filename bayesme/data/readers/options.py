"""How a file is to be read: the options of `read_table`, and what a model knows of its columns' roles."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayesme.base.arguments import choose, whole_number
from bayesme.base.exceptions import ModelError


def _missing_codes(na_values: Any) -> list[Any]:
    """Return one code for a missing value, or several, as a checked list."""
    is_single = isinstance(na_values, str) or not isinstance(na_values, Collection)
    codes = [na_values] if is_single else list(na_values)
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise ModelError(f"na_values takes numbers and words, such as [-999, '?']; not {code!r}.")
    return codes


@dataclass
class Options:
    sheet: str | int | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    text: Collection[str] = ()
    repeated: str = "raise"
    na_values: Any = None
    labels: bool = True
    dates: bool = False
    """Whether to parse dates. A model that reads its own file does that itself, where it needs them."""
    ids: Collection[str] = ()
    """Columns that stay text, with one spelling for each id."""
    categories: Collection[str] | None = ()
    """Columns that the formula declares to be categories, so that "?" is one too; None if it is not yet known."""

    def __post_init__(self) -> None:
        choose("value of repeated", self.repeated, ("raise", "number"))
        if self.decimal is not None:
            choose("decimal mark", self.decimal, (".", ","))
        if self.dayfirst not in (None, True, False):
            raise ModelError(f"dayfirst is True or False, not {self.dayfirst!r}.")
        if self.labels not in (True, False):
            raise ModelError(f"labels is True or False, not {self.labels!r}.")
        if self.header is not None:
            self.header = whole_number("header", self.header, 1)
        self.text = [self.text] if isinstance(self.text, str) else list(self.text)
        if self.na_values is None:
            self.na_values = []
        elif isinstance(self.na_values, Mapping):
            self.na_values = {name: _missing_codes(codes) for name, codes in self.na_values.items()}
        else:
            self.na_values = _missing_codes(self.na_values)

    def keeps_placeholders(self, name: str, *, numeric: bool) -> bool:
        """Return whether words such as "?" stay in a column as labels, and are not read as missing."""
        if name in self.text:
            return True
        if self.categories is None:
            return not (numeric or name in self.ids)
        return name in self.categories

    def _codes_for(self, name: str) -> list[Any]:
        return self.na_values.get(name, []) if isinstance(self.na_values, dict) else self.na_values

    def missing_numbers(self, name: str) -> list[float]:
        """Return those of the user's codes for a missing value in a column that are numbers."""
        numbers = []
        for code in self._codes_for(name):
            try:
                numbers.append(float(code))
            except ValueError:
                continue
        return numbers

    def missing_words(self, name: str) -> list[str]:
        """Return the user's codes for a missing value in a column, as they would be written."""
        return [code.strip() if isinstance(code, str) else f"{code:.15g}" for code in self._codes_for(name)]
