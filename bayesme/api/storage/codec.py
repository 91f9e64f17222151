"""A model's arguments and a fit's results as JSON, and back. Only the kinds named here are built: no code runs."""

import base64
import datetime
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayesme.base.arguments import choose
from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.parameters.distributions import CONTINUOUS, Distribution
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import Parameter, Reparameterisation
from bayesme.data import source
from bayesme.formula.follow_up import FollowUp
from bayesme.formula.parsing import Formula, GroupTerm, check_factor
from bayesme.model.data import Data, Recorded
from bayesme.model.error_models import ERROR_MODELS, ErrorModel, ValidationStudy, error_arguments
from bayesme.model.error_models.labs import ByLab
from bayesme.model.spec import (
    CaptureSpec,
    CorrelationSpec,
    MeasurementSpec,
    ModelSpec,
    OutcomeSpec,
    PoolingSpec,
    Regressors,
    TestingSpec,
    TrueValueSpec,
)
from bayesme.model.structure.grouping import Groups
from bayesme.model.true_value import TrueValue
from bayesme.model.weighting.frequency import Frequencies
from bayesme.model.weighting.survey import Sampling, Survey
from bayesme.resolve.captures.captures import Captures, captures_to_store, restore_captures

_OF_SPEC: list[type] = [
    ModelSpec,
    OutcomeSpec,
    TrueValueSpec,
    MeasurementSpec,
    CorrelationSpec,
    CaptureSpec,
    PoolingSpec,
    TestingSpec,
    Regressors,
]
_OF_PARTS: list[type] = [Parameter, Reparameterisation, Formula, GroupTerm, ByLab, TrueValue, Survey]
_OF_DATA: list[type] = [Data, Recorded, FollowUp, Groups, Frequencies, Sampling]
RECORDS: dict[str, Any] = {kind.__name__: kind for kind in _OF_SPEC + _OF_PARTS + _OF_DATA}
"""The dataclasses that are stored field by field. To change a field of one is to change the format."""
# Booleans, numbers, times and durations: the kinds of NumPy array whose bytes hold no pointers.
_ARRAY_KINDS = "biufMm"
_WARNINGS = {kind.__name__: kind for kind in BayesmeWarning.__subclasses__()}


def fields_of(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name, without the copies that `asdict` makes."""
    return {entry.name: getattr(record, entry.name) for entry in fields(record)}


def map_tables(value: Any, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """Return an argument, a specification or its data with `change` applied to every table inside it."""
    if isinstance(value, pd.DataFrame):
        return change(value)
    if isinstance(value, Mapping):
        return {key: map_tables(item, change) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map_tables(item, change) for item in value)
    if isinstance(value, ModelSpec | OutcomeSpec | TrueValueSpec | MeasurementSpec | Data | Recorded):
        return replace(value, **map_tables(fields_of(value), change))
    if isinstance(value, Captures):
        return restore_captures(map_tables(captures_to_store(value), change))
    study = getattr(value, "validation", None)
    if isinstance(study, ValidationStudy):
        return replace(value, validation=ValidationStudy(change(study.table), study.true))
    return value


def _hashable(cell: Any) -> Any:
    return str(cell) if isinstance(cell, list | dict | set | np.ndarray) else cell


def _dtype_of_cells(dtype: Any) -> str:
    """Return the name of a nullable dtype, or else "text" or "object"."""
    name = str(dtype)
    if name == "boolean" or name.startswith(("Int", "UInt", "Float")):
        return name
    return "text" if pd.api.types.is_string_dtype(dtype) and dtype != np.dtype(object) else "object"


def _column(values: pd.Series | pd.Index) -> Any:
    """Return a column as an array if NumPy can hold it, and otherwise as codes and the distinct values."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categorical",
            "codes": encode(values.array.codes),
            "categories": encode(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in _ARRAY_KINDS:
        return encode(values.to_numpy())
    codes, distinct = pd.factorize(values.astype(object).map(_hashable))
    return {"kind": "cells", "codes": encode(codes), "values": encode(list(distinct)), "dtype": _dtype_of_cells(dtype)}


def _constructor_call(value: Any) -> tuple[type, Mapping[str, Any]] | None:
    """Return the class and the arguments that rebuild a value, or None if it is not stored in that way."""
    if type(value) in RECORDS.values():
        return type(value), fields_of(value)
    if isinstance(value, ErrorModel):
        return type(value), error_arguments(value)
    if isinstance(value, ValidationStudy):
        return ValidationStudy, {"table": value.table, "true": value.true}
    if isinstance(value, Captures):
        return Captures, captures_to_store(value)
    return None


def encode(value: Any) -> Any:
    """Return a value as JSON can hold it. Each dict in the result has a "kind", and an unknown value becomes text."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        return number if np.isfinite(number) else {"kind": "float", "value": repr(number)}
    if isinstance(value, list | tuple | range):
        items = [encode(item) for item in value]
        return {"kind": "tuple", "items": items} if isinstance(value, tuple) else items
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {
            "kind": "array",
            "dtype": value.dtype.str,
            "shape": value.shape,
            "bytes": base64.b64encode(value.tobytes()).decode(),
        }
    if isinstance(value, datetime.date):
        return {"kind": "time" if isinstance(value, datetime.datetime) else "date", "value": value.isoformat()}
    if isinstance(value, pd.Index):
        return {
            "kind": "index",
            "levels": [_column(value.get_level_values(i)) for i in range(value.nlevels)],
            "names": encode(list(value.names)),
        }
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, j]) for j in range(value.shape[1])]
        frame = {"index": encode(value.index), "names": encode(list(value.columns)), "columns": columns}
        return {"kind": "frame", **frame, "attrs": source.carried(value)}
    if isinstance(value, Prior):
        return {"kind": "Prior", "distribution": value.distribution, "parameters": dict(value.parameters)}
    if isinstance(value, Distribution):
        return {"kind": "Distribution", "distribution": value.distribution, "parameters": encode(value.parameters)}
    if isinstance(value, pd.Categorical):
        return _column(pd.Series(value))
    if isinstance(value, Term):
        return {"kind": "Term", "factors": [[factor.expr, factor.eval_method.value] for factor in value.factors]}
    if isinstance(value, BayesmeWarning):
        return {"kind": "warning", "class": type(value).__name__, "text": str(value)}
    if (call := _constructor_call(value)) is not None:
        kind, arguments = call
        return {"kind": kind.__name__, "arguments": encode(arguments)}
    if isinstance(value, TrueValue | Survey):
        # A user's subclass of either is stored as its parent.
        parent = Survey if isinstance(value, Survey) else TrueValue
        return encode(parent(**fields_of(value)))
    return str(value)


def _cells(tagged: Mapping[str, Any]) -> Any:
    # A gap has the code -1, and so takes the None at the end.
    distinct = pd.Series([*decode(tagged["values"]), None], dtype=object).to_numpy()
    cells = pd.Series(distinct[decode(tagged["codes"])], dtype=object)
    return cells.astype("string" if tagged["dtype"] == "text" else tagged["dtype"]).array


def _index(tagged: Mapping[str, Any]) -> pd.Index:
    levels = decode(tagged["levels"])
    names = decode(tagged["names"])
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(levels, names=names)


def _frame(tagged: Mapping[str, Any]) -> pd.DataFrame:
    index = decode(tagged["index"])
    columns = dict(zip(decode(tagged["names"]), decode(tagged["columns"]), strict=True))
    frame = pd.DataFrame(columns, index=range(len(index))).set_axis(index)
    frame.attrs = tagged.get("attrs", {})
    return frame


def _array(tagged: Mapping[str, Any]) -> np.ndarray:
    dtype = np.dtype(tagged["dtype"])
    if dtype.kind not in _ARRAY_KINDS:
        raise ValueError(f"an array of {dtype}")
    return np.frombuffer(base64.b64decode(tagged["bytes"]), dtype).reshape(tagged["shape"]).copy()


def default_prior(distribution: str, parameters: Mapping[str, float]) -> Distribution:
    choose("distribution", distribution, CONTINUOUS)
    return Distribution(distribution, **parameters)


def warning_named(kind: str, text: str) -> BayesmeWarning:
    return _WARNINGS.get(kind, BayesmeWarning)(text)


def _term(stored: Sequence[Sequence[str]]) -> Term:
    """Return a formula's term, having checked it as a user's would be, since its factors will be evaluated."""
    factors = [Factor(expression, eval_method=method) for expression, method in stored]
    for factor in factors:
        check_factor(factor)
    return Term(factors)


def to_json(value: Any) -> bytes:
    """Return the value as JSON, in which the bytes of equal arrays stand once."""
    positions: dict[str, int] = {}

    def shared(tagged: Any) -> Any:
        if isinstance(tagged, list):
            return [*map(shared, tagged)]
        if not isinstance(tagged, dict):
            return tagged
        if tagged.get("kind") == "array":
            return tagged | {"bytes": positions.setdefault(tagged["bytes"], len(positions))}
        return {key: shared(item) for key, item in tagged.items()}

    record = shared(encode(value))
    return json.dumps({"arrays": list(positions), "record": record}, allow_nan=False).encode()


def from_json(text: bytes) -> Any:
    arrays = json.loads(text)["arrays"]

    def with_bytes(tagged: dict[str, Any]) -> dict[str, Any]:
        return tagged | {"bytes": arrays[tagged["bytes"]]} if tagged.get("kind") == "array" else tagged

    return decode(json.loads(text, object_hook=with_bytes)["record"])


def decode(tagged: Any) -> Any:
    """Return the value that `encode` was given."""
    if isinstance(tagged, list):
        return [decode(item) for item in tagged]
    if not isinstance(tagged, dict):
        return tagged
    match tagged["kind"]:
        case "float":
            return float(tagged["value"])
        case "tuple":
            return tuple(decode(tagged["items"]))
        case "dict":
            return dict(decode(tagged["items"]))
        case "array":
            return _array(tagged)
        case "date":
            return datetime.date.fromisoformat(tagged["value"])
        case "time":
            return pd.Timestamp(tagged["value"])
        case "cells":
            return _cells(tagged)
        case "categorical":
            return pd.Categorical.from_codes(decode(tagged["codes"]), decode(tagged["categories"]), tagged["ordered"])
        case "index":
            return _index(tagged)
        case "frame":
            return _frame(tagged)
        case "Prior":
            return Prior(tagged["distribution"], **tagged["parameters"])
        case "Distribution":
            return default_prior(tagged["distribution"], decode(tagged["parameters"]))
        case "Term":
            return _term(tagged["factors"])
        case "warning":
            return warning_named(tagged["class"], tagged["text"])
        case "ValidationStudy":
            return ValidationStudy(**decode(tagged["arguments"]))
        case "Captures":
            return restore_captures(decode(tagged["arguments"]))
        case kind if kind in RECORDS:
            return RECORDS[kind](**decode(tagged["arguments"]))
        case kind if kind in ERROR_MODELS:
            return ERROR_MODELS[kind](**decode(tagged["arguments"]))
    raise ValueError(f"an unknown kind of value, {tagged['kind']!r}")
