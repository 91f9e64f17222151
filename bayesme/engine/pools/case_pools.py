"""The log-likelihood of pools that were formed within outcome, with each pool's true exposure integrated out.

A pool's log odds of being a case pool is a line in its true value, whose intercept and slope are sums over its members.
A unit is one pool, or the parallel pools of some matched sets with the case pool first. The inputs of a unit's
j-th pool start with "j/".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import capped_exp, linear_predictor, log_sum, stop_gradient
from bayesme.engine.context import with_prefix
from bayesme.engine.integration.quadrature import Rule, average
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.engine.pools.tilting import case_shift, is_tilted_exactly, log_mean_odds

type Part = Literal["joint", "outcome", "as read", "controls", "race"]


def log_rivalry(log_odds: Tensor, winning_score: Tensor, is_case: Tensor) -> Tensor:
    """Return the log of a pool's factor in the chance that the case pool wins, given the score with which it does.

    A pool's score is its log odds plus a Gumbel variate, and taking the highest chooses a pool in proportion to its
    odds. Given that highest score the pools are independent, so that a set of any size needs only one more integral.
    """
    return is_case * (log_odds - winning_score) - capped_exp(log_odds - winning_score)


@dataclass(frozen=True)
class _Pool:
    """What its readings say of one pool in each unit."""

    log_odds: Tensor
    """The log odds at each node of the true value, as (nodes, units)."""
    log_weights: Tensor
    """The log of each node's probability, given the readings."""
    log_readings: Tensor
    """The log density of the readings."""


def _race(pools: Sequence[_Pool], rule: Tensor) -> tuple[Tensor, Tensor]:
    """Return nodes over the winning score, and log weights that add up to the chance that the first pool wins."""
    means, variances = [], []
    for pool in pools:
        mean = average(pool.log_weights, pool.log_odds)
        means.append(mean)
        variances.append(average(pool.log_weights, pt.sqr(pool.log_odds - mean)))
    centre = stop_gradient(log_sum(pt.stack(means)))
    sd = stop_gradient(pt.sqrt(1 + reduce(pt.maximum, variances)))
    scores, log_weights = Rule(rule, 0).between(centre - 4.5 * sd, centre + 8 + 5 * sd, centre, 1.5 * sd)
    for place, pool in enumerate(pools):
        rivalry = log_rivalry(pool.log_odds[:, None], scores, float(place == 0))
        log_weights = log_weights + log_sum(pool.log_weights[:, None] + rivalry, 1)
    return scores, log_weights


@dataclass(frozen=True)
class CasePoolLogLikelihood:
    """Beside a pool's own inputs it takes its "sums", whether it is a "case", and whether it is "compared"."""

    pools: tuple[PoolLogLikelihood, ...]
    coefficients: tuple[str, ...]
    matched: bool
    part: Part
    """What is computed.

    - "joint": the likelihood of the outcome and the readings.
    - "outcome": the likelihood of the outcome, given the readings.
    - "as read": the likelihood of the outcome, with the readings taken for true.
    - "controls": the true values' model is taken to be that of the controls, and only their readings are scored.
    - "race": no likelihood, but the nodes and log weights of `_race`, one after the other.
    """
    is_retrospective: bool = False
    """The true values' model is that of the controls, and the cases' is that tilted by their odds."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        pools = [
            self._pool(likelihood, values, with_prefix(f"{place}/", inputs))
            for place, likelihood in enumerate(self.pools)
        ]
        if self.part == "race":
            return pt.concatenate(_race(pools, inputs["race_rule"]))
        # A weight of zero, unlike leaving the readings out, passes on a density that is not finite.
        readings_weight = 0.0 if self.part == "outcome" else 1.0
        log_readings = sum((pool.log_readings * readings_weight for pool in pools), 0.0)
        if self.is_retrospective and self.part == "joint":
            log_readings = log_readings + self._log_mixing(pools, values, inputs)
        return log_readings + self._log_outcome(pools, inputs) * inputs["0/compared"]

    def _log_mixing(self, pools: Sequence[_Pool], values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the log of the readings' density, with any pool free to be a case pool, over that in controls."""
        prior_odds, ratios = [], []
        for place, (likelihood, pool) in enumerate(zip(self.pools, pools, strict=True)):
            of_pool = with_prefix(f"{place}/", inputs)
            intercept, slope = (linear_predictor(values.vector(self.coefficients), of_pool["sums"])[k] for k in (0, 1))
            members = (likelihood.family, slope * of_pool["share"].T, *likelihood.members(values, of_pool))
            prior_odds.append(intercept + log_mean_odds(*members).sum(axis=0))
            if is_tilted_exactly(likelihood.family):
                ratios.append(pool.log_odds[0] - prior_odds[-1])
            else:
                _, log_terms = likelihood.nodes(values, {**of_pool, "case_shift": case_shift(*members)})
                ratios.append(log_sum(log_terms) - pool.log_readings)

        def log_total(log_odds: Tensor) -> Tensor:
            return log_sum(log_odds) if self.matched else pt.softplus(log_odds[0])

        mixed = log_total(pt.stack(prior_odds) + pt.stack(ratios)) - log_total(pt.stack(prior_odds))
        # A pool with none to be compared with has its outcome by design.
        by_design = sum(inputs[f"{place}/case"] * ratio for place, ratio in enumerate(ratios))
        return pt.switch(inputs["0/compared"], mixed, by_design)

    def _pool(self, likelihood: PoolLogLikelihood, values: Values, inputs: Mapping[str, Tensor]) -> _Pool:
        if self.part == "as read":
            true = inputs["as_read"][None]
            log_terms = pt.zeros_like(true)
        else:
            true, log_terms = likelihood.nodes(values, inputs)
        line = linear_predictor(values.vector(self.coefficients), inputs["sums"])
        log_odds = line[0] + line[1] * true
        log_readings = log_sum(log_terms)
        log_weights = log_terms - log_readings
        if not self._has_mean_odds:
            return _Pool(log_odds, log_weights, log_readings)
        # The odds given a reading are the mean, among the controls with that reading, of the odds.
        log_odds = log_sum(log_weights + log_odds)
        if self.part == "controls":
            log_readings = log_readings * (1 - inputs["case"])
        return _Pool(log_odds[None], pt.zeros_like(log_odds[None]), log_readings)

    @property
    def _has_mean_odds(self) -> bool:
        """Whether each pool has one log odds, in place of one at each node."""
        return self.part in ("as read", "controls") or self.is_retrospective

    def _log_outcome(self, pools: Sequence[_Pool], inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the log probability of each unit's outcome, given its readings."""
        first = pools[0]
        if not self.matched:
            return log_sum(first.log_weights - pt.softplus(first.log_odds * (1 - 2 * inputs["0/case"])))
        if self._has_mean_odds or all(likelihood.exact for likelihood in self.pools):
            return first.log_odds[0] - log_sum(pt.concatenate([pool.log_odds for pool in pools]))
        _, log_weights = _race(pools, inputs["race_rule"])
        return log_sum(log_weights)
