"""Run a model's estimators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.exceptions import ConvergenceWarning, DataError, ModelError
from bayesme.base.numerical import explained
from bayesme.building.model import BuiltModel
from bayesme.inference.posterior import Posterior
from bayesme.workflow.checks.after_fitting import misfit_warnings, summary_warnings
from bayesme.workflow.checks.model_free import model_free_warnings
from bayesme.workflow.fits import prevalence
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results


def _with_prevalence(model: BuiltModel, results: FrequentistResults) -> FrequentistResults:
    function = prevalence.prevalence(model, results.integration_level, results.point)
    estimate, sd, *_ = results.derive(function, 0.95)
    # Below a half its interval is lognormal, and so stays above zero.
    totals = {prevalence.NAME: (float(estimate), float(sd), 0.0 if estimate < 0.5 else -np.inf)}
    estimation = replace(results.estimation, estimates=replace(results.estimates, totals=totals))
    return FrequentistResults(results.model, results.method, results.seed, estimation)


def run_estimator(model: Fittable, method: str, seed: int, options: Mapping[str, Any]) -> Results:
    """Fit by one method, and return the results with every warning about the model, the fit and its checks."""
    estimator = model.estimators[method]
    answer = estimator.fit(seed, **options)
    results: Results
    if isinstance(answer, Posterior):
        draws = answer.chains.flat
        results = BayesianResults(model, seed, answer, model.totals(draws, answer.level, seed))
    else:
        if estimator.kept_assumptions:
            answer = replace(answer, notes=[*answer.notes, estimator.kept_assumptions])
        results = FrequentistResults(model, method, seed, answer)
        if model.built is not None and model.built.spec.testing is not None:
            results = _with_prevalence(model.built, results)
        draws = results.point[None]

    cautions = [*model.warnings_before(method), *results.warnings]
    if model.built is not None:
        cautions += summary_warnings(model.built, results.summary())
        cautions += model_free_warnings(model, method, results.summary())
        # Where the maximum was not found, simulations from it say nothing of the model.
        failed = method != "bayes" and any(isinstance(caution, ConvergenceWarning) for caution in cautions)
        if model.sampling is None and not failed:
            cautions += misfit_warnings(model.built, method, options, draws)
    results.warnings = tuple(cautions)
    return results


def quiet_fit(model: Fittable, method: str, seed: int = 0) -> Results | None:
    """Return a fit to show beside another, which keeps its warnings but does not issue them; None if there is none."""
    try:
        with explained():
            return run_estimator(model, method, seed, {}) if method in model.methods else None
    except (DataError, ModelError):
        return None
