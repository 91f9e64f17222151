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


def serum_pools():
    """A row for each person."""
    if not (harness.DATA / "nhanes_2015_pools.csv").exists():
        return bm.simulate_pooled(2, pools=265, size=8, seed=1)
    pools, people = (pd.read_csv(harness.DATA / f"nhanes_2015_{name}.csv") for name in ("pools", "pool_members"))
    people = people.merge(pools[["pool", "pcb180"]])
    return people.assign(y=people.pcb180, x1=(people.age - 45) / 10, x2=people.female)


def two_cohorts():
    """In units of about one SD, which the explicit model's priors need."""
    if not (harness.DATA / "cheng_pooled_pseudo.csv").exists():
        data = bm.simulate_matched_labs(studies=2, sets=457, reassays=29, shift_sd=0, slope_sd=0, seed=1)
        return data.assign(
            physical=data.w,
            **dict(zip(COVARIATES[1:], np.random.default_rng(0).normal(size=(3, len(data))), strict=True)),
        )
    data = pd.read_csv(harness.DATA / "cheng_pooled_pseudo.csv")
    data[COVARIATES] = (data[COVARIATES] - data[COVARIATES].mean()) / data[COVARIATES].std()
    return data.assign(y=data.Y, x=data.HL / 20, reference=data.HC / 20, study=data.group, set=data.matchID)
