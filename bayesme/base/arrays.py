"""Type names, and two helpers, shared by the numerical code."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

type Array = NDArray[Any]
type Tensor = Any
"""A PyTensor variable; also a NumPy array in code that is written once for both."""


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Return where each distinct row first stands, and which of them each row is, in sorted order.

    `np.unique` with an axis does the same, many times more slowly.
    """
    inverse = np.zeros(len(table), dtype=int)
    for column in table.T:
        if (column != column[:1]).any():
            codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
            inverse = pd.factorize(inverse * len(values) + codes, sort=True)[0]
    first = np.empty(inverse.max(initial=-1) + 1, dtype=int)
    # Assigned from the last row back, so that the earliest is the one that stays.
    first[inverse[::-1]] = np.arange(len(inverse))[::-1]
    return first, inverse


def sort_order(keys: Sequence[Array]) -> Array:
    """Return the order that sorts by the first key, and breaks its ties by the later ones."""
    order = np.argsort(keys[0])
    # Without ties the quick sort of one key gives the same order as the stable sort of all.
    return order if (np.diff(keys[0][order]) > 0).all() else np.lexsort(keys[::-1])
