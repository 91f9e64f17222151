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


def _prior_settings(parameter: Parameter, earlier: Mapping[str, Tensor], as_data: bool) -> dict[str, Tensor]:
    assert parameter.prior is not None
    settings = {}
    for key, value in parameter.prior.parameters.items():
        if key in parameter.parents:
            settings[key] = earlier[parameter.parents[key]]
        elif as_data:
            settings[key] = pm.Data(f"{stored_name(parameter.name)}_{key}", np.float64(value))
        else:
            settings[key] = np.float64(value)
    return settings


def _add_truncated(parameter: Parameter, distribution: str, settings: dict[str, Tensor]) -> Tensor:
    """Add a parameter whose prior is cut to the values that it can take."""
    name = stored_name(parameter.name)
    lower, upper = parameter.support
    if distribution in ("Flat", "HalfFlat"):
        flat = custom("flat", {}, lambda value, inputs: pt.zeros_like(value), _improper, np.array(parameter.start))
        return pm.modelcontext(None).register_rv(flat, name, default_transform=Between(lower, upper, parameter.scale))
    bounds = {end: value for end, value in (("lower", lower), ("upper", upper)) if np.isfinite(value)}
    return pm.Truncated(name, distributions.variable(distribution, settings), **bounds)


def _improper(inputs: Inputs, rng: np.random.Generator) -> Array:
    raise NotImplementedError("A flat prior cannot be drawn from. Give the parameter a proper one.")


def _add_parameter(parameter: Parameter, earlier: Mapping[str, Tensor], as_data: bool) -> Tensor:
    name = stored_name(parameter.name)
    prior = parameter.prior
    if prior is None:
        return pm.Data(name, np.float64(parameter.start))
    settings = _prior_settings(parameter, earlier, as_data)
    support = [float(distributions.evaluate(end, prior.distribution, prior.parameters)) for end in ("lower", "upper")]
    if support != list(parameter.support):
        return _add_truncated(parameter, prior.distribution, settings)
    is_centred = bool(parameter.centring) and not parameter.from_user
    if is_centred:
        settings["mu"] = settings["mu"] - sum(mean * earlier[slope] for slope, mean in parameter.centring.items())
    if not np.isfinite(support).any():
        settings["default_transform"] = Rescaled(parameter.scale / 2, follows_mean=is_centred)
    elif prior.distribution == "LogitNormal":
        # PyMC gives it no transform, and would step outside its support.
        settings["default_transform"] = pm.distributions.transforms.logodds
    return getattr(pm, prior.distribution)(name, **settings)


def add_parameters(space: ParameterSpace, *, as_data: bool) -> dict[str, Tensor]:
    """Add the parameters to the current model. With `as_data`, `pm.set_data` can change the priors' settings."""
    variables: dict[str, Tensor] = {}
    # A prior that depends on other parameters comes after them.
    for parameter in sorted(space.parameters, key=lambda parameter: bool(parameter.centring or parameter.parents)):
        variables[parameter.name] = _add_parameter(parameter, variables, as_data)
    return {name: variables[name] for name in space.names}
