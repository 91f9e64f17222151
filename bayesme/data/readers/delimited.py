"""From the bytes of a text file to its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np

from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.data.readers.grid import Grid, from_bytes, stripped
from bayesme.data.readers.limits import MOST_CELLS, check_cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference: a file with semicolons or tabs may well hold commas too.
_SEPARATORS = "\t;|,"


def _code_page(raw: bytes) -> str:
    """Western European, unless so many letters are beyond ASCII that it must be another script."""
    sample = raw[:1_000_000]
    if 3 * sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) > 2 * len(re.findall(rb"[\x80-\xff]", sample)):
        from charset_normalizer import from_bytes

        if (best := from_bytes(sample).best()) is not None:
            return best.encoding
    return "mac_roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"


def _without_nuls(text: str, name: str, cautions: list[DataWarning]) -> str:
    """Take out the NUL characters that some databases pad cells with. A binary file has other controls too."""
    if re.search(r"[\x01-\x08\x0e-\x19]", text):
        raise DataError(
            f"{name} is not a text table. The formats read are delimited text, Excel, Parquet, R, Stata, SPSS and "
            "SAS, by their usual file extensions."
        )
    lines = [number for number, line in enumerate(text.split("\n"), start=1) if "\x00" in line]
    cautions.append(
        DataWarning(
            f"{name} has NUL characters on line {listing(lines, 5)}, which were left out. Check that they did not "
            "take the place of a digit or a letter."
        )
    )
    return text.replace("\x00", "")


def decode(raw: bytes, name: str, encoding: str | None, cautions: list[DataWarning]) -> str:
    start = raw[:2000]
    chosen = encoding or next((own for mark, own in _MARKS.items() if raw.startswith(mark)), None)
    if chosen is None and start.count(0) > len(start) / 4:
        chosen = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen:
                raise
            text = raw.decode(chosen := _code_page(raw))
            # Letters, and not a word: the warning goes into reports, and a word may be someone's name.
            letters = dict.fromkeys(re.findall(r"[^\x00-\x7f]", text[:1_000_000]))
            cautions.append(
                DataWarning(
                    f"{name} is not UTF-8, and was read as {chosen}, which gives it the characters "
                    f"{listing(letters, 8)}. If they are wrong, pass encoding= to bm.read_table."
                )
            )
    except LookupError as error:
        raise ModelError(f"Unknown encoding {encoding!r}. Give one such as 'cp1252' or 'utf-16'.") from error
    except UnicodeDecodeError as error:
        raise DataError(
            f"{name} is not valid {chosen}, at byte {error.start:,}. Pass encoding= to bm.read_table, or save it as "
            "UTF-8."
        ) from error
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    while "\r" in text and "\r\n" in text:
        text = text.replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    return _without_nuls(text, name, cautions) if "\x00" in text else text


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return cell.count(separator) == (width - 1) * cell.count("\n") > 0


def _records(text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its first line."""
    lines = io.StringIO(text)
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for row in reader:
            if strict and reader.line_num > line and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise DataError(
                    f"A quotation mark on line {line}, perhaps for ditto or inches, joins it to line "
                    f"{reader.line_num}. Write those values out."
                )
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {line} has a quotation mark that is never closed, or text after one ({error}). Correct that "
                "line."
            ) from error


def _guess_separator(text: str) -> str:
    """The one that gives the most rows the same number of cells."""

    @cache
    def agreement(separator: str) -> int:
        if separator not in start:
            return 0
        widths = Counter(len(row) for _, row in islice(_records(start, separator, strict=False), 200) if row)
        return max((count for width, count in widths.items() if width > 1), default=0)

    start = text[:500_000]
    best = max(_SEPARATORS, key=agreement)
    lines = [line for line in start.split("\n", 200)[:200] if line.strip()]
    if agreement(best) > len(lines) / 2 or not lines:
        return best
    if agreement(" ") >= max(2, min(0.9 * len(lines), len(lines) - 1), agreement(best) + 1):
        return " "
    return best if agreement(best) > 1 else "\t"


def _split(text: str, separator: str) -> Grid | None:
    """Split all the text at once. If any quoted cell is irregular or spans lines, leave that to the csv module."""
    data = np.frombuffer(text.encode() if text.endswith("\n") else f"{text}\n".encode(), np.uint8)
    is_end = (data == ord(separator)) | (data == ord("\n"))
    ends, kept = np.flatnonzero(is_end), ~is_end
    edges = np.zeros(len(ends) + 1, dtype=np.int64)
    if '"' in text:
        quotes = np.flatnonzero(is_quote := data == ord('"'))
        opening, closing = quotes[::2], quotes[1::2]
        beside = is_end | is_quote
        if len(quotes) % 2 or not (beside[opening - 1].all() and beside[closing + 1].all()):
            return None
        before = np.searchsorted(quotes, ends)
        inside = (before & 1).astype(bool)
        if (data[ends[inside]] == ord("\n")).any():
            return None
        # Of two quotation marks in a row, the second is text.
        doubled = opening[is_quote[opening - 1]]
        kept[quotes], kept[doubled], kept[ends[inside]] = False, True, True
        ends, before = ends[~inside], before[~inside]
        edges = np.concatenate([[0], np.searchsorted(doubled, ends) - before])
    edges[1:] += ends
    edges[1:] -= np.arange(len(ends))
    rows = np.concatenate([[0], np.flatnonzero(data[ends] == ord("\n")) + 1])
    return Grid(stripped(from_bytes(data[kept], edges)), rows, np.arange(1, len(rows)))


def read_grid(
    raw: bytes, name: str, encoding: str | None, separator: str | None, cautions: list[DataWarning]
) -> tuple[Grid, str]:
    """A text file's cells, and its separator."""
    text = decode(raw, name, encoding, cautions)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise ModelError(f"separator must be one character, such as ';'; not {separator!r}.")
    separator = separator or _guess_separator(text)
    if separator == " " and '"' not in text:
        text = re.sub(r"(?m)^ +| +$| +(?= )", "", text) if "  " in text or " \n" in text or "\n " in text else text
        text = text.strip(" ")
    if len(text) > MOST_CELLS:
        check_cells(name, text.count(separator) + text.count("\n"))
    simple = separator.isascii() and not (separator == " " and '"' in text)
    if simple and (grid := _split(text, separator)) is not None:
        return grid, separator
    if separator != " ":
        # Spaces after a closing quotation mark are not text.
        text = re.sub(rf'(?<!")" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    return Grid.of(_records(text, separator, strict=True)), separator
