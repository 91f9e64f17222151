"""Awkward groups either work or say why not."""

import warnings

import numpy as np
import pytest

import bayesme as bm
from tests.cases.groups import NOISY, pooled, visits
from tests.support import assert_near_truth

DATA = visits()
SUBJECT = {"s": bm.Classical(sd=0.5, per="subject")}


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("y ~ x + (1 | clinic)", {}, {}, "'clinic', which is not a column"),
        ("y ~ x + (1 | site)", {"site": 1}, {}, "only one group"),
        ("y ~ x + (1 | site)", {"site": np.arange(144)}, {}, "just one row"),
        ("y ~ x + (1 | site)", {"site": DATA.site.mask(DATA.index == 5)}, {}, "'site' is empty in row 5"),
        ("y ~ x + (1 | site) + (1 | twin)", {"twin": DATA.site + 7}, {}, "same effect on the same groups"),
        ("y ~ z + (1 + x | site)", {}, {}, "Add x as a plain term"),
        ("y ~ x * (1 | site)", {}, {}, "a term of its own"),
        ("y ~ x + (1 | log(site))", {}, {}, "Cannot read .* as groups"),
        ("y ~ x + (1 | x)", {}, {}, "cannot name groups"),
        ("y ~ s", {}, {"errors": {"s": bm.Classical(sd=1, per="id")}}, "per= in the error model of 's' uses 'id'"),
        ("y ~ s", {}, {"errors": SUBJECT, "latent": bm.TrueValue(mean="~ z")}, "varies within groups"),
        ("y ~ s", {}, {"errors": SUBJECT, "latent": bm.TrueValue(mean="~ (1 | rater)")}, "several whole groups"),
        ("y ~ x", {}, {"errors": {"x": bm.Berkson(0.5, per="site")}}, "assigned values differ within a group"),
        ("y ~ s", {}, {"errors": {"s": bm.Classical(validation="z", per="site")}}, "validated or exact values differ"),
        ("y ~ s + x", {}, {"errors": {**SUBJECT, "x": bm.Classical(sd=1, per="rater")}}, "nested in the other"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, changes, options, message):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        bm.ErrorRegression(formula, DATA.assign(**changes), **{"errors": NOISY} | options)


def test_a_design_or_an_estimator_that_cannot_take_a_term_names_it():
    data = pooled(DATA)
    for formula, message in (
        ("(1 + z | site)", r"cannot take \(1 \+ z \| site\)"),
        ("(1 | rater)", "within one group"),
    ):
        with pytest.raises((bm.DataError, bm.ModelError), match=message):
            bm.PooledRegression(f"marker ~ z + {formula}", data, pool="pool")
    with pytest.raises(bm.ModelError, match=r"does not support group effects such as \(1 \| site\)"):
        bm.PooledRegression("marker ~ z + (1 | site)", data, pool="pool").fit("mcmle")
    with pytest.raises(bm.ModelError, match="do not take per="):
        bm.PooledRegression("marker ~ z", data, pool="pool", error=bm.Classical(sd=0.1, per="site"))
    crossed = bm.ErrorRegression("y ~ x + (1 | site) + (1 | rater)", DATA, errors=NOISY)
    with pytest.raises(bm.ModelError, match="crossed groups"):
        crossed.fit("simex")
    with pytest.raises(bm.ModelError, match="many independent groups"):
        crossed.fit("mle", se="sandwich")


@pytest.mark.thorough
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_reading_that_is_copied_to_a_subjects_rows_is_noticed_and_then_counts_once(shuffled):
    data = visits(30, 10).sample(frac=1, random_state=1) if shuffled else visits(30, 10)
    with pytest.warns(bm.AssumptionWarning, match="per='subject'"):
        model = bm.ErrorRegression("y ~ s + (1 | subject)", data, errors={"s": bm.Classical(sd=0.5)})
    copied = model.update(errors=SUBJECT).fit("mle")
    once = model.update(errors=SUBJECT, data=data.assign(s=data.s.where(data.rater == 3))).fit("mle")
    assert copied.warnings == ()
    assert copied.log_likelihood == pytest.approx(once.log_likelihood)


def test_rounded_readings_are_not_taken_for_copies():
    rng = np.random.default_rng(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bm.AssumptionWarning)
        for _ in range(20):
            x = np.round(rng.normal(0, rng.choice([1, 3, 10]), 144))
            model = bm.ErrorRegression("y ~ x", DATA.assign(x=x, band=x // 3, twice=2 * x), errors=NOISY)
    assert "per=" not in str(model)


def test_a_shared_true_value_is_not_let_stand_in_for_a_missing_group_effect():
    model = bm.ErrorRegression("y ~ s + z", visits(60, 6), errors=SUBJECT)
    with pytest.warns(bm.AssumptionWarning, match=r"Add \(1 \| subject\)"):
        model.fit("mle")
    assert model.update(formula="y ~ s + z + (1 | subject)").fit("mle").warnings == ()


@pytest.mark.thorough
def test_ids_that_restart_within_a_parent():
    restarted = DATA.assign(subject=DATA.subject % 4)
    whole = bm.ErrorRegression("y ~ s + (1 | site) + (1 | subject)", DATA, errors=SUBJECT)
    errors = {"s": bm.Classical(sd=0.5, per="site:subject")}
    nested = whole.update(formula="y ~ s + (1 | site/subject)", data=restarted, errors=errors)
    assert nested.fit("mle").log_likelihood == pytest.approx(whole.fit("mle").log_likelihood, abs=1e-3)
    with pytest.warns(bm.AssumptionWarning, match="per='site:subject'"):
        nested.update(errors=SUBJECT)
    assert "(1 | site/subject)" in " ".join(str(whole.update(data=restarted, errors={}).fit("mle")).split())


def test_no_variance_between_groups_is_said_and_is_no_fault():
    data = DATA.assign(y=DATA.y - DATA.groupby("site").y.transform("mean"))
    fit = bm.ErrorRegression("y ~ z + (1 | site)", data, errors={}).fit("mle")
    text = " ".join(str(fit).split())
    assert fit.warnings == ()
    assert "no error" in text
    assert "only 6 groups" in text
    assert fit.log_likelihood == pytest.approx(fit.model.update(formula="y ~ z").fit("mle").log_likelihood, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "ids", [np.r_[np.arange(2000), np.arange(1000) // 5], np.arange(3000) % 3], ids=["ones", "huge"]
)
def test_groups_of_one_and_a_few_huge_groups(ids):
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    y = rng.poisson(np.exp(0.5 * x + rng.normal(0, 0.5, 2000)[ids]))
    errors, data = {"x": bm.Classical(sd=0.5)}, {"y": y, "x": rng.normal(x, 0.5), "id": ids}
    fit = bm.ErrorRegression(
        "y ~ x + (1 | id)", data, errors=errors, family="poisson", latent=bm.TrueValue("normal", mean="~ 1")
    ).fit("mle")
    assert fit.warnings == ()
    ours, exact = (
        own.summary().loc["x"]
        for own in (fit, fit.model.update(data=data | {"x": x}, errors={}, latent=None).fit("mle"))
    )
    assert abs(ours.estimate - exact.estimate) < 4 * np.sqrt(ours.sd**2 - exact.sd**2)


@pytest.mark.thorough
def test_the_slope_of_a_noisy_covariate_may_differ_by_group():
    rng, group = np.random.default_rng(1), np.arange(400) // 10
    x = rng.normal(0, 0.5, 40)[group] + rng.normal(size=400)
    y = rng.normal(rng.normal(size=40)[group] + rng.normal(1, 0.5, 40)[group] * x, 0.5)
    data = {"y": y, "x": rng.normal(x, 0.5), "id": group}
    fit = bm.ErrorRegression("y ~ x + (1 + x | id)", data, errors=NOISY, latent="normal").fit("mle")
    assert_near_truth(fit, {"x": 1, "sd[x|id]": 0.5, "sd[1|id]": 1, "corr[1, x|id]": 0, "sigma": 0.5})
