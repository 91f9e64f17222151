"""The mean outcome of new rows. A row in a known group has that group's slots; any other is averaged over them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Task, computed_block
from bayesme.engine.expressions import MeanOutcome, ReadingsLogLikelihood
from bayesme.engine.groups.computed import Derived, cost, member_means
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure
from bayesme.integration.groups.integral import Draws
from bayesme.integration.groups.members import Members
from bayesme.integration.groups.rules import COARSEST, group_rule
from bayesme.model.structure.grouping import Groups

_MOST_ROWS = 3000


class GroupPrediction:
    """`found` holds each new row's group in each factor of the fitted model, or -1.

    A known group's slots are `drawn` given the data, or else are at their means.
    """

    def __init__(self, fitted: GroupPlan, found: Mapping[str, Array], level: int, *, drawn: bool) -> None:
        self._fitted, self._level, self._drawn = fitted, level, drawn
        self._groups = np.array([found[name] for name in fitted.rows.factors])
        patterns, pattern_of = np.unique(self._groups >= 0, axis=1, return_inverse=True)
        self._patterns = [
            (known, rows)
            for i, known in enumerate(patterns.T)
            for rows in self._in_batches(np.flatnonzero(pattern_of.ravel() == i))
        ]

    def _in_batches(self, rows: Array) -> list[Array]:
        """Split the rows so that few are held at every draw, keeping groups together so that each is drawn once."""
        by_group = rows[np.lexsort(self._groups[::-1, rows])]
        return [np.sort(batch) for batch in np.array_split(by_group, -(-len(rows) // _MOST_ROWS))]

    def shifts(self, names: Sequence[str], draws: Array) -> Callable[[slice], Array]:
        """Return a function from some rows to a draw of what intercepts by group add there, as (draws, rows)."""
        fitted = self._fitted
        known = fitted.slots_by_group(names, draws, self._level, 0) if (self._groups >= 0).any() else {}
        rng = np.random.default_rng(1)
        new = {slot.name: rng.standard_normal((len(draws), 1)) for slot in fitted.slots()}
        # A new group is numbered -1, and so takes the last column.
        every = {name: np.hstack([known[name], own]) if known else own for name, own in new.items()}
        return lambda rows: fitted.shift(
            names, draws, {slot.name: every[slot.name][:, self._groups[slot.factor, rows]] for slot in fitted.slots()}
        )

    def _rule_level(self, structure: Structure) -> int:
        """A straight line's mean needs no more than two nodes."""
        return COARSEST if structure.outcome.family.link == "identity" else 2

    def _block(self, rows: Array, known: Array, slots: Sequence, mean: "Mean", width: float) -> Block:
        wanted = {
            slot.name: np.unique(self._groups[slot.factor, rows], return_inverse=True)
            for slot in slots
            if known[slot.factor]
        }
        pairs = [(name, group) for name, (groups, _) in wanted.items() for group in groups]
        source = self._fitted.slot_block(self._level, pairs, drawn=self._drawn) if pairs else None
        starts = np.cumsum([0, *(len(groups) for groups, _ in wanted.values())])

        def values(task: Task) -> Array:
            found = np.empty(()) if source is None else source.expression.values(task)  # type: ignore[attr-defined]
            given = {name: found[:, first + own[1]] for (name, own), first in zip(wanted.items(), starts, strict=False)}
            return mean(Draws(task.names, task.draws, given=given))

        width += 0 if source is None else source.width * len(pairs)
        return replace(computed_block(Derived(values, whole=True), len(rows), width / len(rows)), units=rows)

    def at_true_values(self, block: Block) -> list[Block]:
        """Return blocks for the mean of a block of `MeanAtTrueValues`."""
        slots, level, found = self._fitted.slots(readings=False), self._rule_level(self._fitted.structure), []
        for known, rows in self._patterns:
            data = {key: array[rows] for key, array in block.data.items()}
            members = Members(replace(block, units=np.arange(len(rows)), data=data), np.arange(len(rows)))
            free = [slot.name for slot in slots if not known[slot.factor]]
            found.append(self._block(rows, known, slots, *_averaging(members, free, level)))
        return found

    def given_readings(self, structure: Structure, new: Rows) -> list[Block]:
        """Return blocks for the mean given each row's own readings, which say something of a new group too."""
        return [self._given_readings(structure, new.take(rows)[0], known, rows) for known, rows in self._patterns]

    def _given_readings(self, structure: Structure, new: Rows, known: Array, rows: Array) -> Block:
        fitted, count = self._fitted, len(rows)
        alone, factors = Groups(np.arange(count), pd.RangeIndex(count)), list(fitted.rows.factors)
        inputs: dict[str, Array] = {}
        for own in fitted.shared:
            factor = factors.index(str(own.variable.per))
            inputs |= own.inputs(self._groups[factor, rows]) if known[factor] else {}
        plan = GroupPlan(structure, replace(new, factors=dict.fromkeys(factors, alone)), inputs)
        # Every row is its own group, so that one factor can hold all the slots.
        free = [replace(slot, factor=0) for slot in plan.slots() if not known[slot.factor]]
        integral = plan.integral(ReadingsLogLikelihood, self._level + 1, free)
        straight = integral.gaussian and plan.is_gaussian(outcome=True)
        integral = replace(integral, gaussian=straight, level=max(self._level + 1, 2 if len(free) < 3 else 1))
        members = plan.members(MeanOutcome, self._level + 1, plan.layout(free)[1])
        width = cost(integral) * max(own.block.width for own in members)
        return self._block(
            rows, known, plan.slots(), lambda draws: member_means(integral, draws, members, count), width
        )


type Mean = Callable[[Draws], Array]


def _averaging(members: Members, free: Sequence[str], level: int) -> tuple[Mean, float]:
    """Return the function that averages the members over some standard normal slots, and its cost."""
    size, count = len(free), len(members.cells)
    rule = group_rule(("line",) * size, max(level, 0) if size > 4 else level)
    nodes, log_weights = rule.place(np.zeros((size, 1, 1)), np.eye(size)[:, :, None, None], [None] * size)

    def mean(draws: Draws) -> Array:
        slots = {name: np.broadcast_to(own, (1, rule.size, count)) for name, own in zip(free, nodes, strict=True)}
        slots |= {name: own[:, None] for name, own in draws.given.items()}
        values = members(draws.names, draws.values, slots)
        return np.tensordot(np.exp(log_weights.ravel()), values, (0, 1))

    return mean, rule.size * count * members.block.width
