"""A set's expression, made from those of its rows.

The rows of one set may lie in different blocks, since each shows its true values in its own way. A `Part` evaluates
each such block for those of every set's members that are in it, and lays the results side by side.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Expression, Values
from bayesme.engine.batching import lay_out, sort_by_pattern
from bayesme.engine.context import add_prefix, with_prefix
from bayesme.model.structure.grouping import Groups

# With more blocks or fewer rows than these, a batch for each mix of blocks would cost more than its padding saves.
_MOST_BLOCKS_TO_SORT_BY = 2
_FEWEST_ROWS_TO_SORT = 3000


def _as_rows(by_member: Tensor) -> Tensor:
    """Turn (sets, members, ...) into (rows, ...), with the sets running fastest."""
    reversed_axes = by_member.T
    leading_sizes = [reversed_axes.shape[axis] for axis in range(by_member.ndim - 2)]
    return reversed_axes.reshape((*leading_sizes, by_member.shape[1] * by_member.shape[0])).T


@dataclass(frozen=True)
class Part:
    """One expression of the rows. Its inputs for block j start with "j/", and then "row/" if they run over rows."""

    expressions: tuple[Expression, ...]

    def __call__(self, values: Values, inputs: Mapping[str, Tensor], slots: Mapping[str, Tensor]) -> Tensor:
        """Return it as (..., members, sets). Each of the `slots` has a value for each set."""
        pieces = []
        for number, expression in enumerate(self.expressions):
            of_block = with_prefix(f"{number}/", inputs)
            zeros = pt.zeros_like(of_block["is_filled"].T)
            by_row = {key: _as_rows(array) for key, array in with_prefix("row/", of_block).items()}
            by_row |= {name: _as_rows((slot + zeros).T) for name, slot in slots.items()}
            result = expression(values, of_block | by_row) + zeros.ravel()
            leading_sizes = [result.shape[axis] for axis in range(result.ndim - 1)]
            pieces.append(result.reshape((*leading_sizes, zeros.shape[0], zeros.shape[1])))
        return pt.concatenate(pieces, axis=-2) if len(pieces) > 1 else pieces[0]


@dataclass(frozen=True)
class Gathered:
    """A `Part` of some sets, with its inputs."""

    part: Part
    members: Array
    """The rows in the order of the part's result, as (sets, members), padded with -1."""
    data: dict[str, Array]
    constants: dict[str, Array]
    width: int


def gather(blocks: Sequence[Block], sets: Groups, chosen: Array) -> Gathered:
    """Return the part that these blocks of rows make for the `chosen` sets."""
    expressions: list[Expression] = []
    members, width = [], 0
    data: dict[str, Array] = {}
    constants: dict[str, Array] = {}
    for block in blocks:
        set_of_row = sets.index[block.units]
        if not np.isin(set_of_row, chosen).any():
            continue
        # A last row that is in a set of its own gives every set a place.
        positions = Groups(np.r_[set_of_row, len(sets.labels)], sets.labels).members(chosen)
        prefix = f"{len(expressions)}/"
        # The padding repeats a real row, so that it is at least valid.
        data |= add_prefix(f"{prefix}row/", lay_out(block.data, positions, float))
        data[f"{prefix}is_filled"] = np.asfortranarray(positions >= 0, dtype=float)
        constants |= add_prefix(prefix, block.constants)
        expressions.append(block.expression)
        members.append(np.where(positions >= 0, block.units[positions], -1))
        width += block.width * positions.shape[1]
    return Gathered(Part(tuple(expressions)), np.hstack(members), data, constants, width)


def alike_sets(blocks: Sequence[Block], sets: Groups) -> list[Array]:
    """Return batches of sets that are of about one size, and have about as many rows in each block."""
    bands = [np.digitize(sets.size, [7, 21, 81])]
    if len(blocks) <= _MOST_BLOCKS_TO_SORT_BY and len(sets.index) >= _FEWEST_ROWS_TO_SORT:
        counts = [np.bincount(sets.index[block.units], minlength=len(sets.size)) for block in blocks]
        bands = [np.digitize(count, [1, 3, 7, 21, 81]) for count in counts]
    return [chosen for _, chosen in sort_by_pattern(np.column_stack(bands))]
