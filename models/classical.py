"""Logistic regression on a covariate that is read with normal error, with every true value explicit.

    true    ~ Normal(true_intercept + covariates @ true_slopes, true_sd)
    reading ~ Normal(true, error_sd)
    outcome ~ Bernoulli(logit = intercept + slope * true + covariates @ slopes)

The priors suit standardised columns. Run as a script, it regresses stroke on one blood-pressure reading.
"""

import arviz as az
import numpy as np
import pymc as pm

PARAMETERS = ["Intercept", "x", "z", "true_intercept[x]", "true_slope[x, z]", "true_sd[x]"]


def build(outcome, reading, covariates, error_sd):
    """`covariates` has a column for each one that is measured exactly."""
    rows, columns = covariates.shape
    with pm.Model(coords={"covariate": range(columns)}) as model:
        true_intercept = pm.Normal("true_intercept[x]", 0, 2.5)
        true_slopes = pm.Normal("true_slope[x, z]", 0, 2.5, dims="covariate")
        true_sd = pm.HalfNormal("true_sd[x]", 2)
        true = pm.Normal("true[x]", true_intercept + covariates @ true_slopes, true_sd, shape=rows)

        pm.Normal("reading[x]", true, error_sd, observed=reading)

        intercept = pm.Normal("Intercept", 0, 2.5)
        slope = pm.Normal("x", 0, 2.5)
        slopes = pm.Normal("z", 0, 2.5, dims="covariate")
        pm.Bernoulli("y", logit_p=intercept + slope * true + covariates @ slopes, observed=outcome)
    return model


def standardise(values):
    values = np.asarray(values, dtype=float)
    return (values - values.mean(axis=0)) / values.std(axis=0)


if __name__ == "__main__":
    from bayesme import datasets

    adults = datasets.load("nhanes").dropna(subset=["sbp1", "sbp2", "stroke"])
    error_sd = (adults.sbp1 - adults.sbp2).std() / np.sqrt(2) / adults.sbp1.std()
    model = build(adults.stroke, standardise(adults.sbp1), standardise(adults[["age"]]), error_sd)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
