"""Survival models against R, statsmodels and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayesme as bm
from bayesme.studies.repeats import build
from evidence.cohorts import cohort
from tests.support import outside, per_unit

DATA = cohort(1, 500, 0.6, entry=True).reset_index(drop=True)
DATA = DATA.assign(site=DATA.index % 3, year=np.ceil(DATA.time * 2) / 2, n=1 + DATA.index % 4)
NOISY = {"x": bm.Classical(sd=1)}


@pytest.fixture(scope="module")
def nhanes():
    data = outside("nhanes3_survival.csv").dropna(subset=["sbp1", "smoke"])
    errors = {"sbp": bm.Classical(replicates=["sbp1", "sbp2"], shift=False)}
    with pytest.warns(bm.AssumptionWarning, match="no shift"):
        return bm.ErrorRegression(
            "Surv(t, d) ~ sbp + sex + age + smoke + diabetes",
            data,
            errors=errors,
            latent=bm.TrueValue("normal", sd="~ 1"),
        )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
@pytest.mark.parametrize(
    ("family", "method", "estimate", "se", "within"),
    [
        ("cox", "naive", 0.085034, 0.036795, 2e-4),
        ("weibull", "naive", 0.082622, 0.036742, 2e-3),
        ("cox", "mle", 0.1168, 0.0497, 0.1),
        ("weibull", "mle", 0.1129, 0.0494, 0.01),
        ("cox", "calibration", 0.117, 0.051, 0.1),
        ("cox", "simex", 0.112, 0.046, 0.1),
        pytest.param("weibull", "bayes", 0.114, 0.051, 0.25, marks=pytest.mark.thorough),
    ],
)
def test_nhanes_matches_r(nhanes, family, method, estimate, se, within):
    row = nhanes.update(family=family).fit(method, seed=1).summary().loc["sbp"]
    assert (row.estimate, row.sd) == pytest.approx((estimate, se), abs=within * se)


@pytest.mark.parametrize(
    ("time", "entry", "strata"), [("time", True, False), ("year", False, False), ("year", True, True)]
)
def test_the_naive_fit_is_that_of_statsmodels(time, entry, strata):
    options = {"entry": DATA.entry if entry else None, "strata": DATA.site if strata else None}
    theirs = smf.phreg(f"{time} ~ x + z", DATA, status=DATA.event, ties="efron", **options).fit()
    formula = f"Surv({'entry, ' * entry}{time}, event) ~ x + z{' + strata(site)' * strata}"
    fit = bm.ErrorRegression(formula, DATA, errors=NOISY).fit("naive")
    assert fit.summary()[["estimate", "sd"]].T.to_numpy() == pytest.approx(
        np.array([theirs.params, theirs.bse]), rel=1e-6
    )
    assert fit.log_likelihood == pytest.approx(theirs.llf)


def test_a_rows_influence_is_the_change_that_its_weight_makes():
    def fitted(weights):
        model = bm.ErrorRegression(
            "Surv(entry, year, event) ~ x", small.assign(w=weights), errors={}, survey=bm.Survey("w")
        )
        return model.fit("naive").summary().loc["x"]

    small = DATA[:25].assign(year=DATA.time[:25])
    here = fitted(small.n)
    changes = [(fitted(small.n * (1 + 1e-4 * (small.index == i))).estimate - here.estimate) / 1e-4 for i in small.index]
    assert here.sd == pytest.approx(np.sqrt(25 * np.var(changes, ddof=1)), rel=1e-3)


@pytest.mark.parametrize("term", ["x", "x + I(x**2)"])
def test_the_weibull_likelihood_against_brute_force(term):
    model = bm.ErrorRegression(
        f"Surv(entry, time, event) ~ {term} + strata(z)",
        DATA,
        errors=NOISY,
        family="weibull",
        latent=bm.TrueValue("normal", mean="~ 1", sd="~ 1"),
    )
    v = {
        "Intercept": -2,
        "x": 0.9,
        "I(x ** 2)": -0.1 * (term != "x"),
        "strata(z)[T.1]": 0.4,
        "shape[0]": 1.3,
        "shape[1]": 0.8,
    }
    v |= {"true_intercept[x]": -0.2, "true_sd[x]": 0.9}
    true, (z, entry, time, event, x) = (
        np.linspace(-7, 7, 701)[:, None],
        DATA[["z", "entry", "time", "event", "x"]].to_numpy().T,
    )
    shape = np.where(z, 0.8, 1.3)
    lifetime = stats.weibull_min(shape, scale=np.exp(-(-2 + 0.9 * true + v["I(x ** 2)"] * true**2 + 0.4 * z) / shape))
    outcome = np.exp(np.where(event, lifetime.logpdf(time), lifetime.logsf(time)) - lifetime.logsf(entry))
    expected = np.log((outcome * stats.norm.pdf(true, -0.2, 0.9) * stats.norm.pdf(x, true)).sum(axis=0) * 0.02)
    assert per_unit(model, v, within=1e-4) == pytest.approx(expected, abs=1e-4)


def test_with_no_error_the_smooth_baseline_gives_the_partial_likelihoods_answer():
    model = bm.ErrorRegression("Surv(entry, time, event) ~ x + z + strata(site)", DATA, errors={})
    ours, theirs = (model.fit(method).summary() for method in ("mle", "naive"))
    assert list(ours.index) == ["x", "z"]
    assert ((ours - theirs).abs().div(theirs.sd, axis=0) < 0.25).all(axis=None)


def test_heavily_tied_times_give_the_complementary_log_log_model():
    import statsmodels.api as sm

    data = DATA.assign(year=np.ceil(DATA.time / DATA.time.quantile(0.45)).clip(upper=3))
    years = data.loc[data.index.repeat(data.year)].assign(k=lambda own: own.groupby(level=0).cumcount() + 1)
    years = years.assign(y=years.event * (years.k == years.year))
    theirs = smf.glm("y ~ C(k) + x", years, family=sm.families.Binomial(sm.families.links.CLogLog())).fit()
    ours = bm.ErrorRegression("Surv(year, event) ~ x", data, errors={}).fit("mle")
    assert ours.summary().estimate["x"] == pytest.approx(theirs.params["x"], rel=1e-3)
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-3)


def test_frequencies_give_the_fit_of_the_repeated_rows():
    counted = bm.ErrorRegression("Surv(time, event) ~ x + z", DATA, errors={}, frequency="n")
    repeated = counted.update(data=DATA.loc[DATA.index.repeat(DATA.n)], frequency=None)
    for method in ("mle", "naive"):
        pd.testing.assert_frame_equal(counted.fit(method).summary(), repeated.fit(method).summary(), rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(("events", "entry"), [(0.9, False), (0.6, True)])
def test_a_large_cohort_shows_no_bias_where_calibration_has_one(events, entry):
    model = build(cohort(2, 12_000, events, entry))
    ours, calibrated = (model.fit(method).summary().loc["x"] for method in ("mle", "calibration"))
    assert abs(ours.estimate - np.log(3)) < 3 * ours.sd
    assert calibrated.estimate < np.log(3) - 4 * calibrated.sd
