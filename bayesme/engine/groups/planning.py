"""From a model's members and its factors to the integral of each independent unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.graphs.blocks import Block, Combination, PerUnit, Task, Values, computed_block
from bayesme.base.progress import stage
from bayesme.engine.context import Context
from bayesme.engine.expressions import LogLikelihood, LogOutcome, ReadingsLogLikelihood, TrueValueDraw, UnitExpression
from bayesme.engine.groups.computed import Derived, LogIntegral, Parts, cost, draws_of, member_means, slot_means
from bayesme.engine.groups.shared_values import SharedValue
from bayesme.engine.planning import RowPlan
from bayesme.engine.pools.planning import PoolPlan
from bayesme.engine.rows import Extent, Rows
from bayesme.engine.structure import Structure
from bayesme.formula import features
from bayesme.integration.groups import rules
from bayesme.integration.groups.integral import Draws, GroupIntegral
from bayesme.integration.groups.layout import Layout, Slot, linked
from bayesme.integration.groups.members import Members
from bayesme.integration.schedules import Purpose
from bayesme.model.families.normal import Normal
from bayesme.model.structure.effects import EXACT

# Evaluations of one row, for one draw.
_MOST_NODES = 10_000
_MOST_OUTER = 1500


class GroupPlan:
    """The blocks of a model whose rows, or pools, share slots. `given` holds more inputs over the rows."""

    def __init__(self, structure: Structure, rows: Rows, given: Mapping[str, Array] | None = None) -> None:
        self.structure, self._factors = structure, list(rows.factors)
        self.shared = [
            SharedValue(own, rows.readings[own.name], rows.factors[own.per], rows.extents.get(own.name, Extent()))
            for own in structure.variables
            if own.per is not None
        ]
        more = {key: x for own in self.shared for key, x in own.inputs(own.groups.index).items()}
        self.rows = rows = replace(rows, data={**rows.data, **more, **(given or {})})
        pooled = structure.outcome.measurement is not None
        self._members = PoolPlan(structure, rows) if pooled else RowPlan(structure, rows)
        # A pool lies within one group of each factor, so any one of its people can stand for it.
        self._first = rows.groups.first if pooled and rows.groups else np.arange(len(rows.labels))
        self.codes = np.array([groups.index[self._first] for groups in rows.factors.values()])
        self.units = linked(list(self.codes))
        self._layouts: dict[tuple[str, ...], tuple[Layout, Array]] = {}

    def slots(self, *, outcome: bool = True, readings: bool = True) -> list[Slot]:
        """Return those on which the outcome's own effects depend, and those on which the readings do."""
        effects = [own for own in self.structure.effects if (outcome if own.true_value is None else readings)]
        found = [Slot(name, self._factors.index(own.factor)) for own in effects for name in own.slots]
        for own in self.shared if readings else []:
            variable = own.variable
            found.append(Slot(variable.slot, self._factors.index(str(variable.per)), variable.slot_kind, own.limits))
        return found

    def layout(self, slots: Sequence[Slot]) -> tuple[Layout, Array]:
        """Return it with each member's cell."""
        if (key := tuple(slot.name for slot in slots)) not in self._layouts:
            self._layouts[key] = layout, _ = Layout.of(slots, self.codes, self.units)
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
        return self._layouts[key]

    def is_gaussian(self, *, outcome: bool) -> bool:
        structure, own = self.structure, self.structure.outcome
        normal = all(v.family == Normal() and v.is_read_normally for v in structure.variables)
        if not (outcome and normal):
            return normal
        linear = features.is_linear(own.terms.features, range(len(structure.variables)))
        exact = all(weights == EXACT for effects in structure.effects for weights in effects.weights)
        read_normally = self._members.outcome_is_read_normally and (not own.variable or own.variable.is_read_normally)
        return own.family == Normal() and linear and exact and read_normally

    def members(self, expression: type[UnitExpression], level: int, cells: Array) -> list[Members]:
        plan, level = self._members, max(level, self._coarsest_for_members)
        blocks = plan.blocks(expression, level) if isinstance(plan, RowPlan) else plan.log_likelihood(level)
        return [Members.of(block, cells[block.units]) for block in blocks]

    @cached_property
    def _coarsest_for_members(self) -> int:
        rough = self.rows.outcome is not None and not self.structure.outcome.family.can_be_precise
        return self._members.coarsest_level if rough else 0

    def integral(
        self, expression: type[UnitExpression], level: int, slots: Sequence[Slot] | None = None
    ) -> GroupIntegral:
        """Return that of `LogLikelihood` or of `ReadingsLogLikelihood`; by default over every slot that it has."""
        outcome = expression.purpose is Purpose.LIKELIHOOD
        layout, cells = self.layout(self.slots(outcome=outcome) if slots is None else slots)
        members, names = self.members(expression, level, cells), [slot.name for slot in layout.slots]
        for own in (own for own in self.shared if own.variable.slot in names):
            plain = own.variable.family == Normal() and own.variable.is_read_normally
            for block, rough in own.blocks(self.structure, self.rows.data):
                members.append(Members.of(block, cells[block.units], None if plain else rough))
        return GroupIntegral(layout, members, level, self.is_gaussian(outcome=outcome))

    def blocks(self, expression: type[UnitExpression], level: int) -> list[Block]:
        if expression is not LogOutcome:
            return [LogIntegral(Parts(self.integral(expression, level))).block()]
        (whole,), (readings,) = self.blocks(LogLikelihood, level), self.blocks(ReadingsLogLikelihood, level)
        return [replace(whole, expression=Combination(((1, whole.expression), (-1, readings.expression))))]

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogLikelihood, level)

    def finest_for(self, expression: type[UnitExpression]) -> int:
        plan = self._members
        finest = min(rules.FINEST, plan.finest_for(expression) if isinstance(plan, RowPlan) else plan.finest_level)
        for level in range(1, finest + 1):
            own = self.integral(expression, level)
            if own.gaussian or np.prod(own.nodes) * max(m.block.width for m in own.members) > _MOST_NODES:
                return level - 1
        return finest

    @property
    def finest_level(self) -> int:
        return self.finest_for(LogLikelihood)

    @property
    def coarsest_level(self) -> int:
        return 0 if self.is_gaussian(outcome=True) else rules.COARSEST

    @cached_property
    def _top(self) -> str | None:
        """The factor whose groups are the units, unless factors are crossed."""
        count = self.units.max() + 1
        return next((name for name, groups in self.rows.factors.items() if len(groups.labels) == count), None)

    @property
    def is_crossed(self) -> bool:
        return self._top is None

    @property
    def crossed_pair(self) -> tuple[str, str]:
        """Two factors of which neither is nested in the other, that with fewer ids last."""
        factors = self.rows.factors
        names = sorted(factors, key=lambda name: -len(factors[name].labels))
        return next((a, b) for a, b in combinations(names, 2) if not factors[a].within(factors[b]))

    @cached_property
    def left_out(self) -> tuple[str, pd.Index]:
        """The factor whose groups cross-validation leaves out, and their labels in the order of their scores."""
        layout = self.layout(self.slots())[0]
        if self._top is None:
            name = self._factors[layout.inner[0].factor]
            return name, self.rows.factors[name].labels
        order = self.codes[self._factors.index(self._top), np.unique(self.units, return_index=True)[1]]
        return self._top, self.rows.factors[self._top].labels[order]

    def given_outer(self, expression: type[UnitExpression], level: int) -> list[Block]:
        """Return a block of each inner group's log-likelihood, given a draw of the other factors' effects."""
        whole = self.integral(LogLikelihood, level)
        less = self.integral(ReadingsLogLikelihood, level, self.slots()) if expression is LogOutcome else None
        order = np.argsort(whole.layout.group_codes)

        def values(task: Task) -> Array:
            return whole.given_outer(draws_of(task), np.random.default_rng(task.seed[:3]), less)[:, order[task.units]]

        return [computed_block(Derived(values, whole=True), len(order), cost(whole) / len(order))]

    def expected(self, expression: type[UnitExpression], level: int, names: Sequence[str], draws: Array) -> Array:
        """Return the mean of an expression in each row, given the readings of its whole unit."""
        integral, cells = self.integral(ReadingsLogLikelihood, level), self.layout(self.slots(outcome=False))[1]
        with np.errstate(all="ignore"):
            return member_means(
                integral, Draws(tuple(names), draws), self.members(expression, level, cells), len(cells)
            )

    def slot_block(self, level: int, wanted: Collection[tuple[str, int]], *, drawn: bool) -> Block:
        """Return a block whose units are some (slot, group): a draw of each given the data, or else its mean."""
        whole, pairs = Parts(self.integral(LogLikelihood, level)), list(wanted)
        layout, names = whole.whole.layout, np.array([name for name, _ in pairs])
        cells = np.zeros(len(pairs), dtype=int)
        for slot in layout.slots:
            first = np.unique(layout.codes[slot.factor], return_index=True)[1]
            cells[names == slot.name] = first[[group for name, group in pairs if name == slot.name]]
        units = np.unique(layout.units[cells])
        integral, cells = whole.of(units), np.isin(layout.units, units).cumsum()[cells] - 1

        def values(task: Task) -> Array:
            draws, found = draws_of(task), np.empty((len(task.draws), len(cells)))
            slots = integral.draw(draws, np.random.default_rng(task.seed)) if drawn else slot_means(integral, draws)
            for name, own in slots.items():
                found[:, names == name] = own[:, cells[names == name]]
            return found

        return computed_block(Derived(values, whole=True), len(cells), 2 * cost(integral) / len(cells))

    def slots_by_group(
        self, names: Sequence[str], draws: Array, level: int, seed: int, *, drawn: bool = True
    ) -> dict[str, Array]:
        """Return every slot for each row of `draws`, as (draws, groups)."""
        slots = self.slots()
        sizes = [self.codes[slot.factor].max() + 1 for slot in slots]
        wanted = [(slot.name, group) for slot, size in zip(slots, sizes, strict=True) for group in range(size)]
        with stage("Drawing the group effects", len(draws)) as progress:
            found = PerUnit(names, [self.slot_block(level, wanted, drawn=drawn)])(draws, seed=seed, progress=progress)
        return dict(zip((slot.name for slot in slots), np.split(found, np.cumsum(sizes)[:-1], axis=1), strict=True))

    @cached_property
    def effect_labels(self) -> pd.MultiIndex:
        """Those of the outcome's effects, term by term."""
        terms = [(own.factor, term + own.suffix) for own in self.structure.effects_on(None) for term in own.terms]
        labels = [(factor, group, term) for factor, term in terms for group in self.rows.factors[factor].labels]
        return pd.MultiIndex.from_tuples(labels, names=["factor", "group", "term"])

    def _effects(self, values: Values, slots: Mapping[str, Array]) -> list[tuple[str, Array]]:
        """Return each term's factor, and its effects on the outcome."""
        on_outcome = self.structure.effects_on(None)
        return [(own.factor, x) for own in on_outcome for x in own.of(values, [slots[name] for name in own.slots])]

    def draw_effects(self, names: Sequence[str], draws: Array, level: int, seed: int) -> Array:
        """Return an array of (draws, `effect_labels`)."""
        slots = self.slots_by_group(names, draws, level, seed)
        return np.hstack([own for _, own in self._effects(Values(names, draws.T[:, :, None]), slots)])

    def effect_moments(self, names: Sequence[str], draws: Array, level: int) -> tuple[Array, Array]:
        """Return their means and variances given the data, likewise."""
        integral = self.integral(LogLikelihood, level)
        integral = replace(integral, level=max(level + 1, 3 * integral.sampled))
        firsts = [np.unique(codes, return_index=True)[1] for codes in integral.layout.codes]
        first, moments = (
            dict(zip(self._factors, firsts, strict=True)),
            np.zeros((2, len(draws), len(self.effect_labels))),
        )
        with np.errstate(all="ignore"):
            for i, draw in enumerate(draws):
                for slots, shares in integral.posterior(Draws(tuple(names), draw[None]))[1]:
                    effects = self._effects(Values(names, draw), slots)
                    for power in (1, 2):
                        moments[power - 1, i] += np.hstack(
                            [(x**power * shares).sum(axis=1)[0, first[f]] for f, x in effects]
                        )
        return moments[0], (moments[1] - moments[0] ** 2).clip(0)

    def shift(self, names: Sequence[str], draws: Array, slots: Mapping[str, Array]) -> Array:
        """Return what intercepts by group add to the outcome's predictor, for slots of (draws, rows)."""
        return np.sum([own for _, own in self._effects(Values(names, draws.T[:, :, None]), slots)], axis=0)

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Draw each true value for each row of `draws`, as (draws, rows)."""
        structure, by_group = self.structure, self.slots_by_group(names, draws, level, seed)

        def slots(rows: slice) -> dict[str, Array]:
            return {slot.name: by_group[slot.name][rows][:, self.codes[slot.factor]] for slot in self.slots()}

        if isinstance(self._members, PoolPlan):
            return self._members.draw(names, draws, level, seed, self.shift(names, draws, slots(slice(None))))
        count, variables = len(self.units), structure.true_values
        if all(own.per for own in variables):
            inputs = {**self.rows.data, **slots(slice(None))}
            shared = Context(structure, Values(names, draws.T[:, :, None]), inputs).shared
            return {own.name: shared[own.index] for own in variables}
        members, true = (
            self.members(TrueValueDraw, level, np.arange(count)),
            np.empty((len(draws), len(variables), count)),
        )
        size, rng = max(1, 2**19 // (count * max(own.block.width for own in members))), np.random.default_rng([seed, 1])
        with stage("Drawing the true values", len(draws)) as progress:
            for rows in (slice(first, first + size) for first in range(0, len(draws), size)):
                given = {name: own[:, None] for name, own in slots(rows).items()}
                for own in members:
                    true[rows][..., own.block.units] = own(tuple(names), draws[rows], given, rng=rng)[:, 0]
                progress.done += size
        return {variable.name: true[:, j] for j, variable in enumerate(variables)}
