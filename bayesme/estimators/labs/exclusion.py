"""A covariate of the exposure that the formula leaves out is assumed to affect the outcome only through the exposure.

The joint fit leans on that. Where it is false, the fit can explain the covariate's effect only by finding the labs
far noisier, and the exposure's effect far larger, than they are.
"""

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, listing
from bayesme.base.linear import independent
from bayesme.estimators.estimator import Once
from bayesme.estimators.labs.first_stage import FirstStage
from bayesme.estimators.labs.second_stage import Nodes, SecondStage, at_values, by_quadrature
from bayesme.estimators.labs.study import LabStudy

_SIGNIFICANCE = 2e-4


def _left_out(study: LabStudy) -> list[int]:
    """Return the positions of the exposure's covariates that the outcome's terms, and any matched sets, do not span."""
    people, terms = study.people, study.terms
    columns = np.column_stack([terms.columns(people.mean_reading), study.exposure.covariates.values])
    rounding_error = 1e-13 * np.abs(columns).max(axis=0)
    if terms.matched:
        set_means = people.groups.total(columns) / people.size[:, None]
        columns = columns - set_means[people.unit]
    columns[np.abs(columns) < rounding_error] = 0
    return [j - len(terms.names) for j in independent(columns) if j >= len(terms.names)]


def _is_significant(estimates: Array, covariance: Array) -> bool:
    wald_statistic = estimates @ np.linalg.pinv(covariance) @ estimates
    return bool(stats.chi2.sf(wald_statistic, len(estimates)) < _SIGNIFICANCE)


def direct_effects(study: LabStudy, first_step: Once[FirstStage]) -> list[BayesmeWarning]:
    """Warn if a Wald test finds that the covariates that were left out have effects, when added to the two-step fit."""
    terms = study.terms
    left_out = _left_out(study)
    if not left_out or (study.labs.bias and study.logged):
        return []
    first_stage = first_step.result
    second_stage = SecondStage(study, extra=stats.zscore(study.exposure.covariates.values[:, left_out]))

    def nodes_at(values: Array) -> Nodes:
        mean, sd = first_stage.true_values(values)
        if len(terms.cuts) and (len(terms.cuts) + 1) ** study.people.size.max() <= 30:
            return by_quadrature(study, mean, sd)
        return at_values(np.exp(mean) if study.logged else mean)

    maximum = second_stage.maximise(nodes_at(first_stage.values))
    added = slice(-len(left_out), None)
    estimates = maximum.values[added]
    covariance = maximum.covariance("hessian")[added, added]
    # The first step's uncertainty can only widen the covariance, so it is computed only when it could matter.
    if not maximum.converged or not _is_significant(estimates, covariance):
        return []
    passed_on = second_stage.passed_on(maximum, nodes_at, first_stage.values, first_stage.factor)
    covariance = covariance + (passed_on @ passed_on.T)[added, added]
    if not _is_significant(estimates, covariance):
        return []
    z_scores = np.abs(estimates) / np.sqrt(np.diag(covariance))
    names = [study.exposure.names[j] for j, z in zip(left_out, z_scores, strict=True) if z >= min(3, z_scores.max())]
    return [
        AssumptionWarning(
            f"{listing(names)} is in exposure_model but not in the formula, yet predicts the outcome beyond its link "
            f"with {terms.exposure!r}. The exposure then takes the credit, and its effect can come out many times too "
            "large. Add it to the formula."
        )
    ]
