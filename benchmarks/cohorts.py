"""Studies as they really are, with no option given: skewed, wide, incomplete and grouped."""

import subprocess

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm
from benchmarks import harness, tables
from benchmarks.examples import heart_model


def wide_table(rows, exact, noisy, levels=0, seed=1):
    """A binary outcome, with correlated gamma true values that are each read twice."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, exact)), columns=[f"z{j}" for j in range(exact)])
    predictor, true = -1 + data @ rng.normal(0, 0.15, exact), np.zeros(rows)
    for j in range(noisy):
        true = 0.3 * data[f"z{j % exact}"] + 0.3 * true + (rng.gamma(2, size=rows) - 2) / np.sqrt(2)
        data[f"x{j}_1"], data[f"x{j}_2"] = rng.normal(true, 0.7, (2, rows))
        predictor += 0.5 * (-1) ** j * true
    if levels:
        site = rng.integers(levels, size=rows)
        data["site"] = [f"site {k}" for k in site]
        predictor += rng.normal(0, 0.3, levels)[site]
    return data.assign(y=rng.binomial(1, expit(predictor)))


def wide(rows, exact, noisy, levels=0, seed=1, **options):
    data = wide_table(rows, exact, noisy, levels, seed)
    errors = {f"x{j}": bm.Classical(replicates=[f"x{j}_1", f"x{j}_2"]) for j in range(noisy)}
    terms = [*errors, *data.filter(regex="^z|site")]
    return lambda: bm.ErrorRegression(f"y ~ {' + '.join(terms)}", data, errors=errors, family="bernoulli", **options)


def framingham(**options):
    data = tables.framingham()
    return lambda: heart_model(data, **options)


def nafld():
    data = pd.read_csv(harness.DATA / "nafld_cohort.csv")
    formula = f"Surv(years, status) ~ hdl + {' + '.join(data.loc[:, 'age':])}"
    errors = {"hdl": bm.Classical(replicates=["hdl1", "hdl2"])}
    return lambda: bm.ErrorRegression(formula, data, errors=errors, missing="impute")


def pbc(**options):
    data = pd.read_csv(harness.DATA / "pbc_baseline.csv")
    formula = (
        "Surv(years, dead) ~ alb + age + sex + log(bili) + edema"
        " + log(protime) + platelet + log(copper) + log(chol) + ascites + hepato + C(stage)"
    )
    errors = {"alb": bm.Classical(replicates=["alb1", "alb2"])}
    return lambda: bm.ErrorRegression(formula, data, errors=errors, missing="impute", **options)


def frailty():
    rng = np.random.default_rng(1)
    site, true = np.repeat(np.arange(15), 20), rng.normal(size=300)
    lifetime = rng.exponential(5 * np.exp(-0.7 * true - rng.normal(0, 0.5, 15)[site]))
    end = rng.uniform(2, 12, 300)
    data = pd.DataFrame({"site": site, "x": rng.normal(true, 0.6), "t": lifetime.clip(max=end), "e": lifetime < end})
    return lambda: bm.ErrorRegression("Surv(t, e) ~ x + (1 | site)", data, errors={"x": bm.Classical(sd=0.6)})


def nhanes_pools():
    people, pools = (pd.read_csv(harness.DATA / f"nhanes_2015_{name}.csv") for name in ("pool_members", "pools"))
    formula = "pcb153 ~ age + female + race"
    return lambda: bm.PooledRegression(formula, people, pool="pool", assays=pools, missing="drop")


def missing_category():
    rng = np.random.default_rng(6)
    person, visit = np.repeat(np.arange(200), 4), np.tile(np.arange(4), 200)
    category, effect = rng.integers(3, size=200), rng.normal(0, 0.7, 200)
    labels = pd.Series(np.array(["a", "b", "c"])[category]).where(rng.random(200) > 0.25)
    data = pd.DataFrame({"id": person, "visit": visit, "c": labels.to_numpy()[person]})
    data["y"] = rng.normal((category + effect)[person] + 0.2 * visit)
    return lambda: bm.ErrorRegression("y ~ c + visit + (1 | id)", data, errors={}, missing="impute")


def simulated(simulator):
    data = simulator(seed=2)
    return lambda: data.attrs["design"](data=data, **data.attrs["model"])


# By name: a title, a function that reads the data and returns one that builds the model, and the goal in seconds.
STUDIES = {
    "framingham": ("Framingham", framingham, 2),
    "wide1": ("2,000 rows, 15 exact covariates, 1 skewed and noisy", lambda: wide(2000, 15, 1), 4),
    "wide2": ("The same with 2", lambda: wide(2000, 15, 2), 8),
    "wide4": ("The same with 4", lambda: wide(2000, 15, 4), 15),
    "long": ("With 2, on 20,000 rows", lambda: wide(20_000, 15, 2), 30),
    "widest": ("With 2, among 40 covariates and a category of 50 levels", lambda: wide(2000, 40, 2, 50), 40),
    "nafld": ("Cox, 8,149 adults: HDL by its replicates, and missing BMI", nafld, 30),
    "pbc": ("Cox, 418 patients: albumin by its replicates, and seven incomplete confounders", pbc, 45),
    "frailty": ("Cox with a frailty, 300 rows in 15 sites", frailty, 8),
    "nhanes_pools": ("The NHANES pools", nhanes_pools, 8),
    "missing_category": ("200 people seen four times, a quarter with no category", missing_category, 15),
    "categories": ("Categories, 5 labs", lambda: simulated(bm.simulate_labs), 3),
    "matched": ("1,250 pairs, 10 biased labs", lambda: simulated(bm.simulate_matched_labs), 6),
}
# The goals are for a machine on which Framingham takes this many seconds with normal true values.
YARDSTICK = 0.6
PATIENCE = 180
NEED_FILES = ("nafld", "pbc", "nhanes_pools")


def fitted(name):
    return harness.ours(framingham(latent="normal") if name is None else STUDIES[name][1]())


def against_goals():
    scale = float(np.median([harness.isolated(fitted, None)["seconds"] for _ in range(3)])) / YARDSTICK
    for name, (title, _, goal) in STUDIES.items():
        if name in NEED_FILES and not harness.DATA.exists():
            continue
        baseline = f"the goal, {harness.figure(goal * scale)} s"
        try:
            found = harness.isolated(fitted, name, timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            yield [title, f"stopped at {PATIENCE} s", baseline, "", "≤ 1, **missed**"]
            continue
        ours = f"{harness.figure(found['seconds'])} s, {found['processor'] / found['seconds']:.1f} cores"
        yield harness.row(title, ours, baseline, found["seconds"] / (goal * scale), at_most=1)
