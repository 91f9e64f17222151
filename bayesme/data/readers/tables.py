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


def _distinct(names: list[str], number: bool, source: str) -> list[str]:
    index = pd.Index(names)
    if not index.has_duplicates:
        return names
    if not number:
        raise DataError(
            f"More than one column of {source} is named {listing(index[index.duplicated()].unique())}. Rename them, "
            "or pass repeated='number' to bm.read_table to call the later ones name_2, name_3 and so on."
        )
    taken, numbered, last = set(names), [], dict.fromkeys(names, 1)
    for name, repeated in zip(names, index.duplicated(), strict=True):
        own = name
        while repeated and own in taken:
            last[name] += 1
            own = f"{name}_{last[name]}"
        taken.add(own)
        numbered.append(own)
    return numbered


def _check_options(suffix: str, name: str, options: Options) -> None:
    unused = (
        ["separator", "encoding"] if suffix in workbooks.SUFFIXES else [] if suffix in typed.R_SUFFIXES else ["sheet"]
    )
    if suffix in typed.SUFFIXES:
        unused += ["header", "separator", "decimal", "dayfirst"]
    if suffix == ".por":
        # The format names its own characters.
        unused += ["encoding"]
    if given := [key for key in unused if getattr(options, key) is not None]:
        raise ModelError(f"{given[0]}= has no meaning for {name}. Leave it out.")
    if suffix == ".inp":
        raise DataError(f"{name} is a file of Program MARK. Read it with bm.Captures.from_inp.")


def _tidier(options: Options, name: str, unit: str, places: np.ndarray, cautions: list[DataWarning]) -> Tidier:
    def where(mask: np.ndarray) -> str:
        return f"{unit}{'s' * int(mask.sum() > 1)} {listing(places[mask].tolist(), 5)} of {name}"

    return Tidier(options, name, where, cautions)


def _without_codes(frame: pd.DataFrame, options: Options) -> None:
    for name in frame.columns if options.na_values else ():
        codes, column = options.missing_numbers(name), frame[name]
        if codes and column.dtype.kind in "iuf" and (found := column.isin(codes)).any():
            frame[name] = column.mask(found)


def _read_typed(path: Path, name: str, options: Options, cautions: list[DataWarning]) -> pd.DataFrame:
    frame, labels = typed.read_typed(path, name, options)
    names = _distinct([str(own).strip() for own in frame.columns], options.repeated == "number", name)
    labels = {new: labels[old] for old, new in zip(frame.columns, names, strict=True) if old in labels}
    frame.columns, frame.attrs = pd.Index(names), {}
    _without_codes(frame, options)
    typed.apply_labels(frame, labels if options.labels else {}, cautions)
    places = np.arange(len(frame)) + 1
    tidier = _tidier(options, name, "row", places, cautions)
    for own in frame.columns[[dtype.kind not in "iufbMm" for dtype in frame.dtypes]]:
        frame[own] = tidier.tidy(frame[own])
    # A Parquet file may bring an index of its own, by which messages then name its rows.
    source.set_origin(frame, name, "row", places if frame.index.equals(pd.RangeIndex(len(frame))) else None)
    return frame


def _read_cells(raw: bytes, suffix: str, name: str, options: Options, cautions: list[DataWarning]) -> pd.DataFrame:
    separator, uncomputed = None, list[tuple[int, int]]()
    if is_workbook := suffix in workbooks.SUFFIXES:
        grid, uncomputed = workbooks.read_sheet(raw, name, options.sheet, cautions)
    else:
        grid, separator = delimited.read_grid(raw, name, options.encoding, options.separator, cautions)
    sheet = layout.Sheet(grid, name, "row" if is_workbook else "line", separator)
    columns, rows = layout.find_table(sheet, options.header, cautions)
    names, places = _distinct(list(columns.values()), options.repeated == "number", name), grid.places[rows]
    tidier = _tidier(options, name, sheet.unit, places, cautions)
    frame = tidier.frame(names, *grid.columns(rows, list(columns)), separator)
    _without_codes(frame, options)
    cautions += layout.unlabelled_summary(frame, name)
    source.set_origin(frame, name, sheet.unit, places)
    lines = set(places.tolist()) if uncomputed else set()
    blank = {column - 1 for row, column in uncomputed if row in lines}
    if empty := [own for j, own in zip(columns, names, strict=True) if j in blank]:
        frame.attrs[source.UNCOMPUTED] = empty
        cautions.append(DataWarning(source.uncomputed_message(empty)))
    return frame


def read(path: Path, options: Options) -> pd.DataFrame:
    """The table in a file of any format."""
    name, suffix, raw, cautions = path.name, path.suffix.lower(), None, list[DataWarning]()
    with _explained(path):
        if suffix in archives.SUFFIXES:
            inner, raw, chosen = archives.unpack(path, options.sheet)
            suffix, options = PurePath(inner).suffix.lower(), replace(options, sheet=None) if chosen else options
        _check_options(suffix, name, options)
        check_bytes(name, path.stat().st_size)
        if suffix not in typed.SUFFIXES:
            frame = _read_cells(path.read_bytes() if raw is None else raw, suffix, name, options, cautions)
        elif raw is None:
            frame = _read_typed(path, name, options, cautions)
        else:
            with tempfile.TemporaryDirectory() as folder:
                (unpacked := Path(folder, f"table{suffix}")).write_bytes(raw)
                frame = _read_typed(unpacked, name, options, cautions)
    for own in options.na_values if isinstance(options.na_values, dict) else ():
        choose("column in na_values=", own, frame.columns)
    if options.text:
        frame.attrs[source.VERBATIM] = list(options.text)
    source.notify(frame, *cautions)
    return frame


def read_for_model(file: source.TableFile, roles: Mapping[str, Any]) -> pd.DataFrame:
    """The table, for a model that knows which columns are `text`, `ids` or `categories`."""
    options = Options(**file.options)
    asked, roles = list(options.text), dict(roles)
    frame = read(file.path, replace(options, text=[*asked, *roles.pop("text", ())], **roles))
    for name in asked:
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
    options = {"sheet": sheet, "header": header, "separator": separator, "decimal": decimal, "dayfirst": dayfirst}
    tidying = {"encoding": encoding, "text": text, "repeated": repeated, "na_values": na_values, "labels": labels}
    return read_for_model(source.TableFile(as_path(path), {**options, **tidying, "dates": True}), {})
