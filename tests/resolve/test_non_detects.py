"""Readings below a limit that were left blank or filled in, and the steps that mend them."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm


def assays(seed=3, count=1500):
    """Two labs, whose limits are 0.4 and 1."""
    rng = np.random.default_rng(seed)
    true, limit = np.exp(rng.normal(size=count)), rng.choice([0.4, 1.0], count)
    return pd.DataFrame({"y": rng.normal(np.log(true)), "x": true.round(2), "lod": limit, "low": true < limit})


def model(data, limit="lod", formula="y ~ log(x)", **options):
    return bm.ErrorRegression(formula, data, errors={"x": bm.Classical(sd=0, limit=limit)}, **options)


def slope(built):
    return built.fit("mle").summary().iloc[1]


DATA = assays()
BLANK = DATA.assign(x=DATA.x.mask(DATA.low))
FILLED = DATA.assign(x=DATA.x.mask(DATA.low, (DATA.lod / 2**0.5).round(2)))


@pytest.mark.thorough
def test_blank_non_detects_are_noticed_and_the_advice_gives_the_right_slope():
    with pytest.warns(bm.AssumptionWarning, match="look like non-detects.*Fill them with their limit, or write '<LOD'"):
        model(BLANK)
    right = slope(model(FILLED))
    assert abs(right.estimate - 1) < 3 * right.sd
    for mended in (BLANK.x.fillna(BLANK.lod), BLANK.x.astype(object).fillna("<LOD")):
        assert slope(model(BLANK.assign(x=mended))).estimate == pytest.approx(right.estimate)


def test_so_are_those_of_one_lab_of_two_and_those_under_one_limit():
    one_lab = DATA.assign(x=FILLED.x.mask(DATA.low & (DATA.lod == 1)))
    for data, limit in ((one_lab, "lod"), (BLANK[BLANK.lod == 1], 1)):
        with pytest.warns(bm.AssumptionWarning, match="look like non-detects"):
            model(data, limit)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_in_an_outcome_they_are_refused(missing):
    with pytest.raises(bm.DataError, match="look like non-detects"):
        model(BLANK, formula="log(x) ~ y", missing=missing)


def test_in_animals_they_are_noticed():
    rows = bm.simulate_captures(size=300, seed=1).data
    rows["x"] = rows.x_true.where(rows.x_true > -0.5)
    seen = bm.Captures.from_long(rows, animal="id", occasion="occasion", occasions=5)
    with pytest.warns(bm.AssumptionWarning, match="look like non-detects"):
        bm.CaptureRecapture("~ x", seen, errors={"x": bm.Classical(sd=0, limit=-0.5)}, latent="normal")


def test_readings_that_are_really_missing_pass():
    unmeasured = DATA.index % 3 == 0
    model(FILLED.assign(x=FILLED.x.mask(unmeasured)))
    model(DATA.assign(x=DATA.x.mask(DATA.low, DATA.lod).mask(unmeasured)))
    model(DATA.assign(x=(DATA.x + 5).mask(unmeasured)), limit=1)


@pytest.mark.parametrize(
    ("limit", "words"), [(None, r"pile up at 0\.28 and 0\.71\."), (0.4, r"pile up at 0\.71, above the limit")]
)
def test_a_second_fill_value_is_noticed(limit, words):
    with pytest.warns(bm.AssumptionWarning, match=f"{words}.*a column that holds each row's own limit"):
        model(FILLED, limit)


def test_and_so_it_is_in_pools():
    people = FILLED[:400].assign(pool=range(400))
    with pytest.warns(bm.AssumptionWarning, match=r"low readings of 'x', 0\.71\..*as a column"):
        bm.PooledRegression("x ~ y", people, pool="pool", limit=0.4)
    bm.PooledRegression("x ~ y", people, pool="pool", limit="lod")


@pytest.mark.parametrize("seed", range(5))
def test_favourite_digits_and_coarse_readings_are_no_fill_values(seed):
    rng = np.random.default_rng(seed)
    pressure = rng.normal(130, 18, 2000)
    heaped = np.where(rng.random(2000) < 0.5, pressure.round(-1), pressure.round())
    for x in (heaped, rng.geometric(0.4, 2000), rng.lognormal(0, 1, 2000).round(1)):
        bm.ErrorRegression("y ~ x", {"x": x, "y": rng.normal(size=2000)}, errors={"x": bm.Classical(sd=0.1)})


def test_nor_are_wing_lengths_that_were_mostly_read_to_the_millimetre():
    birds = bm.Captures.from_strings(bm.datasets.load("prinia"))
    assert "pile up" not in str(bm.CaptureRecapture("~ length", birds, errors={"length": bm.Classical(sd=0.4)}))
