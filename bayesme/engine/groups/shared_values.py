"""One true value for each group, as a slot.

The slot is the value's distance from a fixed guess, in steps of about its uncertainty. So it is no standard normal,
and its term takes that density off again. Where the value is known the step is zero, and the slot is left idle.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Expression, Values
from bayesme.base.graphs.tensors import FAR, log_normal
from bayesme.engine.context import Context
from bayesme.engine.export.starts import feasible_by_group, spread_of
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Structure, Variable
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group, most_telling
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class _SharedTerm:
    structure: Structure
    name: str
    seen: Seen
    rough: bool = False
    """It takes the density as normal."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        context, variable = Context(self.structure, values, inputs), self.structure.variable(self.name)
        return self._of(context, variable, context.shared[variable.index])

    def _of(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        raise NotImplementedError


class _ValueDensity(_SharedTerm):
    """The log density of a group's true value."""

    def _of(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        true = [context.shared.get(index) for index in range(len(self.structure.variables))]
        family, (predictor, shape) = variable.family, context.distribution(variable, true)
        if self.rough and self.seen.uncertain:
            total = log_normal(family.working(value), *family.roughly(predictor, shape))
            total -= family.working(value) if family.on_log_scale else 0.0
        else:
            total = family.log_density(value, predictor, shape)
        if not self.seen.uncertain:
            return total
        inputs = context.inputs
        total += pt.log(inputs[f"shared{variable.index}_step"]) - log_normal(inputs[variable.slot], 0.0, 1.0)
        return total + pt.log(value) if variable.slot_is_log else total


class _ReadingDensity(_SharedTerm):
    """The log density of a row's readings of it."""

    def _of(self, context: Context, variable: Variable, value: Tensor) -> Tensor:
        measurement, row, settings = variable.measurement, context.row(variable), context.settings(variable)
        if self.rough:
            return log_normal(value, *measurement.as_normal(row, settings))
        return measurement.log_density(value, row, settings, censored=self.seen != Seen.READ)


class SharedValue:
    """What is known of one variable in each group, and where its slot ranges."""

    def __init__(self, variable: Variable, readings: Readings, groups: Groups, extent: Extent) -> None:
        self.variable, self.groups, self._readings = variable, groups, readings
        measurement, own = variable.measurement, by_group(readings, groups)
        self._seen = measurement.seen(readings)
        self._rows = rows = most_telling(self._seen, groups)
        typical = {key: float(np.mean(ends)) for key, ends in extent.settings.items()}
        guess, lower, upper = feasible_by_group(variable, readings, groups, typical)
        spread = np.ptp(extent.plausible) / 12 if np.isfinite(extent.plausible).all() else spread_of(own)
        step, read, known = np.full(len(guess), spread), own.is_read, self._seen[rows] > Seen.MISSING
        settings = {**{key: x[read] for key, x in own.given.items()}, **typical}
        noise = measurement.moments(own.mean[read], settings)[1] / own.count[read]
        noise *= guess[read] ** 2 if measurement.on_log_scale else 1
        # A reading below a limit says little of where the value is.
        noise[measurement.is_censored(own)[read] & measurement.censors] = np.inf
        step[read] = (1 / np.nan_to_num(noise, nan=np.inf).clip(1e-12 * spread**2) + 1 / spread**2) ** -0.5
        guess = np.where(np.isnan(guess), np.mean(extent.plausible), guess)
        if measurement.discrete and not variable.family.whole:
            guess[read] = (readings.mean[rows] + np.round(guess - readings.mean[rows]))[read]
            guess += np.ceil(lower - guess).clip(0) - np.ceil(guess - upper).clip(0)
        if variable.family.classes:
            step = np.ones(len(guess))
        if variable.slot_is_log:
            guess = np.maximum(guess, step)
            step = np.log1p(step / guess)
        # A power of two keeps a lattice of whole numbers exact.
        step = 2 ** np.round(np.log2(step))
        self.guess, self.step = np.where(known, measurement.known(readings)[rows], guess), np.where(known, 0.0, step)
        if variable.slot_kind == "lattice":
            lower, upper = guess + np.ceil(lower - guess - 1e-9), guess + np.floor(upper - guess + 1e-9)
        # With no reading, a continuous value is not confined to the lattice, which then serves as a fine rule.
        spacing = np.where(read | variable.family.whole, 1 / step, 0.25)
        limits = np.array([(lower - guess) / step, (upper - guess) / step, spacing]).clip(-FAR, FAR)
        self.limits = np.where(known, [[-FAR], [FAR], [1.0]], limits)

    def inputs(self, group: Array) -> dict[str, Array]:
        """Return what `Context.shared` reads, for rows in these groups."""
        own = {"guess": self.guess, "step": self.step, "exact": (self._seen[self._rows] == Seen.EXACT) * 1.0}
        return {f"shared{self.variable.index}_{key}": array[group] for key, array in own.items()}

    def blocks(self, structure: Structure, data: Mapping[str, Array]) -> list[tuple[Block, Expression]]:
        """Return blocks whose units are rows, with their rough expressions."""
        variable, seen, leading = self.variable, self._seen, np.isin(np.arange(len(self._seen)), self._rows)
        wanted: list[tuple[type[_SharedTerm], Seen, Array]] = [
            (_ValueDensity, Seen.READ, leading & (seen <= Seen.MISSING))
        ]
        if not variable.measurement.assigns:
            censored = variable.measurement.is_censored(self._readings)
            wanted += [
                (_ValueDensity, Seen.KNOWN, leading & (seen > Seen.MISSING)),
                (_ReadingDensity, Seen.READ, np.isin(seen, (Seen.READ, Seen.VALIDATED)) & ~censored),
                (_ReadingDensity, Seen.CENSORED, np.isin(seen, (Seen.CENSORED, Seen.VALIDATED)) & censored),
            ]
        summary = variable.measurement.summarise(self._readings)
        data = {**data, **{f"u{variable.index}_{key}": np.nan_to_num(array) for key, array in summary.items()}}
        found: list[tuple[Block, Expression]] = []
        for term, kind, mask in (own for own in wanted if own[2].any()):
            exact, rough = (term(structure, variable.name, kind, flag) for flag in (False, True))
            found.append((Block(exact, np.flatnonzero(mask), {key: own[mask] for key, own in data.items()}), rough))
        return found
