"""Each unit's integral over its shared values, by adaptive quadrature around its members' own integrals.

Where everything is normal, the peak and its curvature give it exactly. Otherwise each outer node has its own inner
rule in every group, centred where the peak's normal puts that group given the node.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.groups.layout import Layout
from bayesme.engine.integration.groups.members import Members, Slots, total
from bayesme.engine.integration.groups.peak import CellFunction, Peak, exact_peak, find_peak, times, transposed
from bayesme.engine.integration.groups.rules import COARSEST, MOST_AXES, GroupRule, group_rule, random_rule

# In SDs. A rule of several nodes hardly minds being off centre, and a step this long lands much nearer.
_NEAR_ENOUGH, _CLOSE, _AT_PEAK = 1.0, 0.1, 1e-2
# A slot beyond this was found under wild parameters, and is no place to start from.
_SOUND = 8.0
_NUDGE = 1e-5


def _log_sum(terms: Array) -> Array:
    """Over the nodes, which are the second axis. A node where the density is undefined has none."""
    terms = np.where(np.isnan(terms), -np.inf, terms)
    top = terms.max(axis=1)
    return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))


def _shares(terms: Array) -> Array:
    return np.nan_to_num(np.exp(terms - _log_sum(terms)[:, None]))


def _picked(nodes: Array, log_weights: Array, rng: np.random.Generator) -> Array:
    chosen = np.nan_to_num(log_weights + rng.gumbel(size=log_weights.shape), nan=-np.inf).argmax(axis=1)
    return np.take_along_axis(nodes, chosen[None, :, None], axis=2)[:, :, 0]


@dataclass(frozen=True)
class Draws:
    """Rows of parameter values."""

    names: tuple[str, ...]
    values: Array
    typical: Array | None = None
    """One row, whose peak is where the search for the others' starts."""
    given: Mapping[str, Array] = field(default_factory=dict)
    """Slots that are not integrated over, as (draws, cells)."""


@dataclass(frozen=True)
class GroupIntegral:
    layout: Layout
    members: Sequence[Members]
    level: int
    gaussian: bool
    """The members' log densities are quadratic in the slots."""
    _last: list[tuple[bytes, Peak | None]] = field(default_factory=lambda: [(b"", None)], init=False)

    def take(self, kept: Array) -> "GroupIntegral":
        """Return the integral of the cells that are marked, which are whole units."""
        if kept.all():
            return self
        members = [own.take(kept) for own in self.members if kept[own.cells].any()]
        return replace(self, layout=self.layout.take(kept), members=members)

    def _kinds(self, *, outer: bool) -> tuple[str, ...]:
        layout = self.layout
        others = tuple(slot.kind for slot in (layout.outer if outer else layout.inner) if slot.kind != "line")
        return ("line",) * ((layout.width if outer else len(layout.inner)) - len(others)) + others

    def _rule(self, *, outer: bool) -> GroupRule:
        """For a normal, two nodes an axis give the mean of any quadratic."""
        kinds = self._kinds(outer=outer)
        return group_rule(kinds, COARSEST if self.gaussian and len(kinds) <= MOST_AXES else self.level)

    @property
    def sampled(self) -> bool:
        """Whether there are too many axes for a product of rules."""
        return max(self._kinds(outer=outer).count("line") for outer in (False, True)) > MOST_AXES

    @property
    def nodes(self) -> tuple[int, int]:
        """About how many times the members are evaluated at once, and how often that is repeated."""
        size = len(self.layout.slots)
        stencil = 1 + size * (size + 3) // 2
        if self.gaussian:
            return stencil, 1
        return max(stencil, self._rule(outer=False).size), self._rule(outer=True).size

    def _named(self, draws: Draws, values: Sequence[Array]) -> Slots:
        own = {slot.name: array for slot, array in zip(self.layout.slots, values, strict=True)}
        return own | {name: array[:, None] for name, array in draws.given.items()}

    def _cells(self, draws: Draws, values: Sequence[Array], *, rough: bool = False) -> Array:
        slots, count = self._named(draws, values), len(self.layout.units)
        return total(self.members, count, draws.names, draws.values, slots, rough)

    def _climb(self, draws: Draws, start: Peak | None, tolerance: float, least: int = 1) -> Peak:
        def function(rows: Array) -> CellFunction:
            given = {name: own[rows] for name, own in draws.given.items()}
            return partial(self._cells, Draws(draws.names, draws.values[rows], given=given), rough=True)

        return find_peak(function, self.layout, len(draws.values), start, tolerance, least)

    def _typical_peak(self, draws: Draws) -> Peak:
        """Climb from the last one, which in a search or a chain is near."""
        assert draws.typical is not None
        key, last = self._last[0]
        if last is None or key != draws.typical.tobytes():
            usable = last if last is not None and np.abs(last.inner).max(initial=0) < _SOUND else None
            last = self._climb(Draws(draws.names, draws.typical[None]), usable, _AT_PEAK if self.sampled else _CLOSE)
            self._last[0] = draws.typical.tobytes(), last
        return last

    def _peak(self, draws: Draws) -> Peak:
        if self.gaussian:
            return exact_peak(partial(self._cells, draws), self.layout, len(draws.values))
        start = None if draws.typical is None or draws.given else self._typical_peak(draws)
        if start is not None and len(draws.values) == 1 and (draws.values == draws.typical).all():
            peak = start
        else:
            # A sample of nodes does mind where it is centred.
            precise = start is None or self.sampled
            peak = self._climb(draws, start, _AT_PEAK if precise else _NEAR_ENOUGH, 1 + self.sampled)
        return self._toward_margin(draws, peak) if self.layout.width else peak

    def _inner(self, draws: Draws, peak: Peak, outer: Array, rule: GroupRule) -> tuple[Array, list[Array], Array]:
        """Return the inner nodes given some outer values, all slots in the cells, and the nodes' log weights."""
        layout = self.layout
        nodes, log_weights = rule.place(peak.given(layout, outer), peak.inner_root, layout.limits(outer=False))
        slots = layout.in_cells(nodes, outer)
        return nodes, slots, log_weights + layout.by_group(self._cells(draws, slots))

    def _toward_margin(self, draws: Draws, peak: Peak) -> Peak:
        """Move to the outer values' own peak. The skew of many small groups can put it SDs from the joint one."""
        layout, size = self.layout, len(self.layout.inner)
        rule = group_rule(self._kinds(outer=False), max(self.level, -1))
        _, slots, log_weights = self._inner(draws, peak, peak.outer, rule) if self._on_line else (None, [], None)
        if log_weights is None:
            return peak
        shares, here, slopes = layout.to_cells(_shares(log_weights)), self._cells(draws, slots), []
        for j in range(size, len(slots)):
            moved = self._cells(draws, [*slots[:j], slots[j] + _NUDGE, *slots[j + 1 :]])
            slopes.append((shares * np.nan_to_num(moved - here)).sum(axis=1) / _NUDGE)
        slope = layout.gathered(np.array(slopes), "unit") - peak.outer
        return peak.moved(layout, peak.outer + times(peak.outer_root, times(transposed(peak.outer_root), slope)))

    @property
    def _on_line(self) -> bool:
        return all(slot.kind == "line" for slot in self.layout.outer)

    def _outer(self, draws: Draws, peak: Peak, rule: GroupRule, kept: list[Any] | None = None) -> tuple[Array, Array]:
        """Return the outer nodes and their log weights. Each one's slots and inner shares are added to any `kept`."""
        nodes, log_weights = rule.place(peak.outer, peak.outer_root, self.layout.limits(outer=True))
        inner, totals = self._rule(outer=False), []
        for k in range(rule.size):
            _, slots, own = self._inner(draws, peak, nodes[:, :, k], inner)
            totals.append(self.layout.by_unit(_log_sum(own)))
            if kept is not None:
                kept.append((slots, _shares(own)))
        return nodes, log_weights + np.stack(totals, axis=1)

    def log_integral(self, draws: Draws) -> Array:
        """Return an array of (draws, units)."""
        if not self.layout.slots:
            return self.layout.by_unit(self.layout.by_group(self._cells(draws, [])[:, 0]))
        peak = self._peak(draws)
        if self.gaussian:
            return peak.log_integral(self.layout)
        return _log_sum(self._outer(draws, peak, self._rule(outer=True))[1])

    def posterior(self, draws: Draws) -> tuple[Array, Iterator[tuple[Slots, Array]]]:
        """Return `log_integral`, and sets of nodes with their probabilities in each cell, which sum to one in all."""
        layout, kept = self.layout, list[Any]()
        if not layout.slots:
            certain = np.ones((len(draws.values), 1, len(layout.units)))
            return self.log_integral(draws), iter([(self._named(draws, []), certain)])
        log_weights = self._outer(draws, self._peak(draws), self._rule(outer=True), kept)[1]
        shares = np.swapaxes(_shares(log_weights)[..., layout.unit], 0, 1)
        pairs = zip(kept, shares, strict=True)
        sets = ((self._named(draws, slots), layout.to_cells(own * share[:, None])) for (slots, own), share in pairs)
        return _log_sum(log_weights), sets

    def gradient(self, draws: Draws) -> tuple[Array, Array]:
        """Return `log_integral`, and the gradient of its sum, which is the members' mean gradient given the data."""
        if self.sampled:
            # That mean would be too noisy beside the heights, which are smooth. So differences must stand in.
            return self.log_integral(draws), np.full(draws.values.shape, np.nan)
        heights, sets = self.posterior(draws)
        slopes = (own.gradient(draws.names, draws.values, *pair) for pair in sets for own in self.members)
        return heights, np.sum(list(slopes), axis=0)

    def _draw_outer(self, draws: Draws, peak: Peak, rng: np.random.Generator) -> Array:
        if self.gaussian or not self.layout.width:
            return peak.outer + times(peak.outer_root, rng.standard_normal(peak.outer.shape))
        rule = random_rule(self._kinds(outer=True), self.level, peak.height.shape, rng)
        return _picked(*self._outer(draws, peak, rule), rng)

    def draw(self, draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        """Draw each slot given the data, as (draws, cells)."""
        if not self.layout.slots:
            return {}
        layout, peak = self.layout, self._peak(draws)
        outer = self._draw_outer(draws, peak, rng)
        if self.gaussian:
            inner = peak.given(layout, outer) + times(peak.inner_root, rng.standard_normal(peak.inner.shape))
        else:
            rule = random_rule(self._kinds(outer=False), self.level, peak.inner.shape[1:], rng)
            nodes, _, log_weights = self._inner(draws, peak, outer, rule)
            inner = _picked(nodes, log_weights, rng)
        return {slot.name: own for slot, own in zip(layout.slots, layout.in_cells(inner, outer), strict=True)}

    def given_outer(self, draws: Draws, rng: np.random.Generator, less: "GroupIntegral | None" = None) -> Array:
        """Return each inner group's log integral given a draw of the outer values, `less` that of other members."""
        peak = self._peak(draws)
        outer, rule = self._draw_outer(draws, peak, rng), self._rule(outer=False)
        whole = _log_sum(self._inner(draws, peak, outer, rule)[2])
        if less is None:
            return whole
        return whole - _log_sum(less._inner(draws, less._peak(draws), outer, less._rule(outer=False))[2])
