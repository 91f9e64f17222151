"""From a model's members and its factors to the integral of each independent unit.

A slot is one number for each group of a factor: a standardised group effect, or a true value that the group shares.
A member is a row, a pool or a matched set. A unit is a set of members that the slots link together.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.graphs.blocks import CHUNK, Block, Combination, PerUnit, Task, Values, computed_block
from bayesme.base.progress import stage
from bayesme.engine.batching import DrawsByRow
from bayesme.engine.context import Context
from bayesme.engine.expressions import LogLikelihood, LogOutcome, ReadingsLogLikelihood, TrueValueDraw, UnitExpression
from bayesme.engine.groups.computed import (
    Derived,
    FreeSlots,
    LogIntegral,
    Parts,
    cost,
    draws_of,
    member_means,
    slot_means,
)
from bayesme.engine.groups.shared_values import SharedValue, component_slot
from bayesme.engine.integration.groups import rules
from bayesme.engine.integration.groups.integral import Draws, GroupIntegral
from bayesme.engine.integration.groups.layout import Layout, Slot, linked
from bayesme.engine.integration.groups.members import Members
from bayesme.engine.integration.schedules import Purpose
from bayesme.engine.planning import RowPlan
from bayesme.engine.pools.planning import PoolPlan
from bayesme.engine.rows import Rows
from bayesme.engine.sets.planning import Coupling, SetPlan
from bayesme.engine.structure import Structure, Variable
from bayesme.formula import features
from bayesme.model.families.normal import Normal
from bayesme.model.structure.effects import EXACT

# Evaluations of one row, for one draw.
_MOST_NODES = 10_000
_MOST_OUTER = 1500


def _first_positions(codes: Array) -> Array:
    """Return where each distinct code first stands, in the order of the codes."""
    return np.unique(codes, return_index=True)[1]


def _by_draw(names: Sequence[str], draws: Array) -> Values:
    """Return each parameter as (draws, 1), to broadcast against arrays of (draws, groups) or (draws, rows)."""
    return Values(names, draws.T[:, :, None])


def _is_normal(variable: Variable, categories: Collection[str] = ()) -> bool:
    """Return whether a true value is normal given its readings, and given the slots that `categories` names."""
    if component_slot(variable) in categories:
        return not variable.family.on_log_scale
    return variable.family == Normal() and variable.is_read_normally


class GroupPlan:
    """The `Plan` of a model whose rows, or pools, share slots. `given` holds more inputs over the rows."""

    def __init__(
        self,
        structure: Structure,
        rows: Rows,
        given: Mapping[str, Array] | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self.structure = structure
        self._factors = list(rows.factors)
        self.shared = [
            SharedValue(
                variable, rows.readings[variable.name], rows.factors[variable.per], rows.extent_of(variable.name)
            )
            for variable in structure.variables
            if variable.per is not None
        ]
        data = dict(rows.data)
        for shared in self.shared:
            data |= shared.inputs(shared.groups.index)
        self.rows = replace(rows, data=data | dict(given or {}))
        self._coupling = coupling
        self._member_plan: RowPlan | SetPlan | PoolPlan
        if coupling is not None:
            self._member_plan = SetPlan(structure, self.rows, coupling)
            member_rows = coupling.sets.first
        elif structure.outcome.is_pooled:
            assert rows.groups is not None
            self._member_plan = PoolPlan(structure, self.rows)
            # A pool lies within one group of each factor, so any one of its people can stand for it.
            member_rows = rows.groups.first
        else:
            self._member_plan = RowPlan(structure, self.rows)
            member_rows = np.arange(len(rows.labels))
        self.codes = np.array([groups.index[member_rows] for groups in rows.factors.values()])
        """Each member's group, as (factors, members)."""
        self.units = linked(list(self.codes))
        """Each member's unit."""
        self._layouts: dict[tuple[str, ...], tuple[Layout, Array]] = {}

    def slots(self, *, outcome: bool = True, readings: bool = True) -> list[Slot]:
        """Return the slots of the `outcome`'s own effects, and the slots on which the `readings` depend."""
        slots = []
        for effects in self.structure.effects:
            is_wanted = outcome if effects.true_value is None else readings
            if is_wanted:
                slots += [Slot(name, self._factors.index(effects.factor)) for name in effects.slots]
        if readings:
            for shared in self.shared:
                variable = shared.variable
                factor = self._factors.index(str(variable.per))
                slots.append(Slot(variable.slot, factor, variable.slot_kind, shared.limits, variable.family.classes))
        return slots

    def layout(self, slots: Sequence[Slot]) -> tuple[Layout, Array]:
        """Return the layout of these slots, and each member's cell in it."""
        key = tuple(slot.name for slot in slots)
        if key not in self._layouts:
            shared = {value.variable.slot: value for value in self.shared}
            components = []
            for slot in slots:
                if slot.name in shared:
                    components += shared[slot.name].component_slots(slot.factor)
            layout, cells = Layout.of([*slots, *components], self.codes, self.units)
            self._check_layout(layout)
            self._layouts[key] = layout, cells
        return self._layouts[key]

    def _check_layout(self, layout: Layout) -> None:
        outer = listing(dict.fromkeys(self._factors[slot.factor] for slot in layout.outer))
        if layout.width > _MOST_OUTER:
            raise ModelError(
                f"The groups of {outer} link {layout.width:,} effects in one integral, and the limit is "
                f"{_MOST_OUTER:,}. Leave out a crossed factor, or sample model.to_pymc(latent=True)."
            )
        if layout.width > len(layout.outer) and any(slot.kind != "line" for slot in layout.outer):
            raise ModelError(
                f"A true value that is a count, or is bounded, cannot be shared by groups that are crossed or are "
                f"in the middle of three levels, as among {outer}. Use Classical error, or fewer factors."
            )

    def is_gaussian(self, *, outcome: bool, categories: Collection[str] = ()) -> bool:
        """Return whether the slots are exactly normal given the readings, and with `outcome` given that too.

        The slots that are named in `categories` are given as well.
        """
        variables = list(self.structure.variables)
        # A category that is regressed on another true value, or on a group effect, would make that not normal.
        while variables and variables[0].slot in categories and not self.structure.effects_on(variables[0].name):
            variables.pop(0)
        if not all(_is_normal(variable, categories) for variable in variables):
            return False
        if self._coupling is not None and self._coupling.has_normal_slots:
            # The readings of a matched set are those of cases or of controls, so its odds must be linear too.
            terms = self.structure.outcome.terms.features
            return (
                outcome and list(terms[1:]) == [f"u{index}" for index in range(len(terms) - 1)] and self._has_one_slope
            )
        return self._outcome_is_gaussian(variables) if outcome else True

    @property
    def _has_one_slope(self) -> bool:
        """Whether no true value interacts with an exact covariate."""
        columns = self.rows.data["exact"][:, self.rows.constants["mix"][1:].any(axis=0)]
        return not np.ptp(columns, axis=0).any()

    def _outcome_is_gaussian(self, uncertain: Sequence[Variable]) -> bool:
        structure, outcome = self.structure, self.structure.outcome
        if outcome.family != Normal() or not self._member_plan.outcome_is_read_normally:
            return False
        if outcome.variable is not None and not outcome.variable.is_read_normally:
            return False
        effects_on_exact_terms = all(weights == EXACT for effects in structure.effects for weights in effects.weights)
        indices = [variable.index for variable in uncertain]
        return effects_on_exact_terms and features.is_linear(outcome.terms.features, indices)

    def members(self, expression: type[UnitExpression], level: int, cells: Array) -> list[Members]:
        """Return the members' expression given the slots. Pools have no expression but their log-likelihood."""
        plan = self._member_plan
        blocks = plan.log_likelihood(level) if isinstance(plan, PoolPlan) else plan.blocks(expression, level)
        return [Members.of(block, cells[block.units]) for block in blocks]

    def _member_levels(self, level: int) -> tuple[int, int]:
        """Return the level of the members' own rules, and the coarser one that is enough to find the slots' mode."""
        if self.rows.outcome is not None and not self.structure.outcome.family.can_be_precise:
            in_use, for_search = level, level - 1
        else:
            # Below zero a member's nodes do not follow its outcome. Only the roughest rule takes that risk.
            in_use = -1 if level == rules.COARSEST else max(level, 0)
            for_search = in_use - 1 if in_use > 0 else in_use
        return max(in_use, self._coarsest_for_members), max(for_search, self._coarsest_for_members)

    @cached_property
    def _coarsest_for_members(self) -> int:
        return 0 if self.rows.outcome is None else self._member_plan.coarsest_level

    def integral(
        self, expression: type[UnitExpression], level: int, slots: Sequence[Slot] | None = None
    ) -> GroupIntegral:
        """Return the integral of `LogLikelihood` or of `ReadingsLogLikelihood`, by default over all its slots."""
        with_outcome = expression.purpose is Purpose.LIKELIHOOD
        if slots is None:
            slots = self.slots(outcome=with_outcome)
        layout, cells = self.layout(slots)
        member_level, search_level = self._member_levels(level)
        members = self.members(expression, member_level, cells)
        search_members = (
            list(members) if search_level == member_level else self.members(expression, search_level, cells)
        )
        slot_names = [slot.name for slot in layout.slots]
        for shared in self.shared:
            if shared.variable.slot not in slot_names:
                continue
            for block, approximation in shared.blocks(self.structure, self.rows.data):
                members.append(Members.of(block, cells[block.units]))
                smooth = block if _is_normal(shared.variable) else replace(block, expression=approximation)
                search_members.append(Members.of(smooth, cells[block.units]))
        categories = [] if layout.outer else [slot.name for slot in layout.categorical]
        is_gaussian = self.is_gaussian(outcome=with_outcome, categories=categories)
        return GroupIntegral(layout, members, search_members, level, is_gaussian)

    def blocks(self, expression: type[UnitExpression], level: int) -> list[Block]:
        """Return one block of every unit's `LogLikelihood`, `ReadingsLogLikelihood` or `LogOutcome`."""
        if expression is not LogOutcome:
            return [LogIntegral(Parts(self.integral(expression, level))).block()]
        (joint,) = self.blocks(LogLikelihood, level)
        (readings,) = self.blocks(ReadingsLogLikelihood, level)
        return [replace(joint, expression=Combination(((1, joint.expression), (-1, readings.expression))))]

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogLikelihood, level)

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        # Where every covariate is exact, there are no readings to condition on.
        return self.blocks(LogOutcome if self.structure.variables else LogLikelihood, level)

    def finest_for(self, expression: type[UnitExpression]) -> int:
        """Return the highest level that is affordable, or zero if that is exact already."""
        plan = self._member_plan
        finest_for_members = plan.finest_level if isinstance(plan, PoolPlan) else plan.finest_for(expression)
        finest = min(rules.FINEST, finest_for_members)
        for level in range(1, finest + 1):
            integral = self.integral(expression, level)
            if integral.gaussian:
                return level - 1
            widest = max(members.block.width for members in integral.members)
            if self._coupling is not None:
                widest //= self._coupling.sets.size.max()
            if np.prod(integral.nodes) * widest > _MOST_NODES:
                return level - 1
        return finest

    @property
    def finest_level(self) -> int:
        return self.finest_for(LogLikelihood)

    @property
    def coarsest_level(self) -> int:
        return 0 if self.integral(LogLikelihood, 0).gaussian else rules.COARSEST

    @cached_property
    def _top_factor(self) -> str | None:
        """The factor whose groups are the units, unless factors are crossed."""
        unit_count = self.units.max() + 1
        return next((name for name, groups in self.rows.factors.items() if len(groups.labels) == unit_count), None)

    @property
    def is_crossed(self) -> bool:
        return self._top_factor is None

    @property
    def crossed_pair(self) -> tuple[str, str]:
        """Two factors of which neither is nested in the other, the one with fewer ids last."""
        factors = self.rows.factors
        names = sorted(factors, key=lambda name: -len(factors[name].labels))
        return next(
            (finer, coarser) for finer, coarser in combinations(names, 2) if not factors[finer].within(factors[coarser])
        )

    @cached_property
    def left_out(self) -> tuple[str, pd.Index]:
        """The factor whose groups cross-validation leaves out, and their labels in the order of their scores."""
        layout, _ = self.layout(self.slots())
        top = self._top_factor
        if top is None:
            inner = self._factors[layout.slots[0].factor]
            return inner, self.rows.factors[inner].labels
        group_of_unit = self.codes[self._factors.index(top), _first_positions(self.units)]
        return top, self.rows.factors[top].labels[group_of_unit]

    def given_outer(self, expression: type[UnitExpression], level: int) -> list[Block]:
        """Return a block of each inner group's log-likelihood, given a draw of the other factors' effects."""
        joint = self.integral(LogLikelihood, level)
        readings = self.integral(ReadingsLogLikelihood, level, self.slots()) if expression is LogOutcome else None
        order = np.argsort(joint.layout.group_codes)

        def values(task: Task) -> Array:
            rng = np.random.default_rng(task.seed[:3])
            return joint.given_outer(draws_of(task), rng, readings)[:, order[task.units]]

        return [computed_block(Derived(values, whole=True), len(order), cost(joint) / len(order))]

    def expected(self, expression: type[UnitExpression], level: int, names: Sequence[str], draws: Array) -> Array:
        """Return the mean of an expression in each row, given the readings of its whole unit."""
        integral = self.integral(ReadingsLogLikelihood, level)
        _, cells = self.layout(self.slots(outcome=False))
        with np.errstate(all="ignore"):
            members = self.members(expression, level, cells)
            return member_means(integral, Draws(tuple(names), draws), members, len(cells), FreeSlots())

    def slot_block(self, level: int, wanted: Collection[tuple[str, int]], *, drawn: bool) -> Block:
        """Return a block whose units are some (slot, group): a draw of each given the data, or else its mean."""
        whole = self.integral(LogLikelihood, level)
        layout = whole.layout
        slot_names = np.array([name for name, _ in wanted])
        # Any one cell of a group holds that group's slot.
        cells = np.zeros(len(wanted), dtype=int)
        for slot in layout.slots:
            groups = [group for name, group in wanted if name == slot.name]
            cells[slot_names == slot.name] = _first_positions(layout.codes[slot.factor])[groups]
        # Only the units that hold these cells are integrated, and their cells are numbered anew.
        is_kept = np.isin(layout.units, np.unique(layout.units[cells]))
        integral = whole.take(is_kept)
        cells = is_kept.cumsum()[cells] - 1

        def values(task: Task) -> Array:
            draws = draws_of(task)
            slots = integral.draw(draws, np.random.default_rng(task.seed)) if drawn else slot_means(integral, draws)
            result = np.empty((len(task.draws), len(cells)))
            for name, by_cell in slots.items():
                result[:, slot_names == name] = by_cell[:, cells[slot_names == name]]
            return result

        return computed_block(Derived(values, whole=True), len(cells), 2 * cost(integral) / len(cells))

    def slots_by_group(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Draw every slot given the data, for each row of `draws`, as (draws, groups)."""
        group_counts = {slot.name: self.codes[slot.factor].max() + 1 for slot in self.slots()}
        wanted = [(name, group) for name, count in group_counts.items() for group in range(count)]
        with stage("Drawing the group effects", len(draws)) as progress:
            block = self.slot_block(level, wanted, drawn=True)
            drawn = PerUnit(names, [block])(draws, seed=seed, progress=progress)
        ends = np.cumsum(list(group_counts.values()))
        return dict(zip(group_counts, np.split(drawn, ends[:-1], axis=1), strict=True))

    @cached_property
    def effect_labels(self) -> pd.MultiIndex:
        """The factor, group and term of each of the outcome's effects, term by term."""
        labels = []
        for effects in self.structure.effects_on(None):
            groups = self.rows.factors[effects.factor].labels
            for term in effects.terms:
                labels += [(effects.factor, group, term + effects.suffix) for group in groups]
        return pd.MultiIndex.from_tuples(labels, names=["factor", "group", "term"])

    def _effects(self, values: Values, slots: Mapping[str, Array]) -> list[tuple[str, Array]]:
        """Return each term's factor, and its effects on the outcome."""
        terms = []
        for effects in self.structure.effects_on(None):
            standardised = [slots[name] for name in effects.slots]
            terms += [(effects.factor, effect) for effect in effects.of(values, standardised)]
        return terms

    def draw_effects(self, names: Sequence[str], draws: Array, level: int, seed: int) -> Array:
        """Draw the outcome's effects given the data, as (draws, `effect_labels`)."""
        slots = self.slots_by_group(names, draws, level, seed)
        return np.hstack([effect for _, effect in self._effects(_by_draw(names, draws), slots)])

    def effect_moments(self, names: Sequence[str], draws: Array, level: int) -> tuple[Array, Array]:
        """Return the means and variances of the outcome's effects given the data, as (draws, `effect_labels`)."""
        integral = self.integral(LogLikelihood, level)
        integral = replace(integral, level=max(level + 1, 3 if integral.sampled else 0))
        first_cells = dict(zip(self._factors, map(_first_positions, integral.layout.codes), strict=True))

        def moment(effects: Sequence[tuple[str, Array]], weights: Array, power: int) -> Array:
            return np.hstack(
                [(effect**power * weights).sum(axis=1)[0, first_cells[factor]] for factor, effect in effects]
            )

        means, mean_squares = np.zeros((2, len(draws), len(self.effect_labels)))
        with np.errstate(all="ignore"):
            for number, draw in enumerate(draws):
                for slots, weights in integral.posterior(Draws(tuple(names), draw[None])):
                    effects = self._effects(Values(names, draw), slots)
                    means[number] += moment(effects, weights, 1)
                    mean_squares[number] += moment(effects, weights, 2)
        return means, (mean_squares - means**2).clip(0)

    def shift(self, names: Sequence[str], draws: Array, slots: Mapping[str, Array]) -> Array:
        """Return what intercepts by group add to the outcome's predictor, for slots of (draws, rows)."""
        return np.sum([effect for _, effect in self._effects(_by_draw(names, draws), slots)], axis=0)

    def _by_member(self, by_group: Mapping[str, Array], which_draws: slice = slice(None)) -> dict[str, Array]:
        """Turn slots of (draws, groups) into slots of (draws, members)."""
        return {slot.name: by_group[slot.name][which_draws][:, self.codes[slot.factor]] for slot in self.slots()}

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        by_group = self.slots_by_group(names, draws, level, seed)
        if isinstance(self._member_plan, PoolPlan):
            shift = self.shift(names, draws, self._by_member(by_group))
            return self._member_plan.draw(names, draws, level, seed, shift)
        if isinstance(self._member_plan, SetPlan):
            factors = {slot.name: self.rows.factors[self._factors[slot.factor]] for slot in self.slots()}

            def by_row(which_draws: slice) -> dict[str, Array]:
                return {name: by_group[name][which_draws][:, groups.index] for name, groups in factors.items()}

            return self._member_plan.draw(names, draws, level, seed, by_row)
        variables = self.structure.true_values
        if all(variable.per for variable in variables):
            context = Context(self.structure, _by_draw(names, draws), {**self.rows.data, **self._by_member(by_group)})
            return {variable.name: context.shared[variable.index] for variable in variables}
        return self._draw_rows(names, draws, level, seed, by_group)

    def _draw_rows(
        self, names: Sequence[str], draws: Array, level: int, seed: int, by_group: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Draw each row's true values, given a draw of the slots."""
        row_count = len(self.units)
        batches = self.members(TrueValueDraw, level, np.arange(row_count))
        true = DrawsByRow([variable.name for variable in self.structure.true_values], len(draws), row_count)
        draws_at_once = max(1, CHUNK // (row_count * max(members.block.width for members in batches)))
        rng = np.random.default_rng([seed, 1])
        with stage("Drawing the true values", len(draws)) as progress:
            for first in range(0, len(draws), draws_at_once):
                which_draws = slice(first, first + draws_at_once)
                # Members take slots with an axis of nodes, of which a draw has one.
                slots = {name: slot[:, None] for name, slot in self._by_member(by_group, which_draws).items()}
                for members in batches:
                    values = members(tuple(names), draws[which_draws], slots, rng=rng)[:, 0]
                    true.put(which_draws, members.block.units, values)
                progress.done += draws_at_once
        return true.by_variable()
