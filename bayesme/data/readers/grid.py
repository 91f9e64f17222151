"""A file's cells as text, in one Arrow array, so that a table of any shape takes few operations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_ODD_SPACES = ("  ", "\t", "\n", "\r", "\u00a0", "\u2009", "\u202f", "\u200b", "\ufeff")


def as_bytes(cells: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of all the cells, and where each cell starts and the last ends."""
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int64)[cells.offset : cells.offset + len(cells) + 1]
    return np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]], edges - edges[0] if edges[0] else edges


def from_bytes(data: np.ndarray, edges: np.ndarray) -> pa.LargeStringArray:
    return pa.LargeStringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), pa.py_buffer(data))


def stripped(cells: pa.LargeStringArray) -> pa.LargeStringArray:
    """With single plain spaces inside each cell, and none around it."""
    data = as_bytes(cells)[0].tobytes()

    def holds(text: str) -> bool:
        # One byte is found many times as fast as several.
        return text.encode()[:1] in data and text.encode() in data

    if holds('="'):
        # Exports write ="007" to stop a spreadsheet from taking it for a number.
        cells = pc.replace_substring_regex(cells, '^="([^"]*)"$', r"\1")
    if any(map(holds, _ODD_SPACES)):
        cells = pc.replace_substring_regex(cells, "[\\s\u00a0\u2009\u202f]+", " ")
    elif b" " not in data:
        return cells
    return pc.utf8_trim(cells, " \u200b\ufeff")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # A spreadsheet shows 15 digits, and the rest are the noise of its arithmetic.
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return str(cell)


@dataclass(frozen=True)
class Grid:
    """Rows of any lengths, one after another."""

    cells: pa.LargeStringArray
    edges: np.ndarray
    """Where each row starts among the cells, and where the last ends."""
    places: np.ndarray
    """Each row's line in a text file, or its number in a sheet."""
    native: np.ndarray | None = None
    """Which cells a spreadsheet held as fractions, and so have a decimal point whatever the language."""

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Sequence[Any]]], *, typed: bool = False) -> "Grid":
        """From numbered rows of text or, if `typed`, of any values."""
        cells: list[Any] = []
        edges, places = [0], []
        for place, row in rows:
            cells += row
            edges.append(len(cells))
            places.append(place)
        native = None
        if typed:
            native = np.array([isinstance(cell, float) and not cell.is_integer() for cell in cells], dtype=bool)
            cells = [*map(_text, cells)]
        return cls(stripped(pa.array(cells, pa.large_string())), np.array(edges), np.array(places, dtype=int), native)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def _empty(self) -> np.ndarray:
        offsets = as_bytes(self.cells)[1]
        return np.flatnonzero(offsets[1:] == offsets[:-1])

    def filled(self, rows: np.ndarray, first: int = 0, stop: int | None = None) -> np.ndarray:
        """How many cells of each row hold something, in the columns from `first` up to `stop`."""
        starts, ends = self.edges[rows], self.edges[rows + 1]
        ends = ends if stop is None else np.minimum(starts + stop, ends)
        starts = np.minimum(starts + first, ends) if first else starts
        return ends - starts - (np.searchsorted(self._empty, ends) - np.searchsorted(self._empty, starts))

    def row(self, row: int) -> list[str]:
        return self.cells[self.edges[row] : self.edges[row + 1]].to_pylist()

    def columns(self, rows: np.ndarray, columns: Sequence[int]) -> tuple[pa.LargeStringArray, np.ndarray | None]:
        """The cells of a rectangle, column after column, with nulls past the end of a short row; and `native`."""
        wanted = np.asarray(columns, dtype=int)[:, None]
        positions, absent = (self.edges[rows] + wanted).ravel(), (wanted >= self.lengths[rows]).ravel()
        native = None if self.native is None else self.native.take(positions, mode="clip") & ~absent
        return self.cells.take(pa.array(positions, mask=absent if absent.any() else None)), native
