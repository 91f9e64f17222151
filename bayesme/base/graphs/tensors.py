"""Small functions of tensors. The units are always the last axis, and integration nodes lie along leading ones."""

from collections.abc import Callable, Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedGrad, disconnected_grad

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.summing import LogSum

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
# Stands for a missing bound: an infinite one would give a gradient of NaN.
FAR = 1e100
stop_gradient = disconnected_grad
"""Where the nodes lie does not change an integral, so a compiled gradient need not follow them."""


class Cancelling(DisconnectedGrad):
    """Marks an amount that is taken off and put back, which no gradient need follow."""


cancelling = Cancelling()


def log_normal(value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """Return the log density of a normal distribution."""
    standard = (value - mean) / sd
    return -0.5 * backend(standard).square(standard) - (backend(sd).log(sd) + HALF_LOG_TWO_PI)


def log_phi(z: Tensor) -> Tensor:
    """Return the log of the standard normal distribution function, accurate far into both tails."""
    distance = pt.minimum(pt.abs(z), 1e4) / np.sqrt(2)
    tail = pt.log(pt.erfcx(distance) / 2) - pt.sqr(distance)
    return pt.switch(z < 0, tail, pt.log1p(-pt.exp(tail)))


def log_sum(terms: Tensor, axes: int | None = None) -> Tensor:
    """Return the log of the sum of exp(terms) over the leading `axes`; by default over all but the units."""
    count = terms.ndim - 1 if axes is None else axes
    # Counted from the last, so that an axis of draws can be put ahead of them.
    summed = tuple(range(-terms.ndim, count - terms.ndim))
    return LogSum(summed)(terms) if summed else terms


def leading(vector: Tensor, depth: int) -> Tensor:
    """Return `vector` along a new axis, ahead of `depth` node axes and the units."""
    return vector.dimshuffle(0, *["x"] * (depth + 1))


def weighted(weights: Tensor, array: Tensor) -> Tensor:
    """Return the weighted sum over an array's last axis, with its other axes reversed so that the units come last."""
    flat = (weights[None, :] @ array.T.reshape((array.shape[-1], -1)))[0]
    return flat.reshape(tuple(array.shape[axis] for axis in reversed(range(array.ndim - 1))))


def linear_predictor(coefficients: Tensor, design: Tensor) -> Tensor:
    """Return the linear predictor of a design of (units, ..., columns and the offset), with those axes reversed."""
    return weighted(backend(coefficients).concatenate([coefficients, np.ones(1)]), design)


def capped(value: Tensor) -> Tensor:
    """Hold a value where its exponential is finite: an infinity at a node with no weight would spoil the gradient.

    A density must use the capped value throughout. Capping its normaliser alone would leave it with no upper bound.
    """
    return backend(value).minimum(value, 200.0)


def capped_exp(value: Tensor) -> Tensor:
    return backend(value).exp(capped(value))


def tabulated(function: Callable[[Tensor], Tensor], values: Tensor, numbers: Tensor | None) -> Tensor:
    """Apply a costly function, through a table if the values are known to be among the consecutive whole `numbers`."""
    return function(values) if numbers is None else function(numbers)[pt.round(values - numbers[0]).astype("int64")]


def dot(weights: Iterable[Tensor], terms: Iterable[Tensor]) -> Tensor:
    """Return the sum of one or more products."""
    first, *rest = (weight * term for weight, term in zip(weights, terms, strict=True))
    return sum(rest, first)
