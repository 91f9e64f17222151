"""The family fitted to the pools' readings on their mean covariates, as if each pool were a person."""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning
from bayesme.base.linear import check_rank
from bayesme.building.model import BuiltModel
from bayesme.building.units.pools import by_pool
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model, weights_leaving_out
from bayesme.model.families.normal import Normal


def _readings(model: BuiltModel) -> tuple[Array, Array]:
    """Return each pool's mean reading, and whether the family allows it."""
    readings = model.pools.assays.groupby("pool")["reading"].mean().to_numpy()
    usable = readings > 0 if model.members.family.on_log_scale else np.ones(len(readings), dtype=bool)
    return readings, usable


def naive_model(model: BuiltModel) -> JointModel:
    """Return the regression of the pools' readings. A pool whose reading is unusable stays, with no weight."""
    readings, usable = _readings(model)
    weights = weights_leaving_out(model.joint.rows.weights, usable)
    design = model.pools.mean(model.members.columns)
    design[~usable] = design[usable][0]
    readings = np.where(usable, readings, readings[usable][0])
    factors = by_pool(model.groups, model.pools)
    return ordinary_model(
        model.joint.structure.outcome, design, {"y": readings}, model.groups.effects, factors, weights
    )


def _as_least_squares(estimates: Estimates, count: int) -> Estimates:
    """Return the estimates of a normal regression of `count` pools, with sigma's variance unbiased and t intervals."""
    degrees = count - len(estimates.names) + 1
    inflation = np.sqrt(count / degrees)
    values = np.r_[estimates.values[:-1], estimates.values[-1] * inflation]
    inflated = Estimates.along(estimates.names, values, estimates.factors[0] * inflation)
    return replace(inflated, log_likelihood=estimates.log_likelihood, degrees_of_freedom=degrees)


def fit_naive(model: BuiltModel, seed: int) -> Estimation:
    pools = model.pools
    family = model.members.family
    _, usable = _readings(model)
    cautions: list[BayesmeWarning] = []
    if not usable.all():
        message = f"'naive' left out {pools.name(~usable)}, whose reading is not positive, as the {family.label} needs."
        cautions.append(DataWarning(message))
    check_rank(model.members.names, pools.mean(model.members.columns)[usable, :-1], "pool")

    estimates, fit_cautions = fit_ordinary(naive_model(model), model.space, model.data.sampling)
    if (
        isinstance(family, Normal)
        and estimates.names[-1] == "sigma"
        and not (model.data.sampling or model.groups.effects)
    ):
        estimates = _as_least_squares(estimates, usable.sum())
    notes = [
        "The ordinary regression of each pool's mean reading on its mean covariates. sigma is a pool's, not a person's."
    ]
    if model.members.summary["censored"].any():
        notes.append("Readings at or beyond a limit are used as they stand.")
    return Estimation(estimates, notes, cautions + fit_cautions)
