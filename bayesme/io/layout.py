"""Find the table among a file's rows: under any title, above any footnote, and without empty rows and columns."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesme.core.exceptions import DataError, DataWarning, listing
from bayesme.io.cells import MISSING
from bayesme.io.limits import check_size

type Row = tuple[int, list[Any]]

_SUMMARY = r"(?i)\s*(?:(?:grand|sub|column)[- ]?)?(?:totals?|sum|summe|mean|average|median|sd|std\.? ?dev\.?):?\s*"


def _filled(cells: list[Any]) -> list[int]:
    return [j for j, cell in enumerate(cells) if not isinstance(cell, str) or cell.strip()]


def _numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.fullmatch(r"\s*[-+]?[\d.,/:-]*\d\s*", cell))


def _name(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else " ".join(str(cell).split())


def _all_words(cells: list[Any]) -> bool:
    """No cell is a number, a limit such as <0.5, or a sign for a missing value."""
    filled = [cells[j] for j in _filled(cells)]
    return not any(_numeric(cell) or cell.strip() in MISSING or re.match(r"\s*<\s*[\d.]", cell) for cell in filled)


def _header(rows: list[Row], source: str) -> int:
    """The first row that is about as wide as the table; a title or a note is narrower."""
    counts = [len(_filled(cells)) for _, cells in rows[:200]]
    width = max(counts)
    wide = [i for i, count in enumerate(counts) if count > width / 2 and (count > 1 or width == 1)]
    first = wide[0]
    # "Exported, 2024-05-01" can be half as wide as a narrow table, but the header is wider, and all words.
    for i in wide[1:6]:
        title, cells = rows[first][1], rows[i][1]
        is_comment = str(title[0]).startswith("#")
        is_first_row = not is_comment and _filled(cells)[1:] == _filled(title) and _all_words(title)
        if (counts[i] > counts[first] or is_comment) and _all_words(cells) and not is_first_row:
            if any(_numeric(cell) for _, cells in rows[i + 1 : i + 20] for cell in cells):
                first = i
            if not str(cells[0]).startswith("#"):
                break
    names = [rows[first][1][j] for j in _filled(rows[first][1])]
    if all(map(_numeric, names)) or any(re.fullmatch(r"-?\d+[.,]\d+", _name(name)) for name in names):
        raise DataError(
            f"Line {rows[first][0]} of {source} holds numbers, where the columns' names should be. Add a row of names; "
            f"or if those are the names, pass header={rows[first][0]} to bm.read_table."
        )
    return first


def _without_totals(body: list[Row], source: str, cautions: list[DataWarning]) -> list[Row]:
    def label(row: Row) -> str:
        return str(row[1][_filled(row[1])[0]])

    end = len(body)
    while end > 1 and re.fullmatch(_SUMMARY, label(body[end - 1])):
        end -= 1
    # A word that also labels an earlier row is a category, as SD is among states.
    labels = [label(row) for row in body[end:]]
    if not labels or len(set(labels)) < len(labels) or set(labels) & {label(row) for row in body[:end]}:
        return body
    lines = listing([line for line, _ in body[end:]], 5)
    cautions.append(DataWarning(f"Line {lines} of {source}, marked {listing(labels, 5)}, was left out as a summary."))
    return body[:end]


def unlabelled_totals(frame: pd.DataFrame, source: str) -> list[DataWarning]:
    numbers = frame.select_dtypes("number")
    if len(numbers) < 6:
        return []
    above = numbers[:-1]
    sums = np.isclose(numbers.iloc[-1], above.sum(), rtol=1e-6, atol=0) & (above.abs().max() < above.sum())
    message = f"The last row of {source} is the sum of those above it, in {listing(numbers.columns[sums], 4)}."
    return [DataWarning(f"{message} It was kept: if it is a total, delete it.")] * bool(sums.any())


def find_table(
    numbered: Iterable[Row], source: str, header: int | None, cautions: list[DataWarning]
) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The columns' names, and their cells."""
    rows: list[Row] = []
    for line, cells in numbered:
        check_size(source, len(rows), len(cells))
        if any(not isinstance(cell, str) or cell.strip() for cell in cells) and line >= (header or 0):
            rows.append((line, cells))
    if not rows:
        raise DataError(f"{source} is empty{f' from line {header}' * bool(header)}. Check the file.")
    first = 0 if header else _header(rows, source)
    names, body = [_name(cell) for cell in rows[first][1]], rows[first + 1 :]
    if body and {len(cells) for _, cells in body} == {len(names) + 1} and any(_filled(cells[-1:]) for _, cells in body):
        raise DataError(
            f"Every row of {source} has one more cell than its header, on line {rows[first][0]}. Add the missing "
            "name: R's write.table leaves out the first. Or is a decimal comma also the separator?"
        )
    width = len(names)

    def is_note(cells: list[Any]) -> bool:
        own = _filled(cells)
        return (
            sum(map(bool, names)) > 1
            and len(own) == 1
            and own[0] <= _filled(names)[0]
            and not _numeric(cells[own[0]])
            and " " in cells[own[0]].strip()
        )

    notes: list[int] = []
    while body and is_note(body[-1][1]):
        notes.insert(0, body.pop()[0])
    if notes:
        cautions.append(DataWarning(f"Line {listing(notes, 5)} of {source} holds only a note, and was left out."))
    body = _without_totals(body, source, cautions)
    for line, cells in body:
        if len(cells) > width and _filled(cells[width:]):
            raise DataError(
                f"Line {line} of {source} has {len(cells)} cells, and the header on line {rows[first][0]} has "
                f"{width}. Is a separator inside a value that is not in quotation marks? Else pass header= or "
                "separator= to bm.read_table."
            )
        if len(cells) > 1 and cells[0] == rows[first][1][0] and cells == rows[first][1]:
            raise DataError(
                f"Line {line} of {source} repeats the header, as when files are pasted together. Delete that line."
            )
    if short := [line for line, cells in body if len(cells) <= _filled(names)[-1]]:
        cautions.append(
            DataWarning(
                f"Line {listing(short, 5)} of {source} has fewer cells than the header, and its last columns were "
                "taken as empty. Check that no cell was skipped."
            )
        )
    columns = (
        list(zip(*([*cells[:width], *[""] * (width - len(cells))] for _, cells in body), strict=True)) or [()] * width
    )
    kept = [j for j in range(width) if names[j] or _filled(list(columns[j]))]
    return [names[j] or f"Unnamed: {j}" for j in kept], [columns[j] for j in kept]
