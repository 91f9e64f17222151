"""What SIMEX's estimate owes to the parts of an error that were learned from the same data.

By the delta method, each row's influence on a learned setting passes to the estimate through the derivative of the
estimate in that setting (Carroll, Küchenhoff, Lombard and Stefanski 1996). The derivative is a difference between
two short runs that share their random numbers.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.readings import CovariateReadings
from bayesme.build.rough.true_values import moment_estimates
from bayesme.designs.regression.assembly import Assembly
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.remeasure import Nudge, Remeasurement
from bayesme.inference.optimisation.maximum import Maximum
from bayesme.model.measurement.normal_error import NormalError
from bayesme.resolve.reading.numbers import on_log_scale


@dataclass(frozen=True)
class LearnedSetting:
    """One learned number, such as an error's SD. Its influences are in units of the step that `nudged` has taken."""

    nudged: Remeasurement
    influence: Array
    """That of each of the model's rows."""
    outside: Array
    """That of each row of outside validation data."""
    source: str
    """Settings of one source have the same outside rows."""


def on_first_rows(by_unit: Array, units: Array) -> Array:
    """Return (rows, ...) in which each unit's values stand in its first row. `units` holds each row's unit."""
    by_row = np.zeros((len(units), *by_unit.shape[1:]))
    present, first = np.unique(units, return_index=True)
    by_row[first] = by_unit[present]
    return by_row


def _mean_columns(readings: CovariateReadings, learns_mean: bool) -> Array:
    """Return (rows, replicates, columns): those whose learned coefficients make up each reading's mean error."""
    columns = [np.ones((*readings.raw.shape, int(learns_mean)))]
    if readings.column is not None:
        columns.append(readings.column[..., None] == np.arange(1, readings.column.max() + 1))
    if readings.terms is not None:
        columns.append(readings.terms)
    return np.concatenate(columns, axis=2) * readings.present[..., None]


def _normal_error_influences(readings: CovariateReadings, fixed: Mapping[str, float]) -> Iterator[tuple[Nudge, Array]]:
    """Yield a step of one standard error in each learned setting, with each row's influence in units of that step.

    The readings follow a linear model, in which a row that is not validated has an intercept of its own.
    """
    measurement, estimates = readings.measurement, moment_estimates(readings)[0]
    learned = [key for key in readings.learned if measurement.parameter(key) not in fixed]
    aligned = readings.aligned()
    aligned = (on_log_scale(aligned) if measurement.on_log_scale else aligned).with_outside()
    present, validated, counts = aligned.present, aligned.is_validated, aligned.count.clip(1)

    errors = aligned.raw - aligned.setting("mean", fixed.get(measurement.parameter("mean"), estimates["mean"]))
    true = np.where(validated, aligned.validated, np.nansum(errors, axis=1) / counts)
    residuals = np.where(present, errors - true[:, None], 0.0)
    columns = _mean_columns(readings.with_outside(), "mean" in learned)
    row_means = columns.sum(axis=1) / counts[:, None]
    centred = (columns - np.where(validated[:, None], 0.0, row_means)[:, None]) * present[..., None]
    information = np.einsum("ira,irb->ab", centred, centred)
    influences = np.einsum("ira,ir->ia", centred, residuals) @ np.linalg.pinv(information, hermitian=True)
    for influence, shift in zip(influences.T, row_means[: len(readings.raw)].T, strict=True):
        if step := float(np.linalg.norm(influence)):
            yield Nudge(mean=step * shift), influence / step

    if "sd" in learned:
        squares, degrees = (residuals**2).sum(axis=1), (aligned.count - ~validated).clip(0)
        # On the log of the SD.
        influence = (squares / squares.sum() - degrees / degrees.sum()) / 2
        if step := float(np.linalg.norm(influence)):
            yield Nudge(sd_factor=np.exp(step)), influence / step


def _of_normal_errors(parts: Assembly, rows: Remeasurement) -> Iterator[LearnedSetting]:
    for readings in parts.joined:
        if not isinstance(readings.measurement, NormalError):
            continue
        groups = parts.sharing(readings.name)
        for nudge, influence in _normal_error_influences(readings, rows.fixed):
            inside, outside = np.split(influence, [len(readings.raw)])
            by_row = inside if groups is None else on_first_rows(inside, groups.index)
            yield LearnedSetting(replace(rows, nudges={readings.name: nudge}), by_row, outside, readings.name)


def _of_misclassification(
    parts: Assembly, rows: Remeasurement, space: ParameterSpace, maximum: Maximum
) -> Iterator[LearnedSetting]:
    frequencies = parts.used.frequencies
    if parts.joint.rows.factors:
        units = parts.joint.by_groups.units
    else:
        units = np.arange(len(parts.frame)) if frequencies is None else frequencies.source
    for readings in (readings for readings in parts.error_prone if readings.levels is not None):
        for position in space.positions(readings.measurement.parameter_names):
            influence = maximum.influence[position]
            if not (step := float(np.linalg.norm(maximum.spread[position]))):
                continue
            # Toward the middle of a probability's range, and so never out of it.
            values = maximum.values.copy()
            if np.isfinite(space.parameters[position].upper):
                step = np.copysign(min(step, 0.1), 0.5 - values[position])
            values[position] += step
            misreading = Misreading.of(readings, space.names, values)
            if readings is parts.outcome_readings:
                nudged = replace(rows, outcome=misreading)
            else:
                nudged = replace(rows, misread={**rows.misread, readings.name: misreading})
            inside, outside = np.split(influence / step, [units.max() + 1])
            yield LearnedSetting(nudged, (inside / np.bincount(units))[units], outside, "")


def learned_settings(
    parts: Assembly, rows: Remeasurement, space: ParameterSpace, maximum: Maximum | None
) -> list[LearnedSetting]:
    """Return them for all of a model's `rows`. `maximum` is the joint likelihood's, if it gave any probability."""
    found = [*_of_normal_errors(parts, rows)]
    return found if maximum is None else [*found, *_of_misclassification(parts, rows, space, maximum)]


def added_influence(
    settings: list[LearnedSetting], rows: Remeasurement, estimate: Callable[[Remeasurement], Array]
) -> Array:
    """Return (rows and then outside rows, parameters): the influence on the estimate that passes through `settings`.

    `estimate` runs SIMEX, always with the same random numbers.
    """
    unmoved, inside, outside = estimate(rows), np.zeros(()), dict[str, Array]()
    for setting in settings:
        derivative = np.nan_to_num(estimate(setting.nudged) - unmoved)
        inside = inside + np.outer(setting.influence, derivative)
        outside[setting.source] = outside.get(setting.source, 0.0) + np.outer(setting.outside, derivative)
    return np.vstack([inside, *outside.values()])
