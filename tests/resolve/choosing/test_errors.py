"""What is chosen of an error with no option given, and what each choice does to the answer."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.cli.analysis import read_analysis
from evidence import real_errors
from tests.support import Z, built

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


def model_of(data, **changes):
    return bm.ErrorRegression(data=data, **{**data.attrs["model"], **changes})


def chosen(model):
    return {key: getattr(own.error, key) for own in built(model).spec.measurements for key in own.chosen}


def assert_recovers(fit, truth):
    for name, value in truth.items():
        assert fit.summary().estimate[name] == pytest.approx(value, abs=Z * fit.summary().sd[name])


@pytest.mark.parametrize(
    ("study", "expected", "off"),
    [
        (real_errors.unequal, {"sd": "~ g"}, bm.Classical("~ 1", replicates=["x1", "x2"])),
        (real_errors.proportional, {"sd": "~ x"}, bm.Classical("~ 1", replicates=["x1", "x2"])),
        (real_errors.floored, {"floor": 0}, bm.Undercount("Poisson", mu=3, floor=False)),
        (real_errors.top_coded, {"upper_limit": 11.0}, bm.Classical(sd=1, upper_limit=False)),
    ],
)
def test_a_choice_is_printed_and_can_be_overridden(study, expected, off):
    model = model_of(data := study(1))
    assert chosen(model) == expected
    ((key, value),) = expected.items()
    assert f"{key}={value!r} (chosen from the data)" in " ".join(str(model).split())
    plain = model_of(data, errors={"x": off})
    assert chosen(plain) == {}
    assert not built(plain).readings[0].is_censored.any()
    assert not any(name.startswith(("error_cv", "error_log_sd")) for name in plain.priors.index)


@pytest.mark.parametrize(
    "study", [real_errors.correlated, real_errors.unequal, real_errors.floored, real_errors.top_coded]
)
def test_the_default_recovers_the_truth_and_survives_saving(study, tmp_path, monkeypatch):
    monkeypatch.setattr(real_errors, "ROWS", 4000)
    fit = model_of(data := study(2)).fit("mle")
    assert_recovers(fit, data.attrs["truth"])
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert str(loaded.model) == str(fit.model)
    pd.testing.assert_frame_equal(loaded.predict(data[:20]), fit.predict(data[:20]))


def _slopes_with_correlated_errors(times):
    return dict(
        zip("xu", np.linalg.solve(np.eye(2) + times * np.array([[1, 0.6], [0.6, 1]]) / 2, [0.5, 0]), strict=True)
    )


def _slopes_with_unequal_errors(times):
    first, second = 0.5 / (1 + times * np.array([0.5, 1.2]) ** 2 / 2)
    return {"x": first, "x:g": second - first}


@pytest.mark.parametrize(
    ("study", "slopes"),
    [(real_errors.correlated, _slopes_with_correlated_errors), (real_errors.unequal, _slopes_with_unequal_errors)],
)
def test_the_reference_estimators_use_the_whole_error_covariance(study, slopes, monkeypatch):
    monkeypatch.setattr(real_errors, "ROWS", 20000)
    model = model_of(data := study(3))
    assert_recovers(model.fit("calibration"), data.attrs["truth"])
    path = results_of(model.fit("simex", seed=1, replicates=10, lambdas=[1, 2])).estimation.extras["path"]
    sds = model.fit("naive").summary().sd
    for name, slope in slopes(3).items():
        assert path[name][2] == pytest.approx(slope, abs=Z * sds[name])


def test_simex_keeps_its_assumptions_under_a_chosen_limit_and_refuses_a_given_one():
    data = real_errors.top_coded(1)
    with pytest.warns(bm.AssumptionWarning, match="takes no account of the limit"):
        model_of(data).fit("simex", replicates=5, seed=1)
    with pytest.raises(bm.ModelError, match="beyond a detection limit"):
        model_of(data, errors={"x": bm.Classical(sd=1, upper_limit=11)}).fit("simex")


def test_a_prior_on_the_sd_keeps_it_one_sd():
    assert chosen(model_of(real_errors.proportional(1), priors={"error_sd[x]": 0.5})) == {}


def test_an_analysis_file_gives_a_correlation(tmp_path):
    real_errors.correlated(1).to_csv(tmp_path / "diet.csv", index=False)
    lines = ['design = "ErrorRegression"', 'data = "diet.csv"', 'formula = "y ~ x1 + u1"', "errors.x1.sd = 1"]
    (tmp_path / "diet.toml").write_text("\n".join([*lines, "errors.u1.sd = 1", "error_correlation.x1.u1 = 0.6"]))
    assert "the errors of x1 and u1 have correlation 0.6" in str(read_analysis(tmp_path / "diet.toml").model)


def test_marked_cells_are_the_upper_limit(tmp_path):
    data = real_errors.top_coded(1)
    marked = data.assign(x=[">11,0" if x == 11 else f"{x}".replace(".", ",") for x in data.x])
    marked.to_csv(tmp_path / "marked.csv", sep=";", decimal=",", index=False)
    from_file = bm.ErrorRegression("y ~ x", tmp_path / "marked.csv", errors={"x": bm.Classical(sd=1)})
    pd.testing.assert_frame_equal(from_file.fit("mle").summary(), model_of(data).fit("mle").summary(), atol=1e-5)
    with pytest.raises(bm.DataError, match="above an upper limit"):
        bm.ErrorRegression("y ~ x", tmp_path / "marked.csv", errors={})


def test_a_pile_of_exact_readings_only_warns_and_its_advice_censors_it():
    data = real_errors.top_coded(1)
    with pytest.warns(bm.AssumptionWarning, match="pile up at their maximum, 11.*upper_limit=11"):
        assert chosen(model_of(data, errors={"x": bm.Classical(sd=0)})) == {}
    # The slope on the readings is attenuated by their reliability.
    assert_recovers(model_of(data, errors={"x": bm.Classical(sd=0, upper_limit=11)}).fit("mle"), {"x": 0.8})


@pytest.mark.parametrize(("fill", "places", "limit"), [(4.0, 2, 8), (8.0, 0, 8.5)])
def test_a_limit_lies_just_short_of_the_next_reading(fill, places, limit):
    rng = np.random.default_rng(1)
    x = rng.normal(10, 6, 3000).round(places)
    data = {"y": rng.normal(x), "x": np.where(x <= 8, fill, x)}
    found = chosen(bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=1)}))
    assert found == {"limit": pytest.approx(limit, abs=0.02)}


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1e-3, 7.0, 1e4]), st.integers(0, 99))
def test_units_and_order_change_no_choice(factor, seed):
    for data in (real_errors.unequal(1), real_errors.proportional(1)):
        other = data.assign(x1=data.x1 * factor, x2=data.x2 * factor).sample(frac=1, random_state=seed)
        assert chosen(model_of(other)) == chosen(model_of(data))


def test_independent_errors_are_said_to_be_assumed_and_can_be_swept():
    data = real_errors.correlated(1).rename(columns={"x1": "x", "u1": "u"})
    model = model_of(data, errors=dict.fromkeys("xu", bm.Classical(sd=1)))
    assert "the errors of x and u are taken as independent" in str(model)
    changes = {r: {"error_correlation": {("x", "u"): r}} for r in (0, 0.6)}
    fits = bm.sensitivity(model, changes, method="mle").fits
    assert fits[0].summary().upper["u"] < 0
    assert_recovers(fits[0.6], data.attrs["truth"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"error_correlation": 0.6}, "must be False, or a dict"),
        ({"error_correlation": {("x", "z"): 0.6}}, "two of the names in errors="),
        ({"error_correlation": {("x", "u"): 1}}, "strictly between -1 and 1"),
        ({"error_correlation": {("x", "u"): "y"}}, "'y' is no correlation"),
        ({"error_correlation": {("x", "u"): 0.1, ("u", "x"): 0.1}}, "both orders"),
        (
            {"errors": {"x1": bm.Classical(1), "u1": bm.Berkson(1)}, "error_correlation": {("x1", "u1"): 0.5}},
            "no Classical",
        ),
        ({"errors": {"x1": bm.Classical("~ u1"), "u1": bm.Classical(1)}}, "cannot use 'u1', which has error"),
        ({"errors": {"x1": bm.Classical("~ x1")}}, "Nothing identifies the error sd"),
        ({"errors": {"x": bm.Classical("~ log(x)", replicates=["x1", "x2"])}}, "only as a plain term"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, message):
    with pytest.raises((bm.ModelError, bm.DataError), match=message):
        model_of(real_errors.correlated(1), formula="y ~ 1", **changes)


@pytest.mark.parametrize(("terms", "is_remarked"), [("I(x > 0)", True), ("x + I(x > 0)", False), ("abs(x)", False)])
def test_a_fit_of_steps_alone_says_that_they_can_overshoot(terms, is_remarked):
    fit = model_of(real_errors.unequal(1)[:200], formula=f"y ~ {terms}").fit("mle")
    assert ("flat between its steps" in " ".join(str(fit).split())) == is_remarked


def _top_coded_pools(**options):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"pool": np.arange(1200) // 2, "z": np.sort(rng.normal(size=1200))})
    means = pd.Series(rng.normal(10 + people.z)).groupby(people.pool).mean()
    people["y"] = np.minimum(rng.normal(means, 0.5), 10.6).round(2)[people.pool]
    return people, partial(bm.PooledRegression, "y ~ z", pool="pool", family="gaussian", **options)


def test_noisy_pools_that_pile_up_are_censored_however_that_is_said():
    people, build = _top_coded_pools(error=bm.Classical(sd=0.5))
    written = people.assign(y=people.y.astype(str).replace("10.6", ">10.6"))
    models = [build(people), build(people, upper_limit=10.6), build(written)]
    chosen, *given = (model.fit("mle").summary().loc["z"] for model in models)
    assert abs(chosen.estimate - 1) < 3 * chosen.sd
    np.testing.assert_allclose(given, [chosen, chosen], rtol=1e-6)
    assert "at or above a limit of 10.6 (chosen" in " ".join(str(models[0]).split())
    assert build(people, upper_limit=False).fit("mle").summary().estimate["z"] < 0.8
    assert "As published" in str(models[0].fit("mcmle", seed=1))


def test_exact_pools_that_pile_up_draw_a_warning_whose_advice_works():
    people, build = _top_coded_pools()
    with pytest.warns(bm.AssumptionWarning, match="upper_limit=10.6"):
        build(people)
    estimate, se = build(people, upper_limit=10.6).fit("mle").summary().loc["z", ["estimate", "sd"]]
    assert abs(estimate - 1) < 3 * se
