"""Frequencies, and the designs of surveys."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesme as bm
from bayesme.workflow import loo
from tests.cases.groups import NOISY, pooled, visits

DATA = visits()
REPEATED = DATA.loc[DATA.index.repeat(DATA.n)]
DESIGN = bm.Survey("w", "site", "subject")
pytestmark = pytest.mark.filterwarnings("ignore:The reading of 'x'")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "family", "methods"),
    [
        ("case ~ x + z", "bernoulli", ["mle", "naive", "calibration", "simex"]),
        ("y ~ x + (1 | subject)", "gaussian", ["mle"]),
    ],
)
def test_frequencies_give_the_fit_of_the_repeated_rows(formula, family, methods):
    counted = bm.ErrorRegression(formula, DATA, errors=NOISY, family=family, frequency="n")
    repeated = counted.update(data=REPEATED, frequency=None)
    pd.testing.assert_frame_equal(counted.priors, repeated.priors)
    for method, options in [*((name, {}) for name in methods), ("mle", {"se": "sandwich"})]:
        ours, theirs = (own.fit(method, seed=1, **options).summary() for own in (counted, repeated))
        pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3, atol=2e-4)


def test_cross_validation_leaves_out_one_of_a_rows_units(monkeypatch):
    counted = bm.ErrorRegression("y ~ z", DATA, errors={}, frequency="n").fit(seed=1)
    repeated = counted.model.update(data=REPEATED, frequency=None).fit(seed=1)
    ours, theirs = counted.loo(), repeated.loo()
    assert ours.n_data_points == counted.idata.log_likelihood["y"].shape[2] == len(REPEATED)
    assert ours.elpd_i.values == pytest.approx(theirs.elpd_i.values, abs=0.03)
    # Without all three copies, the furthest row would score lower by three times as much.
    row = int(DATA.y.abs().where(DATA.n == 3).idxmax())
    smoothed = loo.leave_one_out

    def doubting_that_row(log_likelihood, efficiency):
        elpd, lppd, pareto_k = smoothed(log_likelihood, efficiency)
        is_row = np.isclose(elpd, ours.elpd_i.sel(unit=row).values[0], rtol=0, atol=1e-9)
        return np.where(is_row, 0, elpd), lppd, np.where(is_row, 1, pareto_k)

    monkeypatch.setattr(loo, "leave_one_out", doubting_that_row)
    refitted = counted.loo(refits=1)
    assert (refitted.pareto_k.sel(unit=row) == 0).all()
    assert refitted.elpd_i.sel(unit=row).values == pytest.approx(theirs.elpd_i.sel(unit=row).values, abs=0.03)
    assert abs(bm.compare({"a": counted, "b": repeated}).elpd_diff).max() < 2
    assert len(counted.predict()) == len(DATA)


def test_vast_frequencies_cost_no_more_than_the_distinct_rows():
    data = pd.DataFrame({"y": [0, 1, 0, 1], "z": [0, 0, 1, 1], "n": [9e8, 1e8, 7e8, 30]})
    model = bm.ErrorRegression("y ~ z", data, errors={}, family="bernoulli", frequency="n")
    for method in ("mle", "naive"):
        row = model.fit(method).summary().loc["z"]
        assert (row.estimate, row.sd) == pytest.approx((np.log(9 * 30 / 7e8), np.sqrt((1 / data.n).sum())), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"n": DATA.w}, {"frequency": "n"}, "not a whole number.*survey=bm.Survey"),
        ({"n": DATA.n - 2}, {"frequency": "n"}, "'n' is negative in rows"),
        ({"n": 0}, {"frequency": "n"}, "0 or empty in every row"),
        ({"w": -DATA.w}, {"survey": DESIGN}, "'w' is negative"),
        ({"w": DATA.w.mask(DATA.index == 3)}, {"survey": DESIGN}, "'w' is empty in row 3.*missing='drop'"),
        ({"subject": DATA.subject.clip(upper=20)}, {"survey": DESIGN}, "one PSU in stratum 5.*lonely_psu"),
        ({}, {"survey": bm.Survey("w", "subject", "site")}, "not swapped"),
        ({}, {"survey": bm.Survey("w", "site", fpc="n")}, "no finite population correction"),
        ({}, {"survey": "w"}, "must be a bm.Survey"),
        ({}, {"survey": DESIGN, "frequency": "n"}, "not both"),
        ({}, {"survey": DESIGN, "formula": "y ~ x + (1 | site)"}, "psu='site'"),
        ({}, {"weights": "w"}, "frequency=.*survey="),
    ],
)
def test_bad_weights_get_a_clear_message(changes, options, message):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        bm.ErrorRegression(**{"formula": "y ~ x", "data": DATA.assign(**changes), "errors": NOISY} | options)


def test_clusters_alone_give_the_usual_clustered_errors():
    theirs = smf.wls("y ~ z", DATA, weights=DATA.w).fit(cov_type="cluster", cov_kwds={"groups": DATA.subject})
    ours = bm.ErrorRegression("y ~ z", DATA, errors={}, survey=bm.Survey("w", psu="subject")).fit("mle").summary()
    assert ours.sd["z"] == pytest.approx(theirs.bse["z"] * np.sqrt(142 / 143), rel=1e-3)


def test_a_weight_of_zero_leaves_its_psu_in_the_design_and_a_lone_psu_follows_its_rule():
    def se(data, **rule):
        model = bm.ErrorRegression("y ~ 1", data, errors={}, survey=bm.Survey("w", "site", "subject", **rule))
        return model.fit("naive").summary().sd["Intercept"]

    inside = DATA.subject < 21
    with pytest.warns(bm.DataWarning, match="Left out 18 of 144 rows"):
        whole = se(DATA.assign(w=DATA.w * inside))
    w = DATA.w * inside
    totals = (
        (w * (DATA.y - np.average(DATA.y, weights=w)) / w.sum()).groupby(DATA.subject).sum().to_numpy().reshape(6, 4)
    )
    parts = 4 * totals.var(axis=1, ddof=1)
    assert whole == pytest.approx(np.sqrt(parts.sum()))
    assert se(DATA[inside], lonely_psu="certainty") == pytest.approx(np.sqrt(parts[:5].sum()))
    assert se(DATA[inside], lonely_psu="adjust") == pytest.approx(np.sqrt(parts[:5].sum() + totals[5, 0] ** 2))


@pytest.fixture(scope="module")
def fit():
    return bm.ErrorRegression("y ~ x + z", DATA, errors=NOISY, survey=DESIGN).fit(seed=1)


def test_every_method_has_the_designs_interval(fit):
    mle, calibration = (fit.model.fit(method).summary().loc["x"] for method in ("mle", "calibration"))
    assert calibration.tolist() == pytest.approx(mle.tolist(), rel=0.01)
    assert np.abs(fit.summary().loc["x", ["lower", "upper"]] - mle[["lower", "upper"]]).max() < 0.4 * mle.sd
    scaled = fit.model.update(data=DATA.assign(w=1e6 * DATA.w)).fit("mle").summary().loc["x"]
    assert scaled.tolist() == pytest.approx(mle.tolist(), rel=1e-4)


def test_a_parameter_that_only_its_prior_identifies_keeps_its_spread(fit):
    errors = {"x": bm.Classical(sd=bm.Prior("LogNormal", mu=np.log(0.4), sigma=0.15))}
    draws = fit.model.update(errors=errors).fit(seed=1).idata.posterior["error_sd[x]"]
    assert float(np.log(draws).std()) == pytest.approx(0.15, rel=0.12)


def test_what_has_no_meaning_under_a_design_says_so(fit, tmp_path):
    for ask in (
        fit.loo,
        fit.check,
        fit.prior_sensitivity,
        fit.to_arviz,
        fit.model.to_pymc,
        lambda: fit.model.fit("mle").aic,
        lambda: fit.model.fit("mle", se="hessian"),
        lambda: bm.compare({"a": fit, "b": fit}),
    ):
        with pytest.raises(bm.ModelError, match="no meaning under a survey design"):
            ask()
    assert "log_likelihood" not in fit.idata.children
    assert "simex" not in fit.model.methods
    fit.save(tmp_path / "fit.nc")
    bm.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    assert "24 PSUs in 6 strata" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_weighted_gaussian_pools_are_weighted_least_squares_on_their_means():
    data = pooled(DATA)
    means = data.groupby("pool")[["marker", "z", "w", "site", "subject"]].mean()
    theirs = bm.ErrorRegression("marker ~ z", means, errors={}, survey=DESIGN).fit("naive").summary()[:2]
    model = bm.PooledRegression("marker ~ z", data, pool="pool", family="gaussian", survey=DESIGN)
    for method in ("mle", "naive"):
        pd.testing.assert_frame_equal(model.fit(method).summary()[:2], theirs, rtol=2e-3)
    with pytest.warns(bm.DataWarning, match="stay in their pools"):
        model.update(data=data.assign(w=data.w * (data.index > 0)))
    with pytest.raises(bm.DataError, match="within one PSU"):
        model.update(survey=bm.Survey("w", psu="rater"))
