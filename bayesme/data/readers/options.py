"""How a file is to be read: the options of `read_table`, and what a model knows of its columns' roles."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bayesme.base.arguments import choose, whole_number
from bayesme.base.exceptions import ModelError


def _listed(argument: str, values: Any) -> list[Any]:
    listed = [values] if isinstance(values, str) or not isinstance(values, Collection) else list(values)
    if wrong := [value for value in listed if isinstance(value, bool) or not isinstance(value, str | Real)]:
        raise ModelError(f"{argument} takes numbers and words, such as [-999, '?']; not {wrong[0]!r}.")
    return listed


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
        self.header = None if self.header is None else whole_number("header", self.header, 1)
        self.text = [self.text] if isinstance(self.text, str) else list(self.text)
        if isinstance(self.na_values, Mapping):
            self.na_values = {name: _listed("na_values", own) for name, own in self.na_values.items()}
        else:
            self.na_values = [] if self.na_values is None else _listed("na_values", self.na_values)

    def keeps_placeholders(self, name: str, *, numeric: bool) -> bool:
        if self.categories is None:
            return name in self.text or not (numeric or name in self.ids)
        return name in (*self.text, *self.categories)

    def _missing(self, name: str) -> list[Any]:
        return self.na_values.get(name, []) if isinstance(self.na_values, dict) else self.na_values

    def missing_numbers(self, name: str) -> list[float]:
        """The user's codes for a missing value in a column, of those that are numbers."""
        numbers = []
        for value in self._missing(name):
            try:
                numbers.append(float(value))
            except ValueError:
                continue
        return numbers

    def missing_words(self, name: str) -> list[str]:
        """The same codes, as they would be written."""
        return [value.strip() if isinstance(value, str) else f"{value:.15g}" for value in self._missing(name)]
