"""Published answers, limiting cases, and standard errors against resampling."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit, logit

import bayesme as bm
from tests.support import Z, outside

SEASON = " + ".join(f"{wave}({k} * np.pi * draww / 52)" for wave in ("sin", "cos") for k in (2, 4))
CHENG = {"exposure": "HL", "reference": "HC", "study": "group"}


def build(data, **changes):
    return bm.LabCalibration(data=data, **data.attrs["model"] | changes)


def exact_labs(formula, data, exposure, **options):
    data = data.assign(again=data[exposure].where(data.index % 3 == 0))
    tiny = dict.fromkeys(["lab_sd[local]", "lab_sd[reference]"], 1e-4)
    return bm.LabCalibration(formula, data, exposure=exposure, reference="again", priors=tiny, **options)


CLOGIT = {
    "stratum": ([1.98588, 1.40901], [0.35244, 0.36071]),
    "pooled.stratum": ([2.02789, 1.42651], [0.34601, 0.35028]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("sets", CLOGIT)
@pytest.mark.filterwarnings("ignore:The likelihood is highest with 'set_sd'")
def test_infert_has_clogits_answer(sets):
    data, (estimates, errors) = outside("infert.csv"), CLOGIT[sets]
    model = exact_labs("case ~ spontaneous + induced", data, "spontaneous", matched_set=sets)
    for method in ("naive", "exact"):
        table = model.fit(method, **{"se": "hessian"} if method == "exact" else {}).summary()[:2]
        np.testing.assert_allclose(table[["estimate", "sd"]].T, CLOGIT[sets], atol=1e-4)
    mle, bayes = (model.fit(method, seed=1).summary().estimate[:2] for method in ("mle", "bayes"))
    assert (np.abs(mle - estimates) / errors < 0.01).all()
    assert (np.abs(bayes - estimates) / errors < 0.2).all()


@pytest.mark.filterwarnings("ignore:The likelihood is highest with 'set_sd'")
def test_matching_that_ties_a_sets_level_to_a_covariate_biases_nothing():
    data = bm.simulate_matched_labs(studies=1, sets=1500, controls=2, shift_sd=0, slope_sd=0, seed=1)
    level = np.random.default_rng(1).normal(0, 2, 1500)[data.set - 1]
    model = exact_labs("y ~ x + w", data.assign(x=data.x_true - level, w=data.w + level), "x", matched_set="set")
    joint, conditional = (model.fit(method).summary()[:2] for method in ("mle", "naive"))
    assert (np.abs(joint.estimate - conditional.estimate) < 0.5 * conditional.sd).all()


@pytest.mark.parametrize("cuts", [None, [5, 7]])
def test_exact_labs_give_logistic_regression(cuts):
    data = bm.simulate_labs(studies=1, people=600, seed=1)
    theirs = smf.logit(f"y ~ {'C(np.digitize(x, [5, 7]))' if cuts else 'x'} + w", data).fit(disp=False)
    ours = exact_labs("y ~ x + w", data, "x", cuts=cuts).fit("mle").summary()[: len(theirs.params)]
    np.testing.assert_allclose(ours[["estimate", "sd"]].T, [theirs.params, theirs.bse], atol=2e-4)


def test_the_authors_answers_for_categories():
    model = bm.LabCalibration(
        "Y ~ HL", outside("cheng_categorical_sim.csv"), **CHENG, exposure_model="~ W", cuts=[48.4, 70.9]
    )
    for method, expected in {"naive": [0.3812, 0.5162], "cutoff": [0.3783, 0.5564], "exact": [0.4668, 0.6763]}.items():
        table = model.fit(method).summary().loc[["HL[2]", "HL[3]"]]
        np.testing.assert_allclose(table.estimate, expected, atol=1e-4)
    np.testing.assert_allclose(table.sd, [0.147, 0.101], atol=1e-3)


def vitamin_d(formula, **options):
    options = {"exposure_model": f"~ {SEASON} + physical + ageblood + smoke + bmi0", "matched_set": "matchID"} | options
    return bm.LabCalibration(formula, outside("cheng_pooled_pseudo.csv"), **CHENG, **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_the_authors_answers_for_matched_sets():
    model = vitamin_d("Y ~ HL + physical", lab_bias=True)
    assert model.fit("naive").summary().estimate["HL"] == pytest.approx(-0.03760, abs=1e-5)
    assert model.fit("full").summary().estimate["HL"] == pytest.approx(-0.0420, abs=1e-4)
    # With 58 re-assays the mixed model's likelihood is nearly flat, and optimisers stop a tenth of an SE apart.
    for method, options, expected in [
        ("approximate", {}, -0.0460),
        ("exact", {}, -0.0475),
        ("exact", {"integration": "monte_carlo", "redraws": 10}, -0.0475),
    ]:
        assert model.fit(method, seed=1, **options).summary().estimate["HL"] == pytest.approx(expected, abs=7e-4)
    model = model.update(formula="Y ~ HL + physical + family + smoke + bmi0")
    for method, expected in {
        "full": -0.04720,
        "internalized": -0.04716,
        "two_stage": -0.04735,
        "naive": -0.04222,
    }.items():
        row = model.fit(method).summary().loc["HL"]
        assert row.estimate == pytest.approx(expected, abs=1e-5)
    assert row.sd == pytest.approx(0.00372, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The model takes the labs to be unbiased")
@pytest.mark.filterwarnings("ignore:Local less reference readings")
def test_a_covariate_of_the_exposure_that_also_moves_the_outcome_is_flagged():
    """Unflagged, the posterior here is ten times the two-step estimate."""
    with pytest.warns(bm.AssumptionWarning, match="'smoke' is in exposure_model but not in the formula"):
        vitamin_d("Y ~ HL + physical").fit(seed=1, draws=200)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("exact", {}),
        ("cutoff", {}),
        ("approximate", {"cuts": None}),
        ("full", {"cuts": None}),
        ("internalized", {"cuts": None}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.slow
def test_the_stacked_sandwich_agrees_with_a_bootstrap(method, changes):
    """Few re-assays, a strong effect and no helpful covariate, so that the first step's share is large."""
    data = bm.simulate_labs(studies=2, people=1200, reassays=60, odds_ratio=30, error_variance=(3, 4), seed=1)
    changes, name = changes | {"exposure_model": "~ 1", "latent": "normal"}, "x" if changes else "x[3]"
    options = {"se": "hessian"} if method in ("exact", "cutoff", "approximate") else {}
    samples = (data.sample(frac=1, replace=True, random_state=i) for i in range(100))
    estimates = [build(sample, **changes).fit(method, **options).summary().estimate[name] for sample in samples]
    spread = stats.iqr(estimates, scale="normal") if method == "exact" else np.std(estimates)
    sandwich = build(data, **changes).fit(method).summary().sd[name]
    assert abs(np.log(sandwich / spread)) < 3 * (1.17 if method == "exact" else 0.71) / np.sqrt(100)


def test_redrawing_the_first_step_agrees_with_the_sandwich():
    data = bm.simulate_labs(studies=2, people=2500, reassays=80, odds_ratio=30, error_variance=(3, 4), seed=1)
    model = build(data, cuts=None, exposure_model="~ 1")
    sd = {
        se: model.fit("approximate", se=se, seed=1, redraws=200).summary().sd["x"]
        for se in ("hessian", "sandwich", "redraw")
    }
    assert sd["redraw"] == pytest.approx(sd["sandwich"], rel=Z / np.sqrt(2 * 200))
    assert sd["hessian"] < 0.7 * sd["sandwich"]


@pytest.mark.filterwarnings("ignore:Local less reference readings")
def test_a_negative_variance_is_set_to_zero_and_said():
    data = bm.simulate_labs(studies=2, people=400, reassays=40, seed=1)
    data["reference"] = data.x.where(data.reference.notna()) * 0.2 + data.x_true * 0.8
    data["x"] = data.x.mask((data.study == 1) & data.reference.isna(), 6 + 2 * data.w + (data.x - 6 - 2 * data.w) / 2)
    with pytest.warns(bm.IdentificationWarning, match=r"'lab_sd\[1\]'.*negative.*non-negative least squares"):
        fit = build(data).fit("exact")
    assert fit.summary().estimate["lab_sd[1]"] == 0
    assert "from the Hessian" in str(fit)


@pytest.mark.parametrize("changes", [{}, {"formula": "y ~ x * w"}, {"cuts": [2.5, 3.5]}])
@pytest.mark.thorough
def test_quadrature_and_monte_carlo_agree(changes):
    data = bm.simulate_matched_labs(
        studies=2, sets=150, cases=2, controls=2, reassays=80, shift_sd=0, slope_sd=0, seed=1
    )
    model = build(data, **changes)
    one, other = (
        model.fit("exact", integration=how, draws=1000, se="hessian", seed=1).summary()
        for how in ("quadrature", "monte_carlo")
    )
    assert (np.abs(one.estimate - other.estimate) < Z * one.sd / np.sqrt(1000)).all()


@pytest.mark.thorough
def test_two_steps_on_a_lognormal_exposure_land_near_the_joint_fit():
    model = build(bm.simulate_labs(studies=2, people=1500, reassays=200, shape="lognormal", seed=1))
    joint, two_step = (model.fit(method).summary().loc[["x[2]", "x[3]"]] for method in ("mle", "exact"))
    assert (np.abs(joint.estimate - two_step.estimate) < 0.3 * joint.sd).all()


@pytest.mark.parametrize("method", ["exact", "mle"])
def test_labs_reading_ratios_and_predictions_by_hand(method):
    data = bm.simulate_labs(studies=2, people=450, seed=1)
    fit, own = build(data, priors={"within[x]": 0}).fit(method), data[data.study == 2]
    v, cuts = fit.summary().estimate, data.attrs["model"]["cuts"]
    mean, variance, noise = v["true_intercept[2]"] + v["true_slope[w]"] * own.w, v["true_sd"] ** 2, v["lab_sd[2]"] ** 2

    def risk(reading):
        law = stats.norm(mean + (reading - mean) * variance / (variance + noise), (1 / variance + 1 / noise) ** -0.5)
        chances = np.diff([law.cdf(edge) for edge in (-np.inf, *cuts, np.inf)], axis=0)
        return expit(v["Intercept[2]"] + np.array([0, v["x[2]"], v["x[3]"]])) @ chances

    found = fit.reading_ratios(2, [4, 7], per=2).estimate
    np.testing.assert_allclose(np.log(found), [np.mean(logit(risk(h + 2)) - logit(risk(h))) for h in (4, 7)], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(own.drop(columns="reference")).estimate, risk(own.x), rtol=1e-6)
    top = fit.predict(pd.DataFrame({"x": [99.0], "study": [2]}), true=True).estimate
    np.testing.assert_allclose(top, expit(v["Intercept[2]"] + v["x[3]"]))
    signal = mean.var(ddof=0) + variance
    np.testing.assert_allclose(fit.labs().estimate["2"], [v["lab_sd[2]"], signal / (signal + noise)])


@pytest.mark.thorough
def test_categories_of_a_smooth_effect_are_those_of_exact_readings_unless_taken_as_flat():
    data = bm.simulate_labs(studies=2, people=50_000, reassays=5000, covariate_slope=0, true_variance=7, seed=1)
    data["y"] = np.random.default_rng(1).binomial(1, expit(0.15 * (data.x_true - 6) - 1))
    fit, flat = (build(data, priors=priors).fit("mle") for priors in (None, {"within[x]": 0}))
    data["third"] = np.digitize(data.x_true, data.attrs["model"]["cuts"])
    exact = smf.logit("y ~ C(third)", data).fit(disp=0).params.iloc[-1]
    assert abs(fit.summary().estimate["x[3]"] - exact) < 2 * fit.summary().sd["x[3]"]
    assert 1.05 < flat.summary().estimate["x[3]"] / exact < 1.25
    assert ["flat within each category" in " ".join(str(each).split()) for each in (fit, flat)] == [False, True]
