"""Pooled cohorts, whose outcome is a time to an event, with a baseline hazard for each study."""

from dataclasses import replace

import numpy as np

from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning
from bayesme.building.model import BuiltModel
from bayesme.building.rough.cox import CoxGlm
from bayesme.building.survival import Survival
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model


def cohort_separation(model: BuiltModel, survival: Survival, method: str) -> list[BayesmeWarning]:
    terms = model.study_terms
    columns = terms.columns(model.people.mean_reading)[:, len(terms.intercepts) :]
    return [*survival.separation(terms.slopes, columns, np.ones(len(columns), dtype=bool), method)]


def fit_naive_cohorts(model: BuiltModel, survival: Survival, seed: int) -> Estimation:
    design, kind = model.study_terms.matrix(model.people.mean_reading), survival.family.label
    notes = [f"The ordinary {kind} regression, stratified by study, on each person's reading or the mean of their two."]
    if survival.family.has_density:
        data = {"y": model.people.outcome, **survival.family.own_inputs()}
        estimates, doubts = fit_ordinary(ordinary_model(model.joint.structure.outcome, design, data), model.space)
        return Estimation(estimates, notes, doubts)
    cox = CoxGlm.of(survival.sets, design[:, :-1], list(range(len(model.study_terms.intercepts), design.shape[1] - 1)))
    found = cox.fit(design.T[None])
    estimates = Estimates.along(model.study_terms.slopes, found.values[0], cox.directions, found.covariance[0])
    doubts = [] if found.converged[0] else [ConvergenceWarning("The regression did not converge, so do not use it.")]
    return Estimation(replace(estimates, log_likelihood=cox.log_likelihood(design.T, found.values[0])), notes, doubts)
