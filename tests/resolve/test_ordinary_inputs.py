"""What users of other tools run into."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesme as bm
from tests.support import assert_near_truth, built, covers

NOISE = bm.Classical(sd=0.6)
CORRECTED = ("bayes", "mle", "calibration")


@pytest.fixture(scope="module")
def data():
    return simulate(0)


def simulate(seed):
    rng, n = np.random.default_rng(seed), 800
    z = rng.normal(size=n)
    u = rng.normal(0.6 * z, 0.8)
    other = rng.normal(0.7 * u, np.sqrt(0.51))
    time = rng.uniform(1, 5, n)
    columns = {
        "z": z,
        "u": u,
        "other": other,
        "w": rng.normal(u, 0.6),
        "w2": rng.normal(other, 0.6),
        "time": time,
    }
    columns |= {
        "y": rng.normal(u, 0.7),
        "events": rng.poisson(time * np.exp(0.4 * u)),
        "group": rng.choice(list("abc"), n),
    }
    return pd.DataFrame(columns | {"ill": np.where(rng.random(n) < expit(u), "yes", "no")})


def test_a_zero_in_a_column_of_sds_makes_that_row_exact(data):
    model = bm.ErrorRegression("y ~ w", data.assign(s=[0.0] + [0.6] * 799), errors={"w": bm.Classical(sd="s")})
    true = model.fit(seed=1).latent(draws=50)["w"]
    assert (true[:, :, 0] == data.w[0]).all()
    assert true[:, :, 1].std() > 0.2


@pytest.mark.parametrize(("value", "cause"), [(-1, "negative"), (np.nan, "empty")])
def test_a_bad_sd_names_its_row(data, value, cause):
    sds = data.assign(s=np.where(data.index == 17, value, 0.6))
    with pytest.raises(bm.DataError, match=f"'s'.*{cause} in row 17"):
        bm.ErrorRegression("y ~ w", sds, errors={"w": bm.Classical(sd="s")})


def test_an_sd_larger_than_the_readings_spread(data):
    with pytest.warns(bm.IdentificationWarning, match="larger than the spread"):
        model = bm.ErrorRegression("y ~ w", data, errors={"w": bm.Classical(sd=2)})
    with pytest.warns(bm.IdentificationWarning, match="larger than the spread"):
        assert "IdentificationWarning" in repr(model.fit("simex", seed=1, se="sandwich"))


@pytest.mark.thorough
@pytest.mark.parametrize("idle", ["z", "w2"], ids=["exact, correlated 0.6", "error-prone, correlated 0.7"])
def test_a_covariate_gets_no_credit_for_the_true_value_that_it_goes_with(idle):
    """One interval in twenty misses by design, so count over data sets: 14 or fewer of 20 has chance 0.0003."""
    covered = dict.fromkeys([*CORRECTED, "naive"], 0)
    for seed in range(20):
        errors = {"w": NOISE} if idle == "z" else {"w": NOISE, "w2": NOISE}
        model = bm.ErrorRegression(f"y ~ w + {idle}", simulate(seed), errors=errors)
        for method in covered:
            covered[method] += covers(model.fit(method, seed=1, **{"draws": 250} if method == "bayes" else {}), idle, 0)
    assert covered.pop("naive") <= 2
    assert min(covered.values()) > 14


@pytest.mark.thorough
def test_products_are_built_from_the_true_values(data):
    y = np.random.default_rng(1).normal(data.u + data.u * data.other * data.z)
    model = bm.ErrorRegression("y ~ w * w2 * z", data.assign(y=y), errors={"w": NOISE, "w2": NOISE})
    assert_near_truth(model.fit(seed=1, draws=250), {"w": 1, "w2": 0, "w:w2": 0, "w:w2:z": 1})
    assert not covers(model.fit("naive"), "w:w2:z", 1)


@pytest.mark.thorough
def test_log_of_a_covariate_with_negative_readings(data):
    readings = np.random.default_rng(1).normal(np.exp(0.6 * data.u), 0.4)
    assert (readings < 0).sum() > 3
    model = bm.ErrorRegression("y ~ log(w)", data.assign(w=readings), errors={"w": bm.Classical(sd=0.4)})
    assert "lognormal (the default)" in repr(model)
    fit = model.fit(seed=1, draws=250)
    assert_near_truth(fit, {"log(w)": 1 / 0.6, "Intercept": 0})
    assert (fit.latent(draws=25)["w"] > 0).all()
    for method in ("simex", "naive"):
        with pytest.raises(bm.DataError, match=f"(?i)undefined in rows.*at or below 0.*{method}"):
            model.fit(method)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "family", "slope"),
    [
        ("y ~ 0 + w", "gaussian", 1),
        ("log(positive) ~ w", "gaussian", 1),
        ("events ~ w + offset(log(time))", "poisson", 0.4),
        ("ill ~ w + group", "bernoulli", 1),
    ],
)
def test_fit_summary_prediction_and_plots(data, formula, family, slope):
    model = bm.ErrorRegression(formula, data.assign(positive=np.exp(data.y)), errors={"w": NOISE}, family=family)
    for method in model.methods:
        fit = model.fit(method, seed=1, **{"draws": 250} if method == "bayes" else {})
        if method in CORRECTED:
            assert_near_truth(fit, {"w": slope})
        for true in (False, True):
            whole = fit.predict(data.iloc[:40], true=true)
            assert ((whole.lower < whole.estimate) & (whole.estimate < whole.upper)).all()
            for rows in ([3], [30, 2, 11], list(range(39, -1, -1))):
                pd.testing.assert_frame_equal(fit.predict(data.iloc[rows], true=true), whole.iloc[rows], rtol=1e-6)
        for kind in (None, *(["extrapolation"] if fit.method == "simex" else [])):
            assert fit.plot(kind).axes


def test_the_same_data_as_classical_and_as_berkson():
    rng = np.random.default_rng(0)
    true = rng.normal(size=2000)
    data = pd.DataFrame({"y": rng.normal(true, 1.5), "w": rng.normal(true)})
    for error, slope in ((bm.Classical(sd=1), 1), (bm.Berkson(sd=1), 0.5)):
        assert_near_truth(bm.ErrorRegression("y ~ w", data, errors={"w": error}).fit(seed=1), {"w": slope})


@pytest.fixture(scope="module")
def floored():
    rng = np.random.default_rng(0)
    true = rng.poisson(4, 3000)
    true = true[true >= 1]
    return pd.DataFrame(
        {
            "y": rng.random(len(true)) < expit(0.5 * true - 2),
            "x": np.maximum(true - rng.poisson(3, len(true)), 1),
        }
    )


def test_a_floor_is_censoring(floored):
    model = bm.ErrorRegression(
        "y ~ x",
        floored,
        errors={"x": bm.Undercount("Poisson", mu=3, floor=1)},
        family="bernoulli",
        latent={"x": "poisson"},
    )
    assert_near_truth(model.fit("mle"), {"x": 0.5, "Intercept": -2, "true_intercept[x]": np.log(4)})
    with pytest.warns(bm.AssumptionWarning, match="no account of the floor"):
        model.fit("simex", seed=1, replicates=20, se="sandwich")


@pytest.mark.filterwarnings("ignore::bayesme.IdentificationWarning")
def test_a_pile_at_one_is_a_floor_and_a_higher_one_warns_of_a_floor(floored):
    model = bm.ErrorRegression("y ~ x", floored, errors={"x": bm.Undercount("Poisson", mu=3)}, family="bernoulli")
    assert "max(true - d, 1)" in str(model)
    with pytest.warns(bm.AssumptionWarning, match="pile up.*floor=5"):
        model.update(data=floored.assign(x=floored.x + 4))


@pytest.mark.thorough
def test_an_undercount_with_a_prior_is_one_fit():
    data = bm.simulate_regression(13, n=300, seed=0)
    known = bm.ErrorRegression(data=data, **data.attrs["model"])
    unsure = known.update(errors={"u": bm.Undercount("Poisson", mu=bm.Prior("LogNormal", mu=1.1, sigma=0.6))})
    fit = unsure.fit(seed=1, draws=500)
    assert_near_truth(fit, data.attrs["truth"] | {"error_mu[u]": 3})
    assert unsure.priors.loc["error_mu[u]"].tolist() == ["LogNormal(mu=1.1, sigma=0.6)", "user"]


def test_default_priors_do_not_overrule_a_prior_on_the_errors_mean(data):
    """The data say nothing about it, so the posterior must be the prior."""
    error = bm.Classical(sd=0.6, mean=bm.Prior("Normal", mu=0, sigma=10))
    found = (
        bm.ErrorRegression("y ~ w", data, errors={"w": error}, priors={"w": 1})
        .fit(seed=1)
        .summary()
        .loc["error_mean[w]"]
    )
    assert found.sd == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("true", "label"),
    [
        (lambda rng: rng.poisson(10, 1000), "Poisson"),
        (lambda rng: rng.negative_binomial(3, 0.2, 1000), "negative binomial"),
        (lambda rng: rng.binomial(20, 0.8, 1000), "normal"),
    ],
)
def test_the_default_for_counts_follows_their_spread(true, label):
    rng = np.random.default_rng(0)
    counts = true(rng)
    data = pd.DataFrame({"y": rng.normal(counts, 3), "x": counts - rng.poisson(2, 1000)})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Undercount("Poisson", mu=2)})
    assert f"x: {label} (the default)" in repr(model)
    assert_near_truth(model.fit("mle"), {"x": 1})


@pytest.mark.thorough
def test_a_mixture_recovers_a_curve_over_bimodal_true_values():
    rng = np.random.default_rng(0)
    true = rng.normal(rng.choice([-1.5, 1.5], 1500, p=[0.7, 0.3]), 0.4)
    data = pd.DataFrame({"y": rng.poisson(np.exp(0.5 + 0.7 * true)), "w": rng.normal(true, 0.8)})
    fit = bm.ErrorRegression(
        "y ~ w", data, errors={"w": bm.Classical(sd=0.8)}, family="poisson", latent={"w": "mixture"}
    ).fit(seed=1, draws=250)
    assert_near_truth(fit, {"w": 0.7, "Intercept": 0.5})
    assert float(fit.idata.posterior["true_weight[w]"].mean()) == pytest.approx(0.7, abs=0.05)


def test_missing_readings_are_used_or_counted_aloud(data):
    model = bm.ErrorRegression("y ~ w", data.assign(w=data.w.where(data.y < 1)), errors={"w": NOISE})
    fit = model.fit(seed=1)
    assert_near_truth(fit, {"w": 1, "Intercept": 0})
    assert fit.latent(draws=5).sizes["unit"] == 800
    for method in ("naive", "simex"):
        with pytest.warns(bm.DataWarning, match=f"left out {(data.y >= 1).sum()} of 800"):
            model.fit(method)


def test_a_covariate_outside_the_formula_is_still_modelled(data):
    without, within = (
        bm.ErrorRegression(f, data, errors={"w": NOISE}, priors=p) for f, p in (("y ~ z", {}), ("y ~ z + w", {"w": 0}))
    )
    assert without.fit("mle").log_likelihood == pytest.approx(within.fit("mle").log_likelihood, abs=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(w, df=5) * group",
        "bs(w, df=3, degree=1)",
        "cr(w, df=4, constraints='center')",
        "poly(w, 3) + scale(w2):z",
        "I(center(w) ** 2) + I(w * w2 / time) + np.abs(w - 1)",
        "0 + group:w + I((w > 0) * (group == 'a'))",
        "exp(w / 2) + sqrt(`my x` + 9):w2",
    ],
)
def test_any_term_is_formulaics_at_other_true_values(data, terms):
    frame = data.assign(**{"my x": data.z})
    design = built(bm.ErrorRegression(f"y ~ {terms}", frame, errors={"w": NOISE, "w2": NOISE})).design_matrix
    spec = formulaic.model_matrix(terms, frame, context={"sqrt": np.sqrt}).model_spec
    stretch = 2 if terms.startswith("cr") else 0.9
    moved = frame.assign(w=stretch * frame.w[::-1].to_numpy(), w2=frame.w2 + 1)
    expected = spec.get_model_matrix(moved, context={"sqrt": np.sqrt})
    assert design.names == list(expected.columns)
    assert (
        pytest.approx(expected.to_numpy(), abs=1e-7)
        == design.matrix(design.inputs, [moved.w.to_numpy(), moved.w2.to_numpy()])[:-1].T
    )


@pytest.mark.thorough
def test_a_spline_of_the_true_value(data):
    y = np.random.default_rng(1).normal(np.sin(1.5 * data.u), 0.4)
    model = bm.ErrorRegression("y ~ bs(w, df=6)", data.assign(y=y), errors={"w": NOISE})
    at = pd.DataFrame({"w": [-1.0, 0, 1]})
    curve = model.fit("mle").predict(at, true=True)
    assert (np.abs(curve.estimate - np.sin(1.5 * at.w)) < 3.5 * curve.sd).all()
    assert model.fit("naive").predict(at).upper[2] < np.sin(1.5)


@pytest.mark.thorough
def test_five_linear_covariates_need_one_integral():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(500, 5)) + rng.normal(size=(500, 1))
    data = pd.DataFrame(rng.normal(true, 0.6), columns=list("abcde")).assign(y=rng.poisson(np.exp(0.3 * true[:, 0])))
    model = bm.ErrorRegression("y ~ a + b + c + d + e", data, errors=dict.fromkeys("abcde", NOISE), family="poisson")
    assert_near_truth(model.fit("mle"), {"a": 0.3, "b": 0, "e": 0})


@pytest.mark.parametrize(("term", "columns"), [("C(v > 0)", 1), ("C(digitize(v, [-1, 1]))", 2), ("C(v > 0, Sum):u", 2)])
def test_categories_made_from_a_number_are_counted_as_they_come_out(term, columns):
    data = bm.simulate_regression(1, n=2000, seed=1)
    assert len(bm.ErrorRegression(f"y ~ {term}", data, errors={}).fit("naive").summary()) == 2 + columns
    with pytest.raises(bm.ModelError, match=r"'v \+ 1' has 2,000 categories"):
        bm.ErrorRegression("y ~ C(v + 1)", data, errors={})


def test_matched_sets_are_led_to_conditional_logistic_regression():
    pairs = bm.simulate_matched_labs(studies=1, sets=60, seed=1)
    with pytest.warns(bm.AssumptionWarning, match="60 categories for 120 rows"):
        fixed = bm.ErrorRegression("y ~ x + C(set)", pairs, errors={}, family="bernoulli").fit("mle").summary()
    sets = bm.ErrorRegression("y ~ x + strata(set)", pairs, errors={}, family="bernoulli")
    assert fixed.estimate["x"] == pytest.approx(2 * sets.fit("naive").summary().estimate["x"], rel=1e-3)


def test_a_fit_says_what_its_table_could_be_mistaken_for():
    data = bm.simulate_regression(13, n=300, seed=1)
    text = " ".join(str(bm.ErrorRegression("y ~ u", data, errors=data.attrs["model"]["errors"]).fit("mle")).split())
    assert "pass family='bernoulli'" in text
    assert "true_intercept and true_slope are on the log scale" in text
