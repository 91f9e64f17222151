"""A model as PyMC and ArviZ know it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Values
from bayesme.base.labelled import flat_labels, per_unit_name, stored_name
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import Parameter, ParameterSpace


class _Rescaled(Transform):
    """Samples in steps of the parameter's own size, so that PyMC's starting jitter suits any units."""

    name = "rescaled"
    ndim_supp = 0

    def __init__(self, scale: float, follows_mean: bool) -> None:
        self.scale, self.follows_mean = scale, follows_mean

    def _origin(self, inputs: Sequence[Tensor]) -> Tensor:
        return inputs[-2] if self.follows_mean else 0.0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self._origin(inputs)) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._origin(inputs) + self.scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(self.scale)


def _add_parameter(parameter: Parameter, earlier: Mapping[str, Tensor]) -> Tensor:
    name, prior = stored_name(parameter.name), parameter.prior
    if prior is None:
        return pm.Data(name, np.float64(parameter.start))
    settings = {
        key: earlier[parameter.parents[key]]
        if key in parameter.parents
        else pm.Data(f"{name}_{key}", np.float64(value))
        for key, value in prior.parameters.items()
    }
    lower, upper = parameter.support
    own = [float(distributions.evaluate(end, prior.distribution, prior.parameters)) for end in ("lower", "upper")]
    if own != [lower, upper]:
        ends = {end: value for end, value in (("lower", lower), ("upper", upper)) if np.isfinite(value)}
        if prior.distribution in ("Flat", "HalfFlat"):
            interval = pm.distributions.transforms.Interval(ends.get("lower"), ends.get("upper"))
            return pm.Flat(name, default_transform=interval, initval=parameter.start)
        return pm.Truncated(name, distributions.variable(prior.distribution, settings), **ends)
    centred = bool(parameter.centring) and not parameter.from_user
    if centred:
        settings["mu"] = settings["mu"] - sum(mean * earlier[key] for key, mean in parameter.centring.items())
    if not np.isfinite(own).any():
        settings["default_transform"] = _Rescaled(parameter.scale / 2, centred)
    return getattr(pm, prior.distribution)(name, **settings)


def pymc_model(space: ParameterSpace, blocks: Sequence[Block], labels: Any, name: str, observed: Array) -> pm.Model:
    """Named priors, and one observed variable whose log probability is each unit's log-likelihood."""
    unit = "unit_" if "unit" in space.names else "unit"
    with pm.Model(coords={unit: flat_labels(labels)}) as model:
        variables: dict[str, Tensor] = {}
        for parameter in sorted(space.parameters, key=lambda parameter: bool(parameter.centring or parameter.parents)):
            variables[parameter.name] = _add_parameter(parameter, variables)
        values = Values(space.names, pt.stack([variables[key] for key in space.names]))
        terms = [
            block.expression(
                values,
                {key: pm.Data(stored_name(f"data{i}_{key}"), array) for key, array in block._inputs.items()},
            )
            for i, block in enumerate(blocks)
        ]
        order = np.argsort(np.concatenate([block.units for block in blocks]))
        pm.CustomDist(
            per_unit_name(name),
            pt.concatenate(terms)[order],
            logp=lambda value, log_likelihood: log_likelihood,
            observed=observed,
            dims=unit,
        )
    return model
