"""What stands in for a costly likelihood gives the real one's answers, and is given up where it would not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.arrays import distinct_rows
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.inference import posterior
from bayesme.inference.convergence import ENDS, ends_mcse
from bayesme.inference.coreset import Coreset, find_coreset
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import all_modes, climbs_back, first_mode
from bayesme.inference.samplers.reparameterise import Reparameterised
from bayesme.inference.samplers.walk import _Flattening
from bayesme.inference.sufficient import from_sums_of_squares
from tests.support import Z


def table(rows):
    rng = np.random.default_rng(1)
    x, z = rng.standard_normal((2, rows))
    rare = np.arange(rows) < 12
    readings = {"a": rng.normal(x, 0.6), "b": np.where(rng.random(rows) < 0.3, rng.normal(x, 0.6), np.nan)}
    outcomes = {"y": rng.normal(x + z + rare), "case": rng.binomial(1, expit(x + z - 1 + rare))}
    return pd.DataFrame({"z": 1e4 + z, "rare": rare * 1.0, "sd": rng.uniform(0.5, 0.7, rows), **readings, **outcomes})


def likelihood(outcome, rows, error=None):
    errors, family = {"a": error or bm.Classical(sd=0.6)}, "gaussian" if outcome == "y" else "bernoulli"
    model = bm.ErrorRegression(f"{outcome} ~ a + z + rare", table(rows), errors=errors, family=family, latent="normal")
    return fittable(model).likelihood


def sampled(own, seed=1):
    return posterior.sample_posterior(own, sampler="auto", chains=4, draws=1000, rng=np.random.default_rng(seed)).chains


def assert_same_intervals(first, second):
    ends = [np.quantile(own.flat, ENDS, axis=0) for own in (first, second)]
    assert (np.abs(ends[0] - ends[1]) <= Z * np.hypot(ends_mcse(first.values), ends_mcse(second.values))).all()


@pytest.fixture(scope="module")
def logistic():
    own = likelihood("case", 3000)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("find_coreset", "find_surrogate", "find_corrected_rule"):
            patch.setattr(posterior, name, lambda *_: None)
        return own, sampled(own, seed=2)


@pytest.mark.thorough
def test_a_coreset_has_the_real_likelihood_in_the_tails_and_its_gradient(logistic):
    own, real = logistic
    density = LogDensity(own.space, own.blocks(0))
    coreset = find_coreset(density, mode := first_mode(density), np.random.default_rng(1))
    assert coreset.rule_in_use.size < 300
    values = np.vstack([real.subset(50), *real.tails])
    assert np.abs(coreset.total(values) - density.total(values)).max() < 0.05
    near = mode.position + mode.basis.T
    np.testing.assert_allclose(*(each.gradient(near)[1] @ mode.basis for each in (coreset, density)), atol=0.02)


def test_the_intervals_are_those_of_the_real_likelihood(logistic):
    assert_same_intervals(sampled(logistic[0]), logistic[1])


@pytest.mark.thorough
def test_a_coreset_that_is_wrong_is_given_up(logistic, monkeypatch):
    def too_sharp(density, *_):
        rule = density.log_likelihood
        return Coreset(density, rule.only(np.arange(rule.size), np.full(rule.size, 1.5)), 0.0)

    monkeypatch.setattr(posterior, "find_coreset", too_sharp)
    assert_same_intervals(sampled(logistic[0]), logistic[1])


@pytest.mark.parametrize(
    "error", [bm.Classical(sd=0.6), bm.Classical(replicates=["a", "b"])], ids=["one", "replicates"]
)
def test_sums_of_squares_give_an_all_normal_likelihood_exactly(error):
    own = likelihood("y", 25_000, error)
    short, values = from_sums_of_squares(own).at(0), own.space.draw_prior(20, np.random.default_rng(5))
    assert short.size < 200
    np.testing.assert_allclose(short.total(values), own.at(0).total(values), rtol=1e-9)


@pytest.mark.parametrize(("outcome", "sd"), [("y", "sd"), ("case", 0.6)])
def test_they_are_not_used_for_any_other(outcome, sd):
    own = likelihood(outcome, 25_000, bm.Classical(sd=sd))
    assert from_sums_of_squares(own) is own


def two_peaks(values, data):
    return -((data["y"] - values["a"] ** 2) ** 2) / 2


@pytest.fixture(scope="module")
def twin():
    y = np.random.default_rng(1).normal(4, 1, 20_000)
    space = ParameterSpace([Parameter("a", Distribution("Normal", mu=0.0, sigma=3.0), 1.0, role="coefficient")])
    return y, space, LogDensity(space, [Block(two_peaks, np.arange(len(y)), {"y": y})])


def test_only_a_lead_on_a_peaks_own_slope_climbs_back_to_it(twin):
    *_, density = twin
    low, high = all_modes(density, first_mode(density), np.random.default_rng(1), density)
    for mode, other in ((low, high), (high, low)):
        assert climbs_back(density, mode.position + 6 * mode.basis[0], mode)
        assert not climbs_back(density, other.position + 6 * other.basis[0], mode)


def test_a_peak_of_very_many_units_has_its_exact_width(twin):
    y, space, density = twin
    mode = first_mode(density)
    ends = space.constrain(np.array([mode.position, mode.position + mode.basis[0]]))[0]
    assert np.ptp(ends) == pytest.approx(1 / np.sqrt(4 * y.sum()), rel=1e-3)


def test_a_search_that_starts_on_a_sample_finds_a_second_peak_of_all_the_units(twin):
    y, space, density = twin
    assert density.of_sample.log_likelihood.size == 4000
    modes = all_modes(density, first_mode(density), np.random.default_rng(1), density)
    found = space.constrain(np.array([mode.position for mode in modes]))[0]
    np.testing.assert_allclose(np.sort(found.ravel()), np.sqrt(y.mean()) * np.array([-1, 1]), atol=1e-4)


def test_some_units_are_counted_as_asked():
    y, draws = np.arange(6.0), np.array([[0.5], [2.0]])
    blocks = [Block(two_peaks, np.array([0, 2, 4]), {"y": y[::2]})]
    blocks.append(replace(blocks[0], units=np.array([1, 3, 5]), data={"y": y[1::2]}))
    units, counts = np.array([5, 0, 3]), np.array([2, 0.5, 7])
    totals, slopes = PerUnit(["a"], blocks).only(units, counts).gradient(draws)
    np.testing.assert_allclose(totals, -((y[units] - draws**2) ** 2) @ counts / 2)
    np.testing.assert_allclose(slopes[:, 0], (2 * draws * (y[units] - draws**2)) @ counts)


@given(arrays(float, st.tuples(st.integers(1, 30), st.integers(1, 3)), elements=st.sampled_from([-1.5, 0, 2])))
def test_distinct_rows_are_numpys(rows):
    _, first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_equal(distinct_rows(rows), (first, kind.ravel()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_walker_at_the_edge_of_the_floats_is_lifted_like_any_far_one(twin):
    *_, density = twin
    target = Reparameterised.at(density, first_mode(density))
    lift = _Flattening(target, np.random.default_rng(1).standard_normal((200, 1)))
    assert lift(np.array([[20.0], [1.2e308]]), np.zeros(2)).tolist() == [3.5, 3.5]
