"""The signs that readings beyond a detection limit were filled in with a number, or left blank."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, in_words
from bayesme.building.readings import CovariateReadings
from bayesme.data import table
from bayesme.data.detection import blank_non_detects, fill_values
from bayesme.model.error_models import Classical, ErrorModel, Systematic
from bayesme.model.error_models.base import bound
from bayesme.model.error_models.columns import reading_columns
from bayesme.model.structure.grouping import Groups


def censorable_columns(error: ErrorModel) -> slice:
    """Return the columns to which a limit applies: not those of a `Systematic` error's unbiased readings."""
    return slice(1 if isinstance(error, Systematic) else None)


def measured_values(readings: CovariateReadings) -> Array:
    """Return the readings to which a limit could apply, but for those that are censored already."""
    columns = censorable_columns(readings.error)
    return readings.raw[:, columns][(readings.present & ~readings.at_limit)[:, columns]]


def pile_warnings(readings: CovariateReadings, *, has_frequencies: bool = False) -> list[BayesmeWarning]:
    """Warn where many readings share a value near an end, as when a limit or a fraction of it was written in."""
    if not isinstance(readings.error, Classical | Systematic):
        return []
    values = measured_values(readings)
    cautions = [] if readings.error.limit is False else _low_pile_warnings(readings, values, has_frequencies)
    count = fill_values(-values).get(-values.max(initial=-np.inf))
    if count and readings.error.upper_limit is not False:
        message = (
            f"{count:,} readings of {readings.name!r} pile up at their maximum, {values.max():g}. If that is as high "
            f"as they could be read, taking them as read biases the slopes: pass upper_limit={values.max():g} to its "
            "error model. If they are real, pass upper_limit=False."
        )
        cautions.append(AssumptionWarning(message))
    return cautions


def _low_pile_warnings(readings: CovariateReadings, values: Array, has_frequencies: bool) -> list[BayesmeWarning]:
    piles = fill_values(values)
    if has_frequencies:
        # A row with a large frequency makes a pile wherever it lies.
        piles = {value: count for value, count in piles.items() if value == values.min()}
    if not piles:
        return []
    lowest = values.min()
    shown = in_words(f"{value:g}" for value in piles)
    if [*piles] == [lowest] and readings.limits is None:
        where = f"their minimum, {lowest:g}, and the next is {values[values > lowest].min():g}"
        remedy = f"pass limit={lowest:g} to its error model, or the limit itself if that number only stands for it"
    else:
        where = shown if readings.limits is None else f"{shown}, above the limit that was given"
        remedy = (
            "give its error model limit= as a column that holds each row's own limit, and not the number that stands "
            "for it"
        )
    message = (
        f"{sum(piles.values()):,} readings of {readings.name!r} pile up at {where}. If they were below a detection "
        f"limit, taking them as read biases the slopes: {remedy}."
    )
    return [AssumptionWarning(message)]


def _blank_message(name: str, error: ErrorModel, frame: pd.DataFrame, is_unread: Array) -> str | None:
    """Return a message if some of the rows that are `is_unread` look like non-detects that were left blank."""
    limit = bound(error, "limit")
    if limit is None or not is_unread.any():
        return None
    columns = reading_columns(name, error)[censorable_columns(error)]
    if not (suspect := blank_non_detects(frame, columns, limit, is_unread)).any():
        return None
    return (
        f"{name!r} is empty in {table.rows(frame, suspect)}, and its other readings stop at the limit with none below, "
        "so the empty cells look like non-detects. Taking them for missing values biases the slopes. Fill them with "
        "their limit, or write '<LOD' in them. If they were never measured and nothing was below the limit, leave out "
        "limit=."
    )


def blank_warnings(readings: CovariateReadings, frame: pd.DataFrame, groups: Groups | None) -> list[BayesmeWarning]:
    """Warn of blank non-detects. With `groups`, the readings have a row for each group of the frame's rows."""
    is_unread = ~(readings.is_read | readings.is_validated)
    if groups is not None:
        is_unread = is_unread[groups.index]
    message = _blank_message(readings.name, readings.error, frame, is_unread)
    return [] if message is None else [AssumptionWarning(message)]


def refuse_blank_outcomes(name: str, error: ErrorModel, frame: pd.DataFrame, is_unread: Array) -> None:
    """Refuse blank non-detects in an outcome, whose rows `missing=` would otherwise offer to drop."""
    if (message := _blank_message(name, error, frame, is_unread)) is not None:
        raise DataError(message)
