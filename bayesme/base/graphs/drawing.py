"""Draw from a unit's integrand, by choosing one of its nodes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesme.base.arrays import Array, Tensor


class DrawNode(Op):
    """Each unit's value at one node, chosen by weight. In plain tensor operations it takes three times as long."""

    __props__ = ()
    gufunc_signature = "(nodes,units),(nodes,units),(units)->(units)"

    def make_node(self, log_weights: Tensor, values: Tensor, uniform: Tensor) -> Apply:
        return Apply(self, [log_weights, values, uniform], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.batched(*inputs)

    @staticmethod
    def batched(log_weights: Array, values: Array, uniform: Array) -> Array:
        """Draw by inverting the cumulative weights. Arrays are (..., nodes, units), and `uniform` is (..., units)."""
        # Single precision holds a node's probability to about 1e-7, and its exponential is several times as fast.
        cumulative = np.empty(log_weights.shape, np.float32)
        np.subtract(log_weights, log_weights.max(axis=-2, keepdims=True), out=cumulative)
        np.exp(cumulative, out=cumulative)
        for before, after in pairwise(np.moveaxis(cumulative, -2, 0)):
            after += before
        threshold = uniform.astype(np.float32) * cumulative[..., -1, :]
        chosen = (cumulative[..., :-1, :] < threshold[..., None, :]).sum(axis=-2, dtype=np.int32)
        return np.take_along_axis(values, chosen[..., None, :], axis=-2)[..., 0, :]


def draw_node(log_weights: Tensor, values: Sequence[Tensor], uniform: Tensor) -> list[Tensor]:
    """Return each of `values` at one node, the same for all of them, for each element of `uniform`."""
    # pt.second(a, b) is b, broadcast against a.
    if log_weights.ndim <= uniform.ndim:
        return [pt.second(uniform, value) for value in values]
    log_weights = pt.second(uniform, log_weights)
    nodes_by_units = (-1, uniform.size)
    drawn = []
    for value in values:
        at_nodes = pt.second(log_weights, value).reshape(nodes_by_units)
        chosen = DrawNode()(log_weights.reshape(nodes_by_units), at_nodes, uniform.flatten())
        if uniform.ndim != 1:
            chosen = chosen.reshape((uniform.shape[0], uniform.shape[1]))
        drawn.append(chosen)
    return drawn
