"""One-dimensional integration rules, and sums over their nodes.

Nodes lie along new leading axes, with the units last, so that per-unit arrays broadcast against them.
A rule can be shifted at random. Picking one of its nodes by weight then gives a continuous draw from the
integrand, as accurate as the rule itself.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt
from scipy.special import roots_hermitenorm, roots_legendre
from scipy.stats import qmc

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import leading, log_normal, stop_gradient

# The logistic with this scale is the closest to a standard normal.
LOGISTIC_SCALE = 0.6


def average(log_weights: Tensor, values: Tensor) -> Tensor:
    """Each unit's weighted mean of `values` over its nodes."""
    node_axes = tuple(range(log_weights.ndim - 1))
    largest = stop_gradient(pt.maximum(log_weights.max(axis=node_axes), -1e300))
    weights = pt.exp(log_weights - largest)
    # The total is at least one, unless no node is possible.
    total = weights.sum(axis=node_axes)
    total = pt.switch(total > 0, total, 1)
    # A node with no weight may hold an infinite value.
    terms = pt.switch(weights > 0, weights * values, 0)
    return terms.sum(axis=tuple(range(terms.ndim - 1))) / total


@cache
def line_rule(count: int, *, shifted: bool = False) -> Array:
    """Nodes and log weights for the integral over the whole line of something near a standard normal."""
    if shifted:
        nodes, spacing = np.linspace(-1, 1, count, retstep=True)
        reach = max(4.5, 1.3 * np.sqrt(count))
        return np.array([reach * nodes, np.full(count, np.log(reach * spacing))])
    nodes, weights = roots_hermitenorm(count)
    kept = weights > 1e-250
    return np.array([nodes[kept], np.log(weights[kept]) + nodes[kept] ** 2 / 2])


@cache
def interval_rule(count: int, *, shifted: bool = False, graded: bool = False) -> Array:
    """Nodes and log weights on (0, 1). A graded rule crowds the ends, where a density may be infinite."""
    if shifted:
        return np.array([(np.arange(count) + 0.5) / count, np.full(count, -np.log(count))])
    nodes, weights = roots_legendre(count)
    nodes, log_weights = (nodes + 1) / 2, np.log(weights / 2)
    return np.array(_grade(nodes, log_weights, np) if graded else (nodes, log_weights))


@cache
def sobol_points(count: int, dimensions: int) -> Array:
    """Return the first points of a Sobol sequence in the unit cube, as (dimensions, count)."""
    return qmc.Sobol(dimensions, scramble=False).random_base2(int(np.ceil(np.log2(count))))[:count].T


def antithetic_uniforms(points: Tensor, shift: Tensor, depth: int) -> Tensor:
    """Return `points` shifted round the unit interval by each row's `shift`, followed by their mirror images."""
    shifted = leading(points, depth) + shift
    shifted = pt.clip(shifted - pt.floor(shifted), 1e-9, 1 - 1e-9)
    return pt.concatenate([shifted, 1 - shifted])


def truncated_logistic(
    uniforms: Tensor, centre: Tensor, scale: Tensor, limits: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Return points from a logistic, whose heavy tails keep importance weights bounded, and minus their log density."""
    shares, log_length = uniforms, pt.log(scale)
    if limits is not None:
        first, last = (pt.sigmoid((end - centre) / scale) for end in limits)
        shares, log_length = first + (last - first) * uniforms, pt.log(scale * (last - first))
    log_below, log_above = pt.log(shares), pt.log1p(-shares)
    return centre + scale * (log_below - log_above), log_length - (log_below + log_above)


def _grade(nodes: Tensor, log_weights: Tensor, xp: Tensor) -> tuple[Tensor, Tensor]:
    return xp.sin(np.pi / 2 * nodes) ** 2, log_weights + xp.log(np.pi / 2 * xp.sin(np.pi * nodes))


class Noise:
    """Hands out a block's uniform random numbers, each once. With `sets`, each has a row for every member."""

    def __init__(self, rows: Tensor, sets: int = 0) -> None:
        self._rows, self._sets, self._used = rows, sets, 0

    def uniform(self) -> Tensor:
        self._used += 1
        return self._rows[self._used - 1 :: self._sets] if self._sets else self._rows[self._used - 1]

    def normal(self) -> Tensor:
        return -np.sqrt(2) * pt.erfcinv(2 * self.uniform())


@dataclass(frozen=True)
class Rule:
    """A rule from `line_rule` or `interval_rule` inside a graph; with `noise`, one made to be shifted."""

    table: Tensor
    depth: int
    noise: Noise | None = None

    def standard(self) -> tuple[Tensor, Tensor]:
        nodes, log_weights = leading(self.table[0], self.depth), leading(self.table[1], self.depth)
        if self.noise is not None:
            # Every weight is the spacing.
            nodes = nodes + (self.noise.uniform() - 0.5) * pt.exp(self.table[1, 0])
        return nodes, log_weights

    def normal(self) -> tuple[Tensor, Tensor]:
        """A line rule for the mean of a function of a standard normal."""
        nodes, log_weights = self.standard()
        return nodes, log_weights + log_normal(nodes, 0.0, 1.0)

    def around(self, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """A line rule, moved to where the integrand lives."""
        nodes, log_weights = self.standard()
        return centre + scale * nodes, log_weights + pt.log(scale)

    def between(self, low: Tensor, high: Tensor, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """An interval rule, dense within `scale` of `centre` and ever sparser beyond."""
        nodes, log_weights = self.standard()
        if self.noise is not None:
            nodes, log_weights = _grade(nodes, log_weights, pt)
        first, last = pt.arcsinh((low - centre) / scale), pt.arcsinh((high - centre) / scale)
        length = pt.maximum(last - first, 1e-100)
        grown = pt.exp(first + length * nodes)
        shrunk = 1 / grown
        points = centre + scale / 2 * (grown - shrunk)
        return points, pt.log(grown + shrunk) + log_weights + pt.log(length * scale / 2)
