"""The distribution of a sum of gammas, by inverting its Laplace transform.

The contour is the parabola that follows the steepest descent from the saddlepoint. The integrand hardly oscillates
there, so a dozen nodes of the trapezoid rule keep their relative accuracy far into both tails.
"""

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import leading, stop_gradient


def contour_rule(level: int) -> Array:
    """Nodes and weights along the upper half of the contour, in SDs of the saddle."""
    nodes, step = np.linspace(0, 6.5, int(12 * 1.6**level), retstep=True)
    return np.array([nodes, np.where(nodes == 0, step / 2, step)])


def log_inverse(value: Tensor, rates: Tensor, shape: Tensor, rule: Tensor, *, cumulative: bool) -> Tensor:
    """The log density at `value`, or the log probability below it. `rates` is (members, pools); `shape` may be."""
    # In units of the value. The distribution function's transform has one more factor, of rate 0 and shape 1.
    rates = rates.dimshuffle(0, *["x"] * (value.ndim - 1), 1) * value
    shapes = shape.dimshuffle(0, *["x"] * (value.ndim - 1), 1) if shape.ndim else shape

    def total(terms: Tensor) -> Tensor:
        """The sum over the members, each times its shape."""
        if not shape.ndim:
            return shape * terms.sum(axis=0)
        return (shape.dimshuffle(0, *["x"] * (terms.ndim - 2), 1) * terms).sum(axis=0)

    def moment(point: Tensor, power: int) -> Tensor:
        own = pt.mul(*[1 / (rates + point)] * power)
        return total(own) + (1 / point**power if cumulative else 0)

    # Newton's method on the reciprocal of the first moment, which is nearly a line, from a point below the root.
    saddle = pt.ones_like(value) if cumulative else stop_gradient((shapes - rates).max(axis=0))
    for _ in range(4):
        first = moment(saddle, 1)
        saddle = saddle + first * (first - 1) / moment(saddle, 2)
    saddle = stop_gradient(saddle)
    second = moment(saddle, 2)
    width, bend = stop_gradient(second**-0.5), stop_gradient(moment(saddle, 3) / (3 * second))

    nodes, weights = (leading(rule[i], value.ndim - 1) for i in (0, 1))
    up = width * nodes
    left = bend * pt.sqr(up)
    shifted = rates + saddle
    scales = (1 / shifted).dimshuffle(0, "x", *range(1, shifted.ndim))
    real, imaginary = 1 - scales * left, scales * up
    size = -left - total(pt.log(pt.sqr(real) + pt.sqr(imaginary))) / 2
    angle = up - total(pt.arctan2(imaginary, real))
    height = saddle + total(pt.log(rates / shifted))
    if cumulative:
        size = size - pt.log(pt.sqr(saddle - left) + pt.sqr(up)) / 2
        angle = angle - pt.arctan2(up, saddle - left)
    else:
        height = height - pt.log(value)
    terms = weights * pt.exp(size) * (pt.cos(angle) - 2 * bend * up * pt.sin(angle))
    return height + pt.log(pt.maximum(terms.sum(axis=0) * width / np.pi, 1e-300))
