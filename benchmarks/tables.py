"""The real data of the benchmarks, or where it is absent, simulated data of the same shape."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm
from benchmarks import harness

ERROR_SD = np.sqrt(0.0063)
EXACT = ["chol_exam3", "age", "smoker"]
COVARIATES = ["physical", "ageblood", "smoke", "bmi0"]


def like_framingham(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "chol_exam3": rng.normal(228, 42, rows),
            "age": rng.normal(46, 8.6, rows),
            "smoker": rng.binomial(1, 0.77, rows),
        }
    )
    true = rng.normal(4.09 + 0.006 * data.age, 0.19)
    data["chd"] = rng.binomial(1, expit(-16.2 + 2 * true + data[EXACT] @ [0.0078, 0.054, 0.6]))
    return data.assign(sbp=rng.normal(true, ERROR_SD))


def framingham():
    if not (harness.DATA / "framingham.csv").exists():
        return like_framingham(1615)
    data = pd.read_csv(harness.DATA / "framingham.csv")
    return data.assign(sbp=np.log(data.filter(like="sbp_").mean(axis=1) - 50))


def deaths():
    if (file := harness.DATA / "nhanes3_survival.csv").exists():
        return pd.read_csv(file).dropna(subset=["sbp1", "smoke"])
    rng = np.random.default_rng(0)
    true, age = rng.standard_normal((2, 2667))
    data = pd.DataFrame(rng.binomial(1, 0.3, (2667, 3)), columns=["sex", "smoke", "diabetes"])
    first, second = rng.normal(true, 0.5, (2, 2667))
    lifetime = 2.5 * rng.weibull(1.4, 2667) * np.exp(-0.1 * true - 0.6 * age)
    readings = {"sbp1": first, "sbp2": np.where(rng.random(2667) < 0.1, second, np.nan)}
    return data.assign(age=age, t=lifetime.clip(max=1), d=(lifetime < 1).astype(int), **readings)


def normal_rows(rows):
    true, exact, residual, error = np.random.default_rng(0).standard_normal((4, rows))
    true = true + 0.3 * exact
    return pd.DataFrame({"y": 1 + true + exact + residual, "u": true + 0.5 * error, "v": exact})


def two_cohorts():
    if not (harness.DATA / "cheng_pooled_pseudo.csv").exists():
        data = bm.simulate_matched_labs(studies=2, sets=457, reassays=29, shift_sd=0, slope_sd=0, seed=1)
        return data.assign(
            physical=data.w,
            **dict(zip(COVARIATES[1:], np.random.default_rng(0).normal(size=(3, len(data))), strict=True)),
        )
    data = pd.read_csv(harness.DATA / "cheng_pooled_pseudo.csv")
    data[COVARIATES] = (data[COVARIATES] - data[COVARIATES].mean()) / data[COVARIATES].std()
    return data.assign(y=data.Y, x=data.HL / 20, reference=data.HC / 20, study=data.group, set=data.matchID)
