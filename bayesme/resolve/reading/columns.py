"""From an error model and the columns that it names to a measurement and its checked readings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, ModelError, suggestion
from bayesme.build.depends_on import DependsOn, OutcomeTerm, columns_depended_on
from bayesme.build.readings import CovariateReadings, reading_columns, validation_column
from bayesme.data import source, table
from bayesme.model.error_models import ErrorModel, Misclassified, ValidationStudy
from bayesme.model.measurement.sharing import once_each, varies
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.reading import categories, numbers


def check_errors(errors: Any) -> dict[str, ErrorModel]:
    if not (isinstance(errors, Mapping) and all(isinstance(e, ErrorModel) for e in errors.values())):
        raise ModelError(
            "errors must say which covariates are error-prone and how, such as "
            f"{{'sbp': bm.Classical(sd=0.08)}}; not {errors!r}."
        )
    return dict(errors)


def setting_columns(name: str, error: ErrorModel) -> list[str]:
    """Return the columns that hold what is known of each reading's error."""
    if isinstance(error, Misclassified):
        settings = [error.sensitivity, error.specificity]
    else:
        settings = [*numbers.unpack(name, error)[1].values(), getattr(error, "limit", None)]
    return [value for value in settings if isinstance(value, str)]


def columns_used(name: str, error: ErrorModel, frame: pd.DataFrame) -> list[str]:
    """Every column that this error model reads, each of which must exist."""
    if not getattr(error, "replicates", None) and name not in frame.columns:
        raise ModelError(
            f"errors= describes {name!r}, which is not a column.{suggestion(name, frame.columns)} Its key must be "
            "the column of readings (put any transform in the formula), or a new name given with replicates=."
            + source.trimming_hint(frame)
        )
    used = [*reading_columns(name, error), *filter(None, [validation_column(error)]), *setting_columns(name, error)]
    table.require(frame, used, f"The error model of {name!r}")
    return used


def columns_named(errors: Mapping[str, ErrorModel]) -> list[str]:
    """Return the columns that these error models may read, in the main table or in a validation study."""
    names: list[str] = []
    for name, error in errors.items():
        names += [name, *reading_columns(name, error), *setting_columns(name, error), *columns_depended_on(error)]
        validation = getattr(error, "validation", None)
        if validation is not None:
            names.append(validation.true if isinstance(validation, ValidationStudy) else validation)
    return names


def _columns(name: str, error: ErrorModel, frame: pd.DataFrame) -> list[str]:
    """Return the columns of readings that a table has."""
    return [column for column in reading_columns(name, error) if column in frame.columns] or [name]


def _read_table(
    name: str,
    error: ErrorModel,
    frame: pd.DataFrame,
    true: str | None,
    levels: Any,
    depends: DependsOn | None,
    role: str,
) -> CovariateReadings:
    columns = _columns(name, error, frame)
    needed = columns_depended_on(error)
    table.require(frame, [*columns, *setting_columns(name, error), *needed], role)
    if isinstance(error, Misclassified):
        readings = categories.read_categories(name, error, frame, columns, true, levels)
    else:
        readings = numbers.read_numbers(name, error, frame, columns, true)
    if depends is None:
        return readings
    table.complete(frame, {column: frame[column].isna() for column in needed}, None)
    terms = np.repeat(depends.at(frame)[:, None], len(columns), axis=1)
    return replace(readings, terms=terms, depends=depends)


def _with_shifts(readings: CovariateReadings, columns: Sequence[str], shifted: Sequence[str]) -> CovariateReadings:
    """Mark each reading that is from one of the `shifted` columns."""
    if not shifted:
        return readings
    marks = np.broadcast_to([shifted.index(own) + 1 if own in shifted else 0 for own in columns], readings.raw.shape)
    if readings.levels is None:
        return replace(readings, column=marks)
    indicators = np.eye(len(shifted) + 1)[marks, 1:]
    return replace(readings, terms=indicators if readings.terms is None else np.dstack([indicators, readings.terms]))


def _outside_table(name: str, error: ErrorModel, rows: pd.DataFrame | None) -> tuple[pd.DataFrame, str] | None:
    """Return the other people who have both a reading and a true value, and the column of that."""
    validation: Any = getattr(error, "validation", None)
    if not isinstance(validation, ValidationStudy):
        return None if rows is None else (rows, validation)
    frame, role = validation.table, f"The ValidationStudy of {name!r}"
    table.require(frame, columns := _columns(name, error, frame), role)
    if validation.true in columns:
        raise ModelError(f"{role} takes {validation.true!r} as true, and that is its column of readings. Rename it.")
    if not (paired := (frame[columns].notna().any(axis=1) & frame[validation.true].notna()).to_numpy()).any():
        raise DataError(f"{role} has no row with both a reading and a true value. Check {validation.true!r}.")
    return frame.loc[paired], validation.true


def read_columns(
    name: str,
    error: ErrorModel,
    frame: pd.DataFrame,
    *,
    per: Groups | None = None,
    error_prone: Collection[str] = (),
    outcome: OutcomeTerm | None = None,
    without_outcome: pd.DataFrame | None = None,
    levels: Any = None,
) -> CovariateReadings:
    """Read one of a model's `error_prone` columns. `without_outcome` holds validated rows that inform the error alone.

    Where each of the groups `per` has one true value, a reading that is copied to all its rows stays in just one.
    """
    true, outside, depends = validation_column(error), _outside_table(name, error, without_outcome), None
    if isinstance(error, Misclassified) and levels is None:
        levels = levels_of(name, error, frame, without_outcome)
    if (text := getattr(error, "depends_on", None)) is not None:
        depends = DependsOn.read(name, text, frame, [name, *error_prone], outcome, centred=levels is not None)
    readings = _read_table(name, error, frame, true, levels, depends, f"The model of {name!r}")
    if per is not None:
        _check_shared(readings, frame, per)
        readings = once_each(readings, per, categories=levels is not None)
    shifted = numbers.choose_shifts(readings) if levels is None else categories.choose_accuracies(readings)
    readings = _with_shifts(readings, _columns(name, error, frame), shifted)
    readings = replace(readings, by_outcome=depends.by_outcome(frame) if depends else None)
    if outside is not None:
        other = _read_table(name, error, *outside, levels, depends, f"The ValidationStudy of {name!r}")
        other = _with_shifts(other, _columns(name, error, outside[0]), shifted)
        if other.measurement.is_exact(other).any():
            raise ModelError(f"Readings of {name!r} with an SD of 0 have no error to learn. Leave those rows out.")
        if (other.limits is None) != (readings.limits is None):
            readings, other = (replace(x, limits=np.nan * x.raw) if x.limits is None else x for x in (readings, other))
        readings = replace(readings, outside=other, outside_table=outside[0])
    changes: dict[str, Any] = {"shifted": tuple(shifted)} if shifted else {}
    if levels is None:
        readings = numbers.with_measurement(readings)
    else:
        changes["depends"] = (*shifted, *(depends.covariates.names if depends else ()))
        changes["ordered"] = bool(readings.learned) and not readings.with_outside().is_validated.any()
    return replace(readings, measurement=replace(readings.measurement, **changes))


def levels_of(name: str, error: ErrorModel, frame: pd.DataFrame, without_outcome: pd.DataFrame | None = None) -> Any:
    """Return the categories that are read, or are true, in any of an error model's tables."""
    tables = [(frame, validation_column(error)), *filter(None, [_outside_table(name, error, without_outcome)])]
    return categories.find_levels(
        name, [(own, column) for own, true in tables for column in [*_columns(name, error, own), true] if column]
    )


def read_like(own: CovariateReadings, frame: pd.DataFrame) -> CovariateReadings:
    """Read new data as a model's own were. They may lack columns of replicates or validation."""
    name, error, true = own.name, own.error, validation_column(own.error)
    if own.by_outcome is not None:
        raise ModelError(
            f"The error of {name!r} depends on the outcome, so its readings mean nothing without that. Predict at "
            "true values, with true=True."
        )
    readings = _read_table(
        name, error, frame, true if true in frame else None, own.levels, own.depends, f"The model of {name!r}"
    )
    if readings.below_limit.any() and not own.measurement.censors:
        raise DataError(
            f"{name!r} is below a limit in new rows, and the model has none. Pass limit= to its error model."
        )
    readings = _with_shifts(readings, _columns(name, error, frame), list(getattr(own.measurement, "shifted", ())))
    return replace(readings, measurement=own.measurement)


def _check_shared(readings: CovariateReadings, frame: pd.DataFrame, groups: Groups) -> None:
    measurement, name = readings.measurement, readings.name
    exact = measurement.known(readings) if measurement.normal and "mean" not in readings.learned else readings.validated
    fixed = {"validated or exact values": exact}
    if measurement.assigns:
        fixed = {"assigned values": readings.mean, "SDs": readings.given.get("sd", exact)}
    for what, values in fixed.items():
        if (wrong := varies(np.round(values / (np.nanstd(readings.raw) or 1), 9), groups)).any():
            raise DataError(
                f"Each group of {groups.labels.name!r} has one true {name!r}, but its {what} differ within a group, in "
                f"{table.rows(frame, wrong)}. Correct them; or if ids restart within a parent such as a site, pass "
                f"per='site:{groups.labels.name}'."
            )
