"""Default true-value models, priors and starting values, from moments of the readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import independent, solve
from bayesme.base.parameters.defaults import PRIOR_WIDTH, coefficient_parameters
from bayesme.base.parameters.space import Parameter
from bayesme.components.families.catalogue import FAMILIES
from bayesme.components.families.family import Family, ShapeEstimates
from bayesme.components.measurement.columns import CovariateReadings
from bayesme.components.measurement.measurement import prior_draws
from bayesme.components.measurement.miscount import Thinning
from bayesme.components.measurement.normal_error import BerksonError, NormalError
from bayesme.components.ordinary.glm import Glm
from bayesme.components.structure.group_effects import GroupEffects
from bayesme.components.structure.grouping import Groups
from bayesme.data import table
from bayesme.designs.regression.lattice import with_guesses
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.domain import Domain
from bayesme.joint.choosing.residuals import Residuals
from bayesme.joint.defaults import true_value_parameters
from bayesme.joint.structure import Structure, Variable


def moment_estimates(readings: CovariateReadings) -> tuple[dict[str, float], dict[str, float]]:
    """Return a normal error's estimated mean and SD, and the degrees of freedom of each."""
    measurement = readings.measurement
    return measurement.moment_estimates(readings) if isinstance(measurement, NormalError) else ({}, {})


def error_parameters(readings: CovariateReadings) -> list[Parameter]:
    """Return the error model's parameters that are not given as numbers or columns."""
    spread = float(np.nanstd(readings.raw))
    return readings.measurement.parameters(readings, spread, moment_estimates(readings)[0].get("sd", 0.0))


@dataclass(frozen=True)
class MomentEstimates:
    """A rough picture of one variable's true values, by the method of moments."""

    readings: CovariateReadings
    errors: Sequence[Parameter]
    domain: Domain
    covariates: Array
    """The exact ones, with an intercept."""
    per: Groups | None = None
    """The groups that each have one true value. All the arrays here then run over them, and not over the rows."""

    def in_rows(self, values: Array) -> Array:
        return values if self.per is None else values[..., self.per.index]

    def from_rows[Table: (Array, pd.DataFrame)](self, values: Table) -> Table:
        return values if self.per is None else values.take(self.per.first, axis=0)

    @cached_property
    def settings(self) -> dict[str, Array | float]:
        """Typical values, for the rows that have a reading."""
        learned = {key: parameter.start for key, parameter in zip(self.readings.learned, self.errors, strict=True)}
        return {key: values[self.readings.is_read] for key, values in self.readings.given.items()} | learned

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The 10% and 90% points of each error parameter's prior. Finer integration rules reach further."""
        ends = [np.quantile(prior_draws(p), [0.1, 0.9]) if p.prior_only else (p.start, p.start) for p in self.errors]
        return {key: (float(low), float(high)) for key, (low, high) in zip(self.readings.learned, ends, strict=True)}

    @cached_property
    def _guesses(self) -> tuple[Array, Array]:
        readings, read = self.readings, self.readings.is_read
        shift, variance = readings.measurement.moments(readings.mean[read], self.settings)
        guesses, noise = readings.mean, np.zeros(len(read))
        guesses[read] += shift
        noise[read] = variance / readings.count[read] * (not isinstance(readings.measurement, BerksonError))
        validated = ~np.isnan(readings.validated)
        guesses[validated], noise[validated] = readings.validated[validated], 0
        return guesses, noise

    @cached_property
    def moments(self) -> tuple[Array, float]:
        """Unbiased guesses at the true values, NaN where there is none, and the mean variance of their error."""
        guesses, noise = self._guesses
        return guesses, float(noise[~np.isnan(guesses)].mean())

    def residuals(self, family: Family) -> Residuals:
        """Return them on the family's working scale, by row. A group's stands in its first row."""
        guesses, noise = self._guesses
        if family.on_log_scale:
            values = np.where(np.isnan(guesses), np.nan, self.values(0.0))
            guesses, noise = np.log(values), np.log1p(noise / self.values(0.0, shrunk=True) ** 2)
        found = Residuals.of(guesses, noise, self.covariates)
        if self.per is None:
            return found
        return Residuals(np.where(self.per.place == 0, self.in_rows(found.values), np.nan), self.in_rows(noise))

    @property
    def noise(self) -> float:
        return self.moments[1]

    @cached_property
    def shift_sd(self) -> float:
        """How far the priors of the error parameters let all the true values move together."""
        reading, measurement = self.readings.mean[self.readings.is_read], self.readings.measurement
        reach = [
            np.ptp([measurement.moments(reading, {**self.settings, key: end})[0].mean() for end in ends]) / 2.56
            for key, ends in self.ranges.items()
        ]
        return float(np.linalg.norm(np.nan_to_num(reach, posinf=0)))

    @cached_property
    def _fitted(self) -> tuple[Array, float]:
        guesses = self.moments[0]
        known = ~np.isnan(guesses)
        columns = self.covariates
        fitted = columns @ solve(columns[known], guesses[known])
        return fitted, float(np.nansum((guesses - fitted) ** 2) / max(known.sum() - columns.shape[1], 1))

    @property
    def residual_variance(self) -> float:
        """Of the guesses, given the exact covariates."""
        return self._fitted[1]

    @property
    def reliability(self) -> float:
        return float(np.clip(1 - self.noise / max(self.residual_variance, 1e-300), 0.15, 1))

    def _inside(self, values: Array, lower: float) -> Array:
        return np.maximum(
            values,
            lower + 0.05 * max(np.median(values) - lower, values.std()) if np.isfinite(lower) else lower,
        )

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        """A value for every row, within the formula's domain; `shrunk` towards what the covariates predict."""
        fitted = self._fitted[0]
        residuals = np.nan_to_num(self.moments[0] - fitted) * (self.reliability if shrunk else 1)
        return self._inside(fitted + residuals, max(lower, self.domain.lower))

    def default_family(self) -> str:
        readings = self.readings
        guesses = self.moments[0]
        mean, count = float(np.nanmean(guesses)), int((~np.isnan(guesses)).sum())
        if not (readings.measurement.discrete and table.is_whole(readings.raw).all() and mean > 0):
            return "lognormal" if self.domain.lower == 0 else "normal"
        if readings.is_censored.mean() > 0.02:
            return "negative_binomial"
        margin = 2.5 * np.sqrt(2 / count)
        if self.errors:
            # A Poisson would let its own shape, and not the prior, decide how large the error is.
            spread = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
            return "negative_binomial" if spread > 1 - margin else "normal"
        excess = self.residual_variance / (mean + self.noise) - 1
        return "negative_binomial" if excess > margin else "poisson" if excess > -margin else "normal"

    def family(self, name: str) -> Family:
        """Return the true values' family of this name, cut to what the floor and the formula allow."""
        readings, kind = self.readings, FAMILIES[name]
        whole = not kind.continuous or (readings.measurement.discrete and bool(table.is_whole(readings.raw).all()))
        floor = getattr(readings.error, "floor", None)
        limits = [self.domain, Domain(-np.inf if floor is None else floor, True)]
        if not kind.continuous or kind.on_log_scale or isinstance(readings.measurement, Thinning):
            limits.append(Domain(0.0, closed=not kind.on_log_scale))
        return kind(max(limit.least_whole if whole else limit.lower for limit in limits), whole)

    def working_values(self, family: Family) -> Array:
        return family.working(self.values(0.0 if family.on_log_scale else -np.inf))

    def parameters(self, variable: Variable, columns: Array, groups: GroupEffects) -> list[Parameter]:
        """Return those of the true value's own model, which regresses on `columns`."""
        level = max(float(self.values().mean()), 0.1 * float(self.values().std()))
        drift = self.shift_sd / (level if variable.family.on_log_scale else 1)
        guesses = self.working_values(variable.family)
        effects = groups.parameters(float(guesses.std()) if variable.family.continuous else 1.0, variable.name)
        return true_value_parameters(variable, columns, guesses, self.reliability, drift) + effects


def outcome_parameters(
    design: DesignMatrix, glm: Glm, structure: Structure, moments: Sequence[MomentEstimates], groups: GroupEffects
) -> list[Parameter]:
    """Return the coefficients, the shape and the group effects' SDs of the outcome's model."""
    family, data = structure.outcome.family, glm.data

    def matrix(values: Sequence[Array]) -> Array:
        return design.matrix(design.inputs, [rough.in_rows(own) for rough, own in zip(moments, values, strict=True)])

    guessed = matrix([rough.values() for rough in moments])
    if len(independent(guessed[:-1].T)) < len(design.names):
        guessed = design.matrix(design.inputs, design.typical)
    shrunk = matrix([rough.values(shrunk=True) for rough in moments])[None]
    fitted = glm.fit(shrunk, tolerance=1e-3)
    centres, spread = family.typical(data["y"], data, guessed[-1])
    intercept = design.names.index("Intercept") if design.has_intercept else None
    every = structure.outcome.terms.names
    found = dict(zip(glm.estimated(every), fitted.values[0], strict=False))
    starts = np.array([found.get(name, 0.0) for name in every]).reshape(len(centres), -1)
    usable = fitted.converged[0] and not glm.separated(shrunk, fitted).any()
    if not usable or len(independent(shrunk[0, :-1].T)) < len(design.names):
        starts = np.outer(centres, np.array(design.names) == "Intercept")
    moved = matrix([rough.values() + rough.shift_sd for rough in moments])
    drifts = np.abs(starts @ (moved - matrix([rough.values() for rough in moments]))[:-1].mean(axis=1))
    # In log odds for one SD. The usual width would add to the logistic's upward bias in small samples.
    parameters, width = [], 1.5 if family.link == "logit" else PRIOR_WIDTH
    for names, start, centre, drift in zip(structure.outcome.terms.coefficients, starts, centres, drifts, strict=True):
        parameters += coefficient_parameters(
            names,
            guessed[:-1].T,
            start,
            intercept=intercept,
            centre=centre,
            spread=spread,
            drift=drift,
            slope_width=width,
        )
    whole, is_binary = any(own.family.whole for own in structure.variables), np.isin(data["y"], (0, 1)).all()
    if whole and family.can_be_precise and len(starts) == 1 and not is_binary:
        suggested, precision = glm.family.as_normal(data["y"], {**data, **dict.fromkeys(family.keys, 1e-3 * spread)})
        parameters = with_guesses(parameters, shrunk[0], suggested, precision + np.zeros(len(suggested)))
    # The regression's last value is a variance or a dispersion, if the family has one.
    last, ceiling = (
        float(np.r_[0, fitted.values[0]][-1]),
        spread if design.has_intercept else float(np.hypot(spread, centres[0])),
    )
    shape = ShapeEstimates(0.8 * abs(last) ** 0.5, ceiling, dispersion=last)
    return (
        parameters
        + family.shape_parameters(structure.outcome.shape_names, shape, "outcome")
        + groups.parameters(spread)
    )
