"""What a model needs of each animal: its exact covariates, and its readings of the error-prone ones."""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, listing, warn
from bayesme.data import screening, source, table
from bayesme.model.data import Recorded
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import columns_depended_on, columns_read, reading_columns, validation_column
from bayesme.model.spec import MeasurementSpec
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.captures.sightings import Sightings
from bayesme.resolve.reading.columns import once_in_each_group, read_measurement


def _is_category(column: pd.Series) -> bool:
    return table.is_text(column) or column.nunique() <= 2


def _exact(captures: Sightings, rows: pd.DataFrame, name: str) -> pd.Series:
    """Return one value for each animal. A row that lacks it takes it from the animal's others."""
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


def _refuse_gaps(frame: pd.DataFrame, name: str, is_empty: Array) -> None:
    where = f"for animals {listing(frame.index[is_empty].tolist(), 5)}"
    if source.file_name(frame):
        where = f"in {table.rows(frame, is_empty)}"
    keep = ""
    if not _is_category(frame[name]):
        keep = f"pass errors={{{name!r}: bm.Classical(sd=0)}} to keep them with it unknown, "
    raise DataError(
        f"Column {name!r} is empty {where}. Fill it in, "
        f"{keep}or pass missing='drop', after which N counts only animals like those that remain."
    )


def read_animals(
    captures: Sightings, exact: Sequence[str], declared: Collection[str], missing: str
) -> tuple[pd.DataFrame, Array, list[DataWarning]]:
    """Return the `exact` covariates of the animals that are used, which animals those are, and any warnings."""
    table.require(captures.rows, exact, "The formula")
    # The file was read before the formula said which columns are categories.
    rows, cautions = screening.without_placeholders(captures.rows, [name for name in exact if name not in declared])
    columns = {name: _exact(captures, rows, name) for name in exact}
    frame = pd.DataFrame(columns, index=range(len(captures.labels))).set_axis(captures.labels)
    frame.attrs = source.carried(rows)
    if not captures.labels.equals(rows.index):
        frame.attrs.pop(source.ORIGIN, None)
        frame.attrs[source.UNIT] = "animal"

    gaps = table.gaps_in(frame, exact)
    if gaps and missing == "raise":
        warn(*cautions)
        _refuse_gaps(frame, *next(iter(gaps.items())))
    is_used = frame.notna().all(axis=1).to_numpy()
    frame, dropped = table.complete(frame, gaps, missing)
    consequence = "N is too low by those animals, and by the unseen ones like them."
    return frame, is_used, [*cautions, *(DataWarning(f"{caution} {consequence}") for caution in dropped)]


def fill_unread_records(records: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> pd.DataFrame:
    """Return the log with a stand-in for what an error would have depended on, in the rows where nothing was read."""
    for name, error in errors.items():
        role, depended_on = f"The error model of {name!r}", columns_depended_on(error)
        table.require(records, [*columns_read(name, error), *depended_on], role)
        is_unread = records[list(reading_columns(name, error))].isna().all(axis=1).to_numpy()
        for column in depended_on:
            cells = records[column]
            records = records.assign(**{column: cells.mask(is_unread & cells.isna(), cells.bfill().ffill())})
    return records


def read_records(
    name: str, error: ErrorModel, records: pd.DataFrame, animals: Groups
) -> tuple[MeasurementSpec, Recorded]:
    """Read one error-prone covariate from the log, in which each animal's rows are replicates."""
    measurement, recorded = read_measurement(name, error, records)
    if recorded.true_values is not None:
        differs = pd.Series(recorded.true_values).groupby(animals.index).nunique() > 1
        if differs.any():
            raise DataError(
                f"{validation_column(error)!r} holds the true {name!r}, but differs between the rows of animals "
                f"{listing(animals.labels[differs].tolist(), 5)}. Correct those rows."
            )
    if measurement.levels is not None:
        recorded = once_in_each_group(measurement, recorded, records, animals)
    return measurement, recorded
