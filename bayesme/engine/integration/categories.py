"""Integration over a normal true value whose effect jumps between categories."""

import numpy as np

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI

# In SDs. Beyond it a normal's distribution function is lost to rounding.
_REACH = 7.0
# Keeps the moments of an empty interval finite.
_LEAST = 1e-13


def gauss_rule(edges: Tensor, count: int = 2) -> tuple[Tensor, Tensor]:
    """Return a rule of one or two nodes for a standard normal between each of the `edges` and the next.

    The edges are along their first axis, and the nodes and weights have a new one ahead of it. One node stands at the
    mean. Two match three moments, and so are exact for a cubic.
    """
    xp = backend(edges)
    edges = xp.clip(edges, -_REACH, _REACH)
    below, density = 0.5 * xp.erf(edges * np.sqrt(0.5)), xp.exp(-0.5 * edges * edges - HALF_LOG_TWO_PI)
    low, high = edges[:-1], edges[1:]
    probability = xp.maximum(below[1:] - below[:-1], _LEAST)
    at_low, at_high = density[:-1] / probability, density[1:] / probability
    mean = at_low - at_high
    # Rounding must not carry a node into the next category.
    inside = low + 1e-9, high - 1e-9
    if count == 1:
        return xp.clip(mean, *inside)[None], probability[None]
    to_low, to_high = low - mean, high - mean
    from_low, from_high = to_low * at_low, to_high * at_high
    variance = xp.maximum(1 + from_low - from_high, _LEAST)
    # The nodes' midpoint lies beyond the mean by the third moment over twice the variance.
    midpoint = 0.5 * ((to_low * from_low - to_high * from_high) / variance - mean)
    half_gap = xp.sqrt(midpoint * midpoint + variance)
    side = np.array([-1.0, 1.0]).reshape(2, *[1] * mean.ndim)
    nodes = xp.clip(mean + midpoint + side * half_gap, *inside)
    half = 0.5 * probability
    # The 1e-9 keeps both weights positive where rounding has spoilt the moments.
    return nodes, half - side * ((1 - 1e-9) * half * midpoint / half_gap)


def standard_edges(cuts: Tensor, mean: Tensor, sd: Tensor, depth: int) -> Tensor:
    """Return the categories' edges in SDs from the mean, on a new axis ahead of `depth` others and the units."""
    edges = backend(cuts, mean).concatenate([np.full(1, -1e30), cuts, np.full(1, 1e30)])
    return (edges[(slice(None), *[None] * (depth + 1))] - mean) / sd
