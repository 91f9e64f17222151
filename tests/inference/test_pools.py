"""The posterior against the explicit model; each person's value against rejection sampling; predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesme as bm
from bayesme.api.fit import results_of
from models import pooled
from tests.cases import pools as reference
from tests.support import Z, assert_same_posterior, sample_reference


def uneven(error_sd):
    """Pools of 1 to 6, in unequal volumes, under the explicit model's priors."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"pool": np.repeat(np.arange(36), np.tile([1, 2, 3, 6], 9))})
    data = data.assign(x=rng.normal(data.pool / 18 - 1, 0.5), volume=rng.uniform(1, 3, len(data)))
    true = rng.lognormal(0.5 * data.x, 0.7)
    reading = rng.normal(np.bincount(data.pool, true * data.volume) / np.bincount(data.pool, data.volume), error_sd)
    priors = {
        "Intercept": bm.Prior("Normal", mu=0, sigma=5),
        "x": bm.Prior("Normal", mu=0, sigma=2.5),
        "sigma": bm.Prior("HalfNormal", sigma=2),
    }
    options = {"volume": "volume", "priors": priors, "error": bm.Classical(sd=error_sd) if error_sd else None}
    ours = bm.PooledRegression("y ~ x", data.assign(y=reading[data.pool]), pool="pool", **options)
    return ours, pooled.build(reading, data[["x"]], data.pool, data.volume, error_sd)


@pytest.mark.thorough
@pytest.mark.parametrize("error_sd", [0, 0.4])
def test_posterior_and_people_agree_with_the_explicit_model(error_sd):
    ours, explicit = uneven(error_sd)
    theirs = sample_reference(explicit, 3000, pooled.PARAMETERS, target_accept=0.95).posterior
    fit = ours.fit(seed=1)
    for name in pooled.PARAMETERS:
        assert_same_posterior(fit.idata.posterior[name], theirs[name].squeeze(), name)
    people = np.log(fit.latent()["y"].values)
    for person in range(0, people.shape[2], 5):
        if error_sd or people[..., person].std() > 1e-9:
            assert_same_posterior(people[..., person], np.log(theirs["true[y]"][..., person]), f"person {person}")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [2, 3, 4])
def test_nuts_agrees_with_the_default_sampler(scenario):
    data = bm.simulate_pooled(scenario, pools=40, size=2, seed=1)
    model = bm.PooledRegression(data=data, **data.attrs["model"])
    nuts, default = (model.fit(seed=1, sampler=sampler).idata.posterior for sampler in ("nuts", "laplace"))
    for name in nuts.data_vars:
        assert_same_posterior(nuts[name], default[name], name)


@pytest.mark.slow
def test_a_corrected_coarse_rule_gives_the_fine_rules_posterior(monkeypatch):
    data = bm.simulate_pooled(2, pools=60, size=6, pooling="random", seed=1)
    data["y"] = (data.y_true**2.4).groupby(data.pool).transform("mean")
    model = bm.PooledRegression("y ~ x1", data, pool="pool")
    quick = model.fit(seed=1)
    assert results_of(quick).posterior.level > 0
    monkeypatch.setattr("bayesme.inference.posterior.find_corrected_rule", lambda *arguments: None)
    plain = model.fit(seed=2)
    for name in ("Intercept", "x1", "sigma"):
        assert_same_posterior(quick.idata.posterior[name], plain.idata.posterior[name], name)


@pytest.mark.filterwarnings("ignore::bayesme.IdentificationWarning")
@pytest.mark.parametrize("seen", ["exactly", "with error", "below the limit", "below the limit, with error"])
@pytest.mark.parametrize("family", ["gaussian", "lognormal", "student_t", "gamma"])
def test_each_persons_value_against_rejection_sampling(family, seen):
    rng, x, shares = np.random.default_rng(1), np.array([-1, 0, 0.5, 1]), np.array([0.4, 0.1, 0.2, 0.3])
    members = np.array([reference.person(family, 0.5 * own, 0.9).rvs(600_000, random_state=rng) for own in x])
    true = shares @ members
    sd, censored = true.std() / 2 * ("error" in seen), "limit" in seen
    readings, mark = rng.normal(true, sd), np.quantile(true, 0.1 if censored else 0.97)
    expected = members[:, readings < mark] if censored else members[:, np.argsort(np.abs(readings - mark))[:4000]]

    data = pd.DataFrame({"pool": [0, 0, 0, 0, 1, 2, 3], "x": [*x, -1, 0, 1], "volume": [*shares, 1, 1, 1]})
    data["y"] = mark + np.array([0, 0, 0, 0, 1, 3, 2])
    options = {"error": bm.Classical(sd=sd) if sd else None, "limit": mark if censored else None}
    model = bm.PooledRegression("y ~ x", data, pool="pool", family=family, volume="volume", **options)
    values = [{"Intercept": 0, "x": 0.5, "sigma": 0.9, "nu": 4}[name] for name in model._space.names]
    found = model._latent(np.tile(values, (4000, 1)), 0, 1)[0]["y"][:, :4]
    for ours, theirs in zip(found.T, expected, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 2 * stats.norm.sf(Z)


@pytest.fixture(scope="module")
def fitted():
    data = bm.simulate_pooled(4, pools=80, seed=1).sample(frac=1, random_state=1).rename(lambda i: f"id{i}")
    data["volume"] = np.random.default_rng(1).uniform(1, 1.2, len(data))
    return data, bm.PooledRegression(data=data, volume="volume", **data.attrs["model"]).fit(seed=1)


def test_with_no_error_each_draw_averages_to_the_reading(fitted):
    data, fit = fitted
    people = fit.latent(draws=5)["y"]
    assert people.unit.values.tolist() == data.index.tolist()
    shares = data.volume / data.groupby("pool").volume.transform("sum")
    for draw in people.values.reshape(20, -1):
        np.testing.assert_allclose((draw * shares).groupby(data.pool).transform("sum"), data.y)


@pytest.mark.parametrize("method", ["bayes", "mle"])
def test_predictions_are_for_a_new_person(fitted, method):
    fit = fitted[1] if method == "bayes" else fitted[1].model.fit("mle")
    found = fit.predict({"x1": [1.0], "x2": [1]}, level=0.9).iloc[0]
    draws = {name: array.values.ravel() for name, array in fitted[1].idata.posterior.items()}
    means = np.exp(draws["Intercept"] + draws["x1"] + draws["x2"])
    assert found.estimate == pytest.approx(np.median(means), abs=0.2 * found.sd)
    law = reference.person("gamma", np.log(means), draws["sigma"])
    shares = [law.cdf(end).mean() for end in (found.predictive_lower, found.predictive_upper)]
    np.testing.assert_allclose(shares, [0.05, 0.95], atol=0.012)


@pytest.mark.thorough
def test_rows_beyond_the_inverse_link_have_no_prediction_and_say_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pool": np.repeat(np.arange(100), 2), "x": np.linspace(0, 1, 200)})
    true = pd.Series(rng.gamma(10, 0.1 / (1 + data.x)))
    data["y"] = true.groupby(data.pool).transform("mean")
    fit = bm.PooledRegression("y ~ x", data, pool="pool", family="gamma", link="inverse").fit("mle")
    assert fit.predict({"x": [0.5]}).estimate.notna().all()
    with pytest.warns(bm.DataWarning, match="no prediction for row 1.*inverse link"):
        found = fit.predict({"x": [0.5, -10]})
    assert found.estimate.isna().tolist() == [False, True]


def test_prior_predictive_has_the_shape_of_the_assays():
    data = bm.simulate_pooled(2, pools=20, seed=1)
    assays = pd.concat(
        [pools := data.drop_duplicates("pool"), pools[:5].assign(y=pools.y[:5] * [1.1, 0.9, 1.1, 0.9, 1])]
    )
    model = bm.PooledRegression("y ~ x1", data.drop(columns="y"), pool="pool", assays=assays, error=bm.Classical())
    simulated = model.prior_predictive(draws=7, seed=1).prior_predictive["y"]
    assert simulated.shape == (1, 7, 20, 2)
    assert np.isfinite(simulated[0, 0]).sum() == 25
