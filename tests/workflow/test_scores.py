"""Models with different formulas are compared on the outcome, given the readings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import PerUnit
from tests.engine.test_capture import VALUES
from tests.engine.test_labs import case


def outcome_scores(model, draws, level=3):
    return PerUnit(model._space.names, fittable(model).outcome_blocks(level))(np.atleast_2d(draws))


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(1)
    z, true = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400).T
    data = pd.DataFrame({"y": rng.normal(true), "x": rng.normal(true, 0.2), "z": z})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.2)})
    return {formula: model.update(formula=formula).fit(seed=1) for formula in ("y ~ x", "y ~ x + z")}


@pytest.mark.thorough
def test_a_covariate_gains_nothing_by_predicting_the_readings(fits):
    table = bm.compare(fits)
    assert table.elpd_diff.abs().max() < 4
    assert "score='outcome'" in table.message
    assert "TrueValue(mean=" in table.message
    assert bm.compare(fits, score="all").elpd_diff.abs().max() > 80
    alike = {name: fit.model.update(latent=bm.TrueValue(mean="~ z")).fit(seed=1) for name, fit in fits.items()}
    table = bm.compare(alike, score="all")
    assert table.elpd_diff.abs().max() < 4
    assert "TrueValue" not in table.message
    assert "lowers the AIC" in " ".join(str(fits["y ~ x"].model.fit("mle")).split())


def test_the_outcomes_score_is_leave_one_out_in_closed_form(fits):
    fit = fits["y ~ x"]
    data, draws = fit.model._arguments["data"], {k: v.values.reshape(-1, 1) for k, v in fit.idata.posterior.items()}
    mean, variance, x, y = draws["true_intercept[x]"], draws["true_sd[x]"] ** 2, data.x.values, data.y.values
    gain = variance / (variance + 0.04)
    spread = np.sqrt(draws["sigma"] ** 2 + draws["x"] ** 2 * gain * 0.04)
    outcome = stats.norm.pdf(y, draws["Intercept"] + draws["x"] * (mean + gain * (x - mean)), spread)
    weights = 1 / outcome / stats.norm.pdf(x, mean, np.sqrt(variance + 0.04))
    expected = np.log((weights * outcome).sum(axis=0) / weights.sum(axis=0))
    np.testing.assert_allclose(fit.loo(score="outcome").elpd_i, expected, atol=0.02)
    assert fit.loo().elpd == fit.loo(score="all").elpd < expected.sum() - 100


def test_a_historys_probabilities_given_the_reading_sum_to_one():
    histories = [format(k, "03b") for k in range(1, 8)]
    table = pd.DataFrame({"ch": histories * 3, "x": np.repeat([-0.4, 0.3, 1.9], 7)})
    model = bm.CaptureRecapture(
        "~ x",
        bm.Captures.from_strings(table),
        errors={"x": bm.Classical(sd=0.6)},
        behaviour=True,
        time=True,
        latent="normal",
    )
    scores = outcome_scores(model, [VALUES[name] for name in model._space.names])
    np.testing.assert_allclose(np.exp(scores).reshape(3, 7).sum(axis=1), 1, atol=1e-4)


@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize("effect", ["x + z", "cuts"])
def test_a_sets_probabilities_of_each_case_sum_to_one(effect):
    model, values, _ = case(effect, True, False, True)
    data = model._arguments["data"]
    first = next(own for _, own in data.groupby("set") if len(own) > 2 and own.y.sum() == 1)
    copies = [first.assign(set=100 + k, y=np.eye(len(first), dtype=int)[k]) for k in range(len(first))]
    model = model.update(data=pd.concat([data, *copies], ignore_index=True))
    scores = outcome_scores(model, [values[name] for name in model._space.names])[0]
    assert np.exp(scores[-len(first) :]).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_a_wild_row_is_refitted_under_either_score():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=20), "y": rng.normal(size=20)})
    data.loc[0] = 6, -9
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.2)})
    fit = model.fit(seed=1)
    assert fit.loo(refits=0, score="outcome").pareto_k[0] > 0.7
    assert fit.loo(score="outcome").elpd_i[0] < fit.loo(refits=0, score="outcome").elpd_i[0]
    assert fit.loo(score="outcome").elpd_i[0] > fit.loo().elpd_i[0]
