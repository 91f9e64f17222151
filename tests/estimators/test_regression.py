"""The reference estimators against R, statsmodels, closed forms and the paper's tables."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bayesme as bm
from tests.cases.regression import Case
from tests.support import Z, covers, outside


def framingham():
    data = outside("framingham.csv")
    data["sbp"] = np.log(data.filter(like="sbp_").mean(axis=1) - 50)
    errors = {"sbp": bm.Classical(sd=np.sqrt(0.0063))}
    return bm.ErrorRegression("chd ~ sbp + chol_exam3 + age + smoker", data, errors=errors, family="bernoulli"), "sbp"


def selfreport():
    data = outside("selfreport.csv").query("study == 'krul'")
    errors = {"height_reported": bm.Classical(sd=2.177, mean=1.04)}
    return bm.ErrorRegression("weight_measured ~ height_reported + age + male", data, errors=errors), "height_reported"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("problem", "naive", "quadratic", "error", "nonlinear", "jackknife", "sandwich"),
    [
        (framingham, 1.7071, 1.929, 0.009, 1.944, 0.471, 0.442),
        (selfreport, 0.8233, 0.8887, 0.001, 0.8906, 0.0538, 0.0558),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesme.ExtrapolationWarning")
def test_r_simex(problem, naive, quadratic, error, nonlinear, jackknife, sandwich):
    """R's simex 1.8 with 1,000 replicates, whose Monte Carlo error is `error`. Ours is a little smaller."""
    model, name = problem()
    assert model.fit("naive").summary().estimate[name] == pytest.approx(naive, abs=5e-5)
    first = model.fit("simex", seed=1, replicates=1000, se="jackknife").summary().loc[name]
    second = model.fit("simex", seed=1, replicates=1000).summary().loc[name]
    third = model.fit("simex", seed=1, replicates=1000, extrapolant="nonlinear").summary().loc[name]
    assert first.estimate == second.estimate == pytest.approx(quadratic, abs=3 * np.sqrt(2) * error)
    assert third.estimate == pytest.approx(nonlinear, abs=3 * np.sqrt(2) * 1.3 * error)
    # The jackknife subtracts a variance over replicates, which R draws afresh at each lambda: about 1.5% of noise.
    assert first.sd == pytest.approx(jackknife, rel=0.04)
    assert second.sd == pytest.approx(sandwich, rel=0.01)


@pytest.mark.parametrize("method", ["bayes", "mle", "calibration", "simex"])
def test_validated_self_reports_give_the_slope_on_measured_height(method):
    data = outside("selfreport.csv").query("study == 'krul'")
    data["validated"] = data.height_measured.iloc[::3]
    errors = {"height_reported": bm.Classical(validation="validated")}
    with pytest.warns(bm.AssumptionWarning, match="is not classical"):
        fit = bm.ErrorRegression("weight_measured ~ height_reported + age + male", data, errors=errors).fit(
            method, seed=1
        )
    assert "depends_on='~ male' (chosen" in " ".join(repr(fit.model).split())
    assert abs(fit.summary().estimate["height_reported"] - 0.870) < abs(0.8233 - 0.870)
    assert covers(fit, "height_reported", 0.870)


def test_snow_geese_show_that_their_error_is_not_classical():
    geese = outside("snowgeese.csv")
    geese["validated"] = geese.photo
    with pytest.warns(bm.AssumptionWarning) as caught:
        bm.ErrorRegression("obs2 ~ obs1", geese, errors={"obs1": bm.Classical(validation="validated")})
    assert any("not classical" in str(warning.message) for warning in caught)


def statsmodels_fit(family, data):
    if family == "multinomial":
        return smf.mnlogit("y ~ u + z", data.assign(y=pd.Categorical(data.y).codes)).fit(disp=0)
    if family == "negative_binomial":
        return smf.negativebinomial("y ~ u + z", data).fit(disp=0, method="bfgs", gtol=1e-9, maxiter=500)
    if family == "gaussian":
        return smf.ols("y ~ u + z", data).fit()
    law = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    return smf.glm("y + I(n - y) ~ u + z" if family == "binomial" else "y ~ u + z", data, family=law).fit()


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "binomial", "poisson", "negative_binomial", "multinomial"])
def test_every_method_is_statsmodels_when_there_is_no_error(family):
    case = Case(family, rows=300)
    case.data = case.data.dropna()
    model = case.model().update(errors={"u": bm.Classical(sd=0)})
    expected = statsmodels_fit(family, case.data)
    estimates, errors = np.ravel(expected.params, "F"), np.ravel(expected.bse, "F")
    naive = model.fit("naive")
    assert naive.log_likelihood == pytest.approx(expected.llf, abs=1e-3)
    # Like R's glm.nb, and unlike statsmodels, we take the dispersion as uncorrelated with the coefficients.
    if family != "negative_binomial":
        assert naive.summary().iloc[:3, 2:].to_numpy() == pytest.approx(np.array(expected.conf_int())[:3], rel=1e-5)
    for method in ("naive", "simex", "mle", "calibration"):
        table = (
            model.fit(method, seed=1, **({"se": "jackknife"} if method == "simex" else {}))
            .summary()
            .iloc[: len(estimates) - (method == "calibration" and family == "negative_binomial")]
        )
        assert (np.abs(table.estimate - estimates[: len(table)]) < 2e-3 * errors[: len(table)]).all(), method
        if method != "calibration":
            assert table.sd.to_numpy() == pytest.approx(errors, rel=0.01), method


def test_sandwich_is_statsmodels_robust_covariance():
    data = Case("negative_binomial", rows=300).data.dropna()
    model = bm.ErrorRegression("y ~ u + z", data, errors={"u": bm.Classical(sd=0)}, family="poisson")
    expected = smf.poisson("y ~ u + z", data).fit(disp=0, cov_type="HC0").bse
    for fit in (model.fit("mle", se="sandwich"), model.fit("calibration")):
        assert fit.summary().sd.iloc[:3].to_numpy() == pytest.approx(expected, rel=1e-3)
    # SIMEX's is HC2, which statsmodels has only for least squares.
    glm = smf.glm("y ~ u + z", data, family=sm.families.Poisson()).fit()
    scores = glm.model.score_obs(glm.params) / np.sqrt(1 - glm.get_hat_matrix_diag())[:, None]
    expected = np.linalg.norm(scores @ glm.cov_params().to_numpy(), axis=0)
    assert model.fit("simex", replicates=2).summary().sd.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_calibration_divides_by_the_reliability():
    rng = np.random.default_rng(0)
    true = rng.normal(size=500)
    data = pd.DataFrame({"y": rng.normal(true), "x": rng.normal(true, 0.8)})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.8)})
    expected = np.cov(data.y, data.x, ddof=0)[0, 1] / (data.x.var(ddof=0) - 0.64)
    for method in ("calibration", "mle"):
        assert model.fit(method).summary().estimate["x"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_data_sets():
    """With replicates in few rows, most of calibration's uncertainty comes from its first stage."""
    rng, repeats = np.random.default_rng(0), 100
    found = {"calibration": [], "mle": []}
    for _ in range(repeats):
        true = rng.normal(size=1000)
        data = pd.DataFrame({"y": rng.normal(2 * true), "a": rng.normal(true, 0.6), "b": rng.normal(true, 0.6)})
        data.loc[150:, "b"] = np.nan
        model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(replicates=["a", "b"])})
        for method, rows in found.items():
            rows.append(model.fit(method).summary().loc["x"])
    for method, rows in found.items():
        table = pd.DataFrame(rows)
        assert abs(table.estimate.mean() - 2) < Z * stats.sem(table.estimate), method
        assert table.sd.mean() / table.estimate.std() == pytest.approx(1, abs=3 / np.sqrt(2 * repeats)), method


@pytest.mark.thorough
def test_bootstrap_agrees_with_the_sandwich():
    data = bm.simulate_regression(2, n=400, seed=0)
    model = bm.ErrorRegression(data=data, **data.attrs["model"])
    bootstrap = model.fit("simex", seed=1, se="bootstrap", lambdas=[1, 2]).summary().sd
    sandwich = model.fit("simex", seed=1, se="sandwich", lambdas=[1, 2]).summary().sd
    assert bootstrap.to_numpy() == pytest.approx(sandwich, rel=Z / np.sqrt(2 * 200))


# scenario: n, the naive and the quadratic SIMEX (Intercept, u, v, u:v), with the misprints of 3 and 4 corrected.
PRINTED = {
    1: (1000, (-1.634, 0.897, 0.389, 0.232), (-1.999, 0.994, 0.253, 0.249)),
    2: (1000, (-1.526, 0.814, 0.456, 0.217), (-1.999, 0.974, 0.262, 0.247)),
    3: (1000, (-1.426, 0.687, 0.544, 0.192), (-1.995, 0.907, 0.292, 0.240)),
    4: (1000, (-1.368, 0.524, 0.639, 0.157), (-1.987, 0.767, 0.355, 0.216)),
    5: (1000, (3.658, 0.889, 2.333, 0.444), (1.067, 0.994, 1.038, 0.497)),
    6: (1000, (5.749, 0.805, 3.379, 0.402), (1.269, 0.977, 1.143, 0.488)),
    7: (1000, (-1.526, 0.814, 0.456, 0.216), (-1.844, 0.893, 0.336, 0.231)),
    8: (1000, (-1.526, 0.814, 0.456, 0.216), (-2.138, 1.048, 0.194, 0.261)),
    9: (1000, (3.658, 0.889, 2.333, 0.444), (2.411, 0.940, 1.710, 0.470)),
    10: (1000, (3.658, 0.889, 2.333, 0.444), (-0.351, 1.047, 0.328, 0.523)),
    11: (1000, (1.241, 0.390, 0.153, 0.041), (0.270, 0.491, 0.051, 0.049)),
    12: (1000, (1.892, 0.313, 0.226, 0.034), (0.435, 0.446, 0.064, 0.046)),
    13: (1000, (-0.777, 0.189, 0.228, 0.186), (-1.886, 0.239, -0.858, 0.238)),
}


def simulated(scenario, repeats, fit):
    found = []
    for seed in range(repeats):
        data = bm.simulate_regression(scenario, n=PRINTED[scenario][0], seed=seed)
        found.append(fit(bm.ErrorRegression(data=data, **data.attrs["model"]), seed))
    # The printed means are of 1,000 data sets, rounded.
    return np.mean(found, axis=0), np.std(found, axis=0) * np.sqrt(1 / repeats + 1 / 1000) + 2e-4


@pytest.mark.parametrize(
    "scenario",
    [pytest.param(own, marks=pytest.mark.thorough if own in (5, 6) else pytest.mark.slow) for own in PRINTED],
)
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_the_papers_tables(scenario):
    def both(model, seed):
        fits = model.fit("naive"), model.fit("simex", seed=seed, replicates=10, se="sandwich")
        return [fit.summary().estimate.iloc[:4] for fit in fits]

    mean, error = simulated(scenario, 30, both)
    assert (np.abs(mean - PRINTED[scenario][1:]) < Z * error).all(), mean


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "printed"), [(3, 0.939), (4, 0.829)])
def test_loess_is_the_papers_nonlinear_extrapolant(scenario, printed):
    def slope(model, seed):
        return model.fit("simex", seed=seed, replicates=10, se="sandwich", extrapolant="loess").summary().estimate["u"]

    mean, error = simulated(scenario, 60, slope)
    assert abs(mean - printed) < 3 * error < printed - PRINTED[scenario][2][1]


def test_extrapolants_recover_their_own_curves():
    from bayesme.estimators.regression.extrapolants import extrapolate

    lambdas, at = np.arange(17) / 8, np.array([-1.0])
    curves = {
        "linear": lambda x: 2 - x,
        "quadratic": lambda x: 2 - x + x**2,
        "nonlinear": lambda x: 1 + 3 / (2.5 + x),
    }
    for kind, curve in {**curves, "loess": curves["quadratic"]}.items():
        value, slopes, fell_back = extrapolate(kind, lambdas, curve(lambdas), at)
        assert value == pytest.approx(curve(at))
        assert not fell_back
        nudge = 1e-5 * np.sin(3 * lambdas)
        assert extrapolate(kind, lambdas, curve(lambdas) + nudge, at)[0] - value == pytest.approx(
            slopes @ nudge, rel=0.02
        )
    assert extrapolate("nonlinear", lambdas, 1 / (0.5 + lambdas), at)[2]


def test_nonlinear_falls_back_with_a_warning():
    """With no true spread left, the slope is c / (1 + lambda), whose pole is at -1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300)}).assign(y=lambda table: rng.normal(table.x))
    with pytest.warns(bm.IdentificationWarning):
        model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=1.5)})
    with pytest.warns(bm.BayesmeWarning) as caught:
        nonlinear, quadratic = (
            model.fit("simex", seed=1, se="sandwich", extrapolant=kind) for kind in ("nonlinear", "quadratic")
        )
    assert any(w.category is bm.ExtrapolationWarning and "'x'" in str(w.message) for w in caught)
    assert nonlinear.summary().estimate["x"] == quadratic.summary().estimate["x"]


@pytest.mark.thorough
def test_an_overcount_is_an_undercount_in_the_mirror():
    data = bm.simulate_regression(3, n=300, seed=0)
    under = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Undercount("HalfNormal", sigma=1)}, latent="normal")
    over = under.update(data=data.assign(u=-data.u), errors={"u": bm.Overcount("HalfNormal", sigma=1)})
    for method in ("simex", "mle", "calibration"):
        a, b = (model.fit(method, seed=1).summary().estimate for model in (under, over))
        assert (a["Intercept"], a["u"]) == pytest.approx((b["Intercept"], -b["u"]), rel=1e-4)


def test_simex_takes_the_mean_of_classical_error_off():
    data = bm.simulate_regression(3, n=300, seed=0)
    plain = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Classical(sd=0.5)})
    shifted = plain.update(data=data.assign(u=data.u + 3), errors={"u": bm.Classical(sd=0.5, mean=3)})
    pd.testing.assert_frame_equal(plain.fit("simex", seed=1).summary(), shifted.fit("simex", seed=1).summary())


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (bm.Detection(p=0.8), "Detection"),
        (bm.Berkson(sd=1), "Berkson"),
        (bm.Undercount("Poisson", mu=bm.Prior("Gamma", mu=1, sigma=0.3)), "only a prior"),
        (bm.Undercount("HalfCauchy", beta=0.001), "mean of the error"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesme.IdentificationWarning")
def test_simex_says_where_it_is_undefined(error, reason):
    model = bm.ErrorRegression("y ~ u", bm.simulate_regression(6, n=100, seed=0), errors={"u": error})
    assert "simex" not in model.methods
    with pytest.raises(bm.ModelError, match=reason):
        model.fit("simex")


@pytest.mark.parametrize("method", ["mle", "calibration"])
def test_methods_without_priors_refuse_what_only_a_prior_identifies(method):
    errors = {"u": bm.Classical(sd=bm.Prior("HalfNormal", sigma=0.3))}
    with pytest.raises(bm.ModelError, match=r"only its prior identifies 'error_sd\[u\]'"):
        bm.ErrorRegression("y ~ u", bm.simulate_regression(1, n=100, seed=0), errors=errors).fit(method)


@pytest.mark.thorough
def test_skewed_true_values_that_would_invent_a_curve_are_doubted():
    rng = np.random.default_rng(1)
    true = rng.gamma(4, 0.5, 2000)
    data = pd.DataFrame({"x": rng.normal(true, 0.7), "y": rng.normal(true, 0.5)})
    model = bm.ErrorRegression("y ~ x + I(x**2)", data, errors={"x": bm.Classical(sd=0.7)}, latent="normal")
    with pytest.warns(bm.AssumptionWarning, match="can bias a slope or invent a curve"):
        curve = model.fit("mle").summary().loc["I(x ** 2)"]
    assert curve.estimate > Z * curve.sd
    assert not model.fit("naive").warnings
    assert not model.update(formula="y ~ x").fit("mle").warnings
    assert not model.update(latent={"x": "lognormal"}).fit("mle").warnings
