"""Survival outcomes: the first answer beside the explicit model's, and the growth with the number of rows."""

import pandas as pd

import bayesme as bm
from bayesme.studies.repeats import build
from benchmarks import harness
from benchmarks.harness import isolated, sooner
from evidence.cohorts import cohort
from models import survival

FILE, EXACT = harness.DATA / "nhanes3_survival.csv", ["sex", "age", "smoke", "diabetes"]


def nhanes():
    return pd.read_csv(FILE).dropna(subset=["sbp1", "smoke"])


def ours(family, same):
    """The `same` model as the explicit one has normal true values with one SD, and no shift."""
    data, formula = nhanes(), f"Surv(t, d) ~ sbp + {' + '.join(EXACT)}"
    errors = {"sbp": bm.Classical(replicates=["sbp1", "sbp2"], shift=False if same else None)}
    latent = bm.TrueValue("normal", sd="~ 1") if same else None
    return harness.ours(lambda: bm.ErrorRegression(formula, data, errors=errors, family=family, latent=latent))


def explicit():
    data = nhanes()
    columns = (data[own].to_numpy() for own in ("t", "d", ["sbp1", "sbp2"], EXACT))
    return harness.explicit(lambda: survival.build(*columns), survival.PARAMETERS)


def first_answers():
    if not FILE.exists():
        return
    mine, cold = isolated(ours, "weibull", True, cold=True)["seconds"], isolated(explicit, cold=True)["seconds"]
    # The first run fills the lasting cache.
    warm = min(isolated(explicit)["seconds"] for _ in range(2))
    yield sooner("NHANES III, Weibull: first answer", mine, cold, "explicit", 10)
    yield sooner("The same", mine, warm, "explicit with a warm cache", 3)
    default = isolated(ours, "cox", False, cold=True)["seconds"]
    yield sooner("The same data with our defaults: Cox, a shift, skewed true values", default, cold, "explicit Weibull")


def our_size(rows):
    data = cohort(1, rows, 0.3)
    return harness.ours(lambda: build(data))


def sizes():
    yield from harness.growth("Cox, rows", {rows: isolated(our_size, rows) for rows in (2000, 20_000, 200_000)})
