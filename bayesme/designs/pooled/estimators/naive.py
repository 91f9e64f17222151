"""The family fitted to the pools' readings on their mean covariates, as if each pool were a person."""

from dataclasses import replace

import numpy as np

from bayesme.base.exceptions import BayesmeWarning, DataWarning
from bayesme.base.linear import check_rank
from bayesme.components.families.normal import Normal
from bayesme.designs.pooled.study import Study, spread_names
from bayesme.workflow.fits.estimates import Estimates, Estimation, fit_ordinary


def fit_naive(study: Study, seed: int) -> Estimation:
    pools, family, names = study.pools, study.family, study.design.names
    readings = pools.assays.groupby("pool")["reading"].mean().to_numpy()
    usable, cautions = (readings > 0) | (not family.on_log_scale), list[BayesmeWarning]()
    if not usable.all():
        message = f"'naive' left out {pools.name(~usable)}, whose reading is not positive, as the {family.label} needs."
        cautions.append(DataWarning(message))
    design = pools.mean(study.columns)[usable]
    check_rank(names, design[:, :-1], "pool")
    space = study.space.fixing(dict.fromkeys(spread_names(study.spread), 0.0))
    estimates, doubts = fit_ordinary(family, names, space, design, readings[usable])
    if isinstance(family, Normal) and estimates.names[-1] == "sigma":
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
