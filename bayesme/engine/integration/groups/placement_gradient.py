"""The part of a rule's gradient that comes from its nodes following the parameters.

The nodes are z = mode + root e, for the rule's points e. The mode and the root are functions of the cells' gradient and
Hessian, and those are linear in the cells' log density at the nodes of a stencil. So reverse-mode differentiation ends
in a weight for each of those nodes. An exact rule would not care where it was placed, and the weights would be zero.

A name that starts with `d_` is the derivative of the log integral with respect to what it names.
"""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.integration.groups.layout import Layout
from bayesme.engine.integration.groups.mode import (
    Mode,
    product,
    regression_times,
    stencil_coefficients,
    times,
    transposed,
)


def _d_precision(root: Array, d_root: Array) -> Array:
    """Pull a derivative back through the triangular root of an inverse, and add that of the root's log determinant."""
    identity = np.eye(len(root))[:, :, None, None]
    upper_half = np.triu(np.ones((len(root), len(root))))[:, :, None, None] - identity / 2
    whitened = upper_half * (product(transposed(root), d_root) + identity)
    return -product(product(root, (whitened + transposed(whitened)) / 2), transposed(root))


class PlacementGradient:
    """Gathers the log integral's derivatives in the fields of a `Mode`, one outer node at a time."""

    def __init__(self, layout: Layout, mode: Mode) -> None:
        self._layout = layout
        self._mode = mode
        self._d_inner = np.zeros(mode.inner.shape)
        self._d_inner_root = np.zeros(mode.inner_root.shape)
        self._d_regression = np.zeros(mode.regression.shape)
        self._d_outer = np.zeros(mode.outer.shape)
        self._d_outer_root = np.zeros(mode.outer_root.shape)

    def add(self, d_inner: Array, inner_points: Array, d_outer: Array, outer_point: Array) -> None:
        """Add the derivatives in the inner nodes, of (slots, draws, nodes, groups), and in their one outer node.

        The points are the rules' own: (slots, nodes) and (width,).
        """
        layout, mode = self._layout, self._mode
        d_centre = d_inner.sum(axis=2)
        self._d_inner += d_centre
        self._d_inner_root += np.swapaxes(inner_points @ d_inner, 1, 2)
        if not layout.width:
            return
        outer_offset = np.tensordot(outer_point, mode.outer_root, (0, 1))
        self._d_regression += d_centre[:, None] * outer_offset[..., layout.unit]
        # The inner nodes move with the outer one.
        d_outer = d_outer + layout.by_unit(times(transposed(mode.regression), d_centre))
        self._d_outer += d_outer
        self._d_outer_root += d_outer[:, None] * outer_point[:, None, None]

    def stencil_weights(self, difference: float) -> Array:
        """Return the log integral's derivative in each cell's log density at the stencil, as (draws, nodes, cells)."""
        layout, mode = self._layout, self._mode
        size = len(layout.inner)
        inner_covariance = product(mode.inner_root, transposed(mode.inner_root))
        # The mode moves by the covariance times the change in the gradient.
        d_inner_gradient = times(inner_covariance, self._d_inner)
        d_outer_gradient = times(mode.outer_root, times(transposed(mode.outer_root), self._d_outer))
        d_inner_precision = _d_precision(mode.inner_root, self._d_inner_root)
        d_precision = np.zeros((len(layout.slots), len(layout.slots), mode.inner.shape[1], len(layout.units)))
        if layout.width:
            d_inner_gradient += times(mode.regression, d_outer_gradient[..., layout.unit])
            # With precisions A of the inner slots, D of the outer values and C between them, the regression is
            # -inv(A) C, and the outer root is that of the Schur complement D - C' inv(A) C.
            d_schur = _d_precision(mode.outer_root, self._d_outer_root)
            by_schur = regression_times(layout, mode.regression, d_schur)
            by_regression = -product(inner_covariance, self._d_regression)
            d_inner_precision += product(by_schur + by_regression, transposed(mode.regression))
            d_cross = 2 * by_schur + by_regression
            places, unit = layout.places, layout.unit[layout.group]
            d_precision[:size, size:] = d_cross.swapaxes(2, 3)[:, places, layout.group].swapaxes(2, 3)
            d_precision[size:, size:] = d_schur.swapaxes(2, 3)[places[:, None], places, unit].swapaxes(2, 3)
        d_precision[:size, :size] = layout.to_cells(d_inner_precision)
        d_gradient = np.array(layout.in_cells(d_inner_gradient, d_outer_gradient))
        in_gradient, in_precision = stencil_coefficients(len(layout.slots), difference)
        weights = np.tensordot(in_gradient, d_gradient, (0, 0)) + np.tensordot(in_precision, d_precision, ((0, 1),) * 2)
        return weights.swapaxes(0, 1)
