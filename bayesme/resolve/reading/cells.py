"""Numbers and groups from the cells of a table, and the refusal of rows that are wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters.priors import Prior
from bayesme.data import table
from bayesme.model.structure.grouping import Groups


def refuse_rows(
    frame: pd.DataFrame, wrong: Array, column: str, cause: str, remedy: str = "Correct those rows."
) -> None:
    if wrong.any():
        where = table.rows(frame, wrong, column if column in frame else None)
        raise DataError(f"Column {column!r} {cause} in {where}. {remedy}")


def require_named_column(frame: pd.DataFrame, argument: str, column: Any) -> None:
    """Refuse an argument that should name a column of this table, and does not."""
    if not isinstance(column, str):
        raise ModelError(f"{argument} must be the name of a column, not a {type(column).__name__}.")
    table.require(frame, [column], f"{argument}=")


def named_columns(settings: Mapping[str, Any]) -> dict[str, str]:
    """Return the settings of an error that are given as the name of a column."""
    return {key: value for key, value in settings.items() if isinstance(value, str)}


def read_settings(frame: pd.DataFrame, settings: Mapping[str, Any]) -> dict[str, Array]:
    """Return each row's value of the settings that are known, whether as a number or as a column."""
    return {
        key: table.numbers(frame, value) if isinstance(value, str) else np.full(len(frame), float(value))
        for key, value in settings.items()
        if not isinstance(value, Prior | None)
    }


def groups_as_written(codes: Array, ids: pd.Series) -> Groups:
    """Return the groups that `codes` numbers, each labelled by the cell of `ids` in its first row."""
    first_rows = np.unique(codes, return_index=True)[1]
    return Groups(codes, pd.Index(ids.to_numpy()[first_rows], name=ids.name))
