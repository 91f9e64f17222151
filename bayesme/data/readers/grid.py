"""A file's cells as text, in one Arrow array, so that a table of any shape takes few operations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Cells are handed to Arrow this many at a time, since Python's strings take several times the memory.
_BATCH = 20_000
_ODD_SPACE = "[\t\n\r\f\u00a0\u2009\u202f]"


def text_array(words: Iterable[str]) -> pa.LargeStringArray:
    return pa.array(list(words), pa.large_string())


def as_mask(flags: pa.BooleanArray) -> np.ndarray:
    """Return Arrow's truth values as NumPy's, with False for null."""
    return pc.fill_null(flags, False).to_numpy(zero_copy_only=False)


def stripped(cells: pa.LargeStringArray) -> pa.LargeStringArray:
    """Return the cells with single plain spaces inside them, and none around them."""
    # Most files need no replacing, and one search of all their text shows that far sooner than a search of each cell.
    all_text = pc.binary_join(pa.LargeListArray.from_arrays([0, len(cells)], cells), pa.scalar(",", cells.type))
    if pc.match_substring_regex(all_text, f'="|  |{_ODD_SPACE}').true_count:
        # Exports write ="007" to stop a spreadsheet from taking it for a number.
        cells = pc.replace_substring_regex(cells, '^="([^"]*)"$', r"\1")
        cells = pc.replace_substring_regex(cells, f"(?: |{_ODD_SPACE})+", " ")
    return pc.utf8_trim(cells, " \u200b\ufeff")


def _is_fraction(value: Any) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _as_text(value: Any) -> str:
    # A spreadsheet shows 15 digits, and the rest are the noise of its arithmetic.
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


@dataclass(frozen=True)
class Grid:
    """Rows of any lengths, one after another."""

    cells: pa.LargeStringArray
    edges: np.ndarray
    """Where each row starts among the cells, and where the last ends."""
    places: np.ndarray
    """Each row's line in a text file, or its number in a sheet."""
    is_fraction: np.ndarray | None = None
    """Which cells a spreadsheet held as fractions, and so have a decimal point whatever the language."""

    @classmethod
    def of_text(cls, numbered_rows: Iterable[tuple[int, Sequence[str]]]) -> "Grid":
        """Return the grid of some rows, each of which comes with its place."""
        batches = []
        batch: list[str] = []
        lengths = [0]
        places = []
        for place, row in numbered_rows:
            batch += row
            lengths.append(len(row))
            places.append(place)
            if len(batch) >= _BATCH:
                batches.append(text_array(batch))
                batch = []
        cells = pa.concat_arrays([*batches, text_array(batch)])
        return cls(stripped(cells), np.cumsum(lengths), np.array(places, dtype=int))

    @classmethod
    def of_values(cls, rows: Sequence[Sequence[Any]]) -> "Grid":
        """Return the grid of a spreadsheet's rows, whose values are of any types."""
        text_rows = ([_as_text(value) for value in row] for row in rows)
        is_fraction = np.array([_is_fraction(value) for row in rows for value in row], dtype=bool)
        return replace(cls.of_text(enumerate(text_rows, start=1)), is_fraction=is_fraction)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def _empty_cells(self) -> np.ndarray:
        return np.flatnonzero(as_mask(pc.equal(self.cells, "")))

    def count_filled(self, rows: np.ndarray, first: int = 0, stop: int | None = None) -> np.ndarray:
        """Return how many cells of each row hold something, in the columns from `first` up to `stop`."""
        starts = self.edges[rows]
        ends = self.edges[rows + 1]
        if stop is not None:
            ends = np.minimum(starts + stop, ends)
        if first:
            starts = np.minimum(starts + first, ends)
        empty = np.searchsorted(self._empty_cells, ends) - np.searchsorted(self._empty_cells, starts)
        return ends - starts - empty

    def row(self, row: int) -> list[str]:
        return self.cells[self.edges[row] : self.edges[row + 1]].to_pylist()

    def column(self, rows: np.ndarray, column: int) -> pa.LargeStringArray:
        """Return one column's cells, with nulls past the end of a short row."""
        return self.columns(rows, [column])[0]

    def columns(self, rows: np.ndarray, columns: Sequence[int]) -> tuple[pa.LargeStringArray, np.ndarray | None]:
        """Return a rectangle's cells and their `is_fraction`, column after column. Past a row's end they are null."""
        offsets = np.asarray(columns, dtype=int)[:, None]
        positions = (self.edges[rows] + offsets).ravel()
        is_absent = (offsets >= self.lengths[rows]).ravel()
        cells = self.cells.take(pa.array(positions, mask=is_absent if is_absent.any() else None))
        if self.is_fraction is None:
            return cells, None
        return cells, self.is_fraction.take(positions, mode="clip") & ~is_absent
