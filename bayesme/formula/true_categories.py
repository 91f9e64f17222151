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
    ranges = [range(len(categories)) for categories in levels.values()]
    return [dict(zip(levels, numbers, strict=True)) for numbers in product(*ranges)]


def factorise(columns: Array, sizes: Sequence[int], indices: Sequence[int]) -> tuple[int, dict[str, float]]:
    """Split one column, given as (combinations, rows), whose true values have these `sizes` and `indices`.

    Returns the combination that holds its exact part, and the weights of the features that multiply it.
    """
    source = int(np.abs(columns).sum(axis=1).argmax())
    exact_part = columns[source]
    if not (sizes and exact_part.any()):
        return source, {"1.0": 1.0}
    weights = np.round(columns @ exact_part / (exact_part @ exact_part), 12).reshape(sizes)
    # A true value along whose axis the weights are constant has no part in this column.
    varying = [axis for axis in range(len(sizes)) if np.ptp(weights, axis=axis).any()]
    weights = weights[tuple(slice(None) if axis in varying else 0 for axis in range(len(sizes)))]
    mix = {}
    for categories, weight in np.ndenumerate(weights):
        if weight:
            indicators = [f"equal(u{indices[axis]}, {float(k)})" for axis, k in zip(varying, categories, strict=True)]
            mix[" * ".join(indicators) or "1.0"] = float(weight)
    return source, mix
