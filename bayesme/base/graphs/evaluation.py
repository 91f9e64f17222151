"""Run a PyTensor graph on NumPy, with no compile.

PyTensor's Python linker does this too, but its functions cannot be shared by threads, and it runs softplus,
casts and sums of three terms one element at a time.
"""

import operator
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from importlib import import_module
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.drawing import AtNodes
from bayesme.base.graphs.rounding import NormalInterval
from bayesme.base.graphs.summing import LogSum


def _softplus(x: Array) -> Array:
    # Three times as fast as np.logaddexp, with an absolute error of 1e-16. Beyond 36 the result is x itself.
    result = np.empty(x.shape)
    # This is true of NaN too.
    large = not x.max(initial=0) < 36
    np.exp(np.minimum(x, 36.0, out=result) if large else x, out=result)
    result += 1
    np.log(result, out=result)
    return np.maximum(result, x, out=result) if large else result


def _sigmoid(x: Array) -> Array:
    # Several times as fast as scipy.special.expit, which has the same formula.
    result = np.negative(x, out=np.empty(x.shape))
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_SCALAR_OPS: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: reduce(operator.add, sorted(terms, key=np.size)),
    scalar.Mul: lambda *terms: reduce(operator.mul, sorted(terms, key=np.size)),
    scalar.Clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    scalar.Identity: lambda x: x,
    scalar.Reciprocal: lambda x: 1.0 / x,
    scalar.Second: lambda template, x: np.broadcast_to(x, np.broadcast_shapes(template.shape, x.shape)),
    scalar.Switch: np.where,
    scalar.math.Log1mexp: _log1mexp,
    scalar.math.Sigmoid: _sigmoid,
    scalar.math.Softplus: _softplus,
}


def core_op(node: Apply) -> Any:
    """Return a node's operation, without the Blockwise that repeats it for each draw."""
    return node.op.core_op if isinstance(node.op, Blockwise) else node.op


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    op = node.op.scalar_op
    if isinstance(op, scalar.Add | scalar.Mul) and len(node.inputs) == 2:
        return np.add if isinstance(op, scalar.Add) else np.multiply
    if type(op) in _SCALAR_OPS:
        return _SCALAR_OPS[type(op)]
    if isinstance(op, scalar.Cast):
        return lambda x: x.astype(node.outputs[0].dtype)
    # NumPy's name for it, with its numbers of inputs and of outputs.
    spec = getattr(op, "nfunc_spec", None)
    if spec is None or spec[1:] != (len(node.inputs), 1):
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(import_module(module or "numpy"), name)


def _direct(node: Apply) -> Callable[..., Any] | None:
    """Return a quick NumPy function for a node with one output, or None if we know of none."""
    op = node.op
    core = core_op(node)
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle):
        return _shuffler(op)
    if isinstance(op, CAReduce):
        return partial(op.ufunc.reduce, axis=op.axis, dtype=np.dtype(node.outputs[0].dtype))
    if isinstance(core, Dot):
        return _matmul
    if isinstance(op, Blockwise) and isinstance(core, Join):
        return partial(_join, op.batch_ndim(node), core.axis)
    if isinstance(op, Blockwise) and isinstance(core, Reshape):
        return partial(_reshape, op.batch_ndim(node))
    if isinstance(op, Blockwise) and isinstance(core, AtNodes):
        return core.batched
    if isinstance(core, NormalInterval | LogSum):
        return core.direct
    if isinstance(op, Shape):
        return np.shape
    if isinstance(op, CumOp) and op.mode == "add" and op.axis is not None and op.axis < node.outputs[0].ndim - 1:
        return partial(_cumulative_sum, op.axis)
    if isinstance(core, TypeCastingOp):
        return lambda x: x
    return None


def _shuffler(op: DimShuffle) -> Callable[[Array], Array]:
    """Return a function that reorders axes, adds some of length one and drops others."""
    order = (*op.shuffle, *op.drop)
    index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
    if list(order) == sorted(order):
        return operator.itemgetter(index)
    return lambda x: x.transpose(order)[index]


def _matmul(left: Array, right: Array) -> Array:
    """Multiply matrices: in one large product, and not one for each draw, where only the left varies by draw."""
    if left.ndim == right.ndim >= 3 and set(right.shape[:-2]) == {1}:
        flat = left.reshape(-1, left.shape[-1]) @ right[(0,) * (right.ndim - 2)]
        return flat.reshape(*left.shape[:-1], right.shape[-1])
    return left @ right


def _cumulative_sum(axis: int, terms: Array) -> Array:
    """Accumulate a slice at a time, which along a short leading axis is several times as fast as np.cumsum."""
    total = np.array(terms)
    for before, after in pairwise(np.moveaxis(total, axis, 0)):
        after += before
    return total


def _reshape(batch_ndim: int, array: Array, shapes: Array) -> Array:
    # `shapes` repeats one shape for each draw.
    return array.reshape(*array.shape[:batch_ndim], *shapes[(0,) * batch_ndim])


def _join(batch_ndim: int, axis: int, *parts: Array) -> Array:
    batch_shape = np.broadcast_shapes(*(part.shape[:batch_ndim] for part in parts))
    broadcast = [np.broadcast_to(part, batch_shape + part.shape[batch_ndim:]) for part in parts]
    return np.concatenate(broadcast, axis=batch_ndim + axis if axis >= 0 else axis)


def _split(batch_ndim: int, axis: int, whole: Array, sizes: Array) -> list[Array]:
    cuts = sizes[(0,) * batch_ndim].cumsum()[:-1]
    return np.split(whole, cuts, axis=batch_ndim + axis if axis >= 0 else axis)


def is_slow(node: Apply) -> bool:
    """Return whether a node would run one element at a time, or need a compile."""
    return isinstance(core_op(node), Elemwise | OpFromGraph) and _direct(node) is None


def _runner(node: Apply) -> Callable[..., Any]:
    """Return a function from a node's inputs to its output, or to the list of them if it has several."""
    direct = _direct(node)
    output = node.outputs[0].type
    if (
        isinstance(direct, np.ufunc)
        and output.ndim
        and all(given.dtype == output.dtype == "float64" for given in node.inputs)
    ):
        # The commonest case, which needs no conversion and so no wrapper.
        return direct
    if direct is not None:
        dtype = np.dtype(output.dtype)
        return lambda *inputs: np.asarray(direct(*inputs), dtype)
    if isinstance(node.op, Blockwise) and isinstance(node.op.core_op, Split):
        split = partial(_split, node.op.batch_ndim(node), node.op.core_op.axis)
        return split if len(node.outputs) > 1 else lambda *inputs: split(*inputs)[0]
    if isinstance(node.op, Elemwise | Blockwise):
        node.op.prepare_node(node, None, None, "py")

    # A Blockwise passes each draw through storage on its node, where another thread's draw could replace it.
    guard = threading.Lock() if isinstance(node.op, Blockwise) else nullcontext()

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        with guard:
            node.op.perform(node, inputs, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _can_hold_output(node: Apply, position: int) -> bool:
    given = node.inputs[position].type
    result = node.outputs[0].type
    return bool(given.dtype == result.dtype and given.broadcastable == result.broadcastable)


class _Step(NamedTuple):
    """A node, and the registers that hold its inputs and its outputs."""

    node: Apply
    reads: tuple[int, ...]
    writes: list[int]


class _Schedule:
    """A graph as steps that read and write numbered registers. Equal constants share one, and equal nodes a step."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self.initial: list[Any] = [None] * len(inputs)
        """What each register holds before a run: a constant, or None. The first registers are the inputs'."""
        self.steps: list[_Step] = []
        self._registers = {variable: i for i, variable in enumerate(inputs)}
        self._constants: dict[Any, int] = {}
        written: dict[Any, list[int]] = {}
        for node in toposort(outputs, blockers=inputs):
            reads = tuple(self._register(variable) for variable in node.inputs)
            key = (node.op, reads)
            if key not in written:
                written[key] = [self._new_register() for _ in node.outputs]
                self.steps.append(_Step(node, reads, written[key]))
            self._registers.update(zip(node.outputs, written[key], strict=True))
        self.results = [self._register(variable) for variable in outputs]

    def _new_register(self, value: Any = None) -> int:
        self.initial.append(value)
        return len(self.initial) - 1

    def _register(self, variable: Tensor) -> int:
        if variable not in self._registers:
            if not isinstance(variable, Constant):
                raise TypeError(f"{variable} is neither an input nor a constant")
            signature = (variable.type, variable.signature())
            if signature not in self._constants:
                self._constants[signature] = self._new_register(variable.data)
            self._registers[variable] = self._constants[signature]
        return self._registers[variable]

    def overwritable(self) -> set[int]:
        """Return the registers whose arrays a ufunc made, and of which no view can be alive."""
        fresh = set()
        maybe_viewed: set[int] = set()
        for step in self.steps:
            if isinstance(_direct(step.node), np.ufunc):
                fresh.add(step.writes[0])
            elif not isinstance(step.node.op, CAReduce):
                maybe_viewed.update(step.reads)
        return fresh - maybe_viewed


class NumpyFunction:
    """`outputs` as a function of `inputs`. Equal nodes run once, and arrays are reused or freed at their last use."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        schedule = _Schedule(inputs, outputs)
        self._initial = schedule.initial
        self._results = schedule.results
        overwritable = schedule.overwritable()
        last_use = {read: i for i, step in enumerate(schedule.steps) for read in step.reads}
        self._steps = []
        for i, (node, reads, writes) in enumerate(schedule.steps):
            spent = [read for read in reads if last_use[read] == i and read not in self._results]
            run = _runner(node)
            spares = [
                read
                for position, read in enumerate(reads)
                if read in overwritable and read in spent and _can_hold_output(node, position)
            ]
            if spares and isinstance(run, np.ufunc):
                # A ufunc takes the array to write to as one more argument, as all here do but these two.
                reads = reads if run in (np.maximum, np.minimum) else (*reads, spares[0])
            target = writes[0] if len(writes) == 1 else slice(writes[0], writes[-1] + 1)
            self._steps.append((run, reads, target, spent))

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._initial[len(inputs) :]]
        with np.errstate(all="ignore"):
            get = values.__getitem__
            for run, reads, target, spent in self._steps:
                values[target] = run(*map(get, reads))
                for read in spent:
                    values[read] = None
        return [values[result] for result in self._results]
