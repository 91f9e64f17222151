"""The defaults under which fits were saved in format 1, which did not record them. Never change these."""

import numpy as np

from bayesme.build.rough.true_values import MomentEstimates


def default_family(rough: MomentEstimates) -> str:
    readings, (guesses, noise) = rough.readings, rough.moments
    known = ~np.isnan(guesses)
    whole = not (np.abs(readings.mean - np.round(readings.mean)) > 1e-9).any()
    if not (readings.measurement.discrete and whole and guesses[known].mean() > 0):
        return "lognormal" if rough.domain.lower == 0 else "normal"
    margin = 2.5 * np.sqrt(2 / known.sum())
    if readings.is_censored.mean() > 0.02:
        return "negative_binomial"
    if rough.errors:
        spread = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
        return "negative_binomial" if spread > 1 - margin else "normal"
    columns = (rough.covariates / np.linalg.norm(rough.covariates, axis=0))[known]
    residuals = guesses[known] - columns @ np.linalg.lstsq(columns, guesses[known])[0]
    excess = residuals @ residuals / max(known.sum() - columns.shape[1], 1) / (guesses[known].mean() + noise) - 1
    return "negative_binomial" if excess > margin else "poisson" if excess > -margin else "normal"
