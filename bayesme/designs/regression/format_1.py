"""The defaults under which fits were saved in format 1, which did not record them. Never change these."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from bayesme.designs.regression.defaults import MomentEstimates


def default_law(estimates: "MomentEstimates") -> str:
    readings, (guesses, noise) = estimates.readings, estimates.moments
    known = ~np.isnan(guesses)
    whole = not (np.abs(readings.mean - np.round(readings.mean)) > 1e-9).any()
    if not (readings.mechanism.discrete and whole and guesses[known].mean() > 0):
        return "lognormal" if estimates.domain.lower == 0 else "normal"
    margin = 2.5 * np.sqrt(2 / known.sum())
    if readings.is_censored.mean() > 0.02:
        return "negative_binomial"
    if estimates.errors:
        spread = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
        return "negative_binomial" if spread > 1 - margin else "normal"
    columns = (estimates.covariates / np.linalg.norm(estimates.covariates, axis=0))[known]
    residuals = guesses[known] - columns @ np.linalg.lstsq(columns, guesses[known])[0]
    excess = residuals @ residuals / max(known.sum() - columns.shape[1], 1) / (guesses[known].mean() + noise) - 1
    return "negative_binomial" if excess > margin else "poisson" if excess > -margin else "normal"
