"""The default priors and starting values of a trapping study."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from bayesme.base.linear import check_rank, solve
from bayesme.base.parameters.defaults import coefficient_parameters, log_odds_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.building.residuals import animal_guesses
from bayesme.building.rough.error_defaults import shift_parameters
from bayesme.building.terms.heterogeneity import GAP, SD, SHARE
from bayesme.building.terms.occasions import NEVER, OccasionTerms
from bayesme.building.units.animals import Animals
from bayesme.engine.structure import regressor_names
from bayesme.resolve.priors.true_values import parameters_from_moments, true_value_parameters

# In log odds for one SD. A steep slope implies a host of animals that are never seen, and the usual 2.5 gives those
# so much room that N comes out too high in small studies.
_SLOPE_WIDTH = 1.0


def _constant_probability(animals: Animals) -> float:
    """Return a moment estimate of the probability of capture, were it the same for all animals and occasions."""
    if animals.is_removal:
        catches = animals.first_catches
        return float(np.clip(1 - catches[1:].sum() / max(catches[:-1].sum(), 1), 0.05, 0.95))
    occasions = len(animals.occasions)
    observed_mean = min(animals.counts.mean(), occasions - 0.01)

    def mean_if_seen(p: float) -> float:
        return occasions * p / -np.expm1(occasions * np.log1p(-p))

    return brentq(lambda p: mean_if_seen(p) - observed_mean, 1e-12, 1 - 1e-9)


def _with_uniform_capture(parameters: Sequence[Parameter], offset: float) -> list[Parameter]:
    """Make the intercept's prior uniform on the probability of capture.

    It is for models whose likelihood can be flat as that falls to zero, where the usual prior would set N.
    """
    # Adding zero keeps the prior from being shown with a mean of -0.
    uniform = Distribution("Logistic", mu=-offset + 0.0, s=1.0)
    return [
        replace(parameter, prior=uniform) if parameter.name == "Intercept" else parameter for parameter in parameters
    ]


def _outcome_parameters(terms: OccasionTerms, animals: Animals) -> list[Parameter]:
    offset = float(terms.at(terms.typical)[..., -1].mean())
    level = float(logit(_constant_probability(animals)) - offset)
    starts = solve(terms.columns, np.full(len(terms.columns), level))
    intercept = terms.names.index("Intercept") if terms.design_matrix.has_intercept else None
    parameters = coefficient_parameters(
        terms.names, terms.columns, starts, intercept=intercept, centre=level, spread=1.0, slope_width=_SLOPE_WIDTH
    )
    parameters += [log_odds_parameter(name) for name in terms.all_names[len(terms.names) :]]
    if not animals.is_removal:
        return parameters
    parameters = _with_uniform_capture(parameters, offset)
    # An animal that was removed cannot be caught again.
    return [parameter.fixed(NEVER) if parameter.name == "behaviour" else parameter for parameter in parameters]


def _heterogeneity_parameters(kind: str) -> list[Parameter]:
    if kind == "normal":
        return [Parameter(SD, Distribution("HalfNormal", sigma=1.0), 0.7, lower=0.0, role="outcome")]
    return [
        Parameter(GAP, Distribution("HalfNormal", sigma=2.5), 1.5, lower=0.0, role="outcome"),
        Parameter(SHARE, Distribution("Beta", alpha=1.0, beta=1.0), 0.25, lower=0.0, upper=1.0, role="outcome"),
    ]


def _covariate_parameters(model: BuiltModel) -> list[Parameter]:
    """Return the parameters of the true covariates and of their errors."""
    variables = [variable for variable in model.structure.variables if variable.is_scored]
    by_name = animal_guesses(model, variables)
    parameters: list[Parameter] = []
    for position, variable in enumerate(variables):
        guesses = by_name[variable.name]
        readings = model.unit_readings[variable.index]
        is_read, columns = readings.is_read, guesses.columns
        names = ["Intercept", *model.means[variable.name].names, *regressor_names(variables[:position])]
        check_rank(names, columns[is_read], "measured animal")
        if guesses.moments is not None:
            parameters += parameters_from_moments(variable, guesses.moments, columns, model.groups)
            parameters += guesses.moments.errors
        else:
            assert guesses.values is not None
            residuals = guesses.residuals(variable.family)
            error_share = residuals.noise[is_read].mean() / max(residuals.values[is_read].var(), 1e-300)
            reliability = max(1 - error_share, 0.1)
            parameters += true_value_parameters(variable, columns[is_read], guesses.values[is_read], reliability)
            parameters += guesses.error_parameters
        parameters += shift_parameters(readings.measurement, readings)
    return parameters


def capture_parameters(model: BuiltModel) -> list[Parameter]:
    assert model.spec.capture is not None
    terms, heterogeneity = model.occasion_terms, model.spec.capture.heterogeneity
    parameters = _outcome_parameters(terms, model.animals)
    if heterogeneity is not None:
        parameters = _with_uniform_capture(parameters, float(terms.design[..., 0, -1].mean()))
        parameters = [
            replace(parameter, start=parameter.start - 0.5) if parameter.name == "Intercept" else parameter
            for parameter in parameters
        ]
        parameters[len(terms.names) : len(terms.names)] = _heterogeneity_parameters(heterogeneity)
    return parameters + _covariate_parameters(model)
