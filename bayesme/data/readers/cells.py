"""From columns of text to numbers, truth values, dates and tidy labels."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.data import source, spellings
from bayesme.data.dates import parse_dates
from bayesme.data.readers.grid import as_mask, stripped, text_array
from bayesme.data.readers.numerals import Column, shapes_of
from bayesme.data.readers.options import Options

# A column with more distinct words than this is of names or remarks, and is tidied only if it is said to hold ids.
_MOST_LABELS = 20_000
_DATE_LIKE = re.compile(r"\d.*[-/. A-Za-z].*\d.*\d")


def _nulled(cells: pa.Array, words: Collection[str]) -> pa.Array:
    """Return the cells with null in place of `words`; the same array, if it has none of them."""
    if not words:
        return cells
    is_word = pc.is_in(cells, text_array(words))
    return pc.if_else(is_word, None, cells) if is_word.true_count else cells


def _without_words(column: Column, words: Collection[str]) -> Column:
    """Return the column with `words` missing; the same column, if it has none of them."""
    cells = _nulled(column.cells, words)
    if cells is column.cells:
        return column
    return replace(column, cells=cells, shapes=pc.if_else(cells.is_valid(), column.shapes, None))


def _is_boolean_with_gaps(array: pa.Array) -> bool:
    """Return whether pandas would turn the array into objects, where its own "boolean" type is wanted."""
    return pa.types.is_boolean(array.type) and array.null_count > 0


@dataclass
class Tidier:
    """Gives each of a file's columns its type, and collects what must be said about it."""

    options: Options
    file: str
    unit: str
    """What a row is called: "line" or "row"."""
    places: np.ndarray
    """Each row's line or number in the file."""
    cautions: list[DataWarning]

    def frame(
        self, names: Sequence[str], cells: pa.Array, is_fraction: np.ndarray | None, separator: str | None
    ) -> pd.DataFrame:
        """Return the table whose cells are laid column after column."""
        columns = self._split_columns(names, cells, is_fraction)
        kept_as_text = {*self.options.text, *self.options.ids}
        required = [column.required_marks for column in columns if column.name not in kept_as_text]
        file_marks = sorted({marks[0] for marks in required if len(marks) == 1})
        arrays = [self._typed(column, file_marks, separator) for column in columns]
        frame = pa.Table.from_arrays(arrays, list(names)).to_pandas(use_threads=False)
        for name, array in zip(names, arrays, strict=True):
            if _is_boolean_with_gaps(array):
                frame[name] = frame[name].astype("boolean")
        return frame

    def tidy(self, column: pd.Series) -> Any:
        """Return a column with its labels tidied, for a file whose columns have types of their own."""
        name = str(column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._tidy_categories(name, column)
        if pd.api.types.infer_dtype(column) != "string":
            return column
        if name in self.options.text:
            return column.mask(column.isin(self.options.missing_words(name)))
        cells = pa.array(column.astype(object).where(column.notna(), ""), pa.large_string())
        labels = self._labels(self._split_columns([name], stripped(cells), None)[0])
        series = labels.to_pandas().set_axis(column.index)
        return series.astype("boolean") if _is_boolean_with_gaps(labels) else series

    def _tidy_categories(self, name: str, column: pd.Series) -> pd.Series:
        words = [word for word in column.cat.categories if isinstance(word, str)]
        missing = [word for word in words if word in self.options.missing_words(name) or not word.strip()]
        placeholders = []
        if not self.options.keeps_placeholders(name, numeric=False):
            placeholders = spellings.placeholders([word for word in words if word not in missing], numeric=False)
        is_placeholder = column.isin(placeholders).to_numpy()
        if is_placeholder.any():
            self._warn_read_as_missing(name, placeholders, is_placeholder)
        return column.cat.remove_categories([*missing, *placeholders])

    def _split_columns(self, names: Sequence[str], cells: pa.Array, is_fraction: np.ndarray | None) -> list[Column]:
        """Return the columns, with null for the usual signs of a missing value and for the user's."""
        cells = _nulled(cells, spellings.MISSING)
        shapes = shapes_of(cells, is_fraction)
        length = len(cells) // max(1, len(names))
        columns = []
        for j, name in enumerate(names):
            column = Column(name, cells.slice(j * length, length), shapes.slice(j * length, length))
            columns.append(_without_words(column, self.options.missing_words(name)))
        return columns

    def _typed(self, column: Column, file_marks: Sequence[str], separator: str | None) -> pa.Array:
        if column.name in self.options.text:
            return column.cells
        if column.name in self.options.ids:
            return self._labels(column)
        if column.cells.null_count == len(column.cells):
            return column.cells.cast(pa.float64())
        if column.is_numeric:
            return self._numbers(column, file_marks, separator)
        dates = self._dates(column) if self.options.dates else None
        return self._labels(column) if dates is None else dates

    def _numbers(self, column: Column, file_marks: Sequence[str], separator: str | None) -> pa.Array:
        name = column.name
        if column.word_shapes:
            column = self._without_placeholders(column, column.word_shapes)
        if column.has_dotted_ids:
            self.cautions.append(
                DataWarning(f"Column {name!r} has both x.1 and x.10, as ids do, and was left as text.")
            )
            return column.cells
        decimal_mark = self.options.decimal or column.decimal_mark(file_marks, separator, self.file, self.cautions)
        values = column.numbers(decimal_mark)
        if pa.types.is_large_string(values.type) and not any("<" in shape for shape in column.shape_counts):
            return self._spelt_alike(name, values, self._distinct_labels(name, values))
        return values

    def _dates(self, column: Column) -> pa.Array | None:
        """Return the column as dates, or None if it holds anything else."""
        # No date is long, and the search would be slow on a long remark.
        if not any(_DATE_LIKE.search(shape[:100]) for shape in list(column.sample_counts)[:20]):
            return None
        short_shapes = [shape for shape in column.shape_counts if len(shape) < 14]
        placeholders = spellings.placeholders(short_shapes[:100], numeric=True)
        words = _nulled(column.cells.unique(), placeholders).drop_null()
        try:
            dates = parse_dates(words.to_pandas(), column.name, self.options.dayfirst)
        except DataError as error:
            self.cautions.append(DataWarning(f"{error} They were left as text."))
            return None
        if dates is None:
            return None
        if placeholders:
            self._warn_read_as_missing(column.name, placeholders, as_mask(column.has_shape(placeholders)))
        return pa.array(dates).take(pc.index_in(column.cells, words))

    def _labels(self, column: Column) -> pa.Array:
        """Return the column as truth values, or as labels that have one spelling each."""
        words = self._distinct_labels(column.name, column.cells)
        cleaned = self._without_placeholders(column, words)
        if cleaned is not column:
            words = self._distinct_labels(column.name, cleaned.cells)
        if 0 < len(words) < 10 and {word.casefold() for word in words} <= {"true", "false"}:
            return pc.equal(pc.utf8_lower(cleaned.cells), "true")
        return self._spelt_alike(column.name, cleaned.cells, words)

    def _distinct_labels(self, name: str, cells: pa.Array) -> list[str]:
        """Return a column's distinct words, or none if they are too many to be labels."""
        if name in self.options.ids:
            return cells.unique().drop_null().to_pylist()
        # The first cells of a long column may show already that there are too many.
        if len(cells) > 2 * _MOST_LABELS and len(cells[: 2 * _MOST_LABELS].unique()) > _MOST_LABELS:
            return []
        words = cells.unique().drop_null()
        return words.to_pylist() if len(words) <= _MOST_LABELS else []

    def _spelt_alike(self, name: str, cells: pa.Array, words: Sequence[str]) -> pa.Array:
        """Give each label or id its commonest spelling. `words` are the distinct cells."""
        groups = spellings.alike(words)
        if not groups:
            return cells
        counts = {entry["values"]: entry["counts"] for entry in cells.value_counts().to_pylist()}
        changes: dict[str, str] = {}
        for group in groups:
            commonest, *rarer = sorted(group, key=lambda word: (-counts[word], word))
            changes |= dict.fromkeys(rarer, commonest)
        if not {word.casefold() for word in words} <= {"yes", "no"}:
            self._warn_respelt(name, changes)
        respelt = text_array(changes.values()).take(pc.index_in(cells, text_array(changes)))
        return pc.coalesce(respelt, cells)

    def _without_placeholders(self, column: Column, words: Collection[str]) -> Column:
        """Return the column without those of `words` that stand for a missing value, such as "?"."""
        if self.options.keeps_placeholders(column.name, numeric=column.is_numeric):
            return column
        placeholders = spellings.placeholders(words, numeric=column.is_numeric)
        if placeholders:
            is_placeholder = as_mask(pc.is_in(column.cells, text_array(placeholders)))
            self._warn_read_as_missing(column.name, placeholders, is_placeholder)
        return _without_words(column, placeholders)

    def _warn_respelt(self, name: str, changes: dict[str, str]) -> None:
        examples = [f"{old!r} as {new!r}" for old, new in list(changes.items())[:5]]
        if len(changes) > 5:
            examples.append(f"and {len(changes) - 5:,} more")
        self.cautions.append(
            DataWarning(
                f"Column {name!r} spells some labels in several ways. Read {'; '.join(examples)}. If they "
                f"differ, pass text=[{name!r}] to bm.read_table."
            )
        )

    def _warn_read_as_missing(self, name: str, words: Collection[str], mask: np.ndarray) -> None:
        places = self.places[mask].tolist()
        unit = f"{self.unit}s" if len(places) > 1 else self.unit
        self.cautions.append(source.read_as_missing(name, words, f"{unit} {listing(places, 5)} of {self.file}"))
