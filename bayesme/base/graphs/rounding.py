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
_NODES, _WEIGHTS = (own[6:] for own in roots_legendre(12))
_WIDEST, _STEEPEST = 1.5, 6.0


class NormalInterval(SymbolicOp):
    """A compiled graph takes the difference of two tails. NumPy integrates the density, in a quarter of the time."""

    inline = True

    def build_inner_graph(self, *inputs: Tensor) -> list[Tensor]:
        middle, half_width = inputs
        lower = pt.switch(middle > 0, -middle, middle)
        near, far = log_phi(lower + half_width), log_phi(lower - half_width)
        return [near + pt.log1mexp(pt.minimum(far - near, -1e-300))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Any:
        middle, half_width = inputs
        upper, lower = (pt.exp(log_normal(end, -middle, 1.0) - outputs[0]) for end in (half_width, -half_width))
        slopes = cotangents[0] * (upper - lower), cotangents[0] * (upper + lower)
        return [
            slope.sum(axis=[k for k, spread in enumerate(own.broadcastable) if spread], keepdims=True)
            for slope, own in zip(slopes, inputs, strict=True)
        ]

    @staticmethod
    def direct(middle: Array, half_width: Array) -> Array:
        slope = np.abs(middle * half_width)
        result, term = np.zeros(slope.shape), np.empty(slope.shape)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            np.cosh(np.multiply(slope, node, out=term), out=term)
            term *= weight * np.exp(-0.5 * (node * half_width) ** 2)
            result += term
        np.log(result, out=result)
        result += np.log(np.maximum(2 * half_width, 1e-300)) - HALF_LOG_TWO_PI
        result -= 0.5 * middle**2
        hard = (slope > _STEEPEST) | (half_width > _WIDEST)
        if hard.any():
            distance, half = (np.abs(np.broadcast_to(own, hard.shape)[hard]) for own in (middle, half_width))
            near, far = log_ndtr(half - distance), log_ndtr(-half - distance)
            result[hard] = near + np.log(-np.expm1(np.fmin(far - near, -1e-300)))
        return result


def log_normal_interval(middle: Tensor, half_width: Tensor) -> Tensor:
    """Log probability that a standard normal lies within `half_width` of `middle`."""
    # With equal numbers of axes, an axis of draws can be put ahead of either.
    axes = max(middle.ndim, half_width.ndim)
    return NormalInterval()(*(pt.atleast_Nd(own, n=axes) for own in (middle, half_width)))
