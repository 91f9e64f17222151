"""The terms that a regression in matched sets cannot estimate."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.base.linear import check_rank
from bayesme.building.model import BuiltModel


def case_less_control(model: BuiltModel) -> tuple[list[str], Array]:
    """Return the slopes' names, and their columns in a case less those in a control, for each such pair of a set."""
    assert model.data.sets is not None
    names = model.design_matrix.names
    slopes = [j for j, name in enumerate(names) if name != "Intercept"]
    columns, is_case = model.typical_design[:, slopes], model.outcome_arrays["y"] == 1
    rows = pd.DataFrame({"set": model.data.sets.index, "row": np.arange(len(columns))})
    pairs = rows[is_case].merge(rows[~is_case], on="set", suffixes=("_case", "_control"))
    contrasts = columns[pairs["row_case"]] - columns[pairs["row_control"]]
    # What rounding leaves of a term that a set's members share must not pass for a difference.
    contrasts[np.abs(contrasts) < 1e-13 * np.abs(columns).max(axis=0, initial=0)] = 0
    return [names[j] for j in slopes], contrasts


def check_matched_terms(model: BuiltModel) -> None:
    names, contrasts = case_less_control(model)
    if not names:
        raise ModelError(f"The formula {model.spec.formula.text!r} has no coefficient that matched sets can estimate.")
    if constant := [name for name, column in zip(names, contrasts.T, strict=True) if not column.any()]:
        raise DataError(
            f"{listing(constant)} is constant within every matched set, so matching has removed its effect. Leave it "
            "out of the formula; it may stay in an interaction."
        )
    check_rank(names, contrasts, "case-control pair")
