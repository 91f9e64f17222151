"""Read a table from a file, as people really save one."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayesme.core.exceptions import DataError, DataWarning, ModelError, choose, listing, warn, whole_number
from bayesme.core.table import NOTICES, as_path
from bayesme.io import binary, cells, delimited, layout
from bayesme.io.limits import MOST_BYTES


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
    if index.has_duplicates and not number:
        raise DataError(
            f"More than one column of {source} is named {listing(index[index.duplicated()].unique())}. Rename them, "
            "or pass repeated='number' to bm.read_table to call the later ones name_2, name_3 and so on."
        )
    seen: list[str] = []
    for name in names:
        seen.append(
            next(
                own
                for k in range(1, len(names) + 2)
                if (own := name if k == 1 else f"{name}_{k}") not in seen and (k == 1 or own not in names)
            )
        )
    return seen


def read(path: Path, options: dict[str, Any]) -> pd.DataFrame:
    """`options` are those of `read_table` and dates, whether to parse them; any may be left out."""
    options = (
        dict.fromkeys(["sheet", "header", "separator", "decimal", "dayfirst", "encoding", "dates"])
        | {"text": (), "repeated": "raise"}
        | options
    )
    suffix, cautions = path.suffix.lower(), list[DataWarning]()
    unused = ["separator", "encoding"] if suffix in binary.SPREADSHEETS else ["sheet"]
    unused += ["header", "separator", "decimal", "dayfirst"] * (suffix in binary.TYPED)
    if given := [key for key in unused if options[key] is not None]:
        raise ModelError(f"{given[0]}= has no meaning for {path.name}. Leave it out.")
    if suffix == ".inp":
        raise DataError(f"{path.name} is a file of Program MARK. Read it with bm.Captures.from_inp.")
    with _explained(path):
        if path.stat().st_size > MOST_BYTES:
            raise DataError(
                f"{path.name} is larger than {MOST_BYTES // 10**9} GB, the most that is read. Keep only the columns "
                "that the model needs."
            )
        if suffix in binary.TYPED:
            frame = binary.read_typed(path, options["encoding"])
            frame.columns = pd.Index(
                _distinct([str(name).strip() for name in frame.columns], options["repeated"] == "number", path.name)
            )
            for name in (
                name
                for name in frame
                if pd.api.types.infer_dtype(frame[name]) == "string" and name not in options["text"]
            ):
                frame[name] = cells.tidy_text(frame[name], cautions)
        else:
            if suffix in binary.SPREADSHEETS:
                rows, separator = binary.sheet_rows(path, options["sheet"], cautions), None
            else:
                rows, separator = delimited.read_rows(path, options["encoding"], options["separator"], cautions)
            names, columns = layout.find_table(rows, path.name, options["header"], cautions)
            named = dict(zip(_distinct(names, options["repeated"] == "number", path.name), columns, strict=True))
            frame = pd.DataFrame(cells.type_columns(named, path.name, separator, options, cautions))
            cautions += layout.unlabelled_totals(frame, path.name)
    warn(*cautions)
    frame.attrs |= {NOTICES: [*map(str, cautions)]} if cautions else {}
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
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, Stata, SPSS or SAS, tidying what is unambiguous and refusing what is not.

    Every constructor that takes a path reads it this way. Each option is needed only if a message asks for it.

    Parameters
    ----------
    path : str or path
        Its extension says the format; any unknown one is delimited text.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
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
    choose("value of repeated", repeated, ("raise", "number"))
    if decimal is not None:
        choose("decimal mark", decimal, (".", ","))
    if dayfirst not in (None, True, False):
        raise ModelError(f"dayfirst is True or False, not {dayfirst!r}.")
    header, text = (
        None if header is None else whole_number("header", header, 1),
        [text] if isinstance(text, str) else list(text),
    )
    options = {"sheet": sheet, "header": header, "separator": separator, "decimal": decimal, "dayfirst": dayfirst}
    frame = read(as_path(path), options | {"encoding": encoding, "text": text, "repeated": repeated, "dates": True})
    for name in text:
        choose("column in text=", name, map(str, frame.columns))
    return frame
