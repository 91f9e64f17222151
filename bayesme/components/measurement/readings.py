"""One error-prone covariate's readings, taken from the table and checked against its error model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, suggestion
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.components.error_models import Berkson, Classical, Detection, ErrorModel, Overcount, Undercount
from bayesme.data import table
from bayesme.designs.regression.mechanisms import Assigned, Mechanism, Miscount, NormalNoise, Thinning


def _unpack(error: ErrorModel) -> tuple[Mechanism, dict[str, Any]]:
    """The mechanism, and its settings. None marks one that is to be learned."""
    if isinstance(error, Classical):
        learns_mean = error.mean is None and error.validation is not None
        return NormalNoise(), {"sd": error.sd, "mean": None if learns_mean else error.mean or 0.0}
    if isinstance(error, Berkson):
        return Assigned(), {"sd": error.sd, "mean": 0.0}
    if isinstance(error, Detection):
        return Thinning(), {"p": error.p}
    assert isinstance(error, Undercount | Overcount)
    if isinstance(error, Undercount):
        return Miscount(error.distribution, 1, error.floor), error.parameters
    return Miscount(error.distribution, -1, None), error.parameters


def check_errors(errors: Any) -> dict[str, ErrorModel]:
    if not (isinstance(errors, Mapping) and errors and all(isinstance(e, ErrorModel) for e in errors.values())):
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
    settings = [value for value in _unpack(error)[1].values() if isinstance(value, str)]
    used = [*reading_columns(name, error), *filter(None, [getattr(error, "validation", None)]), *settings]
    table.require(frame, used, f"The error model of {name!r}")
    return used


@dataclass(frozen=True)
class Readings:
    """Arrays over rows, with NaN where there is no value."""

    name: str
    error: ErrorModel
    mechanism: Mechanism
    raw: Array
    """(rows, replicates)."""
    validated: Array
    given: Mapping[str, Array]
    """The settings that are numbers or columns."""
    learned: Mapping[str, Prior | None]
    """The settings that are parameters, with the user's prior if there is one."""

    @classmethod
    def read(cls, name: str, error: ErrorModel, frame: pd.DataFrame) -> "Readings":
        """Columns of replicates or of validation may be absent, as in new data."""
        mechanism, settings = _unpack(error)
        columns = [column for column in reading_columns(name, error) if column in frame.columns] or [name]
        table.require(
            frame, [*columns, *(v for v in settings.values() if isinstance(v, str))], f"The model of {name!r}"
        )
        for column in columns:
            if (
                table.is_text(frame[column])
                and pd.to_numeric(frame[column].astype(object), errors="coerce").isna().all()
            ):
                raise DataError(
                    f"Column {column!r} holds text, as in {table.rows(frame, frame[column].notna(), column)}. An "
                    "error-prone covariate must be a number: misclassified categories are not supported yet."
                )
        validation: Any = getattr(error, "validation", None)
        given = {
            key: table.numbers(frame, value) if isinstance(value, str) else np.full(len(frame), float(value))
            for key, value in settings.items()
            if not (value is None or isinstance(value, Prior))
        }
        readings = cls(
            name,
            error,
            mechanism,
            np.column_stack([table.numbers(frame, column) for column in columns]),
            table.numbers(frame, validation) if validation in frame.columns else np.full(len(frame), np.nan),
            given,
            {key: value for key, value in settings.items() if key not in given},
        )
        readings._check(frame, {key: value for key, value in settings.items() if isinstance(value, str)})
        return readings

    def _check(self, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
        def refuse(wrong: Array, column: str, cause: str, remedy: str = "Correct those rows.") -> None:
            if (wrong := wrong & self.is_read).any():
                where = table.rows(frame, wrong, column if column in frame else None)
                raise DataError(f"Column {column!r} {cause} in {where}. {remedy}")

        for key, column in columns.items():
            values, role = self.given[key], f"(the error's {key} for {self.name!r})"
            refuse(np.isnan(values), column, f"{role} is empty", "Fill it in, or empty the reading there too.")
            if key == "sd" and isinstance(self.mechanism, NormalNoise):
                refuse(values < 0, column, f"{role} is negative", "An SD is positive, or 0 for an exact reading.")
            if isinstance(self.mechanism, Thinning):
                refuse((values <= 0) | (values > 1), column, "is not a probability above 0 and at most 1")
        if isinstance(self.mechanism, Miscount) and columns and not self.learned:
            invalid = ~distributions.is_valid(self.mechanism.distribution, self.given)
            refuse(invalid, next(iter(columns.values())), f"is outside what {self.mechanism.distribution} allows")
        if isinstance(self.mechanism, Thinning):
            wrong = (self.mean < 0) | ~table.is_whole(self.mean)
            refuse(wrong, self.name, "is not a count", "Detection needs whole numbers, 0 or more.")
        if (floor := getattr(self.error, "floor", None)) is not None:
            refuse(
                self.mean < floor,
                self.name,
                f"is below its floor of {floor:g}",
                "Correct them, or the floor.",
            )
        disagree = (self.within > 1e-20 * self.mean**2) | ~np.isclose(self.known, self.exact, equal_nan=True)
        refuse(self.is_exact & disagree, self.name, "has an error SD of 0, yet its values disagree,")

    def take(self, rows: Array) -> "Readings":
        given = {key: values[rows] for key, values in self.given.items()}
        return replace(self, raw=self.raw[rows], validated=self.validated[rows], given=given)

    def parameter(self, key: str) -> str:
        return f"error_{key}[{self.name}]"

    @property
    def count(self) -> Array:
        return (~np.isnan(self.raw)).sum(axis=1).astype(float)

    @property
    def is_read(self) -> Array:
        return self.count > 0

    @property
    def mean(self) -> Array:
        return np.where(self.is_read, np.nansum(self.raw, axis=1) / self.count.clip(1), np.nan)

    @property
    def within(self) -> Array:
        return np.nansum((self.raw - self.mean[:, None]) ** 2, axis=1)

    @property
    def is_exact(self) -> Array:
        """Where the reading has no noise."""
        return self.is_read & isinstance(self.mechanism, NormalNoise) & (self.given.get("sd", 1) == 0)

    @property
    def exact(self) -> Array:
        """The true value that a noiseless reading gives, but for a mean that is a parameter."""
        unshifted = np.where(np.isnan(self.validated) | ("mean" in self.given), self.mean, self.validated)
        return np.where(self.is_exact, unshifted - self.given.get("mean", 0), np.nan)

    @property
    def known(self) -> Array:
        return np.where(np.isnan(self.validated), self.exact, self.validated)

    @property
    def best(self) -> Array:
        """The reading, or failing that the true value."""
        return np.where(self.is_read, self.mean, self.validated)

    @property
    def is_censored(self) -> Array:
        floor = getattr(self.mechanism, "floor", None)
        return self.mean <= (-np.inf if floor is None else floor)

    def moment_estimates(self) -> tuple[dict[str, float], dict[str, float]]:
        """The mean and SD of normal noise from validation and replicates, and the degrees of freedom of each."""
        paired = self.is_read & ~np.isnan(self.validated) & ~self.is_exact
        count, differences = self.count[paired], (self.mean - self.validated)[paired]
        mean = float(np.average(differences, weights=count)) if paired.any() else 0.0
        centre = self.given["mean"][paired] if "mean" in self.given else mean
        squares = self.within.sum() + (count * (differences - centre) ** 2).sum()
        freedom = (self.count - 1).clip(0).sum() + paired.sum() - (paired.any() and "mean" in self.learned)
        return {"mean": mean, "sd": float(np.sqrt(squares / max(freedom, 1)))}, {
            "mean": paired.sum(),
            "sd": freedom,
        }

    def describe(self) -> str:
        error, mechanism = self.error, self.mechanism
        if isinstance(mechanism, Miscount):
            law = f"true {'-' if mechanism.sign > 0 else '+'} d"
            law = f"reading = {law if mechanism.floor is None else f'max({law}, {mechanism.floor:g})'}"
        else:
            laws: dict[type, str] = {
                NormalNoise: "reading = true + normal error",
                Assigned: "true = reading + normal error",
            }
            law = laws.get(type(mechanism), "reading ~ Binomial(true, p)")
        learned = [key for key, prior in self.learned.items() if prior is None]
        counts = {
            "validated": ~np.isnan(self.validated),
            "exact": self.is_exact,
            "at the floor": self.is_censored,
            "with no reading": ~self.is_read,
        }
        facts = [f"{' and '.join(learned)} learned from the data"] * bool(learned)
        facts += [
            f"{mask.sum():,} row{'s' * int(mask.sum() > 1)} {what}" for what, mask in counts.items() if mask.any()
        ]
        return "; ".join([f"{self.name}: {law}", repr(error), *facts])
