"""Each pool's log-likelihood, with its members integrated out.

p(readings) = integral of p(readings | sum of share * value) * product over members of p(value)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading, linear_predictor, log_sum, stop_gradient, weighted
from bayesme.engine.integration.peaks import find_peak
from bayesme.engine.integration.quadrature import Rule
from bayesme.engine.pools.assays import Assays, Replicates
from bayesme.engine.pools.sums import NormalSum, PositiveSum
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.structure.effects import Effects, shifts

type Nodes = tuple[Tensor, Tensor]
"""True values of a pool along leading axes, and log weights that add up to the density of its readings."""


def _over_true_value(pool: PositiveSum, assays: Assays, rule: Tensor, clear: bool) -> Nodes:
    """Return nodes for the readings' density, laid over the log of the pool's true value."""
    centre, sd, floor = pool.roughly()
    reading, noise = assays.as_normal()

    def gradient_and_curvature(log_value: Tensor) -> tuple[Tensor, Tensor]:
        scaled = pt.exp(log_value) / noise
        gradient = (centre - log_value) / pt.sqr(sd) + scaled * (reading / noise - scaled)
        return gradient, 1 / pt.sqr(sd) + pt.sqr(scaled)

    start = pt.log(pt.maximum(reading, pt.minimum(noise, pt.exp(centre))))
    mode, width = find_peak(start, gradient_and_curvature, None, steps=3 if clear else 6, longest=1.5)
    if clear:
        nodes, log_weights = Rule(rule, 0).around(mode, width)
    elif assays.observed:
        least = stop_gradient(pt.log(pt.maximum(reading - 7 * noise, 1e-300)))
        low = pt.minimum(mode - 7 * width, pt.maximum(floor, least))
        nodes, log_weights = Rule(rule, 0).between(low, mode + 8 * width, mode, 2 * width)
    else:
        # A soft step at the limit, and perhaps well below it the bulk of the pool: a cell for each.
        bulk = pt.minimum(centre, mode)
        cut = pt.maximum((bulk + mode) / 2, mode - 5 * width)
        is_lower_cell = leading(pt.as_tensor(np.array([True, False])), 0)
        lows = pt.switch(is_lower_cell, pt.minimum(floor, bulk - 7 * sd), cut)
        highs = pt.switch(is_lower_cell, cut, mode + 8 * width)
        centres = pt.switch(is_lower_cell, bulk, mode)
        scales = pt.switch(is_lower_cell, pt.switch(centre < mode, 2 * sd, 2 * width), 2 * width)
        nodes, log_weights = Rule(rule, 1).between(lows, highs, centres, scales)
    value = pt.exp(nodes)
    return value, log_weights + nodes + pool.log_density(value) + assays.log_density(value)


def _in_order(points: list[Tensor]) -> list[Tensor]:
    """Sort by insertion, which unlike a sorting operation keeps the gradient."""
    ordered: list[Tensor] = []
    for point in points:
        for i, other in enumerate(ordered):
            ordered[i], point = pt.minimum(point, other), pt.maximum(point, other)
        ordered.append(point)
    return ordered


@dataclass(frozen=True)
class _Step:
    """Normal assays of which some are beyond a limit, in the form that cells take. With no noise the step is sharp."""

    assays: Assays
    noisy: bool
    sd: Tensor
    is_above: bool

    def marks(self) -> list[tuple[Tensor, Tensor]]:
        """Return the one place where the density changes quickly, and over about what distance."""
        if self.noisy:
            return [self.assays.as_normal()]
        return [(self.assays.row["limit"], self.sd)]

    def limits(self) -> tuple[Tensor, Tensor]:
        least, most = pt.as_tensor(-np.inf), pt.as_tensor(np.inf)
        if self.noisy:
            return least, most
        return (self.assays.row["limit"], most) if self.is_above else (least, self.assays.row["limit"])

    def log_density(self, true: Tensor) -> Tensor:
        return self.assays.log_density(true) if self.noisy else 0.0


def _mark_on_log_scale(mark: Tensor, noise: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Return a reading and its noise on the log scale, where the reading may be at or below zero."""
    small = pt.minimum(noise, pt.exp(centre)) / 20
    return pt.log(pt.maximum(mark, small)), noise / pt.maximum(mark, noise)


def _over_cells(pool: NormalSum | PositiveSum, assays: Replicates | _Step, rule: Tensor, reach: Tensor) -> Nodes:
    """Return nodes for readings whose error may have a cusp, an end or long tails, over the true value or its log.

    The integrand may have a mode at each reading and at the pool's centre, so each of those has a cell on either side.
    """
    centre, sd, floor = pool.roughly()
    marks = assays.marks()
    least, most = assays.limits()
    ceiling = np.inf
    on_log_scale = isinstance(pool, PositiveSum)
    if on_log_scale:
        marks = [_mark_on_log_scale(mark, noise, centre) for mark, noise in marks]
        least = pt.log(pt.clip(least, 1e-200, 1e200))
        most = pt.log(pt.clip(most, 1e-200, 1e200))
        ceiling = centre + 12 * sd

    def scale_at(point: Tensor) -> Tensor:
        distances = [pt.abs(point - mark) + noise for mark, noise in marks]
        return stop_gradient(reduce(pt.minimum, distances, sd))

    modes = [centre, *(mark for mark, _ in marks)]
    points = _in_order([pt.clip(mode, least, most) for mode in modes])
    scales = [scale_at(point) for point in points]
    first = pt.maximum(points[0] - reach * scales[0], pt.minimum(floor, points[0] - 2))
    last = pt.minimum(points[-1] + reach * scales[-1], pt.maximum(ceiling, points[-1] + 2))
    midpoints = [(low + high) / 2 for low, high in pairwise(points)]
    edges = [pt.maximum(first, least), *midpoints, pt.minimum(last, most)]
    cells = []
    for point, scale, (low, high) in zip(points, scales, pairwise(edges), strict=True):
        cells += [(low, point, point, scale), (point, high, point, scale)]
    lows, highs, centres, cell_scales = (pt.stack(column) for column in zip(*cells, strict=True))
    nodes, log_weights = Rule(rule, 1).between(lows, highs, centres, cell_scales)
    value = nodes
    if on_log_scale:
        value = pt.exp(nodes)
        log_weights = log_weights + nodes
    return value, log_weights + pool.log_density(value) + assays.log_density(value)


@dataclass(frozen=True)
class PoolLogLikelihood:
    """The log density of the readings of pools of one size.

    Its inputs are "design" and "share" by member, the assays' summary, and the rules.
    """

    family: Continuous
    coefficients: tuple[str, ...]
    assay: PoolAssay
    observed: bool
    """Whether any reading is within its limits."""
    censored: bool
    """Whether any reading is beyond a limit."""
    noisy: bool
    clear: bool
    """Whether the reading is far above zero, and far more precise than the pool is variable."""
    spread: tuple[str, ...] = ()
    """The coefficients of the log of `sigma`, whose columns are the input "spread"."""
    replicates: int = 0
    """The number of readings, where their error is not normal."""
    uneven: bool = False
    """Whether `sigma` differs between these pools' members. One for them all is many times quicker."""
    effects: tuple[Effects, ...] = ()
    """Intercepts of groups that each pool lies within."""
    scale: str = "sigma"
    """The name of the family's `sigma`."""
    is_above: bool = False
    """Whether the censored readings are above their limit, and not below."""

    def assays(self, values: Values | Mapping[str, Tensor], inputs: Mapping[str, Tensor]) -> Assays | Replicates:
        if isinstance(self.assay, NamedAssay):
            return Replicates.of(self.assay, values, inputs, self.replicates, censored=self.censored)
        return Assays.of(self.assay, values, inputs, observed=self.observed, censored=self.censored)

    def members(self, values: Values, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the members' predictor, as (members, pools), and their `sigma`."""
        predictor = linear_predictor(values.vector(self.coefficients), inputs["design"])
        for _, shift in shifts(self.effects, values, inputs):
            predictor = predictor + shift
        if "case_shift" in inputs:
            predictor = predictor + inputs["case_shift"]
        sigma = values[self.scale]
        if self.spread:
            log_ratios = weighted(values.vector(self.spread), inputs["spread"])
            sigma = sigma * pt.exp(log_ratios if self.uneven else log_ratios[0, 0])
        return predictor, sigma

    def _sum(self, values: Values, inputs: Mapping[str, Tensor]) -> NormalSum | PositiveSum:
        predictor, sigma = self.members(values, inputs)
        if self.family.on_log_scale:
            return PositiveSum(self.family, predictor, sigma, inputs)
        nu = values["nu"] if "nu" in self.family.keys else None
        return NormalSum(predictor, sigma, nu, inputs)

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        if self.needs_cells:
            _, log_terms = self.nodes(values, inputs)
            return log_sum(log_terms)
        pool = self._sum(values, inputs)
        assays = self.assays(values, inputs)
        assert isinstance(assays, Assays)
        if isinstance(pool, NormalSum):
            log_density = assays.log_density(pool.mean, pool.variance)
            if pool.log_weights is None:
                return log_density
            return log_sum(leading(pool.log_weights, 0) + log_density)
        if self.noisy:
            _, log_terms = _over_true_value(pool, assays, inputs["rule"], self.clear)
            return log_sum(log_terms)
        if self.observed:
            return pool.log_density(inputs["reading"])
        return pool.log_density(inputs["limit"], cumulative=True)

    @property
    def exact(self) -> bool:
        """Whether the readings are the pools' true values."""
        return self.observed and not self.noisy

    @property
    def needs_cells(self) -> bool:
        """Whether the likelihood itself is integrated over cells."""
        return bool(self.replicates) or (self.is_above and self.family.on_log_scale)

    @property
    def has_step(self) -> bool:
        """Whether `nodes` needs cells for a limit on normal assays."""
        has_own_rule = self.noisy and self.family.on_log_scale and not self.is_above
        return self.censored and not self.replicates and not has_own_rule

    def nodes(self, values: Values, inputs: Mapping[str, Tensor]) -> Nodes:
        """Return the terms of the likelihood as (nodes, pools), for an outcome that depends on the true value."""
        if self.exact:
            return inputs["reading"][None], self(values, inputs)[None]
        pool = self._sum(values, inputs)
        assays = self.assays(values, inputs)
        if isinstance(assays, Replicates):
            true, log_terms = _over_cells(pool, assays, inputs["rule"], inputs["reach"])
        elif self.has_step:
            _, sd, _ = pool.roughly()
            if self.family.on_log_scale:
                sd = sd * inputs["limit"]
            step = _Step(assays, self.noisy, sd, self.is_above)
            true, log_terms = _over_cells(pool, step, inputs["rule"], inputs["reach"])
        elif isinstance(pool, PositiveSum):
            true, log_terms = _over_true_value(pool, assays, inputs["rule"], self.clear)
        else:
            # Given its readings, the pool's true value is normal.
            reading, noise = assays.as_normal()
            z, log_weights = Rule(inputs["rule"], 0).normal()
            reliability = pool.variance / (pool.variance + pt.sqr(noise))
            true = pool.mean + reliability * (reading - pool.mean) + pt.sqrt(reliability) * noise * z
            log_terms = log_weights + self(values, inputs)
        return true.reshape((-1, true.shape[-1])), log_terms.reshape((-1, log_terms.shape[-1]))
