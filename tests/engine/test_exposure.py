"""The likelihood and the members' draws, against brute force."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayesme as bm
from bayesme.base.exceptions import silenced
from tests.support import per_unit, per_unit_as_fitted

VALUES = {"Intercept": -0.6, "x": 0.7, "z": -0.3, "true_intercept[x]": 0.4, "true_slope[x, z]": 0.2}
VALUES |= {"true_sd[x]": 0.5, "processing_sd": 0.25}
SAMPLES, LIMIT = 400_000, 1.2
NOISE = {"error": bm.Classical(0.2), "processing_error": True}
CASES = {
    "normal": ("normal", NOISE),
    "normal, limit": ("normal", {**NOISE, "limit": LIMIT}),
    "lognormal, limit": ("lognormal", {**NOISE, "limit": LIMIT}),
    "normal, limit alone": ("normal", {"limit": LIMIT}),
    "lognormal, limit alone": ("lognormal", {"limit": LIMIT}),
    "gamma": ("gamma", NOISE),
    "lognormal, Laplace": ("lognormal", {"error": bm.Additive("Laplace", b=0.2)}),
}
TILTED = ["normal, limit", "gamma"]
QUICK = [("normal", False), ("normal", True), ("lognormal, limit", False), ("normal, limit alone", False)]
EACH = [
    pytest.param(
        name, matched, marks=[] if (name, matched) in QUICK else pytest.mark.slow if matched else pytest.mark.thorough
    )
    for name in CASES
    for matched in (False, True)
]


def study(name, matched, likelihood="prospective"):
    marker, options = CASES[name]
    data = bm.simulate_pooled_exposure(
        pools=18, size=(1, 3), marker="lognormal", marker_sd=0.8, controls=2, matched=matched, seed=4
    )
    # Brute force cannot reach a reading that is far in the tail.
    data["x"] = 1.1 * np.sqrt(data.x)
    matching = "set" if matched else None
    options = {**options, "likelihood": likelihood}
    with silenced():
        model = bm.PooledExposure(
            "case ~ x + z", data, exposure="x", pool="pool", matched_set=matching, latent=marker, **options
        )
    return data, model, np.array([VALUES[own] for own in model._space.names])


def weighed(name, members, rng):
    """Draw a pool's members from their distribution, and return them with the density of its reading."""
    (marker, options), sd, reading = CASES[name], VALUES["true_sd[x]"], members.x.iloc[0]
    mean = VALUES["true_intercept[x]"] + VALUES["true_slope[x, z]"] * members.z.to_numpy()
    one = {
        "normal": stats.norm(mean, sd),
        "lognormal": stats.lognorm(sd, scale=np.exp(mean)),
        "gamma": stats.gamma(sd**-2, scale=np.exp(mean) * sd**2),
    }[marker]
    x, censored = one.rvs((SAMPLES, len(mean)), random_state=rng), reading <= options.get("limit", -np.inf)
    if "error" in options:
        noise = np.hypot(0.2, VALUES["processing_sd"] * (len(mean) > 1))
        error = stats.laplace(x.mean(axis=1), 0.2) if "Laplace" in name else stats.norm(x.mean(axis=1), noise)
        return x, error.cdf(LIMIT) if censored else error.pdf(reading)
    if censored:
        return x, 1.0 * (x.mean(axis=1) <= LIMIT)
    # The last member makes up the exact reading.
    x[:, -1] = len(mean) * reading - x[:, :-1].sum(axis=1)
    return x, len(mean) * one.pdf(x)[:, -1]


def brute_force(name, data, matched):
    """Yield each unit's people, their draws, and the weights whose mean is its likelihood."""
    rng = np.random.default_rng(1)
    unit = data.groupby("pool").set.transform("min") if matched else data.pool
    for _, people in data.groupby(unit):
        pools = [own for _, own in people.groupby("pool")]
        drawn, weights = zip(*(weighed(name, own, rng) for own in pools), strict=True)
        log_odds = np.array(
            [
                (VALUES["x"] * x + VALUES["z"] * own.z.to_numpy()).sum(axis=1)
                for x, own in zip(drawn, pools, strict=True)
            ]
        )
        if matched:
            chance = special.softmax(log_odds, axis=0)[0]
        else:
            # There are two control pools for each case pool, at every size.
            log_odds = log_odds[0] + len(people) * (VALUES["Intercept"] - np.log(0.5)) + np.log(0.5)
            chance = special.expit(log_odds * (2 * people.case.iloc[0] - 1))
        yield people.index, np.hstack(drawn), np.prod(weights, axis=0) * chance


@pytest.mark.parametrize(("name", "matched"), EACH)
def test_the_likelihood_and_each_persons_draws(name, matched):
    data, model, values = study(name, matched)
    ours, count = per_unit(model, VALUES), 1500
    drawn = model._latent(np.tile(values, (count, 1)), 1, 1)[0]["x"]
    for unit, (people, x, weights) in enumerate(brute_force(name, data, matched)):
        error = weights.std() / weights.mean() / np.sqrt(SAMPLES)
        assert ours[unit] == pytest.approx(np.log(weights.mean()), abs=4.5 * error + 1e-3)
        mean = weights @ x / weights.sum()
        sd = np.sqrt(weights @ (x - mean) ** 2 / weights.sum())
        noise = np.hypot(count**-0.5, error)
        assert (np.abs(drawn[:, people].mean(axis=0) - mean) <= 4.5 * noise * sd + 1e-6).all()
        assert drawn[:, people].std(axis=0) == pytest.approx(sd, rel=8 * noise, abs=1e-6)


def retrospective_by_brute_force(name, data, matched):
    """Yield each unit's people, its likelihood with a relative error, and the means of its members given the data."""
    rng = np.random.default_rng(1)
    unit = data.groupby("pool").set.transform("min") if matched else data.pool
    for _, people in data.groupby(unit):
        numerator, variance, mean_odds, means = 1.0, 0.0, [], []
        for _, members in people.groupby("pool"):
            x, density = weighed(name, members, rng)
            exact_part = VALUES["z"] * members.z.sum()
            if not matched:
                exact_part += len(members) * (VALUES["Intercept"] - np.log(0.5)) + np.log(0.5)
            odds = np.exp(exact_part + VALUES["x"] * x.sum(axis=1))
            weights = density * odds ** members.case.iloc[0]
            numerator *= weights.mean()
            by_person = np.exp(VALUES["x"] * x)
            mean_odds.append(np.exp(exact_part) * by_person.mean(axis=0).prod())
            variance += (weights.var() / weights.mean() ** 2 + (stats.variation(by_person) ** 2).sum()) / SAMPLES
            means.append(weights @ x / weights.sum())
        yield people.index, numerator / (sum(mean_odds) + (not matched)), np.sqrt(variance), np.concatenate(means)


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("name", ["normal", *(pytest.param(name, marks=pytest.mark.thorough) for name in TILTED)])
def test_the_retrospective_likelihood_and_each_persons_draws(name, matched):
    data, model, values = study(name, matched, "retrospective")
    ours, count = per_unit(model, VALUES), 1500
    drawn = model._latent(np.tile(values, (count, 1)), 1, 1)[0]["x"]
    for unit, (people, likelihood, error, means) in enumerate(retrospective_by_brute_force(name, data, matched)):
        assert ours[unit] == pytest.approx(np.log(likelihood), abs=4.5 * error + 1e-3)
        noise = np.hypot(count**-0.5, error) * drawn[:, people].std(axis=0)
        assert (np.abs(drawn[:, people].mean(axis=0) - means) <= 4.5 * noise).all()


@pytest.mark.thorough
def test_a_lognormals_retrospective_likelihood_is_a_density():
    """It has no tilted form to be checked against, but must add up to one over a pool's outcomes and readings."""
    readings = np.linspace(-1.5, 25, 500)
    people = pd.DataFrame({"x": np.tile(readings, 2).repeat(2), "case": np.repeat([0, 1], 1000)})
    people["pool"] = np.arange(2000) // 2
    with silenced():
        model = bm.PooledExposure(
            "case ~ x", people, exposure="x", pool="pool", latent="lognormal", error=bm.Classical(0.4)
        )
    density = np.exp(per_unit(model, VALUES | {"Intercept": -1.2}, within=0.05))
    assert density.sum() * np.diff(readings)[0] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("matched", [False, True])
def test_the_generative_model_has_the_density_of_the_people(matched):
    data, model, values = study("normal", matched)
    generative, pools = model.to_pymc(latent=True), data.groupby("pool")
    assert [own.name for own in generative.observed_RVs] == ["reading[x]", "case"]
    given = dict(zip(model._space.names, values, strict=True)) | {"true[x]": data.x_true.to_numpy()}
    found = pm.do(generative, given).compile_logp(mode="FAST_COMPILE")({})
    sizes, sums = pools.size().to_numpy(), (VALUES["x"] * pools.x_true.sum() + VALUES["z"] * pools.z.sum()).to_numpy()
    readings = stats.norm(pools.x_true.mean(), np.hypot(0.2, 0.25 * (sizes > 1))).logpdf(pools.x.first()).sum()
    if matched:
        outcome = special.log_softmax(sums.reshape(3, -1), axis=0)[0].sum()
    else:
        chance = special.expit(sums + sizes * (VALUES["Intercept"] - np.log(0.5)) + np.log(0.5))
        outcome = stats.bernoulli(chance).logpmf(pools.case.first()).sum()
    assert found == pytest.approx(readings + outcome)


@pytest.mark.parametrize("marker", ["lognormal", "gamma"])
def test_a_vanishing_spread_of_the_marker_raises_no_false_peak(marker):
    data = bm.simulate_pooled_exposure(pools=60, size=(1, 2), marker="lognormal", error_sd=0.2, seed=1)
    with silenced():
        model = bm.PooledExposure("case ~ x + z", data, exposure="x", pool="pool", latent=marker, **NOISE)
    small, *smaller = (per_unit_as_fitted(model, VALUES | {"true_sd[x]": sd}) for sd in (1e-4, 1e-9, 1e-40))
    np.testing.assert_allclose(smaller, [small, small], atol=0.005)
