"""Bad input, and the ways of writing one study that must give one answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesme as bm

DATA = bm.simulate_pooled(2, pools=30, size=3, seed=1).drop(columns="y_true").assign(volume=1.0)
PEOPLE, ASSAYS = DATA.drop(columns="y"), DATA.drop_duplicates("pool")[["pool", "y"]]
WRONG_FAMILY = pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")


def build(data=DATA, formula="y ~ x1 + x2", **options):
    return bm.PooledRegression(formula, data, **{"pool": "pool"} | options)


def estimates(*arguments, **options):
    return build(*arguments, **options).fit("mle").summary()


def changed(column, value, rows=(4,)):
    data = DATA.astype({column: object}) if isinstance(value, str) else DATA.copy()
    data.loc[list(rows), column] = value
    return data


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": changed("y", 9.0)}, r"'y'.*differs.*rows 3, 4 and 5.*pool 2.*assays="),
        ({"data": PEOPLE[3:], "assays": ASSAYS}, r"pool 1.*no members"),
        ({"data": PEOPLE, "assays": ASSAYS[1:]}, r"no assay of 'y' for pool 1.*missing='drop'"),
        ({"data": changed("y", 0.0, (3, 4, 5))}, r"zero or negative in pool 2.*error=.*limit="),
        ({"data": changed("y", -1.0, (3, 4, 5)), "family": "gamma"}, r"pool 2.*error=.*limit="),
        ({"data": changed("volume", 0.0), "volume": "volume"}, r"'volume' is zero or negative in row 4"),
        ({"data": changed("volume", np.nan), "volume": "volume"}, r"'volume' is empty in row 4"),
        ({"data": changed("x1", np.nan)}, r"'x1' is empty in row 4.*one person alone would be wrong.*whole pools"),
        ({"data": changed("y", "n.d.", (3, 4, 5))}, r"'y'.*text"),
        ({"data": changed("pool", np.nan)}, r"'pool' is empty in row 4"),
        ({"data": changed("pool", np.nan), "missing": "drop"}, r"'pool' is empty in row 4"),
        ({"pool": "pol"}, r"Did you mean 'pool'"),
        ({"data": PEOPLE, "assays": pd.concat([ASSAYS, ASSAYS.assign(y=1.0)])}, r"replicate.*error=bm.Classical\(\)"),
        ({"data": DATA.assign(below=DATA.pool < 5), "limit": "below"}, r"'below'.*looks like a flag"),
        ({"limit": 1e6}, r"Every reading.*at or beyond its limit"),
        ({"data": pd.concat([DATA] * 34)}, r"at most 100 members"),
    ],
)
def test_bad_data(options, words):
    with pytest.raises(bm.DataError, match=words):
        build(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "log(y) ~ x1"}, "family='lognormal'"),
        ({"family": "lognorm"}, "Did you mean 'lognormal'"),
        ({"link": "inverse"}, "link for the lognormal"),
        ({"error": bm.Classical()}, "Nothing identifies the SD"),
        ({"error": bm.Berkson(sd=1)}, "additive error"),
        ({"processing_error": True}, "Every pool has 3 members"),
        ({"formula": "y ~ x1 + (x1 | x2)"}, "only its intercept"),
    ],
)
def test_bad_models(options, words):
    with pytest.raises(bm.ModelError, match=words):
        build(**options)


def test_methods_that_do_not_apply_say_why():
    with pytest.raises(bm.ModelError, match="lognormal family with no assay error"):
        build(family="gamma").fit("mcem")
    assert build(limit=0.3).methods == ("bayes", "mle", "naive")
    assert build(error=bm.Classical(sd=bm.Prior("HalfNormal", sigma=0.05))).methods == ("bayes", "naive")


def test_an_incomplete_member_takes_the_whole_pool_out():
    with pytest.warns(bm.DataWarning, match=r"1 of 30 whole pools \(3 people\)"):
        found = estimates(changed("x1", np.nan), missing="drop")
    np.testing.assert_allclose(found, estimates(DATA[DATA.pool != 2]))


def test_a_covariate_with_one_mean_in_every_pool_is_flagged():
    with pytest.warns(bm.IdentificationWarning, match="'place' is the same in every pool"):
        model = build(DATA.assign(place=np.tile([0, 1, 2], 30)), "y ~ x1 + place")
    assert "barely identified" in str(model)


def test_ids_match_across_types_and_the_frames_are_left_alone():
    expected, people = estimates(), PEOPLE.copy()
    for ids in (ASSAYS.pool.astype(float), ASSAYS.pool.astype(str), ASSAYS.pool.astype("category")):
        np.testing.assert_allclose(estimates(people, assays=ASSAYS.assign(pool=ids)), expected)
    pd.testing.assert_frame_equal(people, PEOPLE)


def test_replicates_in_rows_or_in_columns():
    second = ASSAYS.y + np.random.default_rng(1).normal(0, 0.03, 30)
    long = estimates(PEOPLE, assays=pd.concat([ASSAYS, ASSAYS.assign(y=second)]), error=bm.Classical())
    wide = estimates(PEOPLE, assays=ASSAYS.assign(again=second), error=bm.Classical(replicates=["y", "again"]))
    np.testing.assert_allclose(long, wide)
    assert long.lower["error_sd"] < 0.03 / np.sqrt(2) < long.upper["error_sd"]


def test_what_stands_below_the_limit_does_not_matter():
    low = DATA.y <= 0.3
    expected = estimates(limit=0.3)
    np.testing.assert_allclose(estimates(DATA.assign(y=DATA.y.mask(low, 0), lod=0.3), limit="lod"), expected)


families = st.sampled_from(["lognormal", "gamma", "gaussian"])


@pytest.mark.thorough
@given(st.integers(0, 1000), families)
@WRONG_FAMILY
def test_order_and_labels_change_nothing(seed, family):
    shuffled = DATA.sample(frac=1, random_state=seed).assign(pool=lambda data: "p" + (data.pool * 7 % 31).astype(str))
    np.testing.assert_allclose(estimates(shuffled, family=family), estimates(family=family), atol=1e-4)


@pytest.mark.thorough
@given(st.floats(-6, 6), st.floats(-4, 4), families)
@WRONG_FAMILY
def test_units_change_no_conclusion(outcome_power, covariate_power, family):
    outcome, covariate = 10**outcome_power, 10**covariate_power
    plain = estimates(family=family, error=bm.Classical(sd=0.03))
    data = DATA.assign(y=DATA.y * outcome, x1=DATA.x1 * covariate, volume=covariate)
    scaled = estimates(data, family=family, error=bm.Classical(sd=0.03 * outcome), volume="volume")
    np.testing.assert_allclose((scaled.estimate / scaled.sd)[1:], (plain.estimate / plain.sd)[1:], rtol=2e-3)


@pytest.mark.parametrize("family", ["lognormal", "gamma", "gaussian"])
@WRONG_FAMILY
def test_a_vanishing_error_is_no_error(family):
    np.testing.assert_allclose(
        estimates(family=family, error=bm.Classical(sd=1e-6)), estimates(family=family), atol=1e-3
    )


def test_filled_in_non_detects_are_flagged_and_rounding_is_not():
    limit = DATA.y.quantile(0.3)
    filled = DATA.assign(y=DATA.y.where(DATA.y > limit, limit / 2**0.5))
    with pytest.warns(bm.AssumptionWarning, match="9 pools have the same lowest reading.*limit="):
        build(filled)
    assert not build(filled, limit=limit).fit("mle").warnings
    many = bm.simulate_pooled(2, pools=1000, seed=1)
    step = many.y.std() / 2
    assert not build(many.assign(y=np.ceil(many.y / step) * step)).fit("naive").warnings


@pytest.mark.parametrize("below", ["<0.5", "<LOD"])
def test_a_pool_cannot_be_both_measured_and_below_its_limit(below):
    data = bm.simulate_pooled(2, pools=20, size=2, seed=1)
    data["y"] = data.y.astype(str)
    data.loc[data.pool == data.pool[0], "y"] = [below, "0.5"]
    with pytest.raises(bm.DataError, match="both measured and beyond the limit"):
        bm.PooledRegression("y ~ x1", data, pool="pool", limit=0.5)
