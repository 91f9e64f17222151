"""How the values that rows share are arranged.

Each shared value is a *slot*, of which every group of one factor has its own. A *cell* is the rows that are in the
same group of every factor, and a *unit* is cells that are linked through groups, and so independent of all others.
The factor with the most groups is the *inner* one. Given the slots of the other, *outer*, factors, its groups are
independent too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from bayesme.base.arrays import Array


@dataclass(frozen=True)
class Slot:
    """A value that is standard normal before the data, unless the integrand takes that density off again."""

    name: str
    factor: int
    kind: str = "line"
    """It ranges over the whole "line", an "interval", a "lattice", or the "components" of another slot's mixture."""
    limits: Array | None = None
    """Off the line, each group's least value, its greatest, and the lattice's spacing, as (3, groups)."""
    classes: int = 0
    """The number of components, or of the categories that a lattice stands for. The density is not smooth in these."""


def linked(codes: Sequence[Array]) -> Array:
    """Number the sets of rows that share a group of any factor, directly or through other rows."""
    # The vertices are the groups of all factors. Each row joins its group of the first factor to its other groups.
    offsets = np.cumsum([0, *(groups.max() + 1 for groups in codes)])
    starts = np.tile(codes[0], len(codes))
    ends = np.concatenate([groups + offset for groups, offset in zip(codes, offsets, strict=False)])
    edges = sparse.coo_array((np.ones(len(ends)), (starts, ends)), (offsets[-1], offsets[-1]))
    _, component = connected_components(edges, directed=False)
    return np.unique(component[codes[0]], return_inverse=True)[1]


def run_starts(ordered: Array) -> Array:
    """Return where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum runs along the last axis."""
    return values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


def _summing_matrix(targets: Array, count: int) -> sparse.csr_array:
    """Return the matrix that adds each element of a flat array to its target, of which there are `count`."""
    positions = targets.ravel(), np.arange(targets.size)
    return sparse.csr_array((np.ones(targets.size), positions), (count, targets.size))


@dataclass(frozen=True)
class Layout:
    """The slots and cells of some units. Arrays run over the cells, in order of unit and then of inner group."""

    inner: tuple[Slot, ...]
    """The inner factor's slots, except for its categories."""
    outer: tuple[Slot, ...]
    categorical: tuple[Slot, ...]
    """The inner factor's categories and components, which are summed over."""
    codes: Array
    """(factors, cells): the groups' numbers in the whole model."""
    units: Array
    """The units' numbers in the whole model."""
    inner_codes: Array
    """The inner groups' numbers in the whole model."""
    places: Array
    """(outer slots, cells): where each stands among all its unit's outer values."""
    width: int
    """The number of outer values in a unit. One that has fewer is padded with values that nothing depends on."""

    @classmethod
    def of(cls, slots: Sequence[Slot], codes: Array, units: Array) -> tuple["Layout", Array]:
        """Return the layout of rows with these `codes`, as (factors, rows), and each row's cell."""
        # Slots off the line go last, where their nodes are placed first.
        slots = sorted(slots, key=lambda slot: slot.kind != "line")
        factors = list(dict.fromkeys(slot.factor for slot in slots))
        finest = max(factors, key=lambda factor: len(np.unique(codes[factor])), default=None)
        keys = np.vstack([units, units if finest is None else codes[finest], codes])
        cells, cell_of_row = np.unique(keys, axis=1, return_inverse=True)
        cell_units, inner_codes, cell_codes = cells[0], cells[1], cells[2:]

        inner = tuple(slot for slot in slots if slot.factor == finest and not slot.classes)
        categorical = tuple(slot for slot in slots if slot.factor == finest and slot.classes)
        # An outer mixture is left to its own density, which sums over the components.
        outer = tuple(slot for slot in slots if slot.factor != finest and slot.kind != "components")
        places = np.empty((len(outer), len(cell_units)), dtype=int)
        width = 0
        for position, slot in enumerate(outer):
            pairs, pair_of_cell = np.unique([cell_units, cell_codes[slot.factor]], axis=1, return_inverse=True)
            rank_in_unit = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
            places[position] = width + rank_in_unit[pair_of_cell.ravel()]
            width += int(rank_in_unit.max()) + 1
        return cls(inner, outer, categorical, cell_codes, cell_units, inner_codes, places, width), cell_of_row.ravel()

    def take(self, kept: Array) -> "Layout":
        """Return the layout of the cells that are marked, which are whole units."""
        codes, places = self.codes[:, kept], self.places[:, kept]
        return replace(self, units=self.units[kept], inner_codes=self.inner_codes[kept], codes=codes, places=places)

    @cached_property
    def inner_alone(self) -> "Layout":
        """The layout once the outer values and the categories are given. Each inner group is then a unit."""
        return replace(self, outer=(), categorical=(), units=self.group, places=self.places[:0], width=0)

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self.inner + self.categorical + self.outer

    @property
    def is_on_line(self) -> bool:
        """Whether every slot ranges over the whole line."""
        return all(slot.kind == "line" for slot in self.slots)

    def kinds(self, *, outer: bool) -> tuple[str, ...]:
        """Return the kind of each axis of the outer rule, or of the inner one."""
        if not outer:
            return tuple(slot.kind for slot in self.inner)
        off_line = tuple(slot.kind for slot in self.outer if slot.kind != "line")
        return ("line",) * (self.width - len(off_line)) + off_line

    @cached_property
    def _group_starts(self) -> Array:
        return run_starts(self.inner_codes)

    @cached_property
    def group(self) -> Array:
        """Each cell's inner group, counting from zero."""
        return np.searchsorted(self._group_starts, np.arange(len(self.units)), side="right") - 1

    @cached_property
    def unit(self) -> Array:
        """Each inner group's unit, counting from zero."""
        return np.unique(self.units[self._group_starts], return_inverse=True)[1]

    @cached_property
    def unit_starts(self) -> Array:
        """Each unit's first inner group."""
        return run_starts(self.unit)

    @property
    def group_codes(self) -> Array:
        """Each inner group's number in the whole model."""
        return self.inner_codes[self._group_starts]

    def by_group(self, by_cell: Array) -> Array:
        """Sum the last axis over each inner group's cells."""
        return sum_runs(by_cell, self._group_starts)

    def by_unit(self, by_group: Array) -> Array:
        """Sum the last axis over each unit's inner groups."""
        return sum_runs(by_group, self.unit_starts)

    def largest_by_unit(self, by_group: Array) -> Array:
        return np.maximum.reduceat(by_group, self.unit_starts, axis=-1)

    def to_cells(self, by_group: Array) -> Array:
        """Repeat each inner group's value, on the last axis, for all its cells."""
        return by_group if len(self.unit) == len(self.units) else by_group[..., self.group]

    def outer_in_cells(self, outer: Array) -> list[Array]:
        """Turn (width, draws, units) into each outer slot's values, as (draws, cells)."""
        unit_of_cell = self.unit[self.group]
        return [outer[place, :, unit_of_cell].T for place in self.places]

    def in_cells(self, inner: Array, outer: Array) -> list[Array]:
        """Turn (inner slots, draws, ..., groups) and (width, draws, units) into each slot's values in the cells."""
        node_axes = tuple(range(1, inner.ndim - 2))
        return [*self.to_cells(inner), *(np.expand_dims(slot, node_axes) for slot in self.outer_in_cells(outer))]

    def _limits(self, slot: Slot, cells: Array) -> Array:
        assert slot.limits is not None
        return slot.limits[:, self.codes[slot.factor, cells]]

    def limits(self, *, outer: bool) -> list[Array | None]:
        """Return the limits of each outer value by unit, or of each inner slot by group. One on the line has None."""
        first_cells = self._group_starts[self.unit_starts] if outer else self._group_starts
        slots = self.outer if outer else self.inner
        off_line = [self._limits(slot, first_cells) for slot in slots if slot.kind != "line"]
        return [None] * self.kinds(outer=outer).count("line") + off_line

    @cached_property
    def categories(self) -> list[tuple[Array, Array]]:
        """Each combination of the inner categories: its slots as (slots, groups), and its log weight in each group."""
        low, high, spacing = np.stack([self._limits(slot, self._group_starts) for slot in self.categorical], axis=1)
        combinations = []
        for classes in product(*(range(slot.classes) for slot in self.categorical)):
            values = low + spacing * np.array(classes)[:, None]
            log_weights = np.where(values <= high, np.log(spacing) + stats.norm.logpdf(values), -np.inf)
            combinations.append((np.minimum(values, high), log_weights.sum(axis=0)))
        return combinations

    @cached_property
    def _summing_matrices(self) -> dict[str, sparse.csr_array]:
        unit_of_cell = self.unit[self.group]
        unit_count, group_count = len(self.unit_starts), len(self.unit)
        pairs = self.places[:, None] * self.width + self.places
        return {
            "unit": _summing_matrix(self.places * unit_count + unit_of_cell, self.width * unit_count),
            "group": _summing_matrix(self.places * group_count + self.group, self.width * group_count),
            "pairs": _summing_matrix(pairs * unit_count + unit_of_cell, self.width**2 * unit_count),
        }

    def sum_outer(self, by_cell: Array, by: Literal["unit", "group", "pairs"]) -> Array:
        """Sum (outer slots, draws, cells) into (width, draws, units or groups); "pairs" has two such first axes."""
        draw_count = by_cell.shape[-2]
        total = self._summing_matrices[by] @ np.swapaxes(by_cell, -1, -2).reshape(-1, draw_count)
        widths = [self.width] * (by_cell.ndim - 2)
        return np.swapaxes(total.reshape(*widths, -1, draw_count), -1, -2)
