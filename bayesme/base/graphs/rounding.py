"""The probability that a normal rounds to a given whole number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import SymbolicOp
from scipy.special import log_ndtr, roots_legendre

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, log_normal, log_phi

# The positive half of a symmetric rule. Within the limits below, the log of its sum is right to 1e-12.
_NODES, _WEIGHTS = np.array(roots_legendre(12))[:, 6:]
_MOST_HALF_WIDTH = 1.5
_MOST_TILT = 6.0


def _sum_to_shape(gradient: Tensor, variable: Tensor) -> Tensor:
    """Sum a gradient over the axes along which its variable was broadcast."""
    axes = [axis for axis, is_broadcast in enumerate(variable.broadcastable) if is_broadcast]
    return gradient.sum(axis=axes, keepdims=True)


class NormalInterval(SymbolicOp):
    """The log probability of an interval under a standard normal.

    A compiled graph takes the difference of two tails. NumPy integrates the density, in a quarter of the time.
    """

    inline = True

    def build_inner_graph(self, *inputs: Tensor) -> list[Tensor]:
        middle, half_width = inputs
        # The interval is mirrored into the lower tail, where the distribution function is accurate.
        mirrored = pt.switch(middle > 0, -middle, middle)
        near = log_phi(mirrored + half_width)
        far = log_phi(mirrored - half_width)
        return [near + pt.log1mexp(pt.minimum(far - near, -1e-300))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Any:
        middle, half_width = inputs
        # The density at each end, over the interval's probability.
        upper = pt.exp(log_normal(half_width, -middle, 1.0) - outputs[0])
        lower = pt.exp(log_normal(-half_width, -middle, 1.0) - outputs[0])
        return [
            _sum_to_shape(cotangents[0] * (upper - lower), middle),
            _sum_to_shape(cotangents[0] * (upper + lower), half_width),
        ]

    @staticmethod
    def direct(middle: Array, half_width: Array) -> Array:
        # The densities at middle + t and middle - t add up to 2 * density(middle) * exp(-t**2 / 2) * cosh(middle * t).
        tilt = np.abs(middle * half_width)
        result = np.zeros(tilt.shape)
        term = np.empty(tilt.shape)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            np.cosh(np.multiply(tilt, node, out=term), out=term)
            term *= weight * np.exp(-0.5 * (node * half_width) ** 2)
            result += term
        np.log(result, out=result)
        result += np.log(np.maximum(2 * half_width, 1e-300)) - HALF_LOG_TWO_PI
        result -= 0.5 * middle**2
        beyond_rule = (tilt > _MOST_TILT) | (half_width > _MOST_HALF_WIDTH)
        if beyond_rule.any():
            distance = np.abs(np.broadcast_to(middle, tilt.shape)[beyond_rule])
            half = np.abs(np.broadcast_to(half_width, tilt.shape)[beyond_rule])
            near = log_ndtr(half - distance)
            far = log_ndtr(-half - distance)
            result[beyond_rule] = near + np.log(-np.expm1(np.fmin(far - near, -1e-300)))
        return result


def log_normal_interval(middle: Tensor, half_width: Tensor) -> Tensor:
    """Return the log probability that a standard normal lies within `half_width` of `middle`."""
    # With equal numbers of axes, an axis of draws can be put ahead of either.
    axes = max(middle.ndim, half_width.ndim)
    return NormalInterval()(pt.atleast_Nd(middle, n=axes), pt.atleast_Nd(half_width, n=axes))
