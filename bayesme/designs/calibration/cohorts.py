"""Pooled cohorts: a survival outcome, with a baseline hazard for each study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, ModelError
from bayesme.base.parameters.space import Parameter
from bayesme.build.rough.cox import CoxGlm
from bayesme.build.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.build.survival import Survival, check_family
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.study import Study
from bayesme.designs.calibration.terms import OutcomeTerms
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model
from bayesme.formula.parsing import Formula
from bayesme.workflow.survival.statistics import SurvivalChecks


def check_arguments(formula: Formula, family: Any, matched_set: str | None) -> None:
    if family is not None:
        check_family(family, is_survival=formula.is_survival)
        if not formula.is_survival:
            raise ModelError("family is for an outcome such as Surv(time, event). Any other is logistic: leave it out.")
    if formula.is_survival and matched_set is not None:
        raise ModelError("Matched sets take cases and controls, and not Surv(). Leave out matched_set, or the times.")
    if formula.strata:
        raise ModelError(f"LabCalibration cannot take {formula.strata_term}: each study has its own baseline already.")


def read_survival(people: People, family: str | None) -> Survival | None:
    if people.follow_up is None:
        return None
    studies = pd.Categorical.from_codes(people.study, people.studies)
    return Survival.of(family or "cox", people.follow_up, studies, "the studies")


def with_baseline(
    survival: Survival, parameters: list[Parameter], terms: OutcomeTerms, people: People
) -> list[Parameter]:
    levels = survival.with_levels(parameters, terms.matrix(people.mean_reading), terms.intercepts)
    names = {key: key for key in survival.family.keys}
    return levels + shape_parameters(survival.family, names, ShapeEstimates(1.0, 1.0), "outcome")


def separation(study: Study, survival: Survival, method: str) -> list[BayesmeWarning]:
    columns = study.terms.columns(study.people.mean_reading)[:, len(study.terms.intercepts) :]
    return [*survival.separation(study.terms.slopes, columns, np.ones(len(columns), dtype=bool), method)]


def survival_checks(study: Study, survival: Survival, rows: Array) -> SurvivalChecks:
    def design(read: Mapping[str, Array]) -> Array:
        return study.terms.matrix(read[study.terms.exposure], rows)[:, len(study.terms.intercepts) :].T

    return SurvivalChecks(survival, survival.sets.take(rows), study.terms.slopes, design)


def fit_naive(study: Study, survival: Survival, seed: int) -> Estimation:
    design, kind = study.terms.matrix(study.people.mean_reading), survival.family.label
    notes = [f"The ordinary {kind} regression, stratified by study, on each person's reading or the mean of their two."]
    if survival.family.has_density:
        data = {"y": study.people.outcome, **survival.family.own_inputs()}
        estimates, doubts = fit_ordinary(ordinary_model(study.joint.structure.outcome, design, data), study.space)
        return Estimation(estimates, notes, doubts)
    cox = CoxGlm.of(survival.sets, design[:, :-1], list(range(len(study.terms.intercepts), design.shape[1] - 1)))
    found = cox.fit(design.T[None])
    estimates = Estimates.along(study.terms.slopes, found.values[0], cox.directions, found.covariance[0])
    doubts = [] if found.converged[0] else [ConvergenceWarning("The regression did not converge, so do not use it.")]
    return Estimation(replace(estimates, log_likelihood=cox.log_likelihood(design.T, found.values[0])), notes, doubts)
