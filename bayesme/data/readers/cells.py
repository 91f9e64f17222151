"""From columns of text to numbers, truth values, dates and tidy labels."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning
from bayesme.data import source, spellings
from bayesme.data.dates import parse_dates
from bayesme.data.readers.grid import stripped
from bayesme.data.readers.numerals import Column, shapes_of
from bayesme.data.readers.options import Options

# A column with more distinct words than this is of names or remarks, and is tidied only if it is said to hold ids.
_MOST_LABELS = 20_000


def _text(words: Collection[str]) -> pa.Array:
    return pa.array(list(words), pa.large_string())


def _without(cells: pa.Array, words: Collection[str]) -> pa.Array:
    found = pc.is_in(cells, _text(words))
    return pc.if_else(found, None, cells) if found.true_count else cells


@dataclass
class Tidier:
    """Gives each of a file's columns its type, and collects what must be said about it."""

    options: Options
    file: str
    where: Callable[[np.ndarray], str]
    """Names the rows of a mask."""
    cautions: list[DataWarning] = field(default_factory=list)

    def _drop(self, column: Column, words: Collection[str]) -> Column:
        cells = _without(column.cells, words) if words else column.cells
        if cells is column.cells:
            return column
        return replace(column, cells=cells, shapes=pc.if_else(cells.is_valid(), column.shapes, None))

    def _say_missing(self, name: str, words: Collection[str], mask: np.ndarray) -> None:
        self.cautions.append(source.read_as_missing(name, words, self.where(mask)))

    def _without_placeholders(self, column: Column, words: Collection[str]) -> Column:
        if self.options.keeps_placeholders(column.name, numeric=column.is_numeric):
            return column
        if found := spellings.placeholders(words, numeric=column.is_numeric):
            self._say_missing(column.name, found, pc.is_in(column.cells, _text(found)).to_numpy(zero_copy_only=False))
        return self._drop(column, found)

    def _distinct(self, name: str, cells: pa.Array) -> list[str]:
        if name not in self.options.ids and len(cells) > 2 * _MOST_LABELS < 2 * len(cells[: 2 * _MOST_LABELS].unique()):
            return []
        words = cells.unique().drop_null()
        return words.to_pylist() if len(words) <= _MOST_LABELS or name in self.options.ids else []

    def _spelt_alike(self, name: str, cells: pa.Array, words: Sequence[str]) -> pa.Array:
        """Give each label or id its commonest spelling."""
        if not (groups := spellings.alike(words)):
            return cells
        counts = {entry["values"]: entry["counts"] for entry in cells.value_counts().to_pylist()}
        changes: dict[str, str] = {}
        for group in groups:
            usual, *others = sorted(group, key=lambda word: (-counts[word], word))
            changes |= dict.fromkeys(others, usual)
        if not {word.casefold() for word in words} <= {"yes", "no"}:
            examples = [f"{old!r} as {new!r}" for old, new in list(changes.items())[:5]]
            examples += [f"and {len(changes) - 5:,} more"] if len(changes) > 5 else []
            self.cautions.append(
                DataWarning(
                    f"Column {name!r} spells some labels in several ways. Read {'; '.join(examples)}. If they "
                    f"differ, pass text=[{name!r}] to bm.read_table."
                )
            )
        return pc.coalesce(_text(changes.values()).take(pc.index_in(cells, _text(changes))), cells)

    def labels(self, column: Column) -> pa.Array:
        words = self._distinct(column.name, column.cells)
        tidy = self._without_placeholders(column, words)
        words = words if tidy is column else self._distinct(column.name, tidy.cells)
        if 0 < len(words) < 10 and {word.casefold() for word in words} <= {"true", "false"}:
            return pc.equal(pc.utf8_lower(tidy.cells), "true")
        return self._spelt_alike(column.name, tidy.cells, words)

    def _dates(self, column: Column) -> pa.Array | None:
        if not any(re.search(r"\d.*[-/. A-Za-z].*\d.*\d", shape) for shape in list(column.sample)[:20]):
            return None
        words = column.cells.unique().drop_null()
        gaps = spellings.placeholders([shape for shape in column.counts if len(shape) < 14][:100], numeric=True)
        words = _without(words, gaps).drop_null()
        try:
            days = parse_dates(words.to_pandas(), column.name, self.options.dayfirst)
        except DataError as error:
            self.cautions.append(DataWarning(f"{error} They were left as text."))
            return None
        if days is not None and gaps:
            self._say_missing(column.name, gaps, column.with_shape(gaps).to_numpy(zero_copy_only=False))
        return None if days is None else pa.array(days).take(pc.index_in(column.cells, words))

    def _typed(self, column: Column, marks: Sequence[str], separator: str | None) -> pa.Array:
        name, options = column.name, self.options
        if name in options.text:
            return column.cells
        if name in options.ids:
            return self.labels(column)
        if column.cells.null_count == len(column.cells):
            return column.cells.cast(pa.float64())
        if not column.is_numeric:
            days = self._dates(column) if options.dates else None
            return self.labels(column) if days is None else days
        if column.words:
            column = self._without_placeholders(column, column.words)
        if column.counts_past_ten:
            self.cautions.append(
                DataWarning(f"Column {name!r} has both x.1 and x.10, as ids do, and was left as text.")
            )
            return column.cells
        values = column.numbers(options.decimal or column.decimal_mark(marks, separator, self.file, self.cautions))
        if pa.types.is_large_string(values.type) and not any("<" in shape for shape in column.counts):
            return self._spelt_alike(name, values, self._distinct(name, values))
        return values

    def _columns(self, names: Sequence[str], cells: pa.Array, native: np.ndarray | None) -> list[Column]:
        cells, size = _without(cells, spellings.MISSING), len(cells) // max(1, len(names))
        shapes = shapes_of(cells, native)
        columns = [
            Column(name, cells.slice(j * size, size), shapes.slice(j * size, size)) for j, name in enumerate(names)
        ]
        return [self._drop(column, self.options.missing_words(column.name)) for column in columns]

    def frame(
        self, names: Sequence[str], cells: pa.Array, native: np.ndarray | None, separator: str | None
    ) -> pd.DataFrame:
        """The table, from its cells laid column after column."""
        columns = self._columns(names, cells, native)
        numeric = (own for own in columns if own.name not in (*self.options.text, *self.options.ids))
        marks = sorted({own.marks[0] for own in numeric if len(own.marks) == 1})
        arrays = [self._typed(column, marks, separator) for column in columns]
        frame = pa.Table.from_arrays(arrays, list(names)).to_pandas(use_threads=False)
        for name, array in zip(names, arrays, strict=True):
            if pa.types.is_boolean(array.type) and array.null_count:
                frame[name] = frame[name].astype("boolean")
        return frame

    def tidy(self, column: pd.Series) -> Any:
        """A column of a file that has types of its own."""
        name = str(column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            words = [word for word in column.cat.categories if isinstance(word, str)]
            asked = [word for word in words if word in self.options.missing_words(name) or not word.strip()]
            kept = self.options.keeps_placeholders(name, numeric=False)
            found = [] if kept else spellings.placeholders([w for w in words if w not in asked], numeric=False)
            if (mask := column.isin(found).to_numpy()).any():
                self._say_missing(name, found, mask)
            return column.cat.remove_categories([*asked, *found])
        if pd.api.types.infer_dtype(column) != "string":
            return column
        if name in self.options.text:
            return column.mask(column.isin(self.options.missing_words(name)))
        cells = pa.array(column.astype(object).where(column.notna(), ""), pa.large_string())
        tidy = self.labels(self._columns([name], stripped(cells), None)[0])
        series = tidy.to_pandas().set_axis(column.index)
        return series.astype("boolean") if pa.types.is_boolean(tidy.type) and tidy.null_count else series
