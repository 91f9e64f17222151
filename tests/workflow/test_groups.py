"""What a fit with groups can do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from typer.testing import CliRunner

import bayesme as bm
from bayesme.cli.commands import app
from bayesme.inference.surrogate import find_surrogate
from bayesme.studies.repeats import build
from evidence.grouped import clinics
from tests.cases.groups import NOISY, pooled, visits
from tests.support import assert_same_posterior, per_unit, sample_reference

DATA = visits()
SHARED = {**NOISY, "s": bm.Classical(sd=0.5, per="subject")}


@pytest.fixture(scope="module")
def fit():
    return bm.ErrorRegression("y ~ x + s + z + (1 | subject)", DATA, errors=SHARED).fit(seed=1)


@pytest.mark.thorough
def test_a_fit_says_what_its_groups_are_and_what_is_left_out(fit):
    assert fit.warnings == ()
    assert {"sd[1|subject]", "true_sd[x|subject]"} <= set(fit.summary().index)
    assert not {"true_sd[s|subject]", "true_slope[s, z]"} & set(fit.summary().index)
    assert "24 groups of 6" in str(fit.model)
    scores = fit.loo(refits=0)
    assert "one whole group of 'subject'" in str(scores)
    assert list(scores.elpd_i.unit) == list(fit.idata.log_likelihood.unit) == list(range(24))
    assert fit.check(draws=400).ok
    assert "sd[1|subject]" in fit.prior_sensitivity().table.index


def test_a_subjects_rows_share_their_true_value(fit):
    true = fit.latent(draws=20)
    assert np.ptp(true["s"].values.reshape(80, 24, 6), axis=2).max() == 0
    assert np.ptp(true["x"].values.reshape(80, 24, 6), axis=2).min() > 0


def test_group_effects_are_those_of_statsmodels():
    theirs = smf.mixedlm("y ~ z", DATA, groups="subject").fit(reml=False)
    ours = bm.ErrorRegression("y ~ z + (1 | subject)", DATA, errors={}).fit("mle").group_effects()
    assert ours.estimate.to_numpy() == pytest.approx([own.iloc[0] for own in theirs.random_effects.values()], abs=2e-3)
    given_parameters = np.sqrt(theirs.random_effects_cov[0].iloc[0, 0])
    assert ours.sd.between(given_parameters, 1.3 * given_parameters).all()


def test_a_known_group_has_its_own_effect_and_a_new_one_none(fit):
    effects, summary = fit.group_effects(), fit.summary()
    assert list(effects.columns) == list(summary.columns)
    highest = effects.estimate.idxmax()
    rows = pd.DataFrame({"x": 0.0, "s": 0.0, "z": 0.0, "subject": [highest[1], 99, None]})
    found, intercept = fit.predict(rows, true=True).estimate, summary.estimate["Intercept"]
    assert found.tolist() == pytest.approx([intercept + effects.estimate[highest], intercept, intercept], abs=0.08)
    assert fit.predict(rows.drop(columns="subject"), true=True).estimate.tolist() == pytest.approx([found[1]] * 3)
    assert fit.plot("groups").axes[0].get_yticklabels()[-1].get_text() == str(highest[1])


def test_a_new_groups_probability_is_averaged_over_the_effects():
    fit = bm.ErrorRegression("case ~ z + (1 | subject)", DATA, errors={}, family="bernoulli").fit("mle")
    v, effects = fit.summary().estimate, special.ndtri((np.arange(4000) + 0.5) / 4000)
    expected = special.expit(v["Intercept"] + 2 * v["z"] + v["sd[1|subject]"] * effects).mean()
    assert fit.predict({"z": [2.0]}).estimate[0] == pytest.approx(expected, abs=1e-4)


def test_a_reading_in_a_new_group_is_shrunk_by_both_variances():
    fit = bm.ErrorRegression("y ~ x + (1 | subject)", DATA, errors=NOISY).fit("mle")
    v = fit.summary().estimate
    variance = v["true_sd[x]"] ** 2 + v["true_sd[x|subject]"] ** 2
    true = v["true_intercept[x]"] + (3 - v["true_intercept[x]"]) * variance / (variance + 0.25)
    assert fit.predict({"x": [3.0]}).estimate[0] == pytest.approx(v["Intercept"] + v["x"] * true)


def test_a_saved_fit_has_its_groups(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").group_effects(), fit.group_effects())


def test_the_command_line_reports_on_groups_and_surveys(tmp_path):
    DATA.to_csv(tmp_path / "visits.csv", index=False)
    start = 'design = "ErrorRegression"\ndata = "visits.csv"\nmethods = ["mle"]\n'
    for name, text, wanted in (
        (
            "groups",
            'formula = "y ~ s + (1 | subject)"\nerrors = {s = {sd = 0.5, per = "subject"}}',
            "random intercepts by subject",
        ),
        (
            "survey",
            'formula = "y ~ x"\nerrors = {x = {sd = 0.5}}\nsurvey = {weights = "w", psu = "subject"}',
            "24 PSUs",
        ),
    ):
        (tmp_path / f"{name}.toml").write_text(start + text)
        assert CliRunner().invoke(app, ["fit", str(tmp_path / f"{name}.toml")]).exit_code == 0
        assert wanted in (tmp_path / f"{name}-results" / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_fits_are_compared_by_their_groups():
    fit = bm.ErrorRegression("y ~ z + (1 | subject)", DATA, errors={}).fit(seed=1, draws=400)
    without = fit.model.update(priors={"sd[1|subject]": 0})
    table = bm.compare({"without": without.fit(seed=1, draws=400), "with": fit}, refits=0)
    assert table.index[0] == "with"
    with pytest.raises(bm.ModelError, match=r"leaves out a row.*group of 'subject'"):
        bm.compare({"a": fit.model.update(formula="y ~ z").fit(seed=1, draws=400), "b": fit})


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["calibration", "simex"])
@pytest.mark.parametrize("formula", ["y ~ x + s + (1 | site/subject)", "y ~ x + s"])
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_with_next_to_no_error_every_method_is_the_naive_one(formula, method):
    errors = {"x": bm.Classical(sd=1e-4), "s": bm.Classical(sd=1e-4, per="subject")}
    model = bm.ErrorRegression(formula, DATA, errors=errors)
    naive = model.fit("naive").summary()[:3]
    found = model.fit(method, seed=1, **{"replicates": 4} if method == "simex" else {}).summary()[:3]
    assert ((found.estimate - naive.estimate).abs() < 0.01 * naive.sd).all()


@pytest.mark.thorough
def test_simex_for_a_mixed_model_follows_plain_refits():
    model = bm.ErrorRegression("y ~ x + (1 | subject)", DATA, errors=NOISY)
    path = model.fit("simex", seed=1, lambdas=[1, 2])._results.estimation.extras["path"]
    rng = np.random.default_rng(2)
    tables = (DATA.assign(x=rng.normal(DATA.x, 0.5 * np.sqrt(2))) for _ in range(40))
    slopes = [smf.mixedlm("y ~ x", own, groups="subject").fit(reml=False).params["x"] for own in tables]
    assert abs(path.x[2.0] - np.mean(slopes)) < 4 * np.std(slopes) * np.sqrt(1 / 40 + 1 / 200)


@pytest.mark.thorough
@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1e4]))
def test_order_ids_and_units_change_nothing(seed, unit):
    def slope(data, unit):
        errors = {"s": bm.Classical(sd=0.5 * unit, per="subject")}
        model = bm.ErrorRegression("y ~ s + z + (1 + z || subject)", data, errors=errors)
        return model.fit("mle").summary().loc["s", ["estimate", "sd"]].to_numpy() * unit

    names = np.random.default_rng(seed).permutation(24)
    changed = DATA.assign(subject=[f"p{names[own]}" for own in DATA.subject], s=DATA.s * unit, z=DATA.z / unit)
    assert slope(changed.sample(frac=1, random_state=seed), unit) == pytest.approx(slope(DATA, 1), rel=2e-3)


@pytest.mark.thorough
def test_pools_within_sites_keep_their_readings_and_predict_wider_for_a_new_site():
    data = pooled(DATA)
    fit = bm.PooledRegression("marker ~ z + (1 | subject)", data, pool="pool").fit(seed=1, draws=400)
    people = fit.latent(draws=5)["marker"].values.reshape(20, -1, 2)
    assert people.mean(axis=2) == pytest.approx(np.tile(data.marker[::2], (20, 1)))
    found = fit.predict({"z": [0.0, 0.0], "subject": [0, 99]})
    known, new = np.log(found.predictive_upper / found.predictive_lower)
    v = fit.summary().estimate
    assert known < new == pytest.approx(3.92 * np.hypot(v["sigma"], v["sd[1|subject]"]), rel=0.12)
    assert fit.model.methods == ("bayes", "mle", "naive")


def test_the_integrated_export_has_our_likelihood_and_its_gradient():
    model = bm.ErrorRegression("y ~ z + (1 | subject)", DATA, errors={})
    exported = model.to_pymc()
    start, density = exported.initial_point(), exported.compile_logp(exported.observed_RVs, mode="FAST_COMPILE")
    values = exported.compile_fn(
        exported.replace_rvs_by_values([exported[n] for n in model._space.names]),
        mode="FAST_COMPILE",
        inputs=exported.value_vars,
    )(start)
    assert density(start) == pytest.approx(per_unit(model, dict(zip(model._space.names, values, strict=True))).sum())
    whole, first = exported.compile_logp(mode="FAST_COMPILE"), next(iter(start))
    moved = [whole({**start, first: start[first] + step}) for step in (1e-5, -1e-5)]
    assert exported.compile_dlogp(mode="FAST_COMPILE")(start)[0] == pytest.approx(
        (moved[0] - moved[1]) / 2e-5, rel=1e-4
    )


@pytest.mark.thorough
def test_the_posterior_is_that_of_the_generative_model(fit):
    names = ["x", "s", "sd[1|subject]", "true_sd[x|subject]"]
    # Short NUTS runs of this model stray further than their own Monte Carlo error says.
    theirs = sample_reference(fit.model.to_pymc(latent=True), 8000, names).posterior
    for name in names:
        assert_same_posterior(fit.idata.posterior[name], theirs[name], name)
    true = fit.latent()
    assert_same_posterior(true["s"][..., 6], theirs["true[s]"][..., 1], "a subject's true value")
    assert_same_posterior(true["x"][..., 7], theirs["true[x]"][..., 7], "a row's true value")
    ours, effects = fit.group_effects(), theirs["effect[1|subject]"]
    assert np.abs(ours.upper - effects.quantile(0.975, ["chain", "draw"]).values).max() < 0.4 * ours.sd.max()


@pytest.mark.thorough
def test_an_interpolated_likelihood_gives_the_same_posterior(monkeypatch):
    model = build(clinics(1, 150, 4, "gaussian"))
    made = []
    monkeypatch.setattr(
        "bayesme.inference.posterior.find_surrogate", lambda *a: made.append(find_surrogate(*a)) or made[-1]
    )
    quick = model.fit(seed=1).idata.posterior
    assert made[-1] is not None
    monkeypatch.setattr("bayesme.inference.posterior.find_surrogate", lambda *given: None)
    exact = model.fit(seed=2).idata.posterior
    for name in exact:
        assert_same_posterior(quick[name], exact[name], name)
