"""New data from a joint model: the true values, then the outcomes, then the readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Values
from bayesme.engine.context import Context
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.structure import Structure, Variable
from bayesme.model.families.family import Given
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class Simulator:
    """Some rows of a model, for one draw of the parameters."""

    structure: Structure
    values: Values
    data: Mapping[str, Array]
    constants: Mapping[str, Array]
    groups: Groups | None = None
    known: Mapping[int, Array] = field(default_factory=dict)
    """True values that are held, by feature."""
    effect: Array | None = None
    """Each group's."""
    factors: Mapping[str, Groups] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(next(iter(self.data.values())))

    @cached_property
    def context(self) -> Context:
        return Context(self.structure, self.values, {**self.data, **self.constants})

    def take(self, rows: Array) -> Self:
        data = {key: array[rows] for key, array in self.data.items()}
        return replace(self, data=data, known={index: array[rows] for index, array in self.known.items()})

    def predictor(self, true: Sequence[Array]) -> Array:
        return self.context.predictor(true)

    def distribution(self, variable: Variable, true: Sequence[Array]) -> tuple[Array, Given]:
        """Return a true value's predictor and shape in each row, given those before it and its group's effect."""
        effect = None if self.effect is None or self.groups is None else self.effect[self.groups.index]
        return self.context.distribution(variable, true, effect)

    def draw(self, rng: np.random.Generator, strata: int = 0) -> list[Array]:
        """Draw true values before any selection; with `strata`, one from each of so many slices of the distribution."""
        true: list[Any] = [self.known.get(index) for index in range(len(self.structure.variables))]
        for variable in (own for own in self.structure.variables if own.index not in self.known):
            predictor, shape = self.distribution(variable, true)
            if strata:
                probabilities = (np.arange(strata)[:, None] + rng.random(self.size)) / strata
                true[variable.index] = variable.family.quantile(probabilities, predictor, shape)
            else:
                true[variable.index] = variable.family.draw(predictor, shape, rng)
            if variable.per is not None:
                groups = self.factors[variable.per]
                true[variable.index] = true[variable.index][groups.first[groups.index]]
        return true

    def true_values(self, outcome: Any, rng: np.random.Generator) -> list[Array]:
        """Draw the true values of units that are in the study. `outcome` is the real one."""
        selection, family = self.structure.selection, self.structure.outcome.family
        return self.draw(rng) if selection is None else selection.draw_true_values(self, family, outcome, rng)

    def outcome(self, true: Sequence[Array], outcome: Any, rng: np.random.Generator) -> Array:
        selection, family, given = self.structure.selection, self.structure.outcome.family, self.context.given
        if selection is None:
            return family.draw(self.predictor(true), given, rng)
        return selection.draw_outcome(self.predictor(true), family, given, outcome, self.groups, rng)


def exact_inputs(structure: Structure, rows: Rows) -> dict[str, Array]:
    """Return the arrays over rows that the model takes as given, Berkson readings among them."""
    data = {key: np.asfortranarray(array) for key, array in rows.data.items()}
    for variable in (own for own in structure.variables if own.measurement.assigns):
        readings = rows.readings[variable.name]
        if variable.per is not None:
            readings = by_group(readings, rows.factors[variable.per]).take(rows.factors[variable.per].index)
        summary = variable.measurement.summarise(readings)
        data |= {f"u{variable.index}_{key}": array for key, array in summary.items()}
    return data


def _read(measurement: Measurement, readings: Readings, true: Array, values: Values, rng: np.random.Generator) -> Array:
    """Draw readings where the study has them, from true values of (draws, rows)."""
    cells, raw = readings.present, np.full((len(true), *readings.raw.shape), np.nan)
    raw[:, cells] = measurement.draw(
        true.T[np.nonzero(cells)[0]], measurement.each_setting(values, readings, cells), rng
    ).T
    return raw


def as_seen(measurement: Measurement, readings: Readings) -> Array:
    """Return one number for each row of an error-prone outcome: as it was read, or failing that its true value."""
    read = measurement.as_read(readings)
    return np.where(np.isnan(read), readings.best, read)


def simulate(structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
    """Simulate a study like the real one, with its gaps and with new group effects, for each row of `draws`."""
    data, groups, true, outcomes = exact_inputs(structure, rows), rows.groups, [], []
    for draw in draws:
        values, effect = Values(names, draw), None
        if structure.effect_sd is not None and groups is not None:
            effect = values[structure.effect_sd] * rng.standard_normal(len(groups.labels))
        for term in structure.effects:
            factor = rows.factors[term.factor]
            data |= {name: rng.standard_normal(len(factor.labels))[factor.index] for name in term.slots}
        simulator = Simulator(
            structure, values, dict(data), rows.constants, groups, effect=effect, factors=rows.factors
        )
        true.append(simulator.true_values(rows.outcome, rng))
        outcomes.append(simulator.outcome(true[-1], rows.outcome, rng))
    values, outcome, readings, validated = Values(names, draws.T), np.array(outcomes), {}, {}
    for variable in (own for own in (*structure.variables, structure.outcome.variable) if own and own.is_scored):
        real, measurement = rows.readings[variable.name], variable.measurement
        own = outcome if variable == structure.outcome.variable else np.array([each[variable.index] for each in true])
        if real.by_outcome is None:
            readings[variable.name] = _read(measurement, real, own, values, rng)
        else:
            each = zip(map(real.at_outcome, outcome), own, draws, strict=True)
            read = [_read(measurement, at, x[None], Values(names, draw[:, None]), rng) for at, x, draw in each]
            readings[variable.name] = np.concatenate(read)
        if real.true_values is not None:
            validated[variable.name] = np.where(real.is_validated, own, np.nan)
    if (last := structure.outcome.variable) is not None:
        real, pairs = rows.readings[last.name], zip(readings[last.name], outcome, strict=True)
        outcome = np.array([as_seen(last.measurement, replace(real, raw=raw, true_values=y)) for raw, y in pairs])
    if (assay := structure.outcome.measurement) is None:
        return Sample(outcome, readings, validated)
    assert groups is not None
    real, pools = rows.readings[structure.outcome.name], groups.total(outcome.T * data["share"][:, None])
    if assay.processing:
        pools += values["processing_sd"] * real.given["mixed"][:, None] * rng.standard_normal(pools.shape)
    return Sample(outcome, readings | {real.name: _read(assay, real, pools.T, values, rng)}, validated)
