"""How a unit came to be in the study. Its likelihood is divided by the probability of that.

That probability is a second integral over the true values, without the readings, of the kernel of `event`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import cancelling
from bayesme.model.families.family import Family, Given
from bayesme.model.families.history import AnyCapture, CaptureHistory

# A probability of being seen that is lost to rounding would let the likelihood grow without bound.
_LEAST_SEEN = 1e-11
_MOST_TRIES = 30
_CANDIDATES = 32


class Population(Protocol):
    """The rows of a study before selection, for one draw of the parameters."""

    @property
    def size(self) -> int: ...

    @property
    def groups(self) -> Any: ...

    def take(self, rows: Array) -> Self: ...

    def draw(self, rng: np.random.Generator) -> list[Array]: ...

    def candidates(self, rng: np.random.Generator, count: int) -> list[Array]: ...

    def predictor(self, true: Sequence[Array]) -> Array: ...


@dataclass(frozen=True)
class Selection:
    given_readings: bool = False
    """Its probability is that given the unit's readings, and the true values have the population's distribution."""

    label: ClassVar[str]

    def event(self, family: Family) -> Family:
        """Return the family whose kernel is averaged over each row's true values."""
        raise NotImplementedError

    def for_families(self, families: Sequence[Family]) -> Self:
        """Return the selection as it applies to true values of these families."""
        return self

    def slows_a_mixture(self, rows: int) -> bool:
        """Return whether a fit of this many rows takes far longer with a mixture than with a normal."""
        return False

    def for_units(self, data: Mapping[str, Array]) -> tuple[Self, dict[str, Array]]:
        """Return the selection as it applies to one block's data, and any more data that it needs."""
        return self, {}

    def log_probability(self, log_means: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return each unit's log probability of being selected, from the log of each row's mean kernel."""
        raise NotImplementedError

    def draw_true_values(
        self, population: Population, family: Family, outcome: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Draw the true values of selected units that are like those with this real `outcome`."""
        raise NotImplementedError

    def draw_outcome(
        self, predictor: Array, family: Family, given: Given, outcome: Array, groups: Any, rng: np.random.Generator
    ) -> Array:
        """Draw the outcomes of selected units, given the linear predictor at their true values."""
        raise NotImplementedError


class CaughtOnce(Selection):
    """An animal is in the study if it was caught at least once."""

    label = "Caught"

    def event(self, family: Family) -> Family:
        assert isinstance(family, CaptureHistory)
        return AnyCapture(history=family)

    def log_probability(self, log_means: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return pt.log(pt.exp(log_means[0] if log_means.ndim > 1 else log_means) + _LEAST_SEEN)

    def draw_true_values(
        self, population: Population, family: Family, outcome: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Redraw each animal until it would be seen. Those that wait longest get more candidates at a time."""
        assert isinstance(family, CaptureHistory)
        true = np.array(population.draw(rng))
        if not len(true):
            return []
        waiting = np.arange(population.size)
        for _ in range(_MOST_TRIES):
            candidates_per_animal = math.ceil(max(population.size, 500) / len(waiting))
            rows = np.repeat(waiting, candidates_per_animal)
            candidates = population.take(rows)
            drawn = candidates.draw(rng)
            caught = rng.random(len(rows)) < family.probability_caught(candidates.predictor(drawn)).ravel()
            true[:, rows[caught]] = np.array(drawn)[:, caught]
            waiting = np.setdiff1d(waiting, rows[caught])
            if not len(waiting):
                break
        return list(true)

    def draw_outcome(
        self, predictor: Array, family: Family, given: Given, outcome: Array, groups: Any, rng: np.random.Generator
    ) -> Array:
        assert isinstance(family, CaptureHistory)
        return family.draw_caught(predictor, given, rng)


def log_case_sets(log_odds: Tensor, present: Tensor, cases: Tensor, most: int) -> Tensor:
    """Return the log of the sum, over every way to choose `cases` of a set's members, of the product of their odds.

    This is the denominator of the conditional logistic likelihood. `log_odds` and `present` end in (members, sets),
    and no set has more than `most` cases.
    """
    log_odds = log_odds - 1e4 * (1 - present)
    largest = cancelling(log_odds.max(axis=-2, keepdims=True))
    odds = pt.exp(log_odds - largest)
    log_scale = largest[..., 0, :]
    # At each count, `terms` is in proportion to the sum over the choices whose last case is each member.
    terms = odds
    log_total = 0.0
    result = 0.0
    for count in range(1, most + 1):
        total = pt.maximum(terms.sum(axis=-2, keepdims=True), 1e-300)
        log_total = log_total + log_scale + pt.log(total[..., 0, :])
        result = result + pt.eq(cases, count) * log_total
        if count < most:
            up_to_member = pt.cumsum(terms / total, axis=-2)
            zero = pt.zeros_like(up_to_member[..., :1, :])
            before_member = pt.concatenate([zero, up_to_member[..., :-1, :]], axis=-2)
            terms = odds * before_member
    return result


def _choose_cases(log_odds: Array, cases: Array, rng: np.random.Generator) -> Array:
    """Choose `cases` of each row of (sets, members), with probability in proportion to the product of their odds."""
    set_count, size = log_odds.shape
    # log_ways[m, :, k + 1] is the log sum over the ways to choose k from members m onwards.
    log_ways = np.full((size + 1, set_count, cases.max() + 2), -np.inf)
    log_ways[size, :, 1] = 0
    for member in reversed(range(size)):
        later = log_ways[member + 1]
        log_ways[member, :, 1:] = np.logaddexp(later[:, 1:], log_odds[:, [member]] + later[:, :-1])
    chosen = np.zeros((set_count, size))
    remaining = cases.copy()
    sets = np.arange(set_count)
    for member in range(size):
        log_ways_with_member = log_odds[:, member] + log_ways[member + 1, sets, remaining]
        probability = np.exp(log_ways_with_member - log_ways[member, sets, remaining + 1])
        chosen[:, member] = rng.random(set_count) < probability
        remaining -= chosen[:, member].astype(int)
    return chosen


@dataclass(frozen=True)
class FixedCases(Selection):
    """A matched set is in the study with its number of cases fixed.

    Controls' true values follow the population's distribution, and cases' follow it tilted by their odds. This is the
    retrospective likelihood, which holds at any prevalence. With `given_readings` it is conditional logistic
    regression, which needs no distribution to be right, but overcorrects unless the readings are all but exact.
    """

    common_slope: bool = False
    """The log odds is a line in a normal true value, with one slope for all. A set's effect then stays normal."""
    most_cases: int = 1

    label = "Matched"

    def event(self, family: Family) -> Family:
        return family

    def for_families(self, families: Sequence[Family]) -> Self:
        has_no_mixture = all(family.components == 1 for family in families)
        return replace(self, common_slope=self.common_slope and has_no_mixture)

    def slows_a_mixture(self, rows: int) -> bool:
        return rows > 1000

    def for_units(self, data: Mapping[str, Array]) -> tuple[Self, dict[str, Array]]:
        cases = data["y"].sum(axis=1)
        return replace(self, most_cases=max(1, int(cases.max()))), {"cases": cases}

    def log_probability(self, log_means: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        return log_case_sets(log_means, inputs["present"].T, inputs["cases"], self.most_cases)

    def draw_true_values(
        self, population: Population, family: Family, outcome: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Choose the cases by their mean odds over some candidates, and then each one's candidate by its odds."""
        if self.given_readings:
            return population.draw(rng)
        candidates = population.candidates(rng, _CANDIDATES)
        log_odds = population.predictor(candidates) + np.zeros((_CANDIDATES, 1))
        cases = self.draw_outcome(logsumexp(log_odds, axis=0), family, {}, outcome, population.groups, rng)
        # The Gumbel-max trick: a case's candidates are weighted by their odds, and a control's equally.
        chosen = (cases * log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0)
        return [values[chosen, np.arange(population.size)] for values in candidates]

    def draw_outcome(
        self, predictor: Array, family: Family, given: Given, outcome: Array, groups: Any, rng: np.random.Generator
    ) -> Array:
        drawn = np.zeros(len(outcome))
        for _, members in groups.bands:
            present = members >= 0
            cases = (outcome[members] * present).sum(axis=1).astype(int)
            log_odds = np.where(present, predictor[members], -np.inf)
            drawn[members[present]] = _choose_cases(log_odds, cases, rng)[present]
        return drawn
