"""One error-prone column's readings, with the error model that describes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, listing
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import Parameter
from bayesme.build.depends_on import DependsOn
from bayesme.build.rough import error_defaults, error_estimates
from bayesme.data import table
from bayesme.model.error_models import ErrorModel, Misclassified, Systematic, ValidationStudy
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True, kw_only=True)
class CovariateReadings(Readings):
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
        """Those of `learned`, with their default priors or the error model's."""
        own = self.aligned() if isinstance(self.measurement, NormalError) and self.measurement.is_plain else self
        largest = 0.0
        if isinstance(own.measurement, NormalError):
            largest = error_estimates.moment_estimates(own.measurement, own)[0]["sd"]
        return error_defaults.parameters(self.measurement, own, float(np.nanstd(own.raw)), largest)

    @property
    def typical(self) -> Array:
        """Each true value roughly, on its own scale; NaN where nothing is known of it."""
        if self.levels is None and not self.has_own_units:
            return self.best
        return np.where(self.is_validated, self.validated, self.measurement.guesses(self, self._starts))

    @property
    def has_own_units(self) -> bool:
        return isinstance(self.error, Systematic)

    @property
    def _starts(self) -> dict[str, float]:
        return {key: own.start for key, own in zip(self.learned, self.error_parameters, strict=True)}

    def in_true_units(self, read: Array) -> Array:
        """Return any readings moved back along their rough line, if they have one."""
        if not self.has_own_units:
            return read
        mean, slope = (np.nanmean(self._starts.get(key, self.given.get(key, np.nan))) for key in ("mean", "slope"))
        return np.exp((np.log(read) - mean) / slope) if self.measurement.on_log_scale else (read - mean) / slope

    def describe(self) -> str:
        learned = list(dict.fromkeys(key.split()[0] for key, prior in self.learned.items() if prior is None))
        counts = {
            "validated": self.is_validated,
            "exact": self.measurement.is_exact(self),
            "at or below the limit" if self.measurement.censors else "at the floor": self.is_censored,
            "with no reading": ~self.is_read,
        }
        unit = "row" if self.error.per is None else "group"
        facts = [f"{' and '.join(learned)} learned from the data"] if learned else []
        facts += [f"{n:,} {unit}{'s' if n > 1 else ''} {what}" for what, mask in counts.items() if (n := mask.sum())]
        facts += describe_error(self.error, self.measurement, self.outside)
        return "; ".join([f"{self.name}: {self.measurement.equation}", repr(self.error), *facts])


def describe_error(error: ErrorModel, measurement: Measurement, outside: Readings | None = None) -> list[str]:
    """Return what an error model's own arguments do not show."""
    facts, labels = [], getattr(measurement, "labels", ())
    if outside is not None:
        facts.append(f"{len(outside.raw):,} other validated rows, which inform the error alone")
    if len(labels) == 2:
        facts.append(f"sensitivity is that for {labels[measurement.positive]!r}")  # type: ignore[attr-defined]
    if shifted := getattr(measurement, "shifted", ()):
        what = "an accuracy of its own" if isinstance(error, Misclassified) else "a shift"
        facts.append(
            f"{what} for {listing(shifted)}{'' if getattr(error, 'shift', None) else ' (chosen from the data)'}"
        )
    return facts


def reading_columns(name: str, error: ErrorModel) -> tuple[str, ...]:
    return getattr(error, "replicates", None) or (name, *(getattr(error, "unbiased", None) or ()))


def validation_column(error: ErrorModel) -> str | None:
    """Return the main table's column of true values, if it has one."""
    validation = getattr(error, "validation", None)
    return None if isinstance(validation, ValidationStudy) else validation


def validated_name(name: str, error: ErrorModel) -> str | None:
    """Return the name under which a validation sample's true values are observed."""
    validation = validation_column(error)
    return f"true {validation}" if validation == name else validation


def read_settings(frame: pd.DataFrame, settings: Mapping[str, Any]) -> tuple[dict[str, Array], dict[str, Prior | None]]:
    """Return those that are given, for each row, and those that are learned."""
    learned = {key: value for key, value in settings.items() if isinstance(value, Prior | None)}
    given = {
        key: table.numbers(frame, value) if isinstance(value, str) else np.full(len(frame), float(value))
        for key, value in settings.items()
        if key not in learned
    }
    return given, learned


def refuse_rows(
    frame: pd.DataFrame, wrong: Array, column: str, cause: str, remedy: str = "Correct those rows."
) -> None:
    if wrong.any():
        where = table.rows(frame, wrong, column if column in frame else None)
        raise DataError(f"Column {column!r} {cause} in {where}. {remedy}")
