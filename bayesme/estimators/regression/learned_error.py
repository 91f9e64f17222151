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
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings, on_log_scale
from bayesme.building.rough.error_spread import ErrorSpread, ShownErrors, error_spread
from bayesme.building.rough.true_values import moment_estimates
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.naive import misclassified
from bayesme.estimators.regression.remeasure import Nudge, Remeasurement, errors_together
from bayesme.inference.optimisation.maximum import Maximum
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True)
class LearnedSetting:
    """One learned number, such as an error's SD. Its influences are in units of the step that `nudged` has taken."""

    nudged: Remeasurement
    influence: Array
    """The influence of each of the model's rows."""
    outside: Array
    """The influence of each row of outside validation data."""
    source: str
    """Settings of one source have the same outside rows."""


def on_first_rows(by_unit: Array, units: Array) -> Array:
    """Return (rows, ...) in which each unit's values stand in its first row. `units` holds each row's unit."""
    by_row = np.zeros((len(units), *by_unit.shape[1:]))
    present, first = np.unique(units, return_index=True)
    by_row[first] = by_unit[present]
    return by_row


def _mean_columns(readings: CovariateReadings, learns_mean: bool) -> Array:
    """Return (rows, replicates, columns): the columns whose learned coefficients make up each reading's mean error."""
    columns = [np.ones((*readings.raw.shape, int(learns_mean)))]
    if readings.column is not None:
        columns.append(readings.column[..., None] == np.arange(1, readings.column.max() + 1))
    if readings.terms is not None:
        columns.append(readings.terms)
    return np.concatenate(columns, axis=2) * readings.present[..., None]


def _error_residuals(readings: CovariateReadings, fixed: Mapping[str, float]) -> tuple[Readings, Array]:
    """Return the aligned readings, with any outside ones; and their errors' residuals, as (rows, replicates).

    A residual is about the row's true value if that was validated, and otherwise about the row's mean.
    """
    measurement = readings.measurement
    mean_error = fixed.get(measurement.parameter("mean"), moment_estimates(readings)[0]["mean"])
    aligned = readings.aligned()
    if measurement.on_log_scale:
        aligned = on_log_scale(aligned)
    aligned = aligned.with_outside()
    corrected = aligned.raw - aligned.setting("mean", mean_error)
    row_means = np.nansum(corrected, axis=1) / aligned.count.clip(1)
    true = np.where(aligned.is_validated, aligned.validated, row_means)
    return aligned, np.where(aligned.present, corrected - true[:, None], 0.0)


def _spread_influences(readings: CovariateReadings, spread: ErrorSpread) -> Iterator[tuple[Nudge, Array]]:
    """Yield what `_normal_error_influences` does, for the parameters of an SD that varies."""
    shown = ShownErrors.of(readings.measurement, readings.with_outside())
    information = 2 * np.einsum("ir,ira,irb->ab", shown.degrees, spread.derivatives, spread.derivatives)
    excess = shown.degrees * np.nan_to_num((shown.values / spread.by_cell) ** 2 - 1)
    # A part of the SD that is all but zero has no information, and must not get an endless step.
    covariance = np.linalg.inv(information + np.eye(len(information)))
    influences = np.einsum("ir,ira->ia", excess, spread.derivatives) @ covariance
    by_row = spread.derivatives[: len(readings.raw), 0]
    for influence, derivative in zip(influences.T, by_row.T, strict=True):
        if step := float(np.linalg.norm(influence)):
            yield Nudge(sd_factor=np.exp(step * derivative)), influence / step


def _normal_error_influences(readings: CovariateReadings, fixed: Mapping[str, float]) -> Iterator[tuple[Nudge, Array]]:
    """Yield a step of one standard error in each learned setting, with each row's influence in units of that step.

    The readings follow a linear model, in which a row that is not validated has an intercept of its own.
    """
    learned = [key for key in readings.learned if readings.measurement.parameter(key) not in fixed]
    aligned, residuals = _error_residuals(readings, fixed)
    validated = aligned.is_validated

    columns = _mean_columns(readings.with_outside(), "mean" in learned)
    row_means = columns.sum(axis=1) / aligned.count.clip(1)[:, None]
    centred = (columns - np.where(validated[:, None], 0.0, row_means)[:, None]) * aligned.present[..., None]
    information = np.einsum("ira,irb->ab", centred, centred)
    influences = np.einsum("ira,ir->ia", centred, residuals) @ np.linalg.pinv(information, hermitian=True)
    for influence, shift in zip(influences.T, row_means[: len(readings.raw)].T, strict=True):
        if step := float(np.linalg.norm(influence)):
            yield Nudge(mean=step * shift), influence / step

    assert isinstance(readings.measurement, NormalError)
    if (spread := error_spread(readings.measurement, readings)) is not None:
        yield from _spread_influences(readings, spread)
    elif "sd" in learned:
        squares = (residuals**2).sum(axis=1)
        degrees = (aligned.count - ~validated).clip(0)
        on_log_sd = (squares / squares.sum() - degrees / degrees.sum()) / 2
        if step := float(np.linalg.norm(on_log_sd)):
            yield Nudge(sd_factor=np.exp(step)), on_log_sd / step


def _correlation_influences(readings: CovariateReadings, rows: Remeasurement) -> Iterator[tuple[Nudge, Array]]:
    """Yield what `_normal_error_influences` does, for each learned correlation with a later error."""
    outside_count = 0 if readings.outside is None else len(readings.outside.raw)
    for other in rows.readings:
        if rows.correlations.get((readings.name, other.name), 0.0) is None:
            influence = errors_together(readings, other).influence
            if step := float(np.linalg.norm(influence)):
                yield Nudge(correlations={other.name: step}), np.pad(influence / step, (0, outside_count))


def _normal_error_settings(model: BuiltModel, rows: Remeasurement) -> Iterator[LearnedSetting]:
    for readings in model.unit_readings:
        if not isinstance(readings.measurement, NormalError):
            continue
        groups = model.sharing(readings.name)
        for nudge, influence in [
            *_normal_error_influences(readings, rows.fixed),
            *_correlation_influences(readings, rows),
        ]:
            inside, outside = np.split(influence, [len(readings.raw)])
            by_row = inside if groups is None else on_first_rows(inside, groups.index)
            yield LearnedSetting(replace(rows, nudges={readings.name: nudge}), by_row, outside, readings.name)


def _likelihood_units(model: BuiltModel) -> Array:
    """Return the unit of the joint likelihood that each row belongs to."""
    if model.joint.rows.factors:
        return model.joint.by_groups.units
    if model.data.frequencies is not None:
        return model.data.frequencies.source
    return np.arange(len(model.frame))


def _misclassification_settings(
    model: BuiltModel, rows: Remeasurement, space: ParameterSpace, maximum: Maximum
) -> Iterator[LearnedSetting]:
    units = _likelihood_units(model)
    for readings in misclassified(model):
        for position in space.positions(readings.measurement.parameter_names):
            step = float(np.linalg.norm(maximum.inverse_hessian_root[position]))
            if not step:
                continue
            values = maximum.values.copy()
            if np.isfinite(space.parameters[position].upper):
                # Toward the middle of a probability's range, and so never out of it.
                step = np.copysign(min(step, 0.1), 0.5 - values[position])
            values[position] += step
            misreading = Misreading.of(readings, space.names, values)
            if readings is model.outcome_readings:
                nudged = replace(rows, outcome=misreading)
            else:
                nudged = replace(rows, misread={**rows.misread, readings.name: misreading})
            inside, outside = np.split(maximum.influence[position] / step, [units.max() + 1])
            by_row = (inside / np.bincount(units))[units]
            yield LearnedSetting(nudged, by_row, outside, "")


def learned_settings(
    model: BuiltModel, rows: Remeasurement, space: ParameterSpace, maximum: Maximum | None
) -> list[LearnedSetting]:
    """Return each setting of the errors that was learned from the data, for all of a model's `rows`.

    `maximum` is the joint likelihood's, if any probability of misclassification was taken from it.
    """
    settings = list(_normal_error_settings(model, rows))
    if maximum is not None:
        settings.extend(_misclassification_settings(model, rows, space, maximum))
    return settings


def added_influence(
    settings: list[LearnedSetting], rows: Remeasurement, estimate: Callable[[Remeasurement], Array]
) -> Array:
    """Return (rows and then outside rows, parameters): the influence on the estimate that passes through `settings`.

    `estimate` runs SIMEX, always with the same random numbers.
    """
    unmoved = estimate(rows)
    inside = np.zeros(())
    outside: dict[str, Array] = {}
    for setting in settings:
        derivative = np.nan_to_num(estimate(setting.nudged) - unmoved)
        inside = inside + np.outer(setting.influence, derivative)
        outside[setting.source] = outside.get(setting.source, 0.0) + np.outer(setting.outside, derivative)
    return np.vstack([inside, *outside.values()])
