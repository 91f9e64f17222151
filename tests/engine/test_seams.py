"""Options that a design has only because its components do, and the estimators that refuse them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import bayesme as bm
from bayesme.estimators.estimator import Estimator, requested_features
from tests.cases.joint import validated_captures
from tests.support import assert_near_truth, per_unit


@pytest.fixture(scope="module")
def heavy_tailed():
    rng = np.random.default_rng(1)
    true = rng.normal(size=400)
    data = pd.DataFrame({"y": 1 + true + 0.5 * rng.standard_t(2, 400), "x": rng.normal(true, 0.5)})
    return bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.5)}, family="student_t")


def test_a_student_t_outcome_recovers_the_truth_more_closely_than_a_gaussian(heavy_tailed, tmp_path):
    fit = heavy_tailed.fit(seed=1)
    assert_near_truth(fit, {"Intercept": 1, "x": 1, "sigma": 0.5, "nu": 2})
    assert fit.summary().sd["x"] < heavy_tailed.update(family="gaussian").fit("mle").summary().sd["x"]
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    assert str(bm.load(tmp_path / "fit.nc")) == str(fit)


def test_the_naive_student_t_fit_is_scipys_maximum_and_the_fit_with_no_error(heavy_tailed):
    data = heavy_tailed._arguments["data"]

    def loss(v):
        return -stats.t.logpdf(data.y, v[3], v[0] + v[1] * data.x, v[2]).sum()

    expected = optimize.minimize(loss, [1, 1, 1, 3], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}).x
    for fit in (heavy_tailed.fit("naive"), heavy_tailed.update(errors={"x": bm.Classical(sd=1e-4)}).fit("mle")):
        np.testing.assert_allclose(fit.summary().estimate[["Intercept", "x", "sigma", "nu"]], expected, rtol=2e-3)


def test_a_validated_animals_likelihood_is_that_of_its_true_value():
    model = validated_captures()
    values = {
        "Intercept": -1,
        "x": 0.9,
        "true_intercept[x]": 0.2,
        "true_sd[x]": 1.1,
        "error_sd[x]": 0.6,
        "error_mean[x]": 0.3,
    }
    grid = np.linspace(-8, 8, 1601)
    seen = stats.norm.pdf(grid, 0.2, 1.1) @ (1 - expit(1 - 0.9 * grid) ** 5) * 0.01
    expected = []
    for _, rows in model._arguments["captures"].data.groupby("id"):
        true, step = (rows.gold.dropna().to_numpy(), 1) if rows.gold.count() else (grid, 0.01)
        density = stats.norm.pdf(true, 0.2, 1.1) * stats.norm.pdf(
            rows.x.dropna().to_numpy()[:, None], true + 0.3, 0.6
        ).prod(axis=0)
        p = expit(0.9 * true - 1)
        expected.append(np.log(density @ (p ** len(rows) * (1 - p) ** (5 - len(rows))) * step / seen))
    np.testing.assert_allclose(per_unit(model, values), expected, atol=1e-5)


@pytest.mark.thorough
def test_capture_learns_the_errors_mean_from_a_validation_sample(tmp_path):
    model = validated_captures(size=500)
    fit = model.fit(seed=1)
    assert_near_truth(fit, {"N": 500, "x": 1, "Intercept": -1, "error_mean[x]": 0.4, "error_sd[x]": 0.5**0.5})
    known = model._arguments["captures"].data.groupby("id").gold.first().dropna()
    np.testing.assert_allclose(fit.latent(draws=2)["x"].sel(unit=known.index.to_numpy())[0, 0], known)
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    assert str(bm.load(tmp_path / "fit.nc")) == str(fit)


def test_an_animal_has_one_true_value():
    model = validated_captures()
    log = model._arguments["captures"].data.assign(gold=lambda own: own.x)
    with pytest.raises(bm.DataError, match="'gold' holds the true 'x', but differs between the rows of animals"):
        model.update(captures=bm.Captures.from_long(log, animal="id", occasion="occasion", occasions=5))


def test_an_estimator_refuses_by_name_what_it_does_not_list(heavy_tailed):
    assert heavy_tailed.methods == validated_captures().methods == ("bayes", "mle", "naive")
    with pytest.raises(bm.ModelError, match="'simex' does not apply: it does not support family='student_t'"):
        heavy_tailed.fit("simex")
    with pytest.raises(bm.ModelError, match=r"it does not support Classical\(validation=\)"):
        validated_captures().fit("ipwcs")


def test_an_argument_that_a_design_gains_is_refused_until_it_is_listed(heavy_tailed):
    def design(formula, data, *, weights=None, time=False): ...

    def refusal(supports, **arguments):
        features = requested_features(design, {"formula": "y ~ x", "data": [], **arguments})
        return Estimator(print, supports).refusal(features, heavy_tailed._space)

    assert refusal([], weights=None, time=False) is None
    assert refusal(["time="], weights="w", time=True) == "it does not support weights='w'"
    assert refusal(["weights="], weights="w") is None
