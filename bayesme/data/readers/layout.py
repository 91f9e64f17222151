"""Find the table among a file's rows: under any title, above any footnote, and without empty rows and columns."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.data import spellings
from bayesme.data.readers.grid import Grid, as_mask, text_array
from bayesme.data.readers.limits import check_size

_NUMERIC = re.compile(r"[-+]?[\d.,/:-]*\d(?:[eE][-+]?\d+)?")
_FRACTION = re.compile(r"-?\d+[.,]\d+")
_NOTE = re.compile(r"(?i)[#*†‡©]|(?:sources?|notes?|nb|legend|key|abbreviations?|quelle) ?:")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|.*[/%°].*|[kmcµun]?[glm]|mm ?hg|years?|yrs?|months?|days?|pp[mb]|lbs?|kcal")


def _filled_columns(cells: list[str]) -> list[int]:
    return [j for j, cell in enumerate(cells) if cell]


def _is_numeric(cell: str) -> bool:
    """Return whether a cell is a number, or a date or a time in digits."""
    return bool(_NUMERIC.fullmatch(cell))


def _is_word(cell: str) -> bool:
    """Return whether a cell is neither a number, a limit such as <0.5, nor a sign for a missing value."""
    return not (_is_numeric(cell) or cell in spellings.MISSING or re.match(r"[<>]\s*[\d.]", cell))


def _all_words(cells: list[str]) -> bool:
    return all(_is_word(cell) for cell in cells if cell)


@dataclass(frozen=True)
class Sheet:
    """A grid, with the words for it in messages."""

    grid: Grid
    name: str
    unit: str
    """What a row is called: "line" or "row"."""
    separator: str | None

    def at(self, rows: Any) -> str:
        """Name some rows of the grid, as in "Line 3 of study.csv"."""
        places = self.grid.places[np.atleast_1d(rows)].tolist()
        return f"{self.unit.title()} {listing(places, 5)} of {self.name}"


def _find_header(grid: Grid, rows: np.ndarray) -> int:
    """Return the position in `rows` of the first that is about as wide as the table. A title or a note is narrower."""
    widths = grid.count_filled(rows[:200])
    widest = widths.max()
    wide_rows = np.flatnonzero((widths > widest / 2) & ((widths > 1) | (widest == 1)))
    last_candidate = wide_rows[:6][-1]
    header = wide_rows[0]
    # "Exported, 2024-05-01" can be half as wide as a narrow table, but the header is wider, and all words.
    for candidate in wide_rows[1:]:
        names = grid.row(rows[header])
        is_comment = names[0].startswith("#")
        if not is_comment and (candidate > last_candidate or widths[candidate] <= widths[header]):
            continue
        cells = grid.row(rows[candidate])
        if is_comment and cells[0].startswith("#"):
            header = candidate
            continue
        # A header has no name above the rows' own names, so the first row of data is one cell wider.
        is_named_row = not is_comment and _filled_columns(cells)[1:] == _filled_columns(names) and _all_words(names)
        if _all_words(cells) and not is_named_row:
            rows_below = rows[candidate + 1 : candidate + 20]
            if any(_is_numeric(cell) for row in rows_below for cell in grid.row(row)):
                header = candidate
            break
        if is_comment:
            break
    return int(header)


def _refuse_numbers_as_names(sheet: Sheet, header_row: int) -> None:
    names = [name for name in sheet.grid.row(header_row) if name]
    if all(map(_is_numeric, names)) or any(map(_FRACTION.fullmatch, names)):
        raise DataError(
            f"{sheet.at(header_row)} holds numbers, where the columns' names should be. Add a row of names; "
            f"or if those are the names, pass header={sheet.grid.places[header_row]} to bm.read_table."
        )


class _Body:
    """The rows under the header, less those that are found not to be data."""

    def __init__(self, sheet: Sheet, names: list[str], rows: np.ndarray, cautions: list[DataWarning]) -> None:
        self._sheet = sheet
        self._grid = sheet.grid
        self._width = len(names)
        self._named_columns = _filled_columns(names)
        self._cautions = cautions
        self.rows = rows

    @cached_property
    def _number_columns(self) -> set[int]:
        """The columns that hold mostly numbers, judged by some rows."""
        votes = np.zeros(self._width)
        for row in self.rows[:: 1 + len(self.rows) // 15]:
            for j, cell in enumerate(self._grid.row(row)[: self._width]):
                if _is_numeric(cell):
                    votes[j] += 1
                elif _is_word(cell):
                    votes[j] -= 1
        return set(np.flatnonzero(votes > 0).tolist())

    def _stray_words(self, cells: list[str]) -> list[str]:
        """Return the words that a row has in columns of numbers."""
        words = [cells[j] for j in self._number_columns if j < len(cells) and _is_word(cells[j])]
        return spellings.stray_words(words)

    def _leave_out(self, positions: slice | np.ndarray, reason: str) -> None:
        """Drop the rows at some positions in `rows`, with a warning that names them and ends in `reason`."""
        dropped = self.rows[positions]
        if len(dropped):
            self._cautions.append(DataWarning(f"{self._sheet.at(dropped)}{reason}"))
            self.rows = np.delete(self.rows, positions)

    def drop_margins(self) -> None:
        """Drop the rows that hold only a remark beside the table."""
        table_width = self._named_columns[-1] + 1
        overlong = np.flatnonzero(self._grid.lengths[self.rows] > table_width)
        is_empty_within = self._grid.count_filled(self.rows[overlong], stop=table_width) == 0
        self._leave_out(overlong[is_empty_within], " holds only a stray cell beside the table, and was left out.")

    def _is_units(self, cells: list[str]) -> bool:
        """Return whether a row holds units or descriptions, or underlines the header."""
        has_several_columns = len(self._named_columns) > 1
        if has_several_columns and all(re.fullmatch("[-=]*", cell) for cell in cells):
            return True
        first_cells = cells[:50]
        if sum(map(_is_numeric, first_cells)) > len(first_cells) / 3:
            return False
        words = self._stray_words(cells)
        if not words:
            return False
        if len(words) > max(1, len(self._number_columns) / 2):
            return True
        if any(map(_is_numeric, cells)):
            return False
        holds_nothing_else = has_several_columns and len(words) == len(_filled_columns(cells))
        return len(words) > 1 or holds_nothing_else or bool(_UNIT.fullmatch(words[0]))

    def drop_units(self) -> None:
        count = 0
        while count < min(3, len(self.rows) - 1) and self._is_units(self._grid.row(self.rows[count])):
            count += 1
        self._leave_out(slice(count), " holds units or descriptions under the columns' names, and was left out.")

    def _is_note(self, cells: list[str]) -> bool:
        named = self._named_columns
        filled = _filled_columns(cells)
        first_cell = cells[filled[0]]
        if len(named) < 2 or filled[0] > named[0] or not _is_word(first_cell):
            return False
        if len(filled) == 1:
            return " " in first_cell or bool(self._stray_words(cells))
        is_short = len(cells) <= named[-1]
        # "#12" is an id.
        if _NOTE.match(first_cell) and not re.fullmatch(r"#\S+", first_cell):
            return is_short or len(filled) <= len(named) / 2 or _all_words(cells)
        is_sentence = any(" " in cell for cell in cells) and _all_words(cells)
        is_sparse = len(filled) <= max(2, len(named) / 2)
        return is_sentence and is_sparse and (is_short or bool(self._stray_words(cells)))

    def drop_notes(self) -> None:
        end = len(self.rows)
        while end and self._is_note(self._grid.row(self.rows[end - 1])):
            end -= 1
        self._leave_out(slice(end, None), " holds only a note, and was left out.")

    def drop_summaries(self) -> None:
        """Drop the last rows, if their first cells are labels such as Total or Mean."""
        last_rows = [self._grid.row(row) for row in self.rows[1:][-20:]]
        labels = [cells[_filled_columns(cells)[0]] for cells in last_rows]
        if spellings.summary_start(labels, (), among_numbers=True) == len(labels):
            return
        label_column = _filled_columns(last_rows[-1])[0]
        earlier_count = len(self.rows) - len(last_rows)
        earlier_cells = self._grid.column(self.rows[:earlier_count], label_column)
        earlier_labels = earlier_cells.filter(pc.is_in(earlier_cells, text_array(labels))).unique().to_pylist()
        start = spellings.summary_start(labels, earlier_labels, among_numbers=label_column in self._number_columns)
        reason = f", marked {listing(labels[start:], 8)}, was left out as a summary."
        self._leave_out(slice(earlier_count + start, None), reason)

    def drop_subtotals(self) -> None:
        """Drop summaries anywhere in the table, if their label stands among numbers or dates and so is no category."""
        first_column = self._named_columns[0]
        cells = self._grid.column(self.rows, first_column)
        # Letters sort after digits and signs.
        word_positions = np.flatnonzero(as_mask(pc.greater_equal(cells, "A")))
        if not 0 < len(word_positions) < len(cells) / 2:
            return
        words = cells.take(word_positions).to_pylist()
        if any(map(spellings.SUMMARY.fullmatch, words)) and first_column in self._number_columns:
            is_summary = [spellings.may_label_summary(word) for word in words]
            labels = dict.fromkeys(filter(spellings.may_label_summary, words))
            self._leave_out(word_positions[is_summary], f", marked {listing(labels, 8)}, was left out as a summary.")


def _summarised_columns(row: np.ndarray, above: np.ndarray) -> tuple[str, np.ndarray] | None:
    """Return "sum" or "mean" and a mask of the columns in which `row` is that of the rows `above`; or None."""
    total = np.nansum(above, axis=0)
    lowest = np.fmin.reduce(above)
    highest = np.fmax.reduce(above)
    outweighs_any_value = (total > np.fmax(highest, -lowest)) & (total > 2 * highest)
    is_sum = np.isclose(row, total, rtol=1e-6, atol=0) & outweighs_any_value
    if is_sum.any():
        return "sum", is_sum
    # A mean is shown rounded, so it must agree in most columns, and differ from every value in one.
    mean = total / (~np.isnan(above)).sum(axis=0).clip(1)
    is_mean = np.abs(row - mean) < 0.005 * (highest - lowest)
    could_agree = (highest > lowest) & ~np.isnan(row)
    if is_mean.sum() >= max(3, 0.9 * could_agree.sum()) and (is_mean & ~(above == row).any(axis=0)).any():
        return "mean", is_mean
    return None


def unlabelled_summary(frame: pd.DataFrame, file: str) -> list[DataWarning]:
    """Warn if one of the last rows is the sum or the mean of five or more above it."""
    if len(frame) < 6:
        return []
    numbers = frame.iloc[:, :50].select_dtypes("number")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    positions = range(len(values) - 1, 4, -1)
    for position, ordinal in zip(positions, ["last", "second last", "third last"], strict=False):
        summary = _summarised_columns(values[position], values[:position])
        if summary is not None:
            statistic, columns = summary
            message = (
                f"The {ordinal} row of {file} is the {statistic} of those above it, in "
                f"{listing(numbers.columns[columns], 4)}. It was kept: if it is a summary, delete it and any below it."
            )
            return [DataWarning(message)]
    return []


def _refuse_long_rows(sheet: Sheet, header_row: int, width: int, rows: np.ndarray) -> None:
    grid = sheet.grid
    overlong = rows[grid.lengths[rows] > width]
    overfull = overlong[grid.count_filled(overlong, first=width) > 0]
    if len(overfull):
        raise DataError(
            f"{sheet.at(overfull[0])} has {grid.lengths[overfull[0]]} cells, and the header on {sheet.unit} "
            f"{grid.places[header_row]} has {width}. Is a separator inside a value that is not in quotation marks? "
            "Else pass header= or separator= to bm.read_table."
        )


def _refuse_repeated_header(sheet: Sheet, names: list[str], rows: np.ndarray) -> None:
    if len(names) < 2:
        return
    first_column = _filled_columns(names)[0]
    starts_alike = as_mask(pc.equal(sheet.grid.column(rows, first_column), names[first_column]))
    for row in rows[starts_alike][:100]:
        if sheet.grid.row(row) == names:
            raise DataError(
                f"{sheet.at(row)} repeats the header, as when files are pasted together. Delete that {sheet.unit}."
            )


def _short_row_warnings(sheet: Sheet, names: list[str], rows: np.ndarray) -> list[DataWarning]:
    short_rows = rows[sheet.grid.lengths[rows] <= _filled_columns(names)[-1]]
    if not len(short_rows):
        return []
    message = (
        f"{sheet.at(short_rows)} has fewer cells than the header, and its last columns were taken as empty. Check "
        "that no cell was skipped."
    )
    return [DataWarning(message)]


def _with_row_names(sheet: Sheet, header_row: int, names: list[str], rows: np.ndarray) -> list[str]:
    """Return the columns' names, with a blank one first if R's write.table has left it out."""
    grid = sheet.grid
    all_one_longer = len(rows) > 0 and (grid.lengths[rows] == len(names) + 1).all()
    if not (all_one_longer and grid.count_filled(rows, first=len(names)).any()):
        return names
    row_names = pd.to_numeric(grid.column(rows, 0).to_pandas(), errors="coerce")
    if sheet.separator != "," and np.array_equal(row_names, np.arange(len(rows)) + 1):
        return ["", *names]
    raise DataError(
        f"Every row of {sheet.name} has one more cell than its header, on line {grid.places[header_row]}. Add the "
        "missing name: R's write.table leaves out the first. Or is a decimal comma also the separator?"
    )


def find_table(sheet: Sheet, header: int | None, cautions: list[DataWarning]) -> tuple[dict[int, str], np.ndarray]:
    """Return the names of the columns that hold something, by position; and the grid's rows of data.

    `header` is the line of the names, if the user gave it.
    """
    grid = sheet.grid
    is_filled = grid.count_filled(np.arange(len(grid.places))) > 0
    rows = np.flatnonzero(is_filled & (grid.places >= (header or 0)))
    if not len(rows):
        extent = f" from {sheet.unit} {header}" if header else ""
        raise DataError(f"{sheet.name} is empty{extent}. Check the file.")
    check_size(sheet.name, 1, grid.lengths[rows].max())
    if header is None:
        rows = rows[_find_header(grid, rows) :]
        _refuse_numbers_as_names(sheet, rows[0])
    header_row = rows[0]
    rows = rows[1:]
    names = grid.row(header_row)
    check_size(sheet.name, len(rows), len(names))
    names = _with_row_names(sheet, header_row, names, rows)

    body = _Body(sheet, names, rows, cautions)
    body.drop_margins()
    body.drop_units()
    # Notes may stand both below and above the summaries.
    body.drop_notes()
    body.drop_summaries()
    body.drop_notes()
    body.drop_subtotals()

    _refuse_long_rows(sheet, header_row, len(names), body.rows)
    _refuse_repeated_header(sheet, names, body.rows)
    cautions += _short_row_warnings(sheet, names, body.rows)
    kept = [j for j, name in enumerate(names) if name or grid.count_filled(body.rows, j, j + 1).any()]
    return {j: names[j] or f"Unnamed: {j}" for j in kept}, body.rows
