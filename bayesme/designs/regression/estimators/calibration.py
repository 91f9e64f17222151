"""Regression calibration: regress on what each term is expected to be, given the readings."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, IdentificationWarning
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators.naive import glm_estimates, unconverged
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.joint.expressions import ExpectedFeatures, ReadingsLogLikelihood
from bayesme.workflow.fits.estimates import Estimation, maximum_warnings
from bayesme.workflow.fits.estimator import Once


@dataclass(frozen=True)
class FirstStage:
    """The measurement and true-value models, fitted to the readings alone. Arrays are as in `Maximum`."""

    values: Array
    spread: Array
    scores: Array
    level: int
    cautions: list[BayesmeWarning]


def first_stage(parts: Assembly, space: ParameterSpace) -> FirstStage:
    used = {name for variable in parts.published.structure.variables for name in variable.parameters}
    idle = [p for p in space.parameters if p.role in ("coefficient", "outcome", "internal") and p.name not in used]
    space = space.fixing({p.name: p.start for p in idle})
    if not space.size:
        values = np.array([parameter.start for parameter in space.parameters])
        return FirstStage(values, np.empty((len(values), 0)), np.empty((0, len(parts.frame))), 0, [])
    plan = parts.published.by_rows
    found = maximise(
        Likelihood(space, partial(plan.blocks, ReadingsLogLikelihood), plan.finest_for(ReadingsLogLikelihood))
    )
    # With no spread beyond a Poisson's, or with one component to a mixture, the calibration is as good as ever.
    harmful = tuple(name for name in found.at_bound if name.startswith(("true_sd[", "error_")))
    cautions = maximum_warnings(replace(found, at_bound=()))
    if harmful:
        cautions.append(
            IdentificationWarning(
                f"The readings put {harmful[0]} at zero, so they cannot be calibrated and these estimates mean "
                "nothing. Check the size of the error, or use the Bayesian fit."
            )
        )
    return FirstStage(found.values, found.spread, found.scores, found.level, cautions)


def fit_calibration(parts: Assembly, space: ParameterSpace, first_step: Once[FirstStage], seed: int) -> Estimation:
    first = first_step.result
    expected = PerUnit(space.names, parts.published.by_rows.blocks(ExpectedFeatures, first.level + 1))

    def design(values: Array) -> Array:
        return parts.design.from_features(parts.design.inputs, expected(values[None]))

    fitted = parts.glm.fit(design(first.values), influence=True)
    assert fitted.influence is not None
    # Each row influences the estimate directly, and again through the calibration.
    influence, step = fitted.influence[0], 1e-2
    for direction, scores in zip(first.spread.T, first.scores, strict=True):
        ahead, behind = (
            parts.glm.fit(design(first.values + side * direction), fitted.values).values[0] for side in (step, -step)
        )
        influence = influence + np.outer((ahead - behind) / (2 * step), scores)
    influence = parts.glm.along_directions(influence.T)
    estimates = glm_estimates(parts, fitted.values[0], influence.T @ influence)
    # The residual variation here includes the calibration's own error, so it is not the model's sigma.
    estimates = estimates.take(np.arange(len(estimates.names) - len(parts.family.keys)))
    notes = ["Regression calibration; sandwich standard errors that include the calibration step."]
    return Estimation(estimates, notes, first.cautions + unconverged(fitted))
