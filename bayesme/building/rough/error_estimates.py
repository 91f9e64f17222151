"""Rough estimates of an error's settings, by the method of moments."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters import distributions
from bayesme.building.rough.drift import estimate_drift
from bayesme.building.rough.line import Line, estimate_line
from bayesme.engine.placing.readings import guess_true_values
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings

type Estimates = tuple[dict[str, float], dict[str, float]]
"""Estimates by setting, and the degrees of freedom of each."""


def shift_estimates(measurement: NormalError, readings: Readings) -> Array:
    """Return each replicate column's shift by least squares, beginning with the unbiased one's zero."""
    return _column_shifts(measurement, measurement.linearised(readings))


def _column_shifts(measurement: NormalError, linearised: Readings) -> Array:
    if not measurement.shifted or linearised.column is None:
        return np.zeros(1)
    values = linearised.raw - linearised.setting("mean", 0.0)
    return estimate_drift(values, linearised.column, len(measurement.shifted) + 1).shifts


def less_column_shifts[AnyReadings: Readings](measurement: NormalError, linearised: AnyReadings) -> AnyReadings:
    """Return linearised readings less the estimated shifts of their replicate columns."""
    if not measurement.shifted or linearised.column is None:
        return linearised
    shifts = _column_shifts(measurement, linearised)
    outside = linearised.outside
    if outside is not None:
        outside = replace(outside, raw=outside.raw - shifts[outside.column], column=None)
    return replace(linearised, raw=linearised.raw - shifts[linearised.column], column=None, outside=outside)


def _uncensored(measurement: NormalError, readings: Readings) -> Readings:
    """Return everyone's readings that are within their limits, linearised, and less their columns' shifts."""
    everyone = measurement.linearised(readings).with_outside()
    within_limits = replace(everyone, raw=np.where(everyone.at_limit, np.nan, everyone.raw))
    return less_column_shifts(measurement, within_limits)


def line(measurement: NormalError, readings: Readings) -> Line:
    """Estimate the error's mean, its slope and the shift for each column of `depends`."""
    uncensored = _uncensored(measurement, readings)
    return estimate_line(uncensored, measurement.unbiased(uncensored), measurement.learned)


def aligned[AnyReadings: Readings](measurement: Measurement, readings: AnyReadings) -> AnyReadings:
    """Return the readings less all their estimated shifts. Unbiased replicates are put on the biased one's scale."""
    if not isinstance(measurement, NormalError):
        return readings
    if not measurement.is_general:
        return less_column_shifts(measurement, readings)
    return _aligned_to_line(measurement, readings, line(measurement, readings), shift_estimates(measurement, readings))


def _aligned_to_line[AnyReadings: Readings](
    measurement: NormalError, readings: AnyReadings, fitted: Line, column_shifts: Array
) -> AnyReadings:
    shift: Array | float = 0.0
    if measurement.shifted and readings.column is not None:
        shift = column_shifts[readings.column]
    if readings.terms is not None:
        shift = shift + readings.terms @ fitted.values[2:]

    working = measurement.working(readings.raw) - shift
    mean = readings.setting("mean", fitted.values[0])
    slope = readings.setting("slope", fitted.values[1] if fitted.informed[1] else 1.0)
    raw = measurement.natural(np.where(measurement.unbiased(readings), mean + slope * working, working))

    limits: dict[str, Any] = {
        key: measurement.natural(measurement.working(getattr(readings, key)) - shift)
        for key in ("limits", "upper_limits")
        if getattr(readings, key) is not None
    }
    outside = readings.outside
    if outside is not None:
        outside = _aligned_to_line(measurement, outside, fitted, column_shifts)
    return replace(readings, raw=raw, outside=outside, terms=None, column=None, by_outcome=None, **limits)


def moment_estimates(measurement: NormalError, readings: Readings) -> Estimates:
    """Estimate the settings from validation and replicates. Also return the degrees of freedom of each."""
    if not measurement.is_general:
        return _mean_and_sd(measurement, less_column_shifts(measurement, readings).with_outside())
    uncensored = _uncensored(measurement, readings)
    fitted = estimate_line(uncensored, measurement.unbiased(uncensored), measurement.learned)
    if measurement.sloped:
        return _estimates_from_line(fitted, uncensored)
    if uncensored.terms is not None:
        uncensored = replace(uncensored, raw=uncensored.raw - uncensored.terms @ fitted.values[2:])
    return _mean_and_sd(measurement, uncensored)


def _mean_and_sd(measurement: NormalError, readings: Readings) -> Estimates:
    """Estimate the mean and SD from linearised readings that have no slope or shifts."""
    sums = measurement.replicates(readings)
    paired = readings.is_read & readings.is_validated & ~measurement.is_exact(readings)
    weights = sums["count"][paired]
    errors = (sums["reading"] - readings.validated)[paired]
    learns_mean = paired.any() and "mean" in measurement.learned
    mean = float(np.average(errors, weights=weights)) if learns_mean else 0.0
    squares = sums["squares"].sum() + weights @ (errors - mean) ** 2
    degrees = (sums["count"] - 1).clip(0).sum() + paired.sum() - int(learns_mean)
    sd = float(np.sqrt(squares / max(degrees, 1)))
    return {"mean": mean, "sd": sd}, {"mean": paired.sum(), "sd": degrees}


def _estimates_from_line(fitted: Line, readings: Readings) -> Estimates:
    people = float((fitted.influence != 0).any(axis=0).sum() or readings.is_validated.sum())
    estimates = {
        "mean": fitted.values[0],
        "slope": fitted.values[1],
        "sd": fitted.sd,
        "unbiased_sd": fitted.unbiased_sd,
    }
    informed = [*fitted.informed[:2], np.isfinite(fitted.sd), np.isfinite(fitted.unbiased_sd)]
    degrees = {key: max(people, 1) if known else 0.0 for key, known in zip(estimates, informed, strict=True)}
    return {key: float(np.nan_to_num(estimate)) for key, estimate in estimates.items()}, degrees


def rough_moments(assay: NamedAssay, settings: Settings) -> tuple[Array, Array]:
    """Return the centre of an assay's error, and the SD of a normal that has the same density there."""
    centre = distributions.evaluate("centre", assay.distribution, settings)
    log_density = distributions.evaluate("log_density", assay.distribution, settings, centre)
    return centre, np.exp(-log_density) / np.sqrt(2 * np.pi)


def accuracy_estimates(measurement: Misclassification, readings: Readings) -> dict[str, float]:
    """Estimate every setting from the rows that are validated, or have enough readings for a majority."""
    everyone = readings.with_outside()
    size = measurement.count
    majority = np.where(everyone.count > 2, guess_true_values(measurement, everyone, {}), np.nan)
    true = np.where(everyone.is_validated, everyone.validated, majority)
    counts = (true[:, None] == np.arange(size)).T @ measurement.indicators(everyone).sum(axis=1)
    # The added counts lean towards right readings, and leave no probability at zero.
    return measurement.settings_of(counts + 4 * np.eye(size) + 1 / size)


def identified(measurement: Misclassification, readings: Readings) -> int:
    """Return how many of the misclassification probabilities the study's design can tell."""
    size = measurement.count
    # Two readings tell them all if the prevalence varies, as Hui and Walter showed, which is checked apart.
    if readings.count.max() > 1:
        return (size - 1) * size
    # Validated rows of one reading tell how its true values are distributed, whyever they were chosen.
    validated = readings.is_validated
    categories_told = len(np.unique(readings.raw[validated][readings.present[validated]]))
    if readings.outside is not None:
        categories_told += len(np.unique(readings.outside.validated))
    return (size - 1) * min(size, categories_told)
