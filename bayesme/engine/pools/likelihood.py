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
from bayesme.engine.pools.sums import NormalSum, PositiveSum
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Rule
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.named_assay import NamedAssay, Replicates
from bayesme.model.measurement.pool_assay import Assays, PoolAssay
from bayesme.model.structure.effects import Effects, shifts

type Nodes = tuple[Tensor, Tensor]
"""True values of a pool along leading axes, and log weights that add up to the density of its readings."""


def _over_true_value(pool: PositiveSum, assays: Assays, rule: Tensor, clear: bool) -> Nodes:
    """Return nodes for the readings' density, laid over the log of the pool's true value."""
    centre, sd, floor = pool.roughly()
    reading, noise = assays.as_normal()

    def slope(point: Tensor) -> tuple[Tensor, Tensor]:
        gain = pt.exp(point) / noise
        return (centre - point) / pt.sqr(sd) + gain * (reading / noise - gain), 1 / pt.sqr(sd) + pt.sqr(gain)

    start = pt.log(pt.maximum(reading, pt.minimum(noise, pt.exp(centre))))
    peak, width = find_peak(start, slope, None, steps=3 if clear else 6, longest=1.5)
    if clear:
        nodes, log_weights = Rule(rule, 0).around(peak, width)
    elif assays.observed:
        least = stop_gradient(pt.log(pt.maximum(reading - 7 * noise, 1e-300)))
        low = pt.minimum(peak - 7 * width, pt.maximum(floor, least))
        nodes, log_weights = Rule(rule, 0).between(low, peak + 8 * width, peak, 2 * width)
    else:
        # A soft step at the limit, and perhaps well below it the bulk of the pool: a cell for each.
        bulk, lower = pt.minimum(centre, peak), leading(pt.as_tensor(np.array([True, False])), 0)
        cut = pt.maximum((bulk + peak) / 2, peak - 5 * width)
        cells = (
            (pt.minimum(floor, bulk - 7 * sd), cut),
            (cut, peak + 8 * width),
            (bulk, peak),
            (pt.switch(centre < peak, 2 * sd, 2 * width), 2 * width),
        )
        nodes, log_weights = Rule(rule, 1).between(*(pt.switch(lower, *pair) for pair in cells))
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
    """Normal assays of which some are below a limit, in the form that cells take. With no noise the step is sharp."""

    assays: Assays
    noisy: bool
    sd: Tensor

    def marks(self) -> list[tuple[Tensor, Tensor]]:
        return [self.assays.as_normal() if self.noisy else (self.assays.row["limit"], self.sd)]

    def limits(self) -> tuple[Tensor, Tensor]:
        return pt.as_tensor(-np.inf), pt.as_tensor(np.inf) if self.noisy else self.assays.row["limit"]

    def log_density(self, true: Tensor) -> Tensor:
        return self.assays.log_density(true) if self.noisy else 0.0


def _over_cells(pool: NormalSum | PositiveSum, assays: Replicates | _Step, rule: Tensor, reach: Tensor) -> Nodes:
    """Return nodes for readings whose error may have a cusp, an end or long tails, over the true value or its log.

    The integrand may peak at each reading and at the pool's centre, so each of those has a cell on either side.
    """
    (centre, sd, floor), marks, (least, most) = pool.roughly(), assays.marks(), assays.limits()
    ceiling = np.inf
    if logged := isinstance(pool, PositiveSum):
        small = [pt.minimum(noise, pt.exp(centre)) / 20 for _, noise in marks]
        marks = [
            (pt.log(pt.maximum(mark, own)), noise / pt.maximum(mark, noise))
            for (mark, noise), own in zip(marks, small, strict=True)
        ]
        least, most = (pt.log(pt.clip(end, 1e-200, 1e200)) for end in (least, most))
        ceiling = centre + 12 * sd
    points = _in_order([pt.clip(point, least, most) for point in [centre, *(mark for mark, _ in marks)]])
    scales = [
        stop_gradient(reduce(pt.minimum, (pt.abs(point - mark) + noise for mark, noise in marks), sd))
        for point in points
    ]
    first = pt.maximum(points[0] - reach * scales[0], pt.minimum(floor, points[0] - 2))
    last = pt.minimum(points[-1] + reach * scales[-1], pt.maximum(ceiling, points[-1] + 2))
    edges = [pt.maximum(first, least), *((low + high) / 2 for low, high in pairwise(points)), pt.minimum(last, most)]
    cells = [
        (*ends, point, scale)
        for point, scale, (low, high) in zip(points, scales, pairwise(edges), strict=True)
        for ends in ((low, point), (point, high))
    ]
    nodes, log_weights = Rule(rule, 1).between(*(pt.stack(own) for own in zip(*cells, strict=True)))
    value = pt.exp(nodes) if logged else nodes
    return value, log_weights + nodes * float(logged) + pool.log_density(value) + assays.log_density(value)


@dataclass(frozen=True)
class PoolLogLikelihood:
    """For pools of one size. Inputs: "design" and "share" by member, the assays' summary, and the rules."""

    family: Continuous
    coefficients: tuple[str, ...]
    assay: PoolAssay
    observed: bool
    censored: bool
    noisy: bool
    clear: bool
    """The reading is far above zero, and far more precise than the pool is variable."""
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

    def assays(self, values: Values | Mapping[str, Tensor], inputs: Mapping[str, Tensor]) -> Assays | Replicates:
        if isinstance(self.assay, NamedAssay):
            return self.assay.replicates_in_graph(values, inputs, self.replicates, censored=self.censored)
        return self.assay.in_graph(values, inputs, observed=self.observed, censored=self.censored)

    def _sum(self, values: Values, inputs: Mapping[str, Tensor]) -> NormalSum | PositiveSum:
        predictor = linear_predictor(values.vector(self.coefficients), inputs["design"])
        predictor = sum((own for _, own in shifts(self.effects, values, inputs)), predictor)
        sigma = values[self.scale]
        if self.spread:
            log_ratios = weighted(values.vector(self.spread), inputs["spread"])
            sigma = sigma * pt.exp(log_ratios if self.uneven else log_ratios[0, 0])
        if self.family.on_log_scale:
            return PositiveSum(self.family, predictor, sigma, inputs)
        return NormalSum(predictor, sigma, values["nu"] if "nu" in self.family.keys else None, inputs)

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        pool, assays = self._sum(values, inputs), self.assays(values, inputs)
        if isinstance(assays, Replicates):
            return log_sum(_over_cells(pool, assays, inputs["rule"], inputs["reach"])[1])
        if isinstance(pool, NormalSum):
            each = assays.log_density(pool.mean, pool.variance)
            return each if pool.log_weights is None else log_sum(leading(pool.log_weights, 0) + each)
        if self.noisy:
            return log_sum(_over_true_value(pool, assays, inputs["rule"], self.clear)[1])
        return pool.log_density(inputs["reading" if self.observed else "limit"], cumulative=not self.observed)

    @property
    def exact(self) -> bool:
        """Whether the readings are the pools' true values."""
        return self.observed and not self.noisy

    @property
    def has_step(self) -> bool:
        """Whether `nodes` needs cells for a limit that the likelihood takes in closed form."""
        return self.censored and not self.replicates and not (self.noisy and self.family.on_log_scale)

    def nodes(self, values: Values, inputs: Mapping[str, Tensor]) -> Nodes:
        """Return the terms of the likelihood as (nodes, pools), for an outcome that depends on the true value."""
        pool, assays = self._sum(values, inputs), self.assays(values, inputs)
        if self.exact:
            return inputs["reading"][None], self(values, inputs)[None]
        if isinstance(assays, Replicates) or self.has_step:
            sd = pool.roughly()[1] * (inputs["limit"] if self.family.on_log_scale else 1)
            read = assays if isinstance(assays, Replicates) else _Step(assays, self.noisy, sd)
            found = _over_cells(pool, read, inputs["rule"], inputs["reach"])
        elif isinstance(pool, PositiveSum):
            found = _over_true_value(pool, assays, inputs["rule"], self.clear)
        else:
            (reading, noise), (standard, log_weights) = assays.as_normal(), Rule(inputs["rule"], 0).normal()
            gain = pool.variance / (pool.variance + pt.sqr(noise))
            value = pool.mean + gain * (reading - pool.mean) + pt.sqrt(gain) * noise * standard
            found = value, log_weights + self(values, inputs)
        value, terms = (own.reshape((-1, own.shape[-1])) for own in found)
        return value, terms
