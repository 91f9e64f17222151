"""The joint peak of a unit's shared values and its curvature, by Newton's method on differences.

Small matrices have their two axes first, followed by the draws and the groups or units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.groups.layout import Layout

type CellFunction = Callable[[Sequence[Array]], Array]
"""From each slot's values to each cell's log density, all as (draws, nodes, cells)."""

_STEP, _MOST_STEPS = 5e-3, 60
# An effect's curvature is at least one wherever the data's log density is concave. Elsewhere a floor keeps steps short.
_LEAST_PIVOT = 0.05
# Beyond this many outer values, LAPACK is quicker than loops over whole arrays.
_WIDE = 12


def _by_lapack(curvature: Array) -> Array | None:
    try:
        lower = np.linalg.cholesky(np.nan_to_num(np.moveaxis(curvature, (0, 1), (-2, -1))))
    except np.linalg.LinAlgError:
        return None
    return np.moveaxis(np.linalg.inv(lower), (-1, -2), (0, 1))


def inverse_root(curvature: Array, least: float) -> Array:
    """Return the upper triangle whose product with its transpose is the inverse."""
    size = len(curvature)
    if size > _WIDE and (found := _by_lapack(curvature)) is not None:
        return found
    lower, root = np.zeros((2, *curvature.shape))
    for j in range(size):
        column = curvature[j:, j] - (lower[j:, :j] * lower[j, :j]).sum(axis=1) if j else curvature[:, 0]
        pivot = np.sqrt(np.maximum(np.abs(column[0]), least))
        lower[j:, j], root[j, j] = column / pivot, 1 / pivot
        root[:j, j] = -(root[:j, :j] * lower[j, :j]).sum(axis=1) / pivot
    return root


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrix, vector)


def transposed(matrix: Array) -> Array:
    return np.swapaxes(matrix, 0, 1)


@cache
def _stencil(size: int) -> Array:
    """Return (slots, nodes): the centre, a step ahead and behind along each axis, and one along each pair."""
    axes, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros((1, size)), axes, -axes, axes[rows] + axes[columns]]).T


def _derivatives(function: CellFunction, at: Sequence[Array], step: float) -> tuple[Array, Array, Array]:
    """Return each cell's height, its gradient and minus its Hessian."""
    size, (rows, columns) = len(at), np.triu_indices(len(at), 1)
    nodes = [own[:, None] + step * offsets[:, None] for own, offsets in zip(at, _stencil(size), strict=True)]
    heights = np.swapaxes(function(nodes), 0, 1)
    ahead, behind, pairs = np.split(heights[1:] - heights[0], [size, 2 * size])
    curvature = np.empty((size, *ahead.shape))
    curvature[np.arange(size), np.arange(size)] = -(ahead + behind)
    curvature[rows, columns] = curvature[columns, rows] = ahead[rows] + ahead[columns] - pairs
    return heights[0], (ahead - behind) / (2 * step), curvature / step**2


@dataclass(frozen=True)
class Peak:
    """A normal distribution of the shared values."""

    inner: Array
    outer: Array
    inner_root: Array
    """A root of the inner slots' covariance given the outer values."""
    outer_root: Array
    link: Array
    """(inner slots, width, ...): how the inner slots' centre moves with the outer values."""
    height: Array
    """Each unit's, as Newton's method foresees it, without the normal's constants."""

    def given(self, layout: Layout, outer: Array) -> Array:
        """Return the inner slots' centre at these outer values."""
        return self.inner + times(self.link, (outer - self.outer)[..., layout.unit]) if layout.width else self.inner

    def moved(self, layout: Layout, outer: Array) -> "Peak":
        return replace(self, inner=self.given(layout, outer), outer=outer)

    def log_integral(self, layout: Layout) -> Array:
        """Return Laplace's approximation for each unit."""
        inner, outer = (np.log(np.diagonal(root)).sum(axis=-1) for root in (self.inner_root, self.outer_root))
        return self.height + layout.by_unit(inner) + outer


def _shared_curvature(layout: Layout, cross: Array) -> Array:
    """Return what the inner groups take off the outer values' curvature, in each unit."""
    if layout.width <= _WIDE:
        return layout.by_unit(np.einsum("ia...,ib...->ab...", cross, cross))
    parts = (np.moveaxis(own, 2, 0).swapaxes(1, 2) for own in np.split(cross, layout.unit_starts[1:], axis=-1))
    flat = (own.reshape(*own.shape[:2], -1) for own in parts)
    return np.moveaxis(np.stack([own @ own.swapaxes(1, 2) for own in flat], axis=-1), 0, 2)


def _with_normals(layout: Layout, heights: Array, inner: Array, outer: Array) -> Array:
    """Return each unit's height from its cells'."""
    return layout.by_unit(layout.by_group(heights) - (inner**2).sum(axis=0) / 2) - (outer**2).sum(axis=0) / 2


def _newton(
    function: CellFunction, layout: Layout, inner: Array, outer: Array, step: float, least: float
) -> tuple[Peak, Array, Array]:
    """Return the peak that one step foresees; each unit's present height; and each group's step, in SDs."""
    size, width = len(inner), layout.width
    heights, slopes, curvature = _derivatives(function, layout.in_cells(inner, outer), step)
    height = _with_normals(layout, heights, inner, outer)
    root = inverse_root(layout.by_group(curvature[:size, :size]) + np.eye(size)[:, :, None, None], least)
    move = times(transposed(root), layout.by_group(slopes[:size]) - inner)
    squares = (move**2).sum(axis=0)
    gain = layout.by_unit(squares)
    outer_root, link = np.empty((0, *outer.shape)), np.empty((size, 0, *squares.shape))
    if width:
        cross = np.array([layout.gathered(own, "group") for own in curvature[:size, size:]])
        cross = np.einsum("ji...,ja...->ia...", root, cross)
        own = layout.gathered(curvature[size:, size:], "pairs") + np.eye(width)[:, :, None, None]
        outer_root = inverse_root(own - _shared_curvature(layout, cross), least)
        slope = layout.gathered(slopes[size:], "unit") - outer - layout.by_unit(times(transposed(cross), move))
        outer_move = times(transposed(outer_root), slope)
        change = times(outer_root, outer_move)
        outer, gain = outer + change, gain + (outer_move**2).sum(axis=0)
        move, link = move - times(cross, change[..., layout.unit]), -np.einsum("ij...,ja...->ia...", root, cross)
        squares = np.maximum((move**2).sum(axis=0), (outer_move**2).max(axis=0)[:, layout.unit])
    return Peak(inner + times(root, move), outer, root, outer_root, link, height + gain / 2), height, np.sqrt(squares)


def exact_peak(function: CellFunction, layout: Layout, count: int) -> Peak:
    """Return the peak of a function that is quadratic, for `count` draws."""
    peak = _newton(function, layout, *_zeros(layout, count), 1.0, 1e-12)[0]
    # Where an SD is nearly zero, the foreseen height is a difference of vast numbers, and may be far too high.
    heights = function([own[:, None] for own in layout.in_cells(peak.inner, peak.outer)])[:, 0]
    return replace(peak, height=_with_normals(layout, heights, peak.inner, peak.outer))


def _zeros(layout: Layout, count: int) -> tuple[Array, Array]:
    return np.zeros((len(layout.inner), count, len(layout.unit))), np.zeros(
        (layout.width, count, len(layout.unit_starts))
    )


def find_peak(
    function: Callable[[Array], CellFunction],
    layout: Layout,
    count: int,
    start: Peak | None,
    tolerance: float,
    least: int = 1,
) -> Peak:
    """Climb for `count` draws, by at `least` so many steps, until none is longer than `tolerance` SDs.

    `function` gives that of some of the draws, since a few wild ones may need many more steps than the rest.
    """
    (inner, outer), active, found = _zeros(layout, count), np.arange(count), None
    if start is not None:
        inner, outer = inner + np.nan_to_num(start.inner), outer + np.nan_to_num(start.outer)
    base, best = (inner, outer), np.full(outer.shape[1:], -np.inf)
    for attempt in range(1, _MOST_STEPS + 1):
        peak, height, length = _newton(function(active), layout, inner, outer, _STEP, _LEAST_PIVOT)
        found = found or Peak(*(np.array(own) for own in vars(peak).values()))
        for kept, own in zip(vars(found).values(), vars(peak).values(), strict=True):
            kept[..., active, :] = own
        length = np.maximum.reduceat(length, layout.unit_starts, axis=-1)
        # A unit that has no density even at the start is left alone.
        worse = np.isfinite(best) & ~((height >= best - 1e-3) & np.isfinite(length))
        if not (going := (worse | (length > tolerance)).any(axis=1) | (attempt < least)).any():
            break
        back = worse[:, layout.unit]
        base, best = (np.where(back, base[0], inner), np.where(worse, base[1], outer)), np.where(worse, best, height)
        # Far from the peak, the curvature may be nearly nothing and the step vast.
        reach = (np.abs(peak.inner - inner) / (2 + np.abs(inner))).max(axis=0)
        reach = np.maximum.reduceat(reach, layout.unit_starts, -1)
        share = 1 / np.maximum(reach, (np.abs(peak.outer - outer) / (2 + np.abs(outer))).max(axis=0, initial=1))
        inner = np.where(back, (base[0] + inner) / 2, inner + share[:, layout.unit] * (peak.inner - inner))[:, going]
        outer = np.where(worse, (base[1] + outer) / 2, outer + share * (peak.outer - outer))[:, going]
        base, best, active = (base[0][:, going], base[1][:, going]), best[going], active[going]
    assert found is not None
    return found
