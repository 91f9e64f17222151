"""Regression calibration: regress on what each term is expected to be, given the readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, IdentificationWarning
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators.naive import (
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
from bayesme.joint.expressions import ExpectedFeatures, ReadingsLogLikelihood
from bayesme.workflow.fits.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.workflow.fits.estimator import Once
from bayesme.workflow.fits.ordinary import newton_steps, ordinary_likelihood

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


def first_stage(parts: Assembly, space: ParameterSpace) -> FirstStage:
    structure = parts.published.structure
    used = {name for variable in structure.variables for name in structure.parameters_of(variable)}
    idle = [p for p in space.parameters if p.role in ("coefficient", "outcome", "internal") and p.name not in used]
    space = space.fixing({p.name: p.start for p in idle})
    if not space.size:
        values = np.array([parameter.start for parameter in space.parameters])
        return FirstStage(values, np.empty((len(values), 0)), np.empty((0, len(parts.frame))), 0, [])
    plan = parts.published.by_units
    found = maximise(
        Likelihood(space, partial(plan.blocks, ReadingsLogLikelihood), plan.finest_for(ReadingsLogLikelihood))
    )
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
    fitted = parts.glm.fit(design(first.values), influence=True)
    assert fitted.influence is not None
    # Each row influences the estimate directly, and again through the calibration. A unit's first row takes its part.
    influence, shared = fitted.influence[0], bool(parts.joint.rows.factors)
    rows = np.unique(parts.joint.by_groups.units, return_index=True)[1] if shared else slice(None)
    for direction, scores in zip(first.spread.T, first.scores, strict=True):
        ahead, behind = (
            parts.glm.fit(design(first.values + side * direction), fitted.values).values[0] for side in (_STEP, -_STEP)
        )
        influence[:, rows] += np.outer((ahead - behind) / (2 * _STEP), scores)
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
    return maximise(Likelihood(held, parts.published.plan.log_likelihood, 0), search=False).values
