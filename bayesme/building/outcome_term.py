"""The outcome as something on which a covariate's error depends."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.depends_on import OutcomeTerm
from bayesme.data import table
from bayesme.formula.follow_up import event_code
from bayesme.formula.parsing import columns_in, outcome_numbers
from bayesme.model.spec import ModelSpec


def outcome_term(spec: ModelSpec, frame: pd.DataFrame, y: Array, trials: Array) -> OutcomeTerm:
    """Return the outcome as `depends_on` takes it: a yes or no as 1 or 0, and a survival time as its event."""
    formula, outcome = spec.formula, spec.outcome
    code = event_code(formula) if formula.is_survival else formula.outcomes[0]
    columns, own = columns_in(formula.outcomes), code.columns()
    is_label = len(own) == 1 and (outcome.categories or np.isin(y, (0, 1)).all())
    if not (is_label or code.column(code.tree) or trials.max() > 1):
        return OutcomeTerm(
            code.label, code.label, columns, lambda rows: y if rows is frame else outcome_numbers(code, code.tree, rows)
        )
    name = own[0]

    def values(rows: pd.DataFrame) -> Array:
        if rows is frame or not is_label:
            return y if rows is frame else table.numbers(rows, name)
        known = pd.Series(y, table.identifiers(frame[name]).to_numpy())
        found = table.identifiers(rows[name]).map(known[~known.index.duplicated()])
        table.complete(rows, {name: found.isna()}, None)
        return found.to_numpy(dtype=float)

    kind = "event" if formula.is_survival else "category" if outcome.categories else "value"
    return OutcomeTerm(name if name.isidentifier() else f"`{name}`", name, columns, values, kind, outcome.categories)
