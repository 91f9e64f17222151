"""Which replicate columns read higher, or are more accurate, than the first."""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough.drift import Drift, estimate_drift
from bayesme.model.error_models import Classical
from bayesme.model.error_models.columns import reading_columns
from bayesme.model.measurement.normal_error import NormalError


def _filled_columns(readings: CovariateReadings) -> tuple[Array, list[str]]:
    """Return which replicate columns hold any reading, and their names."""
    is_filled = readings.present.any(axis=0)
    return is_filled, np.array(reading_columns(readings.name, readings.error))[is_filled].tolist()


def drift_of(readings: CovariateReadings) -> tuple[list[str], Drift]:
    """Return the replicate columns that hold any reading, and their shifts."""
    is_filled, columns = _filled_columns(readings)
    measurement = readings.measurement
    additive = measurement.linearised(readings) if isinstance(measurement, NormalError) else readings
    is_censored = readings.at_limit.any(axis=1, keepdims=True)
    values = np.where(is_censored, np.nan, additive.raw - additive.setting("mean", 0.0))[:, is_filled]
    return columns, estimate_drift(values, np.arange(len(columns)), len(columns))


def _with_a_shift(readings: CovariateReadings) -> list[str]:
    error = readings.error
    if not isinstance(error, Classical) or error.shift is False:
        return []
    has_exact = readings.measurement.is_exact(readings).any()
    if error.shift and has_exact:
        raise ModelError(
            f"Some readings of {readings.name!r} have an SD of 0, so they can have no shift. Leave it out."
        )
    columns, drift = drift_of(readings)
    return columns[1:] if error.shift or (drift.is_clear and not has_exact) else []


def _with_an_accuracy(readings: CovariateReadings) -> list[str]:
    """Return the columns of a category that need an accuracy of their own, as different tests do."""
    if not readings.learned:
        return []
    is_filled, columns = _filled_columns(readings)
    for category in range(1, len(readings.levels)):
        is_read_so = np.where(readings.present, readings.raw == category, np.nan)[:, is_filled]
        if estimate_drift(is_read_so, np.arange(len(columns)), len(columns)).is_clear:
            return columns[1:]
    return []


def choose_shifted_columns(readings: CovariateReadings) -> tuple[str, ...]:
    if readings.present.any(axis=0).sum() < 2:
        return ()
    return tuple(_with_a_shift(readings) if readings.levels is None else _with_an_accuracy(readings))
