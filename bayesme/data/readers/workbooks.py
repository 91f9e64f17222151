"""Spreadsheets."""

import io
import re
import zipfile
from dataclasses import dataclass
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
_FEW, _FAR_ROWS, _FAR_COLUMNS = 10, 1000, 100


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))


def _past_a_gap(positions: np.ndarray, gap: int) -> np.ndarray:
    last = np.sort(positions)[-_FEW - 1 :]
    gaps = np.flatnonzero(np.diff(last) > gap)
    return positions > (last[gaps[0]] if len(gaps) else np.inf)


@dataclass(frozen=True)
class _Survey:
    """What a sheet's XML shows before its values are read."""

    size: tuple[int, int]
    strays: list[str]
    uncomputed: list[tuple[int, int]]
    """The row and column, from 1, of each formula that has no stored value."""

    @classmethod
    def of(cls, xml: bytes, *, calculated: bool) -> "_Survey":
        cells = re.findall(_CELL, xml)
        numbers = {letters: _column_number(letters) for letters in {letters for letters, _ in cells}}
        rows, columns = np.array([int(row) for _, row in cells]), np.array([numbers[own] for own, _ in cells])
        far = _past_a_gap(rows, _FAR_ROWS) | _past_a_gap(columns, _FAR_COLUMNS)
        formulas = re.findall(_FORMULA + rb"(?:<v>([^<]*)</v>)?", xml) if b"<f" in xml else []
        # Some programs store 0 for every formula, and ask the spreadsheet to calculate when it opens the file.
        blank = (b"", b"0") if not calculated and all(value in (b"", b"0") for *_, value in formulas) else (b"",)
        # A formula that gave empty text is stored as such.
        texts = set(re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]* t="str"', xml)) if formulas else set()
        return cls(
            (int(rows.max(initial=0)), int(columns.max(initial=0))),
            [b"".join(cells[i]).decode() for i in np.flatnonzero(far)],
            [(int(row), numbers[own]) for own, row, value in formulas if value in blank and (own, row) not in texts],
        )


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """The file that holds each sheet of an xlsx workbook."""
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/") for link in links}
    return {
        sheet.get("name", ""): targets[key]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for attribute, key in sheet.attrib.items()
        if attribute.endswith("}id") and targets.get(key) in archive.namelist()
    }


def _without_cells(archive: zipfile.ZipFile, member: str, cells: list[str]) -> bytes:
    """The workbook less some cells. A sheet is read as a full rectangle, which one far cell makes vast."""
    content, pattern = io.BytesIO(), f'(?s)<c r="(?:{"|".join(cells)})".*?</c>'.encode()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, re.sub(pattern, b"", archive.read(name)) if name == member else archive.read(name))
    return content.getvalue()


def read_sheet(
    raw: bytes, name: str, sheet: str | int | None, cautions: list[DataWarning]
) -> tuple[Grid, list[tuple[int, int]]]:
    """A sheet's cells, and the rows and columns (from 1) of its formulas that have no stored value."""
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(raw)) if zipfile.is_zipfile(io.BytesIO(raw)) else None
    if archive is not None:
        check_bytes(name, sum(member.file_size for member in archive.infolist()))
    members = {} if archive is None else _members(archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = book.sheet_names

    def is_filled(own: str) -> bool:
        if archive is None or own not in members:
            return bool(book.get_sheet_by_name(own).height)
        return bool(re.search(rb"<(?:\w+:)?(?:v|is|f)[ >]", archive.read(members[own])))

    if sheet is None:
        filled = names if len(names) == 1 else [*filter(is_filled, names)] or names[:1]
        sheet = filled[0]
        if len(filled) > 1:
            cautions.append(
                DataWarning(
                    f"{name} has the sheets {listing(filled)}, and the first was read. Pass sheet= to "
                    "bm.read_table for another."
                )
            )
    if isinstance(sheet, int) and str(sheet) not in names and 0 <= sheet < len(names):
        sheet = names[sheet]
    choose("sheet", sheet := str(sheet), names)
    uncomputed = []
    if archive is not None and sheet in members:
        calculated = b'fullCalcOnLoad="1"' not in archive.read("xl/workbook.xml")
        survey = _Survey.of(archive.read(members[sheet]), calculated=calculated)
        check_size(name, *survey.size)
        uncomputed = survey.uncomputed
        if survey.strays:
            book = CalamineWorkbook.from_filelike(io.BytesIO(_without_cells(archive, members[sheet], survey.strays)))
            cautions.append(
                DataWarning(
                    f"{name} has a stray cell far from its table, {listing(survey.strays)}, which was left out."
                )
            )
    found = book.get_sheet_by_name(sheet)
    check_size(name, found.height, found.width)
    rows = found.to_python(skip_empty_area=False)
    for row, column in uncomputed:
        if row <= len(rows) and column <= len(rows[row - 1]):
            rows[row - 1][column - 1] = ""
    return Grid.of(enumerate(rows, start=1), typed=True), uncomputed
