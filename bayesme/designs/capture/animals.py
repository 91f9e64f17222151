"""What a model needs of each animal: its exact covariates, and its readings of the error-prone ones."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import BayesmeWarning, DataError, DataWarning, ModelError, listing, warn
from bayesme.base.parameters.priors import Prior
from bayesme.components.error_models import Classical
from bayesme.components.measurement.columns import drift_warnings, read_columns, reading_columns
from bayesme.components.measurement.normal_error import NormalError
from bayesme.components.measurement.readings import Readings
from bayesme.data import screening, source, table


@dataclass(frozen=True)
class Sightings:
    """What a `Captures` holds."""

    rows: pd.DataFrame
    animal: Array
    """Whose each of `rows` is, by position in `labels`."""
    labels: pd.Index
    occasions: list[Any]
    histories: Array | None
    counts: Array
    occasion_data: pd.DataFrame


@dataclass(frozen=True)
class Replicates:
    """One covariate's readings, in order of animal. Where the SD is a parameter, `variance` is 1 and multiplies it."""

    name: str
    error: Classical
    measurement: NormalError
    animal: Array
    value: Array
    variance: Array
    animals: int
    true_values: Array | None = None
    """Each animal's, if some were validated."""
    shifts: tuple[Array, Array] | None = None
    """Each reading's `Readings.column`, and that column's estimated shift, which has been taken off `value`."""

    @property
    def learned(self) -> bool:
        return isinstance(self.error.sd, Prior | None)

    def total(self, values: Any) -> Array:
        return np.bincount(self.animal, values + 0 * self.value, self.animals)

    @cached_property
    def count(self) -> Array:
        return self.total(1)

    @cached_property
    def turn(self) -> Array:
        """Each reading's position among its animal's."""
        return np.arange(len(self.animal)) - np.searchsorted(self.animal, self.animal)

    @cached_property
    def mean(self) -> Array:
        """NaN for an animal that was never measured."""
        return self.total(self.value) / np.where(self.count, self.count, np.nan)

    @cached_property
    def _aligned(self) -> Readings:
        given = {} if self.learned else {"sd": self.by_animal(np.sqrt(self.variance))}
        learned = {key: getattr(self.error, key) for key in self.measurement.learned}
        return Readings(self.name, self.by_animal(self.value), given, learned, self.true_values)

    @cached_property
    def readings(self) -> Readings:
        """The same, with a row for each animal, and with any shifts left in."""
        if self.shifts is None:
            return self._aligned
        column, shift = map(self.by_animal, self.shifts)
        return replace(self._aligned, raw=self._aligned.raw + shift, column=np.nan_to_num(column).astype(int))

    @cached_property
    def summary(self) -> dict[str, Array]:
        """By animal: the weighted `reading`, its `noise` variance, and the `degrees` and `squares` of the scatter."""
        own, noisy = self.measurement.replicates(self._aligned), ~self.measurement.is_exact(self._aligned)
        noise = np.where(noisy & (self.count > 0), 1 / own["precision"].clip(1e-300), 0)
        return own | {"noise": noise, "degrees": (own["count"] - 1).clip(0)}

    def by_animal(self, values: Array) -> Array:
        """From (..., readings) to (..., animals, replicates), padded with NaN."""
        wide = np.full((*values.shape[:-1], self.animals, int(self.count.max())), np.nan)
        wide[..., self.animal, self.turn] = values
        return wide


@dataclass(frozen=True)
class Animals:
    frame: pd.DataFrame
    """The exact covariates, under the animals' labels."""
    counts: Array
    histories: Array | None
    occasions: list[Any]
    readings: Sequence[Replicates]
    warnings: Sequence[BayesmeWarning]

    @property
    def is_removal(self) -> bool:
        """Whether none was recaptured, as when each is taken away."""
        return not (self.counts > 1).any()

    @property
    def first_catches(self) -> Array:
        """The number of new animals on each occasion."""
        assert self.histories is not None
        return np.bincount(self.histories.argmax(axis=1), minlength=len(self.occasions))


def check_errors(errors: Any) -> dict[str, Classical]:
    if errors is not None and not (
        isinstance(errors, Mapping) and all(isinstance(e, Classical) for e in errors.values())
    ):
        raise ModelError(
            f"errors must give a Classical error for each noisy covariate, as {{'weight': bm.Classical(sd=2)}}; not "
            f"{errors!r}."
        )
    if any(error.per for error in (errors or {}).values()):
        raise ModelError("CaptureRecapture does not take Classical(per=): each animal has one true value already.")
    return dict(errors or {})


def _read(
    name: str, error: Classical, rows: pd.DataFrame, animal: Array, labels: pd.Index, cautions: list[BayesmeWarning]
) -> Replicates:
    table.require(
        rows, [*reading_columns(name, error), *filter(None, [error.validation])], f"The error model of {name!r}"
    )
    by_row = read_columns(name, error, rows)
    row, column = np.nonzero(by_row.present)
    order = np.argsort(animal[row], kind="stable")
    cells = row[order], column[order]
    values, sd = (by_row.raw - by_row.setting("mean", 0.0))[cells], by_row.setting("sd", 1.0)[cells]
    assert isinstance(by_row.measurement, NormalError)
    known = pd.Series(by_row.validated).groupby(animal)
    if (differ := known.nunique() > 1).any():
        raise DataError(
            f"{error.validation!r} holds the true {name!r}, but differs between the rows of animals "
            f"{listing(labels[differ].tolist(), 5)}. Correct those rows."
        )
    true_values = known.first().to_numpy() if error.validation else None
    readings = Replicates(name, error, by_row.measurement, animal[cells[0]], values, sd**2, len(labels), true_values)
    if by_row.column is not None:
        shift = by_row.measurement.shift_estimates(by_row)[by_row.column[cells]]
        readings = replace(readings, value=values - shift, shifts=(by_row.column[cells], shift))
    cautions += drift_warnings(by_row)
    if (readings.count > 0).sum() < 3 or np.ptp(readings.value) == 0:
        raise DataError(f"{name!r} has readings for fewer than three animals, or the same for all. Leave it out.")
    if len(np.unique(readings.value)) == 2:
        raise DataError(
            f"{name!r} takes only two values, so it is a category, and errors= is for measurements. Misclassified or "
            "missing categories are not supported yet: fill it in, or give the unknown ones a label of their own."
        )
    gaps = np.abs(readings.value - readings.summary["reading"][readings.animal]) * (readings.variance == 0)
    rounding = np.abs(readings.value).max() * (1e-13 if since(2) else 1e-9) + 1e-9 * np.ptp(readings.value)
    if (differ := readings.total(gaps) > rounding).any():
        raise DataError(
            f"The readings of {name!r} have an SD of 0, yet differ for animals {listing(labels[differ].tolist(), 5)}. "
            "Use bm.Classical() to learn the SD."
        )
    degrees, squares = readings.summary["degrees"].sum(), readings.summary["squares"].sum()
    if error.sd is None and not (degrees or error.validation):
        raise ModelError(
            f"Nothing identifies the SD of the error of {name!r}: no animal has two readings. Give sd=, as a number "
            "or a Prior."
        )
    if readings.learned and degrees and not squares > 1e-20 * readings.value.var():
        raise DataError(
            f"Each animal's readings of {name!r} agree exactly. Were they copied down its rows? Keep only the real "
            "ones, or give sd=."
        )
    return readings


def _is_category(column: pd.Series) -> bool:
    return table.is_text(column) or column.nunique() <= 2


def _exact(captures: Sightings, rows: pd.DataFrame, name: str) -> pd.Series:
    """One value for each animal. A row that lacks it takes it from the animal's others."""
    animal = captures.animal
    grouped = rows[name].groupby(animal, observed=True)
    if len(rows) > len(captures.labels) and (differ := (grouped.nunique() > 1).to_numpy()).any():
        advice = (
            "Correct those rows"
            if _is_category(rows[name])
            else f"If they are noisy readings, pass errors={{{name!r}: bm.Classical()}}; else correct them"
        )
        raise DataError(
            f"{name!r} is taken as exact and fixed, but differs between the rows of animals "
            f"{listing(captures.labels[differ].tolist(), 5)}, as in "
            f"{table.rows(rows, animal == differ.argmax(), name)}. {advice}."
        )
    return grouped.first()


def read_animals(
    captures: Sightings, exact: Sequence[str], declared: Collection[str], errors: Mapping[str, Classical], missing: str
) -> Animals:
    table.require(captures.rows, exact, "The formula")
    # The file was read before the formula said which columns are categories.
    rows, unknown = screening.without_placeholders(captures.rows, [name for name in exact if name not in declared])
    frame = pd.DataFrame(
        {name: _exact(captures, rows, name) for name in exact}, index=range(len(captures.labels))
    ).set_axis(captures.labels)
    frame.attrs = source.carried(rows)
    if not captures.labels.equals(rows.index):
        frame.attrs.pop(source.ORIGIN, None)
    gaps = table.as_saved({name: frame[name].isna() for name in exact}, len(frame))
    if gaps and missing == "raise":
        name = next(iter(gaps))
        keep = (
            ""
            if _is_category(frame[name])
            else f"pass errors={{{name!r}: bm.Classical(sd=0)}} to keep them with it unknown, "
        )
        which = f"for animals {listing(frame.index[gaps[name]].tolist(), 5)}"
        if source.file_name(frame):
            which = f"in {table.rows(frame, gaps[name])}"
        warn(*unknown)
        raise DataError(
            f"Column {name!r} is empty {which}. Fill it in, "
            f"{keep}or pass missing='drop', after which N counts only animals like those that remain."
        )
    kept = ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
    frame, dropped = table.complete(frame, gaps, missing)
    cautions: list[BayesmeWarning] = [
        DataWarning(f"{caution} N is too low by those animals, and by the unseen ones like them.")
        for caution in dropped
    ]
    own = kept[captures.animal]
    readings = [
        _read(name, error, captures.rows.loc[own], (kept.cumsum() - 1)[captures.animal[own]], frame.index, cautions)
        for name, error in errors.items()
    ]
    histories = None if captures.histories is None else captures.histories[kept].astype(float)
    return Animals(
        frame, captures.counts[kept].astype(float), histories, captures.occasions, readings, [*unknown, *cautions]
    )
