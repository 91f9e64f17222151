"""Small, weak and awkward studies: the ends of the intervals, against answers that share no sampler with ours."""

import logging
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base import progress
from evidence.awkward.verdicts import EXCUSES, TOLERANCE, judged
from tests.support import Z

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.IdentificationWarning", "ignore::bayesme.AssumptionWarning")


def weak_regression():
    rng = np.random.default_rng(0)
    true = rng.normal(size=60)
    data = pd.DataFrame({"y": 0.7 * true + rng.normal(size=60), "w": true + rng.normal(size=60)})
    return bm.ErrorRegression("y ~ w", data, errors={"w": bm.Classical(sd=1)})


def exact_slope_interval(model):
    """Outcome and reading are bivariate normal. The intercepts' priors are as good as flat, and integrate out."""
    data, scales = model._arguments["data"], (np.arange(100) + 0.5) / 50
    slope, sigma, true_sd = np.meshgrid(np.linspace(-6, 10, 401), scales, scales, indexing="ij", sparse=True)
    yy, yw, ww = (slope * true_sd) ** 2 + sigma**2, slope * true_sd**2, true_sd**2 + 1
    sums, determinant = np.cov(data.y, data.w) * (len(data) - 1), yy * ww - yw**2
    squares = (ww * sums[0, 0] - 2 * yw * sums[0, 1] + yy * sums[1, 1]) / determinant
    for name, values in {"w": slope, "sigma": sigma, "true_sd[w]": true_sd}.items():
        squares = squares + (values / model._space[name].prior.parameters["sigma"]) ** 2
    mass = (determinant ** (-(len(data) - 1) / 2) * np.exp(-squares / 2)).sum(axis=(1, 2))
    return np.interp([0.025, 0.975], (mass.cumsum() - mass / 2) / mass.sum(), slope.ravel())


def ends_and_errors(fit, name):
    table = fit.diagnostics().table.value
    errors = [table[f"Monte Carlo error of the {end} point of {name}"] for end in ("2.5%", "97.5%")]
    return fit.summary().loc[name, ["lower", "upper"]].to_numpy(), np.array(errors)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sampler", "seeds"),
    [
        ("auto", 3),
        pytest.param("auto", 24, marks=pytest.mark.thorough),
        pytest.param("nuts", 3, marks=pytest.mark.thorough),
    ],
)
def test_a_long_tail_is_not_cut_short(sampler, seeds):
    model = weak_regression()
    exact = exact_slope_interval(model)
    np.testing.assert_allclose(exact, [0.08, 2.23], atol=0.01)
    fits = [model.fit(seed=seed, sampler=sampler) for seed in range(seeds)]
    ends, errors = np.array([ends_and_errors(fit, "w") for fit in fits]).transpose(1, 0, 2)
    typical = np.sqrt((errors**2).mean(axis=0))
    assert (typical < [0.03, 0.2]).all()
    assert (np.abs(ends - exact) < Z * typical).all()
    assert (np.abs(ends.mean(axis=0) - exact) < Z * typical / np.sqrt(seeds)).all()


def few_recaptures(seed):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=100)
    data = pd.DataFrame({"caught": rng.binomial(5, expit(-2 + 0.7 * true)), "w": true + 0.7 * rng.normal(size=100)})
    captures = bm.Captures.from_counts(data[data.caught > 0], count="caught", occasions=5)
    return bm.CaptureRecapture("~ w", captures, errors={"w": bm.Classical(sd=0.7)})


@pytest.mark.thorough
@pytest.mark.parametrize(("seed", "median", "ends"), [(1, 116, [75, 322]), (16, 117, [73, 443])])
def test_no_mode_of_a_rules_own_making_is_sampled(seed, median, ends):
    """The figures are from runs as long as ours, and so have as much error."""
    fit = few_recaptures(seed).fit(seed=1)
    found, errors = ends_and_errors(fit, "N")
    assert fit.summary().estimate["N"] == pytest.approx(median, abs=5)
    assert (np.abs(found - ends) <= Z * np.sqrt(2) * errors + 1).all()


@pytest.mark.parametrize("seed", [1, 16])
def test_no_rule_makes_a_peak_where_hardly_any_animal_is_seen(seed):
    model = few_recaptures(seed)
    far = np.random.default_rng(0).uniform([-12, 0, -20, 0.01], [0, 10, 0, 15], (2000, 4))
    assert fittable(model).likelihood.at(0).total(far).max() < model.fit("mle").log_likelihood + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 7, 14, 17, 21, 40])
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_a_few_studies_of_the_sweep(tmp_path, seed):
    row = judged(seed, tmp_path)
    assert (row["crash"], set(row["warnings"].split()) & set(EXCUSES)) == ("", set())
    assert row["gap"] <= TOLERANCE


@pytest.mark.parametrize(
    "term",
    [
        "I(age > median(age))",
        "I((age - mean(age)) / std(age))",
        "I(w * (age > np.median(age)))",
        "I(isin(round(age / 10), round(z)))",
        "offset(age / np.mean(age))",
        "I(mean(z * median(age)) * age)",
    ],
)
def test_what_a_formula_learns_it_learns_once(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.normal(size=80), "age": rng.uniform(20, 80, 80), "z": rng.uniform(3.6, 5.4, 80)})
    data["y"] = rng.normal(data.w + (data.age > 50))
    fit = bm.ErrorRegression(f"y ~ w + {term}", data, errors={"w": bm.Classical(sd=0.3)}).fit("naive")
    together = fit.predict().estimate

    @settings(max_examples=5, deadline=None, derandomize=True)
    @given(st.lists(st.integers(0, 79), min_size=1, max_size=3, unique=True))
    def apart(rows):
        np.testing.assert_allclose(fit.predict(data.iloc[rows]).estimate, together.iloc[rows])

    apart()


def test_an_estimate_that_does_not_exist_has_no_interval():
    """With time and behaviour, the first captures of these three occasions put no limit on N."""
    histories = ["100"] * 20 + ["110"] * 6 + ["101"] * 5 + ["111"] * 2 + ["010"] * 25 + ["011"] * 6 + ["001"] * 60
    model = bm.CaptureRecapture(
        "~ 1", bm.Captures.from_strings(pd.DataFrame({"ch": histories})), time=True, behaviour=True
    )
    with pytest.warns(bm.ConvergenceWarning, match="no root"):
        assert model.fit("naive").summary().loc["N"].isna().all()


@pytest.mark.parametrize("failure", [lambda: np.linalg.cholesky([[-1.0]]), lambda: np.random.default_rng().poisson(-1)])
def test_no_numerical_failure_comes_out_bare(monkeypatch, failure):
    monkeypatch.setattr("bayesme.inference.settling.first_mode", lambda *given, **options: failure())
    with pytest.raises(bm.ModelError, match=r"could not be fitted: the arithmetic broke down .* Check"):
        weak_regression().fit("mle")


def test_a_slow_fit_says_why_once(monkeypatch, caplog):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    with caplog.at_level(logging.WARNING, "bayesme"), progress.stage("Sampling", why="it is hard"):
        for _ in range(300):
            time.sleep(0.1 * (not caplog.messages))
        time.sleep(0.5)
    assert caplog.messages == ["bayesme is still fitting: it is hard."]
