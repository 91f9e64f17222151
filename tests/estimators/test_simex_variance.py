"""SIMEX's default standard error, against the spread of its own estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesme as bm
from bayesme.estimators.regression.remeasure import Path
from bayesme.estimators.regression.simex_variance import jackknife
from evidence.simex_spread import STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
REPEATS, QUICK = 150, {"replicates": 20, "lambdas": [0.5, 1, 1.5, 2]}


def fitted_slopes(study, repeats, **options):
    rows = []
    for seed in range(5000, 5000 + repeats):
        data = STUDIES[study](seed=seed)
        fit = bm.ErrorRegression(data=data, **data.attrs["model"]).fit("simex", seed=seed, **options)
        rows.append(fit.summary().loc["u"])
    return pd.DataFrame(rows)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("study", "extrapolant"),
    [
        ("Poisson, 100 rows", "quadratic"),
        ("Poisson, 100 rows", "linear"),
        ("SD from 40 replicates", "quadratic"),
        ("Misclassification from 150 validated rows", "quadratic"),
    ],
)
def test_it_matches_the_spread(study, extrapolant):
    slopes = fitted_slopes(study, REPEATS, extrapolant=extrapolant, **QUICK)
    ratio = np.sqrt((slopes.sd**2).mean()) / slopes.estimate.std()
    assert ratio == pytest.approx(1, abs=3 / np.sqrt(2 * REPEATS))


@pytest.mark.thorough
def test_under_the_nonlinear_extrapolant_its_intervals_cover_the_typical_estimate():
    """Near the curve's pole the estimate and its standard error are unbounded, so their moments say little."""
    slopes = fitted_slopes("Poisson, 100 rows", REPEATS, extrapolant="nonlinear", **QUICK)
    covers = (slopes.lower < slopes.estimate.median()) & (slopes.upper > slopes.estimate.median())
    assert covers.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / REPEATS))


@pytest.mark.thorough
@pytest.mark.parametrize("study", ["SD from 40 replicates", "Mean and SD from an outside study of 40"])
def test_with_a_learned_error_it_is_the_bootstraps(study):
    data = STUDIES[study](seed=1)
    model, options = (
        bm.ErrorRegression(data=data, **data.attrs["model"]),
        {"seed": 1, "lambdas": [1, 2], "replicates": 50},
    )
    sandwich, bootstrap = (model.fit("simex", se=se, **options).summary().sd for se in (None, "bootstrap"))
    assert sandwich.to_numpy() == pytest.approx(bootstrap.to_numpy(), rel=3 / np.sqrt(2 * 200))
    known = model.update(priors={"error_sd[u]": 0.6}).fit("simex", **options).summary().sd
    assert known["u"] < 0.7 * sandwich["u"]


def test_with_no_error_to_add_it_is_statsmodels_hc2():
    import statsmodels.formula.api as smf

    data = bm.simulate_regression(3, n=60, seed=1)
    fit = bm.ErrorRegression("y ~ u * v", data, errors={"u": bm.Classical(sd=1e-9)}).fit("simex", seed=1, replicates=2)
    assert fit.summary().sd[:4].to_numpy() == pytest.approx(
        smf.ols("y ~ u * v", data).fit().HC2_se.to_numpy(), rel=1e-5
    )


def test_the_jackknife_leaves_out_refits_that_failed():
    lambdas, replicates = np.array([0, 1, 2.0]), np.random.default_rng(0).normal(size=(10, 3, 2))
    path = Path(replicates.mean(axis=0), replicates, np.tile(5 * np.eye(2), (3, 1, 1)), None)
    with_failures = replace(path, replicates=np.vstack([replicates, np.full((10, 3, 2), np.nan)]))
    np.testing.assert_allclose(jackknife(np.asarray, with_failures, lambdas), jackknife(np.asarray, path, lambdas))
