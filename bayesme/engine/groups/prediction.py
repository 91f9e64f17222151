"""The mean outcome of new rows. A row in a known group has that group's slots; any other is averaged over them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Computed, Task, computed_block
from bayesme.engine.batching import sort_by_pattern
from bayesme.engine.expressions import MeanOutcome, ReadingsLogLikelihood
from bayesme.engine.groups.computed import Derived, FreeSlots, cost, member_means
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.integration.groups.integral import Draws
from bayesme.engine.integration.groups.layout import Slot
from bayesme.engine.integration.groups.members import Members
from bayesme.engine.integration.groups.rules import COARSEST, MOST_AXES, level_for_part
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure
from bayesme.model.structure.grouping import Groups

_MOST_ROWS = 3000

type Mean = Callable[[Draws], Array]
"""The mean outcome of some rows, as a function of the parameters and of their known groups' slots."""


class GroupPrediction:
    """Predictions for new rows. `groups` holds each one's group in each factor of the fitted model, or -1.

    A known group's slots are `drawn` given the data, or else are at their means.
    """

    def __init__(self, fitted: GroupPlan, groups: Mapping[str, Array], level: int, *, drawn: bool) -> None:
        self._fitted = fitted
        self._level = level
        self._drawn = drawn
        self._groups = np.array([groups[name] for name in fitted.rows.factors])
        self._batches = [
            (is_known, rows) for is_known, alike in sort_by_pattern(self._groups.T >= 0) for rows in self._split(alike)
        ]
        """For each batch, whether its rows' groups are known in each factor, and those rows."""

    def _split(self, rows: Array) -> list[Array]:
        """Split the rows so that few are held at every draw, keeping groups together so that each is drawn once."""
        by_group = rows[np.lexsort(self._groups[::-1, rows])]
        batch_count = math.ceil(len(rows) / _MOST_ROWS)
        return [np.sort(batch) for batch in np.array_split(by_group, batch_count)]

    def shifts(self, names: Sequence[str], draws: Array) -> Callable[[slice], Array]:
        """Return a function from some rows to a draw of what intercepts by group add there, as (draws, rows)."""
        fitted = self._fitted
        rng = np.random.default_rng(1)
        by_group = {slot.name: rng.standard_normal((len(draws), 1)) for slot in fitted.slots()}
        if (self._groups >= 0).any():
            known = fitted.slots_by_group(names, draws, self._level, 0)
            # A new group is numbered -1, and so takes the last column.
            by_group = {name: np.hstack([known[name], new]) for name, new in by_group.items()}

        def shift(rows: slice) -> Array:
            by_row = {slot.name: by_group[slot.name][:, self._groups[slot.factor, rows]] for slot in fitted.slots()}
            return fitted.shift(names, draws, by_row)

        return shift

    def _block(self, rows: Array, known_slots: Sequence[Slot], mean: Mean, width: float) -> Block:
        """Return the block that finds these rows' `known_slots` from the fitted data, and takes the `mean` there."""
        wanted: list[tuple[str, int]] = []
        position_of_row = {}
        for slot in known_slots:
            groups, group_of_row = np.unique(self._groups[slot.factor, rows], return_inverse=True)
            position_of_row[slot.name] = len(wanted) + group_of_row
            wanted += [(slot.name, group) for group in groups]
        source = None
        if wanted:
            source = self._fitted.slot_block(self._level, wanted, drawn=self._drawn)
            width += source.width * len(wanted)

        def values(task: Task) -> Array:
            given = {}
            if source is not None:
                assert isinstance(source.expression, Computed)
                slots = source.expression.values(task)
                given = {name: slots[:, positions] for name, positions in position_of_row.items()}
            return mean(Draws(task.names, task.draws, given=given))

        block = computed_block(Derived(values, whole=True), len(rows), width / len(rows))
        return replace(block, units=rows)

    def at_true_values(self, block: Block) -> list[Block]:
        """Return blocks for the mean of a block of `MeanAtTrueValues`."""
        slots = self._fitted.slots(readings=False)
        # A straight line's mean needs no more than two nodes.
        level = COARSEST if self._fitted.structure.outcome.family.link == "identity" else 2
        blocks = []
        for is_known, rows in self._batches:
            data = {key: array[rows] for key, array in block.data.items()}
            members = Members(replace(block, units=np.arange(len(rows)), data=data), np.arange(len(rows)))
            known_slots = [slot for slot in slots if is_known[slot.factor]]
            free = FreeSlots([slot.name for slot in slots if not is_known[slot.factor]], level)
            width = free.rule.size * len(rows) * block.width
            blocks.append(self._block(rows, known_slots, partial(free.mean, members), width))
        return blocks

    def given_readings(self, structure: Structure, new: Rows) -> list[Block]:
        """Return blocks for the mean given each row's own readings, which say something of a new group too."""
        return [self._given_readings(structure, new, is_known, rows) for is_known, rows in self._batches]

    def _plan_apart(self, structure: Structure, new: Rows, is_known: Array, rows: Array) -> GroupPlan:
        """Return the plan of these new rows, with each in a group of its own."""
        factors = list(self._fitted.rows.factors)
        inputs: dict[str, Array] = {}
        for shared in self._fitted.shared:
            factor = factors.index(str(shared.variable.per))
            if is_known[factor]:
                inputs |= shared.inputs(self._groups[factor, rows])
        taken, _ = new.take(rows)
        apart = Groups(np.arange(len(rows)), pd.RangeIndex(len(rows)))
        return GroupPlan(structure, replace(taken, factors=dict.fromkeys(factors, apart)), inputs)

    def _given_readings(self, structure: Structure, new: Rows, is_known: Array, rows: Array) -> Block:
        plan = self._plan_apart(structure, new, is_known, rows)
        level = self._level + 1
        known_slots = [slot for slot in plan.slots() if is_known[slot.factor]]
        # Every row is its own group, so that one factor can hold all the slots.
        unknown = [replace(slot, factor=0) for slot in plan.slots() if not is_known[slot.factor]]
        slot_level = max(level, 2 if len(unknown) < 3 else 1)
        free = FreeSlots()
        if len(unknown) <= MOST_AXES and all(slot.kind == "line" for slot in unknown):
            # The readings say nothing of the outcome's effects, so the rule is a product of two smaller ones.
            of_outcome = [slot.name for slot in plan.slots(readings=False) if not is_known[slot.factor]]
            free_level = level_for_part(len(of_outcome), len(unknown), slot_level)
            free = FreeSlots(of_outcome, COARSEST if plan.is_gaussian(outcome=True) else free_level)
            slot_level = level_for_part(len(unknown) - len(of_outcome), len(unknown), slot_level)
        integrated = [slot for slot in unknown if slot.name not in free.names]
        integral = plan.integral(ReadingsLogLikelihood, level, integrated)
        integral = replace(integral, gaussian=integral.gaussian and plan.is_gaussian(outcome=True), level=slot_level)
        _, cells = plan.layout(integrated)
        batches = plan.members(MeanOutcome, level, cells)
        node_count = math.prod(integral.nodes) * free.rule.size
        width = cost(integral) + node_count * sum(len(members.cells) * members.block.width for members in batches)
        mean = partial(member_means, integral, batches=batches, row_count=len(rows), free=free)
        return self._block(rows, known_slots, mean, width)
