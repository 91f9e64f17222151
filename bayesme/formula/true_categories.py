"""Columns of a design matrix that hold a true category.

formulaic codes them as it would an exact one, once for each combination of categories. Each column is then its exact
part times a weight for each combination.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from bayesme.base.arrays import Array


def combinations(levels: Mapping[str, Any]) -> list[dict[str, int]]:
    """Return every way to give each of these true values a category's number."""
    return [dict(zip(levels, own, strict=True)) for own in product(*(range(len(own)) for own in levels.values()))]


def factorise(columns: Array, sizes: Sequence[int], indices: Sequence[int]) -> tuple[int, dict[str, float]]:
    """Split one column, given as (combinations, rows), whose true values have these `sizes` and `indices`.

    Returns the combination that holds its exact part, and the weights of the features that multiply it.
    """
    source = int(np.abs(columns).sum(axis=1).argmax())
    if not (sizes and columns[source].any()):
        return source, {"1.0": 1.0}
    weights = np.round(columns @ columns[source] / (columns[source] @ columns[source]), 12).reshape(sizes)
    used = [axis for axis in range(len(sizes)) if np.ptp(weights, axis=axis).any()]
    weights = weights[tuple(slice(None) if axis in used else 0 for axis in range(len(sizes)))]
    return source, {
        " * ".join(f"equal(u{indices[axis]}, {float(k)})" for axis, k in zip(used, own, strict=True)) or "1.0": float(x)
        for own, x in np.ndenumerate(weights)
        if x
    }
