"""Run a model's estimators."""

from collections.abc import Mapping
from typing import Any

from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.numerical import explained
from bayesme.inference.posterior import Posterior
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification


def run_estimator(model: Specification, method: str, seed: int, options: Mapping[str, Any]) -> Results:
    found = model.estimators[method].fit(seed, **options)
    if isinstance(found, Posterior):
        return BayesianResults(model, seed, found, model.totals(found.chains.flat, found.level, seed))
    return FrequentistResults(model, method, seed, found)


def quiet_fit(model: Specification, method: str, seed: int = 0) -> Results | None:
    """Return a fit to show beside another, which keeps its warnings but does not issue them; None if there is none."""
    try:
        with explained():
            return run_estimator(model, method, seed, {}) if method in model.methods else None
    except (DataError, ModelError):
        return None
