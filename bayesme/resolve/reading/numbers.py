"""Read and check the columns of an error-prone number."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.building.readings import CovariateReadings, build_readings, error_settings
from bayesme.data import table
from bayesme.data.detection import read_censored
from bayesme.model.data import Recorded
from bayesme.model.error_models import Classical, Systematic
from bayesme.model.error_models.base import ErrorModel, bound
from bayesme.model.error_models.columns import columns_depended_on
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.spec import MeasurementSpec
from bayesme.resolve.checks.non_detects import censorable_columns
from bayesme.resolve.reading.cells import named_columns, read_settings, refuse_rows


def _refuse_labels(frame: pd.DataFrame, column: str) -> None:
    cells = frame[column]
    if not table.is_text(cells) or table.non_detects(cells).any():
        return
    if table.below_limit(cells).notna().any() or table.above_limit(cells).notna().any():
        return
    if pd.to_numeric(cells.astype(object), errors="coerce").isna().all():
        raise DataError(
            f"Column {column!r} holds text, as in {table.rows(frame, cells.notna(), column)}, and this error model is "
            "for a number. For categories, use bm.Misclassified."
        )


def _values_and_limits(frame: pd.DataFrame, columns: Sequence[str], error: ErrorModel) -> dict[str, Any]:
    """Return the "values" of the readings as (rows, columns), and likewise any "limits" and "upper_limits"."""
    for column in columns:
        _refuse_labels(frame, column)
    censorable = list(columns[censorable_columns(error)])
    limit, upper_limit = bound(error, "limit"), bound(error, "upper_limit")
    # A column of text may hold limits of its own, as "<0.5".
    has_limits = limit is not None or upper_limit is not None or any(table.is_text(frame[name]) for name in censorable)
    if not (isinstance(error, Classical | Systematic) and has_limits):
        return {"values": np.column_stack([table.numbers(frame, column) for column in columns])}

    values, limits, upper_limits = read_censored(frame, censorable, limit, upper_limit)
    unbiased = [table.numbers(frame, column) for column in columns[len(censorable) :]]
    arrays = {"values": np.column_stack([values, *unbiased])}
    for key, cells in {"limits": limits, "upper_limits": upper_limits}.items():
        if not np.isnan(cells).all():
            arrays[key] = np.hstack([cells, np.full((len(frame), len(unbiased)), np.nan)])
    return arrays


def read_numbers(
    spec: MeasurementSpec, frame: pd.DataFrame, columns: Sequence[str], true_column: str | None
) -> Recorded:
    """Return what this table holds in its `columns` of readings, and in any column of true values."""
    settings = error_settings(spec)
    known_settings = read_settings(frame, settings)
    arrays = _values_and_limits(frame, columns, spec.error)
    true_values = None if true_column is None else table.numbers(frame, true_column)
    recorded = Recorded(columns=tuple(columns), settings=known_settings, true_values=true_values, **arrays)
    readings = build_readings(spec, recorded, frame)
    if readings.measurement.on_log_scale:
        remedy = "Multiplicative error needs positive values. If they are too low to detect, pass limit=."
        for column, cells in zip([*columns, str(true_column)], [*readings.raw.T, readings.validated], strict=True):
            refuse_rows(frame, cells <= 0, column, "is zero or negative", remedy)
    _refuse_bias_without_noise(readings)
    _check_setting_columns(readings, frame, named_columns(settings))
    _check_values(readings, frame)
    return recorded


def _refuse_bias_without_noise(readings: CovariateReadings) -> None:
    error = readings.error
    if not isinstance(error, Classical | Systematic):
        return
    is_biased = isinstance(error, Systematic) or bool(columns_depended_on(error))
    if "mean" in readings.learned:
        is_biased |= bool(error.scale) or readings.measurement.censors
    elif error.scale:
        is_biased |= bool(np.any(readings.given["mean"]))
    if is_biased and (readings.setting("sd", 1.0) == 0)[readings.present].any():
        raise ModelError(
            f"Some readings of {readings.name!r} have an SD of 0, which makes them exact, so they can have no bias. "
            "Put them in a column for validation=, and empty them among the readings."
        )


def _check_setting_columns(readings: CovariateReadings, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
    """Refuse settings of the error that cannot be, in the rows that have a reading. `columns` is by setting."""
    measurement, is_read = readings.measurement, readings.is_read
    for key, column in columns.items():
        values = readings.given[key]
        role = f"(the error's {key} for {readings.name!r})"
        remedy = "Fill it in, or empty the reading there too."
        refuse_rows(frame, is_read & np.isnan(values), column, f"{role} is empty", remedy)
        if key == "sd" and measurement.normal:
            remedy = "An SD is positive, or 0 for an exact reading."
            refuse_rows(frame, is_read & (values < 0), column, f"{role} is negative", remedy)
        if key == "slope":
            refuse_rows(frame, is_read & (values == 0), column, f"{role} is zero")
        if isinstance(measurement, Thinning):
            is_outside = (values <= 0) | (values > 1)
            refuse_rows(frame, is_read & is_outside, column, "is not a probability above 0 and at most 1")
    if isinstance(measurement, Miscount) and columns and not readings.learned:
        is_invalid = ~distributions.is_valid(measurement.distribution, readings.given)
        cause = f"is outside what {measurement.distribution} allows"
        refuse_rows(frame, is_read & is_invalid, next(iter(columns.values())), cause)


def _check_values(readings: CovariateReadings, frame: pd.DataFrame) -> None:
    """Refuse readings that their error model could not have given."""
    name, mean, is_read = readings.name, readings.mean, readings.is_read
    if isinstance(readings.measurement, Thinning):
        is_no_count = (mean < 0) | ~table.is_whole(mean)
        refuse_rows(frame, is_read & is_no_count, name, "is not a count", "Detection needs whole numbers, 0 or more.")
    if (floor := bound(readings.error, "floor")) is not None:
        cause = f"is below its floor of {floor:g}"
        refuse_rows(frame, is_read & (mean < floor), name, cause, "Correct them, or the floor.")
    disagrees = readings.within > 1e-20 * mean**2
    if "mean" in readings.given:
        disagrees |= readings.is_validated & ~np.isclose(readings.validated, mean - readings.given["mean"])
    is_exact = readings.measurement.is_exact(readings)
    refuse_rows(frame, is_read & is_exact & disagrees, name, "has an error SD of 0, yet its values disagree,")
