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
from bayesme.model.error_models.base import bound
from bayesme.model.families.catalogue import FAMILIES, ON_LOG_SCALE
from bayesme.model.families.family import Family
from bayesme.model.measurement.miscount import Thinning
from bayesme.model.measurement.normal_error import BerksonError, NormalError
from bayesme.model.structure.grouping import Groups


def moment_estimates(readings: CovariateReadings) -> tuple[dict[str, float], dict[str, float]]:
    """Return a normal error's estimated mean and SD, and the degrees of freedom of each."""
    if not isinstance(readings.measurement, NormalError):
        return {}, {}
    return error_estimates.moment_estimates(readings.measurement, readings)


def _clear_of(values: Array, lower: float) -> Array:
    """Return the values, with any that are below or near a lower bound moved a little above it."""
    if np.isfinite(lower):
        lower = lower + 0.05 * max(np.median(values) - lower, values.std())
    return np.maximum(values, lower)


@dataclass(frozen=True)
class MomentEstimates:
    """A rough picture of one variable's true values, by the method of moments."""

    readings: CovariateReadings
    errors: Sequence[Parameter]
    domain: Domain
    covariates: Array
    """The exact covariates, with an intercept."""
    per: Groups | None = None
    """The groups that each have one true value. All the arrays here then run over them, and not over the rows."""

    def in_rows(self, values: Array) -> Array:
        return values if self.per is None else values[..., self.per.index]

    def from_rows[Table: (Array, pd.DataFrame)](self, values: Table) -> Table:
        return values if self.per is None else values.take(self.per.first, axis=0)

    @property
    def _learned(self) -> dict[str, Parameter]:
        return dict(zip(self.readings.learned, self.errors, strict=True))

    @cached_property
    def settings(self) -> dict[str, Array | float]:
        """Typical values of the error's settings, for the rows that have a reading."""
        given = {key: values[self.readings.is_read] for key, values in self.readings.given.items()}
        return given | {key: parameter.start for key, parameter in self._learned.items()}

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The 10% and 90% points of each error parameter's prior. Finer integration rules reach further."""
        ranges = {}
        for key, parameter in self._learned.items():
            low = high = parameter.start
            if parameter.prior_only:
                low, high = np.quantile(prior_draws(parameter), [0.1, 0.9])
            ranges[key] = (float(low), float(high))
        return ranges

    @cached_property
    def _side(self) -> Array:
        """1 for the rows whose readings are all below a detection limit, -1 if all are above one, and otherwise 0."""
        return np.trunc(self.readings.censored_side.sum(axis=1) / self.readings.count.clip(1))

    @cached_property
    def _looks_lognormal(self) -> bool:
        """Whether some readings are below a limit and they look lognormal, as concentrations mostly would."""
        read, values = self.readings.is_read, self.readings.mean
        if not (self._side > 0).any() or isinstance(self, LogMoments) or (values[read] <= 0).any():
            return False
        return self.domain.lower == 0 or looks_lognormal(values[read], self._side[read], self.covariates[read])

    @cached_property
    def _guesses_and_noise(self) -> tuple[Array, Array]:
        """Unbiased guesses at the true values, NaN where there is none; and the variance of the error in each."""
        readings, read = self.readings, self.readings.is_read
        shift, variance = readings.measurement.moments(readings.mean[read], self.settings)
        guesses = readings.mean
        if self._side.any():
            guesses = fill_censored(guesses, self._side, self.covariates, log=self._looks_lognormal)
            shift = readings.measurement.moments(guesses[read], self.settings)[0]
        guesses[read] += shift
        noise = np.zeros(len(read))
        if not isinstance(readings.measurement, BerksonError):
            noise[read] = variance / readings.count[read]
        is_validated = ~np.isnan(readings.validated)
        guesses[is_validated] = readings.validated[is_validated]
        noise[is_validated] = 0
        return guesses, noise

    @property
    def guesses(self) -> Array:
        return self._guesses_and_noise[0]

    @property
    def moments(self) -> tuple[Array, float]:
        return self.guesses, self.noise

    def residuals(self, family: Family) -> Residuals:
        """Return the guesses' residuals on the family's working scale, by row. A group's stands in its first row."""
        guesses, noise = self._guesses_and_noise
        if family.on_log_scale:
            guesses = np.log(np.where(np.isnan(guesses), np.nan, self.values(0.0)))
            noise = np.log1p(noise / self.values(0.0, shrunk=True) ** 2)
        residuals = Residuals.of(guesses, noise, self.covariates)
        if self.per is None:
            return residuals
        return Residuals(np.where(self.per.place == 0, self.in_rows(residuals.values), np.nan), self.in_rows(noise))

    @cached_property
    def noise(self) -> float:
        """The mean variance of the error in the guesses."""
        guesses, noise = self._guesses_and_noise
        return float(noise[~np.isnan(guesses)].mean())

    @cached_property
    def shift_sd(self) -> float:
        """How far the priors of the error parameters let all the true values move together."""
        reading, measurement = self.readings.mean[self.readings.is_read], self.readings.measurement
        sds = []
        for key, ends in self.ranges.items():
            shifts = [measurement.moments(reading, {**self.settings, key: end})[0].mean() for end in ends]
            # A normal's 10% and 90% points are 2.56 SDs apart.
            sds.append(np.ptp(shifts) / 2.56)
        return float(np.linalg.norm(np.nan_to_num(sds, posinf=0)))

    @cached_property
    def _fitted(self) -> Array:
        """The guesses as the exact covariates predict them."""
        known = ~np.isnan(self.guesses)
        return self.covariates @ solve(self.covariates[known], self.guesses[known])

    @cached_property
    def residual_variance(self) -> float:
        """The variance of the guesses, given the exact covariates."""
        degrees_of_freedom = max((~np.isnan(self.guesses)).sum() - self.covariates.shape[1], 1)
        return float(np.nansum((self.guesses - self._fitted) ** 2) / degrees_of_freedom)

    @property
    def reliability(self) -> float:
        return float(np.clip(1 - self.noise / max(self.residual_variance, 1e-300), 0.15, 1))

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        """Return a value for every row, within the formula's domain; `shrunk` towards what the covariates predict."""
        return _clear_of(self._completed(shrunk=shrunk), max(lower, self.domain.lower))

    def _completed(self, *, shrunk: bool) -> Array:
        """Return the guesses, with their gaps filled by what the covariates predict."""
        residuals = np.nan_to_num(self.guesses - self._fitted)
        if shrunk:
            residuals = residuals * self.reliability
        return self._fitted + residuals

    def shifted_values(self) -> Array:
        """Return `values`, as far off as the priors of the error let them all be."""
        return self.values() + self.shift_sd

    @property
    def _are_whole(self) -> bool:
        """Whether the readings and their error are whole numbers, so that the true values are too."""
        return self.readings.measurement.discrete and bool(table.is_whole(self.readings.raw).all())

    def default_family(self) -> str:
        if self._are_whole and np.nanmean(self.guesses) > 0:
            return self._default_count_family()
        is_positive = self.domain.lower == 0 or (self._looks_lognormal and np.nanmin(self.guesses) > 0)
        return "lognormal" if is_positive else "normal"

    def _default_count_family(self) -> str:
        readings = self.readings
        if readings.is_censored.mean() > 0.02:
            return "negative_binomial"
        margin = 2.5 * np.sqrt(2 / (~np.isnan(self.guesses)).sum())
        if self.errors:
            # A Poisson would let its own shape, and not the prior, decide how large the error is.
            dispersion = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
            return "negative_binomial" if dispersion > 1 - margin else "normal"
        overdispersion = self.residual_variance / (np.nanmean(self.guesses) + self.noise) - 1
        if overdispersion > margin:
            return "negative_binomial"
        return "poisson" if overdispersion > -margin else "normal"

    def family(self, name: str) -> Family:
        """Return the true values' family of this name, cut to what the floor and the formula allow."""
        readings, kind = self.readings, FAMILIES[name]
        whole = not kind.continuous or self._are_whole
        floor = bound(readings.error, "floor")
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
        """Return `shift_sd` on the family's working scale."""
        if not family.on_log_scale:
            return self.shift_sd
        values = self.values()
        return self.shift_sd / max(float(values.mean()), 0.1 * float(values.std()))


class LogMoments(MomentEstimates):
    """The picture under multiplicative error. Its `readings`, and all its moments, are of the logs."""

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        values = np.exp(self._completed(shrunk=shrunk))
        lower = max(lower, self.domain.lower)
        return _clear_of(values, lower) if lower > 0 else values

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
                "use 'lognormal'; or 'smooth', 'flexible' or 'mixture', which then describe its log."
            )
        return ON_LOG_SCALE[name](max(self.domain.lower, 0.0))

    def drift(self, family: Family) -> float:
        return self.shift_sd


class CategoryMoments(MomentEstimates):
    """The picture of a misclassified category, whose values are numbers that stand for its levels."""

    @cached_property
    def shift_sd(self) -> float:
        return 0.0

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {key: (parameter.start, parameter.start) for key, parameter in self._learned.items()}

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
