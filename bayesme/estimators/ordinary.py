"""A regression whose covariates are all taken as exact, with or without group effects and weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure
from bayesme.estimators.differences import gradient_along
from bayesme.estimators.estimates import Estimates, maximum_estimates, maximum_warnings
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.structure.effects import Effects
from bayesme.model.structure.grouping import Groups
from bayesme.model.structure.terms import Terms
from bayesme.model.weighting.survey import Sampling

# The step of a numerical derivative, in standard errors.
_STEP = 1e-2


def ordinary_model(
    like: Outcome,
    design: Array,
    data: Mapping[str, Array],
    effects: Sequence[Effects] = (),
    factors: Mapping[str, Groups] | None = None,
    weights: Array | None = None,
) -> JointModel:
    """Return the regression on `design` of an outcome with the name, family and coefficients of `like`.

    `design` is (rows, columns and the offset). `data` holds "y", and the columns of the family and the effects.
    """
    outcome = Outcome(like.name, like.family, Terms(like.terms.coefficients))
    inputs = {key: column for key, column in data.items() if key in (*like.family.columns, "effect_columns")}
    with_effects = {effect.factor for effect in effects}
    used_factors = {name: groups for name, groups in (factors or {}).items() if name in with_effects}
    rows = Rows(pd.RangeIndex(len(design)), {"design": design[:, None], **inputs}, outcome=data["y"], weights=weights)
    return JointModel(Structure(outcome, effects=tuple(effects)), replace(rows, factors=used_factors))


def weights_leaving_out(weights: Array | None, usable: Array) -> Array | None:
    """Return weights by which the rows that are not `usable` keep their place in a model, but count for nothing."""
    if usable.all():
        return weights
    return usable * (1.0 if weights is None else weights)


def ordinary_likelihood(model: JointModel, space: ParameterSpace) -> Likelihood:
    """Return the model's likelihood, as a function of only those parameters in `space` that are the outcome's."""
    outcome = model.structure.outcome
    names = {*outcome.terms.names, *outcome.shape_names.values()}
    for effect in model.structure.effects_on(None):
        names.update(effect.parameters)
    outcome_space = ParameterSpace([parameter for parameter in space.parameters if parameter.name in names])
    finest_level = model.plan.finest_level if model.rows.factors else 0
    return Likelihood(outcome_space, model.plan.log_likelihood, finest_level)


def newton_step(log_likelihood: Callable[[Array], Array], near: Maximum) -> Array:
    """Return one Newton step from the maximum of a similar likelihood, with the Hessian as it was there.

    `log_likelihood` takes rows of parameters. If it gives each unit's value, the step is (parameters, units).
    """
    with np.errstate(all="ignore"):
        gradient = gradient_along(log_likelihood, near.values, near.inverse_hessian_root, _STEP)
    return near.inverse_hessian_root @ gradient


def newton_steps(model: JointModel, space: ParameterSpace, near: Maximum) -> Array:
    """Return each unit's part in one step from the maximum of a similar model, as (parameters, units)."""
    return newton_step(PerUnit(space.names, model.plan.log_likelihood(near.level)), near)


def fit_ordinary(
    model: JointModel, space: ParameterSpace, sampling: Sampling | None = None
) -> tuple[Estimates, list[BayesmeWarning]]:
    """Return the maximum likelihood estimates of an ordinary model, and any warnings."""
    likelihood = ordinary_likelihood(model, space)
    maximum = maximise(likelihood)
    return maximum_estimates(likelihood.space, maximum, "hessian", sampling), maximum_warnings(maximum)
