"""Rules in several dimensions, and how their nodes are moved to where a group's integrand lives.

A saved fit records its level, so no count here may ever fall.
"""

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
# Drawing proposes from a wider normal, since a logistic group's tails are longer than its peak suggests.
_WIDER = 1.25


@dataclass(frozen=True)
class GroupRule:
    kinds: tuple[str, ...]
    points: Array
    """(axes, draws, nodes, groups), of which the second and last may be of length one."""
    log_weights: Array
    reach: float
    """How many SDs an interval's nodes span on either side."""
    lattice: int
    """The number of nodes on an axis of that kind."""

    @property
    def size(self) -> int:
        return self.points.shape[2]

    def place(self, centre: Array, root: Array, limits: Sequence[Array | None]) -> tuple[Array, Array]:
        """Return nodes of (axes, draws, nodes, groups), and log weights for the mean over standard normals."""
        log_weights = self.log_weights - len(centre) * HALF_LOG_TWO_PI
        if set(self.kinds) <= {"line"} and self.points.shape[1] == self.points.shape[3] == 1:
            nodes = centre[:, :, None] + np.swapaxes(root.transpose(0, 2, 3, 1) @ self.points[:, 0, :, 0], 2, 3)
            log_weights = log_weights + np.log(np.diagonal(root)).sum(axis=-1)[:, None]
            return nodes, log_weights - np.einsum("i...,i...->...", nodes, nodes) / 2
        nodes = np.repeat(centre[:, :, None], self.size, axis=2)
        for j in reversed(range(len(centre))):
            sd = root[j, j][:, None]
            values, log_width = self._along(j, nodes[j], sd, limits[j])
            nodes[:j] += root[:j, j][:, :, None] * ((values - nodes[j]) / sd)
            nodes[j], log_weights = values, log_weights + log_width - values**2 / 2
        return nodes, log_weights

    def _along(self, axis: int, centre: Array, sd: Array, limits: Array | None) -> tuple[Array, Array]:
        points = self.points[axis]
        if limits is None:
            return centre + sd * points, np.log(sd)
        low, high, spacing = limits
        centre = centre.clip(low, high)
        if self.kinds[axis] == "interval":
            first, last = (np.arcsinh(((end - centre) / sd).clip(-self.reach, self.reach)) for end in (low, high))
            angle = first + (last - first) * points
            return centre + sd * np.sinh(angle), np.log((last - first) * sd * np.cosh(angle))
        step = spacing * np.ceil(12 * sd / spacing / self.lattice)
        first = np.minimum(
            np.round(centre / spacing) * spacing - step * (self.lattice // 2), high - step * (self.lattice - 1)
        )
        values = np.maximum(first, low) + step * points
        return np.minimum(values, high), np.where(values <= high, np.log(step), -np.inf)


def _product(first: Array, second: Array) -> Array:
    """Join two tables of (axes and the log weight, nodes)."""
    left, right = np.repeat(first, second.shape[1], axis=1), np.tile(second, first.shape[1])
    return np.vstack([left[:-1], right[:-1], left[-1] + right[-1]])


def _as_normal(points: Array, scale: float = 1.0) -> tuple[Array, Array]:
    """Return equally likely standard normal points, of (axes, ..., nodes, groups), as a rule over the whole space."""
    log_densities = (points**2 / 2 + HALF_LOG_TWO_PI + np.log(scale)).sum(axis=0)
    return scale * points, log_densities - np.log(points.shape[-2])


def _sobol(axes: int, count: int) -> Array:
    return qmc.Sobol(max(axes, 1), seed=0).random(count).T[:axes]


def _sample(axes: int, level: int) -> Array:
    """Return opposite pairs of points with unit variance along every axis, which is exact for a cubic."""
    if level < 0:
        return np.append(np.zeros(axes), axes * HALF_LOG_TWO_PI)[:, None]
    points = special.ndtri(_sobol(axes, 8 * 4 ** min(level, 2) * 2 ** max(level - 2, 0)))
    points = np.hstack([points, -points]) / np.sqrt((points**2).mean(axis=1, keepdims=True))
    return np.vstack([points, _as_normal(points[..., None])[1].T])


def _off_line(kind: str, level: int) -> Array:
    count = int(24 * 1.6 ** max(level, 0))
    return (
        interval_rule(count, graded=level > 1) if kind == "interval" else np.array([np.arange(count), np.zeros(count)])
    )


def _rule(kinds: tuple[str, ...], points: Array, log_weights: Array, level: int) -> GroupRule:
    return GroupRule(kinds, points, log_weights, 12 * 2.0 ** max(level, 0), _off_line("lattice", level).shape[1])


@cache
def group_rule(kinds: tuple[str, ...], level: int) -> GroupRule:
    """Return the rule for axes of these kinds, with those on the line first."""
    lines = kinds.count("line")
    if lines > MOST_AXES:
        tables = [_sample(lines, level)]
    else:
        tables = [line_rule(_HERMITE[lines][level - COARSEST]) for _ in range(lines)]
    table = reduce(_product, [*tables, *(_off_line(kind, level) for kind in kinds[lines:])], np.zeros((1, 1)))
    return _rule(kinds, table[:-1, None, :, None], table[-1, None, :, None], level)


def random_rule(kinds: tuple[str, ...], level: int, shape: tuple[int, int], rng: np.random.Generator) -> GroupRule:
    """Return a rule that is shifted at random for each of (draws, groups). A node picked by weight is then a draw."""
    lines = kinds.count("line")
    count = 2 ** (4 + (lines > 1) + max(level, 0)) if lines else 1
    count = max(count // 4, 1) if lines < len(kinds) else count
    even = (_sobol(lines, count)[:, None, :, None] + rng.random((lines, shape[0], 1, shape[1]))) % 1
    points, log_weights = _as_normal(special.ndtri(even.clip(1e-16)), _WIDER if lines <= MOST_AXES else 1.0)
    for kind in kinds[lines:]:
        size, before = _off_line(kind, level).shape[1], points.shape[2]
        own = np.repeat(np.arange(float(size)), before)[:, None] + np.zeros((shape[0], 1, shape[1]))
        points, log_weights = np.tile(points, (1, 1, size, 1)), np.tile(log_weights, (1, size, 1))
        if kind == "interval":
            own, log_weights = (own + rng.random((shape[0], 1, shape[1]))) / size, log_weights - np.log(size)
        points = np.concatenate([points, own[None]])
    return _rule(kinds, points, log_weights, level)
