"""Spreadsheets."""

import io
import re
import zipfile
from collections.abc import Callable
from functools import cache
from xml.etree import ElementTree

import numpy as np

from bayesme.base.arguments import choose
from bayesme.base.exceptions import DataWarning, listing
from bayesme.data.readers.grid import Grid
from bayesme.data.readers.limits import check_bytes, check_size

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_CELL = rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>'
_FORMULA = _CELL + rb"<f[^>]*(?:/>|>[^<]*</f>)"
# A cell is stray if it is one of a few, this many rows or columns past all the others.
_FEW = 10
_FAR_ROWS = 1000
_FAR_COLUMNS = 100


@cache
def _column_number(letters: bytes) -> int:
    """Return the number of a column such as AB, counting from 1."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _past_a_gap(positions: np.ndarray, gap: int) -> np.ndarray:
    """Return which positions are among the last few, and more than `gap` beyond the others."""
    last = np.sort(positions)[-_FEW - 1 :]
    before_gaps = last[:-1][np.diff(last) > gap]
    return positions > (before_gaps[0] if len(before_gaps) else np.inf)


def _uncomputed_formulas(xml: bytes, *, calculated: bool) -> list[tuple[int, int]]:
    """Return the row and column, from 1, of each formula in a sheet that has no stored value."""
    if b"<f" not in xml:
        return []
    formulas = re.findall(_FORMULA + rb"(?:<v>([^<]*)</v>)?", xml)
    blanks = {b""}
    # Some programs store 0 for every formula, and ask the spreadsheet to calculate when it opens the file.
    if not calculated and all(value in (b"", b"0") for _, _, value in formulas):
        blanks.add(b"0")
    # A formula that gave empty text is stored as such.
    text_cells = set(re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]* t="str"', xml))
    return [
        (int(row), _column_number(letters))
        for letters, row, value in formulas
        if value in blanks and (letters, row) not in text_cells
    ]


def _stray_cells(xml: bytes, name: str) -> list[str]:
    """Return the addresses of a sheet's cells that lie far from its table. Refuse a sheet that is too large."""
    addresses = re.findall(_CELL, xml)
    rows = np.array([int(row) for _, row in addresses])
    columns = np.array([_column_number(letters) for letters, _ in addresses])
    check_size(name, int(rows.max(initial=0)), int(columns.max(initial=0)))
    is_stray = _past_a_gap(rows, _FAR_ROWS) | _past_a_gap(columns, _FAR_COLUMNS)
    return [b"".join(addresses[i]).decode() for i in np.flatnonzero(is_stray)]


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the file that holds each sheet of an xlsx workbook. Any other format has none."""
    files = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= files:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/") for link in links}
    sheet_files = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        for attribute, link_id in sheet.attrib.items():
            if attribute.endswith("}id") and targets.get(link_id) in files:
                sheet_files[sheet.get("name", "")] = targets[link_id]
    return sheet_files


def _without_cells(archive: zipfile.ZipFile, sheet_file: str, addresses: list[str]) -> bytes:
    """Return the workbook less some cells. A sheet is read as a full rectangle, which one far cell makes vast."""
    pattern = f'(?s)<c r="(?:{"|".join(addresses)})".*?</c>'.encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for file in archive.namelist():
            content = archive.read(file)
            if file == sheet_file:
                content = re.sub(pattern, b"", content)
            copy.writestr(file, content)
    return buffer.getvalue()


def _first_filled_sheet(
    sheets: list[str], is_filled: Callable[[str], bool], name: str, cautions: list[DataWarning]
) -> str:
    if len(sheets) == 1:
        return sheets[0]
    filled = [sheet for sheet in sheets if is_filled(sheet)]
    if len(filled) > 1:
        cautions.append(
            DataWarning(
                f"{name} has the sheets {listing(filled)}, and the first was read. Pass sheet= to "
                "bm.read_table for another."
            )
        )
    return filled[0] if filled else sheets[0]


def _sheet_name(sheet: str | int, sheets: list[str]) -> str:
    """Return the name of a sheet that is given by name or by position. A sheet called 2024 is taken by its name."""
    if isinstance(sheet, int) and str(sheet) not in sheets and 0 <= sheet < len(sheets):
        return sheets[sheet]
    choose("sheet", str(sheet), sheets)
    return str(sheet)


def read_sheet(
    raw: bytes, name: str, sheet: str | int | None, cautions: list[DataWarning]
) -> tuple[Grid, list[tuple[int, int]]]:
    """Return a sheet's cells, and the rows and columns (from 1) of its formulas that have no stored value."""
    from python_calamine import CalamineWorkbook

    archive = None
    sheet_files = {}
    if zipfile.is_zipfile(io.BytesIO(raw)):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        check_bytes(name, sum(file.file_size for file in archive.infolist()))
        sheet_files = _sheet_files(archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))

    def is_filled(candidate: str) -> bool:
        if archive is None or candidate not in sheet_files:
            return bool(book.get_sheet_by_name(candidate).height)
        return bool(re.search(rb"<(?:\w+:)?(?:v|is|f)[ >]", archive.read(sheet_files[candidate])))

    if sheet is None:
        sheet = _first_filled_sheet(book.sheet_names, is_filled, name, cautions)
    sheet = _sheet_name(sheet, book.sheet_names)

    uncomputed = []
    if archive is not None and sheet in sheet_files:
        xml = archive.read(sheet_files[sheet])
        strays = _stray_cells(xml, name)
        if strays:
            book = CalamineWorkbook.from_filelike(io.BytesIO(_without_cells(archive, sheet_files[sheet], strays)))
            cautions.append(
                DataWarning(f"{name} has a stray cell far from its table, {listing(strays)}, which was left out.")
            )
        calculated = b'fullCalcOnLoad="1"' not in archive.read("xl/workbook.xml")
        uncomputed = _uncomputed_formulas(xml, calculated=calculated)

    worksheet = book.get_sheet_by_name(sheet)
    check_size(name, worksheet.height, worksheet.width)
    rows = worksheet.to_python(skip_empty_area=False)
    for row, column in uncomputed:
        if row <= len(rows) and column <= len(rows[row - 1]):
            rows[row - 1][column - 1] = ""
    return Grid.of_values(rows), uncomputed
