"""Spreadsheets, Parquet, and the files of Stata, SPSS and SAS."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bayesme.core.exceptions import DataError, DataWarning, choose, listing
from bayesme.io.limits import MOST_BYTES, check_size

SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
TYPED = (".parquet", ".pq", *_STATISTICAL)


def _check_workbook(path: Path) -> None:
    """A small file can unpack to a vast one, or hold one far cell, and a sheet is read as a full rectangle."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise DataError(
                f"{path.name} unpacks to more than {MOST_BYTES // 10**9} GB, the most that is read. Save the table as "
                "Parquet."
            )
        for member in (name for name in archive.namelist() if re.match(r"xl/worksheets/[^/]+\.xml", name)):
            rows = columns = 0
            with archive.open(member) as sheet:
                while chunk := sheet.read(2**22):
                    for letters, row in re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*[^/]>', chunk) or ():
                        rows, columns = (
                            max(rows, int(row)),
                            max(columns, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))),
                        )
            check_size(path.name, rows, columns)


def sheet_rows(path: Path, sheet: str | int | None, cautions: list[DataWarning]) -> Iterator[tuple[int, list[Any]]]:
    from python_calamine import CalamineWorkbook

    _check_workbook(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height] or names
        sheet = filled[0]
        if len(filled) > 1:
            cautions.append(
                DataWarning(
                    f"{path.name} has the sheets {listing(filled)}, and the first was read. Pass sheet= to "
                    "bm.read_table for another."
                )
            )
    if isinstance(sheet, int) and str(sheet) not in names and 0 <= sheet < len(names):
        sheet = names[sheet]
    choose("sheet", str(sheet), names)
    return enumerate(book.get_sheet_by_name(str(sheet)).to_python(skip_empty_area=False), start=1)


def _labelled(column: pd.Series, labels: dict[Any, str]) -> Any:
    """In the order of the codes, so that the lowest is the baseline. Labels on a few special codes leave it as text."""
    codes = sorted(column.dropna().unique())
    words = [labels.get(code, f"{code:.15g}" if isinstance(code, float) else str(code)) for code in codes]
    named = column.map(dict(zip(codes, words, strict=True)))
    if not set(codes) & set(labels):
        return column
    return pd.Categorical(named, list(dict.fromkeys(words))) if set(codes) <= set(labels) else named


def read_typed(path: Path, encoding: str | None) -> pd.DataFrame:
    if path.suffix.lower() not in _STATISTICAL:
        from pyarrow import parquet

        described = parquet.read_metadata(path)
        check_size(path.name, described.num_rows, described.num_columns)
        frame = pd.read_parquet(path)
        # pandas would hide a column that it once wrote as the index.
        named = [name for name in frame.index.names if name is not None and name not in frame]
        return frame.reset_index(named) if named else frame
    if path.suffix.lower() == ".xpt" and path.stat().st_size % 80:
        raise ValueError("it was cut short, within a record")
    import pyreadstat

    read = getattr(pyreadstat, _STATISTICAL[path.suffix.lower()])
    options = {} if encoding is None else {"encoding": encoding}
    described = read(str(path), metadataonly=True, **options)[1]
    check_size(path.name, described.number_rows or 0, described.number_columns)
    if path.suffix.lower() == ".sas7bdat" and (catalog := path.with_suffix(".sas7bcat")).exists():
        return read(str(path), catalog_file=str(catalog), **options)[0]
    frame, described = read(str(path), **options)
    for name, labels in described.variable_value_labels.items():
        frame[name] = _labelled(frame[name], labels)
    return frame
