"""Draw from a unit's integrand, by choosing one of its nodes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesme.base.arrays import Array, Tensor


class AtNodes(Op):
    """An operation on arrays of (nodes, units). In plain tensor operations it takes three times as long."""

    __props__ = ()
    gufunc_signature = "(nodes,units),(units)->(units)"
    dtype: ClassVar[str]

    def make_node(self, by_node: Tensor, by_unit: Tensor) -> Apply:
        return Apply(self, [by_node, by_unit], [pt.vector(dtype=self.dtype)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.batched(*inputs)

    @staticmethod
    def batched(by_node: Array, by_unit: Array, /) -> Array:
        """Do the same for arrays of (..., nodes, units) and (..., units)."""
        raise NotImplementedError


class _ChooseNode(AtNodes):
    """The position of one of each unit's nodes, drawn by inverting the cumulative weights."""

    dtype = "int32"

    @staticmethod
    def batched(log_weights: Array, uniform: Array, /) -> Array:
        # Single precision holds a node's probability to about 1e-7, and its exponential is several times as fast.
        cumulative = np.empty(log_weights.shape, np.float32)
        np.subtract(log_weights, log_weights.max(axis=-2, keepdims=True), out=cumulative)
        np.exp(cumulative, out=cumulative)
        for before, after in pairwise(np.moveaxis(cumulative, -2, 0)):
            after += before
        threshold = uniform.astype(np.float32) * cumulative[..., -1, :]
        return (cumulative[..., :-1, :] < threshold[..., None, :]).sum(axis=-2, dtype=np.int32)


class _TakeNode(AtNodes):
    """Each unit's value at its chosen node."""

    dtype = "float64"

    @staticmethod
    def batched(values: Array, chosen: Array, /) -> Array:
        return np.take_along_axis(values, chosen[..., None, :], axis=-2)[..., 0, :]


def draw_node(log_weights: Tensor, values: Sequence[Tensor], uniform: Tensor) -> list[Tensor]:
    """Return each of `values` at one node, the same for all of them, for each element of `uniform`."""
    # pt.second(a, b) is b, broadcast against a.
    log_weights = pt.second(uniform, log_weights)
    nodes_by_units = (-1, uniform.size)
    chosen = _ChooseNode()(log_weights.reshape(nodes_by_units), uniform.flatten())
    drawn = []
    for value in map(pt.as_tensor, values):
        if min(value.ndim, log_weights.ndim) <= uniform.ndim:
            drawn.append(pt.second(uniform, value))
            continue
        taken = _TakeNode()(pt.second(log_weights, value).reshape(nodes_by_units), chosen)
        drawn.append(taken if uniform.ndim == 1 else taken.reshape((uniform.shape[0], uniform.shape[1])))
    return drawn
