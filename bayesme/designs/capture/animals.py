"""What a model needs of each animal: its exact covariates, and its readings of the error-prone ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import BayesmeWarning, DataError, DataWarning, ModelError, listing, warn
from bayesme.build.depends_on import columns_depended_on
from bayesme.build.readings import CovariateReadings, reading_columns, validation_column
from bayesme.build.rough import error_estimates
from bayesme.data import screening, source, table
from bayesme.model.error_models import Classical, ErrorModel, Misclassified, Systematic
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.sharing import by_group, once_each
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.checks.agreement import category_warnings, scale_warnings
from bayesme.resolve.checks.non_detects import blank_warnings, pile_warnings
from bayesme.resolve.checks.validated import Validated, dependence_warnings
from bayesme.resolve.reading.categories import check_identified
from bayesme.resolve.reading.columns import read_columns
from bayesme.resolve.reading.numbers import drift_warnings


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
    error: ErrorModel
    measurement: Measurement
    animal: Array
    value: Array
    variance: Array
    animals: int
    true_values: Array | None = None
    """Each animal's, if some were validated."""
    shifts: tuple[Array, Array] | None = None
    """Each reading's `Readings.column`, and that column's estimated shift, which has been taken off `value`."""
    general: tuple[CovariateReadings, CovariateReadings] | None = None
    """Under any error but plain noise, the readings by animal: with their own settings, and with their average.

    `value` is then as it was read, and `variance` has no meaning.
    """

    @property
    def learned(self) -> bool:
        return "sd" in self.measurement.learned

    @property
    def levels(self) -> Any:
        return self.general and self.general[0].levels

    @property
    def typical(self) -> Array:
        """Each animal's true value roughly, or NaN."""
        return self.mean if self.general is None else self.general[1].typical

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
        if self.general is not None:
            return self.general[0].as_read
        return self.total(self.value) / np.where(self.count, self.count, np.nan)

    @cached_property
    def _aligned(self) -> Readings:
        given = {} if self.learned else {"sd": self.by_animal(np.sqrt(self.variance))}
        learned = {key: getattr(self.error, key) for key in self.measurement.learned}
        return Readings(self.name, self.by_animal(self.value), given, learned, self.true_values)

    @cached_property
    def readings(self) -> Readings:
        """The same, with a row for each animal, and with any shifts left in."""
        if self.general is not None:
            return self.general[0]
        if self.shifts is None:
            return self._aligned
        column, shift = map(self.by_animal, self.shifts)
        return replace(self._aligned, raw=self._aligned.raw + shift, column=np.nan_to_num(column).astype(int))

    @cached_property
    def summary(self) -> dict[str, Array]:
        """By animal: the weighted `reading`, its `noise` variance, and the `degrees` and `squares` of the scatter."""
        assert isinstance(self.measurement, NormalError)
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


def check_errors(errors: Any) -> dict[str, ErrorModel]:
    kinds = Classical | Systematic | Misclassified
    if errors is not None and not (isinstance(errors, Mapping) and all(isinstance(e, kinds) for e in errors.values())):
        raise ModelError(
            "errors must give a Classical, Systematic or Misclassified error for each such covariate, as "
            f"{{'weight': bm.Classical(sd=2)}}; not {errors!r}."
        )
    for error in (error for error in (errors or {}).values() if error.per):
        raise ModelError(
            f"CaptureRecapture does not take {type(error).__name__}(per=): each animal has one true value already."
        )
    return dict(errors or {})


def _read_rows(name: str, errors: Mapping[str, ErrorModel], rows: pd.DataFrame) -> CovariateReadings:
    error, role = errors[name], f"The error model of {name!r}"
    table.require(rows, [*(columns := reading_columns(name, error)), *filter(None, [validation_column(error)])], role)
    table.require(rows, depended_on := columns_depended_on(error), role)
    # Where nothing was read, what an error would have depended on need not be known.
    unread = rows[list(columns)].isna().all(axis=1).to_numpy()
    filled = {own: rows[own].mask(unread & rows[own].isna(), rows[own].bfill().ffill()) for own in depended_on}
    return read_columns(name, error, rows.assign(**filled), error_prone=errors)


def _by_animal(by_row: CovariateReadings, animals: Groups, cautions: list[BayesmeWarning]) -> Replicates:
    """Gather readings that have any error but plain noise."""
    by_row = by_row if by_row.levels is None else once_each(by_row, animals, categories=True)
    own, averaged = by_group(by_row, animals, averaged=False), by_group(by_row, animals)
    if own.is_read.sum() < 3 or np.ptp(own.raw[own.present]) == 0:
        raise DataError(f"{own.name!r} has readings for fewer than three animals, or the same for all. Leave it out.")
    if own.levels is not None:
        check_identified(averaged, repeated=bool(animals.size.max() > 1))
    cautions += drift_warnings(by_row)
    animal, values = np.nonzero(own.present)[0], own.raw[own.present]
    general = own, averaged
    return Replicates(own.name, own.error, own.measurement, animal, values, 0 * values, len(own.raw), general=general)


def _read(by_row: CovariateReadings, animal: Array, labels: pd.Index, cautions: list[BayesmeWarning]) -> Replicates:
    name, error, known = by_row.name, by_row.error, pd.Series(by_row.validated).groupby(animal)
    if (differ := known.nunique() > 1).any():
        raise DataError(
            f"{validation_column(error)!r} holds the true {name!r}, but differs between the rows of animals "
            f"{listing(labels[differ].tolist(), 5)}. Correct those rows."
        )
    if not (isinstance(by_row.measurement, NormalError) and by_row.measurement.is_plain) or by_row.outside is not None:
        return _by_animal(by_row, Groups(animal, labels), cautions)
    assert isinstance(error, Classical)
    row, column = np.nonzero(by_row.present)
    order = np.argsort(animal[row], kind="stable")
    cells = row[order], column[order]
    values, sd = (by_row.raw - by_row.setting("mean", 0.0))[cells], by_row.setting("sd", 1.0)[cells]
    true_values = known.first().to_numpy() if error.validation else None
    readings = Replicates(name, error, by_row.measurement, animal[cells[0]], values, sd**2, len(labels), true_values)
    if by_row.column is not None:
        shift = error_estimates.shift_estimates(by_row.measurement, by_row)[by_row.column[cells]]
        readings = replace(readings, value=values - shift, shifts=(by_row.column[cells], shift))
    cautions += drift_warnings(by_row)
    if (readings.count > 0).sum() < 3 or np.ptp(readings.value) == 0:
        raise DataError(f"{name!r} has readings for fewer than three animals, or the same for all. Leave it out.")
    if len(np.unique(readings.value)) == 2:
        raise DataError(
            f"{name!r} takes only two values, so it is a category. Describe it by bm.Misclassified; if it is just "
            "missing for some animals, with sensitivity=1 and specificity=1."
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


def _error_warnings(
    by_row: Sequence[CovariateReadings], rows: pd.DataFrame, animals: Groups, exact: pd.DataFrame
) -> Iterator[BayesmeWarning]:
    """Yield what the readings and any validated animals say against their error models."""
    terms = {name: pd.get_dummies(own, drop_first=True) if table.is_text(own) else own for name, own in exact.items()}
    terms = {name: own.to_numpy(dtype=float).reshape(len(exact), -1) for name, own in terms.items()}
    columns = {
        name if own.shape[1] == 1 else f"{name} {j + 1}": x for name, own in terms.items() for j, x in enumerate(own.T)
    }
    for row in by_row:
        own = by_group(row if row.levels is None else once_each(row, animals, categories=True), animals)
        if own.levels is None:
            yield from [*pile_warnings(row), *blank_warnings(own, rows, animals), *scale_warnings(own)]
        else:
            yield from category_warnings(own, columns)
        if own.true_values is not None:
            yield from dependence_warnings([sample := Validated(own, terms)])
            yield from sample.shape_warnings()


def _is_category(column: pd.Series) -> bool:
    return table.is_text(column) or column.nunique() <= 2


def _exact(captures: Sightings, rows: pd.DataFrame, name: str) -> pd.Series:
    """One value for each animal. A row that lacks it takes it from the animal's others."""
    animal = captures.animal
    grouped = rows[name].groupby(animal, observed=True)
    if len(rows) > len(captures.labels) and (differ := (grouped.nunique() > 1).to_numpy()).any():
        advice = (
            f"Correct those rows, or if some were misjudged, pass errors={{{name!r}: bm.Misclassified()}}"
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
    captures: Sightings, exact: Sequence[str], declared: Collection[str], errors: Mapping[str, ErrorModel], missing: str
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
        frame.attrs[source.UNIT] = "animal"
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
    by_row = [_read_rows(name, errors, captures.rows.loc[own]) for name in errors]
    readings = [_read(row, (kept.cumsum() - 1)[captures.animal[own]], frame.index, cautions) for row in by_row]
    by_animal = Groups((kept.cumsum() - 1)[captures.animal[own]], frame.index)
    cautions += _error_warnings(by_row, captures.rows.loc[own], by_animal, frame)
    histories = None if captures.histories is None else captures.histories[kept].astype(float)
    return Animals(
        frame, captures.counts[kept].astype(float), histories, captures.occasions, readings, [*unknown, *cautions]
    )
