"""The samplers against the explicit models, each other, and posteriors known by quadrature."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.inference.convergence import Check
from bayesme.inference.samplers import choice, walk
from models import classical, undercount
from tests.cases.regression import Case
from tests.support import assert_mean, assert_near_truth, assert_same_posterior, sample_reference


def normal(mu, sigma):
    return bm.Prior("Normal", mu=mu, sigma=sigma)


def continuous():
    """A model of ours, the explicit one with the same priors, and the parameters' names in both."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=150)
    true = rng.normal(0.5 * z, 0.9)
    data = pd.DataFrame({"y": rng.binomial(1, expit(true - 0.5 * z)), "x": rng.normal(true, 0.6), "z": z})
    names = classical.PARAMETERS
    priors = dict.fromkeys(names, normal(0, 2.5)) | {"true_sd[x]": bm.Prior("HalfNormal", sigma=2)}
    ours = bm.ErrorRegression("y ~ x + z", data, errors={"x": bm.Classical(sd=0.6)}, family="bernoulli", priors=priors)
    return ours, classical.build(data.y, data.x, data[["z"]].to_numpy(), 0.6), names


def discrete():
    rng = np.random.default_rng(0)
    v = rng.normal(size=40)
    true = rng.poisson(np.exp(1.6 + 0.2 * v))
    data = pd.DataFrame({"y": rng.normal(1 + true + v, 3), "u": true - rng.poisson(1.5, 40), "v": v})
    laws = [normal(0, 10), *[normal(0, 5)] * 3, bm.Prior("HalfNormal", sigma=5), normal(2, 1), normal(0, 1)]
    error = bm.Undercount("Poisson", mu=bm.Prior("Gamma", alpha=15, beta=10))
    priors = dict(zip(undercount.PARAMETERS, laws, strict=True))
    ours = bm.ErrorRegression("y ~ u * v", data, errors={"u": error}, latent={"u": "poisson"}, priors=priors)
    names = [*undercount.PARAMETERS, "error_mu[u]"]
    return ours, undercount.build(data.y, data.u, data.v, (15, 10)), names


both = pytest.mark.parametrize("problem", [continuous, discrete])


@pytest.mark.thorough
@both
def test_posterior_and_true_values_agree_with_the_explicit_model(problem):
    ours, explicit, names = problem()
    theirs = sample_reference(explicit, 2500, names).posterior
    fit = ours.fit(seed=1, sampler="laplace")
    for name in names:
        assert_same_posterior(fit.idata.posterior[name], theirs[name].squeeze(), name)
    ((name, true),) = fit.latent().data_vars.items()
    for row in range(5):
        assert_same_posterior(true[:, :, row], theirs[f"true[{name}]"][:, :, row], f"row {row}")


@pytest.mark.thorough
@both
def test_nuts_agrees_with_laplace(problem):
    model, _, names = problem()
    quick, slow = (model.fit(seed=1, sampler=sampler) for sampler in ("laplace", "nuts"))
    assert (quick.sampler, slow.sampler) == ("laplace", "nuts")
    for name in names:
        assert_same_posterior(quick.idata.posterior[name], slow.idata.posterior[name], name)
    first, second = (model.fit(seed=1, sampler="nuts", draws=100).summary() for _ in range(2))
    assert first.equals(second)


@pytest.mark.thorough
@both
def test_pymc_samples_the_exported_model(problem):
    model, _, names = problem()
    # Default priors too, and one that has to be truncated.
    slope, scale = list(names)[1], "sigma" if "sigma" in names else "true_sd[x]"
    model = model.update(priors={slope: normal(0, 2), scale: normal(1, 2)})
    fit, exported = model.fit(seed=1), model.to_pymc()
    theirs = sample_reference(exported, 1500, names)
    for name in names:
        assert_same_posterior(fit.idata.posterior[name], theirs.posterior[name], name)
    pm.compute_log_likelihood(theirs, model=exported, progressbar=False)
    assert theirs.log_likelihood["y"].dims == ("chain", "draw", "unit")
    assert_same_posterior(fit.idata.log_likelihood["y"][:, :, 0], theirs.log_likelihood["y"][:, :, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "error": "halfnormal_floored"},
        {"family": "negative_binomial", "latent": "lognormal", "term": "log(u)"},
    ],
    ids=["interval", "line"],
)
def test_nuts_has_a_gradient_through_the_moving_nodes(options):
    model = Case(**options).model()
    quick, slow = (model.fit(seed=1, sampler=sampler) for sampler in ("laplace", "nuts"))
    for name in quick.summary().index:
        assert_same_posterior(quick.idata.posterior[name], slow.idata.posterior[name], name)


@pytest.mark.thorough
def test_nuts_takes_over_for_many_skewed_parameters_and_gets_them_right():
    """120 log rates, each with one event: no proposal of a few ellipses fits so many skewed directions at once."""
    sites = [f"s{i:03}" for i in range(120)]
    data = pd.DataFrame({"y": [0, 1] * 120, "site": np.repeat(sites, 2), "x": np.arange(240.0)})
    priors = {f"site[{site}]": normal(0, 5) for site in sites}
    model = bm.ErrorRegression("y ~ 0 + site", data, errors={"x": bm.Berkson(sd=0)}, family="poisson", priors=priors)
    fit = model.fit(seed=1)
    assert fit.sampler == "nuts"
    assert "there are 120 parameters" in " ".join(repr(fit).split())
    assert fit.summary().ess.min() >= 1000
    grid = np.linspace(-25, 5, 6001)
    weights = softmax(grid - 2 * np.exp(grid) + stats.norm.logpdf(grid, 0, 5))
    for name in list(priors)[::12]:
        assert_mean(fit.idata.posterior[name], weights @ grid, name)
        assert_mean(fit.idata.posterior[name] ** 2, weights @ grid**2, name)


@pytest.mark.thorough
def test_a_failed_check_warns_or_hands_over_to_nuts(monkeypatch):
    """The check is made to fail. The draws are real."""
    model, _, _ = continuous()
    sample, failed = walk.sample, (Check("luck", 0, 1, is_minimum=True),)
    monkeypatch.setattr(choice, "_LEAST_EFFICIENCY", 1)
    monkeypatch.setattr(walk, "sample", lambda *given: replace(sample(*given), own_checks=failed))
    with pytest.warns(bm.ConvergenceWarning, match="sampler='auto'"):
        doubtful = model.fit(seed=1, sampler="laplace", draws=100)
    assert not doubtful.diagnostics().ok
    assert "ConvergenceWarning" in repr(doubtful.summary())
    fit = model.fit(seed=1, draws=100)
    assert fit.sampler == "nuts"
    assert "laplace sampler failed: its luck" in " ".join(repr(fit).split())


def test_two_separated_modes_get_their_true_weights():
    """Readings that say almost nothing leave the slope's sign open, while the outcome's spread fixes its size."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=200)
    data = pd.DataFrame({"y": rng.normal(2 * true, 0.5), "x": rng.normal(true, 40)})
    fixed = {"Intercept": 0, "sigma": 0.5, "true_intercept[x]": 0, "true_sd[x]": 1, "x": normal(0, 3)}
    with pytest.warns(bm.IdentificationWarning):
        model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=45)}, priors=fixed, latent="normal")
    with pytest.warns(bm.IdentificationWarning):
        fit, with_shape = model.fit(seed=1), model.update(latent="smooth").fit(seed=1)
    grid, shrink = np.linspace(-4, 4, 2001), 1 / (1 + 45**2)
    spread = np.sqrt(0.25 + grid**2 * (1 - shrink))
    heights = stats.norm.logpdf(data.y.to_numpy()[:, None], np.outer(data.x * shrink, grid), spread).sum(axis=0)
    positive = softmax(heights + stats.norm.logpdf(grid, 0, 3))[grid > 0].sum()
    assert 0.1 < positive < 0.9
    assert_mean(fit.idata.posterior["x"] > 0, positive)
    # The first search there ends at a mode of little mass, whose mirror image is not the one that matters.
    assert 0.1 < (with_shape.idata.posterior["x"] > 0).mean() < 0.9


def test_a_curved_ridge_is_sampled_without_nuts():
    """The undercount's mean against the intercept, with both free and the rest fixed, set beside a grid."""
    data = bm.simulate_regression(5, n=80, seed=0)
    error = bm.Undercount("Poisson", mu=bm.Prior("LogNormal", mu=1.1, sigma=0.6))
    fixed = {"u": 1, "v": 1, "u:v": 0.5, "sigma": 1, "true_intercept[u]": np.log(12), "true_slope[u, v]": 0}
    model = bm.ErrorRegression(
        "y ~ u * v",
        data,
        errors={"u": error},
        latent={"u": "poisson"},
        priors=fixed | {"Intercept": normal(0, 10)},
    )
    fit = model.fit(seed=1, sampler="laplace")
    mu, intercept = np.linspace(0.5, 3.5, 61)[:, None, None], np.linspace(-1, 3, 61)[:, None]
    height = (stats.lognorm.logpdf(mu, 0.6, scale=np.exp(1.1)) + stats.norm.logpdf(intercept, 0, 10))[:, :, 0]
    missed = np.arange(25)
    for row in data.itertuples():
        u = row.u + missed
        outcome = stats.norm.pdf(row.y, intercept + u + row.v + 0.5 * u * row.v)
        height += np.log((stats.poisson.pmf(missed, mu) * stats.poisson.pmf(u, 12) * outcome).sum(axis=2))
    assert_mean(fit.idata.posterior["error_mu[u]"], softmax(height).sum(axis=1) @ mu.ravel())
    assert_mean(fit.idata.posterior["Intercept"], softmax(height).sum(axis=0) @ intercept.ravel())


@pytest.mark.thorough
def test_the_mode_search_is_not_trapped_by_one_large_count():
    """A huge outcome pins its row's true count to one of a few whole numbers, and each makes a peak."""
    data = bm.simulate_regression(12, n=1000, seed=1)
    model = bm.ErrorRegression(data=data, **data.attrs["model"])
    first, second = (model.fit(seed=seed, sampler="laplace", draws=400) for seed in (1, 2))
    assert_same_posterior(first.idata.posterior["u:v"], second.idata.posterior["u:v"])
    assert first.summary().estimate["u:v"] == pytest.approx(model.fit("mle").summary().estimate["u:v"], abs=0.005)


@pytest.mark.thorough
def test_a_coarse_rule_is_refined_and_the_finest_one_warns():
    case = Case(term="I((u - 7) ** 2)", precise=True, rows=40)
    model = case.model(priors={"sigma": 0.01})
    fit = model.fit("mle")
    assert results_of(fit).estimates.level > 0
    assert fit.log_likelihood == pytest.approx(
        case.log_likelihood({**fit.summary().estimate, "sigma": 0.01}).sum(), abs=0.1
    )
    model._finest_level = 0
    with pytest.warns(bm.BayesmeWarning) as caught:
        model.fit("mle")
    assert bm.IntegrationWarning in [warning.category for warning in caught]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_takes_idata_as_it_is():
    case = Case("poisson", "poisson_under")
    model = case.model(priors={"u": normal(0.2, 1)})
    idata = model.fit(seed=1, draws=250).idata
    draw = {name: float(values[1, 7]) for name, values in idata.posterior.items()}
    assert idata.log_likelihood["y"][1, 7].values == pytest.approx(case.log_likelihood(draw), abs=1e-5)
    assert float(idata.log_prior["u"][1, 7]) == pytest.approx(stats.norm.logpdf(draw["u"], 0.2, 1))
    assert az.loo(idata).elpd_i.shape == (60,)
    assert set(az.summary(idata).index) == set(draw) == set(az.psense_summary(idata).index)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_large_counts_of_a_whole_true_value_do_not_trap_the_search(seed):
    """Each row then fits only near some whole number, and the likelihood has hundreds of narrow peaks."""
    data = bm.simulate_regression(12, n=33, seed=seed)
    model = bm.ErrorRegression(data=data, **data.attrs["model"])
    for fit in (model.fit(seed=1, draws=250), model.fit("mle")):
        assert_near_truth(fit, {name: data.attrs["truth"][name] for name in ("u", "u:v")})
