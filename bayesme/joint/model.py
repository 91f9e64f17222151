"""A joint model: a description and its data, from which everything else is derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.joint.expressions import MeanAtTrueValues, MeanOutcome
from bayesme.joint.planning import RowPlan
from bayesme.joint.pools.planning import PoolPlan
from bayesme.joint.rows import Rows, Sample
from bayesme.joint.simulation import simulate
from bayesme.joint.structure import Structure


@dataclass(frozen=True)
class JointModel:
    structure: Structure
    rows: Rows

    @cached_property
    def by_rows(self) -> RowPlan:
        return RowPlan(self.structure, self.rows)

    @cached_property
    def by_pools(self) -> PoolPlan:
        return PoolPlan(self.structure, self.rows)

    @property
    def plan(self) -> RowPlan | PoolPlan:
        """A pool's reading ties its members together, so that they cannot be integrated one at a time."""
        return self.by_rows if self.structure.outcome.measurement is None else self.by_pools

    @property
    def observed(self) -> Sample:
        assigned = [variable.name for variable in self.structure.variables if variable.measurement.assigns]
        scored = {name: own for name, own in self.rows.readings.items() if name not in assigned}
        validated = {name: own.true_values for name, own in scored.items() if own.true_values is not None}
        return Sample(self.rows.outcome, {name: own.raw for name, own in scored.items()}, validated)

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
        return simulate(self.structure, self.rows, names, draws, rng)

    def mean_outcome(self, rows: Rows, level: int) -> list[Block]:
        """Return blocks for the mean outcome of new rows, each in no known group, given their readings."""
        return RowPlan(self.structure, rows).blocks(MeanOutcome, level)

    def mean_at(self, data: Mapping[str, Array], true: Sequence[Array] = ()) -> list[Block]:
        """Return blocks for the mean outcome of new rows at these true values, in the order of the features."""
        count, cells = len(next(iter(data.values()))), getattr(self.structure.outcome.family, "occasions", 1)
        given = {**data, "true": np.column_stack([np.empty((count, 0)), *true])}
        return [Block(MeanAtTrueValues(self.structure), np.arange(count), given, self.rows.constants, cells)]
