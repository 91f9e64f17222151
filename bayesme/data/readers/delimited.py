"""From a delimited text file to its cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

from bayesme.base.exceptions import DataError, DataWarning, ModelError
from bayesme.data.readers.grid import Grid
from bayesme.data.readers.limits import MOST_BYTES, MOST_CELLS, check_cells
from bayesme.data.readers.text import decode

# In order of preference: a file with semicolons or tabs may well hold commas too.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 500_000


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Return whether a quoted cell has just the separators and line ends of some whole rows."""
    return cell.count(separator) == (width - 1) * cell.count("\n") > 0


def _numbered_rows(text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each row's first line, and its cells. Only if `strict` is faulty quoting an error."""
    # StringIO would hold four bytes for each character.
    lines: Iterable[str] = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")
    if separator == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            last_line = reader.line_num
            if last_line > line and strict and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise DataError(
                    f"A quotation mark on line {line}, perhaps for ditto or inches, joins it to line "
                    f"{last_line}. Write those values out."
                )
            yield line, row
            line = last_line + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {line} has a quotation mark that is never closed, or text after one ({error}). Correct that "
                "line."
            ) from error


def _rows_of_one_width(sample: str, separator: str) -> int:
    """Return how many of the first rows `separator` splits into the same number of cells, two or more."""
    if separator not in sample:
        return 0
    rows = islice(_numbered_rows(sample, separator, strict=False), _SAMPLE_ROWS)
    widths = Counter(len(row) for _, row in rows if len(row) > 1)
    return max(widths.values(), default=0)


def _guess_separator(text: str) -> str:
    """Return the separator that gives the most rows the same number of cells."""
    sample = text[:_SAMPLE_CHARACTERS]
    lines = sample.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    line_count = sum(1 for line in lines if line.strip())
    agreeing = {separator: _rows_of_one_width(sample, separator) for separator in _SEPARATORS}
    best = max(agreeing, key=agreeing.__getitem__)
    if agreeing[best] > line_count / 2 or line_count == 0:
        return best
    nearly_all = min(0.9 * line_count, line_count - 1)
    if _rows_of_one_width(sample, " ") >= max(2, nearly_all, agreeing[best] + 1):
        return " "
    return best if agreeing[best] > 1 else "\t"


def _check_cell_count(text: str, separator: str, name: str) -> None:
    if len(text) <= MOST_CELLS:
        return
    if separator == " ":
        # A run of spaces is one separator.
        text = re.sub(r"(?m)^ +| +$| +(?= )", "", text)
    check_cells(name, text.count(separator) + text.count("\n"))


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit, which a map's outline can pass. The whole program shares it, so it is put back."""
    former_limit = csv.field_size_limit(MOST_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(former_limit)


@_cells_of_any_length()
def read_grid(
    raw: bytes, name: str, encoding: str | None, separator: str | None, cautions: list[DataWarning]
) -> tuple[Grid, str]:
    """Return a text file's cells, and its separator."""
    text = decode(raw, name, encoding, cautions)
    declaration = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    if declaration:
        separator = separator or declaration[1]
        # Its line end stays, so that the other lines keep their numbers.
        text = text[declaration.end() - 1 :]
    if separator is None:
        separator = _guess_separator(text)
    elif not (isinstance(separator, str) and len(separator) == 1):
        raise ModelError(f"separator must be one character, such as ';'; not {separator!r}.")
    _check_cell_count(text, separator, name)
    if separator != " " and '" ' in text:
        # Spaces after a closing quotation mark are not text.
        text = re.sub(rf'"(?<!"") +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    return Grid.of_text(_numbered_rows(text, separator, strict=True)), separator
