"""Covariates with gaps, as true values that were read with no error wherever they were read at all."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError
from bayesme.building.categories import labels_of
from bayesme.data import table
from bayesme.model.error_models import Classical, Misclassified
from bayesme.model.error_models.base import ErrorModel
from bayesme.resolve.reading.categories import MOST_CATEGORIES, find_levels

# A few people whose values happen to agree do not show that a column is one of people.
_FEWEST_AGREEING = 5


def _shared_by(frame: pd.DataFrame, name: str, ids: Sequence[str]) -> str | None:
    """Return the column of ids, with the fewest groups, within whose groups the values of `name` never differ."""
    read = frame[frame[name].notna()]
    for column in sorted(ids, key=lambda column: frame[column].nunique()):
        by_group = read[name].groupby(table.identifiers(read[column]).to_numpy())
        if (by_group.size() - 1).sum() >= _FEWEST_AGREEING and by_group.nunique().max() == 1:
            return column
    return None


def _without_error(frame: pd.DataFrame, name: str, per: str | None, *, is_declared: bool) -> ErrorModel:
    """Return the error model of exact readings, for the kind of value that a column holds."""
    cells = pd.Series(table.covariate(frame, name, categorical=is_declared)).dropna()
    if cells.nunique() < 2:
        raise DataError(f"Column {name!r} has fewer than two different values, so its gaps cannot be imputed. Drop it.")
    if not (is_declared or table.is_text(cells) or cells.nunique() == 2):
        return Classical(sd=0, limit=False, upper_limit=False, per=per)
    if cells.nunique() > MOST_CATEGORIES:
        raise DataError(
            f"Column {name!r} has gaps and {cells.nunique():,} categories, and at most {MOST_CATEGORIES} can be "
            "imputed. Merge some, or give its empty cells a category of their own."
        )
    levels = find_levels(name, [(frame, name)])
    if len(levels) == 2:
        return Misclassified(1, 1, positive=labels_of(levels)[1], per=per)
    return Misclassified(matrix=np.eye(len(levels)).tolist(), per=per)


def errors_for_gaps(
    frame: pd.DataFrame, covariates: Sequence[str], categories: Collection[str], ids: Sequence[str]
) -> dict[str, ErrorModel]:
    """Return an error model for each of the covariates that has a gap. `ids` may name people with several rows."""
    ids = [name for name in ids if name in frame]
    return {
        name: _without_error(frame, name, _shared_by(frame, name, ids), is_declared=name in categories)
        for name in table.gaps_in(frame, [name for name in covariates if name in frame])
    }
