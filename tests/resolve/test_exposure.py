"""What pools cannot identify is refused by name."""

import numpy as np
import pytest

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.studies.repeats import build

PLAIN = bm.simulate_pooled_exposure(pools=60, seed=1)
MATCHED = bm.simulate_pooled_exposure(pools=60, matched=True, seed=1)
IN_POOL_3 = PLAIN.index == PLAIN.index[PLAIN.pool == 3][0]


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (PLAIN.assign(case=PLAIN.case ^ IN_POOL_3), {}, "mixed pools.*'case' differs within pool 3"),
        (PLAIN.assign(ml=1 + IN_POOL_3), {"volume": "ml"}, "pool 3 put in unequal volumes"),
        (PLAIN.assign(case=1), {}, "same in every row"),
        (PLAIN[(PLAIN.groupby("pool").z.transform("size") == 1) == PLAIN.case], {}, "No pool size has both"),
        (PLAIN, {"formula": "case ~ x + I(x**2)"}, r"curve in 'x', as in 'I\(x \*\* 2\)'"),
        (PLAIN, {"formula": "case ~ x * z"}, "interaction 'x:z'.*differs within pools 2, 3"),
        (PLAIN, {"formula": "case ~ z"}, "'x' is not on the right"),
        (PLAIN, {"formula": "case ~ x + (1 | pool)"}, "group effects"),
        (PLAIN, {"formula": "Surv(z, case) ~ x"}, "one column, of cases and controls"),
        (PLAIN, {"latent": "lognormal"}, "zero or negative"),
        (PLAIN, {"latent": "mixture"}, "'normal', 'lognormal' and 'gamma'"),
        (PLAIN, {"error": bm.Classical()}, "Nothing identifies"),
        (PLAIN, {"matched_set": "pair"}, "'pair'"),
        (PLAIN.assign(z=PLAIN.z.mask(IN_POOL_3)), {}, "'z' is empty.*pool 3"),
        (MATCHED.assign(set=np.where(MATCHED.index == 1, 1, MATCHED.set)), {}, "not pooled in parallel"),
        (MATCHED.assign(age=MATCHED.set % 7 / 3), {"formula": "case ~ x + age"}, "same sum of 'age'"),
        (MATCHED.assign(case=np.where(MATCHED.pool == 31, 1, MATCHED.case)), {}, "one case pool"),
    ],
)
def test_bad_input_is_refused(data, changes, message):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        build(data, **changes)


def test_volumes_may_differ_between_pools():
    same = build(PLAIN.assign(ml=PLAIN.pool), volume="ml").fit("naive").summary()
    assert same.to_numpy() == pytest.approx(build(PLAIN).fit("naive").summary().to_numpy())


def test_pools_with_nothing_to_compare_with_leave_the_odds_ratio_alone():
    with pytest.warns(bm.DataWarning, match="pool 1 have no case or no control"):
        lone = build(MATCHED[MATCHED.pool != 31])
    without = build(MATCHED[MATCHED.set != 1]).fit("naive").summary()
    assert lone.fit("mle").summary().estimate["x"] == pytest.approx(without.estimate["x"], abs=1e-3)
    with pytest.warns(bm.DataWarning, match="size 4 have the same outcome"):
        model = build(PLAIN[(PLAIN.groupby("pool").z.transform("size") < 4) | (PLAIN.case == 0)])
    assert model.fit("mle").summary().sd["x"] > build(PLAIN).fit("mle").summary().sd["x"]


def test_separation_is_named():
    data = PLAIN.assign(x=PLAIN.x + 10 * PLAIN.case)
    assert any(isinstance(own, bm.SeparationWarning) for own in fittable(build(data)).warnings_before("bayes"))


@pytest.mark.thorough
def test_replicates_and_non_detects_in_a_table_of_assays():
    rng, pools = np.random.default_rng(1), PLAIN.groupby("pool", as_index=False).x.first()
    assays = pools.loc[pools.index.repeat(2)].assign(x=lambda own: rng.normal(own.x, 0.3).round(3))
    written = assays.assign(x=assays.x.astype(str).mask(assays.x <= -0.5, "<-0.5"))
    fits = [
        build(PLAIN.drop(columns="x"), assays=own, error=bm.Classical(), limit=limit).fit("mle").summary()
        for own, limit in ((assays, -0.5), (written, None))
    ]
    assert fits[0].estimate.to_numpy() == pytest.approx(fits[1].estimate.to_numpy())
    assert fits[0].estimate["error_sd"] == pytest.approx(0.3, abs=3.5 * fits[0].sd["error_sd"])
