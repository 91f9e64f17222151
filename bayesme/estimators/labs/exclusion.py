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


def direct_effects(study: LabStudy, first_step: Once[FirstStage]) -> list[BayesmeWarning]:
    """A Wald test of those covariates, added to the two-step fit."""
    people, terms = study.people, study.terms
    candidates = study.exposure.covariates.values
    joined = np.column_stack([terms.columns(people.mean_reading), candidates])
    within = joined - (people.groups.total(joined) / people.size[:, None])[people.unit] if terms.matched else joined
    within[np.abs(within) < 1e-13 * np.abs(joined).max(axis=0)] = 0
    extra = [j - len(terms.names) for j in independent(within) if j >= len(terms.names)]
    if not extra or (study.labs.bias and study.logged):
        return []
    first, second = first_step.result, SecondStage(study, extra=stats.zscore(candidates[:, extra]))

    def nodes_at(values: Array) -> Nodes:
        mean, sd = first.true_values(values)
        if len(terms.cuts) and (len(terms.cuts) + 1) ** people.size.max() <= 30:
            return by_quadrature(study, mean, sd)
        return at_values(np.exp(mean) if study.logged else mean)

    maximum = second.maximise(nodes_at(first.values))
    estimates, covariance = maximum.values[-len(extra) :], maximum.covariance("hessian")

    def passes(covariance: Array) -> bool:
        statistic = estimates @ np.linalg.pinv(covariance[-len(extra) :, -len(extra) :]) @ estimates
        return not stats.chi2.sf(statistic, len(extra)) < 2e-4

    # The first step's uncertainty can only widen it, so that is computed only when it could matter.
    if not maximum.converged or passes(covariance):
        return []
    passed_on = second.passed_on(maximum, nodes_at, first.values, first.factor)
    if passes(covariance := covariance + passed_on @ passed_on.T):
        return []
    scores = np.abs(estimates) / np.sqrt(np.diag(covariance))[-len(extra) :]
    names = [study.exposure.names[j] for j, z in zip(extra, scores, strict=True) if z >= min(3, scores.max())]
    return [
        AssumptionWarning(
            f"{listing(names)} is in exposure_model but not in the formula, yet predicts the outcome beyond its link "
            f"with {terms.exposure!r}. The exposure then takes the credit, and its effect can come out many times too "
            "large. Add it to the formula."
        )
    ]
