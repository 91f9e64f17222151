"""New data from a joint model: the true values, then the outcomes, then the readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Values
from bayesme.engine.context import Context, add_prefix
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.structure import Structure, Variable
from bayesme.model.families.family import Given
from bayesme.model.measurement.correlation import can_pair, draw_standard_errors
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings, widened
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Groups

type _Source = np.random.Generator | Array
"""Random numbers for independent errors, or the errors of `_correlated_errors`."""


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
    """The effect of each of the `groups`."""
    factors: Mapping[str, Groups] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(next(iter(self.data.values())))

    @cached_property
    def context(self) -> Context:
        return Context(self.structure, self.values, {**self.data, **self.constants})

    def take(self, rows: Array) -> Self:
        data = {key: array[rows] for key, array in self.data.items()}
        known = {index: array[rows] for index, array in self.known.items()}
        return replace(self, data=data, known=known)

    def predictor(self, true: Sequence[Array]) -> Array:
        return self.context.predictor(true)

    def distribution(self, variable: Variable, true: Sequence[Array]) -> tuple[Array, Given]:
        """Return a true value's predictor and shape in each row, given those before it and its group's effect."""
        if self.effect is None or self.groups is None:
            return self.context.distribution(variable, true)
        return self.context.distribution(variable, true, self.effect[self.groups.index])

    def candidates(self, rng: np.random.Generator, count: int) -> list[Array]:
        """Draw `count` of each true value for every row. A lone normal one is drawn from so many slices."""
        (first, *others) = self.structure.variables
        if others or not first.family.gaussian or first.family.truncated or first.family.whole:
            return list(np.array([self.draw(rng) for _ in range(count)]).transpose(1, 0, 2))
        probabilities = (np.arange(count)[:, None] + rng.random(self.size)) / count
        return [first.family.quantile(probabilities, *self.distribution(first, []))]

    def draw(self, rng: np.random.Generator) -> list[Array]:
        """Draw true values before any selection."""
        true: list[Any] = [self.known.get(index) for index in range(len(self.structure.variables))]
        for variable in self.structure.variables:
            if variable.index in self.known:
                continue
            predictor, shape = self.distribution(variable, true)
            drawn = variable.family.draw(predictor, shape, rng)
            if variable.per is not None:
                # Every row takes the value of its group's first.
                groups = self.factors[variable.per]
                drawn = drawn[groups.first[groups.index]]
            true[variable.index] = drawn
        return true

    def true_values(self, real_outcome: Any, rng: np.random.Generator) -> list[Array]:
        """Draw the true values of units that are in the study."""
        selection = self.structure.selection
        if selection is None:
            return self.draw(rng)
        return selection.draw_true_values(self, self.structure.outcome.family, real_outcome, rng)

    def outcome(self, true: Sequence[Array], real_outcome: Any, rng: np.random.Generator) -> Array:
        """Draw the outcomes of units that are in the study, given their true values."""
        selection, family = self.structure.selection, self.structure.outcome.family
        predictor = self.predictor(true)
        if selection is None:
            return family.draw(predictor, self.context.given, rng)
        return selection.draw_outcome(predictor, family, self.context.given, real_outcome, self.groups, rng)


def exact_inputs(structure: Structure, rows: Rows) -> dict[str, Array]:
    """Return the arrays over rows that the model takes as given, Berkson readings among them."""
    data = {key: np.asfortranarray(array) for key, array in rows.data.items()}
    for variable in structure.variables:
        if not variable.measurement.assigns:
            continue
        readings = rows.readings[variable.name]
        if variable.per is not None:
            groups = rows.factors[variable.per]
            readings = by_group(readings, groups).take(groups.index)
        data |= add_prefix(variable.row_prefix, variable.measurement.summarise(readings))
    return data


def as_seen(measurement: Measurement, readings: Readings) -> Array:
    """Return one number for each row of an error-prone outcome: as it was read, or failing that its true value."""
    read = measurement.as_read(readings)
    return np.where(np.isnan(read), readings.best, read)


def simulate(structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
    """Simulate a study like the real one, with its gaps and with new group effects, for each row of `draws`."""
    true_by_draw, outcome = _draw_true_values(structure, rows, names, draws, rng)
    true_values = {
        variable: np.array([true[variable.index] for true in true_by_draw])
        for variable in structure.variables
        if variable.is_scored
    }
    outcome_variable = structure.outcome.variable
    if outcome_variable is not None and outcome_variable.is_scored:
        true_values[outcome_variable] = outcome

    values = Values(names, draws.T)
    errors = _correlated_errors(structure, rows, values, len(draws), rng)
    readings, validated = {}, {}
    for variable, true in true_values.items():
        real = rows.readings[variable.name]
        measurement, source = variable.measurement, errors.get(variable.name, rng)
        if real.by_outcome is None:
            readings[variable.name] = _draw_readings(measurement, real, true, values, source)
        else:
            readings[variable.name] = _draw_by_outcome(measurement, real, true, outcome, names, draws, source)
        if real.true_values is not None:
            validated[variable.name] = np.where(real.is_validated, true, np.nan)

    if outcome_variable is not None:
        real = rows.readings[outcome_variable.name]
        pairs = zip(readings[outcome_variable.name], outcome, strict=True)
        simulated = [replace(real, raw=raw, true_values=true) for raw, true in pairs]
        outcome = np.array([as_seen(outcome_variable.measurement, one_draw) for one_draw in simulated])
    if structure.outcome.is_pooled:
        readings[structure.outcome.name] = draw_assays(structure, rows, outcome, values, rng)
    return Sample(outcome, readings, validated)


def _draw_true_values(
    structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator
) -> tuple[list[list[Array]], Array]:
    """Return the covariates' true values by draw and then by feature, and the true outcomes as (draws, rows, ...)."""
    exact = exact_inputs(structure, rows)
    true_by_draw, outcomes = [], []
    for draw in draws:
        values = Values(names, draw)
        effect = None
        if structure.effect_sd is not None and rows.groups is not None:
            effect = values[structure.effect_sd] * rng.standard_normal(len(rows.groups.labels))
        data = dict(exact)
        for effects in structure.effects:
            groups = rows.factors[effects.factor]
            for slot in effects.slots:
                data[slot] = rng.standard_normal(len(groups.labels))[groups.index]
        simulator = Simulator(structure, values, data, rows.constants, rows.groups, effect=effect, factors=rows.factors)
        true = simulator.true_values(rows.outcome, rng)
        true_by_draw.append(true)
        outcomes.append(simulator.outcome(true, rows.outcome, rng))
    return true_by_draw, np.array(outcomes)


def _correlated_errors(
    structure: Structure, rows: Rows, values: Values, count: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the errors that are correlated, in SDs, as (replicates, rows, draws)."""
    replicates = max((rows.readings[variable.name].raw.shape[1] for variable in structure.correlated), default=0)
    is_paired = {}
    for variable in structure.correlated:
        cells = can_pair(variable.measurement, rows.readings[variable.name])
        is_paired[variable.name] = 1.0 * widened(cells, replicates).T[..., None]
    by_row = {pair.name: rows.data[pair.name][:, None] for pair in structure.correlations if pair.is_by_row}
    correlations = {pair.pair: pair.value(values, by_row) for pair in structure.correlations}
    return draw_standard_errors(
        is_paired, correlations, lambda: rng.standard_normal((replicates, len(rows.labels), count))
    )


def _draw_readings(measurement: Measurement, real: Readings, true: Array, values: Values, source: _Source) -> Array:
    """Draw readings where the study has them, as (draws, rows, replicates), from true values of (draws, rows)."""
    cells = real.present
    row_of_cell, replicate_of_cell = np.nonzero(cells)
    settings = measurement.each_setting(values, real, cells)
    raw = np.full((len(true), *real.raw.shape), np.nan)
    if isinstance(source, np.random.Generator):
        raw[:, cells] = measurement.draw(true.T[row_of_cell], settings, source).T
    else:
        assert isinstance(measurement, NormalError)
        raw[:, cells] = measurement.reading_at(true.T[row_of_cell], settings, source[replicate_of_cell, row_of_cell]).T
    return raw


def _draw_by_outcome(
    measurement: Measurement,
    real: Readings,
    true: Array,
    outcomes: Array,
    names: Sequence[str],
    draws: Array,
    source: _Source,
) -> Array:
    """Draw readings whose error depends on the outcome, which differs from draw to draw."""
    readings = []
    for k, (draw, outcome) in enumerate(zip(draws, outcomes, strict=True)):
        values = Values(names, draw[:, None])
        of_draw = source if isinstance(source, np.random.Generator) else source[..., [k]]
        readings.append(_draw_readings(measurement, real.at_outcome(outcome), true[[k]], values, of_draw))
    return np.concatenate(readings)


def draw_assays(structure: Structure, rows: Rows, members: Array, values: Values, rng: np.random.Generator) -> Array:
    """Draw the pools' readings, as (draws, pools, replicates), from their members' values of (draws, people)."""
    assay = structure.outcome.measurement
    assert assay is not None
    assert rows.groups is not None
    real = rows.readings[structure.outcome.name]
    means = rows.groups.total(members.T * rows.data["share"][:, None])
    if assay.processing:
        means += values["processing_sd"] * real.given["mixed"][:, None] * rng.standard_normal(means.shape)
    return _draw_readings(assay, real, means.T, values, rng)
