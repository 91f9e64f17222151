"""Read numbers as they are written in any language.

A column is judged by its cells' shapes, in which every digit but a leading zero is 1. A million numbers have few.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning
from bayesme.data import spellings
from bayesme.data.readers.grid import as_bytes, from_bytes

_NATIVE = "\0"
"""The shape of a fraction that a spreadsheet held as a number."""
_GROUPING = " '\u2019"
_MINUS = "\u2212\u2013"
_SAMPLE = 2000
_TO_INTEGER, _TO_FLOAT = pc.CastOptions.safe(pa.int64()), pc.CastOptions.safe(pa.float64())


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_GROUPING}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    number = rf"(?:(?:{whole}{lakhs})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"(?:<=? ?|≤ ?)?[-+{_MINUS}]?{number}|{_NATIVE}", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_INFINITE = re.compile("(?i)[-+]?inf(inity)?")
# Leading zeros mark an id or a history, and a float cannot hold a long one.
_STAYS_TEXT = re.compile(r"[<≤].*|0\d+|\d{16,}")
_WHOLE = re.compile(rf"[-+{_MINUS}]?\d{{1,15}}")


def shapes_of(cells: pa.LargeStringArray, native: np.ndarray | None) -> pa.LargeStringArray:
    data, edges = as_bytes(cells)
    digit = (data - np.uint8(ord("0"))) < 10
    inner = np.concatenate([[False], digit])
    inner[edges] = False
    shapes = from_bytes(np.where(digit & (inner[:-1] | (data != ord("0"))), np.uint8(ord("1")), data), edges)
    if native is not None:
        shapes = pc.if_else(native, pa.scalar(_NATIVE, pa.large_string()), shapes)
    return pc.if_else(cells.is_valid(), shapes, None) if cells.null_count else shapes


@lru_cache(maxsize=10_000)
def _marks(shape: str) -> str:
    """The decimal marks under which a shape is a number."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(shape))


@lru_cache(maxsize=1000)
def _reading(shapes: tuple[str, ...], mark: str) -> tuple[list[str], list[tuple[str, str]], str]:
    """The shapes of numbers written as text, the edits that make those plain, and "whole", "real" or "text"."""
    readable = [shape for shape in shapes if mark in _marks(shape) and shape != _NATIVE]
    edits = dict.fromkeys(_GROUPING + ("," if mark == "." else "."), "") | dict.fromkeys(_MINUS, "-")
    edits |= {",": "."} if mark == "," else {}
    edits |= {"+": ""} if any(shape.startswith("+") for shape in readable) else {}
    needed = [(old, new) for old, new in edits.items() if any(old in shape for shape in readable)]
    others = [shape for shape in shapes if mark not in _marks(shape)]
    if not all(map(_INFINITE.fullmatch, others)) or any(map(_STAYS_TEXT.fullmatch, readable)):
        return readable, needed, "text"
    whole = all(_WHOLE.fullmatch(shape.translate(str.maketrans(edits))) for shape in shapes)
    return readable, needed, "whole" if whole else "real"


def _counted(shapes: pa.Array) -> dict[str, int]:
    if len(shapes) < 50:
        return Counter(shapes.to_pylist())
    counts = shapes.value_counts()
    return dict(zip(counts.field(0).to_pylist(), counts.field(1).to_pylist(), strict=True))


@dataclass(frozen=True)
class Column:
    """A column's cells, null where missing, and their shapes."""

    name: str
    cells: pa.LargeStringArray
    shapes: pa.LargeStringArray

    @cached_property
    def sample(self) -> dict[str, int]:
        """How often each shape occurs in some of the cells."""
        own = self.shapes.drop_null() if self.shapes.null_count else self.shapes
        return _counted(own if len(own) <= _SAMPLE else own.take(np.linspace(0, len(own) - 1, _SAMPLE).astype(int)))

    @cached_property
    def counts(self) -> dict[str, int]:
        return self.sample if len(self.shapes) <= _SAMPLE else _counted(self.shapes.drop_null())

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. A stray word is left for the model to name."""
        numbers = sum(count for shape, count in self.sample.items() if _marks(shape))
        if numbers in (0, sum(self.sample.values())):
            return numbers > 0
        words = [shape for shape in self.sample if not _marks(shape)]
        expected = spellings.placeholders(words, numeric=True)
        strays = [word for word in words if word not in expected and not spellings.NON_DETECT.fullmatch(word)]
        return numbers > sum(self.sample[word] for word in strays)

    @cached_property
    def words(self) -> list[str]:
        """The shapes that are no number."""
        return [shape for shape in self.counts if not _marks(shape)]

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks that some cell requires."""
        return [mark for mark in ".," if self.is_numeric and any(_marks(shape) == mark for shape in self.counts)]

    @cached_property
    def _undecided(self) -> list[str]:
        """Shapes such as 1,234, which are numbers under either mark."""
        return [shape for shape in self.counts if _marks(shape) == ".," and ("." in shape or "," in shape)]

    def with_shape(self, shapes: Sequence[str]) -> pa.BooleanArray:
        return pc.is_in(self.shapes, pa.array(shapes, pa.large_string()))

    def _cells_like(self, shapes: Sequence[str]) -> pa.LargeStringArray:
        return self.cells.filter(self.with_shape(shapes))

    @property
    def counts_past_ten(self) -> bool:
        """Whether it has ids such as 1.1 and 1.10, which as numbers would be one. A measurement would have 1.05."""
        if not (any(shape.endswith(".11") for shape in self.counts) and len(self.counts) > 1):
            return False
        if not all(re.fullmatch(r"\d+\.1+", shape) for shape in self.counts):
            return False
        words = set(pc.unique(self.cells).drop_null().to_pylist())
        return any(word.endswith(".1") and f"{word}0" in words for word in words)

    def _may_be_thousands(self) -> bool:
        """Whether 1.020 stands beside whole numbers such as 950, as it would if its point marked thousands."""
        if not (whole := [shape for shape in self.counts if re.fullmatch(r"-?1{2,3}", shape)]):
            return False
        bare = [
            abs(int(word))
            for word in pc.unique(self._cells_like(whole)).to_pylist()
            if not spellings.is_code(int(word))
        ]
        dotted = self._cells_like(self._undecided)
        largest = max(len(shape.lstrip("<≤= -+").partition(".")[0]) for shape in self._undecided)
        return bool(bare) and (max(bare) >= 10**largest or pc.any(pc.ends_with(dotted, "0")).as_py())

    def decimal_mark(
        self, others: Sequence[str], separator: str | None, source: str, cautions: list[DataWarning]
    ) -> str:
        """The column's decimal mark, given the marks that the file's `others` columns require."""
        if not self._undecided:
            return max(self.marks or ".", key=self._readable)
        if self.marks:
            mark = max(".,", key=self._readable)
            grouped = [shape for shape in self._undecided if mark not in shape]
            rest = (shape for shape in self.counts if shape not in grouped)
            if grouped and not any(re.match(r"[-+]?(?:\d{3}|\d+\D\d{3}\D)", shape) for shape in rest):
                cautions.append(
                    DataWarning(
                        f"In column {self.name!r}, {self._cells_like(grouped)[0].as_py()!r} was read as thousands, "
                        f"though all else is below 100. If it has the wrong decimal mark, correct it; if not, pass "
                        f"decimal={mark!r}."
                    )
                )
            return mark
        has_comma = any("," in shape for shape in self._undecided)
        usual = not has_comma and "," not in others and (separator != ";" or "." in others)
        if usual and not self._may_be_thousands():
            return "."
        example = self._cells_like(self._undecided)[0].as_py()
        if len(others) != 1:
            raise DataError(
                f"Column {self.name!r} of {source} has numbers such as {example!r}, in which the mark could be a "
                "decimal one or stand between thousands. Say which, with bm.read_table(path, decimal=',') or "
                "decimal='.'."
            )
        if (thousands := has_comma == (others[0] == ".")) or usual:
            cautions.append(
                DataWarning(
                    f"In column {self.name!r}, {example!r} was read as {'thousands' if thousands else 'a fraction'}, "
                    f"since other columns have the decimal mark {others[0]!r}. If that is wrong, pass decimal= to "
                    "bm.read_table."
                )
            )
        return others[0]

    def _readable(self, mark: str) -> int:
        return sum(count for shape, count in self.counts.items() if mark in _marks(shape))

    def numbers(self, mark: str) -> pa.Array:
        """Integers or floats; or text, with its numbers written plainly, if any cell cannot be one."""
        readable, edits, kind = _reading(tuple(self.counts), mark)
        plain = self.cells
        for old, new in edits:
            plain = pc.replace_substring(plain, old, new)
        if edits and len(readable) < len(self.counts):
            plain = pc.if_else(self.with_shape(readable), plain, self.cells)
        if kind == "text":
            return plain
        return pc.call_function("cast", [plain], _TO_INTEGER if kind == "whole" and not plain.null_count else _TO_FLOAT)
