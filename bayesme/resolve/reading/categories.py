"""Read and check the columns of a misclassified category."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain, permutations
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.building.categories import labels_of, position_of
from bayesme.building.readings import CovariateReadings, build_readings, error_settings
from bayesme.data import table
from bayesme.formula.binary import PAIRS
from bayesme.model.data import Recorded
from bayesme.model.error_models import Misclassified
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.spec import MeasurementSpec
from bayesme.resolve.reading.cells import named_columns, read_settings, refuse_rows

MOST_CATEGORIES = 10
# Labels that say that something is absent, such as "non-smoker" beside "smoker".
_NEGATIVE = re.compile(r"(?:un|non|not|no|never)[-_ ]?(?P<rest>.*)|none|healthy|normal|alive")


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the cells that are not empty, as labels or as numbers."""
    return pd.Series(table.covariate(frame, name, categorical=table.is_text(frame[name]))).dropna()


def _refuse_unlike_codings(name: str, columns: Sequence[tuple[str, pd.Series]]) -> None:
    (first, first_cells), *others = columns
    for column, cells in others:
        if table.is_text(cells) != table.is_text(first_cells) or set(cells).isdisjoint(first_cells):
            raise DataError(
                f"Column {column!r} holds {listing(cells.unique().tolist(), 5)}, and {first!r} holds "
                f"{listing(first_cells.unique().tolist(), 5)}. Code the categories of {name!r} alike in both."
            )


def _in_order(name: str, values: list[Any], like: pd.Series, *, is_text: bool) -> Any:
    """Return the categories in the order, and of the type, that the column `like` would give them."""
    if isinstance(like.dtype, pd.CategoricalDtype):
        values = sorted(values, key=[*like.cat.categories, *values].index)
        return pd.Categorical(values, categories=values, ordered=like.cat.ordered)
    if is_text:
        levels = pd.Categorical(sorted(values))
        table.refuse_lookalikes(pd.DataFrame({name: sorted(values)}), name, levels)
        return levels
    # A column of integers becomes one of floats if it has gaps.
    is_meant_as_float = like.dtype.kind == "f" and like.notna().all()
    is_integer = table.is_whole(np.array(values)).all() and not is_meant_as_float
    return np.sort(values).astype(int if is_integer else float)


def find_levels(name: str, columns: Sequence[tuple[pd.DataFrame, str]]) -> Any:
    """Return the categories in some tables' columns, in the order in which an exact covariate would have them."""
    filled = []
    for frame, column in columns:
        cells = _column(frame, column)
        if len(cells):
            filled.append((column, cells))
    if not filled:
        raise DataError(f"{name!r} has no reading in any row. Check the column.")
    _refuse_unlike_codings(name, filled)

    distinct = [cells.drop_duplicates().sort_values().tolist() for _, cells in filled]
    values = list(dict.fromkeys(chain.from_iterable(distinct)))
    if not 1 < len(values) <= MOST_CATEGORIES:
        remedy = (
            "Leave it out." if len(values) == 1 else "Merge some; or for a measurement, use Classical or Systematic."
        )
        raise DataError(
            f"{name!r} has {len(values):,} categories, and Misclassified takes 2 to {MOST_CATEGORIES}. {remedy}"
        )
    first_frame, first_column = columns[0]
    return _in_order(name, values, first_frame[first_column], is_text=table.is_text(filled[0][1]))


def read_codes(frame: pd.DataFrame, column: str, levels: Any) -> Array:
    """Return each cell's category by its number, or NaN."""
    labels = labels_of(levels)
    is_filled = frame[column].notna().to_numpy()
    cells = frame[column].to_numpy() if table.is_text(frame[column]) else table.numbers(frame, column)
    positions, distinct = pd.factorize(pd.Series(cells))
    code_of_distinct = pd.Index(labels).get_indexer(pd.Index(labels_of(distinct)))
    # An empty cell has the position -1, and so takes the code that is put last.
    codes = np.r_[code_of_distinct, -1][positions]
    remedy = f"It knows {listing(labels)}."
    refuse_rows(frame, is_filled & (codes < 0), column, "has a category that the model has not seen,", remedy)
    return np.where(is_filled, codes, np.nan)


def clear_positive(name: str, error: Misclassified, levels: Any) -> int | None:
    """Return the number of the positive one of two categories, unless it could only be guessed."""
    words = [label.lower() for label in labels_of(levels)]
    if error.positive is not None:
        if len(words) > 2 or (position := position_of(error.positive, levels)) is None:
            raise ModelError(
                f"positive= must be one of two categories, and {name!r} has {listing(labels_of(levels))}; not "
                f"{error.positive!r}."
            )
        return position
    for yes, no in permutations(range(2)):
        if any(words[yes] in events and words[no] in others for events, others in PAIRS):
            return yes
        match = _NEGATIVE.fullmatch(words[no])
        if match and (not match["rest"] or match["rest"] in words[yes]):
            return yes
    return None


def describe_category(name: str, error: Misclassified, levels: Any) -> MeasurementSpec:
    """Return the measurement of a column with these categories. Of two, the second is positive unless it is clear."""
    positive = clear_positive(name, error, levels)
    if len(levels) > 2 and (error.sensitivity is not None or error.specificity is not None):
        raise ModelError(
            f"{name!r} has {len(levels)} categories, {listing(labels_of(levels))}, and sensitivity and specificity "
            "are for two. Give matrix=; or if one of them stands for a missing value, empty its cells."
        )
    return MeasurementSpec(name=name, error=error, levels=levels, positive=1 if positive is None else positive)


def read_categories(
    spec: MeasurementSpec, frame: pd.DataFrame, columns: Sequence[str], true_column: str | None
) -> Recorded:
    """Return what this table holds in its `columns` of readings, and in any column of true values."""
    settings = error_settings(spec)
    recorded = Recorded(
        columns=tuple(columns),
        values=np.column_stack([read_codes(frame, column, spec.levels) for column in columns]),
        settings=read_settings(frame, settings),
        true_values=None if true_column is None else read_codes(frame, true_column, spec.levels),
    )
    readings = build_readings(spec, recorded, frame)
    _check_probability_columns(readings, recorded.settings, frame, named_columns(settings))
    if true_column is not None:
        _refuse_impossible_misreadings(readings, recorded.settings, frame, true_column)
    return recorded


def _check_probability_columns(
    readings: CovariateReadings, given: Mapping[str, Array], frame: pd.DataFrame, columns: Mapping[str, str]
) -> None:
    """Refuse `given` probabilities that cannot be. `columns` names the column of each that came from one."""
    for key, column in columns.items():
        is_wrong = readings.is_read & ~((given[key] > 0) & (given[key] <= 1))
        cause = f"(the {key} of {readings.name!r}) is not a probability above 0 and at most 1"
        refuse_rows(frame, is_wrong, column, cause)
    if columns and not readings.learned:
        is_useless = readings.is_read & (given["sensitivity"] + given["specificity"] <= 1)
        cause = "leaves a sensitivity and a specificity that add up to no more than 1"
        remedy = "Each is the probability of a right reading."
        refuse_rows(frame, is_useless, next(iter(columns.values())), cause, remedy)


def _refuse_impossible_misreadings(
    readings: CovariateReadings, given: Mapping[str, Array], frame: pd.DataFrame, true_column: str
) -> None:
    measurement = readings.measurement
    assert isinstance(measurement, Misclassification)
    for level, label in enumerate(measurement.labels):
        accuracy = given.get(measurement.accuracy(level))
        if accuracy is None:
            continue
        is_misread = (readings.validated == level) & (readings.present & (readings.raw != level)).any(axis=1)
        cause = f"shows a misread {label!r}, which the given probabilities rule out,"
        remedy = "Lower them, or leave them out to be learned."
        refuse_rows(frame, is_misread & (accuracy == 1), true_column, cause, remedy)
