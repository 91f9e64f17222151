"""Regression calibration: regress on what each term is expected to be, given the readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, IdentificationWarning
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.rough import error_estimates
from bayesme.designs.regression.assembly import Assembly
from bayesme.engine.expressions import ExpectedFeatures, ReadingsLogLikelihood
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

# In standard errors of the first stage.
_STEP = 1e-2


@dataclass(frozen=True)
class FirstStage:
    """The measurement and true-value models, fitted to the readings alone. Arrays are as in `Maximum`."""

    values: Array
    spread: Array
    scores: Array
    level: int
    cautions: list[BayesmeWarning]


def unsuitable(parts: Assembly, space: ParameterSpace) -> str | None:
    """Return why regression calibration is undefined for this model, if it is."""
    for own in (own for own in parts.readings if own.by_outcome):
        return f"it calibrates the readings without the outcome, on which the error of {own.name!r} depends"
    if (last := parts.outcome_readings) is None:
        return None
    if last.levels is not None or last.measurement.censors:
        return "it corrects an outcome only along a straight line, and this one is misclassified or censored"
    if (
        parts.groups.factors
        or parts.used.weights is not None
        or any(space[n].prior is None for n in last.measurement.parameter_names)
    ):
        return "it does not support an error in the outcome together with groups, survey weights or fixed parameters"
    return None


def _corrected_outcome(parts: Assembly) -> tuple[Array, Array, Array]:
    """Return the outcome's readings moved back along their line, by the method of moments.

    Also returns their derivatives in its coefficients, and each row's influence on those, with any outside rows last.
    """
    own = parts.outcome_readings
    assert own is not None
    measurement = own.measurement
    assert isinstance(measurement, NormalError)
    line, biased = error_estimates.line(measurement, own), ~measurement.unbiased(own)
    aligned = replace(own, raw=np.where(biased, own.aligned().raw, np.nan))
    slope = line.values[1] if line.informed[1] else own.given.get("slope", 1.0)
    values = (aligned.mean - own.given.get("mean", line.values[0])) / slope
    terms = np.empty((len(values), 0)) if own.terms is None else own.terms[:, 0]
    slopes = -np.vstack([np.ones(len(values)), values, terms.T]) / slope
    return np.where(np.isnan(values), own.typical, values), np.where(np.isnan(values), 0, slopes), line.influence


def first_stage(parts: Assembly, space: ParameterSpace) -> FirstStage:
    structure = parts.published.structure
    used = {name for variable in structure.variables for name in structure.parameters_of(variable)}
    idle = [p for p in space.parameters if p.role in ("coefficient", "outcome", "internal") and p.name not in used]
    last = structure.outcome.variable
    idle += [] if last is None else [space[name] for name in last.measurement.parameter_names]
    space = space.fixing({p.name: p.start for p in idle})
    if not space.size:
        values = np.array([parameter.start for parameter in space.parameters])
        return FirstStage(values, np.empty((len(values), 0)), np.empty((0, len(parts.frame))), 0, [])
    joint = parts.published
    found = maximise(Likelihood(space, joint.readings_log_likelihood, joint.by_units.finest_for(ReadingsLogLikelihood)))
    # With no spread beyond a Poisson's, or with one component to a mixture, the calibration is as good as ever.
    bound = [name for name in found.at_bound if name not in found.unremarkable]
    harmful = tuple(name for name in bound if name.startswith(("true_sd[", "error_")))
    cautions = maximum_warnings(replace(found, at_bound=()))
    if harmful:
        cautions.append(
            IdentificationWarning(
                f"The readings put {harmful[0]} at zero, so they cannot be calibrated and these estimates mean "
                "nothing. Check the size of the error, or use the Bayesian fit."
            )
        )
    return FirstStage(found.values, found.spread, found.scores, found.level, cautions)


def _calibrated(parts: Assembly, space: ParameterSpace, level: int) -> Callable[[Array], Array]:
    """Return the function from all parameters to the expected design matrix, as a batch of one."""
    joint = parts.published
    if joint.rows.factors:
        expected: Callable[[Array], Array] = partial(joint.by_groups.expected, ExpectedFeatures, level, space.names)
    else:
        expected = PerUnit(space.names, joint.by_rows.blocks(ExpectedFeatures, level))
    return lambda values: parts.design.from_features(parts.design.inputs, expected(values[None]))


def _fit_mixed(
    parts: Assembly, space: ParameterSpace, first: FirstStage, design: Callable[[Array], Array]
) -> Estimation:
    likelihood = ordinary_likelihood(model_on(parts, design(first.values)[0]), space)
    maximum, moves = maximise(likelihood), []
    for direction in first.spread.T:
        ahead, behind = (
            newton_steps(model_on(parts, design(first.values + side * direction)[0]), likelihood.space, maximum).sum(
                axis=1
            )
            for side in (_STEP, -_STEP)
        )
        moves.append((ahead - behind) / (2 * _STEP))
    spread = np.column_stack([maximum.spread, *moves])
    estimates = maximum_estimates(likelihood.space, replace(maximum, spread=spread), "hessian")
    kept = np.flatnonzero(
        [name not in parts.family.keys or parts.outcome.survival is not None for name in estimates.names]
    )
    notes = [
        "Regression calibration in a mixed model; standard errors include the calibration step. The SDs of the groups "
        "include what the calibration gets wrong of a whole group."
    ]
    return Estimation(
        replace(estimates.take(kept), log_likelihood=None), notes, first.cautions + maximum_warnings(maximum)
    )


def fit_calibration(parts: Assembly, space: ParameterSpace, first_step: Once[FirstStage], seed: int) -> Estimation:
    first = first_step.result
    design = _calibrated(parts, space, first.level + 1)
    if parts.structure.effects_on(None):
        return _fit_mixed(parts, space, first, design)
    glm, count = parts.glm, len(parts.frame)
    if parts.outcome_readings is not None:
        corrected, slopes, on_line = _corrected_outcome(parts)
        glm = replace(glm, data={**glm.data, "y": corrected})
    fitted = glm.fit(matrix := design(first.values), influence=True)
    assert fitted.influence is not None
    # Each row influences the estimate directly, and again through the calibration. A unit's first row takes its part.
    shared = bool(parts.joint.rows.factors)
    rows = np.unique(parts.joint.by_groups.units, return_index=True)[1] if shared else np.arange(count)
    outside = first.scores.shape[1] - len(rows) if len(first.scores) else 0
    influence, rows = np.pad(fitted.influence[0], [(0, 0), (0, outside)]), np.r_[rows, count + np.arange(outside)]
    for direction, scores in zip(first.spread.T, first.scores, strict=True):
        ahead, behind = (
            glm.fit(design(first.values + side * direction), fitted.values).values[0] for side in (_STEP, -_STEP)
        )
        influence[:, rows] += np.outer((ahead - behind) / (2 * _STEP), scores)
    if parts.outcome_readings is not None:
        # Least squares is linear in the outcome.
        moved = (
            np.array([replace(glm, data={**glm.data, "y": own}).fit(matrix).values[0] for own in slopes]).T @ on_line
        )
        influence[:, :count] += moved[:, :count]
        influence = np.hstack([influence, moved[:, count:]])
    covariance = sandwich(parts, parts.glm.along_directions(influence.T))
    estimates = with_degrees(parts, glm_estimates(parts, fitted.values[0], covariance))
    # The residual variation here includes the calibration's own error, so it is not the model's sigma.
    estimates = estimates.take(np.arange(len(estimates.names) - len(parts.glm.family.keys)))
    notes = ["Regression calibration; sandwich standard errors that include the calibration step."]
    notes += [PARTIAL] * is_partial(parts, "calibration")
    return Estimation(estimates, notes + [CLUSTERED] * shared, first.cautions + unconverged(fitted))


def stand_ins(parts: Assembly, space: ParameterSpace, first_step: Once[FirstStage]) -> Array:
    """Return all parameters for use beside a reference estimator's. Group effects need `sigma` too, to be predicted."""
    first, keys = first_step.result, parts.family.keys
    if parts.outcome.survival or not (keys and parts.structure.effects_on(None)):
        return first.values
    values, found = first.values.copy(), fit_calibration(parts, space, first_step, 0).estimates
    values[space.positions(found.names)] = found.values
    held = space.fixing({name: x for name, x in zip(space.names, values, strict=True) if name not in keys})
    return maximise(Likelihood(held, parts.published.log_likelihood, 0), search=False).values
