"""Groups, and the order and covariates of occasions, where a slip would change N without a sign."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesme as bm

STUDY = bm.simulate_captures(size=200, seed=1)
LOG = STUDY.data


def long(data=LOG, **options):
    return bm.Captures.from_long(data, animal="id", occasion="occasion", **options)


def test_a_group_outside_the_formula_has_its_own_distribution_of_the_true_covariate():
    rng, group = np.random.default_rng(0), np.repeat(["light", "heavy"], 1500)
    true = rng.normal(np.where(group == "light", -1, 1), 0.7)
    caught = rng.binomial(5, expit(-1.2 + true))
    animals = pd.DataFrame({"group": group, "x": rng.normal(true, 0.4), "k": caught})[caught > 0]
    captures = bm.Captures.from_counts(animals, count="k", occasions=5)
    table = bm.CaptureRecapture("~ x", captures, errors={"x": bm.Classical(sd=0.4)}, by="group").fit("mle").summary()
    sizes = table.loc[["N[group=light]", "N[group=heavy]"]]
    assert (abs(sizes.estimate - 1500) < 3.5 * sizes.sd).all()


def test_a_numeric_category_gives_groups():
    model = bm.CaptureRecapture("~ C(site)", long(LOG.assign(site=LOG.id % 3)))
    assert model.fit("naive").summary().index[:4].tolist() == ["N", "N[site=0]", "N[site=1]", "N[site=2]"]


def test_an_order_of_occasions_that_is_given_is_kept():
    months, expected = [11, 12, 1, 2, 3], STUDY.histories.to_numpy()
    winter = LOG.assign(occasion=np.take(months, LOG.occasion - 1))
    np.testing.assert_array_equal(long(winter, occasions=months).histories, expected)
    ordered = winter.assign(occasion=pd.Categorical(winter.occasion, months, ordered=True))
    np.testing.assert_array_equal(long(ordered).histories, expected)


def test_occasions_that_could_be_merged_or_misordered():
    with pytest.raises(bm.DataError, match="Pass occasions="):
        long(LOG.assign(occasion=np.take([29.6, 30.6, 1.7, 2.7, 3.7], LOG.occasion - 1)))
    with pytest.warns(bm.DataWarning, match="times of day"):
        long(LOG.assign(occasion=pd.Timestamp("2024-05-01") + pd.to_timedelta(12 * LOG.occasion, "h")))


def test_occasion_data_are_matched_by_whatever_names_the_occasions():
    nights = pd.DataFrame({"occasion": [1, 2, 3, 4, 5], "rain": [0.5, 3, 0, 7, 1.5]})
    shuffled = nights.iloc[[3, 0, 4, 2, 1]]
    slopes = [
        bm.CaptureRecapture("~ rain", long(occasion_data=own)).fit("naive").summary().estimate["rain"]
        for own in (nights[["rain"]], shuffled, shuffled.set_index("occasion"))
    ]
    assert slopes == pytest.approx([slopes[0]] * 3)
    with pytest.raises(bm.DataError, match="'night' of occasion_data may number the occasions"):
        long(occasion_data=shuffled.rename(columns={"occasion": "night"}))
    with pytest.raises(bm.DataError, match="'z' is a column of both"):
        bm.CaptureRecapture("~ z", long(occasion_data=nights.rename(columns={"rain": "z"})))


def test_a_category_is_no_measurement():
    with pytest.raises(bm.DataError, match="'z' takes only two values"):
        bm.CaptureRecapture("~ z", STUDY, errors={"z": bm.Classical(sd=0)})
