"""Other packages' answers, closed forms, and what must not change a conclusion."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import bayesme as bm
from bayesme.studies.repeats import build
from evidence.kinds import study
from tests.cases.error_kinds import away_from_start
from tests.support import DATA, assert_near_truth, outside, per_unit

ONE_SD = bm.TrueValue("normal", sd="~ 1")


def herpes(**more):
    errors = {"hsv_blot": bm.Misclassified(validation="hsv_true", **more)}
    return bm.ErrorRegression("case ~ hsv_blot", outside("hsv_cervix.csv"), errors=errors, family="bernoulli")


def table(name, column):
    data, errors = outside("episensr_tables.csv"), {column: bm.Misclassified("sensitivity", "specificity")}
    data = data[data.study.str.startswith(name)]
    return bm.ErrorRegression("outcome ~ exposure", data, errors=errors, family="bernoulli", frequency="n")


def obese():
    data = outside("selfreport_validation.csv").assign(gold=lambda own: own.obese_measured.where(own.validated == 1))
    errors = {"obese_reported": bm.Misclassified(validation="gold")}
    return bm.ErrorRegression("obese_reported ~ age10 + male", data, errors=errors, family="bernoulli")


def fat():
    errors = {"wc": bm.Systematic("vat", depends_on="~ sex + age + tbf")}
    return bm.ErrorRegression("ir_ln ~ wc + sex + age + tbf", outside("mecor_vat.csv"), errors=errors, latent=ONE_SD)


def haemoglobin(validation="venous"):
    errors = {"capillary": bm.Systematic(validation)}
    return bm.ErrorRegression("capillary ~ supplement", outside("mecor_haemoglobin.csv"), errors=errors)


def heights(depends_on):
    data = bm.datasets.load("nhanes").assign(gold=lambda own: own.height.where(own.id % 5 == 0))
    errors = {"height_reported": bm.Systematic("gold", depends_on=depends_on)}
    return bm.ErrorRegression("weight ~ height_reported + age + sex", data, errors=errors, latent=ONE_SD)


def answer(key):
    if not (DATA / "answers.json").exists():
        pytest.skip(f"answers.json is not in {DATA}")
    return json.loads((DATA / "answers.json").read_text())[key]


# Each with our name for the parameter, the other's name, and the other's fit.
SAME_MODEL = [
    (herpes, "hsv_blot", "x", "misclassified.hsv_nondifferential_ml"),
    (lambda: herpes(depends_on="~ case"), "hsv_blot", "x", "misclassified.hsv_differential_ml"),
    (lambda: table("chu", "exposure"), "exposure", "x", "misclassified.chu_2006_exposure_ml"),
    (lambda: table("ami", "outcome"), "exposure", "exposure", "misclassified.ami_death_outcome_ml"),
    (obese, "age10", "age10", "misclassified.obese_outcome_validated_ml"),
    (fat, "wc", "y.x", "systematic.vat_ml"),
    (haemoglobin, "supplement", "true.supplement", "systematic.haemoglobin_ml"),
    (lambda: heights("~ age + sex"), "height_reported", "y.x", "systematic.nhanes_height_systematic_ml"),
    (lambda: heights("~ age + sex + weight"), "height_reported", "y.x", "systematic.nhanes_height_differential_ml"),
]


# The other package's model is fitted whether or not the validated rows bear it out.
@pytest.mark.filterwarnings("ignore:With no model of the error")
@pytest.mark.parametrize(("method", "within"), [("mle", 0.05), pytest.param("bayes", 0.3, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(("make", "ours", "theirs", "key"), SAME_MODEL, ids=[own[-1] for own in SAME_MODEL])
def test_the_same_model_has_the_same_answer(make, ours, theirs, key, method, within):
    other, fit = answer(key), make().fit(method, seed=1)
    row, (estimate, se) = fit.summary().loc[ours], (other["estimates"][theirs][k] for k in ("est", "se"))
    assert row.estimate == pytest.approx(estimate, abs=within * se)
    assert row.sd == pytest.approx(se, rel=within / 3)
    assert method == "bayes" or fit.log_likelihood == pytest.approx(other["loglik"], abs=0.01)


def test_calibration_of_an_outcome_is_mecors():
    study = bm.ValidationStudy(outside("mecor_haemoglobin_ext.csv"), "venous")
    for model, key in ((haemoglobin(), "standard"), (haemoglobin(study), "external")):
        theirs = answer(f"systematic.haemoglobin_{key}")["estimates"]["supplement"]
        row = model.fit("calibration").summary().loc["supplement"]
        assert row.estimate == pytest.approx(theirs["est"], rel=1e-4)
        assert row.sd == pytest.approx(theirs["se"], rel=0.06)


def test_mc_simex_follows_the_path_that_the_matrix_powers_give():
    counts = pd.DataFrame({"y": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": [600, 400, 400, 600]})
    model = bm.ErrorRegression(
        "y ~ x", counts, errors={"x": bm.Misclassified(0.8, 0.9)}, family="bernoulli", frequency="n"
    )
    lambdas = np.array([0, 0.5, 1, 1.5, 2])
    # A binary matrix's power moves each share towards 1 / 3, by its second eigenvalue to that power.
    shares = 1 / 3 + np.outer(0.7**lambdas, np.array([0.6, 0.4]) - 1 / 3)
    expected = np.polyval(np.polyfit(lambdas, special.logit(shares) @ [1, -1], 2), -1)
    fit = model.fit("simex", seed=1, lambdas=lambdas, replicates=300)
    assert fit.summary().estimate["x"] == pytest.approx(expected, abs=0.04)
    assert "MC-SIMEX" in repr(fit)


def test_a_known_sd_for_each_outcome_is_a_meta_regression():
    data = study(1, "numeric outcome, known SDs", 60)

    def weighted(sd):
        return sm.WLS(data.y, sm.add_constant(data[["x", "z"]]), weights=1 / (sd**2 + data.se**2)).fit()

    def deviance(sd):
        return -stats.norm.logpdf(weighted(sd).resid, 0, np.hypot(sd, data.se)).sum()

    sd, found = optimize.minimize_scalar(deviance, bounds=(0, 3)).x, build(data).fit("mle").summary().estimate
    assert found[["sigma", "x"]].tolist() == pytest.approx([sd, weighted(sd).params["x"]], abs=1e-3)


@pytest.mark.thorough
def test_cells_below_a_limit_give_the_slope_that_filling_them_in_misses():
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=600)
    data = pd.DataFrame({"y": rng.normal(np.log(x)), "x": np.where(x < 0.7, "<0.7", x.round(4).astype(str))})
    with pytest.raises(bm.DataError, match=r"errors=\{'x': bm.Classical\(sd=0\)\}"):
        bm.ErrorRegression("y ~ log(x)", data, errors={})
    model = bm.ErrorRegression("y ~ log(x)", data, errors={"x": bm.Classical(sd=0)})
    assert_near_truth(fit := model.fit("mle"), {"log(x)": 1})
    assert_near_truth(model.fit("calibration"), {"log(x)": 1})
    assert model.fit("naive").summary().lower["log(x)"] > 1
    for cell in ("ND", "<LOD", "0.35"):
        other = model.update(data=data.replace("<0.7", cell), errors={"x": bm.Classical(sd=0, limit=0.7)})
        assert other.fit("mle").log_likelihood == pytest.approx(fit.log_likelihood)


def test_the_log_of_a_censored_outcome_is_a_tobit_regression():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": (x := rng.normal(size=200)), "y": np.exp(rng.normal(x)).clip(0.6)})
    fit = bm.ErrorRegression("log(y) ~ x", data, errors={"y": bm.Classical(sd=0, limit=0.6)}).fit("mle")
    a, b, sd = fit.summary().estimate
    each = stats.norm(a + b * x, sd)
    expected = np.where(data.y <= 0.6, each.logcdf(np.log(0.6)), each.logpdf(np.log(data.y)))
    assert fit.log_likelihood == pytest.approx(expected.sum())
    assert fit.ratios().lower["x"] < np.e < fit.ratios().upper["x"]


@pytest.mark.thorough
@pytest.mark.parametrize("weights", [{}, {"survey": bm.Survey(weights="w")}])
def test_validated_rows_with_no_outcome_are_an_outside_study(weights):
    data = study(1, "outside study", 300).assign(w=np.resize([1.0, 2.0], 300))
    apart, others = build(data).update(**weights), data.attrs["model"]["errors"]["x"].validation.table
    joined = pd.concat([pd.DataFrame(data.to_dict()), others.assign(w=1.0)], ignore_index=True)
    together = apart.update(data=joined, errors={"x": bm.Systematic("gold")})
    for method in ("mle", "calibration"):
        ours, theirs = (own.fit(method).summary().loc["x", ["estimate", "sd"]] for own in (together, apart))
        assert ours.tolist() == pytest.approx(theirs.tolist(), rel=2e-3)
    # The outside study's own uncertainty must show.
    line = apart.fit("mle").summary().estimate.filter(like="error_")
    known = apart.update(priors=line.to_dict()).fit("mle").summary().sd["x"]
    assert known < 0.99 * apart.fit("mle").summary().sd["x"]


def test_a_skewed_log_is_chosen_a_mixture_that_is_a_density():
    rng = np.random.default_rng(1)
    logs = rng.gamma(2, 0.5, 500)
    data = pd.DataFrame({"y": rng.normal(logs), "x": np.exp(rng.normal(logs, 0.3))})
    multiplied = bm.ErrorRegression("y ~ log(x)", data, errors={"x": bm.Classical(0.3, scale="log")}, latent="flexible")
    added = bm.ErrorRegression(
        "y ~ x", data.assign(x=np.log(data.x)), errors={"x": bm.Classical(0.3)}, latent="flexible"
    )
    values = away_from_start(added)
    ours = per_unit(multiplied, values | {"log(x)": values["x"]}) + np.log(data.x)
    np.testing.assert_allclose(ours, per_unit(added, values, within=1e-4), atol=1e-4)
    assert "lognormals (chosen from the data)" in repr(multiplied.update(latent=None))


@pytest.mark.parametrize(
    "formula", ["y ~ c * z", "y ~ 0 + c + c:z", "y ~ C(c, Sum) + I(c == 'b'):z", "y ~ C(k) * d + z", "y ~ k + I(k * z)"]
)
def test_with_no_misclassification_the_fit_and_its_names_are_an_exact_covariates(formula):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"c": rng.choice(list("abc"), 90), "k": rng.choice([1, 2, 4], 90), "d": rng.choice(["no", "yes"], 90)}
    )
    data = data.assign(z=rng.normal(size=90), y=rng.normal(size=90))
    errors = {
        "c": bm.Misclassified(matrix=np.eye(3)),
        "k": bm.Misclassified(matrix=np.eye(3)),
        "d": bm.Misclassified(1, 1),
    }
    model = bm.ErrorRegression(formula, data, errors={name: errors[name] for name in ("ck"["k" in formula], "d")})
    exact = model.update(errors={}).fit("naive").summary().drop("sigma")
    for method in ("mle", "naive"):
        np.testing.assert_allclose(model.fit(method).summary().estimate[exact.index], exact.estimate, atol=2e-3)


@given(st.permutations(range(200)), st.sampled_from([("no", "yes"), ("control", "case"), (False, True)]))
def test_neither_the_order_nor_the_labels_matter(order, labels):
    data = study(1, "misclassified, known", 200)
    plain = build(data)
    changed = plain.update(data=data.assign(x=data.x.map(dict(enumerate(labels)))).iloc[order])
    ours, theirs = (own.fit("mle") for own in (plain, changed))
    assert theirs.log_likelihood == pytest.approx(ours.log_likelihood)
    assert abs(theirs.summary().estimate.filter(regex=r"^x").item()) == pytest.approx(
        ours.summary().estimate["x"], rel=1e-3
    )


@pytest.mark.thorough
@given(st.sampled_from([1e-4, -3.0, 1e5]), st.sampled_from([0.0, 1e4]))
def test_a_biased_readings_units_do_not_matter(scale, origin):
    model = build(data := study(1, "systematic, validation", 150)).update(latent="normal")
    changed = model.update(data=data.assign(x=(origin + data.x) * scale))
    ours, theirs = (own.fit("mle").summary().loc["x"] for own in (model, changed))
    assert theirs.tolist() == pytest.approx(ours.tolist(), rel=5e-3)
    ours, theirs = (own.fit("naive").summary().estimate["x"] for own in (model, changed))
    assert theirs * scale == pytest.approx(ours, rel=1e-4)
