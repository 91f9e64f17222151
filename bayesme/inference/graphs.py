"""Run a PyTensor graph on NumPy, with no compile.

PyTensor's Python linker does this too, but its functions cannot be shared by threads, and it runs softplus,
casts and sums of three terms one element at a time.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from bayesme.inference.arrays import Array, Tensor


def _softplus(x: Array) -> Array:
    # Twice as fast as np.logaddexp. Beyond 36 the sum is x itself to the last digit.
    return np.maximum(np.log1p(np.exp(np.minimum(x, 36.0))), x)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR_OPS: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: reduce(operator.add, sorted(terms, key=np.size)),
    scalar.Mul: lambda *terms: reduce(operator.mul, sorted(terms, key=np.size)),
    scalar.Clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    scalar.Identity: lambda x: x,
    scalar.Reciprocal: lambda x: 1.0 / x,
    scalar.Second: lambda model, x: np.broadcast_to(x, np.broadcast_shapes(model.shape, x.shape)),
    scalar.Switch: np.where,
    scalar.math.Log1mexp: _log1mexp,
    scalar.math.Softplus: _softplus,
}


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    op = node.op.scalar_op
    if type(op) in _SCALAR_OPS:
        return _SCALAR_OPS[type(op)]
    if isinstance(op, scalar.Cast):
        return lambda x: x.astype(node.outputs[0].dtype)
    spec = getattr(op, "nfunc_spec", None)
    if spec is None or spec[1:] != (len(node.inputs), 1):
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(import_module(module or "numpy"), name)


def _direct(node: Apply) -> Callable[..., Any] | None:
    """A NumPy function for a node with one output, where we know a quick one."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop:
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: x.transpose(op.shuffle)[index]
    if isinstance(op, CAReduce):
        return lambda x: op.ufunc.reduce(x, axis=op.axis, dtype=node.outputs[0].dtype)
    if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
        return _matmul
    if isinstance(op, TypeCastingOp):
        return lambda x: x
    return None


def _matmul(left: Array, right: Array) -> Array:
    """One large product, in place of one for each draw, where only one side varies by draw."""
    if left.ndim == right.ndim == 3 and len(right) == 1:
        return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(*left.shape[:2], right.shape[-1])
    return left @ right


def _runner(node: Apply) -> Callable[..., list[Any]]:
    direct = _direct(node)
    if direct is not None:
        dtype = np.dtype(node.outputs[0].type.dtype)
        return lambda *inputs: [np.asarray(direct(*inputs), dtype=dtype)]
    if isinstance(node.op, Elemwise | Blockwise):
        node.op.prepare_node(node, None, None, "py")

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, storage)
        return [cell[0] for cell in storage]

    return perform


class NumpyFunction:
    """`outputs` as a function of `inputs`. Equal nodes run once, and arrays are freed after their last use."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        slots = {variable: i for i, variable in enumerate(inputs)}
        self._blank: list[Any] = [None] * len(inputs)
        known: dict[Any, list[int]] = {}

        def new_slot(value: Any = None) -> int:
            self._blank.append(value)
            return len(self._blank) - 1

        def slot(variable: Tensor) -> int:
            if variable not in slots:
                if not isinstance(variable, Constant):
                    raise TypeError(f"{variable} is neither an input nor a constant")
                signature = (variable.type, variable.signature())
                slots[variable] = known.setdefault(signature, [new_slot(variable.data)])[0]
            return slots[variable]

        steps = []
        for node in toposort(outputs, blockers=inputs):
            reads = tuple(slot(variable) for variable in node.inputs)
            if (node.op, reads) not in known:
                known[node.op, reads] = [new_slot() for _ in node.outputs]
                steps.append((_runner(node), reads, known[node.op, reads]))
            slots.update(zip(node.outputs, known[node.op, reads], strict=True))

        self._results = [slot(variable) for variable in outputs]
        last_use = {read: i for i, (_, reads, _) in enumerate(steps) for read in reads}
        self._steps = [
            (
                run,
                reads,
                writes,
                [read for read in reads if last_use[read] == i and read not in self._results],
            )
            for i, (run, reads, writes) in enumerate(steps)
        ]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._blank[len(inputs) :]]
        with np.errstate(all="ignore"):
            for run, reads, writes, spent in self._steps:
                for write, result in zip(writes, run(*[values[read] for read in reads]), strict=True):
                    values[write] = result
                for read in spent:
                    values[read] = None
        return [values[result] for result in self._results]
