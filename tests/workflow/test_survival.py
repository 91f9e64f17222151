"""What a fit of survival times can do, in regression and in pooled cohorts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.duration.survfunc import SurvfuncRight
from typer.testing import CliRunner

import bayesme as bm
from bayesme.cli.commands import app
from bayesme.studies.repeats import build
from evidence.cohorts import cohort
from tests.support import assert_near_truth, assert_same_posterior, sample_reference

DATA = cohort(4, 400, 0.6)
DATA["site"] = DATA.index % 20


@pytest.fixture(scope="module")
def fit():
    return build(DATA).update(latent="normal").fit(seed=1)


@pytest.mark.thorough
def test_a_cox_fit_reports_hazard_ratios_and_hides_its_baseline(fit):
    assert fit.warnings == ()
    assert list(fit.summary().index[:3]) == ["x", "z", "true_intercept[x]"]
    assert fit.ratios().columns.name == "hazard ratio"
    assert_near_truth(fit, {"x": np.log(3), "z": 0.5})
    checked = fit.check(draws=400)
    assert checked.ok
    assert checked.table.index.str.match("Kaplan-Meier|proportional hazards").sum() == 11
    assert fit.loo().elpd_i.shape == (400,)
    assert "hazard ratio[x]" in fit.prior_sensitivity().table.index
    for kind, panels in {"survival": 1, "kaplan_meier": 3, "proportional_hazards": 2, "curve": 1}.items():
        assert len(fit.plot(kind).axes) == panels


@pytest.mark.thorough
def test_survival_averaged_over_the_rows_is_kaplan_and_meiers(fit):
    times = np.quantile(DATA.time, [0.2, 0.5, 0.8])
    curve = SurvfuncRight(DATA.time, DATA.event)
    at = np.searchsorted(curve.surv_times, times, "right") - 1
    found = fit.predict(times=times).estimate.groupby(level="time").mean()
    assert (np.abs(found - curve.surv_prob[at]) < 0.6 * curve.surv_prob_se[at]).all()
    for options, message in (({}, "Pass times="), ({"times": [99]}, "past the end of follow-up")):
        with pytest.raises(bm.ModelError, match=message):
            fit.predict(**options)
    with pytest.raises(bm.ModelError, match="no baseline hazard"):
        fit.model.fit("naive").predict(times=[1])


def test_a_weibull_curve_is_its_formula():
    fit = bm.ErrorRegression("Surv(time, event) ~ x + strata(z)", DATA, errors={}, family="weibull").fit("naive")
    v, times = fit.summary().estimate, np.array([0, 0.5, 20])
    expected = np.exp(-(times ** v["shape[1]"]) * np.exp(v["Intercept"] + v["strata(z)[T.1]"] - v["x"]))
    assert fit.predict({"x": [-1], "z": [1]}, times=times).estimate.to_numpy() == pytest.approx(expected)
    assert list(fit.ratios().index) == ["x"]


def test_a_fit_warns_of_hazards_that_cross_and_of_a_baseline_that_is_not_weibull():
    rng = np.random.default_rng(1)
    crossing = DATA.assign(time=rng.weibull(np.where(DATA.z, 2.5, 0.7)), event=1)
    model = bm.ErrorRegression("Surv(time, event) ~ x + z", crossing, errors={})
    with pytest.warns(bm.AssumptionWarning, match="hazard ratio of 'z' changes with time"):
        model.fit("mle")
    assert model.update(formula="Surv(time, event) ~ x + strata(z)").fit("mle").warnings == ()
    with pytest.warns(bm.AssumptionWarning, match="not Weibull"):
        model.update(data=cohort(5, 800, 0.9), family="weibull").fit("mle")


@pytest.mark.thorough
def test_a_frailty_and_a_count_that_is_too_low():
    rng = np.random.default_rng(2)
    count = rng.poisson(4, 400)
    time = rng.exponential(np.exp(-0.3 * count - rng.normal(0, 0.7, 20)[DATA.site]))
    data = DATA.assign(time=time.clip(max=0.5), event=time < 0.5, k=rng.binomial(count, 0.7))
    latent = bm.TrueValue("poisson", mean="~ 1")
    model = bm.ErrorRegression(
        "Surv(time, event) ~ k + (1 | site)", data, errors={"k": bm.Detection(0.7)}, latent=latent
    )
    for method in ("mle", "calibration"):
        assert_near_truth(fit := model.fit(method), {"k": 0.3, "sd[1|site]": 0.7})
    rows = {"k": [3, 3], "site": fit.group_effects().estimate.sort_values().index.get_level_values("group")[[0, -1]]}
    assert fit.predict(rows, times=[0.2]).estimate.is_monotonic_decreasing


@pytest.mark.thorough
def test_saving_the_report_and_the_command_line(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    rows = DATA[:3]
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").predict(rows, times=[1]), fit.predict(rows, times=[1]))
    DATA.to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "a.toml").write_text(
        'design = "ErrorRegression"\ndata = "cohort.csv"\nmethods = ["mle", "naive"]\n'
        'formula = "Surv(time, event) ~ x + strata(z)"\nerrors = {x = {sd = 1}}'
    )
    assert CliRunner().invoke(app, ["fit", str(tmp_path / "a.toml")]).exit_code == 0
    assert "Cox proportional-hazards regression" in (tmp_path / "a-results" / "report.html").read_text(encoding="utf-8")


def pooled_cohorts():
    rng, study = np.random.default_rng(6), np.arange(900) % 3
    true = rng.normal(study / 2)
    time = rng.weibull(0.7 + study / 2) * np.exp(-0.8 * (true > 0.5) / (0.7 + study / 2))
    reference = np.where(np.arange(900) < 240, rng.normal(true, 0.2), np.nan)
    columns = {"time": time.clip(max=1.2), "event": time < 1.2, "x": rng.normal(true, 0.6), "reference": reference}
    return pd.DataFrame({**columns, "study": study})


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_pooled_cohorts_by_category(family):
    data, columns = pooled_cohorts(), {"exposure": "x", "reference": "reference", "study": "study"}
    model = bm.LabCalibration("Surv(time, event) ~ x", data, **columns, cuts=[0.5], family=family)
    assert model.methods == ("bayes", "mle", "naive")
    fit = model.fit("mle")
    assert_near_truth(fit, {"x[2]": 0.8})
    found = fit.predict({"x": [0.0, 1.0], "study": [2, 2]}, true=True, times=[0.7]).estimate
    assert found.to_numpy() == pytest.approx(np.exp(-(0.7**1.7) * np.exp([0, 0.8])), abs=0.08)
    read = data.assign(high=data[["x", "reference"]].mean(axis=1) >= 0.5)
    plain = bm.ErrorRegression("Surv(time, event) ~ high + strata(study)", read, errors={}, family=family).fit("naive")
    assert model.fit("naive").ratios().estimate.iloc[0] == pytest.approx(plain.ratios().estimate.iloc[0], rel=1e-3)
    with pytest.raises(bm.ModelError, match="Matched sets"):
        model.update(matched_set="study")


@pytest.mark.thorough
def test_the_posterior_of_pooled_cohorts(tmp_path):
    columns = {"exposure": "x", "reference": "reference", "study": "study"}
    model = bm.LabCalibration("Surv(time, event) ~ x", pooled_cohorts(), **columns, cuts=[0.5])
    fit, best = model.fit(seed=1, draws=250), model.fit("mle").summary().loc["x[2]"]
    assert fit.summary().loc["x[2]", ["lower", "upper"]].tolist() == pytest.approx(
        best[["lower", "upper"]].tolist(), abs=0.5 * best.sd
    )
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    assert bm.load(tmp_path / "fit.nc").ratios().equals(fit.ratios())


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_the_posterior_is_that_of_the_generative_model(family):
    data = cohort(7, 130, 0.7, entry=True)
    model = build(data).update(errors={"x": bm.Classical(sd=0.5)}, family=family, latent="normal")
    fit, generative = model.fit(seed=1), model.to_pymc(latent=True)
    theirs = sample_reference(generative, 1000, ["x", "z"]).posterior
    for name in ("x", "z"):
        assert_same_posterior(fit.idata.posterior[name], theirs[name], name)
    assert_same_posterior(fit.latent()["x"][..., 3], theirs["true[x]"][..., 3], "a true value")
    assert (np.abs(pm.draw(generative["time"], random_seed=1)) > data.entry).all()
