"""The nodes at which one true value is evaluated in each row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import FAR, leading, stop_gradient
from bayesme.engine.integration.peaks import find_peak
from bayesme.engine.integration.quadrature import LOGISTIC_SCALE, Noise, Rule, truncated_logistic


class Scale(Protocol):
    """The range of a true value, and the working scale on which it is roughly normal."""

    on_log_scale: ClassVar[bool]

    @property
    def lower(self) -> float: ...

    def working(self, value: Tensor) -> Tensor: ...

    def natural(self, working: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Dependence:
    """How the outcome's predictor depends on one true value."""

    linear: bool = True
    turns: bool = False
    """The predictor may take one value at two true values, so that a row's integrand has two peaks."""
    breaks: bool = False
    """A term jumps, or has a corner."""


@dataclass(frozen=True)
class OutcomeGradient:
    """What a row's outcome says about a point on the working scale."""

    predictor: Callable[[Tensor], tuple[Tensor, Tensor]]
    """Gives the linear predictor at a point, and its slope there."""
    newton_step: Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor, Tensor]]
    """Gives the log density's slope and curvature from those, and the longest step that they can be trusted for."""
    quadratic: bool
    """The log density is exactly quadratic in the predictor."""

    def __call__(self, point: Tensor, first: bool) -> tuple[Tensor, Tensor, Tensor]:
        return self.newton_step(*self.predictor(point), first)


@dataclass(frozen=True)
class Nodes:
    values: Tensor
    log_weights: Tensor
    possible: Tensor = None
    """False at nodes that only pad the array."""
    working: Tensor = None
    """For quadrature, the nodes on the working scale. The weights are then for a density on that scale."""


@dataclass(frozen=True)
class NodePlacement:
    """What is known of one true value before its nodes are placed. `mean` and `sd` are on the working scale."""

    scale: Scale
    dependence: Dependence
    mean: Tensor
    sd: Tensor
    row: Mapping[str, Tensor]
    depth: int
    noise: Noise | None
    steps: int
    """The number of Newton steps towards a peak on the log scale."""
    reading: tuple[Tensor, Tensor] | None = None
    """The value that the readings suggest, and its SD."""
    limits: tuple[Tensor, Tensor] = (-FAR, FAR)
    edge: Tensor = None
    """A value past which the integrand falls steeply, as it does past a detection limit."""

    def given(self, reading: tuple[Tensor, Tensor], limits: tuple[Tensor, Tensor], *, at_floor: bool) -> Self:
        if at_floor:
            # Anything from the floor up to the floor plus d would have been read as the floor.
            floor = self.row["reading"]
            reading, limits = (floor, reading[0] - floor + reading[1]), (floor, limits[1])
        return replace(self, reading=reading, limits=limits)

    def _slope(self, working: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = (self.mean - working) / pt.sqr(self.sd), 1 / pt.sqr(self.sd)
        if self.reading is None:
            return slope, curvature
        value = self.scale.natural(working)
        gain = (value if self.scale.on_log_scale else 1) / self.reading[1]
        return slope + gain * (self.reading[0] - value) / self.reading[1], curvature + pt.sqr(gain)

    @cached_property
    def before_outcome(self) -> tuple[Tensor, Tensor]:
        if self.reading is None:
            return stop_gradient(self.mean), stop_gradient(self.sd)
        if not self.scale.on_log_scale:
            return find_peak(self.reading[0], self._slope, None, steps=2)
        start = self.scale.working(pt.maximum(self.reading[0], pt.minimum(self.reading[1], pt.exp(self.mean))))
        return find_peak(start, self._slope, None, steps=self.steps, longest=1.5)

    @property
    def nudge(self) -> Tensor:
        """A step small enough for a derivative."""
        return 1e-5 * self.before_outcome[1]

    @property
    def range(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest true value that are possible."""
        return pt.maximum(self.limits[0], max(self.scale.lower, -FAR)), pt.as_tensor(self.limits[1])

    def _peak(
        self, outcome: OutcomeGradient | None, limits: tuple[Tensor, Tensor] | None, start: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        centre, width = self.before_outcome
        if outcome is None and limits is None:
            return centre, width
        if limits is not None:
            # Just inside, since a term may jump or be infinite at the bound itself.
            limits = (
                limits[0] + 2 * self.nudge,
                pt.maximum(limits[1] - 2 * self.nudge, limits[0] + 2 * self.nudge),
            )
        straight = self.dependence.linear and not self.scale.on_log_scale
        exact = outcome is None or (straight and outcome.quadratic)
        return find_peak(
            centre if start is None or outcome is None else start,
            self._slope,
            outcome,
            steps=2 if exact else 8 if self.dependence.turns else 5,
            longest=(50 if straight else 3) * width,
            limits=limits,
        )

    def nodes(self, method: str, outcome: OutcomeGradient | None) -> Nodes:
        return {"sum": self._sum, "strided": self._strided, "line": self._line, "interval": self._interval}[method](
            outcome
        )

    def _sum(self, outcome: OutcomeGradient | None) -> Nodes:
        """Every plausible whole number. These depend on the data alone, which makes them cheap."""
        values = self.row["first"] + leading(self.row["steps"], self.depth)
        return Nodes(pt.minimum(values, self.row["last"]), pt.switch(values <= self.row["last"] + 0.5, 0.0, -np.inf))

    def _strided(self, outcome: OutcomeGradient | None) -> Nodes:
        """Whole numbers around the peak; where that is wide, every few of them stand for the rest."""
        low, high = self.range
        outcome = None if self.dependence.turns or self.dependence.breaks else outcome
        centre, width = self._peak(outcome, (self.scale.working(low), self.scale.working(high)))
        centre = self.scale.natural(centre)
        stride = pt.ceil(self.row["coarseness"] * width * (centre if self.scale.on_log_scale else 1))
        steps, origin = self.row["steps"], self.row["origin"]
        first = pt.minimum(
            origin + pt.round(centre - origin - stride * steps[-1] / 2),
            origin + pt.floor(high - origin + 1e-9) - stride * steps[-1],
        )
        first = pt.maximum(first, origin + pt.ceil(low - origin - 1e-9))
        if self.noise is not None:
            first = first + pt.floor(stride * self.noise.uniform())
        values = stop_gradient(first + stride * leading(steps, self.depth))
        return Nodes(pt.minimum(values, stop_gradient(high)), pt.log(stride), values <= high + 1e-9)

    def _natural(self, working: Tensor, log_weights: Tensor, possible: Tensor = None) -> Nodes:
        return Nodes(self.scale.natural(working), log_weights, possible, working)

    def _line(self, outcome: OutcomeGradient | None) -> Nodes:
        rule = Rule(self.row["rule"], self.depth, self.noise)
        return self._natural(*rule.around(*self._peak(None if self.dependence.turns else outcome, None)))

    def sampled(self, uniforms: Tensor, outcome: OutcomeGradient | None, *, is_bounded: bool) -> Nodes:
        """Return importance samples around the peak."""
        outcome = None if self.dependence.turns else outcome
        limits = (self.scale.working(self.range[0]), self.scale.working(self.range[1])) if is_bounded else None
        centre, width = self._peak(outcome, limits)
        # Beside a bound the integrand falls only exponentially, and needs the wider tails.
        scale = width if is_bounded else LOGISTIC_SCALE * width
        return self._natural(*truncated_logistic(uniforms, centre, scale, limits))

    def by_category(self, cuts: Tensor) -> Nodes:
        """Quadrature within each category, on two new axes: the nodes, then the categories."""
        centre, width = self.before_outcome
        edges = pt.concatenate([np.full(1, -FAR), cuts, np.full(1, FAR)])
        low, high = (
            pt.clip(leading(side, self.depth), centre - 9 * width, centre + 6 * width)
            for side in (edges[:-1], edges[1:])
        )
        rule = Rule(self.row["category_rule"], self.depth + 1, self.noise)
        return self._natural(*rule.between(low, high, centre, 2 * width))

    def _halves(self, low: Tensor, high: Tensor, outcome: OutcomeGradient | None, depth: int) -> list[Tensor]:
        """Cut each cell where the predictor turns, which parts its two peaks. Returns ends and middles."""
        centre, width = self.before_outcome
        left = pt.maximum(low, pt.minimum(centre, high) - 6 * width)
        right = pt.minimum(high, pt.maximum(centre, low) + 6 * width)
        cut, span = (left + right) / 2, (right - left) / 2
        for fraction in (0.9, 0.02):
            if outcome is None:
                break
            # The vertex of the parabola through three points.
            step = pt.minimum(fraction * span, 0.9 * pt.minimum(cut - left, right - cut))
            before, here, after = (outcome.predictor(cut + side * step)[0] for side in (-1, 0, 1))
            vertex = cut - step * (after - before) / (2 * (before - 2 * here + after))
            cut = pt.switch((left < vertex) & (vertex < right), vertex, cut)
        cut, first = stop_gradient(cut), leading(pt.as_tensor(np.array([True, False])), depth)
        middles = (left + cut) / 2, (cut + right) / 2
        return [pt.switch(first, *pair) for pair in ((low, cut), (cut, high), middles)]

    def _interval(self, outcome: OutcomeGradient | None) -> Nodes:
        """Quadrature within the bounds, in cells that each have a peak of their own and no jump."""
        low, high = map(self.scale.working, self.range)
        depth, inside = self.depth, (low, high)
        cuts = []
        if self.edge is not None:
            edge, first = stop_gradient(self.scale.working(self.edge)), leading(pt.as_tensor(np.arange(2) == 0), depth)
            cuts.append([pt.switch(first, -FAR, edge), pt.switch(first, edge, FAR)])
            depth += 1
        if self.dependence.breaks:
            cuts.append([leading(self.row["pieces"][end], depth) for end in (0, 1)])
            depth += 1
        if self.dependence.turns:
            centre, width = self.before_outcome
            cuts.append([centre + width * leading(self.row["cells"][end], depth) for end in (0, 1)])
            depth += 1
        for start, end in cuts:
            low, high = pt.maximum(low, start), pt.minimum(high, end)
        possible = low < high
        # An empty cell borrows the whole range, so that its unused nodes are at least valid.
        low, high = pt.switch(possible, low, inside[0]), pt.switch(possible, high, inside[1])

        start = None
        if self.dependence.turns:
            low, high, start = self._halves(low, high, outcome, depth)
            depth += 1

        centre, width = self._peak(outcome, (low, high), start)
        reach = self.row["reach"] * width
        below = pt.maximum(centre - reach, pt.minimum(self.mean - 9 * self.sd, centre - 9 * width))
        above = pt.minimum(centre + reach, pt.maximum(self.mean + 9 * self.sd, centre + 9 * width))
        low, high = pt.maximum(low, stop_gradient(below)), pt.minimum(high, stop_gradient(above))
        rule = Rule(self.row["rule"], depth, self.noise)
        return self._natural(*rule.between(low, high, centre, 2 * width), possible)
