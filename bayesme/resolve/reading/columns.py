"""From an error model and the columns that it names to a measurement and its cleaned readings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, ModelError, listing, suggestion
from bayesme.building.readings import CovariateReadings, build_readings
from bayesme.data import source, table
from bayesme.model.data import Recorded
from bayesme.model.error_models import Misclassified
from bayesme.model.error_models.base import ErrorModel, ValidationStudy
from bayesme.model.error_models.columns import (
    columns_depended_on,
    columns_read,
    reading_columns,
    sd_covariates,
    setting_columns,
    validation_column,
)
from bayesme.model.measurement.sharing import once_each, varies
from bayesme.model.spec import MeasurementSpec
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.choosing.shifts import choose_shifted_columns
from bayesme.resolve.reading.categories import MOST_CATEGORIES, describe_category, find_levels, read_categories
from bayesme.resolve.reading.numbers import read_numbers


def check_errors(errors: Any) -> dict[str, ErrorModel]:
    if not (isinstance(errors, Mapping) and all(isinstance(e, ErrorModel) for e in errors.values())):
        raise ModelError(
            "errors must say which covariates are error-prone and how, such as "
            f"{{'sbp': bm.Classical(sd=0.08)}}; not {errors!r}."
        )
    return dict(errors)


def require_columns(name: str, error: ErrorModel, frame: pd.DataFrame) -> None:
    """Refuse an error model that names a column which the table lacks."""
    if not getattr(error, "replicates", None) and name not in frame.columns:
        raise ModelError(
            f"errors= describes {name!r}, which is not a column.{suggestion(name, frame.columns)} Its key must be "
            "the column of readings (put any transform in the formula), or a new name given with replicates=."
            + source.trimming_hint(frame)
        )
    table.require(frame, columns_read(name, error), f"The error model of {name!r}")


def _columns(name: str, error: ErrorModel, frame: pd.DataFrame) -> list[str]:
    """Return the columns of readings that a table has."""
    return [column for column in reading_columns(name, error) if column in frame.columns] or [name]


def _outside_table(name: str, error: ErrorModel, rows: pd.DataFrame | None) -> tuple[pd.DataFrame, str] | None:
    """Return the other people who have both a reading and a true value, and the column of that."""
    validation: Any = getattr(error, "validation", None)
    if not isinstance(validation, ValidationStudy):
        return None if rows is None else (rows, validation)
    frame, role = validation.table, f"The ValidationStudy of {name!r}"
    columns = _columns(name, error, frame)
    table.require(frame, columns, role)
    if validation.true in columns:
        raise ModelError(f"{role} takes {validation.true!r} as true, and that is its column of readings. Rename it.")
    is_paired = (frame[columns].notna().any(axis=1) & frame[validation.true].notna()).to_numpy()
    if not is_paired.any():
        raise DataError(f"{role} has no row with both a reading and a true value. Check {validation.true!r}.")
    return frame.loc[is_paired], validation.true


def is_score(name: str, error: ErrorModel, frame: pd.DataFrame) -> bool:
    """Return whether a category's one reading is a classifier's score: a number that is no label of its own."""
    true_column = validation_column(error)
    if not isinstance(error, Misclassified) or true_column is None or error.replicates or table.is_text(frame[name]):
        return False
    readings = table.numbers(frame, name)
    has_own_values = (
        not table.is_whole(readings).all() or len(np.unique(readings[~np.isnan(readings)])) > MOST_CATEGORIES
    )
    return has_own_values and frame[true_column].nunique() == 2 and frame[name].nunique() > 2


def _with_labels_for_scores(name: str, error: ErrorModel, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a label in place of each score, so that as many are in each category as truly are."""
    true = frame[validation_column(error)]
    scores = pd.Series(table.numbers(frame, name), frame.index)
    lower, higher = scores.groupby(true.to_numpy()).mean().sort_values().index
    threshold = scores.quantile((true.dropna() == lower).mean())
    labels = pd.Series(np.where(scores > threshold, higher, lower), frame.index).where(scores.notna())
    return frame.assign(**{name: labels.astype(true.dtype)})


def levels_of(name: str, error: ErrorModel, frame: pd.DataFrame, without_outcome: pd.DataFrame | None = None) -> Any:
    """Return the categories that are read, or are true, in any of an error model's tables."""
    if is_score(name, error, frame):
        return find_levels(name, [(frame, str(validation_column(error)))])
    tables = [(frame, validation_column(error))]
    if (outside := _outside_table(name, error, without_outcome)) is not None:
        tables.append(outside)
    columns = []
    for rows, true_column in tables:
        columns += [(rows, column) for column in _columns(name, error, rows)]
        if true_column is not None:
            columns.append((rows, true_column))
    return find_levels(name, columns)


def _read_table(spec: MeasurementSpec, frame: pd.DataFrame, true_column: str | None, role: str) -> Recorded:
    columns = _columns(spec.name, spec.error, frame)
    depended_on = [*columns_depended_on(spec.error), *(name for name in sd_covariates(spec.error) if name != spec.name)]
    table.require(frame, [*columns, *setting_columns(spec.error), *depended_on], role)
    read = read_numbers if spec.levels is None else read_categories
    recorded = read(spec, frame, columns, true_column)
    table.complete(frame, {column: frame[column].isna() for column in depended_on}, None)
    return recorded


def refuse_error_prone_dependence(errors: Mapping[str, ErrorModel]) -> None:
    for name, error in errors.items():
        if wrong := [column for column in columns_depended_on(error) if column in errors]:
            raise ModelError(
                f"depends_on in the error model of {name!r} cannot use {listing(wrong)}, which has error. It takes "
                "exact columns only. For an error that changes with its own true value, use Systematic, or scale='log'."
            )
        if wrong := [column for column in sd_covariates(error) if column in errors and column != name]:
            raise ModelError(
                f"The formula for the error SD of {name!r} cannot use {listing(wrong)}, which has error. It takes "
                f"exact columns, and {name!r} itself."
            )
        if name in sd_covariates(error) and getattr(error, "scale", None):
            raise ModelError(
                f"With scale='log' the error of {name!r} is in proportion to its true value already. Leave {name!r} "
                "out of the formula in sd=."
            )


def once_in_each_group(spec: MeasurementSpec, recorded: Recorded, frame: pd.DataFrame, groups: Groups) -> Recorded:
    """Return the readings with any that is copied to all the rows of its group left in just one."""
    readings = once_each(build_readings(spec, recorded, frame), groups, categories=spec.levels is not None)
    return replace(recorded, values=readings.raw, true_values=readings.true_values)


def read_measurement(
    name: str,
    error: ErrorModel,
    frame: pd.DataFrame,
    *,
    per: Groups | None = None,
    without_outcome: pd.DataFrame | None = None,
    levels: Any = None,
) -> tuple[MeasurementSpec, Recorded]:
    """Read one error-prone column.

    Each of the groups `per` has one true value. `without_outcome` holds validated rows that inform the error alone.
    """
    if is_score(name, error, frame):
        labelled = _with_labels_for_scores(name, error, frame)
        spec, recorded = read_measurement(name, error, labelled, per=per, levels=levels)
        return spec, replace(recorded, scores=table.numbers(frame, name))
    outside = _outside_table(name, error, without_outcome)
    spec = MeasurementSpec(name=name, error=error)
    if isinstance(error, Misclassified):
        levels = levels_of(name, error, frame, without_outcome) if levels is None else levels
        spec = describe_category(name, error, levels)
    recorded = _read_table(spec, frame, validation_column(error), f"The model of {name!r}")
    if per is not None:
        _check_shared(build_readings(spec, recorded, frame), frame, per)
        recorded = once_in_each_group(spec, recorded, frame, per)
    spec = replace(spec, shifted_columns=choose_shifted_columns(build_readings(spec, recorded, frame)))
    if outside is None:
        return spec, recorded

    outside_rows, true_column = outside
    others = _read_table(spec, outside_rows, true_column, f"The ValidationStudy of {name!r}")
    their_readings = build_readings(spec, others, outside_rows)
    if their_readings.measurement.is_exact(their_readings).any():
        raise ModelError(f"Readings of {name!r} with an SD of 0 have no error to learn. Leave those rows out.")
    return spec, replace(recorded, outside=others, outside_rows=outside_rows)


def read_new_rows(spec: MeasurementSpec, fitted: CovariateReadings, frame: pd.DataFrame) -> CovariateReadings:
    """Read new data as the `fitted` readings were. They may lack columns of replicates or of true values."""
    name, true_column = spec.name, validation_column(spec.error)
    if fitted.by_outcome is not None:
        raise ModelError(
            f"The error of {name!r} depends on the outcome, so its readings mean nothing without that. Predict at "
            "true values, with true=True."
        )
    recorded = _read_table(spec, frame, true_column if true_column in frame else None, f"The model of {name!r}")
    readings = build_readings(spec, recorded, frame, fitted.depends, fitted.sd_depends)
    if readings.at_limit.any() and not fitted.measurement.censors:
        side, key = ("below", "limit") if readings.below_limit.any() else ("above", "upper_limit")
        raise DataError(
            f"{name!r} is {side} a limit in new rows, and the model has none. Pass {key}= to its error model."
        )
    return replace(readings, measurement=fitted.measurement)


def _check_shared(readings: CovariateReadings, frame: pd.DataFrame, groups: Groups) -> None:
    """Refuse values that must be alike within a group that shares one true value, and are not."""
    measurement, name = readings.measurement, readings.name
    exact = measurement.known(readings) if measurement.normal and "mean" not in readings.learned else readings.validated
    fixed = {"validated or exact values": exact}
    if measurement.assigns:
        fixed = {"assigned values": readings.mean, "SDs": readings.given.get("sd", exact)}
    for what, values in fixed.items():
        wrong = varies(np.round(values / (np.nanstd(readings.raw) or 1), 9), groups)
        if wrong.any():
            raise DataError(
                f"Each group of {groups.labels.name!r} has one true {name!r}, but its {what} differ within a group, in "
                f"{table.rows(frame, wrong)}. Correct them; or if ids restart within a parent such as a site, pass "
                f"per='site:{groups.labels.name}'."
            )
