"""Read numbers as they are written in any language.

A column is judged by its cells' shapes, in which every digit but a leading zero is 1: the shape of "-20,07" is
"-11,01". A million numbers have few shapes.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning
from bayesme.data import spellings
from bayesme.data.readers.grid import text_array

_STORED_FRACTION = "\0"
"""The shape of a fraction that a spreadsheet held as a number."""
_TO_SHAPE = [*((digit, "1") for digit in "23456789"), ("00", "01"), ("10", "11")]
"""The replacements, in order, that turn a cell into its shape."""
_GROUPING = " '\u2019"
_MINUS = "\u2212\u2013"
_SAMPLE_SIZE = 2000
# Array.cast would make these anew for each of thousands of columns.
_TO_INTEGER = pc.CastOptions.safe(pa.int64())
_TO_FLOAT = pc.CastOptions.safe(pa.float64())


def _thousands_mark(decimal_mark: str) -> str:
    return "," if decimal_mark == "." else "."


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    point = re.escape(decimal_mark)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_thousands_mark(decimal_mark)}{_GROUPING}]\d{{3}})+"
    if decimal_mark == ".":
        # Lakhs, as in 12,34,567.
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    number = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"(?:[<>]=? ?|[≤≥] ?)?[-+{_MINUS}]?{number}|{_STORED_FRACTION}", re.ASCII)


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in ".,"}
_INFINITE = re.compile("(?i)[-+]?inf(inity)?")
# Leading zeros mark an id or a history, and a float cannot hold a long one.
_STAYS_TEXT = re.compile(r"[<≤>≥].*|0\d+|\d{16,}")
_WHOLE = re.compile(rf"[-+{_MINUS}]?\d{{1,15}}")
_AT_LEAST_100 = re.compile(r"[-+]?(?:\d{3}|\d+\D\d{3}\D)")


def shapes_of(cells: pa.LargeStringArray, is_fraction: np.ndarray | None) -> pa.LargeStringArray:
    """Return each cell's shape. `is_fraction` marks the cells that a spreadsheet held as fractions."""
    # Decimals past the fourth tell nothing, and without them far fewer cells are distinct.
    is_long = pc.greater(pc.binary_length(cells), 8)
    if is_long.true_count:
        shortened = pc.replace_substring_regex(cells.filter(is_long), r"\.[1-9]\d{3,}", ".1111")
        cells = pc.replace_with_mask(cells, is_long, shortened)
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary
    for old, new in _TO_SHAPE:
        distinct = pc.replace_substring(distinct, old, new)
    shapes = distinct.take(encoded.indices)
    if is_fraction is None:
        return shapes
    return pc.if_else(pc.and_(is_fraction, cells.is_valid()), pa.scalar(_STORED_FRACTION, pa.large_string()), shapes)


@lru_cache(maxsize=10_000)
def _possible_marks(shape: str) -> str:
    """Return the decimal marks under which a shape is a number: "", ".", "," or ".,"."""
    return "".join(mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(shape))


class _Conversion(NamedTuple):
    """How to turn a column into numbers."""

    numerals: list[str]
    """The shapes of the numbers that are written as text."""
    replacements: list[tuple[str, str]]
    """What makes those numbers plain, in order."""
    result: Literal["integer", "float", "text"]


@lru_cache(maxsize=1000)
def _conversion(shapes: tuple[str, ...], decimal_mark: str) -> _Conversion:
    numerals = [shape for shape in shapes if decimal_mark in _possible_marks(shape) and shape != _STORED_FRACTION]
    words = [shape for shape in shapes if decimal_mark not in _possible_marks(shape)]
    replacements = dict.fromkeys(_GROUPING + _thousands_mark(decimal_mark), "") | dict.fromkeys(_MINUS, "-")
    if decimal_mark == ",":
        replacements[","] = "."
    if any(shape.startswith("+") for shape in numerals):
        replacements["+"] = ""
    needed = [(old, new) for old, new in replacements.items() if any(old in shape for shape in numerals)]
    if not all(map(_INFINITE.fullmatch, words)) or any(map(_STAYS_TEXT.fullmatch, numerals)):
        return _Conversion(numerals, needed, "text")
    translation = str.maketrans(replacements)
    is_whole = all(_WHOLE.fullmatch(shape.translate(translation)) for shape in shapes)
    return _Conversion(numerals, needed, "integer" if is_whole else "float")


def _count_shapes(shapes: pa.Array) -> dict[str, int]:
    if len(shapes) < 50:
        # For so few, Python is quicker than Arrow.
        return Counter(shapes.to_pylist())
    counts = shapes.value_counts()
    return dict(zip(counts.field("values").to_pylist(), counts.field("counts").to_pylist(), strict=True))


@dataclass(frozen=True)
class Column:
    """A column's cells, null where missing, and their shapes."""

    name: str
    cells: pa.LargeStringArray
    shapes: pa.LargeStringArray

    @cached_property
    def sample_counts(self) -> dict[str, int]:
        """How often each shape occurs in an evenly spaced sample of the cells."""
        shapes = self.shapes.drop_null() if self.shapes.null_count else self.shapes
        if len(shapes) > _SAMPLE_SIZE:
            shapes = shapes.take(np.linspace(0, len(shapes) - 1, _SAMPLE_SIZE).astype(int))
        return _count_shapes(shapes)

    @cached_property
    def shape_counts(self) -> dict[str, int]:
        """How often each shape occurs in the whole column."""
        if len(self.shapes) <= _SAMPLE_SIZE:
            return self.sample_counts
        return _count_shapes(self.shapes.drop_null())

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. A stray word is left for the model to name."""
        counts = self.sample_counts
        number_count = sum(count for shape, count in counts.items() if _possible_marks(shape))
        if number_count == 0:
            return False
        words = [shape for shape in counts if not _possible_marks(shape)]
        return number_count > sum(counts[word] for word in spellings.stray_words(words))

    @cached_property
    def word_shapes(self) -> list[str]:
        """The shapes that are no number."""
        return [shape for shape in self.shape_counts if not _possible_marks(shape)]

    @cached_property
    def required_marks(self) -> list[str]:
        """The decimal marks that some cell requires."""
        if not self.is_numeric:
            return []
        return [mark for mark in ".," if any(_possible_marks(shape) == mark for shape in self.shape_counts)]

    @cached_property
    def _ambiguous_shapes(self) -> list[str]:
        """Shapes such as 1,111, which are different numbers under the two marks."""
        return [
            shape for shape in self.shape_counts if _possible_marks(shape) == ".," and ("." in shape or "," in shape)
        ]

    def has_shape(self, shapes: Sequence[str]) -> pa.BooleanArray:
        return pc.is_in(self.shapes, text_array(shapes))

    def _cells_shaped(self, shapes: Sequence[str]) -> pa.LargeStringArray:
        return self.cells.filter(self.has_shape(shapes))

    @property
    def has_dotted_ids(self) -> bool:
        """Whether it has ids such as 1.1 and 1.10, which as numbers would be one. A measurement would have 1.05."""
        shapes = self.shape_counts
        if len(shapes) < 2 or not any(shape.endswith(".11") for shape in shapes):
            return False
        if not all(re.fullmatch(r"\d+\.1+", shape) for shape in shapes):
            return False
        words = set(pc.unique(self.cells).drop_null().to_pylist())
        return any(word.endswith(".1") and f"{word}0" in words for word in words)

    def _point_may_mark_thousands(self) -> bool:
        """Return whether 1.020 stands beside whole numbers such as 950, as it would if its point marked thousands."""
        whole_shapes = [shape for shape in self.shape_counts if re.fullmatch(r"-?1{2,3}", shape)]
        if not whole_shapes:
            return False
        whole_numbers = map(int, pc.unique(self._cells_shaped(whole_shapes)).to_pylist())
        sizes = [abs(number) for number in whole_numbers if not spellings.is_code(number)]
        if not sizes:
            return False
        digits_before_point = max(len(shape.lstrip("<≤>≥= -+").partition(".")[0]) for shape in self._ambiguous_shapes)
        if max(sizes) >= 10**digits_before_point:
            return True
        return pc.ends_with(self._cells_shaped(self._ambiguous_shapes), "0").true_count > 0

    def _count_numbers(self, decimal_mark: str) -> int:
        return sum(count for shape, count in self.shape_counts.items() if decimal_mark in _possible_marks(shape))

    def decimal_mark(
        self, file_marks: Sequence[str], separator: str | None, file: str, cautions: list[DataWarning]
    ) -> str:
        """Return the column's decimal mark, given the `file_marks` that the file's columns require."""
        if not self._ambiguous_shapes:
            return max(self.required_marks or ".", key=self._count_numbers)
        if self.required_marks:
            return self._mark_from_other_cells(cautions)
        return self._mark_from_other_columns(file_marks, separator, file, cautions)

    def _mark_from_other_cells(self, cautions: list[DataWarning]) -> str:
        mark = max(".,", key=self._count_numbers)
        thousands = [shape for shape in self._ambiguous_shapes if mark not in shape]
        others = [shape for shape in self.shape_counts if shape not in thousands]
        if thousands and not any(map(_AT_LEAST_100.match, others)):
            example = self._cells_shaped(thousands)[0].as_py()
            cautions.append(
                DataWarning(
                    f"In column {self.name!r}, {example!r} was read as thousands, though all else is below 100. If it "
                    f"has the wrong decimal mark, correct it; if not, pass decimal={mark!r}."
                )
            )
        return mark

    def _mark_from_other_columns(
        self, file_marks: Sequence[str], separator: str | None, file: str, cautions: list[DataWarning]
    ) -> str:
        has_comma = any("," in shape for shape in self._ambiguous_shapes)
        # Semicolons separate cells where the comma is the decimal mark.
        expects_point = not has_comma and "," not in file_marks and (separator != ";" or "." in file_marks)
        if expects_point and not self._point_may_mark_thousands():
            return "."
        example = self._cells_shaped(self._ambiguous_shapes)[0].as_py()
        if len(file_marks) != 1:
            raise DataError(
                f"Column {self.name!r} of {file} has numbers such as {example!r}, in which the mark could be a "
                "decimal one or stand between thousands. Say which, with bm.read_table(path, decimal=',') or "
                "decimal='.'."
            )
        mark = file_marks[0]
        written_mark = "," if has_comma else "."
        is_thousands = written_mark != mark
        if is_thousands or expects_point:
            cautions.append(
                DataWarning(
                    f"In column {self.name!r}, {example!r} was read as {'thousands' if is_thousands else 'a fraction'}"
                    f", since other columns have the decimal mark {mark!r}. If that is wrong, pass decimal= to "
                    "bm.read_table."
                )
            )
        return mark

    def numbers(self, decimal_mark: str) -> pa.Array:
        """Return integers or floats; or text, with its numbers written plainly, if any cell cannot be a number."""
        conversion = _conversion(tuple(self.shape_counts), decimal_mark)
        plain = self.cells
        for old, new in conversion.replacements:
            plain = pc.replace_substring(plain, old, new)
        if conversion.replacements and len(conversion.numerals) < len(self.shape_counts):
            plain = pc.if_else(self.has_shape(conversion.numerals), plain, self.cells)
        if conversion.result == "text":
            return plain
        is_integer = conversion.result == "integer" and not plain.null_count
        return pc.call_function("cast", [plain], _TO_INTEGER if is_integer else _TO_FLOAT)
