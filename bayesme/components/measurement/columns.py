"""From an error model and the columns that it names to a measurement and its checked readings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded_since
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, ModelError, listing, suggestion
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.components.error_models import Additive, Berkson, Classical, Detection, ErrorModel, Overcount, Undercount
from bayesme.components.measurement.drift import Drift, estimate_drift
from bayesme.components.measurement.measurement import Measurement
from bayesme.components.measurement.miscount import Miscount, NamedError, Thinning
from bayesme.components.measurement.normal_error import BerksonError, NormalError
from bayesme.components.measurement.readings import Readings
from bayesme.components.measurement.sharing import once_each, varies
from bayesme.components.structure.grouping import Groups
from bayesme.data import table


@dataclass(frozen=True, kw_only=True)
class CovariateReadings(Readings):
    """A covariate's readings, with the error model that describes them."""

    error: ErrorModel
    measurement: Measurement

    @property
    def is_censored(self) -> Array:
        return self.measurement.is_censored(self)

    def describe(self) -> str:
        learned = [key for key, prior in self.learned.items() if prior is None]
        counts = {
            "validated": self.is_validated,
            "exact": self.measurement.is_exact(self),
            "at the floor": self.is_censored,
            "with no reading": ~self.is_read,
        }
        unit = "row" if self.error.per is None else "group"
        facts = [f"{' and '.join(learned)} learned from the data"] if learned else []
        facts += [f"{n:,} {unit}{'s' if n > 1 else ''} {what}" for what, mask in counts.items() if (n := mask.sum())]
        facts += describe_shifts(self.error, self.measurement)
        return "; ".join([f"{self.name}: {self.measurement.equation}", repr(self.error), *facts])


def _unpack(name: str, error: ErrorModel) -> tuple[Measurement, dict[str, Any]]:
    """Return the measurement, and its settings. None marks one that is to be learned."""
    if isinstance(error, Classical):
        learns_mean = error.mean is None and error.validation is not None
        return NormalError(name), {"sd": error.sd, "mean": None if learns_mean else error.mean or 0.0}
    if isinstance(error, Berkson):
        return BerksonError(name), {"sd": error.sd, "mean": 0.0}
    if isinstance(error, Detection):
        return Thinning(name), {"p": error.p}
    if isinstance(error, Additive):
        return NamedError(name, distribution=error.distribution), error.parameters
    assert isinstance(error, Undercount | Overcount)
    sign, floor = (1, error.floor) if isinstance(error, Undercount) else (-1, None)
    return Miscount(name, distribution=error.distribution, sign=sign, floor=floor), error.parameters


def check_errors(errors: Any) -> dict[str, ErrorModel]:
    if not (isinstance(errors, Mapping) and all(isinstance(e, ErrorModel) for e in errors.values())):
        raise ModelError(
            "errors must say which covariates are error-prone and how, such as "
            f"{{'sbp': bm.Classical(sd=0.08)}}; not {errors!r}."
        )
    return dict(errors)


def reading_columns(name: str, error: ErrorModel) -> tuple[str, ...]:
    return getattr(error, "replicates", None) or (name,)


def columns_used(name: str, error: ErrorModel, frame: pd.DataFrame) -> list[str]:
    """Every column that this error model reads, each of which must exist."""
    if not getattr(error, "replicates", None) and name not in frame.columns:
        raise ModelError(
            f"errors= describes {name!r}, which is not a column.{suggestion(name, frame.columns)} Its key must be "
            "the column of readings (put any transform in the formula), or a new name given with replicates=."
        )
    settings = [value for value in _unpack(name, error)[1].values() if isinstance(value, str)]
    used = [*reading_columns(name, error), *filter(None, [getattr(error, "validation", None)]), *settings]
    table.require(frame, used, f"The error model of {name!r}")
    return used


def describe_shifts(error: ErrorModel, measurement: Measurement) -> list[str]:
    if not (isinstance(error, Classical) and isinstance(measurement, NormalError) and measurement.shifted):
        return []
    return [f"a shift for {listing(measurement.shifted)}{'' if error.shift else ' (chosen from the data)'}"]


def _drift(readings: CovariateReadings) -> tuple[list[str], Drift]:
    """Return the replicate columns that hold any reading, and their shifts."""
    used = readings.present.any(axis=0)
    values = (readings.raw - readings.setting("mean", 0.0))[:, used]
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


def drift_warnings(readings: CovariateReadings) -> list[BayesmeWarning]:
    """Return a warning if replicate columns differ, and the model has no shift for them."""
    if readings.column is not None or readings.present.any(axis=0).sum() < 2:
        return []
    columns, drift = _drift(readings)
    j = int(np.abs(drift.shifts).argmax())
    message = (
        f"{columns[j]!r} reads {drift.shifts[j]:+.3g} against {columns[0]!r}, and the model of {readings.name!r} has "
        "no shift. The gap is taken for noise, which overcorrects the slope. Pass shift=True to Classical."
    )
    return [AssumptionWarning(message)] if drift.matters else []


def read_columns(
    name: str, error: ErrorModel, frame: pd.DataFrame, like: Measurement | None = None, per: Groups | None = None
) -> CovariateReadings:
    """Read one covariate. New data are read `like` a model's own, and may lack columns of replicates or validation.

    Where each of the groups `per` has one true value, a reading that is copied to all its rows stays in just one.
    """
    measurement, settings = _unpack(name, error)
    named = {key: value for key, value in settings.items() if isinstance(value, str)}
    columns = [column for column in reading_columns(name, error) if column in frame.columns] or [name]
    table.require(frame, [*columns, *named.values()], f"The model of {name!r}")
    for column in columns:
        if table.is_text(frame[column]) and pd.to_numeric(frame[column].astype(object), errors="coerce").isna().all():
            raise DataError(
                f"Column {column!r} holds text, as in {table.rows(frame, frame[column].notna(), column)}. An "
                "error-prone covariate must be a number: misclassified categories are not supported yet."
            )
    validation: Any = getattr(error, "validation", None)
    learned = {key: value for key, value in settings.items() if isinstance(value, Prior | None)}
    given = {
        key: table.numbers(frame, value) if key in named else np.full(len(frame), float(value))
        for key, value in settings.items()
        if key not in learned
    }
    raw = np.column_stack([table.numbers(frame, column) for column in columns])
    true_values = table.numbers(frame, validation) if validation in frame.columns else None
    measurement = replace(measurement, learned=tuple(learned))
    readings = CovariateReadings(name, raw, given, learned, true_values, error=error, measurement=measurement)
    _check(readings, frame, named)
    if per is not None:
        _check_shared(readings, frame, per)
        readings = once_each(readings, per)
    if like is None:
        shifted = recorded_since(4, f"shifts of {name}", lambda: _shifted_columns(readings), list[str]())
    else:
        shifted = list(getattr(like, "shifted", ()))
    if not (shifted and isinstance(measurement, NormalError)):
        return readings
    numbers = np.broadcast_to([shifted.index(own) + 1 if own in shifted else 0 for own in columns], raw.shape)
    return replace(readings, measurement=replace(measurement, shifted=tuple(shifted)), column=numbers)


def _check(readings: CovariateReadings, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
    name, mean, measurement = readings.name, readings.mean, readings.measurement

    def refuse(wrong: Array, column: str, cause: str, remedy: str = "Correct those rows.") -> None:
        if (wrong := wrong & readings.is_read).any():
            where = table.rows(frame, wrong, column if column in frame else None)
            raise DataError(f"Column {column!r} {cause} in {where}. {remedy}")

    for key, column in columns.items():
        values, role = readings.given[key], f"(the error's {key} for {name!r})"
        refuse(np.isnan(values), column, f"{role} is empty", "Fill it in, or empty the reading there too.")
        if key == "sd" and measurement.normal:
            refuse(values < 0, column, f"{role} is negative", "An SD is positive, or 0 for an exact reading.")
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


def validated_name(name: str, error: ErrorModel) -> str | None:
    """Return the name under which a validation sample's true values are observed."""
    validation = getattr(error, "validation", None)
    return f"true {validation}" if validation == name else validation
