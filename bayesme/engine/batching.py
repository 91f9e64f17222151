"""Sort units into batches that share one graph, lay out their arrays, and put their draws back in the rows' order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import Block, Expression, weighted_block


def sort_by_pattern(patterns: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row of `patterns`, which is (units, keys), in sorted order, with the units that have it."""
    first_units, pattern_of_unit = distinct_rows(patterns)
    for number, first_unit in enumerate(first_units):
        yield patterns[first_unit], np.flatnonzero(pattern_of_unit == number)


def lay_out(data: Mapping[str, Array], positions: Array, dtype: type | None = None) -> dict[str, Array]:
    """Take these positions from each array's first axis. The units run fastest in memory, as the graphs need."""
    return {key: np.asfortranarray(array[positions], dtype=dtype) for key, array in data.items()}


@dataclass(frozen=True)
class Batch:
    """Units that have one pattern, and so can be integrated together."""

    units: Array
    """Their positions among the model's units."""
    rows: Array
    """The rows of each unit, as (units,) or as (units, members) padded with -1."""
    data: Mapping[str, Array]
    """Arrays whose first axis is the units."""

    def as_block(
        self,
        expression: Expression,
        constants: Mapping[str, Array],
        width: int,
        *,
        noise: int = 0,
        rule_data: Mapping[str, Array] | None = None,
        weights: Array | None = None,
    ) -> Block:
        """Return a block of these units. `rule_data` adds to their arrays, and `weights` are for all the model's."""
        data = {**self.data, **(rule_data or {})}
        return weighted_block(Block(expression, self.units, data, constants, width, noise), weights)


class DrawsByRow:
    """Collects the draws of the true values, which arrive a few draws and a few units at a time."""

    def __init__(self, variables: Sequence[str], draw_count: int, row_count: int) -> None:
        self._variables = variables
        # The last column takes the padding of the groups, whose row is -1.
        self._values = np.empty((draw_count, len(variables), row_count + 1))

    def put(self, which_draws: slice, rows: Array, values: Array) -> None:
        """Store `values` of (draws, variables, units), or (draws, variables, members, units). `rows` is a batch's."""
        self._values[which_draws][:, :, rows.T] = values

    def by_variable(self) -> dict[str, Array]:
        """Return each variable's draws, as (draws, rows)."""
        return {name: self._values[:, position, :-1] for position, name in enumerate(self._variables)}
