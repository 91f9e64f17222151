"""An outcome that has error itself, and the outcome as something on which another error depends."""

import ast
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.build.depends_on import OutcomeTerm
from bayesme.build.readings import CovariateReadings
from bayesme.data import table
from bayesme.designs.regression.outcome import OutcomeColumn, read_outcome
from bayesme.engine.simulation import as_seen
from bayesme.formula.follow_up import event_code
from bayesme.formula.parsing import Formula, columns_in, outcome_numbers
from bayesme.model.error_models import Classical, ErrorModel, Misclassified, Systematic
from bayesme.model.measurement.normal_error import NormalError
from bayesme.resolve.reading import categories
from bayesme.resolve.reading.columns import levels_of, read_columns
from bayesme.resolve.reading.numbers import on_log_scale


def _is_logged(formula: Formula) -> bool:
    code = formula.outcomes[0]
    call = code.tree if isinstance(code.tree, ast.Call) and len(code.tree.args) == 1 else None
    return call is not None and ast.unparse(call.func) in ("log", "np.log") and code.column(call.args[0]) is not None


def check_outcome_error(formula: Formula, name: str, error: ErrorModel, family: str) -> None:
    """Refuse an error in the outcome that has no model."""
    code, kind, owner = formula.outcomes[0], type(error).__name__, f"errors= names the outcome, {name!r}"
    wanted = "bernoulli" if isinstance(error, Misclassified) else "gaussian"
    if not isinstance(error, Classical | Systematic | Misclassified) or error.per:
        raise ModelError(f"{owner}, whose error must be Classical, Systematic or Misclassified, with no per=.")
    if family != wanted:
        raise ModelError(
            f"{owner}, where {kind} needs family={wanted!r}, and this is {family!r}. The other families take the "
            "outcome as exact."
        )
    if name in formula.all_covariates:
        raise ModelError(f"{owner}, which is a covariate too. Leave it out on the right of the formula.")
    logged = _is_logged(formula)
    if len(formula.outcomes) > 1 or not (code.column(code.tree) or (logged and wanted == "gaussian")):
        remedy = "say which category is the event with positive=" if wanted == "bernoulli" else f"or log({name})"
        raise ModelError(f"{owner}, so the left of the formula must be that column itself; {remedy}.")
    if isinstance(error, Misclassified):
        return
    if logged != bool(error.scale) and not (logged and error.sd == 0):
        raise ModelError(
            f"{owner}. Its error must be on the scale of the regression: write log({name}) with scale='log', or "
            f"{name} without it."
        )


def _read_binary(
    name: str, error: Misclassified, frame: pd.DataFrame, error_prone: Collection[str]
) -> CovariateReadings:
    levels = levels_of(name, error, frame)
    if len(levels) > 2 or (event := categories.clear_positive(name, error, levels)) is None:
        labels = categories.labels_of(levels)
        remedy = "Merge them into two." if len(levels) > 2 else f"Say so, as with positive={labels[1]!r}."
        raise ModelError(
            f"The outcome {name!r} holds {listing(labels)}, and it is not clear which is the event. {remedy}"
        )
    if isinstance(error.matrix, tuple) and not event:
        raise ModelError(f"Give the outcome {name!r} its sensitivity= and specificity=, or a matrix with labels.")
    return read_columns(name, error, frame, error_prone=error_prone, levels=levels[[1 - event, event]])


def read_with_error(
    formula: Formula, frame: pd.DataFrame, name: str, error: ErrorModel, error_prone: Collection[str]
) -> tuple[OutcomeColumn, CovariateReadings]:
    """Return the outcome as it was read, and its readings on the scale of the regression."""
    if isinstance(error, Misclassified):
        readings = _read_binary(name, error, frame, error_prone)
        outcome = read_outcome(formula, table.like(frame, {name: as_seen(readings.measurement, readings)}), "bernoulli")
        return replace(outcome, remark=f"the event is {categories.labels_of(readings.levels)[1]!r}"), readings
    assert isinstance(error, Classical | Systematic)
    if logged := _is_logged(formula):
        error = replace(error, scale="log")
    readings = read_columns(name, error, frame, error_prone=error_prone)
    if (
        isinstance(measurement := readings.measurement, NormalError)
        and measurement.limited
        and (measurement.sloped or readings.raw.shape[1] > 1)
    ):
        raise ModelError(f"The outcome {name!r} can have a detection limit only under Classical, with no replicates.")
    outcome = read_outcome(formula, table.like(frame, {name: as_seen(readings.measurement, readings)}), "gaussian")
    return outcome, on_log_scale(readings) if logged else readings


def outcome_term(formula: Formula, frame: pd.DataFrame, outcome: OutcomeColumn) -> OutcomeTerm:
    """Return the outcome as `depends_on` takes it: a yes or no as 1 or 0, and a survival time as its event."""
    code, y = event_code(formula) if formula.is_survival else formula.outcomes[0], outcome.data["y"]
    columns, own = columns_in(formula.outcomes), code.columns()
    is_label = len(own) == 1 and (outcome.categories or np.isin(y, (0, 1)).all())
    if not (is_label or code.column(code.tree) or outcome.data["trials"].max() > 1):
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
