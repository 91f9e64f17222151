"""Find the table among a file's rows: under any title, above any footnote, and without empty rows and columns."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.data import spellings
from bayesme.data.readers.grid import Grid
from bayesme.data.readers.limits import check_size

_NUMERIC = re.compile(r"[-+]?[\d.,/:-]*\d(?:[eE][-+]?\d+)?")
_NOTE = re.compile(r"(?i)[#*†‡©]|(?:sources?|notes?|nb|legend|key|abbreviations?|quelle) ?:")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|.*[/%°].*|[kmcµun]?[glm]|mm ?hg|years?|yrs?|months?|days?|pp[mb]|lbs?|kcal")


def _filled(cells: list[str]) -> list[int]:
    return [j for j, cell in enumerate(cells) if cell]


def _numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _is_word(cell: str) -> bool:
    """Whether a cell is neither a number, a limit such as <0.5, nor a sign for a missing value."""
    return not (_numeric(cell) or cell in spellings.MISSING or re.match(r"<\s*[\d.]", cell))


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
        """As "Line 3 of study.csv"."""
        return f"{self.unit.title()} {listing(self.grid.places[np.atleast_1d(rows)].tolist(), 5)} of {self.name}"


def _header(sheet: Sheet, rows: np.ndarray) -> int:
    """The first row that is about as wide as the table; a title or a note is narrower."""
    grid = sheet.grid
    counts = grid.filled(rows[:200])
    width = counts.max()
    wide = np.flatnonzero((counts > width / 2) & ((counts > 1) | (width == 1)))
    first = wide[0]
    title = grid.row(rows[first])
    # "Exported, 2024-05-01" can be half as wide as a narrow table, but the header is wider, and all words.
    for i in wide[1:]:
        is_comment = title[0].startswith("#")
        if not is_comment and (i > wide[:6][-1] or counts[i] <= counts[first]):
            continue
        cells = grid.row(rows[i])
        is_first_row = not is_comment and _filled(cells)[1:] == _filled(title) and _all_words(title)
        if is_comment and cells[0].startswith("#"):
            first, title = i, cells
        elif _all_words(cells) and not is_first_row:
            if any(_numeric(cell) for row in rows[i + 1 : i + 20] for cell in grid.row(row)):
                first, title = i, cells
            break
        elif is_comment:
            break
    names = [name for name in title if name]
    if all(map(_numeric, names)) or any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names if name[-1].isdigit()):
        raise DataError(
            f"{sheet.at(rows[first])} holds numbers, where the columns' names should be. Add a row of names; "
            f"or if those are the names, pass header={grid.places[rows[first]]} to bm.read_table."
        )
    return int(first)


class _Body:
    """The rows under the header, less those that are found not to be data."""

    def __init__(self, sheet: Sheet, names: list[str], rows: np.ndarray, cautions: list[DataWarning]) -> None:
        self._sheet, self._grid, self._names, self._cautions = sheet, sheet.grid, names, cautions
        self._named = _filled(names)
        self.rows = rows

    @cached_property
    def _number_columns(self) -> set[int]:
        """The columns that hold mostly numbers, judged by some rows."""
        sample = [self._grid.row(row) for row in self.rows[:: 1 + len(self.rows) // 15]]
        votes = np.zeros(len(self._names))
        for cells in sample:
            for j, cell in enumerate(cells[: len(votes)]):
                votes[j] += 1 if _numeric(cell) else -_is_word(cell)
        return set(np.flatnonzero(votes > 0).tolist())

    def _stray_words(self, cells: list[str]) -> list[str]:
        """The words that a row has in columns of numbers."""
        words = [cells[j] for j in self._number_columns if j < len(cells) and _is_word(cells[j])]
        expected = spellings.placeholders(words, numeric=True)
        return [word for word in words if word not in expected and not spellings.NON_DETECT.fullmatch(word)]

    def _leave_out(self, which: Any, reason: str) -> None:
        if len(rows := self.rows[which]):
            self._cautions.append(DataWarning(f"{self._sheet.at(rows)}{reason}"))
            self.rows = np.delete(self.rows, which)

    def drop_margins(self) -> None:
        """Rows that hold only a remark beside the table."""
        wide = np.flatnonzero(self._grid.lengths[self.rows] > self._named[-1] + 1)
        beside = wide[self._grid.filled(self.rows[wide], 0, self._named[-1] + 1) == 0]
        self._leave_out(beside, " holds only a stray cell beside the table, and was left out.")

    def drop_units(self) -> None:
        def is_units(cells: list[str]) -> bool:
            if len(self._named) > 1 and all(re.fullmatch("[-=]*", cell) for cell in cells):
                return True
            if sum(map(_numeric, cells[:50])) > len(cells[:50]) / 3 or not (words := self._stray_words(cells)):
                return False
            if len(words) > max(1, len(self._number_columns) / 2):
                return True
            alone = len(words) == len(_filled(cells)) and len(self._named) > 1
            return not any(map(_numeric, cells)) and (len(words) > 1 or alone or bool(_UNIT.fullmatch(words[0])))

        count = 0
        while count < min(3, len(self.rows) - 1) and is_units(self._grid.row(self.rows[count])):
            count += 1
        self._leave_out(slice(count), " holds units or descriptions under the columns' names, and was left out.")

    def _is_note(self, cells: list[str]) -> bool:
        own = _filled(cells)
        if len(self._named) < 2 or own[0] > self._named[0] or not _is_word(first := cells[own[0]]):
            return False
        short = len(cells) <= self._named[-1]
        if len(own) == 1:
            return " " in first or bool(self._stray_words(cells))
        if _NOTE.match(first) and not re.fullmatch(r"#\S+", first):
            return short or len(own) <= len(self._named) / 2 or _all_words(cells)
        sentence = any(" " in cell for cell in cells) and _all_words(cells)
        return sentence and len(own) <= max(2, len(self._named) / 2) and (short or bool(self._stray_words(cells)))

    def drop_notes(self) -> None:
        end = len(self.rows)
        while end and self._is_note(self._grid.row(self.rows[end - 1])):
            end -= 1
        self._leave_out(slice(end, None), " holds only a note, and was left out.")

    def drop_summaries(self) -> None:
        last = [self._grid.row(row) for row in self.rows[1:][-20:]]
        columns = [_filled(cells)[0] for cells in last]
        labels = [cells[j] for cells, j in zip(last, columns, strict=True)]
        start = spellings.summary_start(labels, (), among_numbers=True)
        if start < len(last):
            before = self._grid.columns(self.rows[: -len(last)], columns[-1:])[0]
            earlier = set(pc.unique(before.filter(pc.is_in(before, pa.array(labels, pa.large_string())))).to_pylist())
            start = spellings.summary_start(labels, earlier, among_numbers=columns[-1] in self._number_columns)
            reason = f", marked {listing(labels[start:], 8)}, was left out as a summary."
            self._leave_out(slice(len(self.rows) - len(last) + start, None), reason)

    def drop_subtotals(self) -> None:
        """Summaries anywhere else, where their label stands among numbers or dates and so is no category."""
        first = self._grid.columns(self.rows, self._named[:1])[0]
        wordy = np.flatnonzero(pc.fill_null(pc.greater_equal(first, "A"), False).to_numpy(zero_copy_only=False))
        if 0 < len(wordy) < len(first) / 2:
            labels = first.take(wordy).to_pylist()
            if any(map(spellings.SUMMARY.fullmatch, labels)) and self._named[0] in self._number_columns:
                marked = [bool(spellings.SUMMARY.fullmatch(x) or spellings.MINOR_SUMMARY.fullmatch(x)) for x in labels]
                words = dict.fromkeys(np.array(labels)[marked].tolist())
                self._leave_out(wordy[marked], f", marked {listing(words, 8)}, was left out as a summary.")


def unlabelled_summary(frame: pd.DataFrame, source: str) -> list[DataWarning]:
    """Warn if one of the last rows is the sum or the mean of those above it."""
    if len(frame) < 6:
        return []
    numbers = frame.iloc[:, :50].select_dtypes("number")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    for back in range(1, min(4, len(values) - 4)):
        above, row = values[:-back], values[-back]
        total, count = np.nansum(above, axis=0), (~np.isnan(above)).sum(axis=0).clip(1)
        low, high = np.fmin.reduce(above), np.fmax.reduce(above)
        sums = np.isclose(row, total, rtol=1e-6, atol=0) & (np.fmax(high, -low) < total) & (total > 2 * high)
        # A mean is shown rounded, so it must agree in most columns, and differ from every value in one.
        means = (np.abs(row - total / count) < 0.005 * (high - low)) & ~np.isnan(row)
        evident = means.sum() >= max(3, 0.9 * ((high > low) & ~np.isnan(row)).sum())
        if sums.any() or (evident and (means & ~(above == row).any(axis=0)).any()):
            kind, which = ("sum", sums) if sums.any() else ("mean", means)
            return [
                DataWarning(
                    f"The {['last', 'second last', 'third last'][back - 1]} row of {source} is the {kind} of those "
                    f"above it, in {listing(numbers.columns[which], 4)}. It was kept: if it is a summary, delete it "
                    "and any below it."
                )
            ]
    return []


def _check_rows(sheet: Sheet, header: int, names: list[str], rows: np.ndarray, cautions: list[DataWarning]) -> None:
    grid, width = sheet.grid, len(names)
    long = rows[grid.lengths[rows] > width]
    if len(long := long[grid.filled(long, width) > 0]):
        raise DataError(
            f"{sheet.at(long[0])} has {grid.lengths[long[0]]} cells, and the header on {sheet.unit} "
            f"{grid.places[header]} has {width}. Is a separator inside a value that is not in quotation marks? Else "
            "pass header= or separator= to bm.read_table."
        )
    first = _filled(names)[0]
    alike = pc.fill_null(pc.equal(grid.columns(rows, [first])[0], names[first]), False).to_numpy(zero_copy_only=False)
    for row in rows[alike][:100] if width > 1 else ():
        if grid.row(row) == names:
            raise DataError(
                f"{sheet.at(row)} repeats the header, as when files are pasted together. Delete that {sheet.unit}."
            )
    if len(short := rows[grid.lengths[rows] <= _filled(names)[-1]]):
        cautions.append(
            DataWarning(
                f"{sheet.at(short)} has fewer cells than the header, and its last columns were taken as empty. Check "
                "that no cell was skipped."
            )
        )


def _with_row_names(sheet: Sheet, header: int, names: list[str], rows: np.ndarray) -> list[str]:
    """The names, with a blank one first if R's write.table has left it out."""
    grid = sheet.grid
    if not (len(rows) and (grid.lengths[rows] == len(names) + 1).all() and grid.filled(rows, len(names)).any()):
        return names
    numbers = pd.to_numeric(grid.columns(rows, [0])[0].to_pandas(), errors="coerce")
    if sheet.separator != "," and np.array_equal(numbers, np.arange(len(rows)) + 1):
        return ["", *names]
    raise DataError(
        f"Every row of {sheet.name} has one more cell than its header, on line {grid.places[header]}. Add the missing "
        "name: R's write.table leaves out the first. Or is a decimal comma also the separator?"
    )


def find_table(sheet: Sheet, header: int | None, cautions: list[DataWarning]) -> tuple[dict[int, str], np.ndarray]:
    """The names of the columns that hold something, by position; and the rows of data."""
    grid = sheet.grid
    rows = np.flatnonzero((grid.filled(np.arange(len(grid.places))) > 0) & (grid.places >= (header or 0)))
    if not len(rows):
        raise DataError(f"{sheet.name} is empty{f' from {sheet.unit} {header}' * bool(header)}. Check the file.")
    check_size(sheet.name, 1, grid.lengths[rows].max())
    first = 0 if header else _header(sheet, rows)
    names = grid.row(rows[first])
    check_size(sheet.name, len(rows) - first - 1, len(names))
    names = _with_row_names(sheet, rows[first], names, rows[first + 1 :])
    body = _Body(sheet, names, rows[first + 1 :], cautions)
    body.drop_margins()
    body.drop_units()
    body.drop_notes()
    body.drop_summaries()
    body.drop_notes()
    body.drop_subtotals()
    _check_rows(sheet, rows[first], names, body.rows, cautions)
    kept = [j for j, name in enumerate(names) if name or grid.filled(body.rows, j, j + 1).any()]
    return {j: names[j] or f"Unnamed: {j}" for j in kept}, body.rows
