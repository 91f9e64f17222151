"""Matched sets with one case each, whose exposure several biased labs read, with every true exposure explicit.

    a control's true value ~ Normal(true_intercept[study] + covariates @ true_slopes + the set's effect, true_sd)
    a case's               ~ the same, tilted by exp(slope * true), which moves its mean by slope * true_sd**2
    who is the case        ~ in proportion to each member's mean odds
    a lab's reading        ~ Normal(lab_shift + lab_slope * true, lab_sd)

The priors suit an exposure whose SD is about 1. Run as a script, it fits diabetes on HDL cholesterol in pairs.
"""

import arviz as az
import numpy as np
import pymc as pm

PARAMETERS = ["x", "true_intercept", "true_slope", "true_sd", "set_sd", "lab_sd"]


def build(local, reference, study, covariates, lab_bias=True, lab_error_spread=None):
    """Arrays are (sets, members, ...) with the case first, but `study`, which has one entry a set and counts from 0."""
    labs, again = int(study.max()) + 2, ~np.isnan(reference)
    # A set's effect may depend on its members' covariates, as well as each member's own value.
    covariates = np.concatenate([covariates, 0 * covariates + covariates.mean(axis=1, keepdims=True)], axis=2)
    with pm.Model() as model:
        slope = pm.Normal("x", 0, 2.5)
        true_intercept = pm.Normal("true_intercept", 0, 10, shape=labs - 1, initval=np.full(labs - 1, local.mean()))
        true_slopes = pm.Normal("true_slope", 0, 2.5, shape=covariates.shape[2])
        true_sd, set_sd = pm.HalfNormal("true_sd", 2), pm.HalfNormal("set_sd", 1)
        effect = pm.Deterministic("set_effect", set_sd * pm.Normal("set_residual", shape=len(study)))
        mean = (true_intercept[study] + effect)[:, None] + (covariates * true_slopes).sum(axis=2)
        true = pm.Normal(
            "true[x]", mean + slope * true_sd**2 * (np.arange(local.shape[1]) == 0), true_sd, initval=local
        )
        pm.Categorical("y", logit_p=slope * mean, observed=np.zeros(len(study), dtype=int))

        lab_error_centre = pm.Normal("lab_error_centre", 0, 1)
        lab_error_spread = lab_error_spread or pm.Gamma("lab_error_spread", 3, 6)
        lab_sd = pm.LogNormal("lab_sd", lab_error_centre, lab_error_spread, shape=labs)
        lab_shift, lab_slope = np.zeros(labs), np.ones(labs)
        if lab_bias:
            shift_sd, slope_sd = pm.Gamma("shift_sd", 2, 5), pm.Gamma("slope_sd", 2, 15)
            lab_shift = pm.Deterministic("lab_shift", shift_sd * pm.Normal("shifts", shape=labs))
            lab_slope = pm.Deterministic("lab_slope", pm.math.exp(slope_sd * pm.Normal("log_slopes", shape=labs)))
        own = study[:, None]
        pm.Normal("reading[x]", lab_shift[own] + lab_slope[own] * true, lab_sd[own], observed=local)
        pm.Normal(
            "reading[reference]", lab_shift[-1] + lab_slope[-1] * true[again], lab_sd[-1], observed=reference[again]
        )
    return model


def by_set(people, sets, outcome, columns):
    """`columns` of a table as (sets, members, columns), the case first."""
    ordered = people.sort_values([sets, outcome], ascending=[True, False])
    return ordered[columns].to_numpy(dtype=float).reshape(people[sets].nunique(), -1, len(columns))


if __name__ == "__main__":
    from bayesme import datasets

    people = datasets.load("hdl_labs").dropna(subset="pair")
    people = people.assign(study=people.study.factorize()[0], age=(people.age - 60) / 10)
    table = by_set(people, "pair", "diabetes", ["hdl", "reference", "study", "age"])
    model = build(table[..., 0] / 15, table[..., 1] / 15, table[:, 0, 2].astype(int), table[..., 3:])
    print(az.summary(pm.sample(model=model, chains=4, random_seed=1), var_names=PARAMETERS))
