"""The true values that a reading allows, and one of them for a sampler to start from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesme.base.arrays import Array
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.tensors import FAR
from bayesme.engine.placing.readings import guess_true_values, true_value_bounds, true_value_limits
from bayesme.engine.structure import Variable
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Groups


def spread_of(readings: Readings) -> float:
    """Return the SD of the readings, or one if there are none."""
    return 1.0 if np.isnan(readings.best).all() else float(np.nanstd(readings.best))


def _limits(measurement: Measurement, reading: Array, settings: Mapping[str, Array | float]) -> list[Array]:
    """Return the least and the greatest true value that an error of these settings allows for each reading."""
    tensors = {key: pt.as_tensor(setting) for key, setting in settings.items()}
    limits = true_value_limits(measurement, {"reading": pt.as_tensor(reading)}, tensors)
    return NumpyFunction([], [pt.as_tensor(np.float64(0)) + limit for limit in limits])()


def _infinite_if_far(bound: Array) -> Array:
    return np.where(np.abs(bound) < FAR / 2, bound, np.copysign(np.inf, bound))


def feasible(variable: Variable, readings: Readings, typical: Mapping[str, float]) -> tuple[Array, Array, Array]:
    """Return each row's start, lower bound and upper bound. `typical` holds the error's learned settings."""
    family, measurement = variable.family, variable.measurement
    read = readings.is_read
    start = np.where(read, guess_true_values(measurement, readings, typical), readings.validated)
    start = np.where(read, start, np.nanmedian(start) if measurement.reads else 0.0)
    lower, upper = true_value_bounds(measurement, readings)
    lower = np.maximum(lower, max(family.lower, 0.0 if family.on_log_scale else -np.inf))
    upper = np.minimum(upper, family.classes - 1 if family.classes else np.inf)
    if measurement.direction:
        # The error has one sign, so the reading is itself a bound.
        reading = readings.mean[read]
        settings: dict[str, Array | float] = {key: column[read] for key, column in readings.given.items()}
        settings |= typical
        mean_error, _ = measurement.moments(reading, settings)
        start[read] += mean_error
        if not typical:
            low, high = _limits(measurement, reading, settings)
        elif measurement.direction > 0:
            low, high = reading, upper[read]
        else:
            low, high = lower[read], reading
        low = np.where(measurement.is_censored(readings)[read], reading, _infinite_if_far(low))
        lower[read] = np.maximum(lower[read], low)
        upper[read] = _infinite_if_far(high)
    if family.whole or not family.continuous:
        return np.round(start).clip(lower, upper), lower, upper
    margin = start / 2 if measurement.on_log_scale else spread_of(readings) / 20
    margin = np.minimum(margin, (upper - lower) / 4)
    return start.clip(lower + margin, upper - margin), lower, upper


def feasible_by_group(
    variable: Variable, readings: Readings, groups: Groups, typical: Mapping[str, float]
) -> tuple[Array, Array, Array]:
    """Return each group's start and bounds, for a true value that must suit the readings of all the group's rows."""
    _, row_lower, row_upper = feasible(variable, readings, typical)
    lower = pd.Series(row_lower).groupby(groups.index).max().to_numpy()
    upper = pd.Series(row_upper).groupby(groups.index).min().to_numpy()
    start, _, _ = feasible(variable, by_group(readings, groups), typical)
    margin = 0 if variable.family.whole else np.minimum((upper - lower) / 2, spread_of(readings) / 20)
    is_inside = (start > lower) & (start < upper)
    return np.where(is_inside, start, start.clip(lower + margin, upper - margin)), lower, upper
