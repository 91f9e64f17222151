"""Which columns of a model's tables go into a saved fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.storage.codec import map_tables
from bayesme.base.arguments import choose
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.data.source import with_only
from bayesme.model.spec import ModelSpec, exact_columns
from bayesme.workflow.fits.fittable import Fittable


def columns_to_keep(model: Fittable, keep: Any) -> set[str] | None:
    """Return the model's own columns and those that `keep` adds, or None for the whole of every table."""
    if keep is not None and not np.iterable(keep):
        raise ModelError(f"keep must be a list of columns, such as ['bmi'], or 'all'; not {keep!r}.")
    if model.columns is None or (isinstance(keep, str) and keep == "all"):
        return None
    if keep is None:
        return set(model.columns)
    extra = [keep] if isinstance(keep, str) else list(keep)
    available: list[Any] = []

    def note_columns(frame: pd.DataFrame) -> pd.DataFrame:
        available.extend(frame.columns)
        return frame

    map_tables(model.arguments, note_columns)
    for name in extra:
        choose("column in keep=:", name, dict.fromkeys(available))
    return {*model.columns, *extra}


def _typed(rows: pd.DataFrame, spec: ModelSpec) -> pd.DataFrame:
    """Return the rows with each covariate that holds labels as a categorical, so that loading has none to judge."""
    labelled = [name for name in exact_columns(spec) if name in rows and table.is_text(rows[name])]
    return rows.assign(**{name: table.covariate(rows, name, categorical=True) for name in labelled})


def model_to_save(model: Fittable, keep: Any) -> dict[str, Any]:
    """Return the model's arguments, and any specification and data, with only the kept columns in their tables."""
    columns = columns_to_keep(model, keep)
    built = model.built
    record: dict[str, Any] = {"arguments": model.arguments}
    if built is not None:
        record |= {"spec": built.spec, "data": replace(built.data, rows=_typed(built.data.rows, built.spec))}
    if columns is None or built is None:
        return record
    if built.spec.formula.strata:
        columns.add(built.spec.formula.strata_term)
    record = map_tables(record, lambda frame: with_only(frame, columns))
    # These two tables were made for the model, and have no other columns.
    record["data"] = replace(record["data"], assays=built.data.assays, occasions=built.data.occasions)
    return record
