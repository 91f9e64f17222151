"""Numbers from the columns that an error model names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.base.parameters.priors import Prior
from bayesme.data import table


def refuse_rows(
    frame: pd.DataFrame, wrong: Array, column: str, cause: str, remedy: str = "Correct those rows."
) -> None:
    if wrong.any():
        where = table.rows(frame, wrong, column if column in frame else None)
        raise DataError(f"Column {column!r} {cause} in {where}. {remedy}")


def read_settings(frame: pd.DataFrame, settings: Mapping[str, Any]) -> dict[str, Array]:
    """Return each row's value of the settings that are known, whether as a number or as a column."""
    return {
        key: table.numbers(frame, value) if isinstance(value, str) else np.full(len(frame), float(value))
        for key, value in settings.items()
        if not isinstance(value, Prior | None)
    }
