"""Correlated, unequal and censored errors against brute force."""

import numpy as np
import pytest

import bayesme as bm
from bayesme.api.model import fittable
from tests.cases.error_kinds import away_from_start
from tests.cases.real_errors import CASES, people, twice
from tests.support import Z, built, per_unit, per_unit_as_fitted

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_likelihood_is_the_brute_force_one(case):
    values = away_from_start(model := case.model())
    assert built(model).correlations
    expected = case.log_likelihood(values)
    np.testing.assert_allclose(per_unit(model, values, within=1e-4), expected, atol=2e-4)
    np.testing.assert_allclose(per_unit_as_fitted(model, values), expected, atol=2e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("case", [CASES[0], *CASES[-3:]], ids=str)
def test_true_values_are_drawn_from_their_posterior(case):
    values, count = away_from_start(model := case.model()), 1000
    drawn = fittable(model).draw_true_values(np.tile(list(values.values()), (count, 1)), 1, 1)[0]
    for i, row in people()[:12].iterrows():
        mass, grids = case.joint(row, values)
        for first, second in [(a, b) for a in drawn for b in drawn if a <= b]:
            mean, square = ((mass * (grids[first] * grids[second]) ** k).sum() / mass.sum() for k in (1, 2))
            error = np.sqrt(max(square - mean**2, 0) / count)
            assert abs((drawn[first][:, i] * drawn[second][:, i]).mean() - mean) <= Z * error + 2e-3 * (1 + abs(mean))


def test_simulated_readings_have_the_correlation_and_the_sds():
    model = CASES[4].model()
    values = away_from_start(model) | {"error_corr[x, u]": -0.5, "error_log_sd_ratio[x, g]": 0.8}
    joint, count = built(model).joint, 2000
    sample = joint.simulate(list(values), np.tile(list(values.values()), (count, 1)), np.random.default_rng(1))
    # Both rows have all their readings, and they differ in g.
    x, u = (np.diff(sample.readings[name][:, [4, 5]])[..., 0] for name in "xu")
    assert np.corrcoef(x[:, 0], u[:, 0])[0, 1] == pytest.approx(-0.5, abs=Z * 0.75 / np.sqrt(count))
    assert np.log(x[:, 1].std() / x[:, 0].std()) == pytest.approx(0.8, abs=Z / np.sqrt(count))


def test_a_true_value_for_each_group_is_one_with_all_its_rows_as_replicates():
    wide = people().dropna(subset=["x2", "u1"]).reset_index(drop=True)
    long = wide.loc[wide.index.repeat(2)].assign(x=wide[["x1", "x2"]].to_numpy().ravel())
    long = long.assign(u=wide[["u1", "u2"]].to_numpy().ravel(), id=long.index).reset_index(drop=True)
    options = {"latent": {name: bm.TrueValue("normal", sd="~ 1") for name in "xu"}}
    by_row = bm.ErrorRegression("number ~ x + u", wide, errors={name: twice(name) for name in "xu"}, **options)
    by_group = bm.ErrorRegression("number ~ x + u", long, errors=dict.fromkeys("xu", bm.Classical(per="id")), **options)
    # With no slopes, each outcome counts twice in the long table and the readings once.
    values = away_from_start(by_row) | {"x": 0.0, "u": 0.0}
    residuals = (wide.number.to_numpy() - values["Intercept"]) / values["sigma"]
    outcome = -0.5 * residuals**2 - np.log(values["sigma"] * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(per_unit(by_group, values), per_unit(by_row, values) + outcome, atol=1e-4)
