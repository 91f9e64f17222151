"""Run a model's estimators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayesme.base.exceptions import ConvergenceWarning, DataError, ModelError
from bayesme.base.numerical import explained
from bayesme.inference.posterior import Posterior
from bayesme.workflow.checks.after_fitting import misfit_warnings, summary_warnings
from bayesme.workflow.checks.model_free import model_free_warnings
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results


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
