"""Pooled cohorts, whose outcome is a time to an event, with a baseline hazard for each study."""

from dataclasses import replace

import numpy as np

from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning
from bayesme.building.model import BuiltModel
from bayesme.building.ordinary.cox import CoxGlm
from bayesme.building.survival import Survival
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model


def cohort_separation(model: BuiltModel, survival: Survival, method: str) -> list[BayesmeWarning]:
    terms = model.study_terms
    columns = terms.columns(model.people.mean_reading)[:, len(terms.intercepts) :]
    return [*survival.separation(terms.slopes, columns, np.ones(len(columns), dtype=bool), method)]


def fit_naive_cohorts(model: BuiltModel, survival: Survival, seed: int) -> Estimation:
    terms = model.study_terms
    design = terms.matrix(model.people.mean_reading)
    kind = survival.family.label
    notes = [f"The ordinary {kind} regression, stratified by study, on each person's reading or the mean of their two."]
    if survival.family.has_density:
        data = {"y": model.people.outcome, **survival.family.own_inputs()}
        estimates, doubts = fit_ordinary(ordinary_model(model.joint.structure.outcome, design, data), model.space)
        return Estimation(estimates, notes, doubts)

    slope_columns = list(range(len(terms.intercepts), len(terms.names)))
    cox = CoxGlm.of(survival.sets, design[:, :-1], slope_columns)
    fit = cox.fit(design.T[None])
    estimates = Estimates.along(terms.slopes, fit.values[0], cox.directions, fit.covariance[0])
    estimates = replace(estimates, log_likelihood=cox.log_likelihood(design.T, fit.values[0]))
    doubts = [] if fit.converged[0] else [ConvergenceWarning("The regression did not converge, so do not use it.")]
    return Estimation(estimates, notes, doubts)
