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

    def __init__(self, each: PerUnit) -> None:
        self.each = each

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0] = self.each(inputs[0][None])[0]

    def infer_shape(self, *given: Any) -> list[tuple[int]]:
        return [(self.each.size,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [_SearchedSlope(self.each)(inputs[0], cotangents[0])]


class _SearchedSlope(Op):
    """The gradient of their weighted sum."""

    itypes, otypes = [pt.dvector, pt.dvector], [pt.dvector]

    def __init__(self, each: PerUnit) -> None:
        self.each = each

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        values, weights = inputs
        slopes = weights[0] * self.each.gradient(values[None])[1][0]
        if np.ptp(weights) or not np.isfinite(slopes).all():
            steps = 1e-6 * (np.abs(values) + 1e-6)
            ahead, behind = (self.each(values + sign * np.diag(steps)) @ weights for sign in (1, -1))
            slopes = (ahead - behind) / (2 * steps)
        outputs[0][0] = slopes


def integrated_model(
    space: ParameterSpace, blocks: Sequence[Block], labels: Any, name: str, observed: Array
) -> pm.Model:
    """Return named priors, and one observed variable whose log probability is each unit's log-likelihood."""
    # It is meant to run in Python.
    warnings.filterwarnings("ignore", "Numba will use object mode to run _Searched")
    unit = "unit_" if "unit" in space.names else "unit"
    with pm.Model(coords={unit: flat_labels(labels)}) as model:
        values = Values(space.names, pt.stack(list(add_parameters(space, as_data=True).values())))
        terms = [
            _Searched(PerUnit(space.names, [block]))(values.all)
            if isinstance(block.expression, Computed)
            else block.expression(
                values,
                {key: pm.Data(stored_name(f"data{i}_{key}"), array) for key, array in block_inputs(block).items()},
            )
            for i, block in enumerate(blocks)
        ]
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
