"""Read a table from a file, as people really save one."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.base.files import as_path
from bayesme.data import source
from bayesme.data.readers import archives, delimited, layout, typed, workbooks
from bayesme.data.readers.cells import Tidier
from bayesme.data.readers.limits import check_bytes
from bayesme.data.readers.options import Options


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn any failure to read a file into a DataError that names it."""
    try:
        yield
    except (DataError, ModelError, MemoryError, ImportError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    # Each format's library has exceptions of its own.
    except Exception as error:
        raise DataError(
            f"Cannot read {path.name} as a {path.suffix or 'text'} file ({error}). It may be damaged, or in another "
            "format than its name says."
        ) from error


def _distinct_names(names: list[str], file: str, options: Options) -> list[str]:
    """Return the columns' names with any repeats numbered, if the options allow that."""
    index = pd.Index(names)
    if not index.has_duplicates:
        return names
    if options.repeated != "number":
        raise DataError(
            f"More than one column of {file} is named {listing(index[index.duplicated()].unique())}. Rename them, "
            "or pass repeated='number' to bm.read_table to call the later ones name_2, name_3 and so on."
        )
    taken = set(names)
    last_number = dict.fromkeys(names, 1)
    distinct = []
    for name, is_repeat in zip(names, index.duplicated(), strict=True):
        new_name = name
        while is_repeat and new_name in taken:
            last_number[name] += 1
            new_name = f"{name}_{last_number[name]}"
        taken.add(new_name)
        distinct.append(new_name)
    return distinct


def _check_options(suffix: str, name: str, options: Options) -> None:
    meaningless = []
    if suffix in workbooks.SUFFIXES:
        meaningless += ["separator", "encoding"]
    elif suffix not in typed.R_SUFFIXES:
        meaningless += ["sheet"]
    if suffix in typed.SUFFIXES:
        meaningless += ["header", "separator", "decimal", "dayfirst"]
    if suffix == ".por":
        # The format names its own characters.
        meaningless += ["encoding"]
    for option in meaningless:
        if getattr(options, option) is not None:
            raise ModelError(f"{option}= has no meaning for {name}. Leave it out.")
    if suffix == ".inp":
        raise DataError(f"{name} is a file of Program MARK. Read it with bm.Captures.from_inp.")


def _empty_missing_codes(frame: pd.DataFrame, options: Options) -> None:
    """Empty, in place, the numbers that the user says stand for a missing value."""
    for name in frame.columns:
        codes = options.missing_numbers(name)
        if codes and frame[name].dtype.kind in "iuf":
            is_code = frame[name].isin(codes)
            if is_code.any():
                frame[name] = frame[name].mask(is_code)


def _read_typed(path: Path, name: str, options: Options, cautions: list[DataWarning]) -> pd.DataFrame:
    """Return the table in a file whose columns have types of their own."""
    frame, labels = typed.read_typed(path, name, options)
    names = _distinct_names([str(column).strip() for column in frame.columns], name, options)
    labels = {new: labels[old] for old, new in zip(frame.columns, names, strict=True) if old in labels}
    frame.columns = pd.Index(names)
    frame.attrs = {}
    _empty_missing_codes(frame, options)
    if options.labels:
        typed.apply_labels(frame, labels, cautions)
    places = np.arange(len(frame)) + 1
    tidier = Tidier(options, name, "row", places, cautions)
    for column, dtype in frame.dtypes.items():
        # Numbers, truth values and times need no tidying.
        if dtype.kind not in "iufbMm":
            frame[column] = tidier.tidy(frame[column])
    # A Parquet file may bring an index of its own, by which messages then name its rows.
    has_default_index = frame.index.equals(pd.RangeIndex(len(frame)))
    source.set_origin(frame, name, "row", places if has_default_index else None)
    return frame


def _read_cells(raw: bytes, suffix: str, name: str, options: Options, cautions: list[DataWarning]) -> pd.DataFrame:
    """Return the table in a workbook or a text file."""
    if suffix in workbooks.SUFFIXES:
        grid, uncomputed_cells = workbooks.read_sheet(raw, name, options.sheet, cautions)
        sheet = layout.Sheet(grid, name, "row", None)
    else:
        grid, separator = delimited.read_grid(raw, name, options.encoding, options.separator, cautions)
        sheet = layout.Sheet(grid, name, "line", separator)
        uncomputed_cells = []
    columns, rows = layout.find_table(sheet, options.header, cautions)
    names = _distinct_names(list(columns.values()), name, options)
    places = grid.places[rows]
    cells, is_fraction = grid.columns(rows, list(columns))
    frame = Tidier(options, name, sheet.unit, places, cautions).frame(names, cells, is_fraction, sheet.separator)
    _empty_missing_codes(frame, options)
    cautions += layout.unlabelled_summary(frame, name)
    source.set_origin(frame, name, sheet.unit, places)
    if uncomputed_cells:
        data_rows = set(places.tolist())
        positions = {column - 1 for row, column in uncomputed_cells if row in data_rows}
        uncomputed = [column for j, column in zip(columns, names, strict=True) if j in positions]
        if uncomputed:
            frame.attrs[source.UNCOMPUTED] = uncomputed
            cautions.append(DataWarning(source.uncomputed_message(uncomputed)))
    return frame


def _read_any_format(path: Path, options: Options, cautions: list[DataWarning]) -> pd.DataFrame:
    suffix = path.suffix.lower()
    unpacked = None
    if suffix in archives.SUFFIXES:
        inner_name, unpacked, used_sheet = archives.unpack(path, options.sheet)
        suffix = PurePath(inner_name).suffix.lower()
        if used_sheet:
            options = replace(options, sheet=None)
    _check_options(suffix, path.name, options)
    check_bytes(path.name, path.stat().st_size)
    if suffix not in typed.SUFFIXES:
        raw = path.read_bytes() if unpacked is None else unpacked
        return _read_cells(raw, suffix, path.name, options, cautions)
    if unpacked is None:
        return _read_typed(path, path.name, options, cautions)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"table{suffix}")
        copy.write_bytes(unpacked)
        return _read_typed(copy, path.name, options, cautions)


def _read(path: Path, options: Options) -> pd.DataFrame:
    """Return the table in a file of any format, and give the reader's warnings."""
    cautions: list[DataWarning] = []
    with _explained(path):
        frame = _read_any_format(path, options, cautions)
    if isinstance(options.na_values, dict):
        for name in options.na_values:
            choose("column in na_values=", name, frame.columns)
    if options.text:
        frame.attrs[source.VERBATIM] = list(options.text)
    source.notify(frame, *cautions)
    return frame


def read_for_model(file: source.TableFile, roles: Mapping[str, Any]) -> pd.DataFrame:
    """Return a file's table, for a model whose `roles` say which columns are `text`, `ids` or `categories`."""
    options = Options(**file.options)
    text = [*options.text, *roles.get("text", ())]
    frame = _read(file.path, replace(options, **{**roles, "text": text}))
    for name in options.text:
        choose("column in text=", name, frame.columns)
    return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    text: Sequence[str] = (),
    repeated: str = "raise",
    na_values: Sequence[float | str] | Mapping[str, Sequence[float | str]] | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, R, Stata, SPSS or SAS. What is ambiguous is warned of or refused.

    Every constructor that takes a path reads it this way. Each option is needed only if a message asks for it.

    Parameters
    ----------
    path : str or path
        Its extension says the format; any unknown one is delimited text. It may be packed, as .gz or .zip.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0; or the name of one table among several in an .rda or .zip.
    header : int, optional
        The line that holds the columns' names, counting from 1.
    separator : str, optional
        The character between cells.
    decimal : str, optional
        "." or ","; the other then stands between thousands.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April.
    encoding : str, optional
        Such as "cp1252".
    text : list of str
        Columns to keep as text, with their labels as written. ``NA`` and the like are still missing.
    repeated : str
        Whether to "raise" on two columns of one name, or to "number" the later ones.
    na_values : list or dict, optional
        Numbers and words that stand for a missing value, such as ``[-999, "?"]``; or such a list for each column.
    labels : bool
        Whether to put the value labels of a Stata, SPSS or SAS file in place of their codes.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("voles.csv").write_text("Field sheet\\n\\nid;weight\\n007;21,5\\n012;NA\\n")
    >>> bm.read_table("voles.csv").to_dict("list")
    {'id': ['007', '012'], 'weight': [21.5, nan]}
    """
    options = {
        "sheet": sheet,
        "header": header,
        "separator": separator,
        "decimal": decimal,
        "dayfirst": dayfirst,
        "encoding": encoding,
        "text": text,
        "repeated": repeated,
        "na_values": na_values,
        "labels": labels,
        "dates": True,
    }
    return read_for_model(source.TableFile(as_path(path), options), {})
