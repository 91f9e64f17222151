"""Users' priors, and how they replace a model's defaults."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pymc as pm

from bayesme.base.arguments import choose, is_number
from bayesme.base.exceptions import ModelError, listing, suggestion
from bayesme.base.parameters import distributions
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace, parent_names


def check_distribution(owner: str, name: Any, keys: Iterable[str]) -> None:
    """Refuse an unknown distribution, or keywords that do not define it."""
    known = distributions.CONTINUOUS + distributions.DISCRETE
    if name in ("HurdleGamma", "HurdleLogNormal"):
        raise ModelError(
            f"{owner}: {name} mixes an exact zero with a continuous amount, which is not supported. For counts, use "
            "'HurdlePoisson' or 'HurdleNegativeBinomial'; otherwise a 'Gamma' with alpha below 1 is often near zero."
        )
    if name not in known:
        raise ModelError(
            f"{owner}: {name!r} is not a univariate PyMC distribution.{suggestion(name, known)} "
            "Give its name as text, such as 'Normal' or 'Poisson'."
        )
    signature = inspect.signature(getattr(pm, name).dist).parameters.values()
    valid = [entry.name for entry in signature if entry.kind not in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL)]
    takes = f"It takes {listing(valid) or 'none'}."
    keys = list(keys)
    for key in keys:
        if key not in valid:
            raise ModelError(f"{owner}: {name} has no parameter {key!r}.{suggestion(key, valid)} {takes}")
    try:
        distributions.evaluate("centre", name, dict.fromkeys(keys, 0.5))
    except (TypeError, ValueError) as error:
        given = listing(keys) or "no parameters"
        raise ModelError(f"{owner}: {name} is not defined by {given} ({error}). {takes}") from error


class Prior(Distribution):
    """A prior: any continuous univariate PyMC distribution, on the scale of your data.

    A prior that reaches beyond a parameter's range, such as a normal for an SD, is truncated to that range.

    Parameters
    ----------
    distribution : str
        PyMC's name for it.
    **parameters : float
        Its parameters, by PyMC's names.

    Examples
    --------
    >>> bm.Prior("Normal", mu=0, sigma=1)
    Prior('Normal', mu=0, sigma=1)
    """

    def __init__(self, distribution: str, /, **parameters: float) -> None:
        check_distribution("Prior", distribution, parameters)
        if distribution in distributions.DISCRETE:
            raise ModelError(
                f"Prior: {distribution} is discrete, and every parameter here is continuous. "
                "For the mean of a count, use 'Gamma' or 'LogNormal'."
            )
        for key, value in parameters.items():
            if not is_number(value):
                raise ModelError(f"Prior: {key} of {distribution} must be a finite number, not {value!r}.")
        super().__init__(distribution, **{key: float(value) for key, value in parameters.items()})
        lower, upper = distributions.support_of(self)
        if not (distributions.is_valid(distribution, self.parameters) and lower < upper):
            raise ModelError(
                f"Prior: {self} is not a distribution. Scales and shapes must be positive, and a lower bound "
                "below the upper one. To fix a parameter, give a plain number in place of a Prior."
            )

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value:.12g}" for key, value in self.parameters.items())
        return f"Prior({self.distribution!r}{settings})"


def with_prior(parameter: Parameter, prior: Any) -> Parameter:
    """Return the parameter under a user's prior, or fixed at a user's number."""
    limits = f"{parameter.name} lies strictly between {parameter.lower:g} and {parameter.upper:g}"
    if is_number(prior):
        if not (parameter.lower < prior < parameter.upper or (parameter.may_end_at_bound and prior == 0)):
            raise ModelError(f"{limits}, so it cannot be fixed at {prior:g}.")
        return replace(parameter.fixed(prior), from_user=True)
    if not isinstance(prior, Prior):
        raise ModelError(
            f"The prior for {parameter.name} must be a number or a Prior, such as "
            f"bm.Prior('Normal', mu=0, sigma=1), not {prior!r}."
        )
    result = replace(parameter, prior=prior, from_user=True, parents={}, random=False)
    if not result.support[0] < result.support[1]:
        raise ModelError(f"{limits}, where its prior {prior} has no mass. Choose another prior.")
    return result


def apply_priors(defaults: Sequence[Parameter], priors: Mapping[str, Any] | None) -> ParameterSpace:
    """Return a model's parameters, with the user's priors in place of the defaults."""
    names = [parameter.name for parameter in defaults]
    for name in names:
        if names.count(name) > 1 or name in ("chain", "draw"):
            raise ModelError(f"The name {name!r} is needed for something else in this model. Rename that column.")
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors must be a dict such as {{{names[0]!r}: bm.Prior(...)}}, not {priors!r}.")
    for name in priors:
        choose("prior name", name, names)
        if defaults[names.index(name)].from_user:
            raise ModelError(f"{name} has a prior both in its error model and in priors=. Keep one of them.")
    parameters = [
        with_prior(parameter, priors[parameter.name]) if parameter.name in priors else parameter
        for parameter in defaults
    ]
    # A hyperparameter has no part left to play once the user has replaced every prior that it was in.
    unused = set(parent_names(defaults)) - set(parent_names(parameters))
    for name in priors:
        if name in unused:
            raise ModelError(f"priors= sets {name} and also everything that it is the prior of. Leave out {name}.")
    space = ParameterSpace([parameter for parameter in parameters if parameter.name not in unused])
    if not space.size:
        raise ModelError("priors= fixes every parameter, so nothing is left to estimate. Leave one free.")
    return space


def _describe(parameter: Parameter) -> str:
    prior = parameter.prior
    if prior is None:
        return f"fixed at {parameter.start:g}"
    if parameter.parents:
        settings = (f"{key}={parameter.parents.get(key, f'{value:g}')}" for key, value in prior.parameters.items())
        return f"{prior.distribution}({', '.join(settings)})"
    if not parameter.from_user:
        return f"{prior} at the covariates' means" if parameter.centring else str(prior)
    if distributions.support_of(prior) == parameter.support:
        return str(prior)
    lower, upper = parameter.support
    return f"{prior} truncated to ({lower:g}, {upper:g})"


def prior_table(space: ParameterSpace) -> pd.DataFrame:
    # A default that is held, and that no summary shows, is only there to fill a place.
    shown = [each for each in space.parameters if each.prior or each.from_user or each.role != "internal"]
    rows = [(_describe(parameter), "user" if parameter.from_user else "default") for parameter in shown]
    names = pd.Index([parameter.name for parameter in shown], name="parameter")
    return pd.DataFrame(rows, names, ["distribution", "source"])
