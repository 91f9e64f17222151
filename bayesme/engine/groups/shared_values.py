"""One true value for each group, as a slot.

The slot is the value's distance from a fixed guess, in steps of about its uncertainty. So it is no standard normal,
and its term takes that density off again. Where the value is known the step is zero, and the slot is left idle.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Expression, Values
from bayesme.base.graphs.tensors import FAR, leading, log_normal
from bayesme.engine.context import Context
from bayesme.engine.export.starts import feasible_by_group, spread_of
from bayesme.engine.integration.groups.layout import Slot
from bayesme.engine.placing.readings import readings_as_normal, seen_by_row
from bayesme.engine.placing.true_values import approximate_mean_and_sd
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Structure, Variable
from bayesme.model.families.family import Given
from bayesme.model.families.mixture import NormalMixture
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group, most_telling
from bayesme.model.structure.grouping import Groups

# The limits of an idle slot on a lattice. It must integrate to one, so its spacing undoes the normal density.
_ONE_POINT = np.array([[0.0], [0.0], [np.sqrt(2 * np.pi)]])


def component_slot(variable: Variable) -> str:
    """Return the name of the slot that says from which normal of its mixture a group's true value comes."""
    return f"{variable.shared_prefix}component"


def _log_joint_with_component(
    family: NormalMixture, value: Tensor, component: Tensor, predictor: Tensor, shape: Given
) -> Tensor:
    """Return the log density of a true value together with its component."""
    normal, means, shapes, log_weights = family.split(predictor, shape, 0)
    is_chosen = pt.eq(leading(pt.arange(family.components), 0), component)
    mean, sd, log_weight = ((is_chosen * array).sum(axis=0) for array in (means, shapes["sigma"], log_weights))
    return log_weight + normal.log_density(value, mean, {"sigma": sd})


@dataclass(frozen=True)
class _SharedTerm:
    structure: Structure
    name: str
    seen: Seen
    as_normal: bool = False
    """Whether the density is replaced by a normal approximation."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        context = Context(self.structure, values, inputs)
        variable = self.structure.variable(self.name)
        return self._log_density(context, variable, context.shared[variable.index])

    def _log_density(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        raise NotImplementedError


class _ValueDensity(_SharedTerm):
    """The log density of a group's true value."""

    def _log_density(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        family = variable.family
        true = [context.shared.get(index) for index in range(len(self.structure.variables))]
        predictor, shape = context.distribution(variable, true)
        if not self.seen.uncertain:
            return family.log_density(value, predictor, shape)
        component = context.inputs.get(component_slot(variable))
        if component is not None:
            assert isinstance(family, NormalMixture)
            total = _log_joint_with_component(family, value, component, predictor, shape)
            total -= log_normal(component, 0.0, 1.0)
        elif self.as_normal:
            total = log_normal(family.working(value), *approximate_mean_and_sd(family, predictor, shape))
            if family.on_log_scale:
                total -= family.working(value)
        else:
            total = family.log_density(value, predictor, shape)
        # Change the variable to the slot, and take off the standard normal density that every slot is given.
        step = context.inputs[f"{variable.shared_prefix}step"]
        total += pt.log(step) - log_normal(context.inputs[variable.slot], 0.0, 1.0)
        return total + pt.log(value) if variable.slot_is_log else total


class _ReadingDensity(_SharedTerm):
    """The log density of a row's readings of its group's true value."""

    def _log_density(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        row = context.row(variable)
        settings = context.settings(variable)
        if self.as_normal:
            return log_normal(value, *readings_as_normal(variable.measurement, row, settings))
        return variable.measurement.log_density(value, row, settings, censored=self.seen != Seen.READ)


def _uncertainty(
    variable: Variable, readings: Readings, guess: Array, extent: Extent, typical: Mapping[str, float]
) -> Array:
    """Return about the SD of each group's true value, given its `readings`, which are by group."""
    measurement, read = variable.measurement, readings.is_read
    spread = np.ptp(extent.plausible) / 12 if np.isfinite(extent.plausible).all() else spread_of(readings)
    settings = {key: column[read] for key, column in readings.given.items()} | dict(typical)
    _, error_variance = measurement.moments(readings.mean[read], settings)
    variance = error_variance / readings.count[read]
    if measurement.on_log_scale:
        variance *= guess[read] ** 2
    if measurement.censors:
        # A reading beyond a limit says little of where the value is.
        variance[measurement.is_censored(readings)[read]] = np.inf
    variance = np.nan_to_num(variance, nan=np.inf).clip(1e-12 * spread**2)
    sd = np.full(len(guess), spread)
    sd[read] = (1 / variance + 1 / spread**2) ** -0.5
    return sd


class SharedValue:
    """What is known of one variable in each group, and where its slot ranges."""

    def __init__(self, variable: Variable, readings: Readings, groups: Groups, extent: Extent) -> None:
        measurement = variable.measurement
        self.variable = variable
        self.groups = groups
        self._readings = readings
        self._seen = seen_by_row(measurement, readings)
        self._leaders = most_telling(self._seen, groups)
        """For each group, the row that shows most of its true value."""

        group_readings = by_group(readings, groups)
        read = group_readings.is_read
        typical = {key: float(np.mean(ends)) for key, ends in extent.settings.items()}
        guess, lower, upper = feasible_by_group(variable, readings, groups, typical)
        step = _uncertainty(variable, group_readings, guess, extent, typical)
        guess = np.where(np.isnan(guess), np.mean(extent.plausible), guess)
        if measurement.discrete and not variable.family.whole:
            # The value is a whole number away from its reading, and so must the guess be, within its bounds.
            reading = readings.mean[self._leaders]
            guess[read] = (reading + np.round(guess - reading))[read]
            guess += np.ceil(lower - guess).clip(0) - np.ceil(guess - upper).clip(0)
        if variable.family.classes:
            step = np.ones(len(guess))
        if variable.slot_is_log:
            guess = np.maximum(guess, step)
            step = np.log1p(step / guess)
        # A power of two keeps a lattice of whole numbers exact.
        step = 2 ** np.round(np.log2(step))

        is_known = self._seen[self._leaders] > Seen.MISSING
        self.guess = np.where(is_known, measurement.known(readings)[self._leaders], guess)
        self.step = np.where(is_known, 0.0, step)
        if variable.slot_kind == "lattice":
            lower = guess + np.ceil(lower - guess - 1e-9)
            upper = guess + np.floor(upper - guess + 1e-9)
        # With no reading, a continuous value is not confined to the lattice, which then serves as a fine rule.
        spacing = np.where(read | variable.family.whole, 1 / step, 0.25)
        limits = np.array([(lower - guess) / step, (upper - guess) / step, spacing]).clip(-FAR, FAR)
        idle = _ONE_POINT if variable.slot_kind == "lattice" else [[-FAR], [FAR], [1.0]]
        self.limits = np.where(is_known, idle, limits)
        """The slot's lower bound, upper bound and lattice spacing, as (3, groups)."""

    def component_slots(self, factor: int) -> list[Slot]:
        """Return the slot of the value's component, if it is a mixture. No one normal would place its nodes well."""
        variable = self.variable
        count = variable.family.components
        if count == 1 or variable.slot_kind != "line":
            return []
        limits = np.where(self.step == 0, _ONE_POINT, [[0.0], [count - 1.0], [1.0]])
        return [Slot(component_slot(variable), factor, "components", limits, count)]

    def inputs(self, group_of_row: Array) -> dict[str, Array]:
        """Return what `Context.shared` reads, for rows in these groups."""
        is_exact = self._seen[self._leaders] == Seen.EXACT
        arrays = {"guess": self.guess, "step": self.step, "exact": is_exact.astype(float)}
        return {self.variable.shared_prefix + key: array[group_of_row] for key, array in arrays.items()}

    def _terms(self) -> list[tuple[type[_SharedTerm], Seen, Array]]:
        """Return each kind of term, with a mask of the rows that have it. A group's leader has its value's density."""
        measurement, seen = self.variable.measurement, self._seen
        is_leader = np.isin(np.arange(len(seen)), self._leaders)
        unknown = _ValueDensity, Seen.READ, is_leader & (seen <= Seen.MISSING)
        if measurement.assigns:
            return [unknown]
        censored = measurement.is_censored(self._readings)
        return [
            unknown,
            (_ValueDensity, Seen.KNOWN, is_leader & (seen > Seen.MISSING)),
            (_ReadingDensity, Seen.READ, np.isin(seen, (Seen.READ, Seen.VALIDATED)) & ~censored),
            (_ReadingDensity, Seen.CENSORED, np.isin(seen, (Seen.CENSORED, Seen.VALIDATED)) & censored),
        ]

    def blocks(self, structure: Structure, data: Mapping[str, Array]) -> list[tuple[Block, Expression]]:
        """Return blocks whose units are rows, each with a normal approximation to its expression."""
        variable = self.variable
        summary = variable.measurement.summarise(self._readings)
        data = {**data, **{variable.row_prefix + key: np.nan_to_num(array) for key, array in summary.items()}}
        blocks: list[tuple[Block, Expression]] = []
        for term, seen, has_term in self._terms():
            if has_term.any():
                expression = term(structure, variable.name, seen)
                block = Block(
                    expression, np.flatnonzero(has_term), {key: array[has_term] for key, array in data.items()}
                )
                blocks.append((block, replace(expression, as_normal=True)))
        return blocks
