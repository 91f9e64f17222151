"""Logistic regression on an exposure that was assayed in pools, with every person's exposure explicit.

    exposure    ~ Normal(true_intercept + covariates @ true_slopes, true_sd), or lognormal
    reading     ~ Normal(the mean of the pool's exposures, error_sd and, in pools of two or more, processing_sd)
    a case pool ~ Bernoulli(logit = the sum of its members' log odds + an offset for its size)

The priors suit standardised covariates, and an exposure of about one. Run as a script, it relates diabetes to HDL.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

PARAMETERS = ["Intercept", "x", "z", "true_sd", "processing_sd"]


def offsets(case, size):
    """What the numbers of case and control pools of its size add to each pool's log odds."""
    pools = np.bincount(size, case)[size] / np.bincount(size, 1 - case)[size]
    return np.log(pools) - size * np.log((case @ size) / ((1 - case) @ size))


def build(case, reading, covariates, pool, error_sd, lognormal=False):
    """`case` and `reading` have an entry for each pool, and the rest a row for each person. `pool` counts from 0."""
    case, reading, covariates, pool = map(np.asarray, (case, reading, covariates, pool))
    size = np.bincount(pool)

    def pool_sums(values):
        return pt.zeros(len(size))[pool].inc(values)

    with pm.Model() as model:
        mean = pm.Normal("true_intercept", 0, 5) + covariates @ pm.Normal(
            "true_slope", 0, 2.5, shape=covariates.shape[1]
        )
        exposure = mean + pm.HalfNormal("true_sd", 2) * pm.Normal("residual", shape=len(pool))
        exposure = pm.Deterministic("true[x]", pt.exp(exposure) if lognormal else exposure)
        noise = pt.sqrt(error_sd**2 + (size > 1) * pm.HalfNormal("processing_sd", 1) ** 2)
        pm.Normal("reading[x]", pool_sums(exposure) / size, noise, observed=reading)

        slopes = pm.Normal("z", 0, 1.5, shape=covariates.shape[1])
        log_odds = pm.Normal("Intercept", 0, 5) + pm.Normal("x", 0, 1.5) * exposure + covariates @ slopes
        pm.Bernoulli("case", logit_p=pool_sums(log_odds) + offsets(case, size), observed=case)
    return model


if __name__ == "__main__":
    from bayesme import datasets

    people = datasets.load("hdl_pools")
    pools = people.groupby("pool").first()
    covariates = np.column_stack([(people.age - people.age.mean()) / people.age.std(), people.sex == "male"])
    # HDL is in units of 20 mg/dL. An explicit model needs some assay error in the pools of one.
    model = build(pools.diabetes, pools.hdl / 20, covariates, people.pool - 1, error_sd=0.1, lognormal=True)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
