"""Prior sensitivity, refits, predictive checks and plots."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.base.graphs import blocks
from bayesme.workflow.fits import bayesian
from tests.cases import designs

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def regression(scenario=1, n=300, **changes):
    data = bm.simulate_regression(scenario, n=n, seed=1)
    return bm.ErrorRegression(data=data, **data.attrs["model"] | changes)


@pytest.mark.thorough
def test_a_well_informed_fit_is_quiet_and_agrees_with_arviz():
    fit = regression().fit(seed=1)
    found = fit.prior_sensitivity()
    assert found.ok
    theirs = az.psense_summary(fit.idata, round_to=6).loc[found.table.index, ["prior", "likelihood"]]
    np.testing.assert_allclose(found.table[["prior", "likelihood"]], theirs, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_arviz_scales_the_same_priors_in_a_hierarchy():
    people = bm.simulate_labs(studies=3, people=100, reassays=30, seed=1)
    fit = bm.LabCalibration(data=people, **people.attrs["model"]).fit(seed=1, draws=250)
    assert "lab_sd[1]" in fit.idata.posterior
    assert "lab_sd[1]" not in fit.idata.log_prior
    theirs = az.psense_summary(fit.idata, var_names=["x[2]", "x[3]"], round_to=6)[["prior", "likelihood"]]
    np.testing.assert_allclose(fit.prior_sensitivity().table.loc[theirs.index, theirs.columns], theirs, atol=1e-4)


@pytest.mark.thorough
def test_many_units_are_scored_a_few_at_a_time_and_only_at_the_draws_asked_for(monkeypatch):
    whole, few = (regression().fit(seed=1) for _ in range(2))
    expected = whole.loo().elpd_i, whole.to_arviz(draws=7).log_likelihood.to_dataset(), whole.predict()
    monkeypatch.setattr(blocks, "_GATHERED", 40_000)
    monkeypatch.setattr(bayesian, "_MOST_KEPT", 1000)
    assert max(values.size for _, values in results_of(few).pointwise_by_units()) <= 2 * 40_000
    xr.testing.assert_allclose(few.loo().elpd_i, expected[0])
    xr.testing.assert_allclose(few.to_arviz(draws=7).log_likelihood.to_dataset(), expected[1])
    np.testing.assert_allclose(few.predict(), expected[2])


@pytest.mark.thorough
def test_a_prior_that_conflicts_with_the_data_is_named():
    found = regression(priors={"u": bm.Prior("Normal", mu=0, sigma=0.05)}).fit(seed=1).prior_sensitivity()
    assert not found.ok
    assert found.table.diagnosis["u"] == "prior-data conflict"
    assert "mostly the prior of 'u'" in found.message


def test_an_undercount_that_the_data_cannot_inform_is_flagged():
    """The true values are normal with a free mean and SD, so a small undercount's mean is the prior's alone."""
    rng = np.random.default_rng(1)
    true = rng.normal(50, 10, 200)
    data = {"y": rng.normal(true, 5), "u": true - rng.poisson(3, 200)}
    error = bm.Undercount("Poisson", mu=bm.Prior("LogNormal", mu=1.1, sigma=0.4))
    found = (
        bm.ErrorRegression("y ~ u", data, errors={"u": error}, latent={"u": "normal"}).fit(seed=1).prior_sensitivity()
    )
    assert found.table.diagnosis["error_mu[u]"] == "strong prior, weak data"
    assert found.table.diagnosis["Intercept"] == "strong prior, weak data"
    assert "mostly the prior of 'error_mu[u]'" in found.message


def test_n_and_odds_ratios_are_among_the_quantities():
    assert {"N", "odds ratio[x]"} <= set(designs.fitted("capture").prior_sensitivity().table.index)


@pytest.mark.thorough
def test_a_sweep_says_where_the_interval_reaches_zero_and_builds_no_new_graph():
    rng = np.random.default_rng(1)
    true = rng.poisson(12, 300)
    data = {"y": rng.normal(0.5 * true - 3, 1), "u": true - rng.poisson(2, 300)}
    model = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Undercount("Poisson", mu=2)}, latent={"u": "normal"})
    sweep = {mu: {"errors": {"u": bm.Undercount("Poisson", mu=mu)}} for mu in (0.5, 1, 2)}
    bm.sensitivity(model, sweep, method="mle")
    built = blocks._function.cache_info().misses
    found = bm.sensitivity(model, {mu * 1.01: own for mu, own in sweep.items()}, method="mle")
    assert blocks._function.cache_info().misses == built
    assert found.reaches_zero == {"u": None}

    priors = {sd: {"priors": {"u": bm.Prior("Normal", mu=0, sigma=sd)}} for sd in (1, 0.03, 0.003, 0.001)}
    found = bm.sensitivity(model, priors, parameters="u", seed=1, draws=250)
    first = next(sd for sd, row in found.loc["u"].iterrows() if row.lower < 0)
    assert found.reaches_zero == {"u": first}
    assert first < 1
    assert f"first reaches zero at {first:g}" in found.message
    assert found.loc[("u", 1), "estimate"] == found.fits[1].summary().estimate["u"]
    assert isinstance(found.plot(), Figure)
    with pytest.raises(bm.ModelError, match=r"Under 'typo'.*Did you mean 'u'"):
        bm.sensitivity(model, {"fine": {}, "typo": {"priors": {"U": 1.0}}})


def right_and_wrong(design):
    if design == "regression":
        rng = np.random.default_rng(1)
        true = rng.normal(size=400)
        data = {"y": rng.normal(true + 0.5 * true**2, 1), "x": rng.normal(true, 0.3)}
        return (
            bm.ErrorRegression("y ~ x + I(x**2)", data, errors={"x": bm.Classical(sd=0.3)}),
            {"formula": "y ~ x"},
            "curvature",
        )
    if design == "pooled":
        data = bm.simulate_pooled(2, pools=150, seed=1)
        return bm.PooledRegression(data=data, **data.attrs["model"]), {"family": "gaussian"}, "spread against level"
    if design == "labs":
        data = bm.simulate_matched_labs(studies=2, sets=150, reassays=100, shift_sd=0, slope_sd=0, seed=1)
        shifted = data.assign(x=data.x + 0.5 * (data.study == 1))
        return bm.LabCalibration(data=data, **data.attrs["model"]), {"data": shifted}, "shifts of the labs"
    study = bm.simulate_captures(size=1500, behaviour=1, measured=0.7, seed=1)
    return bm.CaptureRecapture(captures=study, **study.attrs["model"]), {"behaviour": False}, "first capture"


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
@pytest.mark.parametrize("design", ["regression", "pooled", "labs", "capture"])
def test_a_check_passes_the_right_model_and_catches_a_wrong_one(design):
    model, changes, symptom = right_and_wrong(design)
    right, wrong = (own.fit(seed=1, draws=250).check() for own in (model, model.update(**changes)))
    assert right.ok, right
    assert not wrong.ok
    assert wrong.table[~wrong.table.ok].index.str.contains(symptom).any(), wrong


KINDS = {
    "regression": "'curve', 'estimates', 'posterior', 'trace' and 'latent'",
    "pooled": "'curve', 'estimates', 'posterior', 'trace' and 'latent'",
    "labs": "'curve', 'labs', 'estimates', 'posterior', 'trace' and 'latent'",
    "matched": "'curve', 'labs', 'estimates', 'posterior', 'trace' and 'latent'",
    "capture": "'N', 'curve', 'estimates', 'posterior', 'trace' and 'latent'",
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning", "ignore:More than 20 figures")
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_every_plot_of_every_design_and_method(design):
    fit = designs.fitted(design)
    with pytest.raises(bm.ModelError, match=KINDS[design]):
        fit.plot("pie")
    figures = [fit.plot(kind) for kind in KINDS[design].split("'")[1::2]]
    figures += [fit.check().plot(), fit.prior_sensitivity().plot(), fit.model.prior_predictive(draws=40, seed=1).plot()]
    fits = {method: fit.model.fit(method, seed=1) for method in fit.model.methods[1:]}
    figures += [bm.compare_estimates(fits).plot(), *(own.plot() for own in fits.values())]
    assert all(figure.axes[0].has_data() for figure in figures)


def test_the_curve_is_the_prediction_at_true_values():
    fit = regression(formula="y ~ u").fit("mle")
    (axes,) = fit.plot("curve", covariate="u").axes
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(y, fit.summary().estimate["Intercept"] + fit.summary().estimate["u"] * x)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.lines[1].get_label()) == ("True u", "Mean of y", "naive")


def test_arviz_takes_the_draws_as_they_are():
    idata = designs.fitted("capture").idata
    assert "N" in az.summary(idata).index
    assert az.plot_forest(idata, var_names=["x"]).viz["figure"].item().axes
    assert az.plot_psense_dist(idata, var_names=["N"]).viz["figure"].item().axes


def test_a_uniform_prior_that_cuts_the_posterior_is_flagged():
    data = bm.simulate_regression(1, n=200, seed=1)

    def diagnosis(upper):
        priors = {"u": bm.Prior("Uniform", lower=-5, upper=upper)}
        fit = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Classical(sd=0.3)}, priors=priors).fit(seed=1)
        return fit.prior_sensitivity().table.diagnosis["u"]

    assert (diagnosis(1), diagnosis(5)) == ("held by a prior's bound", "")


def test_sensitivity_says_when_a_change_drops_another_prior(doctest_namespace):
    model = doctest_namespace["model"].update(priors={"sigma": 1.0})
    with pytest.warns(bm.DataWarning, match="'sigma' went back to the default"):
        bm.sensitivity(model, {"fixed": {"priors": {"Intercept": -2.0}}}, method="mle")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_the_advice_is_for_the_statistic_that_failed():
    study = bm.simulate_captures(size=1000, shape="skewed", seed=1)
    verdict = (
        bm.CaptureRecapture(captures=study, **study.attrs["model"], latent="normal").fit(seed=1, draws=250).check()
    )
    assert "skewness" in verdict.message
    assert "smooth" in verdict.message
    assert "behaviour" not in verdict.message


def test_the_prior_plot_of_a_binary_outcome_shows_its_share_and_its_trend():
    data = bm.simulate_regression(1, n=200, seed=1).assign(y=lambda own: (own.u > own.u.quantile(0.8)) * 1)
    model = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Classical(sd=0.3)}, family="bernoulli")
    share, _, trend = model.prior_predictive(draws=30, seed=1).plot().axes[:3]
    assert share.lines[-1].get_xdata()[0] == pytest.approx(0.2)
    assert trend.lines[-1].get_ydata().tolist() == [0, 0, 0, 0, 1]
