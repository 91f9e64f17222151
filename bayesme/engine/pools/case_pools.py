"""The log-likelihood of pools that were formed within outcome, with each pool's true exposure integrated out.

A pool's log odds of being a case pool is a line in its true value, whose level and slope are sums over its members.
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
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.integration.quadrature import Rule, average

type Part = Literal["joint", "outcome", "as read", "controls", "race"]


def log_rivalry(log_odds: Tensor, level: Tensor, is_case: Tensor) -> Tensor:
    """Return a pool's factor in the chance that the case pool wins, given the level at which it does.

    Adding a Gumbel variate to each log odds and taking the highest chooses a pool in proportion to its odds. Given
    that highest level the pools are independent, so that a set of any size needs only one more integral.
    """
    return is_case * (log_odds - level) - capped_exp(log_odds - level)


def _race(log_odds: Sequence[Tensor], log_weights: Sequence[Tensor], rule: Tensor) -> tuple[Tensor, Tensor]:
    """Return nodes over the winning level, and log weights that add up to the chance that the first pool wins."""
    means = [average(*pair) for pair in zip(log_weights, log_odds, strict=True)]
    each = zip(log_weights, log_odds, means, strict=True)
    variance = reduce(pt.maximum, (average(weights, pt.sqr(own - mean)) for weights, own, mean in each))
    centre, sd = stop_gradient(log_sum(pt.stack(means))), stop_gradient(pt.sqrt(1 + variance))
    levels, terms = Rule(rule, 0).between(centre - 4.5 * sd, centre + 8 + 5 * sd, centre, 1.5 * sd)
    for j, (own, weights) in enumerate(zip(log_odds, log_weights, strict=True)):
        terms = terms + log_sum(weights[:, None] + log_rivalry(own[:, None], levels, float(j == 0)), 1)
    return levels, terms


@dataclass(frozen=True)
class CasePoolLogLikelihood:
    """Beside a pool's own inputs it takes its "sums", whether it is a "case", and whether it is "compared"."""

    pools: tuple[PoolLogLikelihood, ...]
    coefficients: tuple[str, ...]
    matched: bool
    part: Part
    """The likelihood of the outcome and the readings, or of the "outcome" given the readings. "as read" takes the
    readings for true. "controls" takes the true values' model to be that of the controls, and scores only their
    readings. "race" gives no likelihood, but the nodes and log weights of `_race`, one after the other.
    """

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        log_odds, log_weights, scored = [], [], 0.0
        for j, pool in enumerate(self.pools):
            own = {key.partition("/")[2]: array for key, array in inputs.items() if key.startswith(f"{j}/")}
            if self.part == "as read":
                true, terms = own["as_read"][None], pt.zeros_like(own["as_read"][None])
            else:
                true, terms = pool.nodes(values, own)
            line, total = linear_predictor(values.vector(self.coefficients), own["sums"]), log_sum(terms)
            odds, weights = line[0] + line[1] * true, terms - total
            if self.part == "controls":
                # The odds given a reading are the mean, among the controls with that reading, of the odds.
                odds = log_sum(weights + odds)[None]
                weights, total = pt.zeros_like(odds), total * (1 - own["case"])
            log_odds.append(odds)
            log_weights.append(weights)
            scored = scored + total * float(self.part != "outcome")
        if self.part == "race":
            return pt.concatenate(_race(log_odds, log_weights, inputs["race_rule"]))
        if not self.matched:
            outcome = log_sum(log_weights[0] - pt.softplus(log_odds[0] * (1 - 2 * inputs["0/case"])))
        elif self.part in ("as read", "controls") or all(pool.exact for pool in self.pools):
            outcome = log_odds[0][0] - log_sum(pt.concatenate(log_odds))
        else:
            outcome = log_sum(_race(log_odds, log_weights, inputs["race_rule"])[1])
        return scored + outcome * inputs["0/compared"]
