"""The papers' designs that the library's own simulators do not cover."""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.estimators.labs.first_stage import fit_first_stage
from bayesme.estimators.labs.study import LabStudy
from bayesme.model.families.shapes import SHAPES


def negative_variance(seed):
    """Scenario II of Cheng and Wang's Table S8: data sets are drawn until a variance comes out negative."""
    rng = np.random.default_rng(seed)
    while True:
        data = bm.simulate_labs(studies=2, reassays=30, odds_ratio=3, error_variance=(0, 0), seed=rng.integers(2**53))
        sds = np.sqrt(rng.uniform([1.5, 0.25, 1.5], [2.5, 0.75, 2.5]))
        data["x"], data["reference"] = rng.normal(data.x, sds[data.study]), rng.normal(data.reference, sds[0])
        with warnings.catch_warnings(action="ignore"):
            model = fittable(bm.LabCalibration(data=data, **data.attrs["model"])).built
            if fit_first_stage(LabStudy.of(model)).at_zero:
                return data


def lognormal_labs(seed, error_variance):
    """Cheng and Wang's Table S12, which does not give the labs' errors."""
    rng, study = np.random.default_rng(seed), np.repeat(np.arange(1, 6), 1000)
    true = np.exp(rng.normal(rng.normal(4.5, 0.1, 6)[study], 0.1))
    cuts = np.quantile(true, [0.33, 0.66])
    effects = np.log(3) * np.digitize(true, cuts) / 2
    y = rng.binomial(1, expit(brentq(lambda level: expit(level + effects).mean() - 0.25, -9, 9) + effects))
    sds = np.sqrt(error_variance * rng.uniform(0.75, 1.25, 6))
    data = pd.DataFrame({"study": study, "y": y, "x": rng.normal(true, sds[study])})
    again = (data.y == 0) & ((1 - data.y).groupby(study).cumsum() <= 100)
    data["reference"] = np.where(again, rng.normal(true, sds[0]), np.nan)
    columns = {"exposure": "x", "reference": "reference", "study": "study"}
    model = {"formula": "y ~ x", **columns, "cuts": cuts.tolist(), "transform": "log"}
    data.attrs = {"design": bm.LabCalibration, "model": model, "truth": {"x[3]": np.log(3)}}
    return data


def shaped_regression(seed, shape, outcome="logistic", rows=500):
    """Classical error of a known SD, which leaves the reading a reliability of two thirds."""
    rng = np.random.default_rng(seed)
    true = SHAPES[shape](rng, rows)
    formula, family, truth, draw = {
        "linear": ("y ~ x", "gaussian", {"x": 1.0}, lambda: rng.normal(true)),
        "logistic": ("y ~ x", "bernoulli", {"x": 1.0}, lambda: rng.binomial(1, expit(true - 1))),
        "Poisson": ("y ~ x", "poisson", {"x": 0.4}, lambda: rng.poisson(np.exp(0.4 * true))),
        "curve": ("y ~ x + I(x**2)", "gaussian", {"I(x ** 2)": 0.3}, lambda: rng.normal(true + 0.3 * true**2)),
    }[outcome]
    data = pd.DataFrame({"y": draw(), "x": rng.normal(true, np.sqrt(0.5))})
    model = {"formula": formula, "errors": {"x": bm.Classical(sd=np.sqrt(0.5))}, "family": family}
    data.attrs = {"design": bm.ErrorRegression, "model": model, "truth": truth}
    return data


def _linear(data, formula, error, truth):
    data.attrs = {"design": bm.ErrorRegression, "model": {"formula": formula, "errors": {"x": error}}, "truth": truth}
    return data


def unequal_spread(seed, by, rows=1000):
    """The true SD is 0.8 and 1.2 in two groups, or at one SD either side of a continuous covariate's mean."""
    rng = np.random.default_rng(seed)
    g = rng.integers(2, size=rows) if by == "group" else rng.standard_normal(rows)
    true = rng.normal(0, 0.8 * 1.5 ** (g if by == "group" else (g + 1) / 2))
    data = pd.DataFrame({"y": rng.normal(true, 0.7), "x": rng.normal(true, 0.6), "g": g})
    return _linear(data, "y ~ x * g", bm.Classical(sd=0.6), {"x:g": 0.0})


def drifting_replicates(seed, rows=400):
    """The second reading is higher by one SD of the true values."""
    rng = np.random.default_rng(seed)
    true = rng.standard_normal(rows)
    data = pd.DataFrame({"y": rng.normal(true), "x1": rng.normal(true, 0.4), "x2": rng.normal(true + 1, 0.4)})
    return _linear(data, "y ~ x", bm.Classical(replicates=["x1", "x2"]), {"x": 1.0})


def unequal_studies(seed):
    """The last study's true SD is twice the first's, and the labs are alike."""
    options = {"studies": 3, "people": 300, "reassays": 60, "error_variance": (2, 2)}
    return bm.simulate_labs(**options, true_variance=[1.5, 3, 6], seed=seed)
