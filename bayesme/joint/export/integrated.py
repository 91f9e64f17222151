"""A likelihood with its true values integrated out, as a PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Values, block_inputs
from bayesme.base.labelled import flat_labels, per_unit_name, stored_name
from bayesme.base.parameters.space import ParameterSpace
from bayesme.joint.export.priors import add_parameters


def _cannot_simulate(*given: Any, **options: Any) -> Array:
    raise NotImplementedError(
        "This model has its true values integrated out, and so has a density but no simulator. For predictive "
        "sampling use model.to_pymc(latent=True), or fit.to_arviz()."
    )


def integrated_model(
    space: ParameterSpace, blocks: Sequence[Block], labels: Any, name: str, observed: Array
) -> pm.Model:
    """Return named priors, and one observed variable whose log probability is each unit's log-likelihood."""
    unit = "unit_" if "unit" in space.names else "unit"
    with pm.Model(coords={unit: flat_labels(labels)}) as model:
        values = Values(space.names, pt.stack(list(add_parameters(space, as_data=True).values())))
        terms = [
            block.expression(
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
