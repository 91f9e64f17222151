"""Each unit's integral over its slots, by adaptive quadrature around its members' own integrals.

Where everything is normal, Laplace's approximation is exact. Otherwise each outer node has its own inner rule in every
group, centred where the normal approximation puts that group given the node. A category, or a mixture's component, is
summed over, and its group's other slots have a mode of their own in each class.

By Fisher's identity the gradient is the mean, given the data, of the members' gradient at fixed slots. A rule of few
nodes finds that mean less well than the integral, so the movement of its nodes is differentiated too.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.groups.layout import Layout
from bayesme.engine.integration.groups.members import Members, Pullback, Slots
from bayesme.engine.integration.groups.mode import (
    DIFFERENCE,
    QUADRATIC_DIFFERENCE,
    CellDensity,
    Mode,
    find_mode,
    quadratic_mode,
    stencil_nodes,
    stencil_size,
    times,
    transposed,
)
from bayesme.engine.integration.groups.placement_gradient import PlacementGradient
from bayesme.engine.integration.groups.rules import (
    COARSEST,
    MOST_AXES,
    GroupRule,
    group_rule,
    laplace_rule,
    normal_draw_rule,
    random_rule,
)

# Newton's method stops at a step of so many SDs. A rule of several nodes hardly minds being off centre, and a step of
# this length lands much nearer.
_LOOSE, _CLOSE, _TIGHT = 1.0, 0.1, 1e-2
# A mode beyond this was found under wild parameters, and is no place to start from.
_FURTHEST_START = 8.0
_FORWARD_DIFFERENCE = 1e-5


def _log_sum(log_weights: Array) -> Array:
    """Sum over the nodes, which are the second axis. A node where the density is undefined has none."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    largest = log_weights.max(axis=1)
    return largest + np.log(np.exp(log_weights - largest[:, None]).sum(axis=1))


def _probabilities(log_weights: Array, log_total: Array) -> Array:
    probabilities = np.exp(log_weights - log_total[:, None])
    return np.where(np.isnan(probabilities), 0.0, probabilities)


def _pick(nodes: Array, log_weights: Array, rng: np.random.Generator) -> Array:
    """Draw one of the nodes, of (axes, draws, nodes, groups), by the Gumbel-max trick."""
    chosen = np.nan_to_num(log_weights + rng.gumbel(size=log_weights.shape), nan=-np.inf).argmax(axis=1)
    return np.take_along_axis(nodes, chosen[None, :, None], axis=2)[:, :, 0]


@dataclass(frozen=True)
class Draws:
    """Rows of parameter values."""

    names: tuple[str, ...]
    values: Array
    typical: Array | None = None
    """One row, whose mode is where the search for the others' starts."""
    given: Mapping[str, Array] = field(default_factory=dict)
    """Slots that are not integrated over, as (draws, cells)."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Draws":
        return Draws(self.names, self.values[rows], given={name: slot[rows] for name, slot in self.given.items()})


class _InnerNodes(NamedTuple):
    """The inner rule in every group, at one outer node."""

    values: Array
    """(inner slots and categories, draws, nodes, groups)"""
    slots: Slots
    log_weights: Array
    """(draws, nodes, groups)"""


@dataclass
class _Typical:
    """What was found at the latest typical draw."""

    values: Array
    mode: Mode


@dataclass(frozen=True)
class GroupIntegral:
    """The integral of each unit's members' density, over slots that are standard normal."""

    layout: Layout
    members: Sequence[Members]
    search_members: Sequence[Members]
    """A smooth or cheaper approximation to the members, by which the mode is found."""
    level: int
    gaussian: bool
    """Whether the members' log densities are quadratic in the slots, given any categories."""
    _latest: list[_Typical | None] = field(default_factory=lambda: [None], init=False)

    def take(self, kept: Array) -> "GroupIntegral":
        """Return the integral of the cells that are marked, which are whole units."""
        if kept.all():
            return self

        def within(batches: Sequence[Members]) -> list[Members]:
            return [members.take(kept) for members in batches if kept[members.cells].any()]

        layout = self.layout.take(kept)
        return replace(self, layout=layout, members=within(self.members), search_members=within(self.search_members))

    @property
    def _is_normal(self) -> bool:
        """Whether the slots are jointly normal given the data."""
        return self.gaussian and not self.layout.categorical

    @property
    def sampled(self) -> bool:
        """Whether there are too many axes for a product of rules."""
        return max(self.layout.kinds(outer=outer).count("line") for outer in (False, True)) > MOST_AXES

    def _rule(self, *, outer: bool, for_means: bool = False) -> GroupRule:
        """Return the rule for the integral, or one that gives the means of functions of the slots as well."""
        kinds = self.layout.kinds(outer=outer)
        if self._is_normal and not for_means:
            return laplace_rule(len(kinds))
        # For a normal, two nodes an axis give the mean of any quadratic.
        return group_rule(kinds, COARSEST if self.gaussian and len(kinds) <= MOST_AXES else self.level)

    @property
    def nodes(self) -> tuple[int, int]:
        """About how many times the members are evaluated at once, and how often that is repeated."""
        layout = self.layout
        stencil = stencil_size(len(layout.inner) + len(layout.outer))
        class_count = math.prod(slot.classes for slot in layout.categorical)
        return max(stencil, class_count * self._rule(outer=False).size), self._rule(outer=True).size

    def _named(self, draws: Draws, values: Sequence[Array]) -> Slots:
        """Return the values of the layout's slots by name, with those that are given."""
        slots = {slot.name: array for slot, array in zip(self.layout.slots, values, strict=True)}
        return slots | {name: array[:, None] for name, array in draws.given.items()}

    def _sum_by_cell(self, batches: Sequence[Members], values: Sequence[Array]) -> Array:
        cell_count = len(self.layout.units)
        first, *rest = (members.by_cell(array, cell_count) for members, array in zip(batches, values, strict=True))
        return sum(rest, first)

    def _log_density(self, draws: Draws, slots: Slots, batches: Sequence[Members] | None = None) -> Array:
        """Return each cell's log density, as (draws, nodes, cells)."""
        batches = batches or self.members
        return self._sum_by_cell(batches, [members(draws.names, draws.values, slots) for members in batches])

    def _with_pullback(
        self, draws: Draws, slots: Slots, batches: Sequence[Members], slot_names: tuple[str, ...] = ()
    ) -> tuple[Array, Pullback]:
        """Return each cell's log density, and the function that gives its gradients."""
        passes = [members.with_pullback(draws.names, draws.values, slots, slot_names) for members in batches]
        values, pullbacks = zip(*passes, strict=True)

        def pullback(weights: Array) -> list[Array]:
            by_batch = [part(weights) for part in pullbacks]
            return [sum(rest, first) for first, *rest in zip(*by_batch, strict=True)]

        return self._sum_by_cell(batches, values), pullback

    def _search_density(self, draws: Draws) -> CellDensity:
        return lambda values: self._log_density(draws, self._named(draws, values), self.search_members)

    def _search(self, draws: Draws, start: Mode | None, tolerance: float, fewest_steps: int = 1) -> Mode:
        def density_of(rows: Array) -> CellDensity:
            return self._search_density(draws.take(rows))

        return find_mode(density_of, self.layout, len(draws), start, tolerance, fewest_steps)

    def _typical(self, draws: Draws) -> _Typical:
        """Find the typical draw's mode, from that of the last one, which in a search or a chain is near."""
        assert draws.typical is not None
        (latest,) = self._latest
        if latest is not None and np.array_equal(latest.values, draws.typical):
            return latest
        start = None
        if latest is not None and np.abs(latest.mode.inner).max(initial=0) < _FURTHEST_START:
            start = latest.mode
        draw = replace(draws.take(np.arange(1)), values=draws.typical[None])
        mode = self._search(draw, start, _TIGHT if self.sampled else _CLOSE)
        self._latest[0] = typical = _Typical(draws.typical.copy(), mode)
        return typical

    @cached_property
    def _given_categories(self) -> "GroupIntegral":
        return replace(self, layout=replace(self.layout, categorical=()))

    @cached_property
    def _by_category(self) -> list["GroupIntegral"]:
        """The other inner slots' integral in each combination of categories. Each keeps its own typical mode."""
        return [replace(self, layout=self.layout.inner_alone) for _ in self.layout.categories]

    def _joint_mode(self, draws: Draws) -> Mode:
        layout = self.layout
        if layout.categorical:
            if not layout.width:
                return Mode.at_origin(layout, len(draws))
            # Only the outer nodes follow this mode. For them it is enough to hold each category at its guess, and
            # to take a mixture for one normal, as the search's members do where they are given no component.
            guess = np.zeros((len(draws), len(layout.units)))
            guesses = {slot.name: guess for slot in layout.categorical if slot.kind == "lattice"}
            return self._given_categories._joint_mode(replace(draws, given={**draws.given, **guesses}))
        if not layout.slots:
            return Mode.at_origin(layout, len(draws))
        if self.gaussian:
            return quadratic_mode(self._search_density(draws), layout, len(draws))
        start = None
        if draws.typical is not None:
            start = self._typical(draws).mode
            if not draws.given and np.array_equal(draws.values, draws.typical[None]):
                return start
        if self.sampled:
            # A sample of nodes does mind where it is centred.
            return self._search(draws, start, _TIGHT, fewest_steps=2)
        return self._search(draws, start, _TIGHT if start is None else _LOOSE)

    def _mode(self, draws: Draws) -> Mode:
        """Return the normal approximation by which the nodes are placed."""
        mode = self._joint_mode(draws)
        if self.gaussian or set(self.layout.kinds(outer=True)) != {"line"}:
            return mode
        return self._toward_marginal_mode(draws, mode)

    def _toward_marginal_mode(self, draws: Draws, mode: Mode) -> Mode:
        """Step to the outer values' own mode. The skew of many small groups can put it SDs from the joint one."""
        layout = self.layout
        rule = group_rule(layout.kinds(outer=False), max(self.level, -1))
        inner = self._place_inner(draws, mode, mode.outer, rule)
        by_cell = self._log_density(draws, inner.slots)
        log_weights = inner.log_weights + layout.by_group(by_cell)
        probabilities = layout.to_cells(_probabilities(log_weights, _log_sum(log_weights)))
        gradients = []
        for slot in layout.outer:
            ahead = self._log_density(draws, {**inner.slots, slot.name: inner.slots[slot.name] + _FORWARD_DIFFERENCE})
            gradients.append((probabilities * np.nan_to_num(ahead - by_cell)).sum(axis=1) / _FORWARD_DIFFERENCE)
        gradient = layout.sum_outer(np.array(gradients), "unit") - mode.outer
        step = times(mode.outer_root, times(transposed(mode.outer_root), gradient))
        return mode.moved_to(layout, mode.outer + step)

    def _place_inner(self, draws: Draws, mode: Mode, outer: Array, rule: GroupRule) -> _InnerNodes:
        """Return the inner nodes given some outer values, with the weights of the rule alone."""
        layout = self.layout
        if layout.categorical:
            values, log_weights = self._place_by_category(draws, outer, rule)
        else:
            values, log_weights = rule.place(
                mode.inner_given(layout, outer), mode.inner_root, layout.limits(outer=False)
            )
        return _InnerNodes(values, self._named(draws, layout.in_cells(values, outer)), log_weights)

    def _place_by_category(self, draws: Draws, outer: Array, rule: GroupRule) -> tuple[Array, Array]:
        """Return a copy of the rule for each combination of categories, around the other inner slots' mode there."""
        layout = self.layout
        names = [slot.name for slot in layout.categorical + layout.outer]
        all_values, all_log_weights = [], []
        for (categories, category_log_weights), integral in zip(layout.categories, self._by_category, strict=True):
            held = np.repeat(categories[:, None], len(draws), axis=1)
            given = dict(zip(names, layout.in_cells(held, outer), strict=True))
            mode = integral._joint_mode(replace(draws, given={**draws.given, **given}))
            values, log_weights = rule.place(mode.inner, mode.inner_root, layout.limits(outer=False))
            all_values.append(np.concatenate([values, np.repeat(held[:, :, None], rule.size, axis=2)]))
            all_log_weights.append(log_weights + category_log_weights)
        return np.concatenate(all_values, axis=2), np.concatenate(all_log_weights, axis=1)

    def _weigh_inner(self, draws: Draws, mode: Mode, outer: Array, rule: GroupRule) -> _InnerNodes:
        """Return the inner nodes given some outer values, with weights that include the members' density."""
        inner = self._place_inner(draws, mode, outer, rule)
        by_group = self.layout.by_group(self._log_density(draws, inner.slots))
        return _InnerNodes(inner.values, inner.slots, inner.log_weights + by_group)

    def _place_outer(self, mode: Mode, rule: GroupRule) -> tuple[list[Array], Array]:
        """Return each outer node as (width, draws, units), and the rule's log weights as (draws, nodes, units)."""
        nodes, log_weights = rule.place(mode.outer, mode.outer_root, self.layout.limits(outer=True))
        return list(np.moveaxis(nodes, 2, 0)), log_weights

    def _by_inner_group(self, draws: Draws, mode: Mode, outer: Array) -> Array:
        """Return the log of each inner group's integral given some outer values, as (draws, groups)."""
        return _log_sum(self._weigh_inner(draws, mode, outer, self._rule(outer=False)).log_weights)

    def _inner_integrals(self, draws: Draws, mode: Mode, outer_nodes: Sequence[Array]) -> Array:
        """Return the log of each unit's integral over its inner slots at each outer node, as (draws, nodes, units)."""
        by_unit = [self.layout.by_unit(self._by_inner_group(draws, mode, outer)) for outer in outer_nodes]
        return np.stack(by_unit, axis=1)

    def log_integral(self, draws: Draws) -> Array:
        """Return an array of (draws, units)."""
        mode = self._mode(draws)
        outer_nodes, log_weights = self._place_outer(mode, self._rule(outer=True))
        return _log_sum(log_weights + self._inner_integrals(draws, mode, outer_nodes))

    def posterior(self, draws: Draws) -> Iterator[tuple[Slots, Array]]:
        """Yield sets of nodes, with their probabilities given the data. In each cell these sum to one over all sets."""
        layout = self.layout
        if not layout.slots:
            yield self._named(draws, []), np.ones((len(draws), 1, len(layout.units)))
            return
        mode = self._mode(draws)
        outer_nodes, log_weights = self._place_outer(mode, self._rule(outer=True, for_means=True))
        rule = self._rule(outer=False, for_means=True)
        inner_rules = [self._weigh_inner(draws, mode, outer, rule) for outer in outer_nodes]
        log_totals = np.stack([_log_sum(inner.log_weights) for inner in inner_rules], axis=1)
        log_weights = log_weights + layout.by_unit(log_totals)
        outer_probabilities = _probabilities(log_weights, _log_sum(log_weights))[..., layout.unit]
        for k, inner in enumerate(inner_rules):
            probabilities = _probabilities(inner.log_weights, log_totals[:, k]) * outer_probabilities[:, k, None]
            yield inner.slots, layout.to_cells(probabilities)

    def gradient(self, draws: Draws) -> tuple[Array, Array]:
        """Return `log_integral`, and the gradient of its sum over the units."""
        layout = self.layout
        if self.sampled and not layout.is_on_line:
            # A sample's mean gradient is too noisy without the term for its placing, so differences must stand in.
            return self.log_integral(draws), np.full(draws.values.shape, np.nan)
        mode = self._mode(draws)
        inner_rule, outer_rule = self._rule(outer=False), self._rule(outer=True)
        outer_nodes, log_weights = self._place_outer(mode, outer_rule)
        outer_probabilities = np.ones(log_weights.shape)
        if len(outer_nodes) > 1:
            # These take a pass of their own, since the working arrays of all the outer nodes are too many to keep.
            weighed = log_weights + self._inner_integrals(draws, mode, outer_nodes)
            outer_probabilities = _probabilities(weighed, _log_sum(weighed))

        # Off the line the nodes are many, or do not move.
        moving = tuple(slot.name for slot in layout.slots) if layout.is_on_line else ()
        placement = PlacementGradient(layout, mode)
        gradient = np.zeros(draws.values.shape)
        inner_integrals = []
        for k, outer in enumerate(outer_nodes):
            inner = self._place_inner(draws, mode, outer, inner_rule)
            by_cell, pullback = self._with_pullback(draws, inner.slots, self.members, moving)
            inner_log_weights = inner.log_weights + layout.by_group(by_cell)
            log_totals = _log_sum(inner_log_weights)
            inner_integrals.append(layout.by_unit(log_totals))
            probabilities = _probabilities(inner_log_weights, log_totals)
            probabilities *= outer_probabilities[:, k, None][..., layout.unit]
            in_parameters, *in_slots = pullback(layout.to_cells(probabilities))
            gradient += in_parameters
            if moving:
                # The slots' own standard normal density adds minus the slot to each derivative.
                size = len(layout.inner)
                in_inner = layout.by_group(np.array(in_slots[:size])) - probabilities * inner.values
                in_outer = -outer_probabilities[:, k] * outer
                if layout.width:
                    in_outer += layout.sum_outer(np.array(in_slots[size:])[:, :, 0], "unit")
                placement.add(in_inner, inner_rule.points[:, 0, :, 0], in_outer, outer_rule.points[:, 0, k, 0])
        if moving:
            difference = QUADRATIC_DIFFERENCE if self.gaussian else DIFFERENCE
            stencil = self._named(draws, stencil_nodes(layout.in_cells(mode.inner, mode.outer), difference))
            _, pullback = self._with_pullback(draws, stencil, self.search_members)
            gradient += pullback(placement.stencil_weights(difference))[0]
        return _log_sum(log_weights + np.stack(inner_integrals, axis=1)), gradient

    def _draw_outer(self, draws: Draws, mode: Mode, rng: np.random.Generator) -> Array:
        if self.gaussian or not self.layout.width:
            return mode.outer + times(mode.outer_root, rng.standard_normal(mode.outer.shape))
        rule = random_rule(self.layout.kinds(outer=True), self.level, mode.outer.shape[1:], rng)
        nodes, log_weights = self._place_outer(mode, rule)
        return _pick(np.stack(nodes, axis=2), log_weights + self._inner_integrals(draws, mode, nodes), rng)

    def _rule_to_draw(self, mode: Mode, rng: np.random.Generator) -> GroupRule:
        if self.gaussian:
            return normal_draw_rule(mode.inner.shape, rng)
        kinds = self.layout.kinds(outer=False)
        return random_rule(kinds, self.level, mode.inner.shape[1:], rng)

    def draw(self, draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        """Draw each slot given the data, as (draws, cells)."""
        layout = self.layout
        if not layout.slots:
            return {}
        mode = self._mode(draws)
        outer = self._draw_outer(draws, mode, rng)
        if self._is_normal:
            inner = mode.inner_given(layout, outer) + times(mode.inner_root, rng.standard_normal(mode.inner.shape))
        else:
            nodes = self._weigh_inner(draws, mode, outer, self._rule_to_draw(mode, rng))
            inner = _pick(nodes.values, nodes.log_weights, rng)
        return {slot.name: values for slot, values in zip(layout.slots, layout.in_cells(inner, outer), strict=True)}

    def given_outer(self, draws: Draws, rng: np.random.Generator, divisor: "GroupIntegral | None" = None) -> Array:
        """Return each inner group's log integral given a draw of the outer values, less that of any `divisor`."""
        mode = self._mode(draws)
        outer = self._draw_outer(draws, mode, rng)
        log_integrals = self._by_inner_group(draws, mode, outer)
        if divisor is None:
            return log_integrals
        return log_integrals - divisor._by_inner_group(draws, divisor._mode(draws), outer)
