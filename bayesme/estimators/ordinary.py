"""A regression whose covariates are all taken as exact, with or without group effects and weights."""

from collections.abc import Mapping, Sequence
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
from bayesme.estimators.estimates import Estimates, maximum_estimates, maximum_warnings
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.structure.effects import Effects
from bayesme.model.structure.grouping import Groups
from bayesme.model.structure.terms import Terms
from bayesme.model.weighting.survey import Sampling

# In standard errors.
_NUDGE = 1e-2


def ordinary_model(
    like: Outcome,
    design: Array,
    data: Mapping[str, Array],
    effects: Sequence[Effects] = (),
    factors: Mapping[str, Groups] | None = None,
    weights: Array | None = None,
) -> JointModel:
    """`design` is (rows, columns and the offset). `data` holds "y", and the columns of the family and the effects."""
    outcome = Outcome(like.name, like.family, Terms(like.terms.coefficients))
    inputs = {key: own for key, own in data.items() if key in (*like.family.columns, "effect_columns")}
    used = {name: own for name, own in (factors or {}).items() if any(name == e.factor for e in effects)}
    rows = Rows(pd.RangeIndex(len(design)), {"design": design[:, None], **inputs}, outcome=data["y"], weights=weights)
    return JointModel(Structure(outcome, effects=tuple(effects)), replace(rows, factors=used))


def ordinary_likelihood(model: JointModel, space: ParameterSpace) -> Likelihood:
    """Return it over the outcome's parameters in `space`."""
    outcome, effects = model.structure.outcome, model.structure.effects_on(None)
    names = {*outcome.terms.names, *outcome.shape_names.values(), *(name for own in effects for name in own.parameters)}
    space = ParameterSpace([p for p in space.parameters if p.name in names])
    return Likelihood(space, model.plan.log_likelihood, model.plan.finest_level if model.rows.factors else 0)


def newton_steps(model: JointModel, space: ParameterSpace, near: Maximum) -> Array:
    """Return each unit's part in one step from the maximum of a similar model, as (parameters, units)."""
    each, steps = PerUnit(space.names, model.plan.log_likelihood(near.level)), _NUDGE * near.spread.T
    with np.errstate(all="ignore"):
        ahead, behind = np.split(each(np.vstack([near.values + steps, near.values - steps])), 2)
    return near.spread @ (ahead - behind) / (2 * _NUDGE)


def fit_ordinary(
    model: JointModel, space: ParameterSpace, sampling: Sampling | None = None
) -> tuple[Estimates, list[BayesmeWarning]]:
    """Fit it by maximum likelihood."""
    likelihood = ordinary_likelihood(model, space)
    maximum = maximise(likelihood)
    return maximum_estimates(likelihood.space, maximum, "hessian", sampling), maximum_warnings(maximum)
