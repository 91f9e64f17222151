"""A prediction's choice of its rule of integration."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import PerUnit
from bayesme.workflow.fits.predicting import Fitted, predictor_for
from benchmarks.cohorts import wide


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    true = rng.normal(size=200)
    data = pd.DataFrame({"y": rng.binomial(1, expit(true)), "x": rng.normal(true, 0.5)})
    errors = {"x": bm.Classical(sd=0.5)}
    return fittable(bm.ErrorRegression("y ~ x", data, errors=errors, family="bernoulli", latent="normal")).built


def cheapest_and_full(model, intercept, slope):
    """Return the two rules, and new draws from the distribution on which the cheapest was chosen."""
    names = model.space.names
    centre = {parameter.name: parameter.start for parameter in model.space.parameters}
    centre |= {"Intercept": intercept, "x": slope}
    draws = np.array([centre[name] for name in names]) + np.random.default_rng(1).normal(0, 0.05, (232, len(names)))
    prediction = predictor_for(model)(Fitted(model, "bayes", 0, group_plan=None), None)
    return prediction.cheapest_means(names, draws[:32])[0], PerUnit(names, prediction.blocks), draws[32:]


@pytest.mark.parametrize("intercept", [-8, 0, 8])
@pytest.mark.parametrize("slope", [0.2, 1, 3, 10])
def test_the_cheapest_rule_keeps_a_risk_and_its_complement(model, intercept, slope):
    cheapest, full, draws = cheapest_and_full(model, intercept, slope)
    assert cheapest(draws) == pytest.approx(full(draws), rel=1e-3, abs=1e-11)
    assert 1 - cheapest(draws) == pytest.approx(1 - full(draws), rel=1e-3, abs=1e-11)


def test_a_weak_slope_gets_few_nodes_and_a_steep_one_gets_all(model):
    cheapest, full, _ = cheapest_and_full(model, 0, 0.5)
    assert 4 * cheapest.cost < full.cost
    cheapest, full, _ = cheapest_and_full(model, 0, 10)
    assert cheapest.cost == full.cost


@pytest.mark.thorough
def test_a_shifted_rough_rule_stands_in_for_a_costly_one():
    model = fittable(wide(200, 2, 3, latent="smooth")()).built
    names = model.space.names
    draws = model.space.starts + np.random.default_rng(1).normal(0, 0.05, (64, len(names)))
    prediction = predictor_for(model)(Fitted(model, "bayes", 0, group_plan=None), None)
    rough, offsets = prediction.cheapest_means(names, draws[:32])
    full = PerUnit(names, prediction.blocks)
    wanted = full(draws[32:])
    assert 4 * rough.cost < full.cost
    assert (np.abs(prediction.shifted(rough(draws[32:]), offsets) - wanted) < 0.1 * wanted.std(axis=0)).all()
