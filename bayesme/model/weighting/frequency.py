"""Rows that each stand for several identical units.

A model is built on the repeated rows, so that its priors and defaults are exactly theirs. Only its likelihood is
computed on the distinct ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError
from bayesme.data import table

# Beyond both of these, rows are repeated only in proportion, and each copy stands for several units.
_MOST_COPIES = 200_000
_MOST_COPIES_PER_ROW = 10


def without_zeros(frame: pd.DataFrame, name: Any, argument: str) -> tuple[Array, list[DataWarning]]:
    """Check a column of weights of either kind, and return which rows to keep: all but those that stand for nobody."""
    if not isinstance(name, str):
        raise ModelError(f"{argument} must be the name of a column, not a {type(name).__name__}.")
    table.require(frame, [name], f"{argument}=")
    weights = table.numbers(frame, name)
    negative = weights < 0
    if negative.any():
        raise DataError(
            f"Column {name!r} is negative in {table.rows(frame, negative, name)}, and a row cannot stand for fewer "
            "than nobody. Correct those rows, or set them to 0 to leave them out."
        )
    if not (weights > 0).any():
        raise DataError(f"Column {name!r} is 0 or empty in every row, so there is nothing to fit. Check the column.")
    zero = weights == 0
    if not zero.any():
        return ~zero, []
    message = f"Left out {zero.sum():,} of {len(frame):,} rows, where {name!r} is 0: {table.rows(frame, zero)}."
    return ~zero, [DataWarning(message)]


@dataclass(frozen=True)
class Frequencies:
    counts: Array
    """The number of units for which each distinct row stands."""
    copies: Array
    """How many times each distinct row is repeated."""

    @classmethod
    def read(cls, frame: pd.DataFrame, name: str) -> "Frequencies":
        """Read a column of frequencies that is known to be positive, with no gaps."""
        counts = table.numbers(frame, name)
        fractional = ~table.is_whole(counts)
        if fractional.any():
            raise DataError(
                f"Column {name!r} is not a whole number in {table.rows(frame, fractional, name)}, and frequency= "
                "counts identical units. If these are sampling weights, pass "
                f"survey=bm.Survey(weights={name!r}) instead."
            )
        counts = np.round(counts)
        share = min(1, max(_MOST_COPIES, _MOST_COPIES_PER_ROW * len(counts)) / counts.sum())
        return cls(counts, np.ceil(counts * share).astype(int))

    @cached_property
    def source(self) -> Array:
        """Each copy's distinct row."""
        return np.repeat(np.arange(len(self.counts)), self.copies)

    @property
    def first(self) -> Array:
        """Each distinct row's first copy."""
        return self.copies.cumsum() - self.copies

    @property
    def weights(self) -> Array | None:
        """How many units each copy stands for, unless that is one."""
        return None if (self.copies == self.counts).all() else (self.counts / self.copies)[self.source]
