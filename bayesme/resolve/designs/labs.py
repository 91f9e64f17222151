"""The arguments of a calibration study, as those of a regression whose normal error goes by lab."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.building.survival import check_family
from bayesme.data import screening, table
from bayesme.data.frames import as_frame
from bayesme.formula.follow_up import refuse_gaps_of_the_censored
from bayesme.formula.parsing import Formula, columns_in, factor_code
from bayesme.model.data import Data, Recorded
from bayesme.model.error_models.labs import LOCAL, REFERENCE, ByLab
from bayesme.model.spec import MeasurementSpec, ModelSpec, Regressors, TrueValueSpec
from bayesme.model.structure.grouping import Groups
from bayesme.model.true_value import Latent, Request, categories_requested, columns_requested, read_latent
from bayesme.resolve.checks.labs import refuse_unidentified_labs
from bayesme.resolve.draft import Draft, names_in, requested_true_value
from bayesme.resolve.reading.cells import require_named_column
from bayesme.resolve.reading.outcome import read_cases, read_outcome
from bayesme.resolve.reading.sets import check_sets, read_sets

_FAMILIES = ("normal", "smooth", "flexible", "mixture", "lognormal")


def _check_outcome(formula: Formula, family: Any, matched_set: str | None) -> None:
    if family is not None:
        check_family(family, is_survival=formula.is_survival)
        if not formula.is_survival:
            raise ModelError("family is for an outcome such as Surv(time, event). Any other is logistic: leave it out.")
    if formula.is_survival and matched_set is not None:
        raise ModelError("Matched sets take cases and controls, and not Surv(). Leave out matched_set, or the times.")
    if formula.strata:
        raise ModelError(f"LabCalibration cannot take {formula.strata_term}: each study has its own baseline already.")


def _read_request(latent: Any, exposure: Any, exposure_model: Any, transform: str | None, formula: Formula) -> Request:
    """Join `latent` with the two arguments that say part of the same."""
    if not isinstance(exposure, str):
        raise ModelError(f"exposure must be the name of a column, not a {type(exposure).__name__}.")
    request = read_latent(latent, [exposure], _FAMILIES, columns_in(formula.outcomes))[exposure]
    if exposure_model is not None:
        if request.mean is not None:
            raise ModelError("exposure_model and the mean in latent= say the same thing. Give one of them.")
        request = replace(request, mean=Formula.parse(exposure_model, outcome=False))
    if transform == "log":
        if request.dist not in (None, "lognormal"):
            raise ModelError(f"transform='log' makes the exposure lognormal, and latent= {request.dist!r}. Give one.")
        request = replace(request, dist="lognormal")
    return request


def study_labels(frame: pd.DataFrame, study: str | None) -> pd.Series:
    return pd.Series(LOCAL, frame.index) if study is None else table.identifiers(frame[study])


def read_lab_columns(frame: pd.DataFrame, columns: Sequence[str | None], *, logged: bool) -> Array:
    readings = [np.full(len(frame), np.nan) if name is None else table.numbers(frame, name) for name in columns]
    for name, values in zip(columns, readings, strict=True):
        if logged and (wrong := values <= 0).any():
            raise DataError(
                f"Column {name!r} is zero or negative in {table.rows(frame, wrong, name)}, which transform='log' does "
                "not allow. Correct those readings, empty them if they mean 'not measured', or leave out transform."
            )
    return np.column_stack(readings)


def _check_cuts(cuts: Any, readings: Array, exposure: str) -> tuple[float, ...]:
    if cuts is None:
        return ()
    listed = list(cuts) if np.iterable(cuts) else [cuts]
    if not listed or not all(map(is_number, listed)):
        raise ModelError(f"cuts must be a list of the numbers between categories, such as [50, 75]; not {cuts!r}.")
    if (np.diff(listed) <= 0).any():
        raise ModelError(f"cuts must rise, and {listing(listed)} do not. Put them in order, each once.")
    if outside := [cut for cut in listed if not readings.min() < cut <= readings.max()]:
        raise DataError(
            f"The cut at {listing(outside)} lies outside the readings of {exposure!r}, which run from "
            f"{readings.min():.4g} to {readings.max():.4g}. Give cuts in the readings' own units, without the two "
            "outer ends."
        )
    empty = np.bincount(np.digitize(readings, listed), minlength=len(listed) + 1) == 0
    if empty.any():
        raise DataError(f"No reading of {exposure!r} falls in category {empty.argmax() + 1}. Use fewer cuts.")
    return tuple(map(float, listed))


def _check_columns(frame: pd.DataFrame, formula: Formula, covariates: Sequence[str], named: Mapping[str, Any]) -> None:
    """`named` holds the arguments that each name a column."""
    for argument, column in named.items():
        if column is not None:
            require_named_column(frame, argument, column)
    if len(formula.outcomes) > 1:
        raise ModelError(f"The outcome of {formula.text!r} must be one column, of cases and controls.")
    exposure, reference = named["exposure"], named["reference"]
    if reference == exposure or reference in covariates:
        raise ModelError(
            f"{reference!r} holds the reference readings, so it cannot also be the exposure or a covariate. "
            f"In the formula, {exposure!r} stands for the true value."
        )
    table.require(frame, [*columns_in(formula.outcomes), *covariates], "The formula")


def _read_studies(frame: pd.DataFrame, column: str | None) -> Groups:
    """Return the studies, with those that have numbers for names first and in the order of their numbers."""
    labels = study_labels(frame, column)
    if column is not None:
        table.refuse_lookalikes(frame, column, pd.Categorical(labels))
    names = sorted(set(labels), key=lambda label: (0, len(label), label) if label.isdigit() else (1, 0, label))
    if REFERENCE in names:
        raise DataError(f"A study in {column!r} is called {REFERENCE!r}, which names the reference lab. Rename it.")
    return Groups(pd.Index(names).get_indexer(labels), pd.Index(names))


def _refuse_terms_under_cuts(formula: Formula, exposure: str) -> None:
    for code in (factor_code(factor) for term in formula.terms for factor in term.factors):
        if exposure in code.columns() and code.column(code.tree) is None:
            raise ModelError(f"With cuts, write {exposure} by its plain name, not as {code.text(code.tree)}.")


def _true_exposure(exposure: str, error: ByLab, request: Request, study: str | None, studies: Groups) -> TrueValueSpec:
    sd = Regressors()
    by_study = len(studies.labels) > 1
    if request.sd is not None:
        by_study = by_study and study in request.sd.covariates
        sd = Regressors(formula=request.sd.without(names_in([study])), is_given=True)
    true_value = requested_true_value(MeasurementSpec(name=exposure, error=error), request)
    return replace(true_value, mean=None, sd=sd, sd_by_study=by_study)


def read_labs(
    *,
    formula: str,
    data: Any,
    exposure: str,
    reference: str | None,
    study: str | None,
    exposure_model: str | None,
    cuts: Any,
    matched_set: str | None,
    lab_bias: bool | None,
    transform: str | None,
    latent: Latent,
    priors: Any,
    missing: str,
    family: str | None,
) -> Draft:
    if not isinstance(lab_bias, bool | np.bool_ | None):
        raise ModelError(f"lab_bias is True or False, not {lab_bias!r}.")
    if transform is not None:
        choose("transform", transform, ["log"])
    parsed = Formula.parse(formula)
    _check_outcome(parsed, family, matched_set)
    request = _read_request(latent, exposure, exposure_model, transform, parsed)
    outcomes = columns_in(parsed.outcomes)
    mean_formula = request.mean or parsed.without([exposure])
    if wrong := [name for name in mean_formula.covariates if name in [exposure, *outcomes]]:
        raise ModelError(f"exposure_model cannot use {listing(wrong)}: it describes the exposure before the outcome.")

    categorical = names_in(sorted(parsed.declared), sorted(categories_requested({exposure: request})))
    whole = as_frame(data, categories=categorical)
    covariates = [
        name for name in names_in(parsed.covariates, columns_requested({exposure: request})) if name != exposure
    ]
    named = {"exposure": exposure, "reference": reference, "study": study, "matched_set": matched_set}
    _check_columns(whole, parsed, covariates, named)

    if missing == "raise":
        refuse_gaps_of_the_censored(parsed, whole)
    ids = names_in([study, matched_set])
    gaps = table.gaps_in(whole, [*outcomes, *covariates, *ids])
    gaps[exposure] = np.isnan(read_lab_columns(whole, [exposure, reference], logged=False)).all(axis=1)
    frame, cautions = table.complete(whole, gaps, missing)
    for name in ids:
        cautions += screening.check_ids(frame, name)

    outcome = read_outcome(parsed, frame, family or "cox") if parsed.is_survival else read_cases(parsed, frame)
    studies = _read_studies(frame, study)
    values = read_lab_columns(frame, [exposure, reference], logged=request.dist == "lognormal")
    sets = None
    if matched_set is not None:
        sets = read_sets(frame, study_labels(frame, study), matched_set)
        cautions += check_sets(sets, outcome.values)
    refuse_unidentified_labs(values, studies, exposure, reference, priors)
    cuts = _check_cuts(cuts, np.nanmean(values, axis=1), exposure)
    if cuts:
        _refuse_terms_under_cuts(parsed, exposure)

    error = ByLab(reference=reference, bias=bool(lab_bias))
    spec = ModelSpec(
        formula=parsed,
        columns=names_in(parsed.columns, covariates, named.values()),
        categorical=categorical,
        outcome=outcome.spec,
        true_values=(_true_exposure(exposure, error, request, study, studies),),
        covariates=Regressors(formula=mean_formula, is_given=request.mean is not None),
        cuts=cuts,
        has_slope_within_cuts=bool(cuts),
        study_column=study,
        matched_set_column=matched_set,
        warnings=tuple(cautions),
    )
    cleaned = Data(
        rows=frame,
        outcome=outcome.values,
        follow_up=outcome.follow_up,
        readings={exposure: Recorded(columns=names_in([exposure, reference]), values=values)},
        studies=studies,
        sets=sets,
    )
    return Draft({"data": whole, "cuts": list(cuts) or None}, spec, cleaned, whole)
