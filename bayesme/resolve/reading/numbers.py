"""Read and check the columns of an error-prone number."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded_since
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.build.readings import CovariateReadings, read_settings, reading_columns, refuse_rows
from bayesme.build.rough.drift import Drift, estimate_drift
from bayesme.data import table
from bayesme.data.detection import read_censored
from bayesme.model.error_models import (
    Additive,
    Berkson,
    Classical,
    Detection,
    ErrorModel,
    Overcount,
    Systematic,
    Undercount,
)
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.miscount import Miscount, NamedError, Thinning
from bayesme.model.measurement.normal_error import BerksonError, NormalError


def unpack(name: str, error: ErrorModel) -> tuple[Measurement, dict[str, Any]]:
    """Return the measurement, and its settings. None marks one that is to be learned."""
    if isinstance(error, Classical):
        learns_mean = error.mean is None and error.validation is not None
        return NormalError(name), {"sd": error.sd, "mean": None if learns_mean else error.mean or 0.0}
    if isinstance(error, Systematic):
        own = {"mean": error.mean, "slope": error.slope, "sd": error.sd}
        return NormalError(name), own | ({"unbiased_sd": None} if error.unbiased else {})
    if isinstance(error, Berkson):
        return BerksonError(name), {"sd": error.sd, "mean": 0.0}
    if isinstance(error, Detection):
        return Thinning(name), {"p": error.p}
    if isinstance(error, Additive):
        return NamedError(name, distribution=error.distribution), error.parameters
    assert isinstance(error, Undercount | Overcount)
    sign, floor = (1, error.floor) if isinstance(error, Undercount) else (-1, None)
    return Miscount(name, distribution=error.distribution, sign=sign, floor=floor), error.parameters


def _refuse_labels(frame: pd.DataFrame, column: str) -> None:
    cells = frame[column]
    if not table.is_text(cells) or table.non_detects(cells).any() or table.below_limit(cells).notna().any():
        return
    if pd.to_numeric(cells.astype(object), errors="coerce").isna().all():
        raise DataError(
            f"Column {column!r} holds text, as in {table.rows(frame, cells.notna(), column)}, and this error model is "
            "for a number. For categories, use bm.Misclassified."
        )


def _values(frame: pd.DataFrame, columns: Sequence[str], error: ErrorModel) -> tuple[Array, Array | None]:
    """Return the readings, and their limits if they have any."""
    for column in columns:
        _refuse_labels(frame, column)
    censorable = list(columns[: 1 if isinstance(error, Systematic) else None])
    if not isinstance(error, Classical | Systematic) or (
        error.limit is None and not any(table.is_text(frame[own]) for own in censorable)
    ):
        return np.column_stack([table.numbers(frame, column) for column in columns]), None
    raw, limits = read_censored(frame, censorable, error.limit)
    rest = np.column_stack([raw[:, :0], *(table.numbers(frame, column) for column in columns[len(censorable) :])])
    return np.hstack([raw, rest]), None if np.isnan(limits).all() else np.hstack([limits, np.nan * rest])


def read_numbers(
    name: str, error: ErrorModel, frame: pd.DataFrame, columns: Sequence[str], true: str | None
) -> CovariateReadings:
    """`columns` are those of the readings that this table has, and `true` is any of true values."""
    measurement, settings = unpack(name, error)
    given, learned = read_settings(frame, settings)
    raw, limits = _values(frame, columns, error)
    readings = CovariateReadings(
        name,
        raw,
        given,
        learned,
        None if true is None else table.numbers(frame, true),
        limits=limits,
        error=error,
        measurement=replace(measurement, learned=tuple(learned)),
    )
    if getattr(error, "scale", None):
        remedy = "Multiplicative error needs positive values. If they are too low to detect, pass limit=."
        for column, values in zip([*columns, str(true)], [*raw.T, readings.validated], strict=True):
            refuse_rows(frame, values <= 0, column, "is zero or negative", remedy)
    if isinstance(error, Systematic) and error.unbiased:
        readings = replace(readings, column=np.broadcast_to([int(own != name) for own in columns], raw.shape))
    readings = with_measurement(readings)
    _check(readings, frame, {key: value for key, value in settings.items() if isinstance(value, str)})
    return readings


def with_measurement(readings: CovariateReadings) -> CovariateReadings:
    """Return them with the more general measurement, if the plain one will not do."""
    error, everyone = readings.error, readings.with_outside()
    if not isinstance(error, Classical | Systematic):
        return readings
    depends, limited = (
        () if readings.depends is None else readings.depends.covariates.names,
        everyone.limits is not None,
    )
    if not (depends or limited or error.scale or isinstance(error, Systematic)):
        return readings
    measurement = NormalError(
        readings.name,
        tuple(readings.learned),
        depends=depends,
        sloped=isinstance(error, Systematic),
        log=bool(error.scale),
        limited=limited,
        noisy=bool((everyone.setting("sd", 1.0) > 0).any()),
    )
    biased = depends or isinstance(error, Systematic) or ((error.scale or limited) and "mean" in readings.learned)
    if (biased or (error.scale and np.any(readings.given["mean"]))) and (readings.setting("sd", 1.0) == 0)[
        readings.present
    ].any():
        raise ModelError(
            f"Some readings of {readings.name!r} have an SD of 0, which makes them exact, so they can have no bias. "
            "Put them in a column for validation=, and empty them among the readings."
        )
    return replace(readings, measurement=measurement)


def on_log_scale(readings: CovariateReadings) -> CovariateReadings:
    """Return the logs of readings and true values, whose error is then added."""
    measurement = readings.measurement
    assert isinstance(measurement, NormalError)
    added = replace(measurement, log=False, logs_taken=True)
    return replace(replace(measurement, log=True).linearised(readings), measurement=added)


def _drift(readings: CovariateReadings) -> tuple[list[str], Drift]:
    """Return the replicate columns that hold any reading, and their shifts."""
    used, measurement = readings.present.any(axis=0), readings.measurement
    own = measurement.linearised(readings) if isinstance(measurement, NormalError) else readings
    values = np.where(readings.below_limit.any(axis=1)[:, None], np.nan, own.raw - own.setting("mean", 0.0))[:, used]
    columns = np.array(reading_columns(readings.name, readings.error))[used].tolist()
    return columns, estimate_drift(values, np.arange(len(columns)), len(columns))


def _shifted_columns(readings: CovariateReadings) -> list[str]:
    error, exact = readings.error, readings.measurement.is_exact(readings).any()
    if not isinstance(error, Classical) or error.shift is False or readings.present.any(axis=0).sum() < 2:
        return []
    if error.shift and exact:
        raise ModelError(
            f"Some readings of {readings.name!r} have an SD of 0, so they can have no shift. Leave it out."
        )
    columns, drift = _drift(readings)
    return columns[1:] if error.shift or (drift.is_clear and not exact) else []


def choose_shifts(readings: CovariateReadings) -> list[str]:
    return recorded_since(4, f"shifts of {readings.name}", lambda: _shifted_columns(readings), list[str]())


def drift_warnings(readings: CovariateReadings) -> list[BayesmeWarning]:
    """Return a warning if replicate columns differ, and the model has no shift for them."""
    if (
        not isinstance(readings.error, Classical)
        or readings.column is not None
        or readings.present.any(axis=0).sum() < 2
    ):
        return []
    columns, drift = _drift(readings)
    j = int(np.abs(drift.shifts).argmax())
    message = (
        f"{columns[j]!r} reads {drift.shifts[j]:+.3g} against {columns[0]!r}, and the model of {readings.name!r} has "
        "no shift. The gap is taken for noise, which overcorrects the slope. Pass shift=True to Classical."
    )
    return [AssumptionWarning(message)] if drift.matters else []


def _check(readings: CovariateReadings, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
    name, mean, measurement = readings.name, readings.mean, readings.measurement

    def refuse(wrong: Array, column: str, cause: str, remedy: str = "Correct those rows.") -> None:
        refuse_rows(frame, wrong & readings.is_read, column, cause, remedy)

    for key, column in columns.items():
        values, role = readings.given[key], f"(the error's {key} for {name!r})"
        refuse(np.isnan(values), column, f"{role} is empty", "Fill it in, or empty the reading there too.")
        if key == "sd" and measurement.normal:
            refuse(values < 0, column, f"{role} is negative", "An SD is positive, or 0 for an exact reading.")
        if key == "slope":
            refuse(values == 0, column, f"{role} is zero")
        if isinstance(measurement, Thinning):
            refuse((values <= 0) | (values > 1), column, "is not a probability above 0 and at most 1")
    if isinstance(measurement, Miscount) and columns and not readings.learned:
        invalid = ~distributions.is_valid(measurement.distribution, readings.given)
        refuse(invalid, next(iter(columns.values())), f"is outside what {measurement.distribution} allows")
    if isinstance(measurement, Thinning):
        refuse((mean < 0) | ~table.is_whole(mean), name, "is not a count", "Detection needs whole numbers, 0 or more.")
    if (floor := getattr(readings.error, "floor", None)) is not None:
        refuse(mean < floor, name, f"is below its floor of {floor:g}", "Correct them, or the floor.")
    disagree = readings.within > 1e-20 * mean**2
    if "mean" in readings.given:
        disagree |= readings.is_validated & ~np.isclose(readings.validated, mean - readings.given["mean"])
    refuse(measurement.is_exact(readings) & disagree, name, "has an error SD of 0, yet its values disagree,")
