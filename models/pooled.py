"""Lognormal regression on pooled assays, with every person's value explicit.

    log value ~ Normal(intercept + covariates @ slopes, sigma)
    pool      = the mean of its members' values, by volume
    reading   = pool, or Normal(pool, error_sd)

The priors suit standardised covariates. Run as a script, it regresses blood lead on age and sex.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

PARAMETERS = ["Intercept", "x", "sigma"]


def build(reading, covariates, pool, volume=None, error_sd=0.0):
    """`reading` has an entry for each pool, and the rest a row for each person. `pool` counts from 0."""
    reading, covariates, pool = np.asarray(reading), np.asarray(covariates), np.asarray(pool)
    volume = np.ones(len(pool)) if volume is None else np.asarray(volume)
    share = volume / np.bincount(pool, volume)[pool]

    def pool_sums(values):
        return pt.zeros(len(reading))[pool].inc(values)

    with pm.Model() as model:
        intercept = pm.Normal("Intercept", 0, 5)
        slopes = pm.Normal("x", 0, 2.5, shape=covariates.shape[1])
        sigma = pm.HalfNormal("sigma", 2)
        mean_log = intercept + covariates @ slopes

        if error_sd:
            residual = pm.Normal("residual", shape=len(pool))
            value = pm.Deterministic("true[y]", pt.exp(mean_log + sigma * residual))
            pm.Normal("y", pool_sums(share * value), error_sd, observed=reading)
            return model

        # An exact reading leaves free only how it is split among the members: their log odds against the first.
        others = np.setdiff1d(np.arange(len(pool)), np.unique(pool, return_index=True)[1])
        odds = pt.exp(pt.zeros(len(pool))[others].set(pm.Flat("log_odds", shape=len(others))))
        value = pm.Deterministic("true[y]", reading[pool] * odds / pool_sums(odds)[pool] / share)
        # The Jacobian cancels the lognormal's 1 / value, up to a constant.
        pm.Potential("members", pm.logp(pm.Normal.dist(mean_log, sigma), pt.log(value)).sum())
    return model


if __name__ == "__main__":
    from bayesme import datasets

    people = datasets.load("lead_pools")
    covariates = np.column_stack([(people.age - people.age.mean()) / people.age.std(), people.sex == "male"])
    model = build(people.groupby("pool").lead.first(), covariates, people.pool.rank(method="dense").astype(int) - 1)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
