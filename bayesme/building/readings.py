"""From the recorded columns of one true value to its readings and their measurement."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import Parameter
from bayesme.building.categories import given_matrix, labels_of
from bayesme.building.depends_on import DependsOn
from bayesme.building.rough import error_defaults, error_estimates
from bayesme.engine.placing.readings import guess_true_values
from bayesme.model.data import Recorded
from bayesme.model.error_models import (
    Additive,
    Berkson,
    Classical,
    Detection,
    Misclassified,
    Overcount,
    Systematic,
    Undercount,
)
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.labs import REFERENCE, ByLab
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount, NamedError, Thinning
from bayesme.model.measurement.normal_error import BerksonError, NormalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.spec import MeasurementSpec
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True, kw_only=True)
class CovariateReadings(Readings):
    """One error-prone column's readings, with the error model that describes them."""

    error: ErrorModel
    measurement: Measurement
    depends: DependsOn | None = None
    levels: Any = None
    """For a category, the values that its numbers stand for: an array, or a pandas categorical."""
    outside_table: pd.DataFrame | None = None

    @property
    def is_censored(self) -> Array:
        return self.measurement.is_censored(self)

    @property
    def as_read(self) -> Array:
        return self.measurement.as_read(self)

    def aligned(self) -> Self:
        return error_estimates.aligned(self.measurement, self)

    @cached_property
    def error_parameters(self) -> list[Parameter]:
        """The settings that are `learned`, with their default priors or the error model's."""
        measurement = self.measurement
        readings = self
        largest_sd = 0.0
        if isinstance(measurement, NormalError):
            if measurement.is_plain:
                readings = self.aligned()
            largest_sd = error_estimates.moment_estimates(measurement, readings)[0]["sd"]
        return error_defaults.parameters(measurement, readings, float(np.nanstd(readings.raw)), largest_sd)

    @property
    def typical(self) -> Array:
        """Each true value roughly, on its own scale; NaN where nothing is known of it."""
        if self.levels is None and not self.has_own_units:
            return self.best
        return np.where(self.is_validated, self.validated, guess_true_values(self.measurement, self, self._starts))

    @property
    def has_own_units(self) -> bool:
        return isinstance(self.error, Systematic)

    @property
    def _starts(self) -> dict[str, float]:
        return {key: parameter.start for key, parameter in zip(self.learned, self.error_parameters, strict=True)}

    def in_true_units(self, values: Array) -> Array:
        """Return readings moved back along their rough line, if they have units of their own."""
        if not self.has_own_units:
            return values
        settings: dict[str, Any] = {**self.given, **self._starts}
        mean, slope = np.nanmean(settings["mean"]), np.nanmean(settings["slope"])
        if self.measurement.on_log_scale:
            return np.exp((np.log(values) - mean) / slope)
        return (values - mean) / slope


def on_log_scale(readings: CovariateReadings) -> CovariateReadings:
    """Return the logs of the readings and of the true values, whose error is then additive."""
    measurement = readings.measurement
    assert isinstance(measurement, NormalError)
    logged = replace(measurement, log=True).linearised(readings)
    return replace(logged, measurement=replace(measurement, log=False, logs_taken=True))


def error_settings(spec: MeasurementSpec) -> dict[str, Any]:
    """Return each setting of the error: a number, a column's name, a prior, or None for one that is to be learned."""
    error = spec.error
    match error:
        case Classical():
            if error.mean is None and error.validation is not None:
                return {"sd": error.sd, "mean": None}
            return {"sd": error.sd, "mean": error.mean or 0.0}
        case Systematic() if error.unbiased:
            return {"mean": error.mean, "slope": error.slope, "sd": error.sd, "unbiased_sd": None}
        case Systematic():
            return {"mean": error.mean, "slope": error.slope, "sd": error.sd}
        case Berkson():
            return {"sd": error.sd, "mean": 0.0}
        case Detection():
            return {"p": error.p}
        case Additive() | Undercount() | Overcount():
            return dict(error.parameters)
    assert isinstance(error, Misclassified)
    measurement = Misclassification(spec.name, labels=labels_of(spec.levels), positive=spec.positive)
    if error.matrix is not None:
        known = measurement.settings_of(given_matrix(spec.name, error.matrix, spec.levels))
        return dict.fromkeys(measurement.keys) | known
    if len(spec.levels) == 2:
        return {"sensitivity": error.sensitivity, "specificity": error.specificity}
    return dict.fromkeys(measurement.keys)


def _measurement(spec: MeasurementSpec, everyone: Readings, depends_on: tuple[str, ...]) -> Measurement:
    """Return the measurement that an error model stands for. `everyone` includes any outside validation data."""
    name, error, shifted = spec.name, spec.error, spec.shifted_columns
    learned = tuple(everyone.learned)
    match error:
        case Berkson():
            return BerksonError(name, learned)
        case Detection():
            return Thinning(name, learned)
        case Additive():
            return NamedError(name, learned, distribution=error.distribution)
        case Undercount():
            return Miscount(name, learned, distribution=error.distribution, sign=1, floor=error.floor)
        case Overcount():
            return Miscount(name, learned, distribution=error.distribution, sign=-1)
        case Misclassified():
            return Misclassification(
                name,
                learned,
                labels=labels_of(spec.levels),
                positive=spec.positive,
                depends=(*shifted, *depends_on),
                shifted=shifted,
                ordered=bool(learned) and not everyone.is_validated.any(),
            )
    assert isinstance(error, Classical | Systematic)
    has_limits = everyone.limits is not None
    return NormalError(
        name,
        learned,
        shifted=shifted,
        depends=depends_on,
        sloped=isinstance(error, Systematic),
        log=bool(error.scale),
        limited=has_limits,
        noisy=not has_limits or bool((everyone.setting("sd", 1.0) > 0).any()),
    )


def _marks(spec: MeasurementSpec, recorded: Recorded) -> Array | None:
    """Return `Readings.column`: which shifted column each reading is from, or which readings are unbiased."""
    shifted = spec.shifted_columns
    if isinstance(spec.error, Systematic) and spec.error.unbiased:
        marks = [int(column != spec.name) for column in recorded.columns]
    elif shifted:
        marks = [shifted.index(column) + 1 if column in shifted else 0 for column in recorded.columns]
    else:
        return None
    return np.broadcast_to(marks, recorded.values.shape)


def _in_one_table(spec: MeasurementSpec, recorded: Recorded, rows: pd.DataFrame, depends: DependsOn | None) -> Readings:
    """Return the readings of one table, which is the main one or an outside validation study."""
    learned = {key: value for key, value in error_settings(spec).items() if isinstance(value, Prior | None)}
    marks = _marks(spec, recorded)
    terms = None
    if depends is not None:
        terms = np.repeat(depends.at(rows)[:, None], len(recorded.columns), axis=1)
    if spec.levels is not None and marks is not None:
        # A column's own accuracy is one more term of the log odds.
        indicators = np.eye(len(spec.shifted_columns) + 1)[marks, 1:]
        terms = indicators if terms is None else np.dstack([indicators, terms])
        marks = None
    return Readings(
        spec.name,
        recorded.values,
        given=recorded.settings,
        learned=learned,
        true_values=recorded.true_values,
        column=marks,
        limits=recorded.limits,
        terms=terms,
    )


def _with_room_for_limits(readings: Readings) -> Readings:
    return readings if readings.limits is not None else replace(readings, limits=np.nan * readings.raw)


def build_readings(
    spec: MeasurementSpec, recorded: Recorded, rows: pd.DataFrame, depends: DependsOn | None = None
) -> CovariateReadings:
    """Return the readings that were `recorded` in these rows, whose error may depend on some of their columns."""
    readings = _in_one_table(spec, recorded, rows, depends)
    outside = None
    if recorded.outside is not None:
        outside = _in_one_table(spec, recorded.outside, recorded.outside_rows, depends)
        if readings.limits is not None or outside.limits is not None:
            readings, outside = _with_room_for_limits(readings), _with_room_for_limits(outside)

    depends_on = () if depends is None else depends.covariates.names
    measurement = _measurement(spec, replace(readings, outside=outside).with_outside(), depends_on)

    def described(plain: Readings) -> CovariateReadings:
        arrays = {entry.name: getattr(plain, entry.name) for entry in fields(plain)}
        return CovariateReadings(
            **arrays, error=spec.error, measurement=measurement, depends=depends, levels=spec.levels
        )

    return replace(
        described(readings),
        by_outcome=None if depends is None else depends.by_outcome(rows),
        outside=None if outside is None else described(outside),
        outside_table=recorded.outside_rows,
    )


def lab_readings(spec: MeasurementSpec, values: Array, studies: Groups) -> CovariateReadings:
    """Return each person's local reading and reference reading, from (people, 2), with the lab of each."""
    assert isinstance(spec.error, ByLab)
    labs = (*studies.labels, REFERENCE)
    lab = np.column_stack([studies.index, np.full(len(values), len(labs) - 1)])
    measurement = LabError(spec.name, labs=labs, bias=spec.error.bias)
    return CovariateReadings(spec.name, values, {"lab": lab}, error=spec.error, measurement=measurement)


def is_plain_noise(readings: CovariateReadings) -> bool:
    """Return whether the error is normal and additive, and is learned from nothing but these readings."""
    measurement = readings.measurement
    return isinstance(measurement, NormalError) and measurement.is_plain and readings.outside is None


def without_known_bias(readings: CovariateReadings, groups: Groups) -> CovariateReadings:
    """Return plainly noisy readings by group, less their known mean and the estimated shifts of their columns."""
    unshifted = readings.aligned()
    known_sd = {key: values for key, values in readings.given.items() if key == "sd"}
    unbiased = replace(unshifted, raw=unshifted.raw - readings.setting("mean", 0.0), given=known_sd)
    return by_group(unbiased, groups, averaged=False)
