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
        """With any leading axes."""
        below = log_weights - log_weights.max(axis=-2, keepdims=True)
        np.exp(below, out=below)
        for before, after in pairwise(np.moveaxis(below, -2, 0)):
            after += before
        place = (below[..., :-1, :] < (uniform * below[..., -1, :])[..., None, :]).sum(axis=-2, dtype=np.int32)
        return np.take_along_axis(values, place[..., None, :], axis=-2)[..., 0, :]


def draw_node(log_weights: Tensor, values: Sequence[Tensor], uniform: Tensor) -> list[Tensor]:
    """Return each of `values` at one node, the same for all of them, for each element of `uniform`."""
    if log_weights.ndim <= uniform.ndim:
        return [pt.second(uniform, own) for own in values]
    log_weights, flat = pt.second(uniform, log_weights), (-1, uniform.size)
    drawn = [
        DrawNode()(log_weights.reshape(flat), pt.second(log_weights, own).reshape(flat), uniform.flatten())
        for own in values
    ]
    return drawn if uniform.ndim == 1 else [own.reshape((uniform.shape[0], uniform.shape[1])) for own in drawn]
