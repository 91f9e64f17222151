"""Logistic regression on the category of an exposure that several labs read, with every true exposure explicit.

    true      ~ Normal(true_intercept[study] + true_slope * covariate, true_sd)
    local     ~ Normal(true, lab_sd[study])
    reference ~ Normal(true, lab_sd[-1]), for those who were re-assayed
    outcome   ~ Bernoulli(logit = intercept[study] + effect[category of true])

NUTS cannot feel a cut, so it mixes slowly here, though to the right answer. The priors suit an exposure of SD 1 to 5.
Run as a script, it regresses diabetes on three categories of HDL cholesterol.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

PARAMETERS = ["Intercept", "x", "true_intercept", "true_slope[w]", "true_sd", "lab_sd"]


def build(outcome, local, reference, study, covariate, cuts):
    """`study` counts from 0, and `reference` is NaN where there is none."""
    outcome, local, reference, study, covariate = map(np.asarray, (outcome, local, reference, study, covariate))
    studies, again = int(study.max()) + 1, ~np.isnan(reference)
    with pm.Model() as model:
        true_intercept = pm.Normal("true_intercept", 0, 10, shape=studies, initval=np.full(studies, local.mean()))
        true_slope = pm.Normal("true_slope[w]", 0, 5)
        true_sd = pm.HalfNormal("true_sd", 5, initval=local.std() / 2)
        true = pm.Normal("true[x]", true_intercept[study] + true_slope * covariate, true_sd, initval=local)

        lab_error_centre = pm.Normal("lab_error_centre", 0, 1)
        lab_error_spread = pm.Gamma("lab_error_spread", 3, 6)
        lab_sd = pm.LogNormal("lab_sd", lab_error_centre, lab_error_spread, shape=studies + 1)
        pm.Normal("reading[x]", true, lab_sd[study], observed=local)
        pm.Normal("reading[reference]", true[again], lab_sd[-1], observed=reference[again])

        intercept = pm.Normal("Intercept", 0, 2.5, shape=studies)
        effect = pm.Normal("x", 0, 2.5, shape=len(cuts))
        category = (true[:, None] >= np.asarray(cuts)).sum(axis=1)
        pm.Bernoulli("y", logit_p=intercept[study] + pt.concatenate([[0], effect])[category], observed=outcome)
    return model


if __name__ == "__main__":
    from bayesme import datasets

    people = datasets.load("hdl_labs")
    columns = people.diabetes, people.hdl / 10, people.reference / 10, people.study.factorize()[0], people.sex == "male"
    print(az.summary(pm.sample(model=build(*columns, [4, 6]), chains=4, random_seed=1), var_names=PARAMETERS))
