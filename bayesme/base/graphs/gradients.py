"""Gradients: exact ones from a graph, and differences where there are none to be had."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor
from pytensor.gradient import DisconnectedGrad
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.evaluation import NumpyFunction, is_slow
from bayesme.base.graphs.tensors import Cancelling

type Function = Callable[[Array], Array]
"""Takes rows of points, and gives a height for each."""


def _following_nodes(output: Tensor) -> Tensor:
    """The same graph, with nothing held still. A search needs the slope of the very rule whose height it sees."""
    new: dict[Tensor, Tensor] = {}
    for node in toposort([output]):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if isinstance(op, DisconnectedGrad) and not isinstance(op, Cancelling):
            new[node.out] = inputs[0]
        elif any(variable in new for variable in node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return new.get(output, output)


def gradient_function(inputs: Sequence[Tensor], output: Tensor, counts: Tensor = None) -> NumpyFunction | None:
    """`output`, and the gradient of its sum in the first input. None if that has none, or would be slow on NumPy.

    Any `counts` are one more input, and weigh the last axis in that sum.
    """
    output = _following_nodes(output)
    total = output.sum() if counts is None else (output * counts[: output.shape[-1]]).sum()
    try:
        gradient = pytensor.grad(total, inputs[0], disconnected_inputs="ignore")
    except (NotImplementedError, TypeError):
        return None
    if any(map(is_slow, set(toposort([gradient])) - set(toposort([output])))):
        return None
    return NumpyFunction(inputs if counts is None else [*inputs, counts], [output, gradient])


def differences(function: Function, points: Array, steps: Array) -> Array:
    """The change in `function` along each row of `steps`, at each of `points`, by central differences."""
    moved = points[:, None] + np.vstack([steps, -steps])
    heights = function(moved.reshape(-1, points.shape[1])).reshape(len(points), 2, -1)
    with np.errstate(all="ignore"):
        return (heights[:, 0] - heights[:, 1]) / 2
