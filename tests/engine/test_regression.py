"""The likelihood, the true values and the predictions against brute force."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import PerUnit
from bayesme.workflow.fits.predicting import Fitted, predictor_for
from tests.cases.regression import CASES, Case
from tests.support import Z, accepted_level, per_unit, per_unit_as_fitted, true_values


@pytest.fixture(scope="module", params=CASES, ids=lambda options: "-".join(map(str, options.values())))
def case(request):
    return Case(**request.param, rows=30)


def built(case, **options):
    with warnings.catch_warnings():
        # Thirty rows can by chance look too even for their error.
        warnings.simplefilter("ignore", bm.IdentificationWarning)
        return case.model(**options)


def test_likelihood(case):
    model, expected = built(case), case.log_likelihood(case.truth)
    assert per_unit_as_fitted(model, case.truth).sum() == pytest.approx(expected.sum(), abs=0.11)
    # The grid itself is good to about 1e-4 where the outcome is precise.
    tolerance = 2e-3 if case.precise else 1e-5
    assert per_unit(model, case.truth, tolerance) == pytest.approx(expected, abs=tolerance)


@pytest.mark.thorough
def test_true_values_follow_their_conditional_distribution(case):
    model, count = built(case), 400
    drawn = true_values(model, case.truth, count, seed=0)["u"]
    rng, ranks = np.random.default_rng(0), []
    for row, values in list(zip(case.data.itertuples(), drawn.T, strict=True))[2:10]:
        grid, log_weights = case.joint(case.truth, row)
        weights = softmax(log_weights)
        if case.whole:
            at = np.searchsorted(grid, values)
            assert np.array_equal(grid[at], values)
            ranks.append(weights.cumsum()[at] - rng.random(count) * weights[at])
        else:
            assert len(np.unique(values)) == count
            ranks.append(np.interp(values, grid, weights.cumsum() - weights / 2))
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 1e-5


@pytest.mark.thorough
def test_prediction_integrates_the_true_value_out(case):
    model, rows = built(case), case.data.iloc[4:8]
    arrays = fittable(model).built
    blocks = predictor_for(arrays)(Fitted(arrays, "bayes", 0, group_plan=None), rows).blocks
    predicted = PerUnit(model._space.names, blocks)(np.array([[case.truth[n] for n in model._space.names]]))[0]
    expected = np.array([np.atleast_1d(case.mean_outcome(case.truth, row)) for row in rows.itertuples()]).T
    if case.family == "poisson" and case.latent == "lognormal":
        pytest.skip("exp of a lognormal has too long a tail for the grid")
    assert predicted == pytest.approx(expected, rel=2e-3, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("error", ["classical", "floored", "halfnormal_under", "detection"])
def test_maximum_likelihood_is_the_maximum_of_the_brute_force_likelihood(error):
    case = Case("poisson", error, rows=50)
    fit = case.model().fit("mle")
    table = fit.summary()
    best = table.estimate.to_dict()
    top = case.log_likelihood(best).sum()
    assert fit.log_likelihood == pytest.approx(top, abs=0.02)
    assert fit.aic == pytest.approx(2 * len(best) - 2 * fit.log_likelihood)
    for side in (-0.05, 0.05):
        assert case.log_likelihood({**best, "u": best["u"] + side * table.sd["u"]}).sum() < top


def test_error_parameter_with_a_prior_gives_the_likelihood_of_the_same_number():
    for name, prior, value in [
        (
            "floored",
            bm.Undercount("Poisson", mu=bm.Prior("Gamma", mu=4, sigma=1), floor=2),
            {"error_mu[u]": 4},
        ),
        ("detection", bm.Detection(p=bm.Prior("Beta", alpha=7, beta=3)), {"error_p[u]": 0.7}),
        ("berkson", bm.Berkson(sd=bm.Prior("HalfNormal", sigma=1)), {"error_sd[u]": 1.2}),
        (
            "uniform_under",
            bm.Undercount("Uniform", lower=1, upper=bm.Prior("Gamma", mu=4, sigma=0.3)),
            {"error_upper[u]": 4},
        ),
    ]:
        case = Case("poisson", name, "negative_binomial" if name == "floored" else None, rows=20)
        model = case.model().update(errors={"u": prior})
        assert per_unit(model, case.truth | value) == pytest.approx(case.log_likelihood(case.truth), abs=1e-5)


def test_large_counts_are_summed_in_strides():
    rng = np.random.default_rng(0)
    true = rng.negative_binomial(5, 5 / 20_005, 20)
    data = pd.DataFrame({"y": rng.normal(np.log(true), 0.3), "u": rng.binomial(true, 0.6)})
    model = bm.ErrorRegression("y ~ log(u)", data, errors={"u": bm.Detection(p=0.6)})
    values = {
        "Intercept": 0,
        "log(u)": 1,
        "sigma": 0.3,
        "true_intercept[u]": np.log(2e4),
        "true_dispersion[u]": 0.2,
    }
    u = np.arange(1, 90_000)[:, None]
    joint = stats.nbinom.logpmf(u, 5, 5 / 20_005) + stats.binom.logpmf(data.u.to_numpy(), u, 0.6)
    expected = logsumexp(joint + stats.norm.logpdf(data.y.to_numpy(), np.log(u), 0.3), axis=0)
    assert fittable(model).likelihood.at(accepted_level(model, values)).cost < 100 * len(data)
    assert per_unit_as_fitted(model, values) == pytest.approx(expected, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ a * b"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_two_covariates_with_replicates_validation_and_gaps(formula, family):
    rng, n = np.random.default_rng(0), 24
    a = rng.normal(size=n)
    b = 0.7 * a + rng.normal(0, 0.7, n)
    y = rng.normal(a, 0.8) if family == "gaussian" else rng.random(n) < expit(a)
    data = pd.DataFrame(
        {"y": y, "a1": rng.normal(a, 0.5), "a2": rng.normal(a, 0.5), "b": rng.normal(b + 0.2, 0.4), "bv": b}
    )
    data.loc[6:, "bv"] = data.loc[::3, "a2"] = data.loc[[0, 9], "a1"] = data.loc[[1, 9, 10], "b"] = np.nan
    errors = {"a": bm.Classical(replicates=["a1", "a2"]), "b": bm.Classical(validation="bv")}
    model = bm.ErrorRegression(formula, data, errors=errors, family=family, latent="normal")
    product = 0.4 * ("*" in formula)
    values = {
        "Intercept": 0.1,
        "a": 1,
        "b": -0.5,
        "a:b": product,
        "sigma": 0.8,
        "error_sd[a]": 0.5,
        "error_sd[b]": 0.4,
    }
    values |= {"error_mean[b]": 0.2, "true_intercept[a]": 0, "true_sd[a]": 1}
    values |= {"true_intercept[b]": 0.1, "true_slope[b, a]": 0.7, "true_sd[b]": 0.7}
    draws = true_values(model, values, 2000, seed=0)

    grid, step = np.linspace(-7, 7, 281, retstep=True)
    expected = []
    for i, row in enumerate(data.itertuples()):
        first, second = np.meshgrid(grid, grid if np.isnan(row.bv) else row.bv)
        total = stats.norm.logpdf(first) + stats.norm.logpdf(second, 0.1 + 0.7 * first, 0.7)
        for reading, mean, sd in ((row.a1, first, 0.5), (row.a2, first, 0.5), (row.b, second + 0.2, 0.4)):
            total += np.nan_to_num(stats.norm.logpdf(reading, mean, sd))
        predictor = 0.1 + first - 0.5 * second + product * first * second
        total += (
            stats.norm.logpdf(row.y, predictor, 0.8)
            if family == "gaussian"
            else stats.bernoulli.logpmf(row.y, expit(predictor))
        )
        expected.append(logsumexp(total) + np.log(step) * (1 + np.isnan(row.bv)))
        for moment in (lambda u, v: u, lambda u, v: v, lambda u, v: u * v, lambda u, v: v**2):
            drawn = moment(draws["a"][:, i], draws["b"][:, i])
            assert abs(drawn.mean() - (softmax(total) * moment(first, second)).sum()) < Z * stats.sem(drawn) + 1e-9
    assert per_unit(model, values) == pytest.approx(expected, abs=1e-5)
