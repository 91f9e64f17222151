"""The default priors and starting values of a regression on error-prone covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import check_rank, independent, orthogonalising
from bayesme.base.parameters.defaults import LOGIT_WIDTH, PRIOR_WIDTH, coefficient_parameters
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, draw_within
from bayesme.building.model import BuiltModel
from bayesme.building.ordinary.glm import Glm
from bayesme.building.ordinary.ordinal import marginal_thresholds
from bayesme.building.rough.error_defaults import shift_parameters
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters, typical
from bayesme.building.units.sets import pool_tests
from bayesme.engine.placing.outcomes import outcome_as_normal
from bayesme.engine.structure import regressor_names
from bayesme.model.families.ordinal import Ordinal
from bayesme.model.spec import TestingSpec
from bayesme.resolve.choosing.correlations import correlation_parameters
from bayesme.resolve.priors.true_values import parameters_from_moments

# Standard errors: the regression below is crude, and a search that misses the mode is worse than a slow one.
_WIDENING = 1.5
_MEDIAN_OF_CHI_SQUARE = 0.455


def _with_guesses(coefficients: list[Parameter], design: Array, predictor: Array, precision: Array) -> list[Parameter]:
    """Regress the predictor that each outcome suggests on `design`, taken at the expected true values.

    `design` is (columns and the offset, rows). The regression is blind to whole numbers, so it has one mode, and its
    sandwich covers all the modes of the likelihood.
    """
    basis = orthogonalising(design[:-1].T)
    columns = design[:-1].T @ basis
    target = predictor - design[-1]
    residual_variance = 0.0
    for _ in range(2):
        sqrt_weights = np.sqrt(precision / (1 + precision * residual_variance))
        inverse = np.linalg.pinv(columns * sqrt_weights[:, None]) * sqrt_weights
        residuals = target - columns @ (inverse @ target)
        residual_variance = float(np.median(residuals**2) / _MEDIAN_OF_CHI_SQUARE)
    leverages = np.einsum("ij,ji->i", columns, inverse).clip(max=0.9)
    influences = inverse * np.hypot(residuals / (1 - leverages), np.sqrt(residual_variance) / 2)
    cholesky_factor = np.linalg.qr(influences.T, mode="r").T
    guesses = (basis @ np.column_stack([inverse @ target, _WIDENING * cholesky_factor])).tolist()
    return [replace(parameter, guess=tuple(guess)) for parameter, guess in zip(coefficients, guesses, strict=True)]


def _design_at(model: BuiltModel, true_values: Sequence[Array]) -> Array:
    """Return the design matrix as (columns and the offset, rows), given an array for each error-prone covariate."""
    in_rows = [moments.in_rows(values) for moments, values in zip(model.moments, true_values, strict=True)]
    return model.design_matrix.matrix(model.design_matrix.inputs, in_rows)


def _has_full_rank(design: Array) -> bool:
    return len(independent(design[:-1].T)) == len(design) - 1


def _without_intercept(coefficients: list[Parameter]) -> list[Parameter]:
    """Return the coefficients with any intercept held at zero, and out of sight."""
    return [
        replace(parameter.fixed(0.0), role="internal", centring={}) if parameter.name == "Intercept" else parameter
        for parameter in coefficients
    ]


def _with_thresholds(
    coefficients: list[Parameter], glm: Glm, design: Array, estimates: Mapping[str, float]
) -> list[Parameter]:
    """Return an ordinal outcome's coefficients and its thresholds, which take the place of the intercept."""
    intercept = next(parameter for parameter in coefficients if parameter.name == "Intercept")
    keys = glm.family.keys
    centres = marginal_thresholds(glm.data["y"], len(keys) + 1, glm.data.get("weight")) + design[-1].mean()
    # A threshold is compared with the predictor, so its slopes count against it.
    centring = {name: -mean for name, mean in intercept.centring.items()}
    thresholds = [
        Parameter(
            key,
            # Strong covariates spread the thresholds far beyond those of the categories' shares.
            Distribution("Normal", mu=centre, sigma=2 * PRIOR_WIDTH),
            estimates.get(key, centre),
            scale=0.25,
            role="outcome",
            centring=centring,
        )
        for key, centre in zip(keys, centres.tolist(), strict=True)
    ]
    return [*_without_intercept(coefficients), *thresholds]


def _outcome_parameters(model: BuiltModel, glm: Glm) -> list[Parameter]:
    """Return the coefficients, the shape and the group effects' SDs of the outcome's model."""
    design, outcome, data = model.design_matrix, model.structure.outcome, glm.data
    family = outcome.family
    at_guesses = _design_at(model, [moments.values() for moments in model.moments])
    at_shrunk = _design_at(model, [moments.values(shrunk=True) for moments in model.moments])
    at_shifted = _design_at(model, [moments.shifted_values() for moments in model.moments])
    # The priors are scaled to these columns.
    scaling = at_guesses if _has_full_rank(at_guesses) else design.matrix(design.inputs, design.typical)

    fitted = glm.fit(at_shrunk[None], tolerance=1e-3)
    centres, spread = typical(glm.family if model.data.sets is not None else family, data["y"], data, scaling[-1])
    estimates: dict[str, float] = {}
    if fitted.converged[0] and not glm.separated(at_shrunk[None], fitted).any() and _has_full_rank(at_shrunk):
        estimates = dict(zip([*glm.estimated(outcome.terms.names), *glm.family.keys], fitted.values[0], strict=True))
        starts = np.array([estimates.get(name, 0.0) for name in outcome.terms.names]).reshape(len(centres), -1)
    else:
        starts = np.outer(centres, np.array(design.names) == "Intercept")
    drifts = np.abs(starts @ (at_shifted - at_guesses)[:-1].mean(axis=1))

    parameters = []
    for names, start, centre, drift in zip(outcome.terms.coefficients, starts, centres, drifts, strict=True):
        parameters += coefficient_parameters(
            names,
            scaling[:-1].T,
            start,
            intercept=design.names.index("Intercept") if design.has_intercept else None,
            centre=centre,
            spread=spread,
            drift=drift,
            slope_width=LOGIT_WIDTH if family.ratio in ("odds ratio", "hazard ratio") else PRIOR_WIDTH,
        )
    if isinstance(family, Ordinal):
        parameters = _with_thresholds(parameters, glm, scaling, estimates)
    if model.data.sets is not None:
        parameters = _without_intercept(parameters)
    has_whole_numbers = any(variable.family.whole for variable in model.structure.variables)
    is_binary = np.isin(data["y"], (0, 1)).all()
    if has_whole_numbers and family.can_be_precise and len(starts) == 1 and not is_binary:
        nearly_exact = {**data, **dict.fromkeys(family.keys, 1e-3 * spread)}
        suggested, precision = outcome_as_normal(glm.family, data["y"], nearly_exact)
        parameters = _with_guesses(parameters, at_shrunk, suggested, precision + np.zeros(len(suggested)))

    # The regression's last value is a variance or a dispersion, if the family has one.
    dispersion = float(fitted.values[0, -1]) if fitted.values.size else 0.0
    largest_sd = spread if design.has_intercept else float(np.hypot(spread, centres[0]))
    shape = ShapeEstimates(0.8 * abs(dispersion) ** 0.5, largest_sd, dispersion=dispersion)
    parameters += shape_parameters(family, outcome.shape_names, shape, "outcome")
    return parameters + model.groups.parameters(spread)


def _true_value_parameters(model: BuiltModel) -> list[Parameter]:
    """Return the parameters of each true value's regression on the covariates and on the true values before it."""
    parameters = []
    earlier: dict[str, Array] = {}
    for variable in model.structure.variables:
        moments = model.moments[variable.index]
        columns = np.column_stack([moments.covariates, *map(moments.from_rows, earlier.values())])
        if not variable.measurement.assigns:
            parameters += parameters_from_moments(variable, moments, columns, model.groups)
        regressors = moments.regressors(variable.family)
        earlier |= zip(regressor_names([variable]), map(moments.in_rows, regressors), strict=True)
        names = ["Intercept", *model.means[variable.name].names, *earlier]
        check_rank(names, np.column_stack([columns, *regressors]), "row" if variable.per is None else "group")
    return parameters


def regression_parameters(model: BuiltModel) -> list[Parameter]:
    glm, noisy_outcome = model.glm, model.outcome_readings
    if noisy_outcome is not None and noisy_outcome.levels is None:
        glm = replace(glm, data={**glm.data, "y": noisy_outcome.typical})
    parameters = _outcome_parameters(model, glm)
    if model.survival is not None:
        count = len(model.design_matrix.names)
        parameters[:count] = model.survival.with_levels(parameters[:count], model.typical_design, model.baseline_levels)

    for readings, moments in zip(model.readings, model.moments, strict=True):
        parameters += [*moments.errors, *shift_parameters(readings.measurement, readings)]
    if noisy_outcome is not None:
        parameters += [*noisy_outcome.error_parameters, *shift_parameters(noisy_outcome.measurement, noisy_outcome)]
    return parameters + correlation_parameters(model) + _true_value_parameters(model)


def testing_parameters(model: BuiltModel, testing: TestingSpec) -> list[Parameter]:
    """Return the parameters of tested pools: those of the members' regression, and the test's accuracies."""
    # This has the tails of Jeffreys's prior on a prevalence, which sets its upper limit where few pools are positive.
    of_intercept = Distribution("Logistic", mu=0.0, s=2.0)
    parameters = [
        replace(parameter, prior=of_intercept) if parameter.name == "Intercept" else parameter
        for parameter in regression_parameters(model)
    ]
    # Only tests that can contradict each other show how often one errs.
    assert model.data.retests is not None
    assert model.data.assays is not None
    is_retested = ~np.isnan(model.data.retests.values)
    is_informed = bool(is_retested.any() or model.data.assays["pool"].duplicated().any())
    for key, name in pool_tests(model).learned.items():
        prior = getattr(testing.error, key)
        accuracy = Parameter(name, prior, 0.9, lower=0.0, upper=1.0, from_user=True, prior_only=not is_informed)
        start = float(np.median(draw_within(accuracy, 200, np.random.default_rng(0))))
        parameters.append(replace(accuracy, start=start))
    return parameters
