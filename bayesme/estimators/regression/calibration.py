"""Regression calibration: regress on what each term is expected to be, given the readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, IdentificationWarning
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.ordinary.glm import Batch, Glm
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough import error_estimates
from bayesme.engine.expressions import ExpectedFeatures, ReadingsLogLikelihood
from bayesme.estimators.differences import derivative_along
from bayesme.estimators.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.estimators.estimator import Once
from bayesme.estimators.ordinary import newton_steps, ordinary_likelihood
from bayesme.estimators.regression.naive import (
    CLUSTERED,
    PARTIAL,
    glm_estimates,
    is_partial,
    model_on,
    sandwich,
    unconverged,
    with_degrees,
)
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.measurement.normal_error import NormalError
from bayesme.resolve.choosing.correlations import shared_errors

# The step of a numerical derivative, in standard errors of the first stage.
_STEP = 1e-2


@dataclass(frozen=True)
class FirstStage:
    """The measurement and true-value models, fitted to the readings alone. Arrays are as in `Maximum`."""

    values: Array
    spread: Array
    scores: Array
    level: int
    cautions: list[BayesmeWarning]


def unsuitable(model: BuiltModel, space: ParameterSpace) -> str | None:
    """Return why regression calibration is undefined for this model, if it is."""
    for readings in model.readings:
        if readings.by_outcome:
            return f"it calibrates the readings without the outcome, on which the error of {readings.name!r} depends"
    outcome = model.outcome_readings
    if outcome is None:
        return None
    if outcome.levels is not None or outcome.has_given_limit:
        return "it corrects an outcome only along a straight line, and this one is misclassified or censored"
    if any(outcome.name in each.pair and each.given not in (None, 0) for each in model.spec.error_correlations):
        return "it takes the outcome's error as independent of the covariates'"
    has_fixed = any(space[name].prior is None for name in outcome.measurement.parameter_names)
    if model.groups.factors or model.weights is not None or has_fixed:
        return "it does not support an error in the outcome together with groups, survey weights or fixed parameters"
    return None


@dataclass(frozen=True)
class _CorrectedOutcome:
    """The outcome's readings, moved back along the line of their error by the method of moments."""

    values: Array
    derivatives: Array
    """(the line's coefficients, rows): the derivatives of `values`."""
    line_influence: Array
    """(the line's coefficients, rows and then any outside rows)."""


def _corrected_outcome(readings: CovariateReadings) -> _CorrectedOutcome:
    measurement = readings.measurement
    assert isinstance(measurement, NormalError)
    line = error_estimates.line(measurement, readings)
    intercept = readings.given.get("mean", line.values[0])
    slope = line.values[1] if line.informed[1] else readings.given.get("slope", 1.0)

    is_biased = ~measurement.unbiased(readings)
    biased_readings = replace(readings, raw=np.where(is_biased, readings.aligned().raw, np.nan))
    corrected = (biased_readings.mean - intercept) / slope
    terms = np.empty((len(corrected), 0)) if readings.terms is None else readings.terms[:, 0]
    derivatives = -np.vstack([np.ones(len(corrected)), corrected, terms.T]) / slope
    no_biased_reading = np.isnan(corrected)
    return _CorrectedOutcome(
        np.where(no_biased_reading, readings.typical, corrected),
        np.where(no_biased_reading, 0, derivatives),
        line.influence,
    )


def _readings_space(model: BuiltModel, space: ParameterSpace) -> ParameterSpace:
    """Return `space` with every parameter fixed that has no part in the likelihood of the covariates' readings."""
    structure = model.published.structure
    used = {name for variable in structure.variables for name in structure.parameters_of(variable)}
    unused = [
        parameter
        for parameter in space.parameters
        if parameter.role in ("coefficient", "outcome", "internal") and parameter.name not in used
    ]
    true_outcome = structure.outcome.variable
    if true_outcome is not None:
        unused += [space[name] for name in true_outcome.measurement.parameter_names]
        unused += [
            space[pair.name] for pair in structure.correlations if true_outcome.name in pair.pair and not pair.is_by_row
        ]
    return space.fixing({parameter.name: parameter.start for parameter in unused})


def first_stage(model: BuiltModel, space: ParameterSpace) -> FirstStage:
    space = _readings_space(model, space)
    if not space.size:
        values = np.array([parameter.start for parameter in space.parameters])
        return FirstStage(values, np.empty((len(values), 0)), np.empty((0, len(model.frame))), 0, [])
    joint = model.published
    finest_level = joint.by_units.finest_for(ReadingsLogLikelihood)
    maximum = maximise(Likelihood(space, joint.readings_log_likelihood, finest_level))

    cautions = maximum_warnings(replace(maximum, at_bound=()))
    # With no spread beyond a Poisson's, or with one component to a mixture, the calibration is as good as ever.
    harmful = [
        name
        for name in maximum.at_bound
        if name not in maximum.unremarkable and name.startswith(("true_sd[", "error_"))
    ]
    if harmful:
        cautions.append(
            IdentificationWarning(
                f"The readings put {harmful[0]} at zero, so they cannot be calibrated and these estimates mean "
                "nothing. Check the size of the error, or use the Bayesian fit."
            )
        )
    return FirstStage(maximum.values, maximum.inverse_hessian_root, maximum.scores, maximum.level, cautions)


def _calibrated_design(model: BuiltModel, space: ParameterSpace, level: int) -> Callable[[Array], Array]:
    """Return the function from all parameters to the expected design matrix, as a batch of one."""
    joint = model.published
    if joint.rows.factors:
        expected: Callable[[Array], Array] = partial(joint.by_groups.expected, ExpectedFeatures, level, space.names)
    else:
        expected = PerUnit(space.names, joint.by_rows.blocks(ExpectedFeatures, level))
    return lambda values: model.design_matrix.from_features(model.design_matrix.inputs, expected(values[None]))


def _derivatives_in_first_stage(estimate: Callable[[Array], Array], first: FirstStage) -> list[Array]:
    """Return the derivative of `estimate`, a function of the first stage's values, along each of its directions."""
    return [derivative_along(estimate, first.values, direction, _STEP) for direction in first.spread.T]


def _fit_mixed(
    model: BuiltModel, space: ParameterSpace, first: FirstStage, design: Callable[[Array], Array]
) -> Estimation:
    likelihood = ordinary_likelihood(model_on(model, design(first.values)[0]), space)
    maximum = maximise(likelihood)

    def newton_step_at(first_values: Array) -> Array:
        return newton_steps(model_on(model, design(first_values)[0]), likelihood.space, maximum).sum(axis=1)

    spread = np.column_stack([maximum.inverse_hessian_root, *_derivatives_in_first_stage(newton_step_at, first)])
    estimates = maximum_estimates(likelihood.space, replace(maximum, inverse_hessian_root=spread), "hessian")
    has_no_scale = model.survival is not None or model.family.mean_by_category
    reported = np.flatnonzero([has_no_scale or name not in model.family.keys for name in estimates.names])
    estimates = replace(estimates.take(reported), log_likelihood=None)
    note = (
        "Regression calibration in a mixed model; standard errors include the calibration step. The SDs of the groups "
        "include what the calibration gets wrong of a whole group."
    )
    return Estimation(estimates, [note], first.cautions + maximum_warnings(maximum))


def _total_influence(
    model: BuiltModel, glm: Glm, fitted: Batch, first: FirstStage, design: Callable[[Array], Array]
) -> Array:
    """Return (parameters, rows and then outside rows): the influence both direct and through the calibration.

    The influence of one of the first stage's units stands in that unit's first row.
    """
    assert fitted.influence is not None
    count = len(model.frame)
    first_rows = np.arange(count)
    if model.joint.rows.factors:
        first_rows = np.unique(model.joint.by_groups.units, return_index=True)[1]
    outside = first.scores.shape[1] - len(first_rows) if len(first.scores) else 0
    row_of_unit = np.r_[first_rows, count + np.arange(outside)]

    def refit(first_values: Array) -> Array:
        return glm.fit(design(first_values), fitted.values).values[0]

    influence = np.pad(fitted.influence[0], [(0, 0), (0, outside)])
    for derivative, scores in zip(_derivatives_in_first_stage(refit, first), first.scores, strict=True):
        influence[:, row_of_unit] += np.outer(derivative, scores)
    return influence


def _with_outcome_line(influence: Array, glm: Glm, matrix: Array, outcome: _CorrectedOutcome) -> Array:
    """Return `influence` with what passes through the outcome's correction, whose outside rows come last."""
    # Least squares is linear in the outcome, so the fit to a derivative is the derivative of the fit.
    jacobian = np.array([glm.with_outcome(derivative).fit(matrix).values[0] for derivative in outcome.derivatives]).T
    count = len(outcome.values)
    inside, outside = np.hsplit(jacobian @ outcome.line_influence, [count])
    return np.hstack([influence[:, :count] + inside, influence[:, count:], outside])


def _outcome_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    """Warn of what the data show of the outcome's error, and this method takes no account of."""
    outcome = model.outcome_readings
    if outcome is None:
        return []
    ignored = []
    if outcome.is_censored.any():
        ignored.append(f"the limit, at which {outcome.is_censored.sum():,} readings of {outcome.name!r} lie")
    for first, second in (pair.pair for pair in model.correlations if outcome.name in pair.pair):
        shared = shared_errors(model, first, second)
        if abs(shared.correlation) > 3 * np.linalg.norm(shared.influence):
            ignored.append(
                f"the correlation of {shared.correlation:.2f} between the errors of {first!r} and {second!r}"
            )
    return [
        AssumptionWarning(f"Regression calibration takes no account of {what}, so it is biased. The Bayesian fit does.")
        for what in ignored
    ]


def fit_calibration(model: BuiltModel, space: ParameterSpace, first_step: Once[FirstStage], seed: int) -> Estimation:
    first = first_step.result
    design = _calibrated_design(model, space, first.level + 1)
    if model.structure.effects_on(None):
        return _fit_mixed(model, space, first, design)

    glm = model.glm
    outcome = None
    if model.outcome_readings is not None:
        outcome = _corrected_outcome(model.outcome_readings)
        glm = glm.with_outcome(outcome.values)
    matrix = design(first.values)
    fitted = glm.fit(matrix, influence=True)
    influence = _total_influence(model, glm, fitted, first, design)
    if outcome is not None:
        influence = _with_outcome_line(influence, glm, matrix, outcome)
    covariance = sandwich(model, model.glm.along_directions(influence.T))
    estimates = with_degrees(model, glm_estimates(model, fitted.values[0], covariance))
    if not model.family.mean_by_category:
        # The residual variation here includes the calibration's own error, so it is not the model's sigma.
        estimates = estimates.take(np.arange(len(estimates.names) - len(glm.family.keys)))

    notes = ["Regression calibration; sandwich standard errors that include the calibration step."]
    if is_partial(model, "calibration"):
        notes.append(PARTIAL)
    if model.joint.rows.factors:
        notes.append(CLUSTERED)
    return Estimation(estimates, notes, first.cautions + unconverged(fitted) + _outcome_warnings(model))


def stand_ins(model: BuiltModel, space: ParameterSpace, first_step: Once[FirstStage]) -> Array:
    """Return values of all the parameters, to stand in for those that a reference estimator does not give.

    They are the first stage's. To predict group effects `sigma` is needed too, and is estimated given the rest.
    """
    first = first_step.result
    shape_names = model.family.keys
    if model.survival or model.family.mean_by_category or not (shape_names and model.structure.effects_on(None)):
        return first.values
    estimates = fit_calibration(model, space, first_step, 0).estimates
    values = first.values.copy()
    values[space.positions(estimates.names)] = estimates.values
    held = {name: value for name, value in zip(space.names, values, strict=True) if name not in shape_names}
    return maximise(Likelihood(space.fixing(held), model.published.log_likelihood, 0), search=False).values
