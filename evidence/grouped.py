"""Simulated clinics and surveys, on which group effects and survey designs are judged."""

import numpy as np
import pandas as pd
from scipy import stats

import bayesme as bm

SLOPE, ERROR_SD = 1.0, 0.6


def _outcome(predictor, family, rng):
    return rng.normal(predictor) if family == "gaussian" else (rng.logistic(predictor) > 0).astype(int)


def _described(data, formula, family, **more):
    model = {"formula": formula, "errors": {"x": bm.Classical(ERROR_SD)}, "family": family, **more}
    data.attrs = {"design": bm.ErrorRegression, "model": model, "truth": {"x": SLOPE}}
    return data


def clinics(seed, groups, size, family):
    """The true values and the outcome both differ by clinic. The reliability is 0.74, or 0.64 within a clinic."""
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    z, x = rng.normal(size=len(clinic)), rng.normal(0, 0.6, groups)[clinic] + rng.normal(0, 0.8, len(clinic))
    y = _outcome(-0.5 + SLOPE * x + 0.3 * z + rng.normal(0, 0.7, groups)[clinic], family, rng)
    data = pd.DataFrame({"y": y, "x": rng.normal(x, ERROR_SD), "z": z, "clinic": clinic})
    return _described(data, "y ~ x + z + (1 | clinic)", family)


def survey(seed, family):
    """About 1,200 people from 2 PSUs in each of 20 strata, where the chance of being chosen depends on y and x.

    People are alike within a PSU, through a Gaussian copula, so that the population follows the model exactly.
    """
    rng, psu = np.random.default_rng(seed), np.repeat(np.arange(40), 100)

    def clustered(share):
        return np.sqrt(share) * rng.normal(size=40)[psu] + np.sqrt(1 - share) * rng.normal(size=len(psu))

    x, noise = clustered(0.2), clustered(0.15)
    latent = SLOPE * x - 0.5 + (noise if family == "gaussian" else stats.logistic.ppf(stats.norm.cdf(noise)))
    y = latent if family == "gaussian" else (latent > 0).astype(int)
    chance = np.where((latent > 0) == (x > 0), 0.38, 0.15)
    data = pd.DataFrame(
        {"y": y, "x": rng.normal(x, ERROR_SD), "weight": 1 / chance, "stratum": psu // 2, "psu": psu % 2}
    )
    sampled = data[rng.random(len(psu)) < chance]
    return _described(sampled, "y ~ x", family, survey=bm.Survey("weight", "stratum", "psu"))
