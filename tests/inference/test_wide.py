"""Models with many parameters, whose rules are corrected and whose proposals are tuned by gradients."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import Block
from bayesme.base.parameters.space import ParameterSpace
from bayesme.inference.posterior import sample_posterior
from bayesme.inference.refinement import Likelihood
from bayesme.inference.samplers.choice import Sampling
from bayesme.inference.settling import settle
from benchmarks.cohorts import wide
from tests.support import Z, assert_mean, assert_same_posterior

SIZE = 40


def log_gammas(tilt=0.0):
    """Independent logs of gammas, which are skewed. The rule of level zero errs by a slope of `tilt` in the first."""
    names = [f"p{j}" for j in range(SIZE)]
    flat = bm.Prior("Normal", mu=0, sigma=1000)
    space = ParameterSpace([bm.extending.parameter(name, flat, start=1.0) for name in names])

    def log_density(values, inputs):
        vector = values.vector(names)
        return inputs["shape"] * vector - np.e**vector + inputs["tilt"] * vector

    def blocks(level):
        data = {"shape": np.linspace(4, 30, SIZE), "tilt": np.eye(SIZE)[0] * (tilt if level == 0 else 0)}
        return [Block(log_density, np.arange(SIZE), data)]

    return Likelihood(space, blocks, finest=2)


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_the_ends_of_intervals_are_right(sampler):
    rng = np.random.default_rng(1)
    chains = sample_posterior(log_gammas(), sampler=sampler, chains=4, draws=1000, rng=rng).chains
    assert not chains.failures
    for position in (0, 1, 2, 20, 39):
        exact = stats.loggamma(np.linspace(4, 30, SIZE)[position])
        draws = chains.values[:, :, position]
        assert_mean(draws, exact.mean())
        assert_mean((draws - exact.mean()) ** 2, exact.var())
        for end in (0.025, 0.975):
            assert abs((draws < exact.ppf(end)).mean() - end) < Z * np.sqrt(0.025 * 0.975 / 500)


@pytest.mark.parametrize(("tilt", "level"), [(0.02, 0), (0.4, 1)])
def test_a_rule_is_judged_by_how_far_it_moves_the_estimates(tilt, level):
    """The first parameter's SD is about a half, so a tilt moves it by half as many SDs."""
    rng = np.random.default_rng(1)
    assert sample_posterior(log_gammas(tilt), sampler="auto", chains=4, draws=200, rng=rng).level == level


def test_draws_from_a_one_point_estimate_are_from_the_exact_posterior():
    """Each y is normal about a true value that is normal about the mean, so the posterior is known."""
    y = np.random.default_rng(0).normal(0, np.sqrt(2), 40)
    space = ParameterSpace([bm.extending.parameter("mean", bm.Prior("Normal", mu=0, sigma=1000), start=0.0)])

    def estimate(values, inputs):
        error = -np.sqrt(2) * pt.erfcinv(2 * ((inputs["noise"][0] + 0.5) % 1))
        return -((inputs["y"] - values["mean"] - error) ** 2) / 2

    likelihood = Likelihood(space, lambda level: [Block(estimate, np.arange(40), {"y": y}, shifts=1)], finest=0)
    chains = sample_posterior(likelihood, sampler="nuts", chains=4, draws=1000, rng=np.random.default_rng(1)).chains
    assert_mean(chains.values[:, :, 0], y.mean())
    assert_mean((chains.values[:, :, 0] - y.mean()) ** 2, 2 / 40)


def test_draws_under_too_coarse_a_rule_are_reweighted(monkeypatch):
    runs, run = [], Sampling.run
    monkeypatch.setattr(Sampling, "run", lambda sampling: runs.append(1) or run(sampling))
    # The rule then passes for accurate around the mode.
    monkeypatch.setattr("bayesme.inference.settling.near", lambda density, mode, rng: density.space.starts[None])
    space = ParameterSpace([bm.extending.parameter("a", bm.Prior("Normal", mu=0, sigma=1000), start=0.0)])

    def tilted(values, inputs):
        return -((values["a"] - inputs["centre"]) ** 2) / 2

    likelihood = Likelihood(
        space, lambda level: [Block(tilted, np.arange(1), {"centre": np.full(1, 0.3 * (level == 0))})], 2
    )
    posterior = sample_posterior(likelihood, sampler="auto", chains=4, draws=1000, rng=np.random.default_rng(1))
    assert (len(runs), posterior.level) == (1, 1)
    assert_mean(posterior.chains.values[:, :, 0], 0)


def merged_and_exact(monkeypatch, method):
    model = wide(1000, 4, 2, latent="smooth")()
    settled = settle(fittable(model).likelihood, 0, np.random.default_rng(0), priors=method == "bayes")
    assert settled.density.rule_in_use.cost < settled.density.log_likelihood.cost / 2
    merged = model.fit(method, seed=1)
    scores = merged.loo(refits=0) if method == "bayes" else None
    monkeypatch.setattr("bayesme.engine.planning.merged_steps", lambda structure, steps: steps)
    return merged, model.update().fit(method, seed=2), scores


@pytest.mark.thorough
def test_corrected_merged_mixtures_give_the_exact_rules_maximum(monkeypatch):
    merged, exact, _ = merged_and_exact(monkeypatch, "mle")
    ours, theirs = merged.summary(), exact.summary()
    assert ((ours.estimate - theirs.estimate).abs() < 0.07 * theirs.sd).all()
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.05)
    assert merged.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.15)


@pytest.mark.slow
def test_corrected_merged_mixtures_give_the_exact_rules_posterior_and_scores(monkeypatch):
    merged, exact, scores = merged_and_exact(monkeypatch, "bayes")
    for name in ("Intercept", "x0", "x1", "true_sd[x0]", "error_sd[x1]"):
        assert_same_posterior(merged.idata.posterior[name], exact.idata.posterior[name], name)
    assert scores.elpd == pytest.approx(exact.loo(refits=0).elpd, abs=1)
