"""A likelihood with its true values integrated out, as a PyMC model."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Computed, PerUnit, Values, block_inputs
from bayesme.base.labelled import flat_labels, per_unit_name, stored_name
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.export.priors import add_parameters


def _cannot_simulate(*given: Any, **options: Any) -> Array:
    raise NotImplementedError(
        "This model has its true values integrated out, and so has a density but no simulator. For predictive "
        "sampling use model.to_pymc(latent=True), or fit.to_arviz()."
    )


class _Searched(Op):
    """Each unit's value of a `Computed` expression, which has no graph, and so runs in Python."""

    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self, per_unit: PerUnit) -> None:
        self.per_unit = per_unit

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        (values,) = inputs
        outputs[0][0] = self.per_unit(values[None])[0]

    def infer_shape(self, *given: Any) -> list[tuple[int]]:
        return [(self.per_unit.size,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [_SearchedGradient(self.per_unit)(inputs[0], cotangents[0])]


class _SearchedGradient(Op):
    """The gradient of a weighted sum of the units' values in `_Searched`."""

    itypes, otypes = [pt.dvector, pt.dvector], [pt.dvector]

    def __init__(self, per_unit: PerUnit) -> None:
        self.per_unit = per_unit

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        values, weights = inputs
        _, gradients = self.per_unit.gradient(values[None])
        gradient = weights[0] * gradients[0]
        # That is the gradient of the plain sum, and may be NaN. Central differences serve in the other cases.
        if np.ptp(weights) != 0 or not np.isfinite(gradient).all():
            steps = 1e-6 * (np.abs(values) + 1e-6)
            ahead = self.per_unit(values + np.diag(steps)) @ weights
            behind = self.per_unit(values - np.diag(steps)) @ weights
            gradient = (ahead - behind) / (2 * steps)
        outputs[0][0] = gradient


def _in_graph(block: Block, number: int, space: ParameterSpace, values: Values) -> Tensor:
    """Return the values of a block's units, with its inputs as the model's data."""
    if isinstance(block.expression, Computed):
        return _Searched(PerUnit(space.names, [block]))(values.all)
    inputs = {key: pm.Data(stored_name(f"data{number}_{key}"), array) for key, array in block_inputs(block).items()}
    return block.expression(values, inputs)


def integrated_model(
    space: ParameterSpace, blocks: Sequence[Block], labels: Any, name: str, observed: Array
) -> pm.Model:
    """Return named priors, and one observed variable whose log probability is each unit's log-likelihood."""
    # These operations are meant to run in Python.
    warnings.filterwarnings("ignore", "Numba will use object mode to run _Searched")
    unit = "unit_" if "unit" in space.names else "unit"
    with pm.Model(coords={unit: flat_labels(labels)}) as model:
        parameters = add_parameters(space, as_data=True)
        values = Values(space.names, pt.stack(list(parameters.values())))
        terms = [_in_graph(block, number, space, values) for number, block in enumerate(blocks)]
        order = np.argsort(np.concatenate([block.units for block in blocks]))
        pm.CustomDist(
            per_unit_name(name),
            pt.concatenate(terms)[order],
            logp=lambda value, log_likelihood: log_likelihood,
            random=_cannot_simulate,
            observed=observed,
            dims=unit,
        )
    return model
