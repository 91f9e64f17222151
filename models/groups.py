"""Regression with an intercept for each group and a covariate read with normal error, with everything explicit.

    true    ~ Normal(true_intercept + covariates @ true_slopes + the group's own shift, true_sd)
    reading ~ Normal(true, error_sd)
    outcome ~ Bernoulli or Poisson(intercept + slope * true + covariates @ slopes + the group's effect)

Or else each group has one true value and one reading. The priors suit columns with an SD near one. Run as a script, it
fits simulated patients in clinics.
"""

import arviz as az
import numpy as np
import pymc as pm

PARAMETERS = ["Intercept", "x", "z", "sd[1|group]", "true_intercept[x]", "true_sd[x]"]


def build(outcome, reading, covariates, group, error_sd, *, counts=False, by_group=None):
    """`group` numbers each row's from zero. With covariates `by_group`, `reading` has one value for each group."""
    groups, given = int(group.max()) + 1, covariates if by_group is None else by_group
    with pm.Model() as model:
        slopes = pm.Normal("true_slopes", 0, 2.5, shape=given.shape[1])
        mean = pm.Normal("true_intercept[x]", 0, 2.5) + given @ slopes
        if by_group is None:
            mean += pm.Normal("true_effect", 0, pm.HalfNormal("true_sd[x|group]", 2), shape=groups)[group]
        true = pm.Normal("true[x]", mean, pm.HalfNormal("true_sd[x]", 2), shape=len(reading))

        pm.Normal("reading[x]", true, error_sd, observed=reading)

        effect = pm.HalfNormal("sd[1|group]", 2) * pm.Normal("standard_effect", shape=groups)
        predictor = pm.Normal("Intercept", 0, 2.5) + covariates @ pm.Normal("z", 0, 2.5, shape=covariates.shape[1])
        predictor += pm.Normal("x", 0, 2.5) * (true if by_group is None else true[group]) + effect[group]
        if counts:
            pm.Poisson("y", pm.math.exp(predictor), observed=outcome)
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=outcome)
    return model


if __name__ == "__main__":
    rng, clinic = np.random.default_rng(1), np.arange(600) // 20
    z, x = rng.normal(size=(600, 1)), rng.normal(0, 0.6, 30)[clinic] + rng.normal(0, 0.8, 600)
    y = rng.logistic(x + rng.normal(0, 0.7, 30)[clinic]) > 0
    model = build(y.astype(int), rng.normal(x, 0.6), z, clinic, 0.6)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
