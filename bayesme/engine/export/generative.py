"""A joint model as a generative PyMC model, in which every true value is a variable.

Where units were selected, each distribution is the population's given that. By Bayes's rule its density is the
population's times P(selected | this and what came before) / P(selected | what came before).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values, block_inputs
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.context import Context
from bayesme.engine.export.correlated import EarlierErrors
from bayesme.engine.export.pieces import Between, Inputs, Names, Rescaled, custom
from bayesme.engine.export.pools import add_pool_outcomes, add_pools, retrospective_members
from bayesme.engine.export.priors import NamedValues, add_parameters
from bayesme.engine.export.sets import add_cases, add_tests
from bayesme.engine.export.starts import feasible, feasible_by_group, spread_of
from bayesme.engine.model import JointModel
from bayesme.engine.placing.readings import seen_by_row
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.sets.matching import MatchedSets
from bayesme.engine.sets.planning import Coupling
from bayesme.engine.sets.testing import PoolTests
from bayesme.engine.simulation import Simulator, exact_inputs
from bayesme.engine.structure import Variable
from bayesme.model.families.family import Given
from bayesme.model.measurement.measurement import Measurement, Seen, Settings
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import most_telling
from bayesme.model.structure.grouping import Groups

type _Part = tuple[Array, Tensor]
"""Some rows, and their true values."""


def generative_model(joint: JointModel, space: ParameterSpace, level: int) -> pm.Model:
    """Return the model in PyMC. Only the probability of selection is integrated, by the rule of this `level`."""
    with pm.Model() as model:
        builder = _Builder(joint, space, level, Names(model))
        builder.add_set_effect()
        builder.add_group_effects()
        for variable in joint.structure.variables:
            builder.add_variable(variable)
        builder.add_outcome()
        builder.add_inclusion()
    return model


def _reading_distribution(measurement: Measurement, true: Tensor, settings: Settings, observed: Array) -> Tensor:
    """Return the distribution of some readings, each of which has its own true value and settings."""
    builtin = measurement.to_pymc(true, settings)
    if builtin is not None:
        return builtin

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        return measurement.log_each(value, inputs["true"], {key: inputs[key] for key in settings})

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return measurement.draw(inputs["true"], {key: inputs[key] for key in settings}, rng)

    return custom(type(measurement).__name__, {"true": true.astype("float64"), **settings}, log_density, draw, observed)


class _Builder:
    """Adds a joint model's variables to the current PyMC model, each after those on which it depends."""

    def __init__(self, joint: JointModel, space: ParameterSpace, level: int, names: Names) -> None:
        self._structure = joint.structure
        self._rows = joint.rows
        self._case_control = joint.case_control
        self._joint = joint
        self._space = space
        self._names = names
        self._values = NamedValues(add_parameters(space, as_data=False))
        self._data = exact_inputs(joint.structure, joint.rows)
        self._errors = EarlierErrors(joint.structure, joint.rows, self._values)
        self._selection_blocks = [] if joint.structure.selection is None else joint.by_rows.selection_blocks(level)
        self._unit_dim = names.dimension("unit", joint.rows.labels)
        self._factor_dims = {name: names.dimension(name, groups.labels) for name, groups in joint.rows.factors.items()}
        self._latent: dict[str, Tensor] = {}
        """The group effects and the true values so far, by the names that the expressions give them."""
        self._after_outcome: list[tuple[Variable, Array, Tensor]] = []
        """The readings that depend on the outcome, and so follow it: their variable, cells and true values."""

    def _slots(self, latent: Inputs) -> dict[str, Tensor]:
        return {slot: latent[slot] for effects in self._structure.effects for slot in effects.slots if slot in latent}

    def _context(self, values: Values, latent: Inputs) -> Context:
        arrays = {**self._data, **self._rows.constants, **self._slots(latent)}
        return Context(self._structure, values, {key: pt.as_tensor(array) for key, array in arrays.items()})

    def _true(self, latent: Inputs) -> list[Tensor]:
        """Return the true values by feature, with None for those that are yet to be added."""
        return [latent.get(f"known_{index}") for index in range(len(self._structure.variables))]

    def _sharing_groups(self, variable: Variable) -> Groups | None:
        return None if variable.per is None else self._rows.factors[variable.per]

    def _predictor_and_shape(
        self, variable: Variable, values: Values, latent: Inputs, rows: Array
    ) -> tuple[Tensor, Given]:
        """Return the predictor and the shape of some rows' true values, in the population."""
        effect = None
        if self._rows.groups is not None and "effect" in latent:
            effect = latent["effect"][self._rows.groups.index]
        predictor, shape = self._context(values, latent).distribution(variable, self._true(latent), effect)
        shape = {key: parameter[rows] if parameter.ndim else parameter for key, parameter in shape.items()}
        if variable.family.several_predictors:
            return [one_predictor[rows] for one_predictor in predictor], shape
        return predictor[rows], shape

    def _log_selected(self, values: Values, latent: Inputs) -> Tensor:
        """Return each row's share of its unit's log probability of being selected."""
        terms = []
        for block, rows in self._selection_blocks:
            inputs = {key: pt.as_tensor(array) for key, array in block_inputs(block).items()}
            inputs |= {key: true[rows.T] for key, true in latent.items() if key.startswith("known_")}
            if "effect" in latent:
                inputs["effect"] = latent["effect"][block.units]
            terms.append(block.expression(values, inputs) + np.zeros(len(block.units)))
        units = np.concatenate([block.units for block, _ in self._selection_blocks])
        by_unit = pt.concatenate(terms)[np.argsort(units)]
        groups = self._rows.groups
        return by_unit if groups is None else (by_unit / groups.size)[groups.index]

    def _parameter_names(self, variables: Sequence[Variable], *, outcome: bool) -> list[str]:
        """Return the parameters of some true values' distributions, and perhaps the outcome's, in the model's order."""
        structure = self._structure
        wanted: set[str] = set()
        for variable in variables:
            wanted.update(structure.parameters_of(variable))
            if variable.measurement.assigns:
                wanted.update(map(variable.measurement.parameter, variable.measurement.learned))
        if outcome:
            wanted.update(structure.outcome.terms.names, structure.outcome.shape_names.values())
            for effects in structure.effects_on(None):
                wanted.update(effects.parameters)
            if structure.outcome.terms.within is not None:
                # The slope is centred by the true values' distribution.
                wanted.update(structure.parameters_of(structure.variables[0]))
        return [name for name in self._space.names if name in wanted]

    def _inputs(self, names: Sequence[str]) -> dict[str, Tensor]:
        """Return the inputs of a custom distribution: these parameters, and everything latent so far."""
        parameters = self._values.vector(names) if names else np.zeros(0)
        return {"parameters": parameters, **self._latent}

    def _simulator(self, names: Sequence[str], inputs: Inputs) -> Simulator:
        values = Values(names, inputs["parameters"])
        data = {**self._data, **self._slots(inputs)}
        known = {index: true for index, true in enumerate(self._true(inputs)) if true is not None}
        rows = self._rows
        return Simulator(self._structure, values, data, rows.constants, rows.groups, known, inputs.get("effect"))

    def _true_distribution(
        self, variable: Variable, rows: Array, start: Array, *, allow_builtin: bool, offset: Tensor = None
    ) -> Tensor:
        """Return the distribution of some rows' true values, plus any `offset`: PyMC's own, where that will do."""
        family = variable.family
        is_rounded = family.whole and family.continuous
        if allow_builtin and offset is None and not (self._selection_blocks or family.truncated or is_rounded):
            builtin = family.to_pymc(*self._predictor_and_shape(variable, self._values, self._latent, rows))
            if builtin is not None:
                return builtin
        return self._custom_true_distribution(variable, rows, start, offset)

    def _custom_true_distribution(self, variable: Variable, rows: Array, start: Array, offset: Tensor) -> Tensor:
        family, selection, variables = variable.family, self._structure.selection, self._structure.variables
        if selection is not None and selection.given_readings:
            selection = None
        if selection is None:
            names = self._parameter_names([variable], outcome=variable not in variables)
            label = family.label
        else:
            # The probability of selection averages over the later true values and the outcome.
            names = self._parameter_names(variables[variables.index(variable) :], outcome=True)
            label = f"{selection.label} {family.label}"

        def log_density(value: Tensor, inputs: Inputs) -> Tensor:
            values = Values(names, inputs["parameters"])
            true = value - inputs.get("offset", 0.0)
            in_population = family.log_density(true, *self._predictor_and_shape(variable, values, inputs, rows))
            if selection is None:
                return in_population
            given_this = {**inputs, f"known_{variable.index}": pt.zeros(len(self._rows.labels))[rows].set(true)}
            return in_population + (self._log_selected(values, given_this) - self._log_selected(values, inputs))[rows]

        def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
            simulator = self._simulator(names, inputs)
            if selection is None:
                true = family.draw(*simulator.distribution(variable, self._true(inputs)), rng)
            else:
                true = simulator.true_values(self._rows.outcome, rng)[variable.index]
            return true[rows] + inputs.get("offset", 0.0)

        inputs = self._inputs(names)
        if offset is not None:
            inputs["offset"] = offset
        is_discrete = family.whole or not family.continuous
        return custom(label, inputs, log_density, draw, start, whole=is_discrete and offset is None)

    def _register(self, name: str, distribution: Tensor, rows: Array, per: str | None = None, **options: Any) -> Tensor:
        """Add a variable over some of the rows, which may repeat; or over their groups of the factor `per`."""
        if per is None:
            labels, dim, positions = self._rows.labels, self._unit_dim, rows
        else:
            groups = self._rows.factors[per]
            labels, dim, positions = groups.labels, self._factor_dims[per], groups.index[rows]
        if not np.array_equal(positions, np.arange(len(labels))):
            dim = self._names.dimension(f"{name}_unit", labels[positions])
        return self._names.register(name, distribution, dim, **options)

    def _add_unknown(self, variable: Variable, name: str, rows: Array) -> Tensor:
        """Add some rows' true values as a free variable, within the bounds that their readings set."""
        family, measurement = variable.family, variable.measurement
        readings = self._rows.readings[variable.name]
        typical = {key: self._space[measurement.parameter(key)].start for key in measurement.learned}
        groups = self._sharing_groups(variable)
        if groups is None:
            start, lower, upper = (array[rows] for array in feasible(variable, readings, typical))
        else:
            by_group = feasible_by_group(variable, readings, groups, typical)
            start, lower, upper = (array[groups.index[rows]] for array in by_group)
        is_discrete = family.whole or not family.continuous
        is_bounded = measurement.direction or np.isfinite(upper).any() or measurement.censors
        transform = None if is_discrete else Between(lower, upper, spread_of(readings) / 2)
        distribution = self._true_distribution(variable, rows, start, allow_builtin=not (is_discrete or is_bounded))
        return self._register(name, distribution, rows, variable.per, default_transform=transform)

    def _add_known(self, variable: Variable, name: str, rows: Array, observed: Array, offset: Tensor = None) -> Tensor:
        """Add an observed variable that is some rows' true values plus any `offset`, and return the true values."""
        distribution = self._true_distribution(variable, rows, observed, allow_builtin=True, offset=offset)
        added = self._register(name, distribution, rows, variable.per, observed=observed.astype(distribution.dtype))
        return added if offset is None else added - offset

    def _first_settings(self, variable: Variable, rows: Array) -> dict[str, Tensor]:
        """Return the error's settings for the first reading in each of these rows."""
        readings = self._rows.readings[variable.name].take(rows)
        is_first = readings.present & (readings.present.cumsum(axis=1) == 1)
        return variable.measurement.each_setting(self._values, readings, is_first)

    def _add_exact(self, variable: Variable, name: str, rows: Array, known: Array) -> Tensor:
        """Add readings that have no noise, though they may have a shift, and return their true values."""
        if variable.measurement.assigns:
            return known
        shift = self._first_settings(variable, rows).get("mean", 0.0)
        if "mean" in variable.measurement.learned:
            return self._add_known(variable, name, rows, known, shift)
        return self._add_known(variable, name, rows, known + shift, shift if np.any(shift) else None)

    def _add_miscounted(self, variable: Variable, rows: Array) -> Tensor:
        """Add whole-numbered errors as variables, and then the readings given those. Return the true values."""
        measurement = variable.measurement
        assert isinstance(measurement, Miscount)
        amount = distributions.variable(measurement.distribution, self._first_settings(variable, rows), shape=len(rows))
        offset = -measurement.sign * self._register(f"miscount[{variable.name}]", amount, rows, variable.per)
        reading = self._rows.readings[variable.name].mean[rows]
        return self._add_known(variable, f"reading[{variable.name}]", rows, reading, offset)

    def _join(self, variable: Variable, parts: Sequence[_Part]) -> Tensor:
        """Add one variable that holds the true values of all the parts, in the order of the rows or of the groups."""
        rows = np.concatenate([rows for rows, _ in parts])
        if variable.per is None:
            dim, positions = self._unit_dim, rows
        else:
            dim, positions = self._factor_dims[variable.per], self._rows.factors[variable.per].index[rows]
        joined = pt.concatenate([pt.as_tensor(true) for _, true in parts])[np.argsort(positions)]
        return pm.Deterministic(self._names.free(f"true[{variable.name}]"), joined, dims=dim)

    def _add_true_values(self, variable: Variable) -> tuple[Tensor, Array]:
        """Add a true value, and return it by row, with a mask of the rows whose readings are still to be added.

        Rows where it is known are observed, each kind under its own name.
        """
        name, measurement = variable.name, variable.measurement
        readings = self._rows.readings[name]
        seen = seen_by_row(measurement, readings)
        known = measurement.known(readings)
        # Where a group has one true value, one of its rows stands for it.
        groups = self._sharing_groups(variable)
        leaders = np.arange(len(seen)) if groups is None else most_telling(seen, groups)
        # A continuous true value with a whole-numbered error can, given its reading, take only some values.
        on_lattice = np.zeros(len(seen), dtype=bool)
        if measurement.discrete and not variable.family.whole:
            on_lattice[leaders] = seen[leaders] == Seen.READ
        noisy = np.zeros(len(seen), dtype=bool)
        if not measurement.assigns:
            noisy = np.isin(seen, (Seen.READ, Seen.CENSORED, Seen.VALIDATED)) & ~on_lattice

        validated = leaders[seen[leaders] >= Seen.VALIDATED]
        exact = leaders[seen[leaders] == Seen.EXACT]
        miscounted = leaders[on_lattice[leaders]]
        unknown = leaders[(seen[leaders] <= Seen.MISSING) & ~on_lattice[leaders]]
        parts: list[_Part] = []
        if len(validated):
            parts.append((validated, self._add_known(variable, f"validated[{name}]", validated, known[validated])))
        if len(exact):
            label = "exact" if noisy.any() else "reading"
            parts.append((exact, self._add_exact(variable, f"{label}[{name}]", exact, known[exact])))
        if len(miscounted):
            parts.append((miscounted, self._add_miscounted(variable, miscounted)))
        if parts:
            if len(unknown):
                parts.append((unknown, self._add_unknown(variable, f"unknown[{name}]", unknown)))
            true = self._join(variable, parts)
        else:
            true = self._add_unknown(variable, f"true[{name}]", unknown)
        if groups is not None:
            true = true[groups.index]
        return true, noisy

    def add_variable(self, variable: Variable) -> None:
        """Add a true value and its readings."""
        readings = self._rows.readings[variable.name]
        true, noisy = self._add_true_values(variable)
        self._latent[f"known_{variable.index}"] = true.astype("float64")
        cells = readings.present & noisy[:, None]
        if readings.by_outcome is not None:
            self._after_outcome.append((variable, cells, true))
        elif noisy.any():
            self._add_readings(variable, cells, true)
        if readings.outside is not None:
            self._add_outside(variable, readings.outside)
        self._add_label_order(variable, readings)

    def _add_readings(self, variable: Variable, cells: Array, true: Tensor, outcome: Tensor = None) -> None:
        readings = self._rows.readings[variable.name]
        rows, observed = np.nonzero(cells)[0], readings.raw[cells]
        settings = variable.measurement.each_setting(self._values, readings.at_outcome(outcome), cells)
        given_earlier = self._errors.conditioned(variable, cells, true[rows], settings)
        distribution = _reading_distribution(variable.measurement, true[rows], given_earlier, observed)
        name = f"reading[{variable.name}]"
        added = self._register(name, distribution, rows, observed=observed.astype(distribution.dtype))
        self._errors.add(variable, cells, true[rows], settings, added)

    def _add_outside(self, variable: Variable, outside: Readings) -> None:
        """Add the readings of a validation study of other people."""
        name = f"outside[{variable.name}]"
        rows, observed = np.nonzero(outside.present)[0], outside.raw[outside.present]
        settings = variable.measurement.each_setting(self._values, outside, outside.present)
        true = pt.as_tensor(outside.validated[rows])
        distribution = _reading_distribution(variable.measurement, true, settings, observed)
        dim = self._names.dimension(f"{name}_unit", rows)
        self._names.register(name, distribution, dim, observed=observed.astype(distribution.dtype))

    def _add_label_order(self, variable: Variable, readings: Readings) -> None:
        """Add any penalty that keeps misclassified categories from swapping their labels."""
        measurement = variable.measurement
        if not isinstance(measurement, Misclassification):
            return
        settings = {key: self._values[measurement.parameter(key)] for key in measurement.learned}
        settings |= {key: np.nanmean(column) for key, column in readings.given.items()}
        penalty = measurement.log_penalty(settings)
        if penalty is not None:
            pm.Potential(self._names.free(f"label_order[{variable.name}]"), readings.count.sum() * penalty)

    def add_set_effect(self) -> None:
        """Add any effect of each matched set on its members' true values."""
        grouping, groups = self._structure.grouping, self._rows.groups
        if grouping is None or groups is None or grouping.effect_sd is None:
            return
        effect = pm.Normal.dist(0.0, self._values[grouping.effect_sd], shape=len(groups.labels))
        dim = self._names.dimension(grouping.name, groups.labels)
        name = f"{grouping.name}_effect"
        self._latent["effect"] = self._names.register(name, effect, dim, default_transform=Rescaled(None))

    def add_group_effects(self) -> None:
        """Add the group effects in their non-centred form, as functions of standard normals."""
        for effects in self._structure.effects:
            groups = self._rows.factors[effects.factor]
            dim = self._factor_dims[effects.factor]
            standardised = [
                self._names.register(name, pm.Normal.dist(shape=len(groups.labels)), dim) for name in effects.names("z")
            ]
            for name, effect in zip(effects.names("effect"), effects.of(self._values, standardised), strict=True):
                pm.Deterministic(self._names.free(name), effect, dims=dim)
            for slot, z in zip(effects.slots, standardised, strict=True):
                self._latent[slot] = z[groups.index]

    def add_outcome(self) -> None:
        outcome = self._structure.outcome
        if outcome.variable is not None:
            self.add_variable(outcome.variable)
            return
        if self._joint.coupling is not None:
            self._add_coupled_outcomes(self._joint.coupling)
            return
        selection = self._structure.selection
        distribution = self._population_outcome() if selection is None else self._selected_outcome()
        if outcome.is_pooled:
            members = add_pools(self._structure, self._rows, distribution, self._values, self._names, self._unit_dim)
            if isinstance(self._case_control, CaseControl):
                add_pool_outcomes(self._case_control, members, self._values, self._names)
            return
        observed = self._rows.outcome
        assert observed is not None
        dims = [self._unit_dim]
        if observed.ndim == 2:
            dims.append(self._names.dimension("occasion", self._rows.cell_labels))
        added = self._names.register(outcome.name, distribution, dims, observed=observed.astype(distribution.dtype))
        for variable, cells, true in self._after_outcome:
            self._add_readings(variable, cells, true, added)

    def _add_coupled_outcomes(self, coupling: Coupling) -> None:
        values, names, unit = self._values, self._names, self._unit_dim
        log_odds = self._context(values, self._latent).predictor(self._true(self._latent))
        if isinstance(coupling, PoolTests):
            add_tests(coupling, log_odds, values, names, unit, self._rows.labels)
            return
        assert isinstance(coupling, MatchedSets)
        cases = add_cases(coupling, self._joint.by_sets, log_odds, values, self._slots(self._latent), names, unit)
        for variable, cells, true in self._after_outcome:
            self._add_readings(variable, cells, true, cases)

    def _population_outcome(self) -> Tensor:
        """Return the outcome's distribution where there is no selection."""
        outcome, family = self._structure.outcome, self._structure.outcome.family
        context = self._context(self._values, self._latent)
        predictor = context.predictor(self._true(self._latent))
        if isinstance(self._case_control, CaseControl) and self._case_control.is_retrospective:
            return retrospective_members(self._case_control, predictor, context.given["sigma"], self._values)
        builtin = family.to_pymc(predictor, context.given)
        if builtin is not None:
            return builtin
        columns = {key: self._data[key].T for key in family.columns}

        def log_density(value: Tensor, inputs: Inputs) -> Tensor:
            return family.log_each(value, inputs["predictor"], {**columns, **inputs})

        def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
            return family.draw(inputs["predictor"], {**columns, **inputs}, rng)

        shape = {key: self._values[name] for key, name in outcome.shape_names.items()}
        assert self._rows.outcome is not None
        return custom(family.label, {"predictor": predictor, **shape}, log_density, draw, self._rows.outcome)

    def _selected_outcome(self) -> Tensor:
        """Return the outcome's distribution, given that its unit was selected."""
        family = self._structure.outcome.family
        names = self._parameter_names([], outcome=True)
        observed = self._rows.outcome
        assert observed is not None

        def log_density(value: Tensor, inputs: Inputs) -> Tensor:
            values = Values(names, inputs["parameters"])
            context = self._context(values, inputs)
            in_population = family.log_density(value, context.predictor(self._true(inputs)), context.given)
            return in_population - self._log_selected(values, inputs)

        def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
            return self._simulator(names, inputs).outcome(self._true(inputs), observed, rng)

        inputs = self._inputs(names)
        # Given the true values, the outcome does not depend on a set's effect.
        inputs.pop("effect", None)
        return custom(family.label, inputs, log_density, draw, observed, whole=True)

    def add_inclusion(self) -> None:
        """Add each row's probability of being selected, given its exact covariates, which estimates a population."""
        if self._selection_blocks and self._rows.groups is None:
            probability = pt.exp(self._log_selected(self._values, {}))
            pm.Deterministic(self._names.free("inclusion_probability"), probability, dims=self._unit_dim)
