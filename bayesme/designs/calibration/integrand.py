"""People inside a graph, and integrals over each one's true exposure.

Arrays end in (members, sets); an unmatched person is a set of one. The *normal scale* is the exposure's or its log.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import (
    HALF_LOG_TWO_PI,
    leading,
    linear_predictor,
    log_normal,
    log_sum,
    stop_gradient,
    weighted,
)
from bayesme.designs.calibration.terms import LINE
from bayesme.formula import features
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Rule

type LogFactor = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Structure:
    """All that shapes the graph."""

    coefficients: tuple[str, ...]
    exposure: tuple[str, ...]
    labs: tuple[str, ...]
    features: tuple[str, ...]
    """Empty with cuts."""
    categories: int
    clipped: bool
    logged: bool
    bias: bool

    def of_labs(self, stem: str) -> list[str]:
        return [f"{stem}[{lab}]" for lab in self.labs]


class Exposures:
    def __init__(self, structure: Structure, values: Values, inputs: Mapping[str, Tensor], noise: Any = None) -> None:
        self.structure, self._inputs, self._noise = structure, inputs, noise
        self.mean = weighted(values.vector(structure.exposure), inputs["covariates"])
        self.sd = values["true_sd"]
        self.parts = linear_predictor(values.vector(structure.coefficients), inputs["design"])

        sd = values.vector(structure.of_labs("lab_sd"))
        slope = values.vector(structure.of_labs("lab_slope")) if structure.bias else None
        local, reference = inputs["local"].T, inputs["reference"].T
        labs, again = inputs["lab"], inputs["reassayed"].T
        precisions = 1 / pt.sqr(sd) if slope is None else pt.sqr(slope / sd)
        if slope is not None:
            offset = values.vector(structure.of_labs("lab_shift")) / slope
            local = local * weighted(1 / slope[:-1], labs) - weighted(offset[:-1], labs)
            reference = reference / slope[-1] - offset[-1]
        own, second, constants = weighted(precisions[:-1], labs), again * precisions[-1], -pt.log(sd) - HALF_LOG_TWO_PI
        # The readings' log density is constant - precision * (reading - true)**2 / 2, with none or one or two of them.
        self.precision = own + second
        gap = reference - local
        pull = gap * second / (self.precision + 1e-100)
        self.reading = local + pull
        self.constant = weighted(constants[:-1], labs) + again * constants[-1] - 0.5 * own * gap * pull

    def log_odds(self, true: Tensor) -> Tensor:
        """Without cuts."""
        if self.structure.clipped:
            true = pt.clip(true, self._inputs["limits"][0], self._inputs["limits"][1])
        embedded = self._inputs["embedded"].dimshuffle(1, 2, 0)
        shapes = (features.evaluate(feature, [true], embedded, pt) for feature in self.structure.features[1:])
        return sum((self.parts[f + 1] * shape for f, shape in enumerate(shapes)), self.parts[0])

    def natural(self, value: Tensor) -> Tensor:
        return pt.exp(value) if self.structure.logged else value

    def given_readings(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The readings' log density, and the true value's mean and SD given them. Not for a logged exposure."""
        spread = 1 + self.precision * pt.sqr(self.sd)
        gap = self.reading - mean
        pull = gap * (self.precision / spread)
        density = (self.constant - 0.5 * pt.log(spread)) - 0.5 * pull * gap
        return density, mean + pt.sqr(self.sd) * pull, self.sd / pt.sqrt(spread)

    def peak(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Of a logged exposure's log, given the readings."""
        noise = 1 / pt.sqrt(self.precision + 1e-100)

        def slope(point: Tensor) -> tuple[Tensor, Tensor]:
            gain = pt.exp(point) / noise
            pull = (mean - point) / pt.sqr(self.sd) + gain * (self.reading / noise - gain)
            return pull, 1 / pt.sqr(self.sd) + pt.sqr(gain)

        start = pt.log(pt.maximum(self.reading, pt.minimum(noise, pt.exp(mean))))
        return find_peak(start, slope, None, steps=4, longest=1.5)

    def _rule(self, name: str, depth: int) -> Rule:
        return Rule(self._inputs[name], depth, self._noise)

    def chances(self, mean: Tensor, sd: Tensor) -> list[Tensor]:
        """Of each category, under a normal."""
        cuts = self._inputs["cuts"]
        below = [0.5 * pt.erfc((mean - cuts[k]) * (np.sqrt(0.5) / sd)) for k in range(self.structure.categories - 1)]
        return [below[0], *(high - low for low, high in pairwise(below)), 1 - below[-1]]

    def normal_nodes(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """True values on a new first axis, and log weights that sum to one."""
        nodes, log_weights = self._rule("line", mean.ndim - 1).standard()
        return self.natural(mean + sd * nodes), log_weights + log_normal(nodes, 0.0, 1.0)

    def _logged(self, mean: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        true = pt.exp(nodes)
        return true, log_normal(nodes, mean, self.sd) - 0.5 * self.precision * pt.sqr(
            self.reading - true
        ) + self.constant

    def logged_nodes(self, mean: Tensor, peak: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """True values on a new first axis, and log weights that sum to the readings' density."""
        nodes, log_weights = self._rule("line", mean.ndim - 1).around(*peak)
        true, density = self._logged(mean, nodes)
        return true, density + log_weights

    def logged_cells(self, mean: Tensor, peak: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The same on two new axes, the nodes and the categories."""
        centre, width = peak
        edges = pt.concatenate([np.full(1, -1e100), self._inputs["cuts"], np.full(1, 1e100)])
        low, high = (
            pt.clip(leading(side, mean.ndim - 1), centre - 9 * width, centre + 6 * width)
            for side in (edges[:-1], edges[1:])
        )
        nodes, log_weights = self._rule("interval", mean.ndim).between(low, high, stop_gradient(centre), 2 * width)
        true, density = self._logged(mean, nodes)
        return true, density + log_weights

    def expect(self, mean: Tensor, sd: Tensor, factor: LogFactor) -> Tensor:
        """The log of the mean of exp(factor(log odds)), where the true value is normal on the normal scale."""
        if self.structure.categories:
            terms = (chance * pt.exp(factor(self.parts[k])) for k, chance in enumerate(self.chances(mean, sd)))
            return pt.log(pt.add(*terms))
        true, log_weights = self.normal_nodes(mean, sd)
        return log_sum(log_weights + factor(self.log_odds(true)), 1)

    @property
    def is_line(self) -> bool:
        return self.structure.features == LINE and not self.structure.logged

    def tilt(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The log of the mean odds."""
        if self.is_line:
            return self.parts[0] + self.parts[1] * (mean + 0.5 * self.parts[1] * pt.sqr(sd))
        return self.expect(mean, sd, lambda log_odds: log_odds)

    def log_joint(self, mean: Tensor, factor: LogFactor) -> Tensor:
        """The log of the integral of the readings' density times exp(factor(log odds))."""
        if not self.structure.logged:
            density, centre, sd = self.given_readings(mean)
            return density + self.expect(centre, sd, factor)
        peak = self.peak(mean)
        true, log_weights = self.logged_nodes(mean, peak)
        if not self.structure.categories:
            return log_sum(log_weights + factor(self.log_odds(true)), 1)
        # The cells only share out the density, which the rule over the whole line gives better.
        cells = log_sum(self.logged_cells(mean, peak)[1], 1)
        shares = cells - log_sum(cells, 1)
        terms = (pt.exp(shares[k] + factor(self.parts[k])) for k in range(self.structure.categories))
        return log_sum(log_weights, 1) + pt.log(pt.add(*terms))

    def log_readings(self, mean: Tensor) -> Tensor:
        if self.structure.logged:
            return log_sum(self.logged_nodes(mean, self.peak(mean))[1], 1)
        return self.given_readings(mean)[0]
