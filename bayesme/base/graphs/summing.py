"""The log of a sum over nodes, as one operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import SymbolicOp
from pytensor.gradient import disconnected_grad

from bayesme.base.arrays import Array, Tensor


class LogSum(SymbolicOp):
    """Log-sum-exp over `axes`, counted from the last.

    On NumPy it needs one working array, and none for a rule of one node.
    """

    __props__ = ("axes",)
    inline = True

    def __init__(self, axes: tuple[int, ...], **options: Any) -> None:
        self.axes = axes
        super().__init__(**options)

    def build_inner_graph(self, *inputs: Tensor) -> list[Tensor]:
        (terms,) = inputs
        largest = disconnected_grad(pt.maximum(terms.max(axis=self.axes, keepdims=True), -1e300))
        return [pt.log(pt.exp(terms - largest).sum(axis=self.axes)) + largest.squeeze(self.axes)]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Any:
        total = pt.expand_dims(outputs[0], self.axes)
        cotangent = pt.expand_dims(cotangents[0], self.axes)
        return [cotangent * pt.exp(inputs[0] - pt.maximum(total, -1e300))]

    def direct(self, terms: Array) -> Array:
        if all(terms.shape[axis] == 1 for axis in self.axes):
            return terms.squeeze(self.axes)
        largest = np.maximum(terms.max(axis=self.axes, keepdims=True), -1e300)
        shares = terms - largest
        np.exp(shares, out=shares)
        return np.log(shares.sum(axis=self.axes)) + largest.squeeze(self.axes)
