"""Miscounts whose distributions PyMC builds from others, and true outcomes in their own units."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayesme as bm
from bayesme.base.parameters import distributions
from tests.support import Z, per_unit

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
COUNTS = np.arange(80)
NEGATIVE_BINOMIAL = stats.nbinom(3, 3 / 5)
PARENTS = {
    "ZeroInflatedPoisson": ({"mu": 2}, stats.poisson(2)),
    "ZeroInflatedBinomial": ({"n": 5, "p": 0.4}, stats.binom(5, 0.4)),
    "ZeroInflatedNegativeBinomial": ({"mu": 2, "alpha": 3}, NEGATIVE_BINOMIAL),
    "HurdlePoisson": ({"mu": 2}, stats.poisson(2)),
    "HurdleNegativeBinomial": ({"mu": 2, "alpha": 3}, NEGATIVE_BINOMIAL),
}


def probabilities(name, psi=0.6):
    parent = PARENTS[name][1].pmf(COUNTS)
    if name.startswith("Hurdle"):
        parent = np.r_[0, parent[1:] / parent[1:].sum()]
    return psi * parent + (1 - psi) * (COUNTS == 0)


@pytest.mark.parametrize("name", PARENTS)
@pytest.mark.parametrize("floor", [None, 2])
def test_a_zero_modified_undercount_is_a_sum_over_true_counts(name, floor):
    data = pd.DataFrame({"x": [2.0, 2, 3, 5, 7, 4, 9, 6], "y": [1.2, 2.9, 1.1, 3.4, 4.0, 2.2, 5.1, 2.4]})
    error = bm.Undercount(name, psi=0.6, floor=floor, **PARENTS[name][0])
    model = bm.ErrorRegression("y ~ x", data, errors={"x": error}, latent="poisson")
    values = {"Intercept": 0.2, "x": 0.45, "sigma": 0.9, "true_intercept[x]": np.log(6)}
    true, mass, expected = COUNTS[floor or 0 :], probabilities(name), []
    prior = stats.poisson.pmf(true, 6) / stats.poisson.pmf(true, 6).sum()
    for x, y in data.itertuples(index=False):
        read = np.maximum(true[:, None] - COUNTS, -np.inf if floor is None else floor) == x
        expected.append(np.log(prior * stats.norm.pdf(y, 0.2 + 0.45 * true, 0.9) @ (read @ mass)))
    assert per_unit(model, values) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", PARENTS)
def test_its_mean_and_its_draws(name):
    parameters, mass = {"psi": 0.6, **PARENTS[name][0]}, probabilities(name)
    assert distributions.evaluate("mean", name, parameters) == pytest.approx(mass @ COUNTS)
    drawn = distributions.draw(name, parameters, (4, 5000), np.random.default_rng(1))
    shares = np.bincount(drawn.astype(int).ravel())[:5] / drawn.size
    assert (np.abs(shares - mass[:5]) < Z * np.sqrt(mass[:5] / drawn.size)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", PARENTS)
def test_it_is_pymcs_distribution_of_that_name(name):
    theirs = pm.logp(getattr(pm, name).dist(psi=0.6, **PARENTS[name][0]), COUNTS[:6]).eval()
    assert np.exp(theirs) == pytest.approx(probabilities(name)[:6])


@pytest.mark.thorough
def test_a_logit_normal_undercount():
    data = pd.DataFrame({"x": [0.2, -1, 0.7, 1.5, -0.3], "y": [1.2, -0.9, 1.1, 1.4, 0.1]})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Undercount("LogitNormal", mu=0.3, sigma=0.8)})
    values = {"Intercept": 0.2, "x": 0.5, "sigma": 0.9, "true_intercept[x]": 0.6, "true_sd[x]": 1.1}
    points = np.linspace(-8, 8, 2001)
    true = data.x.to_numpy()[:, None] + special.expit(0.3 + 0.8 * points)
    joint = stats.norm.pdf(true, 0.6, 1.1) * stats.norm.pdf(data.y.to_numpy()[:, None], 0.2 + 0.5 * true, 0.9)
    assert per_unit(model, values, within=1e-4) == pytest.approx(
        np.log(joint @ stats.norm.pdf(points) * 0.008), abs=1e-4
    )


def test_what_pymc_cannot_supply_is_refused_with_its_cause():
    with pytest.raises(bm.ModelError, match="mixes an exact zero with a continuous amount"):
        bm.Undercount("HurdleGamma", psi=0.5, alpha=2, beta=1)
    data = bm.simulate_regression(6, n=300, seed=1)
    for error in (
        bm.Undercount("BetaBinomial", n=5, alpha=2, beta=2, floor=0),
        bm.Undercount("Rice", nu=1, sigma=1, floor=0),
    ):
        with pytest.raises(bm.ModelError, match="at the floor need a distribution function"):
            bm.ErrorRegression("y ~ u", data, errors={"u": error})


@pytest.mark.parametrize(
    "error",
    [
        bm.Classical(replicates=["chol", "again"], scale="log"),
        bm.Classical(sd=0, limit=180),
        bm.Systematic(validation="gold", scale="log"),
    ],
    ids=repr,
)
def test_a_true_outcome_is_in_its_columns_own_units(error):
    rng = np.random.default_rng(0)
    true = rng.lognormal(5.4, 0.2, 300)
    data = pd.DataFrame({name: true * rng.lognormal(0, 0.05, 300) for name in ("chol", "again")})
    model = bm.ErrorRegression(
        "log(chol) ~ 1", data.assign(gold=true[:100].tolist() + [None] * 200), errors={"chol": error}
    )
    drawn = model.fit(seed=1, draws=100).latent(draws=20)["chol"].median(["chain", "draw"]).to_numpy()
    assert np.median(np.abs(drawn / true - 1)) < 0.06
