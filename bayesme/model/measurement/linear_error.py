"""Normal error about a line: g(reading) ~ Normal(mean + slope * g(true) + shifts, sd), where g is the log or nothing.

A reading at or below its limit counts by the normal's distribution function there. A replicate that is unbiased has no
mean, slope or shifts, and an SD of its own. `NormalError` is the plain case, which needs only sums over replicates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import FAR, HALF_LOG_TWO_PI, capped_exp, log_normal, log_phi, weighted
from bayesme.base.moments import row_means
from bayesme.base.parameters.defaults import PRIOR_WIDTH, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.integration.normal import NormalSummary
from bayesme.model.measurement.line import Line, estimate_line
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings

# In SDs of the error. From this far below a limit to this far above it, a censored reading goes from sure to absurd.
_BELOW, _ABOVE = 3.5, 7.0
_TINY = 1e-100


@dataclass(frozen=True, kw_only=True)
class LinearError(NormalError):
    depends: tuple[str, ...] = ()
    """The columns of `Readings.terms`."""
    sloped: bool = False
    """The slope is a setting, and not one. `Readings.column` then marks any unbiased replicates."""
    log: bool = False
    limited: bool = False
    noisy: bool = True
    """Some censored reading has an SD above zero."""

    @property
    def equation(self) -> str:  # type: ignore[override]
        reading, true = ("log reading", "log true") if self.log else ("reading", "true")
        shifts = " + shifts" * bool(self.depends)
        return f"{reading} = {'mean + slope * ' * self.sloped}{true}{shifts} + normal error"

    @property
    def on_log_scale(self) -> bool:
        return self.log

    @property
    def censors(self) -> bool:
        return self.limited

    @property
    def cells(self) -> int:
        return 2 if self.limited and self.noisy else 1

    @property
    def shift_names(self) -> list[str]:
        return [f"error_shift[{self.name}, {column}]" for column in (*self.shifted, *self.depends)]

    def _working(self, value: Tensor) -> Tensor:
        xp = backend(value)
        return xp.log(xp.maximum(value, 1e-300)) if self.log else value

    def _natural(self, working: Tensor) -> Tensor:
        return capped_exp(working) if self.log else working

    def unbiased(self, readings: Readings) -> Array:
        """Return which cells have classical error alone."""
        return (
            np.zeros(readings.raw.shape, dtype=bool) if readings.column is None else (readings.column > 0) & self.sloped
        )

    def linearised[Own: Readings](self, readings: Own) -> Own:
        """Return readings, limits and true values on the scale on which the error is added."""
        arrays: dict[str, Any] = {
            key: self._working(own)
            for key in ("raw", "limits", "true_values")
            if (own := getattr(readings, key)) is not None
        }
        return replace(readings, outside=readings.outside and self.linearised(readings.outside), **arrays)

    # Rough estimates.

    def _uncensored(self, readings: Readings) -> Readings:
        """Return everyone's readings that are above their limits, linearised, and less their columns' shifts."""
        own = self.linearised(readings).with_outside()
        own = replace(own, raw=np.where(own.below_limit, np.nan, own.raw))
        return self._plain.aligned(own) if self.shifted else own

    @property
    def _plain(self) -> NormalError:
        return NormalError(self.name, self.learned, shifted=self.shifted)

    def shift_estimates(self, readings: Readings) -> Array:
        own = self.linearised(readings)
        return self._plain.shift_estimates(own) if self.shifted else np.zeros(1)

    def line(self, readings: Readings) -> Line:
        own = self._uncensored(readings)
        return estimate_line(own, self.unbiased(own), self.learned)

    def aligned[Own: Readings](self, readings: Own) -> Own:
        """Return them less all their estimated shifts. Unbiased replicates are put on the biased reading's scale."""
        line, shifts = self.line(readings), self.shift_estimates(readings)

        def moved[Some: Readings](own: Some) -> Some:
            shift = shifts[own.column] if self.shifted else 0.0
            shift = shift if own.terms is None else shift + own.terms @ line.values[2:]
            raw, limits = (self._working(x) - shift for x in (own.raw, np.nan if own.limits is None else own.limits))
            slope = own.setting("slope", line.values[1] if line.informed[1] else 1.0)
            raw = np.where(self.unbiased(own), own.setting("mean", line.values[0]) + slope * raw, raw)
            limits = None if own.limits is None else self._natural(limits)
            return replace(own, raw=self._natural(raw), limits=limits, terms=None, column=None, by_outcome=None)

        return replace(moved(readings), outside=readings.outside and moved(readings.outside))

    def moment_estimates(self, readings: Readings) -> tuple[dict[str, float], dict[str, float]]:
        own, line = self._uncensored(readings), self.line(readings)
        if not self.sloped:
            shifts = 0.0 if own.terms is None else own.terms @ line.values[2:]
            return self._plain.moment_estimates(replace(own, raw=own.raw - shifts, column=None))
        people = float((line.influence != 0).any(axis=0).sum() or own.is_validated.sum())
        estimates = {"mean": line.values[0], "slope": line.values[1], "sd": line.sd, "unbiased_sd": line.unbiased_sd}
        informed = [*line.informed[:2], np.isfinite(line.sd), np.isfinite(line.unbiased_sd)]
        degrees = {key: max(people, 1) * known for key, known in zip(estimates, informed, strict=True)}
        return {key: float(np.nan_to_num(x)) for key, x in estimates.items()}, degrees

    def _spreads(self, readings: Readings) -> tuple[float, float]:
        """Return the SD of the biased readings, and of what is known of the true values, both linearised."""
        own = self.linearised(readings).with_outside()
        true = np.r_[own.validated, own.raw[self.unbiased(own)]]
        spread = float(np.nanstd(own.raw[~self.unbiased(own)]))
        return spread, (float(np.nanstd(true)) if np.isfinite(true).any() else 0.0) or spread

    def parameters(self, readings: Readings, spread: float, largest_sd: float = 0.0) -> list[Parameter]:
        return super().parameters(readings, self._spreads(readings)[0], largest_sd)

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        estimates, degrees = self.moment_estimates(readings)
        name, line, true_spread = self.parameter(key), self.line(readings), self._spreads(readings)[1]
        if self.sloped and not degrees[key] and readings.learned[key] is None:
            raise ModelError(
                f"Nothing identifies the error {key} of {readings.name!r}: too few rows have a reading beside a true "
                "value, or beside two unbiased replicates. Check those columns"
                + ("." if key == "unbiased_sd" else f", or give {key}= as a number or a Prior.")
            )
        if key == "unbiased_sd":
            return sd_parameter(name, estimates[key], true_spread)
        if key == "slope":
            prior = Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH * spread / true_spread)
            start = estimates[key] if degrees[key] else 1.0
            return Parameter(name, prior, start, abs(start) / 4, prior_only=not degrees[key])
        parameter = super().default_parameter(key, readings, spread)
        if key == "sd" or not line.informed[0]:
            return parameter
        names = [name, self.parameter("slope"), *self.shift_names[len(self.shifted) :]]
        centring = {own: float(line.means[j]) for j, own in enumerate(names) if j and line.informed[j]}
        level = float(line.values @ line.means)
        centre, width = (level, spread) if self.sloped else (0.0, float(np.hypot(spread, level)))
        prior = Distribution("Normal", mu=centre, sigma=PRIOR_WIDTH * width)
        return replace(parameter, prior=prior, start=float(line.values[0]), centring=centring)

    def shift_parameters(self, readings: Readings) -> list[Parameter]:
        found = self._plain.shift_parameters(self.linearised(readings)) if self.shifted else []
        if readings.terms is None:
            return found
        line, spread = self.line(readings), self._spreads(readings)[0]
        sizes = readings.terms[readings.present & ~self.unbiased(readings)].std(axis=0)
        for j, (name, size) in enumerate(zip(self.shift_names[len(found) :], sizes, strict=True), start=2):
            prior = Distribution("Normal", mu=0.0, sigma=float(PRIOR_WIDTH * spread / size))
            found.append(
                Parameter(name, prior, float(line.values[j]), spread / size / 4, prior_only=not line.informed[j])
            )
        return found

    def as_read(self, readings: Readings) -> Array:
        return row_means(np.where(self.unbiased(readings), np.nan, readings.raw))

    def guesses(self, readings: Readings, settings: Settings) -> Array:
        own = self.aligned(readings)
        mean, slope = (own.setting(key, settings.get(key, usual)) for key, usual in (("mean", 0.0), ("slope", 1.0)))
        return self._natural(row_means((self._working(own.raw) - mean) / slope))

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """The reading is linearised."""
        slope = settings.get("slope", 1.0)
        return (reading - settings["mean"]) / slope - reading, np.zeros(len(reading)) + (settings["sd"] / slope) ** 2

    # What each row shows.

    def _noiseless(self, readings: Readings) -> Array:
        return readings.present & (readings.setting("sd", 1.0) == 0)

    def is_exact(self, readings: Readings) -> Array:
        return (self._noiseless(readings) & ~readings.below_limit).any(axis=1)

    def is_censored(self, readings: Readings) -> Array:
        return readings.below_limit.any(axis=1)

    def known(self, readings: Readings) -> Array:
        exact = self._noiseless(readings) & ~readings.below_limit
        first = (readings.raw - readings.setting("mean", 0.0))[np.arange(len(exact)), exact.argmax(axis=1)]
        return np.where(exact.any(axis=1) & ~readings.is_validated, first, readings.validated)

    def ceiling(self, readings: Readings, settings: Settings) -> Array:
        sure = self._noiseless(readings) & readings.below_limit
        return np.where(sure, readings.raw - readings.setting("mean", 0.0), np.inf).min(axis=1)

    # The likelihood. Arrays over cells are (replicates, rows).

    def _terms(self, readings: Readings) -> Tensor:
        """Return what each of `shift_names` multiplies, as (rows, replicates, shifts)."""
        columns = np.eye(len(self.shifted) + 1)[readings.column if self.shifted else 0 * readings.present, 1:]
        if readings.terms is None:
            return columns
        return backend(readings.terms).concatenate([columns, readings.terms], axis=-1)

    def summarise(self, readings: Readings) -> dict[str, Array]:
        below, values = readings.below_limit, np.nan_to_num(self._working(readings.raw))
        kept = readings.present & ~below
        found = {"values": values, "kept": kept * 1.0}
        found |= {f"given_{key}": np.nan_to_num(readings.setting(key, 1.0), nan=1.0) for key in readings.given}
        found |= {"jacobian": -(values * kept).sum(axis=1)} if self.log else {}
        found |= {"below": below * 1.0} if self.limited else {}
        found |= {"terms": self._terms(readings)} if self.shift_names else {}
        return found | ({"unbiased": self.unbiased(readings) * 1.0} if "unbiased_sd" in self.learned else {})

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        shifts = {"shifts": values.vector(self.shift_names)} if self.shift_names else {}
        return Measurement.settings(self, values, row) | shifts

    def _line(self, settings: Settings, shift: Tensor, unbiased: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each reading's mean at a true value of zero, its slope and its SD."""
        mean, slope, sd = settings["mean"] + shift, settings.get("slope", 1.0), settings["sd"]
        if "unbiased_sd" not in settings:
            return mean, slope, sd
        biased = 1 - unbiased
        return biased * mean, biased * slope + unbiased, biased * sd + unbiased * settings["unbiased_sd"]

    def _cells(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
        """Return each reading less its mean at zero, its slope and its SD."""
        shift = weighted(settings["shifts"], row["terms"].T) if self.shift_names else 0.0
        mean, slope, sd = self._line(settings, shift, row.get("unbiased"))
        return row["values"] - mean, slope, sd if "sd" in self.learned else pt.maximum(sd, _TINY)

    def normal_summary(self, row: Settings, settings: Settings, *, limits_too: bool = False) -> NormalSummary:
        """With `limits_too`, a censored reading counts as if it had been read at its limit."""
        (gaps, slope, sd), kept = self._cells(row, settings), row["kept"] + row["below"] if limits_too else row["kept"]
        weights = kept / pt.sqr(sd)
        precision = (weights * slope**2).sum(axis=0)
        reading = (weights * slope * gaps).sum(axis=0) / (precision + _TINY)
        each = kept * (pt.log(sd) + HALF_LOG_TWO_PI) + 0.5 * weights * pt.sqr(gaps - slope * reading)
        return NormalSummary(reading, precision, row.get("jacobian", 0.0) - each.sum(axis=0))

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        working = self._working(true)
        total = self.normal_summary(row, settings).log_density(working)
        if not (censored and self.limited):
            return total
        gaps, slope, sd = self._cells(row, settings)
        room = gaps - slope * working[..., None, :]
        each = log_phi(room / sd) if self.noisy else pt.switch(room >= -1e-9 * pt.abs(gaps), 0.0, -1e8)
        return total + (row["below"] * each).sum(axis=-2)

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        working, sd = super().as_normal(row, settings)
        return (value := self._natural(working)), value * sd if self.log else sd

    def _near_limit(self, row: Settings, settings: Settings, sds: float) -> Tensor:
        """Return the lowest true value that would on average be read so many SDs above one of the row's limits."""
        gaps, slope, sd = self._cells(row, settings)
        own = self._natural((gaps + sds * sd) / pt.maximum(slope, 1e-9))
        return pt.switch(row["below"] * slope > 0, own, FAR).min(axis=0)

    def limits(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        return -FAR, self._near_limit(row, settings, _ABOVE) if self.limited else FAR

    def edge(self, row: Settings, settings: Settings) -> Tensor:
        return self._near_limit(row, settings, -_BELOW)

    # Single readings.

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        settings, axes = Measurement.each_setting(self, values, readings, cells), (-1, *[1] * values.axes)
        shift = self._terms(readings)[np.nonzero(cells)] @ values.vector(self.shift_names) if self.shift_names else 0.0
        line = self._line(settings, shift, 1.0 * self.unbiased(readings)[cells].reshape(axes))
        found = dict(zip(("mean", "slope", "sd"), line, strict=True))
        if readings.limits is None:
            return found
        return found | {"limit": np.nan_to_num(readings.limits[cells], nan=-FAR).reshape(axes)}

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        reading = self._natural(super().draw(self._working(true), settings, rng))
        return np.maximum(reading, settings.get("limit", -np.inf))

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        value, sd = self._working(reading), pt.maximum(settings["sd"], _TINY)
        mean = self._expected(self._working(true), settings)
        density = log_normal(value, mean, pt.switch(settings["sd"] > 0, sd, 1.0)) - (value if self.log else 0.0)
        return pt.switch(reading <= settings["limit"], log_phi((value - mean) / sd), density)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        if "limit" in settings:
            return None
        return (pm.LogNormal if self.log else pm.Normal).dist(
            self._expected(self._working(true), settings), settings["sd"]
        )
