"""Models with many parameters, whose rules are corrected and whose proposals are tuned by gradients."""

import numpy as np
import pytest
from scipy import stats

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import Block
from bayesme.base.parameters.space import ParameterSpace
from bayesme.inference.posterior import sample_posterior
from bayesme.inference.refinement import Likelihood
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
