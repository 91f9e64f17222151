"""Sort a model's rows into blocks that share an expression, and give each its rules."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesme.base.arrays import Array, distinct_rows, sort_order
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.progress import stage
from bayesme.engine.batching import Batch, DrawsByRow, lay_out, sort_by_pattern
from bayesme.engine.context import add_prefix, with_prefix
from bayesme.engine.expressions import LogLikelihood, LogOutcome, LogSelected, TrueValueDraw, UnitExpression
from bayesme.engine.integration.quadrature import line_rule
from bayesme.engine.integration.schedules import Purpose
from bayesme.engine.integrators import (
    can_be_partly_known,
    check_dimensions,
    choose_steps,
    merged_steps,
    point_count,
    predictor_rule,
    sampled_rule,
    sampled_steps,
    variable_rule,
)
from bayesme.engine.outcome import outcome_inputs
from bayesme.engine.patterns import has_rare_gaps, shown_by
from bayesme.engine.placing.correlated import correlated_inputs
from bayesme.engine.placing.guesses import guess_categories, guess_numbers, is_on_lattice, needs_guess
from bayesme.engine.rows import Rows
from bayesme.engine.structure import BlockPlan, Step, Structure, Variable
from bayesme.engine.sums import lookup_tables, sum_ranges, widened
from bayesme.engine.units import effect_is_normal
from bayesme.model.measurement.measurement import Seen
from bayesme.model.structure.grouping import by_member
from bayesme.model.structure.selection import Selection

# With fewer kinds of row than this, the probability of selection is computed once for each kind.
_FEW_KINDS = 32
# A product of rules with more nodes than this gives way to sampling; below level zero, with more than the second.
_MOST_IN_PRODUCT = 1024
_MOST_IN_ROUGH_PRODUCT = 32
_MOST_TO_DRAW_FROM = 128
_LEAST_FOR_TWO_STAGES = 4
# With more sums and jumps than this, or more combinations of categories, those are sampled too.
_MOST_WITH_OWN_RULES = 2
_MOST_COMBINATIONS = 32
_RANDOMISED_POINTS = 8
_RULE_PREFIXES = {Purpose.DRAW: "shifted_", Purpose.SELECTION: "selection_"}
# The inputs on which a row's selection depends.
_EXACT_INPUTS = ("design", "exact", "embedded", "covariates", "mean", "spread")


@dataclass(frozen=True)
class _RowBatch(Batch):
    """Units whose rows show the same of each true value."""

    seen: tuple[Seen, ...]
    summed: tuple[bool, ...]
    """For each variable, whether its plausible whole numbers are few enough to be summed over."""
    partly_known: tuple[bool, ...]
    """For each variable, whether some of the rows know it, though it is integrated as if it were missing."""
    selection: Selection | None

    @property
    def is_grouped(self) -> bool:
        return self.rows.ndim == 2


@dataclass
class _Rules:
    """The inputs that a block's integrals need."""

    data: dict[str, Array] = field(default_factory=dict)
    """Arrays over the units."""
    constants: dict[str, Array] = field(default_factory=dict)
    width: int = 1
    """The number of nodes of the largest integral."""

    def include(self, other: "_Rules") -> None:
        self.data |= other.data
        self.constants |= other.constants
        self.width = max(self.width, other.width)


class Kinds(NamedTuple):
    """The kinds of row. Rows of one kind have the same exact covariates."""

    of_row: Array
    exact_covariates: dict[str, Array]


class RowPlan:
    """The `Plan` of a model whose rows are integrated one at a time, given any effect of their matched set.

    If it `is_randomised`, true values are sampled at a few points whatever the level, and a sampler can shift those.
    """

    outcome_is_read_normally = True

    def __init__(self, structure: Structure, rows: Rows, *, is_randomised: bool = False) -> None:
        self._structure = structure
        self._rows = rows
        self._is_randomised = is_randomised
        self._sum_ranges: dict[int, tuple[Array, Array]] = {}
        """By feature, each row's first and last plausible true value."""
        data = {**rows.data, **correlated_inputs(structure, rows.readings)}
        outcome = structure.outcome
        if rows.outcome is not None:
            data |= outcome.family.summarise(rows.outcome, rows.data)
            if outcome.variable is not None:
                data |= outcome_inputs(outcome.variable, rows.readings[outcome.variable.name])
        # A row's pattern is, for each variable: what the row shows of it; the size class of its sum, or zero for no
        # sum; and whether other rows of its batch may know it.
        patterns = np.zeros((len(rows.labels), len(structure.variables), 3), dtype=int)
        incomplete = []
        for position, variable in enumerate(structure.variables):
            if variable.per is not None:
                # Given its group's slot, a row knows the value, and the readings are the group's business.
                patterns[:, position, 0] = Seen.KNOWN
                continue
            readings = rows.readings[variable.name]
            shown = shown_by(variable, readings)
            summary = variable.measurement.summarise(readings)
            if (shown.seen > Seen.MISSING).any():
                summary["known"] = shown.known
                if shown.is_only_incomplete:
                    summary["is_known"] = shown.seen > Seen.MISSING
                    incomplete.append(position)
            data |= {variable.row_prefix + key: np.nan_to_num(array) for key, array in summary.items()}
            first, last, summed = sum_ranges(variable, readings, rows.extent_of(variable.name), shown.seen)
            self._sum_ranges[variable.index] = first, last
            # Short sums are kept apart from long ones, which would set the length for all.
            size_class = np.ceil(np.log2(np.where(summed, last - first + 1, 1).clip(32)))
            patterns[:, position, 0] = shown.seen
            patterns[:, position, 1] = np.where(summed, size_class, 0)
        if structure.selection is None and not structure.outcome.terms.categories:
            self._pool_rare_gaps(patterns, incomplete)
        self._batches = self._sort_into_batches(data, patterns.reshape(len(patterns), 3 * len(structure.variables)))

    def _pool_rare_gaps(self, patterns: Array, incomplete: Sequence[int]) -> None:
        """Give the rows with rare gaps one pattern, in which all lack whatever any of them lacks."""
        variables = self._structure.variables
        positions = [position for position in incomplete if can_be_partly_known(variables[position])]
        if len(positions) < 2:
            return
        is_missing = patterns[:, positions, 0] == Seen.MISSING
        is_rare = has_rare_gaps(is_missing, np.array([variables[j].family.classes or 1 for j in positions]))
        for position, lacks in zip(positions, is_missing[is_rare].T, strict=True):
            if lacks.any():
                patterns[is_rare, position] = Seen.MISSING, 0, not lacks.all()

    def _sort_into_batches(self, data: Mapping[str, Array], patterns: Array) -> list[_RowBatch]:
        groups = self._rows.groups
        alike = list(sort_by_pattern(patterns))
        if groups is None:
            return [self._batch(pattern, rows, rows, lay_out(data, rows, float)) for pattern, rows in alike]
        if len(alike) > 1:
            raise ModelError("In groups, every row's true value must be read in the same way.")
        return [self._batch(patterns[0], units, rows, by_member(data, rows)) for units, rows in groups.bands]

    def _batch(self, pattern: Array, units: Array, rows: Array, data: dict[str, Array]) -> _RowBatch:
        seen = tuple(Seen(state) for state in pattern[0::3])
        summed = tuple(bool(size_class > 0) for size_class in pattern[1::3])
        partly_known = tuple(map(bool, pattern[2::3]))
        if self._structure.selection is None or "y" not in data:
            return _RowBatch(units, rows, data, seen, summed, partly_known, None)
        selection, selection_data = self._structure.selection.for_units(data)
        return _RowBatch(units, rows, data | selection_data, seen, summed, partly_known, selection)

    @cached_property
    def kinds(self) -> Kinds:
        exact = {key: array for key, array in self._rows.data.items() if key.rstrip("0123456789") in _EXACT_INPUTS}
        columns = np.hstack([array.reshape(len(array), -1) for array in exact.values()])
        first_rows, kind = distinct_rows(columns)
        return Kinds(kind, lay_out(exact, first_rows))

    @property
    def finest_level(self) -> int:
        return self.finest_for(LogLikelihood)

    def finest_for(self, expression: type[UnitExpression]) -> int:
        """Return the highest level at which no unit has more nodes than the schedule allows."""
        schedule = self._structure.schedule
        # The fine rules of many integrals are evaluated at only a few draws.
        most_nodes = schedule.most_nodes * (4 if self.has_many_integrals else 1)
        for level in range(schedule.finest):
            if max(block.width for block in self.blocks(expression, level + 1)) > most_nodes:
                return level
        return schedule.finest

    @property
    def coarsest_level(self) -> int:
        # The normal group's rule is nearly all the cost, and one or two nodes may do with a correction.
        rules = [block.constants["rule"] for block in self.log_likelihood(0) if "rule" in block.constants]
        has_several_nodes = any(rule.shape[1] > 1 for rule in rules)
        return self._structure.schedule.coarsest if has_several_nodes or self.has_many_integrals else 0

    @cached_property
    def has_many_integrals(self) -> bool:
        """Whether the levels below zero merge mixtures or sample, and so are far cheaper than a product of rules."""
        steps = [step for batch in self._batches for step in self._steps(batch, -1)]
        return any(step.method in ("merged", "sampled") for step in steps)

    def _steps(self, batch: _RowBatch, level: int) -> tuple[Step, ...]:
        """Return a product of rules, one for each true value, unless that has too many nodes."""
        structure = self._structure
        steps = choose_steps(structure, batch.seen, batch.summed, max(level, 0))
        if structure.selection is None:
            steps = self._instead_of_product(batch, level) or steps
        else:
            check_dimensions(structure, steps)
        pairs = zip(steps, batch.partly_known, strict=True)
        if any(is_partly_known and step.has_own_rule for step, is_partly_known in pairs):
            steps = sampled_steps(structure, steps, with_guesses=False)
        pairs = zip(steps, batch.partly_known, strict=True)
        return tuple(replace(step, is_partly_known=is_partly_known) for step, is_partly_known in pairs)

    def _instead_of_product(self, batch: _RowBatch, level: int) -> tuple[Step, ...] | None:
        """Return steps that merge mixtures or sample, if those are much the cheaper at this level."""
        structure = self._structure
        # One kind of rule serves every level from zero up, so that each is finer than the last.
        product = choose_steps(structure, batch.seen, batch.summed, 0)
        by_row = [pair for pair in zip(structure.variables, product, strict=True) if pair[0].per is None]
        mixtures = sum(step.method == "normal" and variable.family.components > 1 for variable, step in by_row)
        uncertain = [(variable, step) for variable, step in by_row if step.seen.uncertain]
        own_rules = sum(step.has_own_rule for _, step in uncertain)
        combinations = math.prod(variable.family.classes or 1 for variable, _ in uncertain)
        guessed = sum(step.has_own_rule and needs_guess(variable, step.seen) for variable, step in uncertain)
        if guessed > _MOST_WITH_OWN_RULES or (combinations > _MOST_COMBINATIONS and len(uncertain) > 1):
            return sampled_steps(structure, product, with_guesses=True)
        if level < 0 and not own_rules and mixtures + (combinations > 1) > 1:
            return merged_steps(structure, product)
        if mixtures + own_rules < 2:
            return None
        is_rough = level < 0 or self._is_randomised
        sampled = sampled_steps(structure, product, with_guesses=is_rough)
        product_size = self._rules(batch, product, 0, Purpose.LIKELIHOOD).width
        # Sums and jumps that keep their own axes may be what makes the product large.
        sampled_size = self._rules(batch, sampled, min(level, 0), Purpose.LIKELIHOOD).width
        if is_rough:
            return sampled if product_size > max(_MOST_IN_ROUGH_PRODUCT, sampled_size) else None
        return sampled if product_size > max(_MOST_IN_PRODUCT, sampled_size / 2) else None

    def _draws_by_sampling(self, batch: _RowBatch) -> bool:
        """Return whether to draw from a few sampled points, as will do where a weak outcome hardly changes them."""
        if self._structure.outcome.family.can_be_precise or not self.has_many_integrals:
            return False
        return self._rules(batch, self._steps(batch, 0), 0, Purpose.LIKELIHOOD).width > _MOST_TO_DRAW_FROM

    @cached_property
    def _shifts(self) -> Array:
        """What each row adds to the sampled points, as (rows, variables), so that the rows' errors cancel.

        Rows take them in the order of their contents, so that the order of the table does not matter.
        """
        rows = self._rows
        keys = [np.nan_to_num(readings.best) for readings in rows.readings.values()]
        keys += [*rows.data["covariates"].T, *([] if rows.outcome is None else [rows.outcome])]
        shifts = np.empty((len(rows.labels), len(self._structure.variables)))
        shifts[sort_order(keys)] = np.random.default_rng(0).random(shifts.shape)
        return shifts

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogLikelihood, level)

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogOutcome, level)

    def blocks(self, expression: type[UnitExpression], level: int) -> list[Block]:
        return [self._block(expression, batch, level) for batch in self._batches]

    def selection_blocks(self, level: int) -> list[tuple[Block, Array]]:
        """Return the blocks of `LogSelected`, each with its rows as (units,) or (units, members)."""
        return [(self._block(LogSelected, batch, level), batch.rows) for batch in self._batches]

    def selection_by_kind(self, level: int) -> Block:
        """Return one block of `LogSelected`, whose units are the kinds of row."""
        kind, data = self.kinds
        block = self._block(LogSelected, self._batches[0], level)
        return replace(block, units=np.arange(kind.max() + 1), data=data)

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        variables = [variable.name for variable in self._structure.true_values]
        true = DrawsByRow(variables, len(draws), len(self._rows.labels))
        with stage("Drawing the true values", len(draws) * len(self._batches)) as progress:
            for number, batch in enumerate(self._batches):
                block = replace(self._block(TrueValueDraw, batch, level), units=np.arange(len(batch.units)))
                pieces = PerUnit(names, [block]).pieces(draws, seed=seed * 1000 + number, progress=progress)
                for which_draws, units, values in pieces:
                    true.put(which_draws, batch.rows[units], values)
        return true.by_variable()

    def _block(self, expression: type[UnitExpression], batch: _RowBatch, level: int) -> Block:
        structure, purpose = self._structure, expression.purpose
        plan = BlockPlan(self._steps(batch, level))
        if purpose is Purpose.DRAW and self._draws_by_sampling(batch):
            plan, level = BlockPlan(sampled_steps(structure, plan.steps, with_guesses=False)), level - 1
        rules = _Rules(constants=dict(self._rows.constants))
        if purpose is not Purpose.SELECTION:
            rules.include(self._rules(batch, plan.steps, level, purpose))
        if purpose is Purpose.DRAW and "shifted_rule" in rules.constants and not batch.is_grouped:
            self._draw_in_two_stages(rules, level)
        # A set's effect is drawn under the rules of the likelihood.
        draws_effect = batch.is_grouped and purpose is Purpose.DRAW
        if draws_effect:
            rules.include(self._rules(batch, plan.steps, level, Purpose.LIKELIHOOD))
        if batch.selection is not None and (draws_effect or purpose in (Purpose.LIKELIHOOD, Purpose.SELECTION)):
            count = len(structure.variables)
            unread_steps = choose_steps(structure, [Seen.MISSING] * count, [False] * count, level)
            check_dimensions(structure, unread_steps)
            plan = BlockPlan(plan.steps, batch.selection, unread_steps)
            rules.include(self._selection_rules(batch, unread_steps, level, purpose))
        width = rules.width
        if "y" in batch.data:
            width *= batch.data["y"][0].size
        if batch.is_grouped and structure.effect_sd is not None:
            effect_nodes = structure.schedule.effect_nodes(level)
            rules.constants["effect_rule"] = line_rule(9 if draws_effect else effect_nodes, shifted=draws_effect)
            width *= 2 if effect_is_normal(plan) else effect_nodes
        block = batch.as_block(
            expression(structure, plan),
            rules.constants,
            width,
            noise=self._uniforms_to_draw(batch) + ("rule_for_choice" in rules.constants)
            if purpose is Purpose.DRAW
            else 0,
            rule_data=rules.data,
            weights=self._rows.weights if expression.is_density else None,
        )
        if self._is_randomised and any(step.method == "sampled" for step in plan.steps):
            return replace(block, shifts=len(structure.variables))
        return block

    def _draw_in_two_stages(self, rules: _Rules, level: int) -> None:
        """Let a component or a category be drawn before the linear predictor, where that is much the cheaper."""
        predictor_nodes = rules.constants["shifted_rule"].shape[1]
        other_nodes = rules.width // predictor_nodes
        can_be_split = self._structure.selection is None and self._structure.outcome.variable is None
        if min(other_nodes, predictor_nodes) >= _LEAST_FOR_TWO_STAGES and can_be_split:
            # A weak outcome hardly changes which is drawn.
            level = level if self._structure.outcome.family.can_be_precise else level - 1
            rule = rules.constants["rule_for_choice"] = predictor_rule(self._structure, level, Purpose.LIKELIHOOD)
            rules.width = other_nodes * rule.shape[1] + predictor_nodes

    def _uniforms_to_draw(self, batch: _RowBatch) -> int:
        """Return how many uniform random numbers are enough to draw one unit's true values."""
        count = len(self._structure.variables)
        if batch.is_grouped:
            return 2 + 2 * count * batch.rows.shape[1]
        return count + (3 if self._structure.outcome.variable is None else 6)

    def _selection_rules(self, batch: _RowBatch, steps: Sequence[Step], level: int, purpose: Purpose) -> _Rules:
        """Return the inputs of the probability of selection, in a block whose expression has this `purpose`."""
        rules = self._rules(batch, steps, level, Purpose.SELECTION)
        if batch.is_grouped or purpose is not Purpose.LIKELIHOOD or self.kinds.of_row.max() >= _FEW_KINDS:
            return _Rules(constants=rules.constants, width=rules.width)
        # Computed once for each kind, the integral adds nothing to a unit's width.
        kind, exact = self.kinds
        indicators = lay_out({"kind": np.eye(kind.max() + 1)}, kind[batch.rows])
        return _Rules(indicators, rules.constants | add_prefix("kind_", exact))

    def _rules(self, batch: _RowBatch, steps: Sequence[Step], level: int, purpose: Purpose) -> _Rules:
        """Return the inputs of one integral over the true values."""
        structure = self._structure
        rules = _Rules()
        # Merged mixtures and sampled values are worked on one after another, so their sizes add up.
        added_size = 0
        for variable, step in zip(structure.variables, steps, strict=True):
            data, constants, size = self._variable_rule(batch, variable, step, level, purpose)
            rules.data |= {variable.row_prefix + key: np.nan_to_num(array) for key, array in data.items()}
            rules.constants |= add_prefix(variable.rule_prefix, constants)
            if step.method in ("merged", "sampled"):
                added_size += size * variable.family.components
            elif step.method != "value" and not variable.per:
                rules.width *= size * variable.family.components
        rules.width *= max(added_size, 1)
        has_normal_group = any(step.is_in_normal_group and step.seen.uncertain for step in steps)
        if has_normal_group and purpose is not Purpose.READINGS:
            if any(step.method == "merged" for step in steps):
                # Merging saves so much that the predictor can have more nodes.
                level += 1
            rules.constants["rule"] = predictor_rule(structure, level, purpose)
            rules.width *= rules.constants["rule"].shape[1]
            if level < 0 and structure.outcome.family.can_be_precise:
                rules.constants["unplaced"] = np.ones(1)
        rules.constants = add_prefix(_RULE_PREFIXES.get(purpose, ""), rules.constants)
        return rules

    def _variable_rule(
        self, batch: _RowBatch, variable: Variable, step: Step, level: int, purpose: Purpose
    ) -> tuple[dict[str, Array], dict[str, Array], int]:
        """Return the arrays over rows and the constants of one true value's rule, and its number of nodes."""
        data: dict[str, Array] = {}
        if is_on_lattice(variable, step.seen) and step.method in ("sum", "strided", "sampled"):
            reading = self._rows.readings[variable.name].take(batch.rows).mean
            data["origin"] = np.zeros(len(reading)) if variable.family.whole else np.nan_to_num(reading)
        if step.method == "sampled":
            data["shift"] = self._shifts[batch.rows, variable.index]
            if needs_guess(variable, step.seen):
                data["guess"] = self._guess(variable)[batch.rows]
            count = _RANDOMISED_POINTS if self._is_randomised else point_count(level)
            constants = sampled_rule(self._structure, variable, count)
            if self._is_randomised:
                constants["is_randomised"] = np.ones(1)
            return data, constants, count
        level = max(level, 0)
        if step.method != "sum":
            extent = self._rows.extent_of(variable.name)
            constants, size = variable_rule(self._structure, variable, extent, step, level, purpose)
            return data, constants, size
        first, last = self._sum_ranges[variable.index]
        data["first"], data["last"] = widened(variable, reading, first[batch.rows], last[batch.rows], level)
        size = int(np.round(data["last"] - data["first"]).max()) + 1
        row = with_prefix(variable.row_prefix, batch.data) | data
        return data, {"steps": np.arange(float(size)), **lookup_tables(variable, step, row)}, size

    def _guess(self, variable: Variable) -> Array:
        readings = self._rows.readings[variable.name]
        if variable.family.classes:
            return guess_categories(variable, readings)
        return guess_numbers(variable, readings, self._rows.extent_of(variable.name))
