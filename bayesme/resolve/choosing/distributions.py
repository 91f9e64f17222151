"""Give each true value its SD and its shape, as was asked or as the data suggest, and the model its parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError
from bayesme.base.parameters.defaults import log_ratio_parameters
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.priors import apply_priors
from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.building.residuals import rough_residuals
from bayesme.building.rough.residuals import Residuals
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.spec import Regressors, TrueValueSpec
from bayesme.resolve.choosing.shape import choose_shape, model_matters, with_shape_parameters
from bayesme.resolve.choosing.spread import choose_spread
from bayesme.resolve.choosing.terms import with_all_columns
from bayesme.resolve.priors.defaults import default_parameters
from bayesme.resolve.priors.labs import mark_uninformed_labs

# In groups, or where units were selected, each mixture multiplies the cost of a fit by its number of components.
_MOST_COSTLY_MIXTURES = 2
_BETWEEN_STUDIES = "true_sd_spread"


def _sd_of(model: BuiltModel, true_value: TrueValueSpec, residuals: Residuals) -> Regressors:
    """Return the columns of a true value's log SD."""
    name, sd = true_value.name, true_value.sd
    variable = model.structure.variable(name)
    if sd.is_given:
        sd = with_all_columns(model, name, sd)
    if "sigma" not in variable.shape_names:
        if sd.names:
            raise ModelError(
                f"The true {name!r} is {variable.family.label}, whose SD follows from its mean. Leave out "
                "sd=, or pass dist='normal' or 'lognormal'."
            )
        return replace(sd, names=())
    if sd.names is not None:
        return sd
    if model.structure.selection is not None and not model_matters(model.joint, name, residuals):
        # Precise readings of a few values are no normal under any SD, and a second one would only fit their ties.
        return replace(sd, names=())
    candidates = model.means[name].covariates
    partners = candidates.using(model.spec.formula.partners(name))
    always = model.intercepts if true_value.sd_by_study else np.empty((len(model.frame), 0))
    return replace(sd, names=tuple(choose_spread(residuals.standardised, candidates, partners, always)))


def _with_spread_parameters(model: BuiltModel, name: str, parameters: list[Parameter]) -> list[Parameter]:
    """Return the parameters with the slopes of a true value's log SD after its SD."""
    variable, spread = model.structure.variable(name), model.spread(name)
    if not variable.spread:
        return parameters
    count = len(spread.study_names)
    standard = Distribution("Normal", mu=0.0, sigma=1.0)
    slopes = [
        Parameter(effect, standard, 0.0, 0.5, parents={"sigma": _BETWEEN_STUDIES}, random=True)
        for effect in variable.spread[:count]
    ]
    slopes += log_ratio_parameters(variable.spread[count:], spread.covariates.values)
    after = 1 + [parameter.name for parameter in parameters].index(variable.shape_names["sigma"])
    parameters = [*parameters[:after], *slopes, *parameters[after:]]
    if count:
        prior = Distribution("Gamma", alpha=2.0, beta=10.0)
        parameters.append(Parameter(_BETWEEN_STUDIES, prior, 0.15, lower=0.0, role="internal"))
    return parameters


def _shape_is_open(model: BuiltModel, true_value: TrueValueSpec) -> bool:
    """Return whether a mixture may take the place of this true value's family."""
    variable = model.structure.variable(true_value.name)
    plain = LogNormal(0.0) if variable.measurement.on_log_scale else Normal()
    if true_value.is_family_given or variable.family != plain:
        return False
    mixture_count = sum(other.family.components > 1 for other in model.structure.variables)
    are_costly = model.structure.selection is not None or bool(model.groups.factors)
    return not are_costly or mixture_count < _MOST_COSTLY_MIXTURES


def _shapes_can_wait(model: BuiltModel) -> bool:
    """Return whether the normal gives the right estimates, in a small part of the time that a mixture would take."""
    return bool(model.groups.factors) and model.normal_suffices


def with_late_shapes(model: BuiltModel) -> BuiltModel | None:
    """Return the model with the shapes that only its predictions need, or None if it lacks none."""
    if model.spec.pooling is not None or not _shapes_can_wait(model):
        return None
    shaped, residuals = model, model.residuals
    for name in sorted(residuals, key=lambda name: -residuals[name].suspicion):
        parameters = shaped.spec.parameters
        is_open = _shape_is_open(shaped, shaped.spec.true_value(name))
        if is_open and choose_shape(shaped.joint, parameters, {}, name, residuals[name]) == "smooth":
            shaped = shaped.revised(shaped.spec.with_true_value(name, shape="smooth"))
            parameters = tuple(with_shape_parameters(shaped.structure.variable(name), parameters, residuals[name]))
            shaped = shaped.revised(replace(shaped.spec, parameters=parameters))
    return None if shaped is model else shaped


def choose_distributions(model: BuiltModel, priors: Any) -> BuiltModel:
    """Return the model with its parameters. An SD or a shape that its specification names already is kept."""
    asked = model.spec
    given = priors if isinstance(priors, Mapping) else {}
    plain = tuple(replace(value, shape=None, sd=replace(value.sd, names=None)) for value in asked.true_values)
    model = model.revised(replace(asked, true_values=plain))
    parameters = default_parameters(model, given)

    residuals = {}
    if asked.true_values:
        starts = {parameter.name: parameter.start for parameter in parameters}
        starts |= {name: value for name, value in given.items() if is_number(value) and value > 0}
        residuals = rough_residuals(model, model.structure.variables, starts)
    are_exact = bool(residuals) and all(of_name.is_all_but_exact for of_name in residuals.values())
    if model.data.sets is not None and residuals and asked.are_sets_read_exactly is None:
        model = model.revised(replace(model.spec, are_sets_read_exactly=are_exact))
    if are_exact and asked.has_slope_within_cuts and model.study_terms.within not in given:
        # Exact categories need no slope, and without it the fit is the ordinary regression on them.
        parameters = [parameter for parameter in parameters if parameter.name != model.study_terms.within]
        model = BuiltModel(replace(model.spec, has_slope_within_cuts=False), model.data)
    for name, of_name in residuals.items():
        parameters = with_shape_parameters(model.structure.variable(name), parameters, of_name)
        model = model.revised(model.spec.with_true_value(name, sd=_sd_of(model, asked.true_value(name), of_name)))
        parameters = _with_spread_parameters(model, name, parameters)

    for name in sorted(residuals, key=lambda name: -residuals[name].suspicion):
        shape = asked.true_value(name).shape
        if shape is None and _shape_is_open(model, asked.true_value(name)) and not _shapes_can_wait(model):
            shape = choose_shape(model.joint, parameters, given, name, residuals[name])
        model = model.revised(model.spec.with_true_value(name, shape=shape or "normal"))
        parameters = with_shape_parameters(model.structure.variable(name), parameters, residuals[name])

    space = apply_priors(parameters, priors)
    if model.data.studies is not None:
        space = mark_uninformed_labs(space, model.people)
    return model.revised(replace(model.spec, parameters=space.parameters))
