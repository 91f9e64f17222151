"""Gradients: exact ones from a graph, and differences where there are none to be had."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor
from pytensor.gradient import DisconnectedGrad
from pytensor.graph.traversal import toposort

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.evaluation import NumpyFunction, core_op, is_slow
from bayesme.base.graphs.tensors import Cancelling

type Function = Callable[[Array], Array]
"""Takes rows of points, and gives a value for each."""


def _without_stopped_gradients(output: Tensor) -> Tensor:
    """Return the graph with its gradient following the integration nodes as they move.

    An optimiser needs the gradient of the very rule whose value it sees.
    """
    replacements: dict[Tensor, Tensor] = {}
    for node in toposort([output]):
        inputs = [replacements.get(variable, variable) for variable in node.inputs]
        op = core_op(node)
        if isinstance(op, DisconnectedGrad) and not isinstance(op, Cancelling):
            replacements[node.out] = inputs[0]
        elif any(variable in replacements for variable in node.inputs):
            replacements.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return replacements.get(output, output)


def gradient_function(inputs: Sequence[Tensor], output: Tensor, counts: Tensor = None) -> NumpyFunction | None:
    """Return a function that gives `output`, and the gradient of its sum in the first input.

    Any `counts` are one more input, and weigh the last axis in that sum. The result is None if there is no gradient, or
    if it would be slow on NumPy.
    """
    output = _without_stopped_gradients(output)
    total = output.sum() if counts is None else (output * counts[: output.shape[-1]]).sum()
    try:
        gradient = pytensor.grad(total, inputs[0], disconnected_inputs="ignore")
    except (NotImplementedError, TypeError):
        return None
    added_nodes = set(toposort([gradient])) - set(toposort([output]))
    if any(is_slow(node) for node in added_nodes):
        return None
    return NumpyFunction(inputs if counts is None else [*inputs, counts], [output, gradient])


def differences(function: Function, points: Array, steps: Array) -> Array:
    """Return the central difference of `function` at each point along each row of `steps`, as (points, steps)."""
    moved = points[:, None] + np.vstack([steps, -steps])
    values = function(moved.reshape(-1, points.shape[1])).reshape(len(points), 2, -1)
    with np.errstate(all="ignore"):
        return (values[:, 0] - values[:, 1]) / 2
