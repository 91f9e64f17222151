"""Which columns of a model's tables go into a saved fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.codec import map_tables
from bayesme.base.arguments import choose
from bayesme.base.exceptions import ModelError
from bayesme.data.source import with_only
from bayesme.workflow.fits.specification import Specification


def columns_to_keep(model: Specification, keep: Any) -> set[str] | None:
    """Return the model's own columns and those that `keep` adds, or None for the whole of every table."""
    if keep is not None and not np.iterable(keep):
        raise ModelError(f"keep must be a list of columns, such as ['bmi'], or 'all'; not {keep!r}.")
    if model.columns is None or (isinstance(keep, str) and keep == "all"):
        return None
    if keep is None:
        return set(model.columns)
    extra = [keep] if isinstance(keep, str) else list(keep)
    available: list[Any] = []

    def note_columns(table: pd.DataFrame) -> pd.DataFrame:
        available.extend(table.columns)
        return table

    map_tables(model.arguments, note_columns)
    for name in extra:
        choose("column in keep=:", name, dict.fromkeys(available))
    return {*model.columns, *extra}


def arguments_to_save(model: Specification, keep: Any) -> Mapping[str, Any]:
    """Return the model's arguments, with the other columns taken out of their tables."""
    columns = columns_to_keep(model, keep)
    if columns is None:
        return model.arguments
    return map_tables(model.arguments, lambda table: with_only(table, columns))
