"""The arguments of a regression on error-prone covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.exceptions import ModelError
from bayesme.building.groups import read_factors
from bayesme.building.survival import SURVIVAL_FAMILIES, check_family
from bayesme.data.frames import as_frame
from bayesme.formula.follow_up import with_strata
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.data import Data, repeated_rows
from bayesme.model.error_models import Misclassified
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import columns_named
from bayesme.model.spec import ModelSpec
from bayesme.model.true_value import Latent, Request, categories_requested, columns_requested, read_latent
from bayesme.model.weighting.survey import Survey, survey_columns
from bayesme.resolve.choosing.correlations import read_correlations
from bayesme.resolve.draft import Draft, names_in, requested_true_value
from bayesme.resolve.reading.cells import require_named_column
from bayesme.resolve.reading.columns import check_errors, read_measurement, refuse_error_prone_dependence
from bayesme.resolve.reading.incomplete import errors_for_gaps
from bayesme.resolve.reading.outcome import read_outcome, refuse_ordered_numbers
from bayesme.resolve.reading.outcome_error import check_outcome_error, read_outcome_with_error
from bayesme.resolve.reading.rows import id_columns, rows_with_outcome, use_rows
from bayesme.resolve.reading.sets import check_matching, read_matched_rows, without_strata

_FAMILIES = ("gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial", "multinomial", "ordinal")
_TRUE_FAMILIES = ("normal", "smooth", "lognormal", "poisson", "negative_binomial", "flexible", "mixture")


def _check_baseline(formula: Formula) -> None:
    if not any(str(term) == "1" for term in formula.terms):
        raise ModelError(
            f"The baseline hazard takes the place of an intercept. Take the 0 or -1 out of {formula.text!r}."
        )
    main_effects = [term.factors[0].expr for term in formula.terms if len(term.factors) == 1]
    if formula.strata and formula.strata_term not in main_effects:
        raise ModelError(f"In {formula.text!r}, add {formula.strata_term} as a term of its own too.")


def _choose_family(formula: Formula, family: str | None, order: Any) -> str:
    if family is None:
        family = "cox" if formula.is_survival else "gaussian"
    check_family(family, is_survival=formula.is_survival)
    choose("family", family, (*_FAMILIES, *SURVIVAL_FAMILIES))
    if formula.is_survival:
        _check_baseline(formula)
    if family == "ordinal" and not any(str(term) == "1" for term in formula.terms):
        raise ModelError(f"The thresholds take the place of an intercept. Take the 0 or -1 out of {formula.text!r}.")
    if order is not None and family != "ordinal":
        raise ModelError(f"order= is for family='ordinal', and this is {family!r}.")
    return family


def _roles(
    formula: Formula, errors: Mapping[str, ErrorModel], requests: Mapping[str, Request], survey: Survey | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the columns that are declared as categories, and those that are only ids."""
    declared = [part.declared for part in (formula, *(term.terms for term in formula.groups))]
    categorical = names_in(*map(sorted, declared), formula.strata, sorted(categories_requested(requests)))
    clusters = [name for key, name in survey_columns(survey).items() if key in ("strata", "psu")]
    ids = names_in(id_columns(formula, errors, requests), clusters)
    return categorical, tuple(name for name in ids if name not in formula.all_covariates)


def _errors_for_gaps(
    formula: Formula,
    whole: pd.DataFrame,
    errors: Mapping[str, ErrorModel],
    frequency: str | None,
    survey: Survey | None,
) -> dict[str, ErrorModel]:
    """Return an error model for each exact covariate that has a gap in a row that will be used."""
    not_imputed = {*errors, *formula.strata, *formula.ids, *columns_in(formula.outcomes)}
    covariates = [name for name in formula.all_covariates if name not in not_imputed]
    rows = rows_with_outcome(formula, whole, errors, frequency or survey_columns(survey).get("weights"))
    return errors_for_gaps(rows, covariates, formula.declared, id_columns(formula, errors, {}, whole.columns))


def read_regression(
    *,
    formula: str,
    data: Any,
    errors: Any,
    family: str | None,
    latent: Latent,
    priors: Any,
    missing: str,
    frequency: str | None,
    survey: Survey | None,
    error_correlation: Any,
    order: Any,
    matched_set: Any,
) -> Draft:
    errors = given_errors = check_errors(errors)
    formula, matched_set = without_strata(formula, matched_set)
    parsed = Formula.parse(formula, groups=True)
    if matched_set is not None:
        check_matching(parsed, errors, family=family, frequency=frequency, survey=survey)
    is_family_given = family is not None
    family = _choose_family(parsed, family, order)
    if missing == "impute":
        categorical, ids = _roles(parsed, errors, {}, survey)
        data = as_frame(data, categories=categorical, ids=ids)
        errors = errors | _errors_for_gaps(parsed, data, errors, frequency, survey)
    outcomes = columns_in(parsed.outcomes)
    noisy_outcomes = [name for name in errors if name in outcomes]
    for name in noisy_outcomes:
        check_outcome_error(parsed, name, errors[name], family)
    refuse_error_prone_dependence(errors)
    correlations = read_correlations(error_correlation, errors)
    covariate_errors = {name: error for name, error in errors.items() if name not in outcomes}
    misclassified = [name for name, error in covariate_errors.items() if isinstance(error, Misclassified)]
    requests = read_latent(latent, covariate_errors, _TRUE_FAMILIES, outcomes, groups=True, categories=misclassified)

    categorical, ids = _roles(parsed, errors, requests, survey)
    ids = names_in(ids, [] if matched_set in parsed.all_covariates else [matched_set])
    whole = as_frame(data, categories=categorical, ids=ids)
    if matched_set is not None:
        require_named_column(whole, "matched_set", matched_set)
    if not is_family_given:
        refuse_ordered_numbers(parsed, whole)
    used = use_rows(parsed, with_strata(parsed, whole), errors, requests, missing, frequency, survey, matched_set)
    frame = repeated_rows(used.rows, used.frequencies)

    readings = {}
    if noisy_outcomes:
        name = noisy_outcomes[0]
        outcome, readings[name] = read_outcome_with_error(parsed, frame, name, errors[name], family, order)
    else:
        outcome = read_outcome(parsed, frame, family, order)
    sets, of_sets = (None, []) if matched_set is None else read_matched_rows(frame, matched_set, outcome.values)
    factors, per = read_factors(parsed, frame, covariate_errors)
    true_values = []
    for name, error in covariate_errors.items():
        sharing = factors.groups[per[name]] if name in per else None
        measurement, readings[name] = read_measurement(
            name, error, frame, per=sharing, without_outcome=used.without_outcome.get(name)
        )
        measurement = replace(measurement, is_imputed=name not in given_errors)
        true_values.append(requested_true_value(measurement, requests[name]))

    columns = names_in(
        parsed.columns,
        columns_named(errors),
        columns_requested(requests),
        id_columns(parsed, errors, requests, whole.columns),
        survey_columns(survey).values(),
        [frequency, matched_set, *(each.given for each in correlations if isinstance(each.given, str))],
    )
    spec = ModelSpec(
        formula=parsed,
        columns=columns,
        categorical=categorical,
        ids=ids,
        outcome=outcome.spec,
        true_values=tuple(true_values),
        error_correlations=correlations,
        matched_set_column=matched_set,
        frequency_column=frequency,
        survey=survey,
        warnings=(*used.warnings, *of_sets),
    )
    cleaned = Data(
        rows=used.rows,
        outcome=outcome.values,
        trials=outcome.trials,
        follow_up=outcome.follow_up,
        readings=readings,
        frequencies=used.frequencies,
        sampling=used.sampling,
        sets=sets,
    )
    normalised = {
        "data": whole,
        "errors": given_errors,
        "family": family,
        "order": None if order is None else list(order),
    }
    return Draft(normalised, spec, cleaned, used.before_dropping)
