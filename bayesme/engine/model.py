"""A joint model: a description and its data, from which everything else is derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array, sort_order
from bayesme.base.graphs.blocks import Block
from bayesme.engine.expressions import MeanAtTrueValues, MeanOutcome, OutsideLogLikelihood, ReadingsLogLikelihood
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.planning import RowPlan
from bayesme.engine.pools.planning import PoolPlan
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.simulation import simulate
from bayesme.engine.structure import Structure, Variable
from bayesme.model.weighting.frequency import Frequencies

_FEWEST_GROUPS = 100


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

    @cached_property
    def by_groups(self) -> GroupPlan:
        return GroupPlan(self.structure, self.rows)

    @property
    def plan(self) -> RowPlan | PoolPlan | GroupPlan:
        """A pool's reading ties its members together, so that they cannot be integrated one at a time."""
        return self.by_units if self.rows.factors or self.structure.outcome.measurement is None else self.by_pools

    @property
    def by_units(self) -> RowPlan | GroupPlan:
        """The plan for any expression of a model that has no pools."""
        return self.by_groups if self.rows.factors else self.by_rows

    def log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of the study's own units, and after them those of any outside validation data."""
        return self._with_outside(self.plan.log_likelihood(level), self.structure.true_values)

    def readings_log_likelihood(self, level: int) -> list[Block]:
        """Return the same for the covariates' readings alone."""
        return self._with_outside(self.by_units.blocks(ReadingsLogLikelihood, level), self.structure.variables)

    def _with_outside(self, blocks: list[Block], variables: Sequence[Variable]) -> list[Block]:
        for variable in variables:
            if (outside := self.rows.readings[variable.name].outside) is not None:
                units = sum(len(block.units) for block in blocks) + np.arange(len(outside.raw))
                data = variable.measurement.summarise(outside) | {"known": outside.validated}
                blocks = [*blocks, Block(OutsideLogLikelihood(variable.measurement), units, data)]
        return blocks

    @property
    def observed(self) -> Sample:
        unscored = [variable.name for variable in self.structure.variables if not variable.is_scored]
        scored = {name: own for name, own in self.rows.readings.items() if name not in unscored}
        validated = {name: own.true_values for name, own in scored.items() if own.true_values is not None}
        return Sample(self.rows.outcome, {name: own.raw for name, own in scored.items()}, validated)

    def distinct(self, frequencies: Frequencies) -> "JointModel":
        """Return the same likelihood from one copy of each row, unless copies may be a group's replicates."""
        if any(own.per for own in self.structure.variables):
            return self
        return JointModel(self.structure, replace(self.rows.take(frequencies.first)[0], weights=frequencies.counts))

    def subsample(self, most: int) -> tuple["JointModel", Array]:
        """Return the model of about `most` of the rows, in whole groups, and which rows they are.

        They are spread evenly over the order of the readings, so that the order of the table does not matter.
        """
        rows, count = self.rows, len(self.rows.labels)
        if count <= most:
            return self, np.arange(count)
        keys = [rows.readings[variable.name].best for variable in self.structure.variables]
        keys += [] if rows.outcome is None else [rows.outcome.reshape(count, -1).sum(axis=1)]
        if rows.groups is not None:
            keys = [rows.groups.total(key) for key in keys] or [own.best for own in rows.readings.values()]
        shared = next((rows.factors[own.per] for own in self.structure.variables if own.per), None)
        if shared is not None:
            keys = [shared.total(np.nan_to_num(key)) for key in keys]
        order, step = sort_order(keys), count / most
        step = step if shared is None else max(1, min(step, len(order) / _FEWEST_GROUPS))
        units = np.sort(order[np.arange(step / 2, len(order), step).astype(int)])
        units = units if shared is None else np.flatnonzero(np.isin(shared.index, units))
        pooled = self.structure.outcome.measurement is not None
        taken, own = rows.take(units, by_group=[self.structure.outcome.name] if pooled else [])
        return JointModel(self.structure, taken), own

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
        return simulate(self.structure, self.rows, names, draws, rng)

    def mean_outcome(self, rows: Rows, level: int) -> list[Block]:
        """Return blocks for the mean outcome of new rows, each in no known group, given their readings."""
        return RowPlan(self.structure, rows).blocks(MeanOutcome, level)

    def mean_at(self, data: Mapping[str, Array], true: Sequence[Array] = ()) -> list[Block]:
        """Return blocks for the mean outcome of new rows at these true values, in the order of the features."""
        count, cells = len(next(iter(data.values()))), getattr(self.structure.outcome.family, "occasions", 1)
        unread = np.zeros((count, len(self.structure.variables) - len(true)))
        given = {**data, "true": np.column_stack([*true, unread])}
        cells *= 40 if unread.size else 1
        return [Block(MeanAtTrueValues(self.structure), np.arange(count), given, self.rows.constants, cells)]
