"""The errors that replicates and validated rows show, with rough estimates of their SDs and correlations."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from bayesme.base.arrays import Array
from bayesme.base.moments import residuals
from bayesme.building.rough.error_estimates import aligned
from bayesme.model.measurement.correlation import can_pair
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class ShownErrors:
    """What each reading shows of its error, on the scale on which that is added."""

    values: Array
    """(rows, replicates): residuals that have the error's variance, or NaN where a reading shows nothing."""
    degrees: Array
    """The degrees of freedom that each of `values` carries."""
    level: Array
    """Each row's true value, or failing that the mean of its readings."""

    @classmethod
    def of(cls, measurement: Measurement, readings: Readings, per: Groups | None = None) -> Self:
        """Take residuals about validated values, or else about the mean of a row's readings, or of its group's."""
        assert isinstance(measurement, NormalError)
        readings = replace(readings, outside=None)
        on_scale = measurement.linearised(aligned(measurement, readings) if _can_align(readings) else readings)
        owner = np.arange(len(readings.raw)) if per is None else per.index

        def total(by_row: Array) -> Array:
            return np.bincount(owner, np.nan_to_num(by_row))[owner]

        # What is left of a row with a censored reading was selected by its error.
        is_usable = can_pair(measurement, readings)
        is_usable &= total(1.0 * readings.at_limit.any(axis=1))[:, None] == 0
        values = np.where(is_usable, on_scale.raw - on_scale.setting("mean", 0.0), np.nan)
        count, is_validated = total(1.0 * is_usable.sum(axis=1)), total(1.0 * on_scale.is_validated) > 0
        with np.errstate(all="ignore"):
            mean = total(np.nansum(values, axis=1)) / count
            level = np.where(is_validated, total(on_scale.validated) / total(1.0 * on_scale.is_validated), mean)
            degrees = np.where(is_validated, 1.0, 1 - 1 / count)
            shown = (values - level[:, None]) / np.sqrt(np.where(degrees > 0, degrees, np.nan))[:, None]

        paired = is_usable & is_validated[:, None]
        if paired.sum() > 2 and (measurement.sloped or "mean" in measurement.learned):
            true = np.broadcast_to(level[:, None], values.shape)[paired]
            shown[paired] = residuals(shown[paired], true[:, None] if measurement.sloped else np.empty((len(true), 0)))
        if measurement.sloped:
            # Readings in units of their own say nothing of the level.
            shown[~is_validated], level = np.nan, np.where(is_validated, level, np.nan)
        return cls(shown, np.where(np.isnan(shown), 0.0, degrees[:, None]), level)

    @property
    def mean_squares(self) -> Array:
        """Each row's estimate of its error's variance, or NaN."""
        with np.errstate(invalid="ignore"):
            return np.nansum(self.values**2, axis=1) / np.isfinite(self.values).sum(axis=1)


def _can_align(readings: Readings) -> bool:
    return readings.column is not None or readings.terms is not None


@dataclass(frozen=True)
class ErrorSpread:
    """A rough fit of an error's variance: (sd**2 + (cv * level)**2) * exp(2 * slopes @ columns)."""

    sd: float
    cv: float
    slopes: Array
    by_cell: Array
    """The SD of each of (rows, replicates)."""
    derivatives: Array
    """Those of the log of `by_cell` in the log SD, any log CV and the slopes, as (rows, replicates, parameters)."""

    def by_row(self, readings: Readings) -> Array:
        """Return the root mean square SD of each row's readings, which must be the first rows of those fitted."""
        variances = self.by_cell[: len(readings.raw), : readings.raw.shape[1]] ** 2
        return np.sqrt((variances * readings.present).sum(axis=1) / readings.count.clip(1))

    @classmethod
    def fit(cls, shown: ShownErrors, columns: Array | None, *, has_cv: bool) -> Self:
        """Maximise the normal likelihood of the residuals. `columns` are (rows, replicates, columns)."""
        columns = np.empty((*shown.values.shape, 0)) if columns is None else columns
        is_shown = shown.degrees > 0
        typical_sd = float(np.sqrt(np.nanmean(shown.values**2)))
        typical_level = float(np.sqrt(np.nanmean(shown.level**2)))
        column_sds = columns[is_shown].std(axis=0)
        column_sds[column_sds == 0] = np.inf
        # In these units all the parameters are near zero, where a weak penalty holds those that the data leave free.
        level_squares = np.broadcast_to(
            np.nan_to_num(shown.level / typical_level, nan=1.0)[:, None] ** 2, is_shown.shape
        )
        scaled = columns / column_sds

        def log_sd_and_derivatives(parameters: Array, cells: Array | slice) -> tuple[Array, Array]:
            parts = [np.exp(2 * parameters[0]) + 0 * level_squares[cells]]
            if has_cv:
                parts.append(np.exp(2 * parameters[1]) * level_squares[cells])
            variance = np.sum(parts, axis=0)
            log_sd = np.log(variance) / 2 + scaled[cells] @ parameters[len(parts) :]
            return log_sd, np.concatenate([np.stack(parts, axis=-1) / variance[..., None], scaled[cells]], axis=-1)

        squares, weights = (shown.values[is_shown] / typical_sd) ** 2, shown.degrees[is_shown]

        def loss(parameters: Array) -> tuple[float, Array]:
            log_sd, derivatives = log_sd_and_derivatives(parameters, is_shown)
            standardised = squares * np.exp(-2 * log_sd)
            value = weights @ (log_sd + standardised / 2) + parameters @ parameters / 2
            return value / weights.sum(), ((weights * (1 - standardised)) @ derivatives + parameters) / weights.sum()

        count = 1 + has_cv + columns.shape[2]
        best = optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * count).x
        log_sd, derivatives = log_sd_and_derivatives(best, slice(None))
        cv = float(np.exp(best[1]) * typical_sd / typical_level) if has_cv else 0.0
        slopes = best[1 + has_cv :] / column_sds
        return cls(float(np.exp(best[0]) * typical_sd), cv, slopes, typical_sd * np.exp(log_sd), derivatives)


def error_spread(measurement: NormalError, readings: Readings) -> ErrorSpread | None:
    """Return the rough fit of an SD that varies, in these rows and then any outside ones; None if they show none."""
    has_cv = "cv" in measurement.learned
    if not (has_cv or measurement.sd_columns):
        return None
    everyone = readings.with_outside()
    shown = ShownErrors.of(measurement, everyone)
    return ErrorSpread.fit(shown, everyone.sd_terms, has_cv=has_cv) if np.nansum(shown.values**2) > 0 else None


@dataclass(frozen=True)
class SharedErrors:
    """What the cells that show two errors together tell of their correlation."""

    correlation: float
    degrees: float
    influence: Array
    """Each row's on the correlation."""

    @classmethod
    def of(cls, first: ShownErrors, second: ShownErrors) -> Self:
        replicates = min(first.values.shape[1], second.values.shape[1])
        degrees = np.minimum(first.degrees[:, :replicates], second.degrees[:, :replicates])
        a, b = (np.nan_to_num(shown.values[:, :replicates]) * np.sqrt(degrees) for shown in (first, second))
        if not (a.any() and b.any()):
            return cls(0.0, 0.0, np.zeros(len(a)))
        a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
        correlation = float((a * b).sum())
        return cls(correlation, float(degrees.sum()), (a * b - correlation * (a**2 + b**2) / 2).sum(axis=1))
