"""Read and check the columns of an error-prone number."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.building.readings import CovariateReadings, build_readings, error_settings
from bayesme.data import table
from bayesme.data.detection import read_censored
from bayesme.model.data import Recorded
from bayesme.model.error_models import Classical, Systematic
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import columns_depended_on
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.spec import MeasurementSpec
from bayesme.resolve.reading.cells import read_settings, refuse_rows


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
    spec: MeasurementSpec, frame: pd.DataFrame, columns: Sequence[str], true_column: str | None
) -> Recorded:
    """Return what this table holds in its `columns` of readings, and in any column of true values."""
    settings = error_settings(spec)
    known_settings = read_settings(frame, settings)
    values, limits = _values(frame, columns, spec.error)
    true_values = None if true_column is None else table.numbers(frame, true_column)
    recorded = Recorded(
        columns=tuple(columns), values=values, settings=known_settings, true_values=true_values, limits=limits
    )
    readings = build_readings(spec, recorded, frame)
    if readings.measurement.on_log_scale:
        remedy = "Multiplicative error needs positive values. If they are too low to detect, pass limit=."
        for column, cells in zip([*columns, str(true_column)], [*values.T, readings.validated], strict=True):
            refuse_rows(frame, cells <= 0, column, "is zero or negative", remedy)
    _refuse_bias_without_noise(readings)
    _check(readings, frame, {key: value for key, value in settings.items() if isinstance(value, str)})
    return recorded


def _refuse_bias_without_noise(readings: CovariateReadings) -> None:
    error = readings.error
    if not isinstance(error, Classical | Systematic):
        return
    is_biased = isinstance(error, Systematic) or bool(columns_depended_on(error))
    if "mean" in readings.learned:
        is_biased |= bool(error.scale) or readings.limits is not None
    elif error.scale:
        is_biased |= bool(np.any(readings.given["mean"]))
    if is_biased and (readings.setting("sd", 1.0) == 0)[readings.present].any():
        raise ModelError(
            f"Some readings of {readings.name!r} have an SD of 0, which makes them exact, so they can have no bias. "
            "Put them in a column for validation=, and empty them among the readings."
        )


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
