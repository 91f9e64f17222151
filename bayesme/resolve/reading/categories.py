"""Read and check the columns of a misclassified category."""

import re
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.building.categories import labels_of, position_of
from bayesme.building.readings import build_readings, error_settings
from bayesme.data import table
from bayesme.formula.binary import PAIRS
from bayesme.model.data import Recorded
from bayesme.model.error_models import Misclassified
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.spec import MeasurementSpec
from bayesme.resolve.reading.cells import read_settings, refuse_rows

_MOST_CATEGORIES = 10


_NEGATIVE = re.compile(r"(?:un|non|not|no|never)[-_ ]?(?P<rest>.*)|none|healthy|normal|alive")


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the cells that are not empty, as labels or as numbers."""
    return pd.Series(table.covariate(frame, name, categorical=table.is_text(frame[name]))).dropna()


def find_levels(name: str, columns: Sequence[tuple[pd.DataFrame, str]]) -> Any:
    """Return the categories in some tables' columns, in the order in which an exact covariate would have them."""
    found = [(column, own) for frame, column in columns if len(own := _column(frame, column))]
    if not found:
        raise DataError(f"{name!r} has no reading in any row. Check the column.")
    (first, cells), given = found[0], columns[0][0][columns[0][1]]
    for column, own in found[1:]:
        if table.is_text(own) != table.is_text(cells) or not set(own) & set(cells):
            raise DataError(
                f"Column {column!r} holds {listing(own.unique().tolist(), 5)}, and {first!r} holds "
                f"{listing(cells.unique().tolist(), 5)}. Code the categories of {name!r} alike in both."
            )
    values = list(dict.fromkeys(x for _, own in found for x in own.drop_duplicates().sort_values().tolist()))
    if not 1 < len(values) <= _MOST_CATEGORIES:
        remedy = (
            "Leave it out." if len(values) == 1 else "Merge some; or for a measurement, use Classical or Systematic."
        )
        raise DataError(
            f"{name!r} has {len(values):,} categories, and Misclassified takes 2 to {_MOST_CATEGORIES}. {remedy}"
        )
    if isinstance(given.dtype, pd.CategoricalDtype):
        values = sorted(values, key=[*given.cat.categories, *values].index)
        return pd.Categorical(values, categories=values, ordered=given.cat.ordered)
    if table.is_text(cells):
        levels = pd.Categorical(sorted(values))
        table.refuse_lookalikes(pd.DataFrame({name: sorted(values)}), name, levels)
        return levels
    whole = table.is_whole(np.array(values)).all() and not (given.dtype.kind == "f" and given.notna().all())
    return np.sort(values).astype(int if whole else float)


def read_codes(frame: pd.DataFrame, column: str, levels: Any) -> Array:
    """Return each cell's category by its number, or NaN."""
    known = frame[column].notna().to_numpy()
    cells = pd.Series(frame[column].to_numpy() if table.is_text(frame[column]) else table.numbers(frame, column))
    places, distinct = pd.factorize(cells)
    codes = np.r_[pd.Index(labels_of(levels)).get_indexer(pd.Index(labels_of(distinct))), -1][places]
    remedy = f"It knows {listing(labels_of(levels))}."
    refuse_rows(frame, known & (codes < 0), column, "has a category that the model has not seen,", remedy)
    return np.where(known, codes, np.nan)


def clear_positive(name: str, error: Misclassified, levels: Any) -> int | None:
    """Return the number of the positive one of two categories, unless it could only be guessed."""
    words = [label.lower() for label in labels_of(levels)]
    if error.positive is not None:
        if len(words) > 2 or (found := position_of(error.positive, levels)) is None:
            raise ModelError(
                f"positive= must be one of two categories, and {name!r} has {listing(labels_of(levels))}; not "
                f"{error.positive!r}."
            )
        return found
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
    name, levels, settings = spec.name, spec.levels, error_settings(spec)
    given = read_settings(frame, settings)
    recorded = Recorded(
        columns=tuple(columns),
        values=np.column_stack([read_codes(frame, column, levels) for column in columns]),
        settings=given,
        true_values=None if true_column is None else read_codes(frame, true_column, levels),
    )
    readings = build_readings(spec, recorded, frame)
    measurement = readings.measurement
    assert isinstance(measurement, Misclassification)

    named = {key: value for key, value in settings.items() if isinstance(value, str)}
    for key, column in named.items():
        wrong = readings.is_read & ~((given[key] > 0) & (given[key] <= 1))
        refuse_rows(frame, wrong, column, f"(the {key} of {name!r}) is not a probability above 0 and at most 1")
    if named and not readings.learned:
        useless = readings.is_read & (given["sensitivity"] + given["specificity"] <= 1)
        cause = "leaves a sensitivity and a specificity that add up to no more than 1"
        refuse_rows(frame, useless, next(iter(named.values())), cause, "Each is the probability of a right reading.")
    for k in (k for k in range(len(levels)) if measurement.accuracy(k) in given):
        misread = (readings.present & (readings.raw != k)).any(axis=1) & (readings.validated == k)
        cause = f"shows a misread {measurement.labels[k]!r}, which the given probabilities rule out,"
        remedy = "Lower them, or leave them out to be learned."
        refuse_rows(frame, misread & (given[measurement.accuracy(k)] == 1), str(true_column), cause, remedy)
    return recorded
