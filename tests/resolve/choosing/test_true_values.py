"""With no option given, the true values' shape and spread and the replicates' drift follow the data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesme as bm
from bayesme.cli.analysis import read_analysis
from bayesme.studies.repeats import build
from evidence.simulators import drifting_replicates, shaped_regression, unequal_spread, unequal_studies
from tests.support import assert_near_truth, built, covers


def chosen(model):
    return {own.name: (own.family.label, own.spread) for own in built(model).joint.structure.variables}


@pytest.mark.parametrize("by", ["group", "level"])
def test_unequal_spread_invents_no_interaction(by):
    data = unequal_spread(1, by, rows=4000)
    fit = build(data).fit("mle")
    assert_near_truth(fit, {"x:g": 0, "x": 1, "true_log_sd_ratio[x, g]": np.log(1.5) / (1 if by == "group" else 2)})
    assert "an SD that differs by g" in str(fit.model)
    with pytest.warns(bm.AssumptionWarning, match=r"spread of 'x' changes with g.*TrueValue\(sd="):
        assert not covers(build(data, latent=bm.TrueValue(sd="~ 1")).fit("mle"), "x:g", 0)


def test_a_drifting_replicate_is_given_a_shift():
    data = drifting_replicates(1)
    fit = build(data).fit(seed=1, draws=250)
    assert_near_truth(fit, {"x": 1, "error_shift[x, x2]": 1, "error_sd[x]": 0.4})
    assert "a shift for 'x2' (chosen from the data)" in " ".join(str(fit.model).split())
    for method in ("calibration", "simex"):
        assert_near_truth(fit.model.fit(method, seed=1), {"x": 1})
    with pytest.warns(bm.AssumptionWarning, match="Pass shift=True"):
        assert not covers(
            build(data, errors={"x": bm.Classical(replicates=["x1", "x2"], shift=False)}).fit("mle"), "x", 1
        )
    steady = data.assign(x2=data.x2 - 1)
    assert "error_shift[x, x2]" not in build(steady).priors.index
    assert (
        "error_shift[x, x2]"
        in build(steady, errors={"x": bm.Classical(replicates=["x1", "x2"], shift=True)}).priors.index
    )


@pytest.mark.thorough
def test_skew_bends_no_curve():
    data = shaped_regression(1, "skewed", "curve", rows=1500)
    model = build(data)
    assert "smooth mixture of four normals (chosen from the data)" in " ".join(str(model).split())
    assert_near_truth(model.fit("mle"), data.attrs["truth"])
    with pytest.warns(bm.AssumptionWarning, match="latent={'x': 'smooth'}"):
        assert not covers(model.update(latent="normal").fit("mle"), "I(x ** 2)", 0.3)


def test_a_straight_line_predicts_from_skewed_values():
    """A normal for the true values gives 0.14, 0.66, 1.70 and 4.83."""
    rng = np.random.default_rng(0)
    true = rng.lognormal(0, 0.8, 5000)
    data = pd.DataFrame({"y": rng.normal(true, 0.5), "x": rng.normal(true, 1.2)})
    fit = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=1.2)}).fit("mle")
    readings, grid = np.array([-1, 0, 2, 8.0]), np.linspace(0.001, 30, 6000)
    weights = stats.lognorm.pdf(grid, 0.8) * stats.norm.pdf(readings[:, None], grid, 1.2)
    predicted = fit.predict(pd.DataFrame({"x": readings})).estimate
    np.testing.assert_allclose(predicted, weights @ grid / weights.sum(axis=1), rtol=0.06)


@pytest.mark.thorough
@pytest.mark.parametrize("latent", [None, "normal"])
def test_a_straight_lines_slope_is_right_under_either_shape_with_no_false_alarm(latent):
    for shape in ("skewed", "heavy_tailed", "bimodal"):
        assert_near_truth(build(shaped_regression(1, shape, "linear", rows=4000), latent=latent).fit("mle"), {"x": 1})


def test_a_straight_line_is_checked_for_scatter_and_for_a_curve():
    data = shaped_regression(1, "skewed", "linear", rows=4000)
    with pytest.warns(bm.AssumptionWarning, match="scatter of 'y' is larger"):
        build(data.assign(y=data.x + data.x * np.cos(data.index) * 3)).fit("mle")
    with pytest.warns(bm.AssumptionWarning, match="follows a curve"):
        build(shaped_regression(1, "normal", "curve"), formula="y ~ x").fit("mle")


@pytest.mark.thorough
def test_many_matched_sets_need_stronger_evidence_for_a_mixture(monkeypatch):
    # These normal values look skewed by chance.
    data = bm.simulate_matched_labs(seed=14)
    assert chosen(build(data))["x"][0] == "normal"
    assert chosen(build(bm.simulate_matched_labs(shape="skewed", seed=14)))["x"][0] != "normal"
    monkeypatch.setattr("bayesme.model.structure.selection.FixedCases.slows_a_mixture", lambda *_: False)
    assert chosen(build(data))["x"][0] != "normal"


def test_large_data_choose_on_a_subsample():
    for shape, label in (("normal", "normal"), ("skewed", "smooth mixture of four normals")):
        assert chosen(build(shaped_regression(1, shape, rows=50_000)))["x"][0] == label


@pytest.mark.thorough
@given(st.integers(0, 99), st.sampled_from([1e-4, 1e5]), st.sampled_from([0, -3e3]))
def test_units_and_order_change_no_choice(seed, unit, origin):
    data = unequal_spread(seed, "level", rows=200)
    data = data.assign(y=1 * (data.y > 0), x=data.x + 0.15 * data.x**2)
    moved = data.sample(frac=1, random_state=0).assign(x=lambda own: unit * (own.x + origin))
    errors = {"x": bm.Classical(sd=0.6 * unit)}
    assert chosen(build(moved, errors=errors, family="bernoulli")) == chosen(build(data, family="bernoulli"))


def test_choices_are_saved(tmp_path, monkeypatch):
    data = drifting_replicates(1).assign(g=[0, 1] * 200)
    skew = np.random.default_rng(1).exponential(2, len(data))
    data = data.assign(y=1 * (data.y > 0), x1=data.x1 + skew, x2=data.x1 + 3 * (data.x2 - data.x1) + skew)
    fit = build(data, formula="y ~ x * g", family="bernoulli").fit("naive")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("bayesme.resolve.choosing.distributions.choose_shape", lambda *_: "normal")
    assert "mixture" in str(fit.model)
    assert str(bm.load(tmp_path / "fit.nc").model) == str(fit.model) != str(fit.model.update())


@pytest.mark.thorough
def test_studies_get_an_sd_each():
    fit = build(unequal_studies(1)).fit(seed=1, draws=250)
    ratios = fit.summary().estimate.filter(like="true_log_sd_ratio")
    assert ratios.iloc[-1] - ratios.iloc[0] == pytest.approx(np.log(2), abs=0.25)
    assert_near_truth(fit, {f"lab_sd[{lab}]": np.sqrt(2) for lab in (1, 2, 3, "reference")})


def test_a_mean_formula_replaces_the_outcomes_covariates():
    data = unequal_spread(1, "level").assign(other=lambda own: own.g + np.cos(own.index))
    names = build(data, formula="y ~ x", latent={"x": bm.TrueValue(mean="~ other", sd="~ g")}).priors.index
    assert {"true_slope[x, other]", "true_log_sd_ratio[x, g]"} <= set(names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": "~ y"}, "cannot use 'y'"),
        ({"sd": "~ x"}, "cannot use 'x'"),
        ({"sd": 0.5}, "formula"),
        ({"mean": "~ height"}, "'height', which is not a column"),
        ({"dist": "flexibel"}, "flexible"),
    ],
)
def test_a_bad_true_value_is_named(options, message):
    with pytest.raises((bm.ModelError, bm.DataError), match=message):
        build(unequal_spread(1, "group", rows=50), latent={"x": bm.TrueValue(**options)})


def test_a_named_normal_error_is_the_classical_one():
    data = shaped_regression(1, "normal", rows=200)
    named, classical = (
        pd.DataFrame(build(data, errors={"x": error}, latent="normal").fit("mle").summary())
        for error in (bm.Additive("Normal", sigma=0.7), bm.Classical(sd=0.7))
    )
    pd.testing.assert_frame_equal(named, classical, atol=2e-3)


def test_p_values_are_asked_for():
    data = unequal_spread(1, "group", rows=40)
    fit = build(data).fit("naive")
    assert list(fit.summary()) == ["estimate", "sd", "lower", "upper"]
    expected = smf.ols("y ~ x * g", data).fit().pvalues
    np.testing.assert_allclose(fit.summary(p_values=True).p[expected.index], expected, rtol=1e-5)


def test_an_analysis_file_says_the_same_and_the_report_names_it(tmp_path):
    data = drifting_replicates(1).assign(g=[0, 1] * 200)
    data.to_csv(tmp_path / "study.csv", index=False)
    (tmp_path / "analysis.toml").write_text(
        'design = "ErrorRegression"\nformula = "y ~ x + g"\ndata = "study.csv"\n'
        '[errors.x]\nreplicates = ["x1", "x2"]\n[latent.x]\nsd = "~ g"\n'
    )
    read_analysis(tmp_path / "analysis.toml").model.fit("mle").report(tmp_path / "report.html")
    text = " ".join((tmp_path / "report.html").read_text().split())
    assert "with an SD that differs by g" in text
    assert "a shift for" in text
