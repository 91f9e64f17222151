"""Read an outcome that has error itself."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import ModelError, listing
from bayesme.building.categories import labels_of
from bayesme.building.readings import build_readings
from bayesme.data import table
from bayesme.engine.simulation import as_seen
from bayesme.formula.parsing import Formula
from bayesme.model.data import Recorded
from bayesme.model.error_models import Classical, Misclassified, Systematic
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import reading_columns, sd_covariates
from bayesme.model.spec import OutcomeSpec
from bayesme.resolve.reading.categories import clear_positive
from bayesme.resolve.reading.columns import levels_of, read_measurement
from bayesme.resolve.reading.outcome import OutcomeColumn, is_logged, ordered_positions, read_outcome, with_categories

_OF_CATEGORIES = ("ordinal", "multinomial")


def _is_log_of_a_column(formula: Formula) -> bool:
    code = formula.outcomes[0]
    if not (isinstance(code.tree, ast.Call) and len(code.tree.args) == 1):
        return False
    return is_logged(formula) and code.column(code.tree.args[0]) is not None


def check_outcome_error(formula: Formula, name: str, error: ErrorModel, family: str) -> None:
    """Refuse an error in the outcome that has no model."""
    code = formula.outcomes[0]
    kind = type(error).__name__
    owner = f"errors= names the outcome, {name!r}"
    wanted = "gaussian"
    if isinstance(error, Misclassified):
        wanted = family if family in _OF_CATEGORIES else "bernoulli"
    if not isinstance(error, Classical | Systematic | Misclassified) or error.per:
        raise ModelError(f"{owner}, whose error must be Classical, Systematic or Misclassified, with no per=.")
    if family != wanted:
        raise ModelError(
            f"{owner}, where {kind} needs family={wanted!r}, and this is {family!r}. Only 'gaussian' takes a "
            "noisy outcome, and 'bernoulli', 'ordinal' and 'multinomial' a misclassified one."
        )
    if name in formula.all_covariates:
        raise ModelError(f"{owner}, which is a covariate too. Leave it out on the right of the formula.")
    logged = _is_log_of_a_column(formula)
    if len(formula.outcomes) > 1 or not (code.column(code.tree) or (logged and wanted == "gaussian")):
        remedy = "say which category is the event with positive=" if wanted == "bernoulli" else f"or log({name})"
        raise ModelError(f"{owner}, so the left of the formula must be that column itself; {remedy}.")
    if isinstance(error, Misclassified):
        return
    if name in sd_covariates(error):
        raise ModelError(
            f"{owner}, whose error SD cannot follow its true value. For an error in proportion to it, write "
            f"log({name}) with scale='log'."
        )
    if logged != bool(error.scale) and not (logged and error.sd == 0):
        raise ModelError(
            f"{owner}. Its error must be on the scale of the regression: write log({name}) with scale='log', or "
            f"{name} without it."
        )


def _control_then_event(name: str, error: Misclassified, frame: pd.DataFrame) -> Any:
    """Return the two categories of a misclassified outcome, with the event last."""
    levels = levels_of(name, error, frame)
    if len(levels) > 2 or (event := clear_positive(name, error, levels)) is None:
        labels = labels_of(levels)
        remedy = (
            "Pass family='ordinal' or 'multinomial'." if len(levels) > 2 else f"Say so, as with positive={labels[1]!r}."
        )
        raise ModelError(
            f"The outcome {name!r} holds {listing(labels)}, and it is not clear which is the event. {remedy}"
        )
    if isinstance(error.matrix, tuple) and not event:
        raise ModelError(f"Give the outcome {name!r} its sensitivity= and specificity=, or a matrix with labels.")
    return levels[[1 - event, event]]


def read_outcome_with_error(
    formula: Formula, frame: pd.DataFrame, name: str, error: ErrorModel, family: str, order: Any
) -> tuple[OutcomeColumn, Recorded]:
    """Return the outcome as it was read, and its readings."""
    levels = None
    if family in _OF_CATEGORIES:
        levels = levels_of(name, error, frame)
        if family == "ordinal":
            levels = levels[ordered_positions(name, frame[reading_columns(name, error)[0]], levels, order)]
    elif isinstance(error, Misclassified):
        levels = _control_then_event(name, error, frame)
    if isinstance(error, Classical | Systematic) and is_logged(formula):
        error = replace(error, scale="log")
    measurement, recorded = read_measurement(name, error, frame, levels=levels)
    readings = build_readings(measurement, recorded, frame)
    if readings.measurement.censors and (isinstance(error, Systematic) or len(recorded.columns) > 1):
        raise ModelError(f"The outcome {name!r} can have a detection limit only under Classical, with no replicates.")

    seen = as_seen(readings.measurement, readings)
    if family in _OF_CATEGORIES:
        spec = OutcomeSpec(name=name, family=family, measurement=measurement)
        return OutcomeColumn(with_categories(spec, np.asarray(levels).tolist()), seen), recorded
    outcome = read_outcome(formula, table.like(frame, {name: seen}), family)
    spec = replace(outcome.spec, measurement=measurement)
    if levels is not None:
        spec = replace(spec, remark=f"the event is {labels_of(levels)[1]!r}")
    return replace(outcome, spec=spec), recorded
