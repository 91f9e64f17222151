"""Which rows a regression uses, and how many units each stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import since
from bayesme.base.exceptions import DataWarning, ModelError
from bayesme.build.depends_on import columns_depended_on
from bayesme.build.readings import reading_columns, validation_column
from bayesme.data import table
from bayesme.formula.follow_up import refuse_gaps_of_the_censored
from bayesme.formula.group_terms import factors_in
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.error_models import Berkson, ErrorModel
from bayesme.model.true_value import Request, columns_requested
from bayesme.model.weighting.frequency import Frequencies, without_zeros
from bayesme.model.weighting.survey import Sampling, Survey, read_survey, refuse_groups, survey_columns
from bayesme.resolve.checks.non_detects import refuse_blank_outcomes
from bayesme.resolve.reading.columns import columns_used


@dataclass(frozen=True)
class UsedRows:
    distinct: pd.DataFrame
    warnings: Sequence[DataWarning]
    frequencies: Frequencies | None = None
    sampling: Sampling | None = None
    without_outcome: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """By error-prone covariate, the validated rows that have no outcome, and so inform its error alone."""

    @property
    def repeated(self) -> pd.DataFrame:
        return self.distinct if self.frequencies is None else self.distinct.iloc[self.frequencies.source]

    @property
    def weights(self) -> Array | None:
        """Those of the `repeated` rows."""
        if self.sampling is not None:
            return self.sampling.weights
        return None if self.frequencies is None else self.frequencies.weights


def per_columns(error: ErrorModel, columns: Any = ()) -> tuple[str, ...]:
    """Return the columns of ids that `per` names."""
    if error.per is None:
        return ()
    return (error.per,) if error.per in columns or not {":", "/"} & set(error.per) else factors_in(error.per)[-1]


def id_columns(
    formula: Formula, errors: Mapping[str, ErrorModel], latent: Mapping[str, Request], columns: Any = ()
) -> list[str]:
    ids = [*formula.ids, *(name for own in latent.values() if own.mean for name in own.mean.ids)]
    return list(dict.fromkeys([*ids, *(name for error in errors.values() for name in per_columns(error, columns))]))


def _needed(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel], latent: Mapping[str, Request]
) -> list[str]:
    """Return the columns in which the model can have no gap, having checked that every column exists."""
    outcomes = columns_in(formula.outcomes)
    needed = [
        *(name for name in outcomes if name not in errors),
        *(name for name in formula.all_covariates if name not in errors),
        *formula.ids,
    ]
    for name, error in errors.items():
        table.require(
            frame,
            depended_on := [own for own in columns_depended_on(error) if own not in errors],
            f"depends_on in the error model of {name!r}",
        )
        needed += depended_on
        columns_used(name, error, frame)
        table.require(frame, per_columns(error, frame.columns), f"per= in the error model of {name!r}")
    table.require(frame, needed, "The formula")
    ids = id_columns(formula, errors, latent, frame.columns)
    table.require(frame, more := [*columns_requested(latent), *ids], "latent=")
    if wrong := [name for name in ids if name in [*outcomes, *errors]]:
        raise ModelError(f"{wrong[0]!r} cannot name groups, since it is the outcome or has error. Use a column of ids.")
    return [*needed, *more, *(name for name, error in errors.items() if isinstance(error, Berkson))]


def _lacks(name: str, error: ErrorModel, frame: pd.DataFrame) -> Array:
    """Return which rows have neither a reading nor a true value."""
    return (
        frame[[*reading_columns(name, error), *filter(None, [validation_column(error)])]].isna().all(axis=1).to_numpy()
    )


def _gaps_in_outcome(formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> dict[str, Array]:
    return {
        name: _lacks(name, errors[name], frame) if name in errors else frame[name].isna().to_numpy()
        for name in columns_in(formula.outcomes)
    }


def _validated_without_outcome(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]
) -> dict[str, Array]:
    lacking, found = np.any(list(_gaps_in_outcome(formula, frame, errors).values()), axis=0), {}
    for name, error in errors.items():
        if since(5) and (true := validation_column(error)) and not error.per:
            complete = frame[[true, *columns_depended_on(error)]].notna().all(axis=1).to_numpy()
            found[name] = lacking & complete & frame[list(reading_columns(name, error))].notna().any(axis=1).to_numpy()
    return {name: rows for name, rows in found.items() if rows.any()}


def use_rows(
    formula: Formula,
    whole: pd.DataFrame,
    errors: Mapping[str, ErrorModel],
    latent: Mapping[str, Request],
    missing: str,
    frequency: str | None,
    survey: Survey | None,
) -> UsedRows:
    needed, design = _needed(formula, whole, errors, latent), survey_columns(survey)
    if survey is not None and frequency is not None:
        raise ModelError(
            "Pass frequency= or survey=, not both. Repeat the rows, or multiply the weights by the counts."
        )
    refuse_groups(survey, id_columns(formula, errors, latent, whole.columns))
    table.require(whole, design.values(), "survey=")
    weight, kept, cautions = design.get("weights", frequency), np.ones(len(whole), dtype=bool), list[DataWarning]()
    if weight is not None:
        kept, cautions = without_zeros(whole, weight, "frequency" if survey is None else "weights")
    apart = {name: rows & kept for name, rows in _validated_without_outcome(formula, whole, errors).items()}
    outside = {name: whole.loc[rows] for name, rows in apart.items() if rows.any()}
    for name, own in outside.items() if frequency else ():
        table.complete(own, {frequency: own[frequency].isna()}, None)  # type: ignore[dict-item]
        outside[name] = own.iloc[np.arange(len(own)).repeat(Frequencies.read(own, str(frequency)).counts.astype(int))]
    kept = kept & ~np.any([np.zeros(len(whole), dtype=bool), *apart.values()], axis=0)
    frame = whole if kept.all() else whole.loc[kept]
    refuse_gaps_of_the_censored(formula, frame)
    gaps = _gaps_in_outcome(formula, frame, errors)
    for name in set(errors) & set(gaps):
        refuse_blank_outcomes(name, errors[name], frame, gaps[name])
    gaps |= {name: frame[name].isna().to_numpy() for name in [*needed, *design.values(), *filter(None, [frequency])]}
    frame, dropped = table.complete(frame, gaps, missing)
    if survey is not None:
        kept[kept] = ~np.any(
            [np.zeros(kept.sum(), dtype=bool), *table.as_saved(gaps, int(kept.sum())).values()], axis=0
        )
        return UsedRows(frame, [*cautions, *dropped], None, read_survey(survey, whole, kept), outside)
    frequencies = None if frequency is None else Frequencies.read(frame, frequency)
    if frequencies and frequencies.weights is not None and any(error.per for error in errors.values()):
        raise ModelError("With per=, the frequencies may add up to at most 200,000. Leave out per=, or take a sample.")
    return UsedRows(frame, [*cautions, *dropped], frequencies, None, outside)
