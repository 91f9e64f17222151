"""Pools formed by a covariate, a spread that differs, and assay error that is not normal."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm
from bayesme.studies.repeats import build
from tests.support import Z, assert_near_truth, covers, outside


@pytest.mark.thorough
def test_following_the_warnings_on_pfos_recovers_the_individuals_fit():
    people = outside("nhanes_2015_pfas_individual.csv").dropna(subset=["pool", "pfos", "volume_fraction"])
    totals = people.assign(part=people.pfos * people.volume_fraction).groupby("pool")
    people["y"] = totals.part.transform("sum") / totals.volume_fraction.transform("sum")
    model = bm.PooledRegression("y ~ age + female", people, pool="pool", volume="volume_fraction")
    with pytest.warns(bm.AssumptionWarning, match="formed by 'race'.*sigma='~ race'"):
        model.fit("mle")
    model = model.update(formula="y ~ age + female + race")
    with pytest.warns(bm.AssumptionWarning, match="changes with race"):
        model.fit("mle")
    pooled = model.update(sigma="~ race").fit("mle")
    singly = pooled.model.update(formula="pfos ~ age + female + race", pool="seqn").fit("mle").summary().estimate
    assert [name for name, value in singly.items() if not covers(pooled, name, value)] == []


def uneven(seed=1, pools=150):
    rng = np.random.default_rng(seed)
    group = np.arange(4 * pools) // 4 % 2
    true = np.exp(rng.normal(0.5 * group, np.where(group, 0.9, 0.3)))
    return pd.DataFrame(
        {"pool": np.arange(4 * pools) // 4, "g": group, "y": true.reshape(-1, 4).mean(axis=1).repeat(4)}
    )


@pytest.mark.thorough
def test_a_spread_by_group(tmp_path):
    model = bm.PooledRegression("y ~ g", uneven(), pool="pool")
    with pytest.warns(bm.AssumptionWarning) as caught:
        assert not covers(model.fit("mle"), "g", 0.5)
    assert any("sigma='~ g'" in str(own.message) for own in caught)
    fit = model.update(sigma="~ g").fit(seed=1, draws=250)
    assert_near_truth(fit, {"g": 0.5, "log_sigma_ratio[g]": np.log(3), "sigma": np.sqrt(0.27)})
    predicted = fit.predict({"g": [0, 1]})
    widths = np.log(predicted.predictive_upper / predicted.predictive_lower) / 3.92
    np.testing.assert_allclose(widths, [0.3, 0.9], rtol=0.25)
    np.testing.assert_allclose(predicted.estimate, np.exp([0.045, 0.905]), rtol=0.15)
    fit.save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc").model) == str(fit.model)
    assert fit.model.methods == ("bayes", "mle", "naive")
    with pytest.raises(bm.ModelError, match="sigma="):
        fit.model.fit("mcmle")


@pytest.mark.parametrize("scenario", [1, pytest.param(2, marks=pytest.mark.thorough)])
def test_three_methods_agree_under_laplace_error(scenario, tmp_path):
    data = bm.simulate_pooled(scenario, pools=80, size=3, seed=1)
    data["y"] += np.random.default_rng(1).laplace(0, 0.1, 80).repeat(3)
    model = build(data, error=bm.Additive("Laplace", b=0.1))
    fit, exact = model.fit(seed=1, draws=100), model.fit("mle").summary()
    assert_near_truth(fit, data.attrs["truth"])
    drawn = model.fit("mcmle", seed=1).summary()
    assert ((drawn.estimate - exact.estimate).abs() < Z * drawn.mc_se + 0.05 * exact.sd).all()
    fit.save(tmp_path / "fit.nc")
    assert "Additive('Laplace', mu=0, b=0.1)" in str(bm.load(tmp_path / "fit.nc").model)


def test_replicates_identify_a_named_errors_scale():
    data, rng = bm.simulate_pooled(1, pools=100, seed=1), np.random.default_rng(1)
    assays = data.groupby("pool").y.first().repeat(2).reset_index()
    assays["y"] += rng.laplace(0, 0.2, 200)
    error = bm.Additive("Laplace", b=bm.Prior("HalfNormal", sigma=0.15))
    assert_near_truth(build(data, assays=assays, error=error).fit("mle"), {"error_b": 0.2, "sigma": 0.5})
    with pytest.raises(bm.ModelError, match="only its prior identifies"):
        build(data, error=error).fit("mle")
    with pytest.warns(bm.AssumptionWarning, match="assay number 2"):
        build(data, assays=assays.assign(y=assays.y + [0, 0.5] * 100), error=bm.Classical())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "~ y"}, "cannot use 'y'"),
        ({"sigma": 0.5}, "priors="),
        ({"sigma": "~ site"}, "'site', which is not a column"),
        ({"error": bm.Additive("Laplace", b=0.1), "processing_error": True}, "processing_error"),
        ({"error": bm.Additive("Laplace", b="negative")}, "outside what Laplace allows, for pools"),
        ({"error": bm.Classical(replicates=["y", "negative"], shift=True)}, "shift=True"),
    ],
)
def test_what_pools_refuse(options, message):
    with pytest.raises((bm.ModelError, bm.DataError), match=message):
        bm.PooledRegression("y ~ g", uneven(pools=10).assign(negative=-1), pool="pool", **options)
