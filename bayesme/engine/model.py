"""A joint model: a description and its data, from which everything else is derived."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array, sort_order
from bayesme.base.graphs.blocks import Block
from bayesme.engine.expressions import MeanAtTrueValues, MeanOutcome, OutsideLogLikelihood, ReadingsLogLikelihood
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.placing.true_values import UNREAD_POINTS
from bayesme.engine.plan import Plan, PooledOutcome
from bayesme.engine.planning import RowPlan
from bayesme.engine.pools.planning import PoolPlan
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.sets.planning import Coupling, SetPlan
from bayesme.engine.simulation import simulate
from bayesme.engine.structure import Structure, Variable
from bayesme.model.weighting.frequency import Frequencies

# A subsample keeps at least this many of the groups that share a true value.
_FEWEST_GROUPS = 100


@dataclass(frozen=True)
class JointModel:
    structure: Structure
    rows: Rows
    case_control: PooledOutcome | None = None
    """The outcome within which the pools were formed, if `structure` and `rows` are those of a pooled exposure."""
    coupling: Coupling | None = None
    """What ties the rows' outcomes together in sets, which are then the units."""

    @cached_property
    def by_rows(self) -> RowPlan:
        return RowPlan(self.structure, self.rows)

    @cached_property
    def by_pools(self) -> PoolPlan:
        return PoolPlan(self.structure, self.rows)

    @cached_property
    def by_sets(self) -> SetPlan:
        assert self.coupling is not None
        return SetPlan(self.structure, self.rows, self.coupling)

    @cached_property
    def by_groups(self) -> GroupPlan:
        return GroupPlan(self.structure, self.rows, coupling=self.coupling)

    @property
    def plan(self) -> Plan:
        """The plan that integrates this model's independent units."""
        if self.case_control is not None:
            return self.case_control
        if self.structure.outcome.is_pooled and not self.rows.factors:
            # A pool's reading ties its members together, so that they cannot be integrated one at a time.
            return self.by_pools
        return self.by_units

    @property
    def by_units(self) -> RowPlan | SetPlan | GroupPlan:
        """The plan for any expression of a model that has no pools."""
        if self.rows.factors:
            return self.by_groups
        return self.by_rows if self.coupling is None else self.by_sets

    @property
    def has_many_integrals(self) -> bool:
        """Whether its rows' rules below level zero merge mixtures or sample."""
        return isinstance(self.plan, RowPlan) and self.plan.has_many_integrals

    def log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of the study's own units, and after them those of any outside validation data."""
        return self._with_outside(self.plan.log_likelihood(level), self.structure.true_values)

    @cached_property
    def randomised(self) -> RowPlan | None:
        """The plan whose likelihood is an unbiased estimate, from a few sampled points, if that saves work."""
        # Under weights the likelihood is a power of the estimate, which is biased.
        if not self.has_many_integrals or self.rows.weights is not None:
            return None
        plan = RowPlan(self.structure, self.rows, is_randomised=True)
        return plan if any(block.shifts for block in plan.log_likelihood(0)) else None

    def randomised_log_likelihood(self, level: int) -> list[Block]:
        assert self.randomised is not None
        return self._with_outside(self.randomised.log_likelihood(level), self.structure.true_values)

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of the outcomes given the covariates' readings, for the study's own units."""
        return self.plan.outcome_log_likelihood(level)

    def readings_log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of the covariates' readings alone, with those of any outside validation data last."""
        return self._with_outside(self.by_units.blocks(ReadingsLogLikelihood, level), self.structure.variables)

    def _with_outside(self, study_blocks: list[Block], variables: Sequence[Variable]) -> list[Block]:
        blocks = list(study_blocks)
        for variable in variables:
            outside = self.rows.readings[variable.name].outside
            if outside is not None:
                first_unit = sum(len(block.units) for block in blocks)
                units = first_unit + np.arange(len(outside.raw))
                data = variable.measurement.summarise(outside) | {"known": outside.validated}
                blocks.append(Block(OutsideLogLikelihood(variable.measurement), units, data))
        return blocks

    @property
    def observed(self) -> Sample:
        """The real data, in the form that `simulate` gives."""
        unscored = [variable.name for variable in self.structure.variables if not variable.is_scored]
        raw, validated = {}, {}
        for name, readings in self.rows.readings.items():
            if name in unscored:
                continue
            raw[name] = readings.raw
            if readings.true_values is not None:
                validated[name] = readings.true_values
        pool_outcomes = None if self.case_control is None else self.case_control.case
        sample = Sample(self.rows.outcome, raw, validated, pool_outcomes)
        return sample if self.coupling is None else self.coupling.observed(sample)

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
        """Simulate a study like the real one for each row of `draws`."""
        if self.case_control is not None:
            return self.case_control.simulate(names, draws, rng)
        simulator = simulate if self.coupling is None else self.coupling.simulate
        return simulator(self.structure, self.rows, names, draws, rng)

    def distinct(self, frequencies: Frequencies) -> "JointModel":
        """Return the same likelihood from one copy of each row, unless copies may be a group's replicates."""
        assert self.case_control is None, "pools that are compared have no frequencies"
        if any(variable.per for variable in self.structure.variables):
            return self
        first_copies, _ = self.rows.take(frequencies.first)
        return JointModel(self.structure, replace(first_copies, weights=frequencies.counts))

    def subsample(self, most: int) -> tuple["JointModel", Array]:
        """Return the model of about `most` of the rows, in whole groups, and which rows they are.

        They are spread evenly over the order of the readings, so that the order of the table does not matter. Any
        coupling is left out, so that only the model of the covariates still holds.
        """
        assert self.case_control is None, "subsample case_control.members instead"
        if self.coupling is not None:
            return replace(self, coupling=None).subsample(most)
        count = len(self.rows.labels)
        if count <= most:
            return self, np.arange(count)
        keys = self._sorting_keys()
        step = count / most
        sharing = [self.rows.factors[variable.per] for variable in self.structure.variables if variable.per]
        if sharing:
            groups = sharing[0]
            group_keys = [groups.total(np.nan_to_num(key)) for key in keys]
            step = max(1, min(step, len(group_keys[0]) / _FEWEST_GROUPS))
            units = np.flatnonzero(np.isin(groups.index, _evenly_spaced(group_keys, step)))
        else:
            units = _evenly_spaced(keys, step)
        outcome = self.structure.outcome
        rows, positions = self.rows.take(units, by_group=[outcome.name] if outcome.is_pooled else [])
        return JointModel(self.structure, rows), positions

    def _sorting_keys(self) -> list[Array]:
        """Return the readings and then the outcome, as one number each for every row, or for every set or pool."""
        rows = self.rows
        keys = [rows.readings[variable.name].best for variable in self.structure.variables]
        if rows.outcome is not None:
            keys.append(rows.outcome.reshape(len(rows.labels), -1).sum(axis=1))
        if rows.groups is None:
            return keys
        if not keys:
            # Pools have only their assays, which are by pool already.
            return [readings.best for readings in rows.readings.values()]
        return [rows.groups.total(key) for key in keys]

    def mean_outcome(self, rows: Rows, level: int) -> list[Block]:
        """Return blocks for the mean outcome of new rows, each in no known group, given their readings."""
        return RowPlan(self.structure, rows).blocks(MeanOutcome, level)

    def mean_at(self, data: Mapping[str, Array], true: Sequence[Array] = ()) -> list[Block]:
        """Return blocks for the mean outcome of new rows at these true values, in the order of the features."""
        count = len(next(iter(data.values())))
        unread = np.zeros((count, len(self.structure.variables) - len(true)))
        inputs = {**data, "true": np.column_stack([*true, unread])}
        width = getattr(self.structure.outcome.family, "occasions", 1)
        if unread.size:
            width *= UNREAD_POINTS
        return [Block(MeanAtTrueValues(self.structure), np.arange(count), inputs, self.rows.constants, width)]


def _evenly_spaced(keys: Sequence[Array], step: float) -> Array:
    """Return the positions of one in every `step`, counting in the order of the keys."""
    order = sort_order(keys)
    ranks = np.arange(step / 2, len(order), step).astype(int)
    return np.sort(order[ranks])
