"""The nodes at which one true value is evaluated in each row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import FAR, leading, stop_gradient
from bayesme.designs.regression.families import Gaussian
from bayesme.designs.regression.placement import OutcomePull
from bayesme.designs.regression.true_values import TrueValues
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Noise, Rule
from bayesme.joint.structure import Seen, Variable


@dataclass(frozen=True)
class Nodes:
    values: Tensor
    log_weights: Tensor
    possible: Tensor = None
    """False at nodes that only pad the array."""


def by_table(numbers: Tensor) -> Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]:
    """As `operator.call`, for values among the consecutive whole `numbers`: far cheaper for a costly function."""
    return lambda function, values: function(numbers)[pt.round(values - numbers[0]).astype("int64")]


@dataclass(frozen=True)
class Site:
    """What is known of one true value before its nodes are placed. `mean` and `sd` are on the working scale."""

    variable: Variable
    law: TrueValues
    mean: Tensor
    sd: Tensor
    row: Mapping[str, Tensor]
    depth: int
    noise: Noise | None
    reading: tuple[Tensor, Tensor] | None = None
    """The value that the readings suggest, and its SD."""
    limits: tuple[Tensor, Tensor] = (-FAR, FAR)

    def given(self, reading: tuple[Tensor, Tensor], limits: tuple[Tensor, Tensor], seen: Seen) -> "Site":
        if seen == Seen.CENSORED:
            # Anything from the floor up to the floor plus d would have been read as the floor.
            floor = self.row["reading"]
            reading, limits = (floor, reading[0] - floor + reading[1]), (floor, limits[1])
        return replace(self, reading=reading, limits=limits)

    def _slope(self, working: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = (self.mean - working) / pt.sqr(self.sd), 1 / pt.sqr(self.sd)
        if self.reading is None:
            return slope, curvature
        value = self.law.natural(working)
        gain = (value if self.law.on_log_scale else 1) / self.reading[1]
        return slope + gain * (self.reading[0] - value) / self.reading[1], curvature + pt.sqr(gain)

    @cached_property
    def _before_outcome(self) -> tuple[Tensor, Tensor]:
        if self.reading is None:
            return stop_gradient(self.mean), stop_gradient(self.sd)
        logged = self.law.on_log_scale
        start = self.law.working(pt.maximum(*self.reading)) if logged else self.reading[0]
        return find_peak(start, self._slope, None, steps=5 if logged else 2, longest=1.5 if logged else 1e300)

    @property
    def nudge(self) -> Tensor:
        """A step small enough for a derivative."""
        return 1e-5 * self._before_outcome[1]

    @property
    def _range(self) -> tuple[Tensor, Tensor]:
        return pt.maximum(self.limits[0], max(self.law.lower, -FAR)), pt.as_tensor(self.limits[1])

    def _peak(
        self, outcome: OutcomePull | None, limits: tuple[Tensor, Tensor] | None, start: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        centre, width = self._before_outcome
        if outcome is None and limits is None:
            return centre, width
        if limits is not None:
            # Just inside, since a term may jump or be infinite at the bound itself.
            limits = (
                limits[0] + 2 * self.nudge,
                pt.maximum(limits[1] - 2 * self.nudge, limits[0] + 2 * self.nudge),
            )
        straight = self.variable.linear and not self.law.on_log_scale
        exact = outcome is None or (straight and isinstance(outcome.family, Gaussian))
        return find_peak(
            centre if start is None or outcome is None else start,
            self._slope,
            outcome,
            steps=2 if exact else 8 if self.variable.turns else 5,
            longest=(50 if straight else 3) * width,
            limits=limits,
        )

    def nodes(self, method: str, outcome: OutcomePull | None) -> Nodes:
        return {"sum": self._sum, "strided": self._strided, "line": self._line, "interval": self._interval}[method](
            outcome
        )

    def _sum(self, outcome: OutcomePull | None) -> Nodes:
        """Every plausible whole number. These depend on the data alone, which makes them cheap."""
        values = self.row["first"] + leading(self.row["steps"], self.depth)
        return Nodes(pt.minimum(values, self.row["last"]), pt.switch(values <= self.row["last"] + 0.5, 0.0, -np.inf))

    def _strided(self, outcome: OutcomePull | None) -> Nodes:
        """Whole numbers around the peak; where that is wide, every few of them stand for the rest."""
        low, high = self._range
        outcome = None if self.variable.turns or self.variable.breaks else outcome
        centre, width = self._peak(outcome, (self.law.working(low), self.law.working(high)))
        centre = self.law.natural(centre)
        stride = pt.ceil(self.row["coarseness"] * width * (centre if self.law.on_log_scale else 1))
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
        jacobian = log_weights + working if self.law.on_log_scale else log_weights
        return Nodes(self.law.natural(working), jacobian, possible)

    def _line(self, outcome: OutcomePull | None) -> Nodes:
        rule = Rule(self.row["rule"], self.depth, self.noise)
        return self._natural(*rule.around(*self._peak(None if self.variable.turns else outcome, None)))

    def _halves(self, low: Tensor, high: Tensor, outcome: OutcomePull | None, depth: int) -> list[Tensor]:
        """Cut each cell where the predictor turns, which parts its two peaks. Returns ends and middles."""
        centre, width = self._before_outcome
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

    def _interval(self, outcome: OutcomePull | None) -> Nodes:
        """Quadrature within the bounds, in cells that each have a peak of their own and no jump."""
        low, high = map(self.law.working, self._range)
        depth, inside = self.depth, (low, high)
        cuts = []
        if self.variable.breaks:
            cuts.append([leading(self.row["pieces"][end], depth) for end in (0, 1)])
            depth += 1
        if self.variable.turns:
            centre, width = self._before_outcome
            cuts.append([centre + width * leading(self.row["cells"][end], depth) for end in (0, 1)])
            depth += 1
        for start, end in cuts:
            low, high = pt.maximum(low, start), pt.minimum(high, end)
        possible = low < high
        # An empty cell borrows the whole range, so that its unused nodes are at least valid.
        low, high = pt.switch(possible, low, inside[0]), pt.switch(possible, high, inside[1])

        start = None
        if self.variable.turns:
            low, high, start = self._halves(low, high, outcome, depth)
            depth += 1

        centre, width = self._peak(outcome, (low, high), start)
        reach = self.row["reach"] * width
        below = pt.maximum(centre - reach, pt.minimum(self.mean - 9 * self.sd, centre - 9 * width))
        above = pt.minimum(centre + reach, pt.maximum(self.mean + 9 * self.sd, centre + 9 * width))
        low, high = pt.maximum(low, stop_gradient(below)), pt.minimum(high, stop_gradient(above))
        rule = Rule(self.row["rule"], depth, self.noise)
        return self._natural(*rule.between(low, high, centre, 2 * width), possible)
