"""Regressions in matched sets, against conditional logistic regression, brute force and known truths."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayesme as bm
from tests.support import assert_near_truth, outside, per_unit

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
REPLICATED = {"x": bm.Classical(replicates=["x", "again"])}


def study(sets=700, size=3, seed=1):
    """Each set's case is drawn from many like its controls, in proportion to the odds."""
    rng = np.random.default_rng(seed)
    shape = (sets, 60 + size)
    true, z = rng.normal(rng.normal(0, 0.6, (sets, 1)), 0.8, shape), rng.normal(size=shape)
    smokes = 1 * (rng.random(shape) < 0.4)
    case = (0.8 * true + 0.6 * smokes - 0.3 * z + rng.gumbel(size=shape))[:, size:].argmax(axis=1) + size
    kept = np.arange(sets)[:, None], np.column_stack([case, np.tile(np.arange(size - 1), (sets, 1))])
    data = pd.DataFrame({"true": true[kept].ravel(), "smokes": smokes[kept].ravel(), "z": z[kept].ravel()})
    data = data.assign(set=data.index // size, y=1 * (data.index % size == 0))
    data = data.assign(x=rng.normal(data.true, 0.6), again=rng.normal(data.true, 0.6))
    return data.assign(c=data.smokes ^ (rng.random(len(data)) < 0.1), gold=data.true.where(data.index % 4 == 0))


def build(data, formula="y ~ x + z", **options):
    return bm.ErrorRegression(
        formula, data, **{"errors": REPLICATED, "family": "bernoulli", "matched_set": "set"} | options
    )


@pytest.mark.parametrize("method", ["naive", "mle"])
def test_infert_has_clogits_answer(method):
    model = bm.ErrorRegression(
        "case ~ spontaneous + induced + strata(pooled.stratum)", outside("infert.csv"), errors={}, family="bernoulli"
    )
    expected = [[2.02789, 1.42651], [0.34601, 0.35028]]
    np.testing.assert_allclose(model.fit(method).summary()[["estimate", "sd"]].T, expected, atol=2e-4)


def test_the_naive_fit_is_conditional_logistic_regression():
    data = study(100)
    columns = data[["x", "z"]].assign(x=(data.x + data.again) / 2)
    theirs = sm.ConditionalLogit(data.y, columns, groups=data.set).fit(method="newton", disp=False)
    np.testing.assert_allclose(
        build(data).fit("naive").summary()[["estimate", "sd"]].T, [theirs.params, theirs.bse], atol=2e-4
    )


@pytest.mark.parametrize("term", ["x", "tanh(x)", "x:z"])
def test_the_likelihood_is_that_of_brute_force(term):
    """Some rows are validated, some have no reading, and one set has two cases."""
    data = study(10)
    data.loc[[1, 5], "x"], data.loc[4, "y"] = np.nan, 1
    errors = {"x": bm.Classical(0.6, mean=0.0, validation="gold")}
    true_value = bm.TrueValue("normal", mean="~ z", sd="~ 1")
    model = build(data, f"y ~ {term} + z", errors=errors, latent={"x": true_value})
    values = {
        "Intercept": 0.0,
        term: 0.8,
        "z": -0.3,
        "true_intercept[x]": 0.1,
        "true_slope[x, z]": 0.2,
        "true_sd[x]": 0.8,
    }
    values |= {name: 0.5 for name in model.priors.index if "|set" in name}

    def odds(x, z):
        return np.exp(0.8 * {"x": x, "tanh(x)": np.tanh(x), "x:z": x * z}[term] - 0.3 * z)

    grid, effects = np.linspace(-9, 9, 901)[:, None], np.linspace(-3, 3, 121)
    expected = []
    for _, members in data.groupby("set"):
        product, mean_odds = stats.norm.pdf(effects, 0, 0.5) * 0.05, []
        for row in members.itertuples():
            controls = stats.norm(0.1 + 0.2 * row.z + effects, 0.8)
            at, weight = (grid, 0.02) if np.isnan(row.gold) else (np.array([[row.gold]]), 1)
            reading = 1 if np.isnan(row.x) else stats.norm.pdf(row.x, at, 0.6)
            product = product * weight * (controls.pdf(at) * reading * odds(at, row.z) ** row.y).sum(axis=0)
            mean_odds.append(0.02 * (controls.pdf(grid) * odds(grid, row.z)).sum(axis=0))
        choices = sum(np.prod(chosen, axis=0) for chosen in combinations(mean_odds, members.y.sum()))
        expected.append(np.log((product / choices).sum()))
    np.testing.assert_allclose(per_unit(model, values), expected, atol=2e-3)


def test_a_replicated_exposure_is_corrected():
    fit = build(study()).fit(seed=1)
    assert_near_truth(fit, {"x": 0.8, "z": -0.3, "error_sd[x]": 0.6})
    assert np.corrcoef(fit.latent(draws=50)["x"].mean(["chain", "draw"]), study().true)[0, 1] > 0.88
    at_mean = pd.DataFrame({"x": [(study().x + study().again).mean() / 2], "z": study().z.mean()})
    assert fit.predict(at_mean, true=True).estimate[0] == pytest.approx(1, abs=0.01)


@pytest.mark.thorough
def test_two_covariates_with_errors_of_different_kinds():
    errors = {"x": bm.Classical(validation="gold"), "c": bm.Misclassified(0.9, 0.9)}
    assert_near_truth(build(study(), "y ~ x + c + z", errors=errors).fit("mle"), {"x": 0.8, "c": 0.6, "z": -0.3})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"family": "poisson"}, "family='bernoulli'"),
        ({"formula": "y ~ x + set"}, "'set' is constant within every matched set"),
        ({"formula": "y ~ x + (1 | smokes)"}, r"do not take \(1 \| smokes\)"),
        ({"formula": "y ~ x + strata(smokes)"}, "each name the matched sets"),
        ({"frequency": "smokes"}, "do not take frequency="),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(ValueError, match=words):
        build(study(30), **changes)
