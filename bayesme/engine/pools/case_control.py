"""A joint model of pooled members, joined to the outcome within which their pools were formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, PerUnit, Values, some_units
from bayesme.engine.batching import lay_out, sort_by_pattern
from bayesme.engine.context import Context, add_prefix
from bayesme.engine.integration.quadrature import interval_rule
from bayesme.engine.model import JointModel
from bayesme.engine.pools.case_pools import CasePoolLogLikelihood, Part, log_rivalry
from bayesme.engine.pools.tilting import case_shift, log_mean_odds
from bayesme.engine.rows import Sample
from bayesme.engine.simulation import draw_assays
from bayesme.model.families.family import Continuous
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class _AlikeUnits:
    """Units whose first pools are all in one `PoolBatch`, and likewise their second pools, and so on."""

    units: Array
    batch_numbers: Array
    """The batch of each of a unit's pools, the case pool's first."""
    positions: Array
    """Where each pool stands in its batch, as (units, pools)."""


@dataclass(frozen=True)
class CaseControl:
    """A logistic regression of the pools' outcomes on their true values. Its arrays have a row for each pool.

    It is the `Plan` of a pooled exposure. A unit is one pool, or the parallel pools of some matched sets.
    """

    members: JointModel
    """The model of the exposure and its assays, without the outcome."""
    outcome: str
    coefficients: tuple[str, ...]
    sums: Array
    """(pools, 2, columns and the offset): the intercept of the log odds, and its slope in the pool's true value."""
    case: Array
    compared: Array
    """Whether the pool has one of the other outcome to be compared with. The rest tell only of the exposure."""
    as_read: Array
    """The pool's reading, or its limit, for methods that take that as its true value."""
    sets: Groups | None = None
    """The pools that were formed in parallel from the same matched sets."""
    is_retrospective: bool = False
    """`members` is the model of the controls alone. Otherwise it is that of cases and controls alike."""

    @property
    def exposure(self) -> str:
        return self.members.structure.outcome.name

    @property
    def finest_level(self) -> int:
        return self.members.plan.finest_level

    @property
    def coarsest_level(self) -> int:
        return self.members.plan.coarsest_level

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks("joint", level)

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        return self.blocks("outcome", level)

    def _pools_by_unit(self, batch_of_pool: Array) -> Array:
        """Return each unit's pools as (units, pools), padded with -1: the case pool, then the rest by batch."""
        if self.sets is None:
            return np.arange(len(self.case))[:, None]
        order = np.lexsort([batch_of_pool, -self.case, self.sets.index])
        sorted_sets = replace(self.sets, index=self.sets.index[order])
        ranks = sorted_sets.members(np.arange(len(self.sets.labels)))
        return np.where(ranks >= 0, order[ranks], -1)

    @cached_property
    def _alike_units(self) -> list[_AlikeUnits]:
        batch_of_pool = np.zeros(len(self.case), dtype=int)
        position_in_batch = np.zeros(len(self.case), dtype=int)
        for number, batch in enumerate(self.members.by_pools.batches):
            batch_of_pool[batch.units] = number
            position_in_batch[batch.units] = np.arange(len(batch.units))
        pools = self._pools_by_unit(batch_of_pool)
        alike = []
        for batch_numbers, units in sort_by_pattern(np.where(pools >= 0, batch_of_pool[pools], -1)):
            present = batch_numbers >= 0
            alike.append(_AlikeUnits(units, batch_numbers[present], position_in_batch[pools[units][:, present]]))
        return alike

    def blocks(self, part: Part, level: int) -> list[Block]:
        """Return the blocks of one `part` of `CasePoolLogLikelihood`."""
        pool_blocks = [batch.block(level, nodes=True) for batch in self.members.by_pools.batches]
        return [self._block(alike, pool_blocks, part, level) for alike in self._alike_units]

    def _block(self, alike: _AlikeUnits, pool_blocks: Sequence[Block], part: Part, level: int) -> Block:
        matched = self.sets is not None
        by_pool = {"sums": self.sums, "case": self.case, "compared": 1.0 * self.compared, "as_read": self.as_read}
        race_rule = interval_rule(int(16 * 1.4**level))
        data: dict[str, Array] = {}
        constants = {"race_rule": race_rule}
        width = 0
        for place, number in enumerate(alike.batch_numbers):
            pools = some_units(pool_blocks[number], alike.positions[:, place])
            data |= add_prefix(f"{place}/", {**pools.data, **lay_out(by_pool, pools.units)})
            constants |= add_prefix(f"{place}/", pools.constants)
            width += pools.width
            if matched and "rule" in pools.constants and not self.is_retrospective:
                width += race_rule.size * pools.constants["rule"].shape[1]
        expressions = tuple(self.members.by_pools.batches[number].expression for number in alike.batch_numbers)
        if part == "as read":
            width = len(expressions)
        expression = CasePoolLogLikelihood(expressions, self.coefficients, matched, part, self.is_retrospective)
        return Block(expression, alike.units, data, constants, width)

    def contrasts(self) -> tuple[Array, Array]:
        """Return the columns of each comparison at the readings, as case less control, and the signs that were used."""
        columns = (self.sums[:, 0] + self.as_read[:, None] * self.sums[:, 1])[:, :-1]
        if self.sets is None:
            signs = 2 * self.case[self.compared] - 1
            return columns[self.compared] * signs[:, None], signs
        controls = self.compared & (self.case == 0)
        case_columns = self.sets.total(columns * self.case[:, None])[self.sets.index]
        differences = case_columns - columns
        # What rounding leaves of a term that a set's members share must not pass for a difference.
        differences = np.where(np.abs(differences) > 1e-10 * np.abs(columns).max(axis=0), differences, 0)
        return differences[controls], np.ones(controls.sum())

    def _lines(self, names: Sequence[str], draws: Array, pools: Array | slice = slice(None)) -> Array:
        """Return the intercept and the slope of the log odds, as (2, draws, pools)."""
        positions = [names.index(name) for name in self.coefficients]
        coefficients = np.column_stack([draws[:, positions], np.ones(len(draws))])
        return coefficients @ self.sums[pools].transpose(1, 2, 0)

    def _winning_scores(self, names: Sequence[str], draws: Array, level: int, seed: int) -> Array:
        """Draw the score with which each set's case pool wins, as (draws, sets). See `log_rivalry`."""
        assert self.sets is not None
        rng = np.random.default_rng([seed, 1])
        drawn = np.empty((len(draws), len(self.sets.labels)))
        for which_draws, units, values in PerUnit(names, self.blocks("race", level)).pieces(draws):
            scores, log_weights = np.split(values, 2, axis=1)
            chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1, keepdims=True)
            drawn[which_draws][:, units] = np.take_along_axis(scores, chosen, axis=1)[:, 0]
        return drawn

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Draw each person's exposure given the assays and the outcomes, as (draws, people)."""
        sets = self.sets
        # Given the winning scores, the pools of a set can be drawn one at a time.
        scores = None if sets is None or self.is_retrospective else self._winning_scores(names, draws, level, seed)

        def tilt(which_draws: slice, pools: Array) -> Callable[[Array], Array]:
            intercept, slope = self._lines(names, draws[which_draws], pools)
            case, compared = self.case[pools], self.compared[pools]
            if self.is_retrospective:
                return lambda true: case * slope * true
            if sets is None or scores is None:
                return lambda true: -np.logaddexp(0, (intercept + slope * true) * (1 - 2 * case)) * compared
            winning_score = scores[which_draws][:, sets.index[pools]]
            return lambda true: log_rivalry(intercept + slope * true, winning_score, case) * compared

        return self.members.by_pools.draw(names, draws, level, seed, tilt=tilt)

    @property
    def pools(self) -> Groups:
        assert self.members.rows.groups is not None
        return self.members.rows.groups

    def _choose_cases(self, log_odds: Array, rng: np.random.Generator) -> Array:
        """Draw the pools' outcomes, shaped as `log_odds` is: (draws, pools)."""
        if self.sets is None:
            case = rng.random(log_odds.shape) < expit(log_odds)
        else:
            scores = log_odds + rng.gumbel(size=log_odds.shape)
            winners = np.nanargmax(self.sets.side_by_side(scores), axis=-1)
            case = winners[:, self.sets.index] == self.sets.place
        return np.where(self.compared, case, self.case)

    def draw_mixed_exposures(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw each person's exposure for one draw of the parameters, where some pools are like those of cases."""
        structure, rows = self.members.structure, self.members.rows
        context = Context(structure, values, rows.data)
        family, predictor = structure.outcome.family, context.predictor([])
        assert isinstance(family, Continuous)
        intercept, slope = (self.sums @ np.r_[values.vector(self.coefficients), 1.0]).T
        members = family, slope[self.pools.index] * rows.data["share"], predictor, context.given["sigma"]
        (case,) = self._choose_cases((intercept + self.pools.total(log_mean_odds(*members)))[None], rng)
        return family.draw(predictor + case[self.pools.index] * case_shift(*members), context.given, rng)

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
        """Simulate a study like the real one for each row of `draws`: the exposures, and then the outcomes."""
        structure, rows = self.members.structure, self.members.rows
        if self.is_retrospective:
            exposures = np.array([self.draw_mixed_exposures(Values(names, draw), rng) for draw in draws])
            readings = draw_assays(structure, rows, exposures, Values(names, draws.T), rng)
            sample = Sample(exposures, {self.exposure: readings}, {})
        else:
            sample = self.members.simulate(names, draws, rng)
        intercept, slope = self._lines(names, draws)
        pool_means = self.pools.total((sample.outcome * rows.data["share"]).T).T
        return replace(sample, pool_outcomes=self._choose_cases(intercept + slope * pool_means, rng))
