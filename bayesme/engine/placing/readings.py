"""Where a row's readings put its true value: near what, and within which bounds."""

from functools import singledispatch

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import FAR, HALF_LOG_TWO_PI
from bayesme.base.moments import row_means
from bayesme.base.parameters import distributions
from bayesme.model.measurement.measurement import Measurement, Seen, Settings
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.measurement.normal_density import TINY
from bayesme.model.measurement.normal_error import NormalError, is_noiseless, less_given_mean
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.proportional_error import ProportionalError
from bayesme.model.measurement.readings import Readings

# In SDs of the error. From this far beyond a limit to this far within it, a censored reading goes from sure to absurd.
_SURELY_CENSORED = -3.5
_NEVER_CENSORED = 7.0


def seen_by_row(measurement: Measurement, readings: Readings) -> Array:
    """Return what each row shows of its true value, as a `Seen`."""
    validated = readings.is_validated
    exact = measurement.is_exact(readings)
    cases = {
        Seen.VALIDATED: validated & readings.is_read & ~exact,
        Seen.KNOWN: validated,
        Seen.EXACT: exact,
        Seen.MISSING: ~readings.is_read,
        Seen.CENSORED: measurement.is_censored(readings),
    }
    return np.select(list(cases.values()), list(cases), Seen.READ)


@singledispatch
def guess_true_values(measurement: Measurement, readings: Readings, settings: Settings) -> Array:
    """Return a guess at each row's true value, on its own scale, or NaN. `settings` holds the learned ones."""
    return readings.mean


@guess_true_values.register
def _invert_normal_error(measurement: NormalError, readings: Readings, settings: Settings) -> Array:
    if not measurement.is_general:
        return readings.mean
    aligned = readings.aligned()
    mean = aligned.setting("mean", settings.get("mean", 0.0))
    slope = aligned.setting("slope", settings.get("slope", 1.0))
    return measurement.natural(row_means((measurement.working(aligned.raw) - mean) / slope))


@guess_true_values.register
def _commonest_reading(measurement: Misclassification, readings: Readings, settings: Settings) -> Array:
    # A row's first reading breaks a tie.
    is_first = measurement.as_read(readings)[:, None] == np.arange(measurement.count)
    votes = measurement.indicators(readings).sum(axis=1) + 0.5 * is_first
    return np.where(readings.is_read, votes.argmax(axis=1), np.nan)


@singledispatch
def readings_as_normal(measurement: Measurement, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return the true value that a row's readings alone suggest, and its SD."""
    return row["reading"], _sd_from_density(measurement.log_density(row["reading"], row, settings))


def _sd_from_density(log_density: Tensor) -> Tensor:
    """Return the SD of the normal that has this log density at its centre."""
    return pt.exp(-log_density - HALF_LOG_TWO_PI)


@readings_as_normal.register
def _normal_error_as_normal(measurement: NormalError, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    return summary_as_normal(measurement, measurement.normal_summary(row, settings))


def summary_as_normal(measurement: Measurement, summary: NormalSummary) -> tuple[Tensor, Tensor]:
    assert isinstance(measurement, NormalError)
    value = measurement.natural(summary.reading)
    sd = 1 / pt.sqrt(summary.precision + TINY)
    return value, value * sd if measurement.log else sd


@readings_as_normal.register
def _proportional_as_normal(measurement: ProportionalError, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    return summary_as_normal(measurement, measurement.rough_summary(row, settings))


@readings_as_normal.register
def _miscount_as_normal(measurement: Miscount, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    centre = distributions.centre(measurement.distribution, settings)
    sd = _sd_from_density(measurement.log_amount(centre, settings))
    return row["reading"] + measurement.sign * centre, sd


@readings_as_normal.register
def _thinning_as_normal(measurement: Thinning, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    detected, p = row["reading"], settings["p"]
    return (detected + 1) / p - 1, pt.sqrt((detected + 1) * (1 - p) + 0.1) / p


@readings_as_normal.register
def _category_as_normal(measurement: Misclassification, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    return np.float64((measurement.count - 1) / 2), np.float64(10 * measurement.count)


@singledispatch
def true_value_limits(measurement: Measurement, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest true value that could have given a row's readings."""
    least = row["reading"] if measurement.direction > 0 else -FAR
    greatest = row["reading"] if measurement.direction < 0 else FAR
    return least, greatest


@true_value_limits.register
def _normal_error_limits(measurement: NormalError, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    # An SD that grows with the true value leaves a censored reading possible at any.
    if not (measurement.limited and measurement.normal):
        return -FAR, FAR
    return _near_limits(measurement, row, settings, _NEVER_CENSORED)


@true_value_limits.register
def _miscount_limits(measurement: Miscount, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
    least, most = (0.0, FAR) if measurement.discrete else distributions.bounds(measurement.distribution, settings)
    at_least = row["reading"] + measurement.sign * pt.maximum(least, -FAR)
    at_most = row["reading"] + measurement.sign * pt.minimum(most, FAR)
    return (at_least, at_most) if measurement.sign > 0 else (at_most, at_least)


# Detection limits, which only normal error has.


def has_censoring_edge(measurement: Measurement) -> bool:
    """Return whether a censored reading cuts its true value's range in two, at `censoring_edge`."""
    return isinstance(measurement, NormalError) and measurement.limited and measurement.noisy


def censoring_edge(measurement: Measurement, row: Settings, settings: Settings) -> Tensor:
    """Return the true value past which a censored reading quickly becomes unlikely."""
    assert isinstance(measurement, NormalError)
    of_upper_limit, of_lower_limit = _near_limits(measurement, row, settings, _SURELY_CENSORED)
    return pt.switch(of_lower_limit < FAR, of_lower_limit, of_upper_limit)


def _near_limits(measurement: NormalError, row: Settings, settings: Settings, sds: float) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest true value whose mean reading is within so many SDs of being censored."""
    readings = measurement.readings_in_graph(row, settings)
    slope = readings.settings.get("slope", 1.0)
    sd = measurement.sd_at(readings.centred / slope, readings.settings)
    true = measurement.natural((readings.centred + row["side"] * sds * sd) / slope)
    is_floor, is_ceiling = row["side"] * slope < 0, row["side"] * slope > 0
    return pt.switch(is_floor, true, -FAR).max(axis=0), pt.switch(is_ceiling, true, FAR).min(axis=0)


def true_value_bounds(measurement: Measurement, readings: Readings) -> tuple[Array, Array]:
    """Return the bounds that censored readings with no noise set on each row's true value. They may be infinite."""
    is_sure = is_noiseless(readings) & isinstance(measurement, NormalError)
    values = less_given_mean(readings) if is_sure.any() else readings.raw
    least = np.where(is_sure & readings.above_limit, values, -np.inf).max(axis=1, initial=-np.inf)
    return least, np.where(is_sure & readings.below_limit, values, np.inf).min(axis=1, initial=np.inf)
