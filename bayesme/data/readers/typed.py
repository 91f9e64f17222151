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


def apply_labels(frame: pd.DataFrame, labels: ValueLabels, cautions: list[DataWarning]) -> None:
    """Put labels for codes, in the codes' order so that the lowest is the baseline. A measurement keeps its numbers."""
    partial = []
    for name, own in labels.items():
        codes = sorted(frame[name].dropna().unique().tolist())
        if not (known := [code for code in codes if code in own]):
            continue
        if len(known) <= len(codes) / 2 and frame[name].dtype.kind in "if":
            partial.append(f"{name!r} ({', '.join(f'{code:g} = {own[code]!r}' for code in known[:4])})")
            continue
        words = [own.get(code, f"{code:.15g}" if isinstance(code, float) else str(code)) for code in codes]
        named = frame[name].map(dict(zip(codes, words, strict=True)))
        frame[name] = pd.Categorical(named, list(dict.fromkeys(words)))
    if partial:
        cautions.append(
            DataWarning(
                f"Only a few values have labels in {'; '.join(partial[:8])}{' and more' * (len(partial) > 8)}, so the "
                "numbers were kept. If one stands for a missing value, pass it in na_values= to bm.read_table. For "
                "categories, write C() in the formula."
            )
        )


def _parquet(path: Path, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    described = parquet.read_metadata(path)
    check_size(name, described.num_rows, described.num_columns)
    frame = pd.read_parquet(path)
    # pandas would hide a column that it once wrote as the index.
    named = [own for own in frame.index.names if own is not None and own not in frame]
    return frame.reset_index(named) if named else frame


def _statistical(path: Path, name: str, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    import pyreadstat

    if path.suffix.lower() == ".xpt" and path.stat().st_size % 80:
        raise ValueError("it was cut short, within a record")
    read = getattr(pyreadstat, _STATISTICAL[path.suffix.lower()])
    options: dict[str, Any] = {} if encoding is None else {"encoding": encoding}
    described = read(str(path), metadataonly=True, **options)[1]
    check_size(name, described.number_rows or 0, described.number_columns)
    frame, described = read(str(path), **options)
    if path.suffix.lower() == ".sas7bdat" and (catalogue := path.with_suffix(".sas7bcat")).exists():
        formats = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
        return frame, {column: formats[own] for column, own in described.variable_to_label.items() if own in formats}
    return frame, described.variable_value_labels


@dataclass(frozen=True)
class _Labelled:
    """A column that R's haven package read from Stata, SPSS or SAS."""

    codes: Any
    labels: Mapping[Any, str]


def _plain(values: Any) -> Any:
    """R's missing integers and truth values come as masked arrays."""
    if not np.ma.is_masked(values):
        return np.asarray(values) if isinstance(values, np.ndarray) else values
    if values.dtype == bool:
        return pd.arrays.BooleanArray(values.data, values.mask)
    return values.astype(float).filled(np.nan)


def _r_factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Index(np.asarray(attributes["levels"]).tolist())
    # addNA() makes a level of the missing values.
    positions = np.r_[np.where(levels.isna(), -1, levels.notna().cumsum() - 1), -1][np.ma.filled(codes, 0) - 1]
    return pd.Categorical.from_codes(positions, levels.dropna(), ordered="ordered" in attributes["class"])


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """With no zone, R shows the computer's own clock as it stood at each of the times, summer time included."""
    zone = str(np.atleast_1d(attributes.get("tzone", ""))[0]) or tz.gettz()
    return pd.to_datetime(_plain(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _r_table(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> tuple[pd.DataFrame, ValueLabels]:
    if len(columns) < len(names := pd.Index(attributes["names"].tolist())):
        raise DataError(
            f"More than one column is named {listing(names[names.duplicated()].unique())}. Rename them in R."
        )
    values = {
        str(name): _plain(getattr(own, "codes", own) if isinstance(own, _Labelled) else own)
        for name, own in columns.items()
    }
    # scale() returns a matrix of one column.
    values = {
        name: own[:, 0] if np.shape(own)[1:] == (1,) else own
        for name, own in values.items()
        if not isinstance(own, list | tuple)
    }
    labels = {str(name): own.labels for name, own in columns.items() if isinstance(own, _Labelled)}
    return pd.DataFrame({name: own for name, own in values.items() if np.ndim(own) == 1}), labels


def _r_labelled(codes: Any, attributes: Mapping[str, Any]) -> _Labelled:
    labels = attributes.get("labels")
    names = [own.values.tolist() for own in getattr(labels, "coords", {}).values()]
    values = _plain(codes)
    if values.dtype.kind == "f":
        low, high = attributes.get("na_range", (np.inf, np.inf))
        values = np.where(
            np.isin(values, attributes.get("na_values", [])) | ((values >= low) & (values <= high)), np.nan, values
        )
    return _Labelled(values, dict(zip(np.asarray(labels).tolist(), names[0], strict=True)) if names else {})


_R_CLASSES: dict[Any, Any] = {
    "data.frame": _r_table,
    "factor": _r_factor,
    "haven_labelled": _r_labelled,
    "Date": lambda days, _: pd.to_datetime(_plain(days), unit="D"),
    "POSIXct": _r_times,
    "integer64": lambda bits, _: pd.arrays.IntegerArray(own := np.asarray(bits, float).view(np.int64), own == -(2**63)),
}


def _r_objects(parsed: Any) -> Iterator[tuple[str, Any]]:
    """The named items of a pairlist, as an .rda file or an object's attributes are; or else the object alone."""
    if parsed.info.type.name != "LIST":
        yield "", parsed
    while parsed.info.type.name == "LIST":
        tag, (item, parsed) = parsed.tag, parsed.value
        yield (tag.referenced_object or tag).value.value.decode(errors="replace"), item


def _from_r(path: Path, name: str, options: Options) -> tuple[pd.DataFrame, ValueLabels]:
    """The rdata package parses R's format in Python, and evaluates none of the code that a file may hold."""
    import rdata

    with warnings.catch_warnings():
        # It warns of each class that it passes over, such as a tibble's.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(decompressed(path), extension=path.suffix.lower())
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        convert = partial(rdata.conversion.convert, constructor_dict=_R_CLASSES, default_encoding=encoding)
        tables = {}
        for key, own in _r_objects(parsed.object):
            attributes = {} if own.attributes is None else dict(_r_objects(own.attributes))
            # A workspace may hold functions and fitted models too, which are left as they are.
            if "class" in attributes and "data.frame" in convert(attributes["class"]):
                tables[key] = convert(own)
    if not tables:
        raise DataError(f"{name} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if options.sheet is None and len(tables) > 1:
        raise DataError(f"{name} holds the data frames {listing(tables)}. Pass sheet= to bm.read_table to choose one.")
    choose("data frame", chosen := next(iter(tables)) if options.sheet is None else str(options.sheet), tables)
    check_size(name, *tables[chosen][0].shape)
    return tables[chosen]


def read_typed(path: Path, name: str, options: Options) -> tuple[pd.DataFrame, ValueLabels]:
    """The table with its codes, and their labels."""
    if path.suffix.lower() in R_SUFFIXES:
        return _from_r(path, name, options)
    return (
        _statistical(path, name, options.encoding)
        if path.suffix.lower() in _STATISTICAL
        else (_parquet(path, name), {})
    )
