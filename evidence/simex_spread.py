"""Studies in which SIMEX's standard error is set against the spread of its estimates."""

from functools import partial

import numpy as np
import pandas as pd

import bayesme as bm

EXTRAPOLANTS = ("quadratic", "linear", "nonlinear", "loess")


def _study(table, formula, error, slope=1.0):
    latent = None if isinstance(error, bm.Misclassified) else "normal"
    model = {"formula": formula, "errors": {"u": error}, "latent": latent}
    table.attrs = {"design": bm.ErrorRegression, "model": model, "truth": {"u": slope}}
    return table


def learned(source, *, seed, rows=1000):
    """A precise outcome, so that most of the doubt is about the error."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=rows)
    table = pd.DataFrame({"y": rng.normal(true, 0.5), "u": rng.normal(true, 0.6)})
    if source == "outside":
        others = rng.normal(size=40)
        outside = bm.ValidationStudy({"u": rng.normal(others, 0.6), "gold": others}, true="gold")
        return _study(table, "y ~ u", bm.Classical(validation=outside))
    table["again"] = np.where(table.index < 40, rng.normal(true, 0.6), np.nan)
    error = bm.Classical(replicates=["u", "again"], shift=False)
    if source == "replicates":
        return _study(table, "y ~ u", error)
    wait = rng.exponential(np.exp(-0.7 * true))
    return _study(table.assign(time=wait.clip(max=1), died=(wait < 1) * 1), "Surv(time, died) ~ u", error, 0.7)


def misclassified(*, seed, rows=1000):
    rng = np.random.default_rng(seed)
    true = rng.binomial(1, 0.4, rows)
    table = pd.DataFrame({"y": rng.normal(true, 0.5), "u": np.where(rng.random(rows) < 0.15, 1 - true, true)})
    return _study(
        table.assign(gold=np.where(table.index < 150, true, np.nan)), "y ~ u", bm.Misclassified(validation="gold")
    )


def clustered(*, seed, groups=10, size=20):
    rng = np.random.default_rng(seed)
    site, true = np.arange(groups).repeat(size), rng.normal(size=groups * size)
    y = rng.normal(true + rng.normal(0, 0.5, groups)[site], 0.5)
    table = pd.DataFrame({"site": site, "y": y, "u": rng.normal(true, 0.7)})
    return _study(table, "y ~ u + (1 | site)", bm.Classical(sd=0.7))


STUDIES = {
    "Poisson, 100 rows": partial(bm.simulate_regression, 11, n=100),
    "SD from 40 replicates": partial(learned, "replicates"),
    "Mean and SD from an outside study of 40": partial(learned, "outside"),
    "Cox, SD from 40 replicates": partial(learned, "survival", rows=400),
    "Misclassification from 150 validated rows": misclassified,
    "10 groups of 20": clustered,
}
