"""The joint mode of a unit's slots and the Hessian there, by Newton's method.

The derivatives are finite differences. For the few slots of a cell they cost less than a graph's own derivatives would.
A small matrix has its two axes first, followed by the draws and then the groups or units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.groups.layout import Layout

type CellDensity = Callable[[Sequence[Array]], Array]
"""From each slot's values to each cell's log density, all as (draws, nodes, cells)."""

DIFFERENCE = 5e-3
# Any difference is exact for a quadratic, and a long one loses less to rounding.
QUADRATIC_DIFFERENCE = 1.0
_MOST_STEPS = 60
# A slot's precision is at least one wherever the data's log density is concave. Elsewhere a floor keeps steps short.
_LEAST_PIVOT = 0.05
# Beyond this many outer values, LAPACK is quicker than loops over whole arrays.
_WIDE = 12


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrix, vector)


def transposed(matrix: Array) -> Array:
    return np.swapaxes(matrix, 0, 1)


def product(left: Array, right: Array) -> Array:
    if min(left.shape[:2]) > _WIDE:
        by_lapack = np.moveaxis(left, (0, 1), (-2, -1)) @ np.moveaxis(right, (0, 1), (-2, -1))
        return np.moveaxis(by_lapack, (-2, -1), (0, 1))
    return np.einsum("ij...,jk...->ik...", left, right)


def _inverse_root_by_lapack(precision: Array) -> Array | None:
    try:
        lower = np.linalg.cholesky(np.nan_to_num(np.moveaxis(precision, (0, 1), (-2, -1))))
    except np.linalg.LinAlgError:
        return None
    return np.moveaxis(np.linalg.inv(lower), (-1, -2), (0, 1))


def _inverse_root(precision: Array, least_pivot: float) -> Array:
    """Return the upper triangular U for which U U' is the inverse of `precision`, by Cholesky's method."""
    size = len(precision)
    if size > _WIDE and (root := _inverse_root_by_lapack(precision)) is not None:
        return root
    lower, root = np.zeros((2, *precision.shape))
    for j in range(size):
        column = precision[j:, j] - (lower[j:, :j] * lower[j, :j]).sum(axis=1)
        pivot = np.sqrt(np.maximum(np.abs(column[0]), least_pivot))
        lower[j:, j] = column / pivot
        root[j, j] = 1 / pivot
        root[:j, j] = -(root[:j, :j] * lower[j, :j]).sum(axis=1) / pivot
    return root


def _split_by_unit(layout: Layout, matrices: Array) -> list[Array]:
    """Turn (inner slots, width, draws, groups) into an array of (draws, width, inner slots, groups) for each unit."""
    return np.split(matrices.transpose(2, 1, 0, 3), layout.unit_starts[1:], axis=-1)


@dataclass(frozen=True)
class Mode:
    """The normal approximation to the slots' distribution given the data."""

    inner: Array
    """(inner slots, draws, groups)"""
    outer: Array
    """(width, draws, units)"""
    inner_root: Array
    """A root of the inner slots' covariance given the outer values."""
    outer_root: Array
    """A root of the outer values' covariance."""
    regression: Array
    """(inner slots, width, draws, groups): the coefficients of the inner slots on the outer values."""

    @classmethod
    def at_origin(cls, layout: Layout, draw_count: int) -> "Mode":
        """Return the standard normal, for a layout with no outer values."""
        inner, outer = _origin(layout, draw_count)
        inner_root = np.eye(len(inner))[:, :, None, None] + np.zeros(inner.shape[1:])
        return cls(inner, outer, inner_root, np.empty((0, *outer.shape)), np.empty((len(inner), 0, *inner.shape[1:])))

    def inner_given(self, layout: Layout, outer: Array) -> Array:
        """Return the inner slots' mean at these outer values."""
        if not layout.width:
            return self.inner
        return self.inner + times(self.regression, (outer - self.outer)[..., layout.unit])

    def moved_to(self, layout: Layout, outer: Array) -> "Mode":
        return replace(self, inner=self.inner_given(layout, outer), outer=outer)


@cache
def _stencil(size: int) -> Array:
    """Return (slots, nodes): the centre, a step ahead and behind along each axis, and one along each pair."""
    axes = np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    return np.vstack([np.zeros((1, size)), axes, -axes, axes[rows] + axes[columns]]).T


def stencil_size(slot_count: int) -> int:
    """Return at how many nodes one step of Newton's method evaluates the cells."""
    return _stencil(slot_count).shape[1]


def stencil_nodes(slots: Sequence[Array], difference: float) -> list[Array]:
    """Return the nodes around each cell's slots from which its derivatives are found, as (draws, nodes, cells)."""
    offsets = difference * _stencil(len(slots))
    return [slot[:, None] + offset[:, None] for slot, offset in zip(slots, offsets, strict=True)]


@cache
def stencil_coefficients(size: int, difference: float) -> tuple[Array, Array]:
    """Return each node's coefficient in the gradient, as (slots, nodes), and in minus the Hessian."""
    nodes = np.eye(stencil_size(size))
    ahead, behind, along_pairs = np.split(nodes[1:] - nodes[0], [size, 2 * size])
    precision = np.empty((size, size, len(nodes)))
    precision[np.diag_indices(size)] = -(ahead + behind)
    rows, columns = np.triu_indices(size, 1)
    precision[rows, columns] = precision[columns, rows] = ahead[rows] + ahead[columns] - along_pairs
    return (ahead - behind) / (2 * difference), precision / difference**2


def _derivatives(density: CellDensity, slots: Sequence[Array], difference: float) -> tuple[Array, Array, Array]:
    """Return each cell's log density, its gradient and minus its Hessian."""
    log_densities = np.swapaxes(density(stencil_nodes(slots, difference)), 0, 1)
    changes = log_densities - log_densities[0]
    gradient, precision = stencil_coefficients(len(slots), difference)
    return log_densities[0], np.tensordot(gradient, changes, 1), np.tensordot(precision, changes, 1)


def regression_times(layout: Layout, regression: Array, matrix: Array) -> Array:
    """Multiply each group's (inner slots, width) matrix by its unit's (width, width) one, which is symmetric."""
    if layout.width <= _WIDE:
        return product(regression, matrix[..., layout.unit])
    by_unit = np.moveaxis(matrix, (0, 1), (-2, -1))
    parts = [
        (by_unit[:, unit] @ part.reshape(*part.shape[:2], -1)).reshape(part.shape)
        for unit, part in enumerate(_split_by_unit(layout, regression))
    ]
    return np.concatenate(parts, axis=-1).transpose(2, 1, 0, 3)


def _explained_precision(layout: Layout, cross: Array) -> Array:
    """Return what integrating over the inner groups takes off the outer values' precision, in each unit."""
    if layout.width <= _WIDE:
        return layout.by_unit(product(transposed(cross), cross))
    parts = (part.reshape(*part.shape[:2], -1) for part in _split_by_unit(layout, cross))
    return np.moveaxis(np.stack([part @ part.swapaxes(1, 2) for part in parts], axis=-1), 0, 2)


class _Step(NamedTuple):
    mode: Mode
    """Where the step leads, with the Hessian from where it began."""
    log_joint: Array
    """Each unit's, where the step began."""
    length: Array
    """The longest move in each unit, in SDs."""


def _newton_step(
    density: CellDensity, layout: Layout, inner: Array, outer: Array, difference: float, least_pivot: float
) -> _Step:
    """Take one step. The inner groups are eliminated first, which leaves a Schur complement for the outer values."""
    size, width = len(inner), layout.width
    by_cell, gradient, precision = _derivatives(density, layout.in_cells(inner, outer), difference)
    log_joint = layout.by_unit(layout.by_group(by_cell) - (inner**2).sum(axis=0) / 2) - (outer**2).sum(axis=0) / 2
    inner_precision = layout.by_group(precision[:size, :size]) + np.eye(size)[:, :, None, None]
    inner_root = _inverse_root(inner_precision, least_pivot)
    # The moves are in SDs.
    inner_move = times(transposed(inner_root), layout.by_group(gradient[:size]) - inner)
    outer_move = np.zeros(outer.shape)
    outer_root = np.empty((0, *outer.shape))
    regression = np.empty((size, 0, *inner.shape[1:]))
    if width:
        cross_precision = [layout.sum_outer(row, "group") for row in precision[:size, size:]]
        cross = product(transposed(inner_root), np.reshape(cross_precision, (size, width, *inner.shape[1:])))
        outer_precision = layout.sum_outer(precision[size:, size:], "pairs") + np.eye(width)[:, :, None, None]
        outer_root = _inverse_root(outer_precision - _explained_precision(layout, cross), least_pivot)
        outer_gradient = layout.sum_outer(gradient[size:], "unit") - outer
        outer_gradient -= layout.by_unit(times(transposed(cross), inner_move))
        outer_move = times(transposed(outer_root), outer_gradient)
        outer_change = times(outer_root, outer_move)
        outer = outer + outer_change
        inner_move = inner_move - times(cross, outer_change[..., layout.unit])
        regression = -product(inner_root, cross)
    inner_length = layout.largest_by_unit(np.sqrt((inner_move**2).sum(axis=0)))
    length = np.maximum(inner_length, np.abs(outer_move).max(axis=0, initial=0))
    return _Step(
        Mode(inner + times(inner_root, inner_move), outer, inner_root, outer_root, regression), log_joint, length
    )


def _origin(layout: Layout, draw_count: int) -> tuple[Array, Array]:
    inner = np.zeros((len(layout.inner), draw_count, len(layout.unit)))
    return inner, np.zeros((layout.width, draw_count, len(layout.unit_starts)))


def quadratic_mode(density: CellDensity, layout: Layout, draw_count: int) -> Mode:
    """Return the mode of a log density that is quadratic, which one step reaches."""
    return _newton_step(
        density, layout, *_origin(layout, draw_count), difference=QUADRATIC_DIFFERENCE, least_pivot=1e-12
    ).mode


def _share_to_take(layout: Layout, inner: Array, outer: Array, target: Mode) -> Array:
    """Return how much of its step each unit takes. Far from the mode the Hessian may be tiny, and the step vast."""
    inner_stretch = (np.abs(target.inner - inner) / (2 + np.abs(inner))).max(axis=0, initial=1)
    outer_stretch = (np.abs(target.outer - outer) / (2 + np.abs(outer))).max(axis=0, initial=1)
    return 1 / np.maximum(layout.largest_by_unit(inner_stretch), outer_stretch)


def find_mode(
    density_of: Callable[[Array], CellDensity],
    layout: Layout,
    draw_count: int,
    start: Mode | None,
    tolerance: float,
    fewest_steps: int = 1,
) -> Mode:
    """Take Newton steps for every draw, until none is longer than `tolerance` SDs.

    `density_of` takes the positions of some of the draws, since a few wild ones may need many more steps than the rest.
    """
    inner, outer = _origin(layout, draw_count)
    if start is not None:
        inner, outer = inner + np.nan_to_num(start.inner), outer + np.nan_to_num(start.outer)
    best_inner, best_outer, best_log_joint = inner, outer, np.full(outer.shape[1:], -np.inf)
    active = np.arange(draw_count)
    for number in range(1, _MOST_STEPS + 1):
        step = _newton_step(density_of(active), layout, inner, outer, DIFFERENCE, _LEAST_PIVOT)
        if number == 1:
            mode = step.mode
        else:
            for field in fields(Mode):
                getattr(mode, field.name)[..., active, :] = getattr(step.mode, field.name)
        # A unit that has no density even at the start is left alone.
        has_risen = (step.log_joint >= best_log_joint - 1e-3) & np.isfinite(step.length)
        overshot = np.isfinite(best_log_joint) & ~has_risen
        goes_on = (overshot | (step.length > tolerance)).any(axis=1) | (number < fewest_steps)
        if not goes_on.any():
            break
        # A unit that overshot goes half way back to its best point. Any other is at its best point, and moves on.
        group_overshot = overshot[:, layout.unit]
        best_inner = np.where(group_overshot, best_inner, inner)
        best_outer = np.where(overshot, best_outer, outer)
        best_log_joint = np.where(overshot, best_log_joint, step.log_joint)
        share = _share_to_take(layout, inner, outer, step.mode)
        inner_ahead = inner + share[:, layout.unit] * (step.mode.inner - inner)
        outer_ahead = outer + share * (step.mode.outer - outer)
        inner = np.where(group_overshot, (best_inner + inner) / 2, inner_ahead)[:, goes_on]
        outer = np.where(overshot, (best_outer + outer) / 2, outer_ahead)[:, goes_on]
        best_inner, best_outer = best_inner[:, goes_on], best_outer[:, goes_on]
        best_log_joint, active = best_log_joint[goes_on], active[goes_on]
    return mode
