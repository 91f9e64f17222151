"""Rules in several dimensions, and how their nodes are moved to where a group's integrand lives.

A saved fit records its level, so no level's rule may ever become less accurate.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayesme.base.arrays import Array
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI
from bayesme.engine.integration.quadrature import interval_rule, line_rule

COARSEST, FINEST = -2, 5
# Gauss-Hermite nodes on each axis, by the number of axes, from the coarsest level up.
_HERMITE = {
    1: (2, 3, 6, 10, 16, 26, 42, 68, 110),
    2: (2, 3, 4, 5, 8, 13, 20, 30, 45),
    3: (2, 2, 3, 4, 6, 9, 13, 17, 22),
    4: (2, 2, 3, 4, 5, 7, 9, 11, 13),
}
MOST_AXES = max(_HERMITE)
"""With more, the nodes are a fixed sample from the normal."""
# Drawing proposes from a wider normal, since a logistic group's tails are longer than its Hessian suggests.
_WIDER = 1.25
# A lattice's nodes span at least this many SDs in all.
_LATTICE_SPAN = 12


@dataclass(frozen=True)
class GroupRule:
    """Nodes and weights for the integral of something near a standard normal. `kinds` are those of `Slot`."""

    kinds: tuple[str, ...]
    points: Array
    """(axes, draws, nodes, groups), of which the second and last may be of length one."""
    log_weights: Array
    """(draws, nodes, groups), likewise."""
    level: int

    @property
    def size(self) -> int:
        return self.points.shape[2]

    @property
    def normal_probabilities(self) -> Array:
        """What a rule on the line would give each node, if the integrand were exactly its normal approximation."""
        return np.exp(self.log_weights - (self.points**2 / 2 + HALF_LOG_TWO_PI).sum(axis=0))

    def place(self, centre: Array, root: Array, limits: Sequence[Array | None]) -> tuple[Array, Array]:
        """Return nodes of (axes, draws, nodes, groups), and log weights for the mean over standard normals.

        The integrand is about normal, with this `centre`, and this upper triangular `root` of its covariance.
        """
        log_weights = self.log_weights - len(centre) * HALF_LOG_TWO_PI
        if set(self.kinds) <= {"line"} and self.points.shape[1] == self.points.shape[3] == 1:
            nodes = centre[:, :, None] + np.swapaxes(root.transpose(0, 2, 3, 1) @ self.points[:, 0, :, 0], 2, 3)
            log_determinant = np.log(np.diagonal(root)).sum(axis=-1)[:, None]
            return nodes, log_weights + log_determinant - np.einsum("i...,i...->...", nodes, nodes) / 2
        # Each axis is placed given those after it.
        nodes = np.repeat(centre[:, :, None], self.size, axis=2)
        for axis in reversed(range(len(centre))):
            sd = root[axis, axis][:, None]
            values, log_jacobian = self._along(axis, nodes[axis], sd, limits[axis])
            nodes[:axis] += root[:axis, axis][:, :, None] * ((values - nodes[axis]) / sd)
            nodes[axis] = values
            log_weights = log_weights + log_jacobian - values**2 / 2
        return nodes, log_weights

    def _along(self, axis: int, centre: Array, sd: Array, limits: Array | None) -> tuple[Array, Array]:
        """Return the nodes' values on one axis, and the log of the length that a step in the rule's points covers."""
        points = self.points[axis]
        if limits is None:
            return centre + sd * points, np.log(sd)
        low, high, spacing = limits
        centre = centre.clip(low, high)
        if self.kinds[axis] == "interval":
            # A sinh makes the nodes dense near the centre, and lets them reach this many SDs.
            reach = 12 * 2.0 ** max(self.level, 0)
            first, last = (np.arcsinh(((end - centre) / sd).clip(-reach, reach)) for end in (low, high))
            angle = first + (last - first) * points
            return centre + sd * np.sinh(angle), np.log((last - first) * sd * np.cosh(angle))
        count = _off_line_count(self.level)
        stride = spacing * np.ceil(_LATTICE_SPAN * sd / spacing / count)
        first = np.round(centre / spacing) * spacing - stride * (count // 2)
        first = np.maximum(np.minimum(first, high - stride * (count - 1)), low)
        values = first + stride * points
        return np.minimum(values, high), np.where(values <= high, np.log(stride), -np.inf)


def _product(first: Array, second: Array) -> Array:
    """Return the product of two rules. Each is a table with a row for each axis, and a last one of log weights."""
    left, right = np.repeat(first, second.shape[1], axis=1), np.tile(second, first.shape[1])
    return np.vstack([left[:-1], right[:-1], left[-1] + right[-1]])


def _importance_log_weights(points: Array, scale: float = 1.0) -> Array:
    """Return the log weights of standard normal points, of (axes, ..., nodes, groups), once stretched by `scale`."""
    log_densities = -(points**2 / 2 + HALF_LOG_TWO_PI + np.log(scale)).sum(axis=0)
    return -log_densities - np.log(points.shape[-2])


def _equally_likely(points: Array) -> Array:
    """Return the table of a rule whose points, of (axes, nodes), stand for a standard normal."""
    return np.vstack([points, _importance_log_weights(points[..., None]).T])


@cache
def _sobol(axes: int, count: int) -> Array:
    return qmc.Sobol(max(axes, 1), seed=0).random(count).T[:axes]


def _normal_sample(axes: int, level: int) -> Array:
    """Return opposite pairs of points with unit variance along every axis. Below level zero, only the centre."""
    if level < 0:
        return _equally_likely(np.zeros((axes, 1)))
    pair_count = 8 * 4 ** min(level, 2) * 2 ** max(level - 2, 0)
    points = special.ndtri(_sobol(axes, pair_count))
    points = points / np.sqrt((points**2).mean(axis=1, keepdims=True))
    return _equally_likely(np.hstack([points, -points]))


def _off_line_count(level: int) -> int:
    return int(24 * 1.6 ** max(level, 0))


def _off_line_table(kind: str, level: int) -> Array:
    count = _off_line_count(level)
    if kind == "interval":
        return interval_rule(count, graded=level > 1)
    return np.array([np.arange(count), np.zeros(count)])


def _from_table(kinds: tuple[str, ...], table: Array, level: int) -> GroupRule:
    return GroupRule(kinds, table[:-1, None, :, None], table[-1, None, :, None], level)


@cache
def group_rule(kinds: tuple[str, ...], level: int) -> GroupRule:
    """Return the rule for axes of these kinds, with those on the line first."""
    lines = kinds.count("line")
    if lines > MOST_AXES:
        tables = [_normal_sample(lines, level)]
    else:
        tables = [line_rule(_HERMITE[lines][level - COARSEST]) for _ in range(lines)]
    tables += [_off_line_table(kind, level) for kind in kinds[lines:]]
    return _from_table(kinds, reduce(_product, tables, np.zeros((1, 1))), level)


def level_for_part(axes: int, all_axes: int, level: int) -> int:
    """Return the lowest level at which some axes alone have as many nodes each as all of them have at this `level`."""
    if not axes:
        return level
    return COARSEST + bisect_left(_HERMITE[axes], _HERMITE[all_axes][level - COARSEST])


@cache
def laplace_rule(axes: int) -> GroupRule:
    """Return the rule of one node, at the mode, which is Laplace's approximation."""
    return _from_table(("line",) * axes, _equally_likely(np.zeros((axes, 1))), COARSEST)


def normal_draw_rule(shape: tuple[int, ...], rng: np.random.Generator) -> GroupRule:
    """Return one standard normal point for each of (axes, draws, groups). It is all that a normal integrand needs."""
    points = rng.standard_normal(shape)[:, :, None]
    return GroupRule(("line",) * shape[0], points, _importance_log_weights(points), COARSEST)


def random_rule(kinds: tuple[str, ...], level: int, shape: tuple[int, ...], rng: np.random.Generator) -> GroupRule:
    """Return a rule that is shifted at random for each of (draws, groups). A node picked by weight is then a draw."""
    draw_count, group_count = shape
    lines = kinds.count("line")
    count = (32 if lines > 1 else 16) * 2 ** max(level, 0)
    if not lines:
        count = 1
    elif lines < len(kinds):
        count //= 4
    shifts = rng.random((lines, draw_count, 1, group_count))
    standard = special.ndtri(((_sobol(lines, count)[:, None, :, None] + shifts) % 1).clip(1e-16))
    scale = _WIDER if lines <= MOST_AXES else 1.0
    points, log_weights = scale * standard, _importance_log_weights(standard, scale)
    size = _off_line_count(level)
    for kind in kinds[lines:]:
        along_axis = np.repeat(np.arange(float(size)), points.shape[2])[:, None] + np.zeros(
            (draw_count, 1, group_count)
        )
        points, log_weights = np.tile(points, (1, 1, size, 1)), np.tile(log_weights, (1, size, 1))
        if kind == "interval":
            along_axis = (along_axis + rng.random((draw_count, 1, group_count))) / size
            log_weights = log_weights - np.log(size)
        points = np.concatenate([points, along_axis[None]])
    return GroupRule(kinds, points, log_weights, level)
