"""A model's parameters as PyMC variables, under the names and priors of `Model.priors`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.labelled import stored_name
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.engine.export.pieces import Between, Inputs, Rescaled, custom


class NamedValues(Values):
    """The parameters as variables of their own, so that a graph shows what depends on each."""

    def __init__(self, variables: Mapping[str, Tensor]) -> None:
        super().__init__(list(variables), pt.stack(list(variables.values())))
        self._variables = variables

    def __getitem__(self, name: str) -> Tensor:
        return self._variables[name]

    def vector(self, names: Sequence[str]) -> Tensor:
        return pt.stack([self._variables[name] for name in names])


def _add_parameter(parameter: Parameter, earlier: Mapping[str, Tensor], as_data: bool) -> Tensor:
    name, prior = stored_name(parameter.name), parameter.prior
    if prior is None:
        return pm.Data(name, np.float64(parameter.start))
    settings = {
        key: earlier[parameter.parents[key]]
        if key in parameter.parents
        else pm.Data(f"{name}_{key}", np.float64(value))
        if as_data
        else np.float64(value)
        for key, value in prior.parameters.items()
    }
    lower, upper = parameter.support
    own = [float(distributions.evaluate(end, prior.distribution, prior.parameters)) for end in ("lower", "upper")]
    if own != [lower, upper]:
        ends = {end: value for end, value in (("lower", lower), ("upper", upper)) if np.isfinite(value)}
        if prior.distribution in ("Flat", "HalfFlat"):
            flat = custom("flat", {}, lambda value, inputs: pt.zeros_like(value), _improper, np.array(parameter.start))
            return pm.modelcontext(None).register_rv(
                flat, name, default_transform=Between(lower, upper, parameter.scale)
            )
        return pm.Truncated(name, distributions.variable(prior.distribution, settings), **ends)
    centred = bool(parameter.centring) and not parameter.from_user
    if centred:
        settings["mu"] = settings["mu"] - sum(mean * earlier[key] for key, mean in parameter.centring.items())
    if not np.isfinite(own).any():
        settings["default_transform"] = Rescaled(parameter.scale / 2, follows_mean=centred)
    elif prior.distribution == "LogitNormal":
        # PyMC gives it none, and would step outside its support.
        settings["default_transform"] = pm.distributions.transforms.logodds
    return getattr(pm, prior.distribution)(name, **settings)


def _improper(inputs: Inputs, rng: np.random.Generator) -> Array:
    raise NotImplementedError("A flat prior cannot be drawn from. Give the parameter a proper one.")


def add_parameters(space: ParameterSpace, *, as_data: bool) -> dict[str, Tensor]:
    """Add them to the current model. With `as_data`, the priors' settings are data, which `pm.set_data` can change."""
    variables: dict[str, Tensor] = {}
    for parameter in sorted(space.parameters, key=lambda parameter: bool(parameter.centring or parameter.parents)):
        variables[parameter.name] = _add_parameter(parameter, variables, as_data)
    return {name: variables[name] for name in space.names}
