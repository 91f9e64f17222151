"""Which rows a regression uses, and how many units each stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataWarning, ModelError
from bayesme.data import table
from bayesme.formula.follow_up import refuse_gaps_of_the_censored, with_strata
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.error_models import Berkson
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import columns_depended_on, per_columns, reading_columns, validation_column
from bayesme.model.true_value import Request, columns_requested
from bayesme.model.weighting.frequency import Frequencies, without_zeros
from bayesme.model.weighting.survey import Sampling, Survey, read_survey, refuse_groups, survey_columns
from bayesme.resolve.checks.non_detects import refuse_blank_outcomes
from bayesme.resolve.reading.columns import require_columns


@dataclass(frozen=True)
class UsedRows:
    rows: pd.DataFrame
    before_dropping: pd.DataFrame
    """The rows with the incomplete ones still in."""
    warnings: Sequence[DataWarning]
    frequencies: Frequencies | None
    sampling: Sampling | None
    without_outcome: Mapping[str, pd.DataFrame]
    """By error-prone covariate, the validated rows that have no outcome, and so inform its error alone."""


def id_columns(
    formula: Formula, errors: Mapping[str, ErrorModel], latent: Mapping[str, Request], columns: Any = ()
) -> list[str]:
    """Return the columns that name groups, in the formula, in `latent` or in an error's `per`."""
    ids = list(formula.ids)
    for request in latent.values():
        if request.mean:
            ids += request.mean.ids
    for error in errors.values():
        ids += per_columns(error, columns)
    return list(dict.fromkeys(ids))


def _needed(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel], latent: Mapping[str, Request]
) -> list[str]:
    """Return the columns in which the model can have no gap, having checked that every column exists."""
    outcomes = columns_in(formula.outcomes)
    needed = [name for name in [*outcomes, *formula.all_covariates] if name not in errors]
    needed += formula.ids
    for name, error in errors.items():
        depended_on = [column for column in columns_depended_on(error) if column not in errors]
        table.require(frame, depended_on, f"depends_on in the error model of {name!r}")
        needed += depended_on
        require_columns(name, error, frame)
        table.require(frame, per_columns(error, frame.columns), f"per= in the error model of {name!r}")
    table.require(frame, needed, "The formula")

    ids = id_columns(formula, errors, latent, frame.columns)
    of_true_values = [*columns_requested(latent), *ids]
    table.require(frame, of_true_values, "latent=")
    for name in ids:
        if name in outcomes or name in errors:
            raise ModelError(f"{name!r} cannot name groups, since it is the outcome or has error. Use a column of ids.")
    assigned = [name for name, error in errors.items() if isinstance(error, Berkson)]
    return [*needed, *of_true_values, *assigned]


def _lacks(name: str, error: ErrorModel, frame: pd.DataFrame) -> Array:
    """Return which rows have neither a reading nor a true value."""
    columns = list(reading_columns(name, error))
    if true_column := validation_column(error):
        columns.append(true_column)
    return frame[columns].isna().all(axis=1).to_numpy()


def _gaps_in_outcome(formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> dict[str, Array]:
    return {
        name: _lacks(name, errors[name], frame) if name in errors else frame[name].isna().to_numpy()
        for name in columns_in(formula.outcomes)
    }


def rows_with_outcome(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel], weights: str | None
) -> pd.DataFrame:
    """Return the rows that have an outcome, and any of these `weights` that is not zero."""
    _needed(formula, with_strata(formula, frame), errors, {})
    is_left_out = np.any(list(_gaps_in_outcome(formula, frame, errors).values()), axis=0)
    if weights in frame:
        is_left_out |= (frame[weights] == 0).to_numpy()
    return frame.loc[~is_left_out]


def _validated_without_outcome(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]
) -> dict[str, Array]:
    """Return by error-prone column which rows have a reading and a true value, but no outcome."""
    lacks_outcome = np.any(list(_gaps_in_outcome(formula, frame, errors).values()), axis=0)
    by_column = {}
    for name, error in errors.items():
        true_column = validation_column(error)
        if true_column and not error.per:
            is_validated = frame[[true_column, *columns_depended_on(error)]].notna().all(axis=1).to_numpy()
            is_read = frame[list(reading_columns(name, error))].notna().any(axis=1).to_numpy()
            by_column[name] = lacks_outcome & is_validated & is_read
    return by_column


def refuse_informative_gaps(formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> None:
    """Refuse empty outcomes that stand for "no event" or "not detected", since leaving those out biases the fit."""
    refuse_gaps_of_the_censored(formula, frame)
    for name in columns_in(formula.outcomes):
        if name in errors:
            refuse_blank_outcomes(name, errors[name], frame, _lacks(name, errors[name], frame))


def _repeated(rows: pd.DataFrame, frequency: str) -> pd.DataFrame:
    table.complete(rows, {frequency: rows[frequency].isna()}, None)
    counts = Frequencies.read(rows, frequency).counts.astype(int)
    return rows.iloc[np.arange(len(rows)).repeat(counts)]


def use_rows(
    formula: Formula,
    whole: pd.DataFrame,
    errors: Mapping[str, ErrorModel],
    latent: Mapping[str, Request],
    missing: str,
    frequency: str | None,
    survey: Survey | None,
    matched_set: str | None,
) -> UsedRows:
    """Return the rows of the `whole` table that have a weight and are complete, with their frequencies or design."""
    needed = _needed(formula, whole, errors, latent) + ([] if matched_set is None else [matched_set])
    design = survey_columns(survey)
    if survey is not None and frequency is not None:
        raise ModelError(
            "Pass frequency= or survey=, not both. Repeat the rows, or multiply the weights by the counts."
        )
    refuse_groups(survey, id_columns(formula, errors, latent, whole.columns))
    table.require(whole, design.values(), "survey=")
    needed += design.values()

    has_weight = np.ones(len(whole), dtype=bool)
    cautions: list[DataWarning] = []
    if frequency is not None:
        has_weight, cautions = without_zeros(whole, frequency, "frequency")
        needed.append(frequency)
    elif "weights" in design:
        has_weight, cautions = without_zeros(whole, design["weights"], "weights")

    is_used = has_weight.copy()
    without_outcome = {}
    for name, is_outside in _validated_without_outcome(formula, whole, errors).items():
        if (is_outside & has_weight).any():
            rows = whole.loc[is_outside & has_weight]
            without_outcome[name] = rows if frequency is None else _repeated(rows, frequency)
            is_used &= ~is_outside

    candidates = whole if is_used.all() else whole.loc[is_used]
    if missing == "raise":
        refuse_informative_gaps(formula, candidates, errors)
    of_outcome = _gaps_in_outcome(formula, candidates, errors)
    gaps = of_outcome | {name: candidates[name].isna().to_numpy() for name in needed if name not in of_outcome}
    imputable = [name for name in formula.all_covariates if name not in (*formula.strata, formula.strata_term, *errors)]
    frame, dropped = table.complete_or_impute(candidates, gaps, missing, list(of_outcome), imputable)

    sampling = frequencies = None
    if survey is not None:
        is_used[is_used] = ~np.any(list(gaps.values()), axis=0)
        sampling = read_survey(survey, whole, is_used)
    if frequency is not None:
        frequencies = Frequencies.read(frame, frequency)
        if frequencies.weights is not None and any(error.per for error in errors.values()):
            raise ModelError(
                "With per=, the frequencies may add up to at most 200,000. Leave out per=, or take a sample."
            )
    return UsedRows(frame, candidates, [*cautions, *dropped], frequencies, sampling, without_outcome)
