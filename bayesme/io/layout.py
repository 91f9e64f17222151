"""Find the table among a file's rows: under any title, above any footnote, and without empty rows and columns."""

import re
from collections.abc import Iterable
from typing import Any

from bayesme.core.exceptions import DataError, DataWarning, listing
from bayesme.io.limits import check_size

type Row = tuple[int, list[Any]]


def _filled(cells: list[Any]) -> list[int]:
    return [j for j, cell in enumerate(cells) if not isinstance(cell, str) or cell.strip()]


def _numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.fullmatch(r"\s*[-+]?[\d.,/:-]*\d\s*", cell))


def _name(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else " ".join(str(cell).split())


def _header(rows: list[Row], source: str) -> int:
    """The first row that is about as wide as the table; a title or a note is narrower."""
    counts = [len(_filled(cells)) for _, cells in rows[:200]]
    width = max(counts)
    wide = [i for i, count in enumerate(counts) if count > width / 2 and (count > 1 or width == 1)]
    first = wide[0]
    # "Exported, 2024-05-01" can be half as wide as a narrow table, but the header is wider, and all words.
    for i in wide[1:6]:
        if counts[i] > counts[first] and not any(_numeric(rows[i][1][j]) for j in _filled(rows[i][1])):
            if any(_numeric(cell) for _, cells in rows[i + 1 : i + 20] for cell in cells):
                first = i
            break
    if all(_numeric(rows[first][1][j]) for j in _filled(rows[first][1])):
        raise DataError(
            f"Line {rows[first][0]} of {source} holds numbers, where the columns' names should be. Add a row of names; "
            f"or if those are the names, pass header={rows[first][0]} to bm.read_table."
        )
    return first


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
        if len({cells[0] for _, cells in body}) < len(body):
            raise DataError(
                f"Every row of {source} has one more cell than its header, on line {rows[first][0]}. Add the missing "
                "name; or is a decimal comma also the separator?"
            )
        # R writes its row names under no heading.
        names.insert(0, "")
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
