"""The outcome as something on which a covariate's error depends."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.depends_on import OutcomeTerm
from bayesme.data import table
from bayesme.formula.follow_up import event_code
from bayesme.formula.parsing import columns_in, outcome_numbers
from bayesme.model.spec import ModelSpec


def _coded_as_fitted(rows: pd.DataFrame, name: str, frame: pd.DataFrame, y: Array) -> Array:
    """Return the numbers for the labels in a column of new `rows`. Those in the model's `frame` have `y`."""
    number_of_label = pd.Series(y, table.identifiers(frame[name]).to_numpy())
    number_of_label = number_of_label[~number_of_label.index.duplicated()]
    numbers = table.identifiers(rows[name]).map(number_of_label)
    table.complete(rows, {name: numbers.isna()}, None)
    return numbers.to_numpy(dtype=float)


def outcome_term(spec: ModelSpec, frame: pd.DataFrame, y: Array, trials: Array) -> OutcomeTerm:
    """Return the outcome as `depends_on` takes it: a yes or no as 1 or 0, and a survival time as its event."""
    formula, categories = spec.formula, spec.outcome.categories
    code = event_code(formula) if formula.is_survival else formula.outcomes[0]
    all_columns = columns_in(formula.outcomes)
    code_columns = code.columns()
    is_label = len(code_columns) == 1 and (bool(categories) or np.isin(y, (0, 1)).all())
    is_expression = not (is_label or code.column(code.tree) or trials.max() > 1)

    def values(rows: pd.DataFrame) -> Array:
        if rows is frame:
            return y
        if is_expression:
            return outcome_numbers(code, code.tree, rows)
        if is_label:
            return _coded_as_fitted(rows, code_columns[0], frame, y)
        return table.numbers(rows, code_columns[0])

    if is_expression:
        return OutcomeTerm(code.label, code.label, all_columns, values)
    if formula.is_survival:
        kind = "event"
    elif categories:
        kind = "category"
    else:
        kind = "value"
    name = code_columns[0]
    text = name if name.isidentifier() else f"`{name}`"
    return OutcomeTerm(text, name, all_columns, values, kind, categories)
