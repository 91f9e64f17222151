"""Files whose columns have types of their own: Parquet, and those of R, Stata, SPSS and SAS."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz

from bayesme.base.arguments import choose
from bayesme.base.exceptions import DataError, DataWarning, listing
from bayesme.data.readers.archives import decompressed
from bayesme.data.readers.limits import check_size
from bayesme.data.readers.options import Options

_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
R_SUFFIXES = (".rds", ".rda", ".rdata")
SUFFIXES = (".parquet", ".pq", *_STATISTICAL, *R_SUFFIXES)

type ValueLabels = Mapping[str, Mapping[Any, str]]
"""For some columns, the label of each code."""


def _code_as_text(code: Any) -> str:
    return f"{code:.15g}" if isinstance(code, float) else str(code)


def apply_labels(frame: pd.DataFrame, labels: ValueLabels, cautions: list[DataWarning]) -> None:
    """Put labels for codes, in the codes' order so that the lowest is the baseline. A measurement keeps its numbers."""
    partly_labelled = []
    for name, label_of in labels.items():
        codes = sorted(frame[name].dropna().unique().tolist())
        labelled_codes = [code for code in codes if code in label_of]
        if not labelled_codes:
            continue
        if len(labelled_codes) <= len(codes) / 2 and frame[name].dtype.kind in "if":
            examples = ", ".join(f"{code:g} = {label_of[code]!r}" for code in labelled_codes[:4])
            partly_labelled.append(f"{name!r} ({examples})")
            continue
        words = {code: label_of.get(code, _code_as_text(code)) for code in codes}
        categories = list(dict.fromkeys(words.values()))
        frame[name] = pd.Categorical(frame[name].map(words), categories)
    if partly_labelled:
        shown = "; ".join(partly_labelled[:8])
        if len(partly_labelled) > 8:
            shown += " and more"
        cautions.append(
            DataWarning(
                f"Only a few values have labels in {shown}, so the numbers were kept. If one stands for a missing "
                "value, pass it in na_values= to bm.read_table. For categories, write C() in the formula."
            )
        )


def _read_parquet(path: Path, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    check_size(name, metadata.num_rows, metadata.num_columns)
    frame = pd.read_parquet(path)
    # pandas would hide a column that it once wrote as the index.
    hidden = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(hidden) if hidden else frame


def _read_statistical(path: Path, name: str, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """Return the table and the value labels in a file of Stata, SPSS or SAS."""
    import pyreadstat

    suffix = path.suffix.lower()
    if suffix == ".xpt" and path.stat().st_size % 80:
        raise ValueError("it was cut short, within a record")
    read = getattr(pyreadstat, _STATISTICAL[suffix])
    options: dict[str, Any] = {} if encoding is None else {"encoding": encoding}
    _, metadata = read(str(path), metadataonly=True, **options)
    check_size(name, metadata.number_rows or 0, metadata.number_columns)
    frame, metadata = read(str(path), **options)
    catalogue_path = path.with_suffix(".sas7bcat")
    if suffix != ".sas7bdat" or not catalogue_path.exists():
        return frame, metadata.variable_value_labels
    _, catalogue = pyreadstat.read_sas7bcat(str(catalogue_path), **options)
    labels = {
        column: catalogue.value_labels[sas_format]
        for column, sas_format in metadata.variable_to_label.items()
        if sas_format in catalogue.value_labels
    }
    return frame, labels


@dataclass(frozen=True)
class _Labelled:
    """A column that R's haven package read from Stata, SPSS or SAS."""

    codes: Any
    labels: Mapping[Any, str]


def _unmasked(values: Any) -> Any:
    """Return a column without its mask. R's missing integers and truth values come as masked arrays."""
    if not np.ma.is_masked(values):
        return np.asarray(values) if isinstance(values, np.ndarray) else values
    if values.dtype == bool:
        return pd.arrays.BooleanArray(values.data, values.mask)
    return values.astype(float).filled(np.nan)


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Index(np.asarray(attributes["levels"]).tolist())
    # addNA() makes a level of the missing values.
    level_positions = np.where(levels.isna(), -1, levels.notna().cumsum() - 1)
    # R's codes count from 1, which leaves 0 for a missing one.
    positions = np.r_[-1, level_positions][np.ma.filled(codes, 0)]
    return pd.Categorical.from_codes(positions, levels.dropna(), ordered="ordered" in attributes["class"])


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(_unmasked(days), unit="D")


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Return times as R shows them: with no zone, by the computer's clock as it stood then, summer time included."""
    zone = str(np.atleast_1d(attributes.get("tzone", ""))[0]) or tz.gettz()
    return pd.to_datetime(_unmasked(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _r_long_integers(bits: Any, attributes: Mapping[str, Any]) -> pd.arrays.IntegerArray:
    """Return bit64's integers, which it stores in the bits of floats, with the lowest for a missing value."""
    integers = np.asarray(bits, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == -(2**63))


def _r_labelled(codes: Any, attributes: Mapping[str, Any]) -> _Labelled:
    values = _unmasked(codes)
    if values.dtype.kind == "f":
        low, high = attributes.get("na_range", (np.inf, np.inf))
        is_missing = np.isin(values, attributes.get("na_values", [])) | ((values >= low) & (values <= high))
        values = np.where(is_missing, np.nan, values)
    # A named vector comes as a DataArray of the codes, whose one coordinate holds their labels.
    labelled_codes = attributes.get("labels")
    coordinates = list(getattr(labelled_codes, "coords", {}).values())
    if not coordinates:
        return _Labelled(values, {})
    labels = zip(np.asarray(labelled_codes).tolist(), coordinates[0].values.tolist(), strict=True)
    return _Labelled(values, dict(labels))


def _r_table(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> tuple[pd.DataFrame, ValueLabels]:
    """Return a data frame's vectors, without the columns that are lists or matrices; and their value labels."""
    names = pd.Index(attributes["names"].tolist())
    if len(columns) < len(names):
        raise DataError(
            f"More than one column is named {listing(names[names.duplicated()].unique())}. Rename them in R."
        )
    vectors = {}
    labels = {}
    for name, column in columns.items():
        if isinstance(column, _Labelled):
            labels[str(name)] = column.labels
            column = column.codes
        if isinstance(column, list | tuple):
            continue
        values = _unmasked(column)
        # scale() returns a matrix of one column.
        if np.shape(values)[1:] == (1,):
            values = values[:, 0]
        if np.ndim(values) == 1:
            vectors[str(name)] = values
    return pd.DataFrame(vectors), labels


_R_CLASSES: dict[Any, Any] = {
    "data.frame": _r_table,
    "factor": _r_factor,
    "haven_labelled": _r_labelled,
    "Date": _r_dates,
    "POSIXct": _r_times,
    "integer64": _r_long_integers,
}


def _r_objects(node: Any) -> Iterator[tuple[str, Any]]:
    """Yield the named items of a pairlist, as an .rda file or an object's attributes are; or else the object alone."""
    if node.info.type.name != "LIST":
        yield "", node
    while node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        item, node = node.value
        yield symbol.value.value.decode(errors="replace"), item


def _r_tables(path: Path, encoding: str | None) -> dict[str, tuple[pd.DataFrame, ValueLabels]]:
    """Return a file's data frames by name. The rdata package evaluates none of the code that a file may hold."""
    import rdata

    tables = {}
    with warnings.catch_warnings():
        # It warns of each class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(decompressed(path), extension=path.suffix.lower())
        encoding = encoding or parsed.extra.encoding or "utf-8"
        convert = partial(rdata.conversion.convert, constructor_dict=_R_CLASSES, default_encoding=encoding)
        for name, item in _r_objects(parsed.object):
            attributes = {} if item.attributes is None else dict(_r_objects(item.attributes))
            # A workspace may hold functions and fitted models too, which are left as they are.
            if "class" in attributes and "data.frame" in convert(attributes["class"]):
                tables[name] = convert(item)
    return tables


def _read_r(path: Path, name: str, options: Options) -> tuple[pd.DataFrame, ValueLabels]:
    tables = _r_tables(path, options.encoding)
    if not tables:
        raise DataError(f"{name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if options.sheet is None and len(tables) > 1:
        raise DataError(f"{name} holds the data frames {listing(tables)}. Pass sheet= to bm.read_table to choose one.")
    chosen = next(iter(tables)) if options.sheet is None else str(options.sheet)
    choose("data frame", chosen, tables)
    frame, labels = tables[chosen]
    check_size(name, *frame.shape)
    return frame, labels


def read_typed(path: Path, name: str, options: Options) -> tuple[pd.DataFrame, ValueLabels]:
    """Return a file's table with its codes, and their labels."""
    suffix = path.suffix.lower()
    if suffix in R_SUFFIXES:
        return _read_r(path, name, options)
    if suffix in _STATISTICAL:
        return _read_statistical(path, name, options.encoding)
    return _read_parquet(path, name), {}
