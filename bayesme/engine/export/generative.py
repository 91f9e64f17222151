"""A joint model as a generative PyMC model, in which every true value is a variable.

Where units were selected, each distribution is the population's given that. By Bayes's rule its density is the
population's times P(selected | this and what came before) / P(selected | what came before).
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values, block_inputs
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.context import Context
from bayesme.engine.export.pieces import Between, Inputs, Names, Rescaled, custom
from bayesme.engine.export.pools import add_pools
from bayesme.engine.export.priors import NamedValues, add_parameters
from bayesme.engine.export.starts import feasible, feasible_by_group, spread_of
from bayesme.engine.model import JointModel
from bayesme.engine.simulation import Simulator, exact_inputs
from bayesme.engine.structure import Variable
from bayesme.model.families.family import Given
from bayesme.model.measurement.measurement import Measurement, Seen
from bayesme.model.measurement.miscount import Miscount
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import most_telling
from bayesme.model.structure.selection import Selection


class _Builder:
    def __init__(self, joint: JointModel, space: ParameterSpace, level: int, names: Names) -> None:
        self._structure, self._rows, self._space, self._names = joint.structure, joint.rows, space, names
        self._values = NamedValues(add_parameters(space, as_data=False))
        self._data = exact_inputs(joint.structure, joint.rows)
        self._selection = [] if joint.structure.selection is None else joint.by_rows.selection_blocks(level)
        self._unit = names.dimension("unit", joint.rows.labels)
        self._latent: dict[str, Tensor] = {}
        """The group effects and the true values so far, by the names that the expressions give them."""
        self._waiting: list[tuple[Variable, Array, Tensor]] = []
        """The readings that depend on the outcome, and so follow it."""
        self._factors = {name: names.dimension(name, own.labels) for name, own in joint.rows.factors.items()}

    def _slots(self, latent: Inputs) -> dict[str, Tensor]:
        return {name: latent[name] for own in self._structure.effects for name in own.slots if name in latent}

    def _context(self, values: Values, latent: Inputs) -> Context:
        arrays = {**self._data, **self._rows.constants, **self._slots(latent)}
        return Context(self._structure, values, {key: pt.as_tensor(array) for key, array in arrays.items()})

    def _true(self, latent: Inputs) -> list[Tensor]:
        return [latent.get(f"known_{index}") for index in range(len(self._structure.variables))]

    def _distribution(self, variable: Variable, values: Values, latent: Inputs, rows: Array) -> tuple[Tensor, Given]:
        groups = self._rows.groups
        effect = latent["effect"][groups.index] if groups is not None and "effect" in latent else None
        predictor, shape = self._context(values, latent).distribution(variable, self._true(latent), effect)
        predictor = [own[rows] for own in predictor] if variable.family.several_predictors else predictor[rows]
        return predictor, {key: own[rows] if own.ndim else own for key, own in shape.items()}

    def _log_selected(self, values: Values, latent: Inputs) -> Tensor:
        """Return each row's share of its unit's log probability of being selected."""
        terms, groups = [], self._rows.groups
        for block, rows in self._selection:
            inputs = {key: pt.as_tensor(array) for key, array in block_inputs(block).items()}
            inputs |= {key: own[rows.T] for key, own in latent.items() if key.startswith("known_")}
            if "effect" in latent:
                inputs["effect"] = latent["effect"][block.units]
            terms.append(block.expression(values, inputs) + np.zeros(len(block.units)))
        total = pt.concatenate(terms)[np.argsort(np.concatenate([block.units for block, _ in self._selection]))]
        return total if groups is None else (total / groups.size)[groups.index]

    def _parameters(self, variables: Iterable[Variable], *, outcome: bool) -> list[str]:
        """Return the names of the parameters of some distributions, in the order of the model's."""
        wanted = {name for own in variables for name in self._structure.parameters_of(own)}
        wanted |= {
            own.measurement.parameter(k)
            for own in variables
            if own.measurement.assigns
            for k in own.measurement.learned
        }
        if outcome:
            wanted |= {name for own in self._structure.effects_on(None) for name in own.parameters}
            wanted |= {*self._structure.outcome.terms.names, *self._structure.outcome.shape_names.values()}
        return [name for name in self._space.names if name in wanted]

    def _inputs(self, names: Sequence[str]) -> dict[str, Tensor]:
        return {"parameters": self._values.vector(names) if names else np.zeros(0), **self._latent}

    def _simulator(self, names: Sequence[str], inputs: Inputs) -> Simulator:
        known = {index: own for index, own in enumerate(self._true(inputs)) if own is not None}
        values, rows = Values(names, inputs["parameters"]), self._rows
        data = {**self._data, **self._slots(inputs)}
        return Simulator(self._structure, values, data, rows.constants, rows.groups, known, inputs.get("effect"))

    def _true_values(
        self, variable: Variable, rows: Array, start: Array, *, plain: bool, offset: Tensor = None
    ) -> Tensor:
        """Return the distribution of some rows' true values, plus any `offset`. `plain` allows PyMC's own."""
        family, selected = variable.family, bool(self._selection)
        if plain and offset is None and not (selected or family.truncated or (family.whole and family.continuous)):
            own = family.to_pymc(*self._distribution(variable, self._values, self._latent, rows))
            if own is not None:
                return own
        variables = self._structure.variables
        later = variables[variables.index(variable) :] if selected else [variable]
        names = self._parameters(later, outcome=selected or variable not in variables)

        def log_density(value: Tensor, inputs: Inputs) -> Tensor:
            values, value = Values(names, inputs["parameters"]), value - inputs.get("offset", 0.0)
            total = family.log_density(value, *self._distribution(variable, values, inputs, rows))
            if not selected:
                return total
            with_this = {**inputs, f"known_{variable.index}": pt.zeros(len(self._rows.labels))[rows].set(value)}
            return total + (self._log_selected(values, with_this) - self._log_selected(values, inputs))[rows]

        def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
            simulator = self._simulator(names, inputs)
            if selected:
                true = simulator.true_values(self._rows.outcome, rng)[variable.index]
            else:
                true = family.draw(*simulator.distribution(variable, self._true(inputs)), rng)
            return true[rows] + inputs.get("offset", 0.0)

        inputs = self._inputs(names) | ({} if offset is None else {"offset": offset})
        label = f"{self._structure.selection.label if self._structure.selection else ''} {family.label}"
        return custom(
            label, inputs, log_density, draw, start, whole=(family.whole or not family.continuous) and offset is None
        )

    def _add(self, name: str, distribution: Tensor, rows: Array, per: str | None = None, **options: Any) -> Tensor:
        """Add a variable over some of the rows, which may repeat; or over their groups of the factor `per`."""
        labels, dims = self._rows.labels, self._unit
        if per is not None:
            labels, dims, rows = self._rows.factors[per].labels, self._factors[per], self._rows.factors[per].index[rows]
        if not np.array_equal(rows, np.arange(len(labels))):
            dims = self._names.dimension(f"{name}_unit", labels[rows])
        return self._names.register(name, distribution, dims, **options)

    def _add_unknown(self, variable: Variable, name: str, rows: Array) -> Tensor:
        readings, family = self._rows.readings[variable.name], variable.family
        typical = {key: self._space[variable.measurement.parameter(key)].start for key in variable.measurement.learned}
        if (groups := self._rows.factors.get(variable.per or "")) is None:
            start, lower, upper = (own[rows] for own in feasible(variable, readings, typical))
        else:
            start, lower, upper = (
                own[groups.index[rows]] for own in feasible_by_group(variable, readings, groups, typical)
            )
        whole = family.whole or not family.continuous
        transform = None if whole else Between(lower, upper, spread_of(readings) / 2)
        plain = not (whole or variable.measurement.direction or np.isfinite(upper).any())
        distribution = self._true_values(variable, rows, start, plain=plain)
        return self._add(name, distribution, rows, variable.per, default_transform=transform)

    def _add_known(self, variable: Variable, name: str, rows: Array, observed: Array, offset: Tensor = None) -> Tensor:
        distribution = self._true_values(variable, rows, observed, plain=True, offset=offset)
        found = self._add(name, distribution, rows, variable.per, observed=observed.astype(distribution.dtype))
        return found if offset is None else found - offset

    def add_variable(self, variable: Variable) -> None:
        """Add a true value and its readings. Rows where it is known are observed, each kind under its own name."""
        name, measurement, readings = variable.name, variable.measurement, self._rows.readings[variable.name]
        seen, known, parts = measurement.seen(readings), measurement.known(readings), []
        # Where a group has one true value, one of its rows stands for it.
        groups = self._rows.factors.get(variable.per or "")
        leaders = np.arange(len(seen)) if groups is None else most_telling(seen, groups)
        # A continuous true value with a whole-numbered error can, given its reading, take only some values.
        lattice = (seen == Seen.READ) & measurement.discrete & (not variable.family.whole)
        lattice &= np.isin(np.arange(len(seen)), leaders)
        noisy = np.isin(seen, (Seen.READ, Seen.CENSORED, Seen.VALIDATED)) & ~lattice & (not measurement.assigns)

        def where(mask: Array) -> Array:
            return leaders[mask[leaders]]

        def settings(rows: Array) -> dict[str, Tensor]:
            own = readings.take(rows)
            return measurement.each_setting(self._values, own, own.present & (own.present.cumsum(axis=1) == 1))

        if len(rows := where(seen >= Seen.VALIDATED)):
            parts.append((rows, self._add_known(variable, f"validated[{name}]", rows, known[rows])))
        if len(rows := where(seen == Seen.EXACT)) and measurement.assigns:
            parts.append((rows, known[rows]))
        elif len(rows):
            mean, label = settings(rows).get("mean", 0.0), "exact" if noisy.any() else "reading"
            observed = known[rows] + (0.0 if "mean" in measurement.learned else mean)
            offset = mean if "mean" in measurement.learned or np.any(mean) else None
            parts.append((rows, self._add_known(variable, f"{label}[{name}]", rows, observed, offset)))
        if len(rows := where(lattice)):
            assert isinstance(measurement, Miscount)
            amount = distributions.variable(measurement.distribution, settings(rows), shape=len(rows))
            offset = -measurement.sign * self._add(f"miscount[{name}]", amount, rows, variable.per)
            parts.append((rows, self._add_known(variable, f"reading[{name}]", rows, readings.mean[rows], offset)))
        rows = where((seen <= Seen.MISSING) & ~lattice)
        if not parts:
            true = self._add_unknown(variable, f"true[{name}]", rows)
        else:
            parts += [(rows, self._add_unknown(variable, f"unknown[{name}]", rows))] if len(rows) else []
            rows = np.concatenate([rows for rows, _ in parts])
            order = np.argsort(rows if groups is None else groups.index[rows])
            joined = pt.concatenate([pt.as_tensor(values) for _, values in parts])[order]
            dims = self._unit if variable.per is None else self._factors[variable.per]
            true = pm.Deterministic(self._names.free(f"true[{name}]"), joined, dims=dims)
        true = true if groups is None else true[groups.index]
        self._latent[f"known_{variable.index}"] = true.astype("float64")
        if readings.by_outcome is not None:
            self._waiting.append((variable, readings.present & noisy[:, None], true))
        elif noisy.any():
            self._add_readings(variable, readings.present & noisy[:, None], true)
        if (outside := readings.outside) is not None:
            distribution, rows = self._readings(measurement, outside, outside.present, pt.as_tensor(outside.validated))
            dims = self._names.dimension(f"outside[{name}]_unit", rows)
            observed = outside.raw[outside.present].astype(distribution.dtype)
            self._names.register(f"outside[{name}]", distribution, dims, observed=observed)
        each = {key: self._values[measurement.parameter(key)] for key in measurement.learned}
        each |= {key: np.nanmean(own) for key, own in readings.given.items()}
        if (penalty := measurement.log_penalty(each)) is not None:
            pm.Potential(self._names.free(f"label_order[{name}]"), readings.count.sum() * penalty)

    def _add_readings(self, variable: Variable, cells: Array, true: Tensor, outcome: Tensor = None) -> None:
        readings = self._rows.readings[variable.name]
        distribution, rows = self._readings(variable.measurement, readings.at_outcome(outcome), cells, true)
        observed = readings.raw[cells].astype(distribution.dtype)
        self._add(f"reading[{variable.name}]", distribution, rows, observed=observed)

    def _readings(
        self, measurement: Measurement, readings: Readings, cells: Array, true: Tensor
    ) -> tuple[Tensor, Array]:
        """Return the distribution of some cells, and their rows."""
        rows, observed = np.nonzero(cells)[0], readings.raw[cells]
        settings = measurement.each_setting(self._values, readings, cells)
        if (distribution := measurement.to_pymc(true[rows], settings)) is None:
            distribution = custom(
                type(measurement).__name__,
                {"true": true[rows].astype("float64"), **settings},
                lambda value, given: measurement.log_each(value, given["true"], {key: given[key] for key in settings}),
                lambda given, rng: measurement.draw(given["true"], {key: given[key] for key in settings}, rng),
                observed,
            )
        return distribution, rows

    def add_effect(self) -> None:
        grouping, groups = self._structure.grouping, self._rows.groups
        if grouping is not None and groups is not None and grouping.effect_sd is not None:
            effect = pm.Normal.dist(0.0, self._values[grouping.effect_sd], shape=len(groups.labels))
            dims = self._names.dimension(grouping.name, groups.labels)
            self._latent["effect"] = self._names.register(
                f"{grouping.name}_effect", effect, dims, default_transform=Rescaled(None)
            )

    def add_group_effects(self) -> None:
        """Add them in their non-centred form, as functions of standard normals."""
        for own in self._structure.effects:
            groups, dims = self._rows.factors[own.factor], self._factors[own.factor]
            standard = [self._names.register(n, pm.Normal.dist(shape=len(groups.labels)), dims) for n in own.names("z")]
            for name, effect in zip(own.names("effect"), own.of(self._values, standard), strict=True):
                pm.Deterministic(self._names.free(name), effect, dims=dims)
            self._latent |= {slot: z[groups.index] for slot, z in zip(own.slots, standard, strict=True)}

    def add_outcome(self) -> None:
        outcome, observed = self._structure.outcome, self._rows.outcome
        if outcome.variable is not None:
            self.add_variable(outcome.variable)
            return
        context = self._context(self._values, self._latent)
        family, dims = outcome.family, [self._unit]
        if self._structure.selection is None:
            predictor = context.predictor(self._true(self._latent))
            distribution = family.to_pymc(predictor, context.given)
            distribution = self._custom_outcome(predictor) if distribution is None else distribution
        else:
            distribution = self._selected_outcome(self._structure.selection)
        if outcome.measurement is not None:
            add_pools(self._structure, self._rows, distribution, self._values, self._names, self._unit)
            return
        assert observed is not None
        assert distribution is not None
        if observed.ndim == 2:
            dims.append(self._names.dimension("occasion", self._rows.cell_labels))
        added = self._names.register(outcome.name, distribution, dims, observed=observed.astype(distribution.dtype))
        for waiting in self._waiting:
            self._add_readings(*waiting, added)

    def _custom_outcome(self, predictor: Tensor) -> Tensor:
        outcome, family = self._structure.outcome, self._structure.outcome.family
        columns = {key: self._data[key].T for key in family.columns}
        assert self._rows.outcome is not None
        return custom(
            family.label,
            {"predictor": predictor, **{key: self._values[name] for key, name in outcome.shape_names.items()}},
            lambda value, given: family.log_each(value, given["predictor"], {**columns, **given}),
            lambda given, rng: family.draw(given["predictor"], {**columns, **given}, rng),
            self._rows.outcome,
        )

    def _selected_outcome(self, selection: Selection) -> Tensor:
        family, observed, names = self._structure.outcome.family, self._rows.outcome, self._parameters([], outcome=True)
        assert observed is not None

        def log_density(value: Tensor, inputs: Inputs) -> Tensor:
            context = self._context(values := Values(names, inputs["parameters"]), inputs)
            total = family.log_density(value, context.predictor(self._true(inputs)), context.given)
            return total - self._log_selected(values, inputs)

        def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
            return self._simulator(names, inputs).outcome(self._true(inputs), observed, rng)

        inputs = {key: own for key, own in self._inputs(names).items() if key != "effect"}
        return custom(family.label, inputs, log_density, draw, observed, whole=True)

    def add_inclusion(self) -> None:
        """Add each row's probability of being selected, given its exact covariates, which estimates a population."""
        if self._selection and self._rows.groups is None:
            probability = pt.exp(self._log_selected(self._values, {}))
            pm.Deterministic(self._names.free("inclusion_probability"), probability, dims=self._unit)


def generative_model(joint: JointModel, space: ParameterSpace, level: int) -> pm.Model:
    """Return the model in PyMC. Only the probability of selection is integrated, by the rule of this `level`."""
    with pm.Model() as model:
        builder = _Builder(joint, space, level, Names(model))
        builder.add_effect()
        builder.add_group_effects()
        for variable in joint.structure.variables:
            builder.add_variable(variable)
        builder.add_outcome()
        builder.add_inclusion()
    return model
