"""The outcomes of tested pools and of matched sets, in a generative PyMC model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values, block_inputs
from bayesme.engine.export.pieces import Inputs, Names, custom
from bayesme.engine.sets.matching import MatchedSets
from bayesme.engine.sets.planning import SetPlan
from bayesme.engine.sets.testing import PoolTests
from bayesme.model.families.logistic import Bernoulli, Odds


def _possible_positives(tests: PoolTests) -> Array:
    """Return who is positive, in a way that agrees with every test as far as the tests agree with each other."""
    pools, retests = tests.sets, tests.retests[:, 0]
    lacks_positive = (tests.results == 1).any(axis=1) & (pools.total(1.0 * (retests == 1)) == 0)
    return 1.0 * ((retests == 1) | (lacks_positive[pools.index] & np.isnan(retests)))


def add_tests(tests: PoolTests, log_odds: Tensor, values: Values, names: Names, unit: str, labels: Array) -> None:
    """Add whether each member is positive, and then the tests of the pools and of the members."""
    family, pools = Bernoulli(), tests.sets

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        return pt.switch((value >= 0) & (value <= 1), family.log_kernel(value, inputs["log_odds"], {}), -np.inf)

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return family.draw(inputs["log_odds"], {}, rng)

    members = custom("member", {"log_odds": log_odds}, log_density, draw, _possible_positives(tests), whole=True)
    is_positive = names.register(f"true[{tests.name}]", members, unit)
    has_any = 1.0 * (pt.zeros(len(pools.labels))[pools.index].inc(is_positive) > 0)
    pool, replicate = np.nonzero(~np.isnan(tests.results))
    result = pm.Bernoulli.dist(tests.chance_of_positive(has_any[pool], values, pools.first[pool]))
    observed = tests.results[pool, replicate].astype(int)
    names.register(tests.name, result, names.dimension("pool", pools.labels[pool]), observed=observed)
    if tests.retest_name is not None:
        rows = np.flatnonzero(~np.isnan(tests.retests))
        retest = pm.Bernoulli.dist(tests.chance_of_positive(is_positive[rows], values, rows))
        dim = names.dimension("retested", labels[rows])
        names.register(tests.retest_name, retest, dim, observed=tests.retests[rows, 0].astype(int))


def add_cases(
    matched: MatchedSets,
    plan: SetPlan,
    log_odds: Tensor,
    values: Values,
    slots: Mapping[str, Tensor],
    names: Names,
    unit: str,
) -> Tensor:
    """Add who is a case, given the true values; and what tilts those, which so far are the controls', to the sets'."""
    sets, observed, selection = matched.sets, plan.rows.outcome, matched.selection(plan.rows)
    assert observed is not None
    members = sets.members(np.arange(len(sets.labels)))
    of_sets = {"present": pt.as_tensor(1.0 * (members >= 0)), "cases": sets.total(observed)}

    def log_choices(by_row: Tensor) -> Tensor:
        return selection.log_probability(by_row[members.T], of_sets)

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        return value * inputs["log_odds"] - (log_choices(inputs["log_odds"]) / sets.size)[sets.index]

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return selection.draw_outcome(inputs["log_odds"], Odds(), {}, observed, sets, rng)

    cases = custom("matched cases", {"log_odds": log_odds}, log_density, draw, observed, whole=True)
    added = names.register(plan.structure.outcome.name, cases, unit, observed=observed.astype(int))
    if not matched.given_readings:
        # With no readings, all the rows are in one block.
        (block,) = matched.mean_odds(plan, min(1, plan.finest_level))
        inputs = {key: pt.as_tensor(array) for key, array in block_inputs(block).items()}
        log_mean_odds = block.expression(values, inputs | dict(slots))
        pm.Potential(names.free("sampling"), log_choices(log_odds) - log_choices(log_mean_odds))
    return added
