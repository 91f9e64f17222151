"""A model's arguments and a fit's results as JSON, and back. Only the kinds named here are built: no code runs."""

import base64
import datetime
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.parameters.priors import Prior
from bayesme.data import source
from bayesme.model.error_models import ERROR_MODELS, ErrorModel, ValidationStudy, error_arguments
from bayesme.model.true_value import TrueValue
from bayesme.model.weighting.survey import Survey


class Storable:
    """A kind of argument that a design adds. Its class must have been imported before a fit is loaded."""

    def _stored(self) -> dict[str, Any]:
        """Return the arguments with which `_restored` makes this again."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, **arguments: Any) -> Self:
        raise NotImplementedError


def map_tables(argument: Any, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """Return a constructor's argument with `change` applied to every table inside it."""
    if isinstance(argument, pd.DataFrame):
        return change(argument)
    if isinstance(argument, Mapping):
        return {key: map_tables(value, change) for key, value in argument.items()}
    if isinstance(argument, Storable):
        return argument._restored(**map_tables(argument._stored(), change))
    if isinstance(study := getattr(argument, "validation", None), ValidationStudy):
        return replace(argument, validation=ValidationStudy(change(study.table), study.true))
    return argument


def _column(values: pd.Series | pd.Index) -> Any:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categorical",
            "codes": encode(values.array.codes),
            "categories": encode(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return encode(values.to_numpy())
    codes, distinct = pd.factorize(
        values.astype(object).map(lambda cell: str(cell) if isinstance(cell, list | dict | set | np.ndarray) else cell)
    )
    kind = "text" if pd.api.types.is_string_dtype(dtype) and dtype != np.dtype(object) else "object"
    nullable = str(dtype) if str(dtype) == "boolean" or str(dtype).startswith(("Int", "UInt", "Float")) else kind
    return {"kind": "cells", "codes": encode(codes), "values": [encode(cell) for cell in distinct], "dtype": nullable}


def encode(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, np.bool_ | Integral):
        return bool(value) if isinstance(value, np.bool_) else int(value)
    if isinstance(value, Real) or type(value).__name__ == "Decimal":
        return float(value) if np.isfinite(float(value)) else {"kind": "float", "value": repr(float(value))}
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
    if isinstance(value, ErrorModel):
        return {"kind": type(value).__name__, "arguments": encode(error_arguments(value))}
    if isinstance(value, ValidationStudy):
        return {"kind": "ValidationStudy", "arguments": encode({"table": value.table, "true": value.true})}
    if isinstance(value, TrueValue | Survey):
        return {"kind": "Survey" if isinstance(value, Survey) else "TrueValue", "arguments": encode(asdict(value))}
    if isinstance(value, Storable):
        kind = next(own for own in type(value).__mro__ if Storable in own.__bases__)
        return {"kind": kind.__name__, "arguments": encode(value._stored())}
    return str(value)


def _cells(tagged: Mapping[str, Any]) -> Any:
    values = pd.Series([*map(decode, tagged["values"]), None], dtype=object).to_numpy()[decode(tagged["codes"])]
    return (
        pd.Series(values, dtype=object)
        .astype({"text": "string", "object": object}.get(tagged["dtype"], tagged["dtype"]))
        .array
    )


def _array(tagged: Mapping[str, Any]) -> np.ndarray:
    if (dtype := np.dtype(tagged["dtype"])).kind not in "biufMm":
        raise ValueError(f"an array of {dtype}")
    return np.frombuffer(base64.b64decode(tagged["bytes"]), dtype).reshape(tagged["shape"]).copy()


def decode(tagged: Any) -> Any:
    if not isinstance(tagged, dict):
        return [*map(decode, tagged)] if isinstance(tagged, list) else tagged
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
            levels, names = decode(tagged["levels"]), decode(tagged["names"])
            return (
                pd.Index(levels[0], name=names[0], tupleize_cols=False)
                if len(levels) == 1
                else pd.MultiIndex.from_arrays(levels, names=names)
            )
        case "frame":
            index = decode(tagged["index"])
            columns = dict(zip(decode(tagged["names"]), decode(tagged["columns"]), strict=True))
            frame = pd.DataFrame(columns, index=range(len(index))).set_axis(index)
            frame.attrs = tagged.get("attrs", {})
            return frame
        case "Prior":
            return Prior(tagged["distribution"], **tagged["parameters"])
        case "TrueValue":
            return TrueValue(**decode(tagged["arguments"]))
        case "ValidationStudy":
            return ValidationStudy(**decode(tagged["arguments"]))
        case "Survey":
            return Survey(**decode(tagged["arguments"]))
        case kind if kind in ERROR_MODELS:
            return ERROR_MODELS[kind](**decode(tagged["arguments"]))
    for storable in Storable.__subclasses__():
        if storable.__name__ == tagged["kind"]:
            return storable._restored(**decode(tagged["arguments"]))
    raise ValueError(f"an unknown kind of value, {tagged['kind']!r}")
