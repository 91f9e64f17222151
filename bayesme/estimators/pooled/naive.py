"""The family fitted to the pools' readings on their mean covariates, as if each pool were a person."""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning
from bayesme.base.linear import check_rank
from bayesme.designs.pooled.groups import by_pool
from bayesme.designs.pooled.study import Study
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model
from bayesme.model.families.normal import Normal


def _readings(study: Study) -> tuple[Array, Array]:
    """Return each pool's mean reading, and whether the family allows it."""
    readings = study.pools.assays.groupby("pool")["reading"].mean().to_numpy()
    return readings, (readings > 0) | (not study.family.on_log_scale)


def naive_model(study: Study) -> JointModel:
    """A pool whose reading cannot be used keeps its place, with no weight."""
    (readings, usable), weights = _readings(study), study.joint.rows.weights
    weights = weights if usable.all() else usable * (1.0 if weights is None else weights)
    design, factors = study.pools.mean(study.columns), by_pool(study.groups, study.pools)
    design[~usable], readings = design[usable][0], np.where(usable, readings, readings[usable][0])
    return ordinary_model(
        study.joint.structure.outcome, design, {"y": readings}, study.groups.effects, factors, weights
    )


def fit_naive(study: Study, seed: int) -> Estimation:
    pools, family, usable, cautions = study.pools, study.family, _readings(study)[1], list[BayesmeWarning]()
    if not usable.all():
        message = f"'naive' left out {pools.name(~usable)}, whose reading is not positive, as the {family.label} needs."
        cautions.append(DataWarning(message))
    check_rank(study.design.names, pools.mean(study.columns)[usable, :-1], "pool")
    estimates, doubts = fit_ordinary(naive_model(study), study.space, study.sampling)
    if isinstance(family, Normal) and estimates.names[-1] == "sigma" and not (study.sampling or study.groups.effects):
        # As least squares reports it.
        degrees = usable.sum() - len(estimates.names) + 1
        inflation = usable.sum() / degrees
        values = np.r_[estimates.values[:-1], estimates.values[-1] * np.sqrt(inflation)]
        found = Estimates.along(estimates.names, values, estimates.factors[0] * np.sqrt(inflation))
        estimates = replace(found, log_likelihood=estimates.log_likelihood, degrees_of_freedom=degrees)
    notes = [
        "The ordinary regression of each pool's mean reading on its mean covariates. sigma is a pool's, not a person's."
    ]
    notes += ["Readings at or below the limit are used as they stand."] * bool(study.summary["censored"].any())
    return Estimation(estimates, notes, cautions + doubts)
