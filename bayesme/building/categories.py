"""The labels of a misclassified category, and the numbers that stand for them."""

from collections.abc import Mapping
from functools import partial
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
    """Return a label's position among the levels, or None. Among numbers, True and False stand for 1 and 0."""
    if isinstance(label, bool | np.bool_) and not hasattr(levels, "categories"):
        label = int(label)
    (text,) = labels_of([label])
    labels = labels_of(levels)
    return labels.index(text) if text in labels else None


def given_matrix(name: str, matrix: Any, levels: Any) -> Array:
    """Return a user's matrix of misclassification as (true categories, readings), in the order of the levels."""
    labels = labels_of(levels)
    positions = range(len(labels))
    frame = pd.DataFrame(matrix)
    if isinstance(matrix, Mapping):
        position = partial(position_of, levels=levels)
        frame = frame.T.rename(index=position, columns=position)
    if set(frame.index) != set(positions) or len(frame) != len(labels):
        has = listing(matrix) if isinstance(matrix, Mapping) else f"{len(matrix)} rows"
        raise ModelError(f"The matrix of {name!r} has {has}, and its categories are {listing(labels)}. Give it those.")
    values = frame.loc[positions, positions].to_numpy(dtype=float)
    is_mistake = ~np.eye(len(labels), dtype=bool)
    is_uninformative = (is_mistake & (values >= np.diag(values))).any(axis=0)
    if is_uninformative.any():
        raise ModelError(
            f"By the matrix of {name!r}, the reading {labels[is_uninformative.argmax()]!r} is no likelier where that "
            f"is true than where it is not. Check that rows are true categories, in the order {listing(labels)}."
        )
    return values


def with_levels(levels: Mapping[str, Any], draws: xr.Dataset) -> xr.Dataset:
    """Return the draws with each category as its own number, or if it is text, its place in attrs["categories"]."""
    for name, categories in levels.items():
        positions = draws[name].astype(int)
        if hasattr(categories, "categories"):
            draws[name] = positions.assign_attrs(categories=list(labels_of(categories)))
        else:
            draws[name] = positions.copy(data=categories[positions.to_numpy()])
    return draws
