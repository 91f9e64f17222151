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
from bayesme.building.depends_on import DependsOn, SdDependsOn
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
from bayesme.model.error_models.base import ErrorModel, bound, is_formula
from bayesme.model.error_models.columns import sd_covariates
from bayesme.model.error_models.labs import REFERENCE, ByLab
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount, NamedError, Thinning
from bayesme.model.measurement.normal_error import BerksonError, NormalError
from bayesme.model.measurement.proportional_error import ProportionalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group
from bayesme.model.spec import MeasurementSpec
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True, kw_only=True)
class CovariateReadings(Readings):
    """One error-prone column's readings, with the error model that describes them."""

    error: ErrorModel
    chosen: tuple[str, ...] = ()
    """The arguments of `error` that were filled in from the data."""
    measurement: Measurement
    depends: DependsOn | None = None
    sd_depends: SdDependsOn | None = None
    levels: Any = None
    """For a category, the values that its numbers stand for: an array, or a pandas categorical."""
    outside_table: pd.DataFrame | None = None

    @property
    def is_censored(self) -> Array:
        return self.measurement.is_censored(self)

    @property
    def has_given_limit(self) -> bool:
        """Whether the user, or cells such as "<0.5", gave a detection limit."""
        limits = {"limit": self.limits, "upper_limit": self.upper_limits}
        return any(cells is not None and key not in self.chosen for key, cells in limits.items())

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


def _sd_settings(name: str, error: Classical | Systematic) -> dict[str, Any]:
    if not is_formula(error.sd):
        return {"sd": error.sd}
    return {"sd": None, "cv": None} if name in sd_covariates(error) else {"sd": None}


def error_settings(spec: MeasurementSpec) -> dict[str, Any]:
    """Return each setting of the error: a number, a column's name, a prior, or None for one that is to be learned."""
    error = spec.error
    match error:
        case Classical():
            if error.mean is None and error.validation is not None:
                return {**_sd_settings(spec.name, error), "mean": None}
            return {**_sd_settings(spec.name, error), "mean": error.mean or 0.0}
        case Systematic():
            line = {"mean": error.mean, "slope": error.slope, **_sd_settings(spec.name, error)}
            return line | {"unbiased_sd": None} if error.unbiased else line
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


def _measurement(
    spec: MeasurementSpec, everyone: Readings, depends_on: tuple[str, ...], sd_columns: tuple[str, ...]
) -> Measurement:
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
            return Miscount(name, learned, distribution=error.distribution, sign=1, floor=bound(error, "floor"))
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
    has_limits = everyone.limits is not None or everyone.upper_limits is not None
    return (ProportionalError if "cv" in learned else NormalError)(
        name,
        learned,
        shifted=shifted,
        depends=depends_on,
        sd_columns=sd_columns,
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


def _in_one_table(
    spec: MeasurementSpec,
    recorded: Recorded,
    rows: pd.DataFrame,
    depends: DependsOn | None,
    sd_depends: SdDependsOn | None,
) -> Readings:
    """Return the readings of one table, which is the main one or an outside validation study."""
    learned = {key: value for key, value in error_settings(spec).items() if isinstance(value, Prior | None)}
    marks = _marks(spec, recorded)
    terms, sd_terms = (
        None if columns is None else np.repeat(columns.at(rows)[:, None], len(recorded.columns), axis=1)
        for columns in (depends, sd_depends)
    )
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
        upper_limits=recorded.upper_limits,
        terms=terms,
        sd_terms=sd_terms,
    )


def _with_room_for_limits(readings: Readings, other: Readings) -> Readings:
    """Return the readings with an empty array for each kind of limit that only the `other` readings have."""
    room: dict[str, Any] = {
        key: np.nan * readings.raw
        for key in ("limits", "upper_limits")
        if getattr(readings, key) is None and getattr(other, key) is not None
    }
    return replace(readings, **room)


def build_readings(
    spec: MeasurementSpec,
    recorded: Recorded,
    rows: pd.DataFrame,
    depends: DependsOn | None = None,
    sd_depends: SdDependsOn | None = None,
) -> CovariateReadings:
    """Return the readings that were `recorded` in these rows, whose error may depend on some of their columns."""
    readings = _in_one_table(spec, recorded, rows, depends, sd_depends)
    outside = None
    if recorded.outside is not None:
        outside = _in_one_table(spec, recorded.outside, recorded.outside_rows, depends, sd_depends)
        readings, outside = _with_room_for_limits(readings, outside), _with_room_for_limits(outside, readings)

    depends_on = () if depends is None else depends.covariates.names
    sd_columns = () if sd_depends is None else sd_depends.covariates.names
    measurement = _measurement(spec, replace(readings, outside=outside).with_outside(), depends_on, sd_columns)

    def described(plain: Readings) -> CovariateReadings:
        arrays = {entry.name: getattr(plain, entry.name) for entry in fields(plain)}
        return CovariateReadings(
            **arrays,
            error=spec.error,
            chosen=spec.chosen,
            measurement=measurement,
            depends=depends,
            sd_depends=sd_depends,
            levels=spec.levels,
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
