"""Simulated studies whose errors are correlated, unequal, floored or top-coded. None tells its model so."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

import bayesme as bm

ROWS = 1000


def regression_study(formula, columns, errors, truth, **options):
    data = pd.DataFrame(columns)
    data.attrs = {"design": bm.ErrorRegression, "model": {"formula": formula, "errors": errors, **options}}
    data.attrs["truth"] = truth
    return data


def _replicated(*names):
    return {name: bm.Classical(replicates=[name + "1", name + "2"]) for name in names}


def correlated(seed, correlation=0.6):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=(2, ROWS))
    columns = {"y": rng.normal(0.5 * true[0])}
    for k in "12":
        errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], ROWS).T
        columns["x" + k], columns["u" + k] = true + errors
    return regression_study("y ~ x + u", columns, _replicated("x", "u"), {"u": 0.0, "x": 0.5})


def unequal(seed, sds=(0.5, 1.2)):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=ROWS), rng.integers(0, 2, ROWS)
    columns = {"y": rng.normal(0.5 * x), "g": group} | {"x" + k: rng.normal(x, np.take(sds, group)) for k in "12"}
    return regression_study("y ~ x * g", columns, _replicated("x"), {"x:g": 0.0, "x": 0.5})


def proportional(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.5, ROWS)
    columns = {"y": rng.poisson(np.exp(0.5 * x))} | {"x" + k: rng.normal(x, 0.4 * x) for k in "12"}
    return regression_study("y ~ x", columns, _replicated("x"), {"x": 0.5}, family="poisson")


def floored(seed):
    rng = np.random.default_rng(seed)
    x = rng.poisson(4, ROWS)
    columns = {"y": rng.normal(0.5 * x), "x": np.maximum(x - rng.poisson(3, ROWS), 0)}
    return regression_study("y ~ x", columns, {"x": bm.Undercount("Poisson", mu=3)}, {"x": 0.5})


def top_coded(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(10, 2, ROWS)
    columns = {"y": rng.normal(x, 2), "x": np.minimum(rng.normal(x), 11).round(2)}
    return regression_study("y ~ x", columns, {"x": bm.Classical(sd=1)}, {"x": 1.0})


STUDIES = {
    "errors correlate 0.6": correlated,
    "SD 0.5 or 1.2 by group": unequal,
    "a third top-coded": top_coded,
    "undercounts stop at 0": floored,
    "SD 0.4 of the true value": proportional,
}


def tertiles(seed, effect="line", people=5000):
    """One study whose lab has a reliability of 0.78. The truth is the top tertile's log odds ratio at exact values."""
    rng = np.random.default_rng(seed)
    cuts = [-0.43, 0.43]

    def risk(x):
        return expit(-1 + (0.7 * x if effect == "line" else 0.75 * np.digitize(x, cuts)))

    x = rng.normal(size=people)
    reference = np.where(rng.random(people) < 0.2, rng.normal(x, 0.4), np.nan)
    data = pd.DataFrame({"y": rng.binomial(1, risk(x)), "x": rng.normal(x, 0.53), "reference": reference})
    everyone = ndtri(np.linspace(0, 1, 100_001)[1:-1])
    lowest, highest = (logit(risk(everyone[np.digitize(everyone, cuts) == k]).mean()) for k in (0, 2))
    model = {"formula": "y ~ x", "exposure": "x", "reference": "reference", "cuts": cuts}
    data.attrs = {"design": bm.LabCalibration, "model": model, "truth": {"x[3]": highest - lowest}}
    return data
