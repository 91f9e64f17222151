"""Closed-population capture-recapture by data augmentation, with every animal's true covariate explicit.

    The animals seen are padded with unseen ones, up to `bound`. Each is in the population with chance `inclusion`.
    true     ~ Normal(true_mean, true_sd), for all of them
    captures ~ Binomial(occasions, logit = intercept + slope * true), if in the population
    readings ~ Normal(true, error_sd)

A uniform prior on log(inclusion) is the prior 1 / N. Whether each unseen animal is in the population is summed out,
so that NUTS can run, and drawn afterwards. The priors suit a standardised covariate. Run as a script, it estimates
the number of prinias at Mai Po, taking their wing lengths to err by 0.4 SD.
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import expit

PARAMETERS = ["Intercept", "x", "true_intercept[x]", "true_sd[x]"]


def build(captures, occasions, readings, animal, bound, error_sd=None):
    """`animal` says whose each reading is, counting from 0. Left out, `error_sd` is learned."""
    seen = len(captures)
    with pm.Model() as model:
        true_mean, true_sd = pm.Normal("true_intercept[x]", 0, 2.5), pm.HalfNormal("true_sd[x]", 2)
        true = pm.Normal("true[x]", true_mean, true_sd, shape=seen)
        unseen = pm.Deterministic("unseen", true_mean + true_sd * pm.Normal("unseen_residual", shape=bound - seen))
        pm.Normal("reading[x]", true[animal], error_sd or pm.HalfNormal("error_sd[x]", 2), observed=readings)

        intercept, slope = pm.Normal("Intercept", 0, 2.5), pm.Normal("x", 0, 2.5)
        log_inclusion = pm.Uniform("log_inclusion", -10, 0, initval=-0.7)
        pm.Binomial("captures", occasions, logit_p=intercept + slope * true, observed=captures)
        caught = 1 - pm.math.sigmoid(-intercept - slope * unseen) ** occasions
        pm.Potential("membership", seen * log_inclusion + pm.math.log(1 - pm.math.exp(log_inclusion) * caught).sum())
    return model


def population_size(posterior, occasions, seed=0):
    """Draws of N, as (chain, draw)."""
    missed = expit(-posterior["Intercept"] - posterior["x"] * posterior["unseen"]) ** occasions
    inclusion = np.exp(posterior["log_inclusion"])
    present = (missed * inclusion / (missed * inclusion + 1 - inclusion)).values
    return posterior["true[x]"].shape[2] + np.random.default_rng(seed).binomial(1, present).sum(axis=2)


if __name__ == "__main__":
    from bayesme import datasets

    birds = datasets.load("prinia")
    model = build(birds.ch.str.count("1"), 19, birds.length, np.arange(len(birds)), 2000, error_sd=0.4)
    trace = pm.sample(model=model, chains=4, random_seed=1)
    print(az.summary(trace, var_names=PARAMETERS))
    print("N, median and 95% interval:", np.quantile(population_size(trace.posterior, 19), [0.5, 0.025, 0.975]))
