"""Weibull proportional hazards in a covariate with replicate readings, with every true value explicit.

    true    ~ Normal(true_intercept + covariates @ true_slopes, true_sd)
    reading ~ Normal(true, error_sd)
    hazard  = shape * time**(shape - 1) * exp(intercept + slope * true + covariates @ slopes)

The priors suit standardised columns. Run as a script, it fits a simulated cohort.
"""

import arviz as az
import numpy as np
import pymc as pm

PARAMETERS = ["Intercept", "x", "z", "shape", "error_sd[x]", "true_sd[x]"]


def build(time, event, readings, covariates):
    """`readings` has a column for each replicate, with NaN where there is none."""
    (rows, columns), read = covariates.shape, ~np.isnan(readings)
    # Time is measured from its geometric mean, which keeps the intercept and the shape apart.
    log_time = np.log(time) - np.log(time).mean()
    with pm.Model() as model:
        mean = pm.Normal("true_intercept[x]", 0, 2.5) + covariates @ pm.Normal("true_slopes", 0, 2.5, shape=columns)
        true = pm.Normal("true[x]", mean, pm.HalfNormal("true_sd[x]", 2), shape=rows)

        pm.Normal("reading[x]", true[np.nonzero(read)[0]], pm.HalfNormal("error_sd[x]", 2), observed=readings[read])

        shape, slopes = pm.LogNormal("shape", 0, 1), pm.Normal("z", 0, 2.5, shape=columns)
        log_cumulative = pm.Normal("Intercept", 0, 5) + pm.Normal("x", 0, 2.5) * true + covariates @ slopes
        log_cumulative += shape * log_time
        pm.Potential("times", event * (log_cumulative + pm.math.log(shape)) - pm.math.exp(log_cumulative))
    return model


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=500), rng.normal(size=(500, 1))
    lifetime = rng.weibull(1.5, 500) * np.exp(-0.7 * x / 1.5)
    model = build(lifetime.clip(max=1), lifetime < 1, rng.normal(x[:, None], 0.7, (500, 2)), z)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
