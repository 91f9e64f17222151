"""How the shared values of a model are arranged.

Each shared value is a *slot*, of which every group of one factor has its own. A *cell* is the rows that are in the
same group of every factor, and a *unit* is cells that are linked through groups, and so independent of all others.
The factor with the most groups is the *inner* one. Given the slots of the other, *outer*, factors, its groups are
independent too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesme.base.arrays import Array


@dataclass(frozen=True)
class Slot:
    """A value that is standard normal before the data, unless the integrand takes that density off again."""

    name: str
    factor: int
    kind: str = "line"
    """It ranges over the whole "line", an "interval", or a "lattice"."""
    limits: Array | None = None
    """For the last two, each group's least value, its greatest, and the lattice's spacing, as (3, groups)."""


def linked(codes: Sequence[Array]) -> Array:
    """Number the sets of rows that share a group of any factor, directly or through other rows."""
    offsets = np.cumsum([0, *(own.max() + 1 for own in codes)])
    others = np.concatenate([own + offset for own, offset in zip(codes, offsets, strict=False)])
    edges = sparse.coo_array((np.ones(len(others)), (np.tile(codes[0], len(codes)), others)), (offsets[-1],) * 2)
    return np.unique(connected_components(edges, directed=False)[1][codes[0]], return_inverse=True)[1]


def run_starts(ordered: Array) -> Array:
    """Return where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum runs along the last axis."""
    return values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)


@dataclass(frozen=True)
class Layout:
    """Arrays run over the cells, which are in order of unit and then of inner group."""

    inner: tuple[Slot, ...]
    outer: tuple[Slot, ...]
    codes: Array
    """(factors, cells): the groups' numbers in the whole model."""
    units: Array
    """Likewise, the units'."""
    inner_codes: Array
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
        cells, cell_of = np.unique(keys, axis=1, return_inverse=True)
        outer, places, width = tuple(slot for slot in slots if slot.factor != finest), [], 0
        for slot in outer:
            pairs, pair_of = np.unique(cells[[0, 2 + slot.factor]], axis=1, return_inverse=True)
            within = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
            places.append(width + within[pair_of.ravel()])
            width += int(within.max()) + 1
        inner = tuple(slot for slot in slots if slot.factor == finest)
        placed = np.array(places, dtype=int).reshape(len(outer), cells.shape[1])
        return cls(inner, outer, cells[2:], cells[0], cells[1], placed, width), cell_of.ravel()

    def take(self, kept: Array) -> "Layout":
        """Return the layout of the cells that are marked, which are whole units."""
        codes, places = self.codes[:, kept], self.places[:, kept]
        return replace(self, units=self.units[kept], inner_codes=self.inner_codes[kept], codes=codes, places=places)

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self.inner + self.outer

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
        return run_starts(self.unit)

    @property
    def group_codes(self) -> Array:
        return self.inner_codes[self._group_starts]

    def by_group(self, cells: Array) -> Array:
        return sum_runs(cells, self._group_starts)

    def by_unit(self, groups: Array) -> Array:
        return sum_runs(groups, self.unit_starts)

    def to_cells(self, groups: Array) -> Array:
        return groups if len(self.unit) == len(self.units) else groups[..., self.group]

    def in_cells(self, inner: Array, outer: Array) -> list[Array]:
        """Turn (inner slots, draws, ..., groups) and (width, draws, units) into each slot's values in the cells."""
        unit, axes = self.unit[self.group], (slice(None), *[None] * (inner.ndim - 3))
        return [*map(self.to_cells, inner), *(outer[place, :, unit].T[axes] for place in self.places)]

    def limits(self, *, outer: bool) -> list[Array | None]:
        """Return those of each inner slot by group, or of each outer value by unit. Only the last have any."""
        first = self._group_starts[self.unit_starts] if outer else self._group_starts
        slots = [slot for slot in (self.outer if outer else self.inner) if slot.kind != "line"]
        found = [slot.limits[:, self.codes[slot.factor, first]] for slot in slots if slot.limits is not None]
        return [*[None] * ((self.width if outer else len(self.inner)) - len(found)), *found]

    def _summing(self, targets: Array, count: int) -> Any:
        return sparse.csr_array(
            (np.ones(targets.size), (targets.ravel(), np.arange(targets.size))), (count, targets.size)
        )

    @cached_property
    def _sums(self) -> dict[str, Any]:
        unit, units, groups, width = self.unit[self.group], len(self.unit_starts), len(self.unit), self.width
        pairs = self.places[:, None] * width + self.places
        return {
            "unit": self._summing(self.places * units + unit, width * units),
            "group": self._summing(self.places * groups + self.group, width * groups),
            "pairs": self._summing(pairs * units + unit, width**2 * units),
        }

    def gathered(self, values: Array, by: str) -> Array:
        """Sum (outer slots, draws, cells) into (width, draws, units or groups); "pairs" has two such first axes."""
        draws, flat = values.shape[-2], np.swapaxes(values, -1, -2)
        total = self._sums[by] @ flat.reshape(-1, draws)
        return np.swapaxes(total.reshape(*[self.width] * (values.ndim - 2), -1, draws), -1, -2)
