"""Every plan answers the same calls, a pooled exposure's among them, and they sort their units in one way."""

import numpy as np
import pytest

from bayesme.base.graphs.blocks import PerUnit
from bayesme.engine.batching import DrawsByRow, sort_by_pattern
from bayesme.engine.export.generative import generative_model
from tests.engine.test_exposure import study
from tests.engine.test_pinned import pools
from tests.support import built

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


def test_units_are_sorted_by_their_patterns():
    batches = sort_by_pattern(np.array([[1, 0], [0, 2], [1, 0], [0, -1]]))
    assert [(list(pattern), list(units)) for pattern, units in batches] == [
        ([0, -1], [3]),
        ([0, 2], [1]),
        ([1, 0], [0, 2]),
    ]


def test_a_groups_padding_overwrites_no_rows_draw():
    true = DrawsByRow(["x"], draw_count=1, row_count=3)
    rows = np.array([[2, 0], [1, -1]])
    true.put(slice(None), rows, 10.0 * rows.T[None, None])
    assert true.by_variable()["x"].tolist() == [[0, 10, 20]]


def test_with_exact_covariates_the_outcomes_likelihood_is_the_whole():
    model = pools("gaussian")
    joint, space = built(model).joint, model._space
    draws = np.array([[parameter.start for parameter in space.parameters]])
    assert joint.case_control is None
    assert joint.observed.pool_outcomes is None
    outcome = PerUnit(space.names, joint.outcome_log_likelihood(0))(draws)
    np.testing.assert_array_equal(outcome, PerUnit(space.names, joint.log_likelihood(0))(draws))


@pytest.fixture(scope="module", params=[False, True], ids=["unmatched", "matched"])
def exposure(request):
    """Return a pooled exposure's people, joint model and parameters, with two draws of those."""
    people, model, values = study("normal", request.param)
    return people, built(model).joint, model._space, np.array([values, 0.9 * values])


def test_a_pooled_exposures_likelihood_is_its_outcomes_times_its_readings(exposure):
    _, joint, space, draws = exposure
    members = joint.case_control.members
    whole, outcome, readings = (
        PerUnit(space.names, blocks).total(draws)
        for blocks in (joint.log_likelihood(2), joint.outcome_log_likelihood(2), members.log_likelihood(2))
    )
    assert (outcome < 0).all()
    np.testing.assert_allclose(whole, outcome + readings, atol=1e-6)
    assert (joint.plan.coarsest_level, joint.plan.finest_level) == (0, 4)


def test_a_pooled_exposure_is_drawn_given_the_outcomes(exposure):
    people, joint, space, draws = exposure
    true = joint.plan.draw(space.names, draws, 0, 1)
    assert {name: values.shape for name, values in true.items()} == {"x": (2, len(people))}
    assert (true["x"] != joint.case_control.members.plan.draw(space.names, draws, 0, 1)["x"]).any()


def test_a_pooled_exposures_sample_holds_the_pools_outcomes(exposure):
    people, joint, space, draws = exposure
    real = joint.observed
    np.testing.assert_array_equal(real.pool_outcomes, people.groupby("pool").case.first())
    simulated = joint.simulate(space.names, draws, np.random.default_rng(1))
    assert simulated.pool_outcomes.shape == (2, *real.pool_outcomes.shape)
    assert simulated.readings["x"].shape == (2, *real.readings["x"].shape)
    if (sets := joint.case_control.sets) is not None:
        assert (sets.total(simulated.pool_outcomes.T) == 1).all()


def test_a_pooled_exposures_generative_model_has_the_outcome(exposure):
    _, joint, space, _ = exposure
    assert [variable.name for variable in generative_model(joint, space, 0).observed_RVs] == ["reading[x]", "case"]
