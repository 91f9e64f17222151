"""The true values that a reading allows, and one of them for a sampler to start from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesme.base.arrays import Array
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.tensors import FAR
from bayesme.engine.structure import Variable
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Groups


def spread_of(readings: Readings) -> float:
    """Return the SD of the readings, or one if there are none."""
    return 1.0 if np.isnan(readings.best).all() else float(np.nanstd(readings.best))


def feasible(variable: Variable, readings: Readings, typical: Mapping[str, float]) -> tuple[Array, Array, Array]:
    """Return each row's start, lower bound and upper bound. `typical` holds the error's learned settings."""
    family, measurement, read = variable.family, variable.measurement, readings.is_read
    start = np.where(read, measurement.guesses(readings, typical), readings.validated)
    start = np.where(read, start, np.nanmedian(start) if measurement.reads else 0.0)
    lower = np.full(len(read), max(family.lower, 0.0 if family.on_log_scale else -np.inf))
    upper = np.minimum(measurement.ceiling(readings, typical), family.classes - 1 if family.classes else np.inf)
    if measurement.direction:
        reading = readings.mean[read]
        settings = {**{key: own[read] for key, own in readings.given.items()}, **typical}
        start[read] += measurement.moments(reading, settings)[0]
        ends = [reading, upper[read]] if measurement.direction > 0 else [lower[read], reading]
        if not typical:
            tensors = {key: pt.as_tensor(own) for key, own in settings.items()}
            limits = measurement.limits({"reading": pt.as_tensor(reading)}, tensors)
            ends = NumpyFunction([], [pt.as_tensor(np.float64(0)) + end for end in limits])()
        low, high = (np.where(np.abs(end) < FAR / 2, end, np.copysign(np.inf, end)) for end in ends)
        low = np.where(measurement.is_censored(readings)[read], reading, low)
        lower[read], upper[read] = np.maximum(lower[read], low), high
    if family.whole or not family.continuous:
        return np.round(start).clip(lower, upper), lower, upper
    margin = np.minimum(start / 2 if measurement.on_log_scale else spread_of(readings) / 20, (upper - lower) / 4)
    return start.clip(lower + margin, upper - margin), lower, upper


def feasible_by_group(
    variable: Variable, readings: Readings, groups: Groups, typical: Mapping[str, float]
) -> tuple[Array, Array, Array]:
    """Return the same for a true value that the rows of each group share, which must suit all their readings."""
    _, lower, upper = (pd.Series(own).groupby(groups.index) for own in feasible(variable, readings, typical))
    lower, upper = lower.max().to_numpy(), upper.min().to_numpy()
    start = feasible(variable, by_group(readings, groups), typical)[0]
    margin = 0 if variable.family.whole else np.minimum((upper - lower) / 2, spread_of(readings) / 20)
    return np.where((start > lower) & (start < upper), start, start.clip(lower + margin, upper - margin)), lower, upper
