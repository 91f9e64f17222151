"""A rough picture of the true values, from which their default models, priors and starts are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.linear import solve
from bayesme.base.parameters.space import Parameter
from bayesme.building.readings import CovariateReadings, on_log_scale
from bayesme.building.rough import error_estimates
from bayesme.building.rough.censoring import fill_censored, looks_lognormal
from bayesme.building.rough.error_defaults import prior_draws
from bayesme.building.rough.residuals import Residuals
from bayesme.data import table
from bayesme.formula.design_matrix import filled
from bayesme.formula.domain import Domain
from bayesme.model.families.catalogue import FAMILIES, ON_LOG_SCALE
from bayesme.model.families.family import Family
from bayesme.model.measurement.miscount import Thinning
from bayesme.model.measurement.normal_error import BerksonError, NormalError
from bayesme.model.structure.grouping import Groups


def moment_estimates(readings: CovariateReadings) -> tuple[dict[str, float], dict[str, float]]:
    """Return a normal error's estimated mean and SD, and the degrees of freedom of each."""
    measurement = readings.measurement
    return error_estimates.moment_estimates(measurement, readings) if isinstance(measurement, NormalError) else ({}, {})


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
    def _below(self) -> Array:
        """The rows whose readings are all below a detection limit."""
        return self.readings.is_read & (self.readings.below_limit | ~self.readings.present).all(axis=1)

    @cached_property
    def _looks_lognormal(self) -> bool:
        """Whether readings that have a limit do, as concentrations mostly would."""
        read, values = self.readings.is_read, self.readings.mean
        if not self._below.any() or isinstance(self, LogMoments) or (values[read] <= 0).any():
            return False
        return self.domain.lower == 0 or looks_lognormal(values[read], self._below[read], self.covariates[read])

    @cached_property
    def _guesses(self) -> tuple[Array, Array]:
        readings, read = self.readings, self.readings.is_read
        shift, variance = readings.measurement.moments(readings.mean[read], self.settings)
        guesses, noise = readings.mean, np.zeros(len(read))
        if self._below.any():
            guesses = fill_censored(guesses, self._below, self.covariates, log=self._looks_lognormal)
            shift = readings.measurement.moments(guesses[read], self.settings)[0]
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
        return self._inside(self._completed(shrunk=shrunk), max(lower, self.domain.lower))

    def _completed(self, *, shrunk: bool) -> Array:
        fitted = self._fitted[0]
        return fitted + np.nan_to_num(self.moments[0] - fitted) * (self.reliability if shrunk else 1)

    def shifted_values(self) -> Array:
        """Return `values`, as far off as the priors of the error let them all be."""
        return self.values() + self.shift_sd

    def default_family(self) -> str:
        readings = self.readings
        guesses = self.moments[0]
        mean, count = float(np.nanmean(guesses)), int((~np.isnan(guesses)).sum())
        if not (readings.measurement.discrete and table.is_whole(readings.raw).all() and mean > 0):
            positive = self.domain.lower == 0 or (self._looks_lognormal and np.nanmin(guesses) > 0)
            return "lognormal" if positive else "normal"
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

    def regressors(self, family: Family) -> list[Array]:
        """Return the columns by which a later true value is regressed on this one."""
        return family.regressors(self.values(0.0 if family.on_log_scale else -np.inf))

    def drift(self, family: Family) -> float:
        level = max(float(self.values().mean()), 0.1 * float(self.values().std()))
        return self.shift_sd / (level if family.on_log_scale else 1)


class LogMoments(MomentEstimates):
    """For multiplicative error. Its `readings`, and all its moments, are of the logs."""

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        values, lower = np.exp(self._completed(shrunk=shrunk)), max(lower, self.domain.lower)
        return self._inside(values, lower) if lower > 0 else values

    def shifted_values(self) -> Array:
        return self.values() * np.exp(self.shift_sd)

    def residuals(self, family: Family) -> Residuals:
        return super().residuals(FAMILIES["normal"]())

    def default_family(self) -> str:
        return "lognormal"

    def family(self, name: str) -> Family:
        if name not in ON_LOG_SCALE:
            raise ModelError(
                f"Under scale='log' the true {self.readings.name!r} is positive, so it cannot be {name!r}. In latent=, "
                "use 'lognormal'; or 'flexible' or 'mixture', which then describe its log."
            )
        return ON_LOG_SCALE[name](max(self.domain.lower, 0.0))

    def drift(self, family: Family) -> float:
        return self.shift_sd


class CategoryMoments(MomentEstimates):
    """For a misclassified category, whose values are numbers that stand for its levels."""

    @cached_property
    def shift_sd(self) -> float:
        return 0.0

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {key: (own.start, own.start) for key, own in zip(self.readings.learned, self.errors, strict=True)}

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        return filled(self.readings.typical, Domain()).round()


def rough_picture(
    readings: CovariateReadings, domain: Domain, covariates: Array, per: Groups | None
) -> MomentEstimates:
    measurement, errors = readings.measurement, readings.error_parameters
    if readings.levels is not None:
        return CategoryMoments(readings, errors, domain, covariates, per)
    aligned = readings.aligned()
    if not measurement.on_log_scale:
        return MomentEstimates(aligned, errors, domain, covariates, per)
    return LogMoments(on_log_scale(aligned), errors, domain, covariates, per)
