"""Normal error: g(reading) = mean + slope * g(true) + shifts + Normal(0, sd), independently for each replicate.

g is the log or nothing, and each setting may differ by reading. A reading at or beyond a detection limit counts by the
normal's tail there. A replicate that is unbiased has no mean, slope or shifts, and an SD of its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import FAR, capped_exp, log_normal, log_phi, weighted
from bayesme.base.moments import row_means
from bayesme.model.measurement.measurement import Measurement, Settings, by_cell
from bayesme.model.measurement.normal_density import TINY, NormalReadings, summary_from_readings
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.replicate_sums import (
    log_scatter,
    summarise_replicates,
    summarise_shifted_columns,
    summary_from_sums,
)


@dataclass(frozen=True, kw_only=True)
class NormalError(Measurement):
    shifted: tuple[str, ...] = ()
    """The replicate columns that have a shift."""
    depends: tuple[str, ...] = ()
    """The columns of `Readings.terms`, each of which has a shift too."""
    sd_columns: tuple[str, ...] = ()
    """The columns of `Readings.sd_terms`, each of which has a slope in the log of the SD."""
    sloped: bool = False
    """The slope is a setting, and not one. `Readings.column` then marks any unbiased replicates."""
    log: bool = False
    """g is the log."""
    logs_taken: bool = False
    """g was the log, and the readings and true values have since been replaced by their logs."""
    limited: bool = False
    """Some readings have a detection limit, below or above."""
    noisy: bool = True
    """Some censored reading has an SD above zero."""

    normal = True

    @property
    def is_general(self) -> bool:
        """Whether it has a slope, covariates, a log scale or a detection limit."""
        return bool(self.sloped or self.depends or self.sd_columns or self.log or self.logs_taken or self.limited)

    @property
    def is_plain(self) -> bool:
        """Whether it is classical error with at most a mean and shifted replicates. A subclass never is."""
        return type(self) is NormalError and not self.is_general

    @property
    def equation(self) -> str:
        scale = "log " if self.log else ""
        line = "mean + slope * " if self.sloped else ""
        shifts = " + shifts" if self.depends else ""
        return f"{scale}reading = {line}{scale}true{shifts} + normal error"

    @property
    def on_log_scale(self) -> bool:
        return self.log

    @property
    def censors(self) -> bool:
        return self.limited

    @property
    def shift_names(self) -> list[str]:
        return [f"error_shift[{self.name}, {column}]" for column in (*self.shifted, *self.depends)]

    @property
    def sd_slope_names(self) -> list[str]:
        return [f"error_log_sd_ratio[{self.name}, {column}]" for column in self.sd_columns]

    # The scale on which the error is added.

    def working(self, value: Tensor) -> Tensor:
        """Return g(value)."""
        xp = backend(value)
        return xp.log(xp.maximum(value, 1e-300)) if self.log else value

    def natural(self, working: Tensor) -> Tensor:
        """Return the value of which `working` is g."""
        return capped_exp(working) if self.log else working

    def linearised[AnyReadings: Readings](self, readings: AnyReadings) -> AnyReadings:
        """Return the readings, with their limits and true values, on the scale on which the error is added."""
        if not self.log:
            return readings
        changes: dict[str, Any] = {}
        for key in ("raw", "limits", "upper_limits", "true_values"):
            if getattr(readings, key) is not None:
                changes[key] = self.working(getattr(readings, key))
        if readings.outside is not None:
            changes["outside"] = self.linearised(readings.outside)
        return replace(readings, **changes)

    # What each row shows.

    def unbiased(self, readings: Readings) -> Array:
        """Return which of (rows, replicates) have classical error alone, beside a reading with a slope."""
        if readings.column is None or not self.sloped:
            return np.zeros(readings.raw.shape, dtype=bool)
        return readings.column > 0

    def as_read(self, readings: Readings) -> Array:
        if not self.sloped:
            return readings.mean
        return row_means(np.where(self.unbiased(readings), np.nan, readings.raw))

    def is_exact(self, readings: Readings) -> Array:
        return (is_noiseless(readings) & ~readings.at_limit).any(axis=1)

    def is_censored(self, readings: Readings) -> Array:
        return readings.at_limit.any(axis=1)

    def known(self, readings: Readings) -> Array:
        exact = is_noiseless(readings) & ~readings.at_limit
        if not exact.any():
            return readings.validated
        first_exact = less_given_mean(readings)[np.arange(len(exact)), exact.argmax(axis=1)]
        return np.where(exact.any(axis=1) & ~readings.is_validated, first_exact, readings.validated)

    # The settings of each reading.

    def _shift_design(self, readings: Readings) -> Tensor:
        """Return what each of `shift_names` multiplies, as (rows, replicates, shifts)."""
        if not self.shifted:
            return readings.terms
        indicators = np.eye(len(self.shifted) + 1)[readings.column, 1:]
        if readings.terms is None:
            return indicators
        return backend(readings.terms).concatenate([indicators, readings.terms], axis=-1)

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        settings = super().settings(values, row)
        if self.shift_names:
            settings["shifts"] = values.vector(self.shift_names)
        if self.sd_columns:
            settings["sd_slopes"] = values.vector(self.sd_slope_names)
        return settings

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        settings = super().each_setting(values, readings, cells)
        if self.shift_names:
            shift = self._shift_design(readings)[np.nonzero(cells)] @ values.vector(self.shift_names)
            settings["mean"] = settings.get("mean", 0.0) + shift
        if readings.sd_terms is not None:
            settings = _with_sd_ratio(settings, readings.sd_terms[cells] @ values.vector(self.sd_slope_names))
        if "unbiased_sd" in settings:
            settings = _with_unbiased(settings, 1.0 * by_cell(self.unbiased(readings), cells, values))
        if self.limited:
            for key, limits, far in [("limit", readings.limits, -FAR), ("upper_limit", readings.upper_limits, FAR)]:
                settings[key] = (
                    np.float64(far) if limits is None else np.nan_to_num(by_cell(limits, cells, values), nan=far)
                )
        return settings

    def readings_in_graph(self, row: Settings, settings: Settings, *, limits_too: bool = False) -> NormalReadings:
        """Return the readings with their settings, as (replicates, rows)."""
        by_reading = dict(settings)
        if self.shift_names:
            by_reading["mean"] = settings["mean"] + weighted(settings["shifts"], row["terms"].T)
        if self.sd_columns:
            by_reading = _with_sd_ratio(by_reading, weighted(settings["sd_slopes"], row["sd_terms"].T))
        if "unbiased_sd" in settings:
            by_reading = _with_unbiased(by_reading, row["unbiased"])
        if "sd" not in self.learned:
            by_reading["sd"] = pt.maximum(by_reading["sd"], TINY)
        counted = row["kept"] + pt.abs(row["side"]) if limits_too else row["kept"]
        return NormalReadings(row["values"], by_reading, counted, has_replicates=True)

    # The likelihood.

    def replicates(self, readings: Readings) -> dict[str, Array]:
        """Return `summarise_replicates`, with any known mean taken off. A learned SD counts as one."""
        return summarise_replicates(less_given_mean(readings), readings.setting("sd", 1.0))

    def summarise(self, readings: Readings) -> dict[str, Array]:
        return self.arrays_by_reading(readings) if self.is_general else self._sums_by_row(readings)

    def _sums_by_row(self, readings: Readings) -> dict[str, Array]:
        sums = self.replicates(readings)
        if "sd" not in self.learned:
            sums["constant"] = log_scatter(sums.pop("count"), sums.pop("squares"), sums["constant"], 1.0)
        if readings.column is not None:
            sums |= summarise_shifted_columns(readings, sums, len(self.shifted))
        return sums

    def arrays_by_reading(self, readings: Readings) -> dict[str, Array]:
        kept = readings.present & ~readings.at_limit
        values = np.nan_to_num(self.working(readings.raw))
        arrays = {"values": values, "kept": kept * 1.0}
        for key in readings.given:
            arrays[f"given_{key}"] = np.nan_to_num(readings.setting(key, 1.0), nan=1.0)
        if self.log:
            arrays["jacobian"] = -(values * kept).sum(axis=1)
        if self.limited:
            arrays["side"] = readings.censored_side
        if self.sd_columns:
            arrays["sd_terms"] = readings.sd_terms
        if self.shift_names:
            arrays["terms"] = self._shift_design(readings)
        if "unbiased_sd" in self.learned:
            arrays["unbiased"] = self.unbiased(readings) * 1.0
        return arrays

    def normal_summary(self, row: Settings, settings: Settings, *, limits_too: bool = False) -> NormalSummary:
        """Return the log density of the readings that are not censored, as a quadratic in g(true).

        With `limits_too`, a censored reading counts as if it had been read at its limit.
        """
        if not self.is_general:
            return summary_from_sums(row, settings)
        summary = summary_from_readings([self.readings_in_graph(row, settings, limits_too=limits_too)])
        if self.log:
            return replace(summary, constant=row["jacobian"] + summary.constant)
        return summary

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        uncensored = self.normal_summary(row, settings).log_density(self.working(true))
        if not (censored and self.limited):
            return uncensored
        return uncensored + self.log_censored(true, row, self.readings_in_graph(row, settings))

    def log_censored(self, true: Tensor, row: Settings, readings: NormalReadings) -> Tensor:
        """Return the log probability of a row's censored readings, each of which stands at its limit."""
        headroom = row["side"] * (readings.centred - readings.times_slope(self.working(true)[..., None, :]))
        if self.noisy:
            log_beyond = log_phi(headroom / readings.settings["sd"])
        else:
            log_beyond = pt.switch(headroom >= -1e-9 * pt.abs(readings.centred), 0.0, -1e8)
        return (pt.abs(row["side"]) * log_beyond).sum(axis=-2)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """Return the mean and variance of g(true) minus one reading, which is already linearised."""
        zeros = np.zeros(len(reading))
        if "slope" not in settings:
            return zeros - settings["mean"], zeros + settings["sd"] ** 2
        true = (reading - settings["mean"]) / settings["slope"]
        return true - reading, zeros + (settings["sd"] / settings["slope"]) ** 2

    # Single readings, with the settings of `each_setting`.

    def _expected(self, true: Tensor, settings: Settings) -> Tensor:
        """Return the mean of g(reading)."""
        working = self.working(true)
        if "slope" in settings:
            working = settings["slope"] * working
        return working + settings.get("mean", 0.0)

    def sd_at(self, true: Tensor, settings: Settings) -> Tensor:
        return settings["sd"]

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        shape = np.broadcast_shapes(np.shape(self._expected(true, settings)), np.shape(settings["sd"]))
        return self.reading_at(true, settings, rng.standard_normal(shape))

    def reading_at(self, true: Array, settings: Settings, standard_errors: Array) -> Array:
        """Return the readings whose errors are so many SDs."""
        reading = self.natural(self._expected(true, settings) + self.sd_at(true, settings) * standard_errors)
        return np.fmin(np.fmax(reading, settings.get("limit", -np.inf)), settings.get("upper_limit", np.inf))

    def standard_errors(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        """Return the errors of these readings, in SDs."""
        return (self.working(reading) - self._expected(true, settings)) / pt.maximum(self.sd_at(true, settings), TINY)

    def given_errors(self, true: Tensor, settings: Settings, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """Return the settings of readings whose errors, in SDs, have this mean and variance."""
        shifted = {**settings, "mean": settings.get("mean", 0.0) + self.sd_at(true, settings) * mean}
        return _with_sd_ratio(shifted, pt.log(variance) / 2)

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        value = self.working(reading)
        mean = self._expected(true, settings)
        sd = pt.maximum(self.sd_at(true, settings), TINY)
        log_density = log_normal(value, mean, pt.switch(sd > TINY, sd, 1.0))
        if self.log:
            log_density = log_density - value
        side = 1.0 * (reading <= settings["limit"]) - 1.0 * (reading >= settings["upper_limit"])
        return pt.switch(side, log_phi(side * (value - mean) / sd), log_density)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return None if "limit" in settings else self._uncensored_distribution(true, settings)

    def _uncensored_distribution(self, true: Tensor, settings: Settings) -> Tensor:
        distribution = pm.LogNormal if self.log else pm.Normal
        return distribution.dist(self._expected(true, settings), self.sd_at(true, settings))


def is_noiseless(readings: Readings) -> Array:
    """Return which of (rows, replicates) have an SD of zero."""
    return readings.present & (readings.setting("sd", 1.0) == 0)


def less_given_mean(readings: Readings) -> Array:
    """Return the readings less any known mean of their error, as (rows, replicates)."""
    return readings.raw - readings.setting("mean", 0.0)


def _with_sd_ratio(settings: Settings, log_ratio: Tensor) -> dict[str, Tensor]:
    """Return the settings with every part of the SD scaled."""
    ratio = capped_exp(log_ratio)
    return {key: value * ratio if key in ("sd", "cv") else value for key, value in settings.items()}


def _with_unbiased(settings: Settings, unbiased: Tensor) -> dict[str, Tensor]:
    """Return the settings of each reading, where those marked 1 in `unbiased` have classical error alone."""
    biased = 1 - unbiased
    by_reading = {key: biased * settings[key] for key in ("mean", "slope", "sd", "cv") if key in settings}
    by_reading["slope"] += unbiased
    by_reading["sd"] += unbiased * settings["unbiased_sd"]
    return by_reading


class BerksonError(NormalError):
    """The true value is normal about the reading."""

    assigns = True
    equation = "true = reading + normal error"

    def summarise(self, readings: Readings) -> dict[str, Array]:
        return Measurement.summarise(self, readings)
