"""Linear regression on a count that is known to be too low, with every true count explicit.

    true    ~ Poisson(exp(true_intercept + true_slope * covariate))
    reading = true - missed, where missed ~ Poisson(mean_missed)
    outcome ~ Normal(intercept + slope * true + covariate_slope * covariate + interaction * true * covariate, sigma)

The true counts are discrete, so PyMC moves them one at a time by Metropolis. Run as a script, it fits simulated data.
"""

import arviz as az
import numpy as np
import pymc as pm

PARAMETERS = ["Intercept", "u", "v", "u:v", "sigma", "true_intercept[u]", "true_slope[u, v]"]


def build(outcome, reading, covariate, mean_missed):
    """`mean_missed` is a number, or the (alpha, beta) of a gamma prior for it."""
    outcome, reading, covariate = map(np.asarray, (outcome, reading, covariate))
    with pm.Model() as model:
        true_intercept = pm.Normal("true_intercept[u]", 2, 1)
        true_slope = pm.Normal("true_slope[u, v]", 0, 1)
        rate = pm.math.exp(true_intercept + true_slope * covariate)
        true = pm.Poisson("true[u]", rate, initval=reading.clip(0).astype(int) + 1)

        if isinstance(mean_missed, tuple):
            mean_missed = pm.Gamma("error_mu[u]", *mean_missed)
        pm.Potential("reading[u]", pm.logp(pm.Poisson.dist(mean_missed), true - reading.astype(int)))

        intercept = pm.Normal("Intercept", 0, 10)
        slope = pm.Normal("u", 0, 5)
        covariate_slope = pm.Normal("v", 0, 5)
        interaction = pm.Normal("u:v", 0, 5)
        mean = intercept + slope * true + covariate_slope * covariate + interaction * true * covariate
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=outcome)
    return model


if __name__ == "__main__":
    from bayesme import simulate_regression

    data = simulate_regression(5, n=200, seed=1)
    model = build(data.y, data.u, data.v, mean_missed=1.5)
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
