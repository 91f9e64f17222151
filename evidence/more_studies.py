"""Simulated studies with missing covariates, matched sets, an ordinal outcome or a classifier's labels."""

import numpy as np
from scipy.special import expit

import bayesme as bm
from evidence.real_errors import ROWS, regression_study


def missing(seed):
    """A number and a yes or no are each missing in about 30%, mostly where the outcome is high."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=ROWS)
    x, smoker = rng.normal(0.4 * z), 1.0 * (rng.random(ROWS) < expit(z))
    y = rng.normal(0.5 * x + 0.7 * smoker + 0.3 * z)
    x, smoker = (np.where(rng.random(ROWS) < expit(2 * y - 2), np.nan, values) for values in (x, smoker))
    columns = {"y": y, "x": x, "smoker": smoker, "z": z}
    return regression_study("y ~ x + smoker + z", columns, {}, {"x": 0.5}, missing="impute")


def matched(seed, sets=300, candidates=300):
    """Each set has two controls, and a case who is drawn from many like them in proportion to the odds."""
    rng = np.random.default_rng(seed)
    true, z = rng.normal(rng.normal(0, 0.6, (sets, 1)), 0.8, (sets, candidates)), rng.normal(size=(sets, candidates))
    case = 2 + (0.8 * true - 0.3 * z + rng.gumbel(size=true.shape))[:, 2:].argmax(axis=1)
    kept = np.arange(sets)[:, None], np.column_stack([case, np.tile([0, 1], (sets, 1))])
    columns = {"y": np.tile([1, 0, 0], sets), "set": np.arange(sets).repeat(3), "z": z[kept].ravel()}
    columns |= {name: rng.normal(true[kept].ravel(), 0.7) for name in ("x1", "x2")}
    errors = {"x": bm.Classical(replicates=["x1", "x2"])}
    return regression_study("y ~ x + z", columns, errors, {"x": 0.8}, family="bernoulli", matched_set="set")


def ordinal(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, ROWS))
    columns = {"y": np.digitize(rng.logistic(0.8 * x - 0.4 * z), [-1, 0.5, 2.5]), "x": rng.normal(x, 0.7), "z": z}
    return regression_study("y ~ x + z", columns, {"x": bm.Classical(sd=0.7)}, {"x": 0.8}, family="ordinal")


def labels(seed, rows=4000):
    """A classifier's mistakes follow the covariate, and a tenth of its labels are checked."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    true = rng.random(rows) < expit(0.8 * x - 0.5)
    columns = {"y": 1 * (rng.normal(3 * true + 0.5 * np.abs(x)) > 2), "x": x}
    columns["checked"] = np.where(np.arange(rows) < rows / 10, true, np.nan)
    return regression_study(
        "y ~ x", columns, {"y": bm.Misclassified(validation="checked")}, {"x": 0.8}, family="bernoulli"
    )
