"""Gradients: exact ones from a graph, and differences where there are none to be had."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedGrad
from pytensor.graph.traversal import toposort

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.evaluation import NumpyFunction, core_op, is_slow
from bayesme.base.graphs.summing import LogSum
from bayesme.base.graphs.tensors import Cancelling, cancelling

type Function = Callable[[Array], Array]
"""Takes rows of points, and gives a value for each."""


def _for_differentiation(output: Tensor) -> Tensor:
    """Return the graph with its gradient following the integration nodes as they move.

    An optimiser needs the gradient of the very rule whose value it sees. Each log of a sum is written out, so that
    its gradient reuses the exponentials.
    """
    replacements: dict[Tensor, Tensor] = {}
    for node in toposort([output]):
        inputs = [replacements.get(variable, variable) for variable in node.inputs]
        op = core_op(node)
        if isinstance(op, DisconnectedGrad) and not isinstance(op, Cancelling):
            replacements[node.out] = inputs[0]
        elif isinstance(op, LogSum):
            largest = cancelling(pt.maximum(inputs[0].max(axis=op.axes, keepdims=True), -1e300))
            # The last term keeps the gradient at zero where no node is possible.
            total = pt.exp(inputs[0] - largest).sum(axis=op.axes) + 1e-300
            replacements[node.out] = pt.log(total) + largest.squeeze(op.axes)
        elif any(variable in replacements for variable in node.inputs):
            replacements.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return replacements.get(output, output)


def _weighted_gradients(output: Tensor, weights: Tensor, variables: Sequence[Tensor]) -> list[Tensor] | None:
    """Return the gradients of the weighted sum of `output`, or None if there are none, or they are slow on NumPy."""
    try:
        gradients = pytensor.grad((output * weights).sum(), list(variables), disconnected_inputs="ignore")
    except (NotImplementedError, TypeError):
        return None
    added_nodes = set(toposort(gradients)) - set(toposort([output]))
    return None if any(is_slow(node) for node in added_nodes) else list(gradients)


def gradient_function(inputs: Sequence[Tensor], output: Tensor, counts: Tensor) -> NumpyFunction | None:
    """Return a function that gives `output` and the gradient of its sum in the first input, or None if none is quick.

    `counts` are one more input, and weigh the last axis in that sum.
    """
    output = _for_differentiation(output)
    gradients = _weighted_gradients(output, counts[: output.shape[-1]], inputs[:1])
    return None if gradients is None else NumpyFunction([*inputs, counts], [output, *gradients])


def forward_and_backward(
    inputs: Sequence[Tensor], output: Tensor, variables: Sequence[Tensor]
) -> tuple[NumpyFunction, NumpyFunction] | None:
    """Return the two passes of reverse-mode differentiation, for a sum whose weights depend on `output` itself.

    The forward pass gives `output` and some intermediate arrays. The backward pass takes the weights and those arrays,
    and gives the weighted sum's gradient in each of `variables`. The result is None if no gradient is quick.
    """
    output = _for_differentiation(output)
    weights = pt.tensor(shape=(None,) * output.ndim)
    gradients = _weighted_gradients(output, weights, variables)
    if gradients is None:
        return None
    forward_variables = {*inputs, *(variable for node in toposort([output]) for variable in node.outputs)}
    backward_nodes = toposort(gradients, blockers=forward_variables)
    needed = (variable for node in backward_nodes for variable in node.inputs if variable in forward_variables)
    intermediates = list(dict.fromkeys(needed))
    return NumpyFunction(inputs, [output, *intermediates]), NumpyFunction([weights, *intermediates], gradients)


def differences(function: Function, points: Array, steps: Array) -> Array:
    """Return the central difference of `function` at each point along each row of `steps`, as (points, steps)."""
    moved = points[:, None] + np.vstack([steps, -steps])
    values = function(moved.reshape(-1, points.shape[1])).reshape(len(points), 2, -1)
    with np.errstate(all="ignore"):
        return (values[:, 0] - values[:, 1]) / 2
