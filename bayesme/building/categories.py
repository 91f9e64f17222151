"""The labels of a misclassified category, and the numbers that stand for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.data import table


def labels_of(levels: Any) -> tuple[str, ...]:
    return tuple(table.identifiers(pd.Series(np.asarray(levels))))


def position_of(label: Any, levels: Any) -> int | None:
    (text,) = labels_of(
        [int(label) if isinstance(label, bool | np.bool_) and not hasattr(levels, "categories") else label]
    )
    return labels_of(levels).index(text) if text in labels_of(levels) else None


def given_matrix(name: str, matrix: Any, levels: Any) -> Array:
    labels, frame = labels_of(levels), pd.DataFrame(matrix).T if isinstance(matrix, Mapping) else pd.DataFrame(matrix)
    if isinstance(matrix, Mapping):
        frame = frame.rename(index=lambda x: position_of(x, levels), columns=lambda x: position_of(x, levels))
    if set(frame.index) != set(range(len(labels))) or len(frame) != len(labels):
        has = listing(matrix) if isinstance(matrix, Mapping) else f"{len(matrix)} rows"
        raise ModelError(f"The matrix of {name!r} has {has}, and its categories are {listing(labels)}. Give it those.")
    values = frame.loc[range(len(labels)), range(len(labels))].to_numpy(dtype=float)
    if (wrong := (values - np.diag(values) + np.diag(np.full(len(values), -1.0)) >= 0).any(axis=0)).any():
        raise ModelError(
            f"By the matrix of {name!r}, the reading {labels[wrong.argmax()]!r} is no likelier where that is true than "
            f"where it is not. Check that rows are true categories, in the order {listing(labels)}."
        )
    return values


def with_levels(levels: Mapping[str, Any], draws: xr.Dataset) -> xr.Dataset:
    """Return the draws with each category as its own number, or if it is text, its place in attrs["categories"]."""
    for name, own in levels.items():
        if hasattr(own, "categories"):
            draws[name] = draws[name].astype(int).assign_attrs(categories=list(labels_of(own)))
        else:
            draws[name] = draws[name].copy(data=own[draws[name].to_numpy().astype(int)])
    return draws
