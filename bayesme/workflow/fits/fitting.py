"""Run a model's estimators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayesme.base.exceptions import ConvergenceWarning, DataError, ModelError
from bayesme.base.numerical import explained
from bayesme.inference.posterior import Posterior
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification


def run_estimator(model: Specification, method: str, seed: int, options: Mapping[str, Any]) -> Results:
    found = model.estimators[method].fit(seed, **options)
    results: Results
    if isinstance(found, Posterior):
        results, draws = (
            BayesianResults(model, seed, found, model.totals(found.chains.flat, found.level, seed)),
            found.chains.flat,
        )
    else:
        if method in model.kept_assumptions:
            found = replace(found, notes=[*found.notes, model.kept_assumptions[method]])
        results = FrequentistResults(model, method, seed, found)
        draws = results.point[None]
    # What a fit that failed would simulate says nothing of the model.
    failed = any(isinstance(caution, ConvergenceWarning) for caution in results.warnings)
    if model.check_fit is not None and model.sampling is None and not (failed and method != "bayes"):
        results.warnings += tuple(model.check_fit(method, options, draws))
    return results


def quiet_fit(model: Specification, method: str, seed: int = 0) -> Results | None:
    """Return a fit to show beside another, which keeps its warnings but does not issue them; None if there is none."""
    try:
        with explained():
            return run_estimator(model, method, seed, {}) if method in model.methods else None
    except (DataError, ModelError):
        return None
