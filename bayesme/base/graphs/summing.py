"""The log of a sum over nodes, as one operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import SymbolicOp
from pytensor.gradient import disconnected_grad

from bayesme.base.arrays import Array, Tensor


class LogSum(SymbolicOp):
    """Over `axes`, counted from the last. On NumPy it needs one working array, and none for a rule of one node."""

    __props__ = ("axes",)
    inline = True

    def __init__(self, axes: tuple[int, ...], **options: Any) -> None:
        self.axes = axes
        super().__init__(**options)

    def build_inner_graph(self, *inputs: Tensor) -> list[Tensor]:
        top = disconnected_grad(pt.maximum(inputs[0].max(axis=self.axes, keepdims=True), -1e300))
        return [pt.log(pt.exp(inputs[0] - top).sum(axis=self.axes)) + top.squeeze(self.axes)]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Any:
        total, cotangent = (pt.expand_dims(own[0], self.axes) for own in (outputs, cotangents))
        return [cotangent * pt.exp(inputs[0] - pt.maximum(total, -1e300))]

    def direct(self, terms: Array) -> Array:
        if all(terms.shape[axis] == 1 for axis in self.axes):
            return terms.squeeze(self.axes)
        top = np.maximum(terms.max(axis=self.axes, keepdims=True), -1e300)
        shares = terms - top
        return np.log(np.exp(shares, out=shares).sum(axis=self.axes)) + top.squeeze(self.axes)
