"""Other packages' answers, the explicit model, and what must not change a conclusion."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import bayesme as bm
from bayesme.studies.repeats import build
from models import pooled_exposure
from tests.support import DATA, assert_near_truth, outside


def assert_matches(fit, key, names, within):
    theirs, ours = json.loads((DATA / "answers.json").read_text())[key]["estimates"], fit.summary()
    for own, other in names.items():
        assert ours.estimate[own] == pytest.approx(theirs[other]["est"], abs=within * theirs[other]["se"])
        assert ours.sd[own] == pytest.approx(theirs[other]["se"], rel=within / 4)


def test_exact_readings_give_the_set_based_regression():
    men = outside("framingham_pooled.csv").assign(x=lambda own: own.x_pool_mean)
    model = bm.PooledExposure("y ~ x + age10", men, exposure="x", pool="pool", latent="normal")
    for method in ("mle", "naive"):
        assert_matches(
            model.fit(method), "pool.framingham_pooled", {"Intercept": "g", "x": "x", "age10": "age10"}, 0.01
        )


@pytest.mark.thorough
def test_processing_error_gives_the_pooling_packages_answer():
    pools = outside("pooling_pdat1.csv")
    people = pools.assign(pool=pools.index, x=pools.xtilde / pools.g, c=pools.c / pools.g).loc[
        pools.index.repeat(pools.g)
    ]
    model, names = (
        bm.PooledExposure("allcases ~ x + c", people, exposure="x", pool="pool"),
        {"x": "beta_xt", "c": "beta_c"},
    )
    with pytest.warns(bm.AssumptionWarning, match="processing_error=True"):
        assert_matches(model.fit("mle"), "pool.pdat1_ignored", names, 0.01)
    fit = model.update(processing_error=True, likelihood="prospective").fit("mle")
    assert_matches(fit, "pool.pdat1_processing", names | {"Intercept": "beta_0", "true_slope[x, c]": "alpha_c"}, 0.25)
    assert fit.summary().estimate["processing_sd"] ** 2 == pytest.approx(0.24656, abs=0.25 * 0.02175)


@pytest.mark.thorough
def test_matched_pools_give_conditional_logistic_regression():
    data = bm.simulate_pooled_exposure(pools=180, controls=2, matched=True, seed=1)
    pools = data.groupby("pool").agg({"case": "first", "x": "sum", "z": "sum", "set": "min"})
    theirs = sm.ConditionalLogit(pools.case, pools[["x", "z"]], groups=pools.set).fit(method="newton", disp=False)
    for method in ("mle", "naive", "calibration"):
        assert build(data).fit(method).summary().estimate[:2].to_numpy() == pytest.approx(theirs.params, abs=1e-3)


def by_sex(count=40_000):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"male": rng.integers(2, size=count), "age": rng.uniform(-1.5, 1.5, count)})
    people["true"] = rng.normal(0.5 * people.male + 0.3 * people.age)
    log_odds = -1.5 + (0.3 + 0.2 * people.male) * people.true + 0.8 * people.male + 0.5 * people.age
    return people.assign(case=1 * (rng.random(count) < expit(log_odds)), band=np.floor(people.age))


def pooled_within(people, columns):
    groups = people.groupby(["case", *columns])
    people = people.assign(pool=groups.ngroup() * len(people) + groups.cumcount() // 3)
    people = people[people.groupby("pool").case.transform("size") == 3]
    return people.assign(x=people.groupby("pool").true.transform("mean"))


def test_pools_formed_within_strata_give_the_strata_their_own_effects():
    model = bm.PooledExposure("case ~ x * male + age", pooled_within(by_sex(), ["male"]), exposure="x", pool="pool")
    assert "formed within male" in repr(model)
    assert_near_truth(model.fit("naive"), {"Intercept": -1.5, "x": 0.3, "x:male": 0.2, "male": 0.8, "age": 0.5})


def test_pools_of_people_who_are_alike_are_noticed_and_the_advice_mends_them():
    people = pooled_within(by_sex(), ["male", "band"])
    with pytest.warns(bm.AssumptionWarning, match="alike in 'age'.*column of bands"):
        model = bm.PooledExposure("case ~ x * male + age", people, exposure="x", pool="pool")
    assert_near_truth(model.update(formula="case ~ x * male + age + C(band)").fit("naive"), {"x": 0.3, "age": 0.5})


@pytest.mark.thorough
@pytest.mark.parametrize("matched", [False, True])
def test_a_large_error_is_not_overcorrected_but_by_the_published_likelihood(matched):
    data = bm.simulate_pooled_exposure(pools=6000, effect=0.8, processing_sd=0.5, matched=matched, seed=1)
    fit, published = (build(data, likelihood=name).fit("mle") for name in ("retrospective", "prospective"))
    assert_near_truth(fit, {"x": 0.8, "processing_sd": 0.5})
    assert fit.summary().estimate["x"] < 0.95 * published.summary().estimate["x"]
    assert ["overcorrects" in str(each) for each in (fit, published)] == [False, True]


@pytest.mark.thorough
def test_matching_on_the_exposure_is_noticed_and_the_advice_mends_it():
    data, rng = (
        bm.simulate_pooled_exposure(pools=2400, effect=0.25, error_sd=0.5, matched=True, seed=1),
        np.random.default_rng(2),
    )
    data["site"] = rng.normal(0, 1.5, data.set.max() + 1)[data.set]
    data["x"] += data.groupby("pool").site.transform("mean")
    with pytest.warns(bm.AssumptionWarning, match="same matched sets are alike"):
        build(data).fit("mle")
    assert_near_truth(build(data, latent=bm.TrueValue(mean="~ z + site")).fit("mle"), {"x": 0.25, "true_sd[x]": 0.97})


@pytest.mark.thorough
def test_a_skewed_marker_is_chosen_and_a_wrong_shape_is_noticed():
    data = bm.simulate_pooled_exposure(pools=600, size=(1, 2), marker="lognormal", error_sd=0.2, seed=1)
    assert "x: lognormal in controls (chosen from the readings)" in repr(build(data))
    with pytest.warns(bm.AssumptionWarning, match="shape that normal people"):
        build(data, latent="normal").fit("mle")


STUDY = bm.simulate_pooled_exposure(pools=120, size=(2, 3), error_sd=0.2, seed=2)


@pytest.mark.thorough
@given(st.integers(0, 10**6), st.sampled_from([1e-5, 1.0, 1e6]))
def test_order_labels_and_units_change_nothing(seed, unit):
    other = STUDY.sample(frac=1, random_state=seed)
    other = other.assign(pool=[f"p{seed - own}" for own in other.pool], x=(other.x + 50) * unit)
    first, second = build(STUDY).fit("mle").summary(), build(other, error=bm.Classical(0.2 * unit)).fit("mle").summary()
    assert (second.loc["x"][:4] * unit).to_numpy() == pytest.approx(first.loc["x"][:4].to_numpy(), abs=2e-3)


def test_a_vanishing_error_gives_the_naive_fit():
    model = build(STUDY, error=bm.Classical(1e-4))
    assert model.fit("mle").summary().estimate["x"] == pytest.approx(
        model.fit("naive").summary().estimate["x"], abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("marker", ["normal", "lognormal"])
def test_the_posterior_is_that_of_the_explicit_model(marker):
    data = bm.simulate_pooled_exposure(pools=150, marker=marker, error_sd=0.3, processing_sd=0.4, seed=3)
    pools = data.groupby("pool").first()
    explicit = pooled_exposure.build(pools.case, pools.x, data[["z"]], data.pool - 1, 0.3, marker == "lognormal")
    theirs = pm.sample(model=explicit, draws=2000, chains=2, random_seed=1, progressbar=False).posterior
    widths = {"Intercept": 5, "x": 1.5, "z": 1.5, "true_intercept[x]": 5, "true_slope[x, z]": 2.5}
    priors = {name: bm.Prior("Normal", mu=0, sigma=own) for name, own in widths.items()}
    priors |= {"true_sd[x]": bm.Prior("HalfNormal", sigma=2), "processing_sd": bm.Prior("HalfNormal", sigma=1)}
    ours = build(data, latent=marker, priors=priors).fit(seed=1).summary()
    for name in ("Intercept", "x", "z"):
        ends = np.quantile(theirs[name], [0.025, 0.5, 0.975])
        # With about 1,000 effective draws a side, an end's Monte Carlo error is 0.12 SD for the two together.
        assert ours.loc[name, ["lower", "estimate", "upper"]].to_numpy() == pytest.approx(ends, abs=0.4 * ours.sd[name])
