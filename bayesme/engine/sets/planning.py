"""The plan of a model whose rows are integrated one at a time, and then joined set by set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import CHUNK, Block, Values
from bayesme.base.progress import stage
from bayesme.engine.batching import DrawsByRow, lay_out
from bayesme.engine.context import add_prefix, with_prefix
from bayesme.engine.expressions import LogLikelihood, LogOutcome, TrueValueDraw, UnitExpression
from bayesme.engine.integration.groups.members import Members
from bayesme.engine.planning import RowPlan
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.sets.gathering import Part, alike_sets, gather
from bayesme.engine.structure import Structure
from bayesme.model.structure.grouping import Groups

type SlotsByRow = Callable[[slice], Mapping[str, Array]]
"""For some of the draws, each slot as (draws, rows)."""


@dataclass(frozen=True)
class SetExpression:
    """A quantity that each set has. The inputs of a part start with its name and a stroke.

    They include "present", and whatever else the members have, as (sets, members) in the order of that part's result.
    """

    structure: Structure
    parts: tuple[tuple[str, Part], ...]
    kind: type[UnitExpression]
    """Which likelihood it is: of all the data, of the readings, or of the outcomes given those."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        slots = {slot: inputs[slot] for effects in self.structure.effects for slot in effects.slots if slot in inputs}
        parts = {name: part(values, with_prefix(f"{name}/", inputs), slots) for name, part in self.parts}
        return self._join(parts, values, inputs)

    def _join(self, parts: Mapping[str, Tensor], values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True)
class Coupling:
    """What ties the outcomes of a set's rows together, with its data."""

    sets: Groups

    has_normal_slots: ClassVar[bool] = False
    """Whether a set's slots stay normal given its data, if the true values are normal and act along one line."""

    def row_blocks(self, plan: "SetPlan", kind: type[UnitExpression], level: int) -> dict[str, list[Block]]:
        """Return the blocks of each part that a set's expression needs, by the part's name."""
        raise NotImplementedError

    def expression(self, plan: "SetPlan", parts: Mapping[str, Part], kind: type[UnitExpression]) -> SetExpression:
        raise NotImplementedError

    def arrays(self, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return what else that expression reads: arrays over rows, and arrays over sets."""
        raise NotImplementedError

    def draw(self, plan: "SetPlan", draws: "RowDraws") -> dict[str, Array]:
        """Draw each true value given the data, as (draws, rows)."""
        raise NotImplementedError

    def observed(self, of_rows: Sample) -> Sample:
        """Return the real data, given what the rows' own model makes of them."""
        return of_rows

    def simulate(
        self, structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator
    ) -> Sample:
        raise NotImplementedError


@dataclass(frozen=True)
class RowDraws:
    """Evaluates the rows' expressions at some draws of the parameters, and of any slots."""

    names: tuple[str, ...]
    draws: Array
    level: int
    slots: Mapping[str, Array]
    """Each as (draws, rows)."""
    rng: np.random.Generator

    def evaluate(self, plan: RowPlan, expression: type[UnitExpression], keys: Sequence[str]) -> dict[str, Array]:
        """Return each of the expression's results under its key, as (draws, rows)."""
        blocks = plan.blocks(expression, self.level)
        results = DrawsByRow(keys, len(self.draws), sum(len(block.units) for block in blocks))
        slots = {name: slot[:, None] for name, slot in self.slots.items()}
        for block in blocks:
            members = Members.of(block, block.units)
            results.put(slice(None), members.block.units, members(self.names, self.draws, slots, rng=self.rng)[:, 0])
        return results.by_variable()

    def true_values(self, plan: RowPlan, structure: Structure) -> dict[str, Array]:
        names = [variable.name for variable in structure.true_values]
        return self.evaluate(plan, TrueValueDraw, names) if names else {}


class SetPlan:
    """The `Plan` of a model with a `Coupling`. Its units are the sets."""

    outcome_is_read_normally = False

    def __init__(self, structure: Structure, rows: Rows, coupling: Coupling) -> None:
        self.structure = structure
        self.rows = rows
        self._coupling = coupling
        self.by_rows = RowPlan(structure, rows)
        self._variants: dict[tuple[float, bool], RowPlan] = {}

    def with_outcome(self, outcome: float, *, is_read: bool = True) -> RowPlan:
        """Return the plan of the rows if all had this outcome, and perhaps no readings."""
        if (outcome, is_read) not in self._variants:
            rows = replace(self.rows, outcome=np.full(len(self.rows.labels), outcome))
            unread = [] if is_read else [each.name for each in self.structure.variables if each.is_scored]
            blank = {name: rows.readings[name].without_values() for name in unread}
            self._variants[outcome, is_read] = RowPlan(
                self.structure, replace(rows, readings={**rows.readings, **blank})
            )
        return self._variants[outcome, is_read]

    def finest_for(self, expression: type[UnitExpression]) -> int:
        return self.by_rows.finest_level

    @property
    def finest_level(self) -> int:
        return self.by_rows.finest_level

    @property
    def coarsest_level(self) -> int:
        return self.by_rows.coarsest_level

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogLikelihood, level)

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogOutcome, level)

    def blocks(self, kind: type[UnitExpression], level: int) -> list[Block]:
        sets, row_blocks = self._coupling.sets, self._coupling.row_blocks(self, kind, level)
        by_row, by_set = self._coupling.arrays(self.rows)
        blocks = []
        for chosen in alike_sets(next(iter(row_blocks.values())), sets):
            gathered = {name: gather(of_part, sets, chosen) for name, of_part in row_blocks.items()}
            data = lay_out(by_set, chosen, float)
            constants: dict[str, Array] = {}
            for name, part in gathered.items():
                present = part.members >= 0
                of_members = {key: array * present for key, array in lay_out(by_row, part.members, float).items()}
                data |= add_prefix(f"{name}/", part.data | of_members | {"present": np.asfortranarray(1.0 * present)})
                constants |= add_prefix(f"{name}/", part.constants)
            expression = self._coupling.expression(self, {name: part.part for name, part in gathered.items()}, kind)
            blocks.append(Block(expression, chosen, data, constants, sum(part.width for part in gathered.values())))
        return blocks

    def draw(
        self, names: Sequence[str], draws: Array, level: int, seed: int, slots: SlotsByRow | None = None
    ) -> dict[str, Array]:
        rng = np.random.default_rng([seed, 1])
        at_once = max(1, CHUNK // sum(len(block.units) * block.width for block in self.by_rows.log_likelihood(level)))
        pieces = []
        with stage("Drawing the true values", len(draws)) as progress:
            for first in range(0, len(draws), at_once):
                which = slice(first, first + at_once)
                of_piece = RowDraws(tuple(names), draws[which], level, {} if slots is None else slots(which), rng)
                pieces.append(self._coupling.draw(self, of_piece))
                progress.done += at_once
        return {name: np.vstack([piece[name] for piece in pieces]) for name in pieces[0]}
