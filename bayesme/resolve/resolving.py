"""The steps from a design's draft to a model that is ready to fit.

Choosing fills in whatever is still open in the specification, and leaves the rest alone. Refusing changes nothing. So a
fit from an earlier format, whose choices are known and whose data were accepted, is migrated by the choosing alone:
put any new refusal here, and not in a reader.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayesme.base.exceptions import BayesmeWarning, DataWarning, IdentificationWarning
from bayesme.building.model import BuiltModel
from bayesme.building.observed import recorded_variables
from bayesme.building.readings import CovariateReadings
from bayesme.building.terms.pool_sums import SummedTerms
from bayesme.data import screening
from bayesme.formula.follow_up import tie_near_times
from bayesme.formula.parsing import Formula
from bayesme.model.data import Data, repeated_rows
from bayesme.model.error_models.base import with_arguments
from bayesme.model.spec import ModelSpec
from bayesme.model.true_value import as_given
from bayesme.model.weighting.survey import refuse_without_degrees_of_freedom
from bayesme.resolve.captures.captures import Captures, sightings_of
from bayesme.resolve.checks.capture import capture_warnings, check_animals, check_occasion_terms
from bayesme.resolve.checks.errors import ErrorChecks
from bayesme.resolve.checks.groups import check_groups, check_person_time, unidentified_effects
from bayesme.resolve.checks.labs import check_study_terms, lab_warnings
from bayesme.resolve.checks.matching import check_matched_terms
from bayesme.resolve.checks.outcome import check_regression_terms
from bayesme.resolve.checks.pools import check_contrasts, check_pool_sizes, check_pooled_terms, pool_warnings
from bayesme.resolve.checks.readings import check_amount, check_possible, check_readings, refuse_unidentified
from bayesme.resolve.choosing.correlations import choose_correlations
from bayesme.resolve.choosing.dependence import choose_dependence, labs_are_biased
from bayesme.resolve.choosing.distributions import choose_distributions
from bayesme.resolve.choosing.ends import choose_ends, choose_pool_limits
from bayesme.resolve.choosing.error_sd import choose_error_sds
from bayesme.resolve.choosing.families import choose_families
from bayesme.resolve.choosing.terms import choose_terms
from bayesme.resolve.draft import Draft, Reader
from bayesme.resolve.reading.rows import refuse_informative_gaps


def _refuse_data(draft: Draft, model: BuiltModel) -> None:
    spec = model.spec
    if draft.before_dropping is not None and len(draft.before_dropping) > len(model.data.rows):
        refuse_informative_gaps(spec.formula, draft.before_dropping, draft.arguments.get("errors", {}))
    if model.data.sampling is not None:
        refuse_without_degrees_of_freedom(model.data.sampling)
    if spec.capture is not None:
        check_animals(model, spec.capture)
    elif model.is_plain_regression:
        for readings in model.error_prone:
            check_readings(readings)


def _refuse_terms(model: BuiltModel, priors: Mapping[str, Any]) -> None:
    spec = model.spec
    if spec.capture is not None:
        check_occasion_terms(model.occasion_terms, spec.capture, priors)
    elif model.data.studies is not None:
        check_study_terms(model.study_terms, model.people)
    elif spec.pooling is None:
        if model.data.sets is not None:
            check_matched_terms(model)
        check_regression_terms(model)
    elif spec.pooling.is_exposure:
        check_pool_sizes(model.summed_terms)
    else:
        check_pooled_terms(model)
    if model.groups.effects:
        check_groups(model)


def _refuse_amounts(model: BuiltModel) -> None:
    if model.is_plain_regression:
        for moments in model.moments:
            check_amount(moments)


def _refuse_impossible_rows(model: BuiltModel) -> None:
    if model.is_plain_regression:
        check_possible_readings(model, model.readings, model.frame)
        check_person_time(model)


def check_possible_readings(model: BuiltModel, readings: Sequence[CovariateReadings], frame: pd.DataFrame) -> None:
    """Refuse rows, the model's own or new ones, that no true value could have produced."""
    for column in readings:
        if not column.measurement.assigns:
            check_possible(column, model.true_family(column.name), frame)


def _refuse_parameters(model: BuiltModel) -> None:
    if model.spec.pooling is None and model.data.studies is None:
        refuse_unidentified(model.space)
    if isinstance(model.terms, SummedTerms):
        check_contrasts(model.case_control)


def with_tied_times(spec: ModelSpec, data: Data) -> Data:
    if data.follow_up is None:
        return data
    frame = repeated_rows(data.rows, data.frequencies)
    return replace(data, follow_up=tie_near_times(spec.formula, frame, data.follow_up))


def _warnings(model: BuiltModel) -> list[BayesmeWarning]:
    if model.spec.pooling is not None:
        return pool_warnings(model)
    if model.spec.capture is not None:
        return capture_warnings(model)
    if model.data.studies is not None:
        return lab_warnings(model)
    return [] if model.scored_by_classifier else ErrorChecks(model).warnings


def screen_table(formula: Formula | None, rows: pd.DataFrame, variables: Mapping[str, pd.Series]) -> list[DataWarning]:
    """Return what looks wrong in a table, and in those of its columns that a model uses."""
    if formula is None:
        return screening.screen(rows, variables)
    # Every spelling of a yes or no outcome is read.
    outcomes = [code.column(code.tree) for code in formula.outcomes]
    columns = {
        name: cells for name, cells in variables.items() if not (name in outcomes and screening.is_yes_or_no(cells))
    }
    return screening.screen(rows, columns, formula.declared)


def with_findings(model: BuiltModel, whole: pd.DataFrame) -> BuiltModel:
    """Return the model with all that is to be said of its data. `whole` is its main table, as it was given."""
    spec = model.spec
    cautions = (*spec.warnings, *model.groups.id_warnings(), *_warnings(model))
    screened = screen_table(spec.formula, whole, recorded_variables(spec, model.data))
    return model.revised(replace(spec, warnings=cautions, screening=tuple(screened)))


def with_unidentified_noted(model: BuiltModel) -> BuiltModel:
    """Return the model with a warning of any variances of group effects that the data cannot tell apart."""
    clause = unidentified_effects(model, model.space) if model.is_plain_regression else None
    if clause is None:
        return model
    caution = IdentificationWarning(f"Part of the answer rests on the prior: {clause}.")
    return model.revised(replace(model.spec, unidentified=clause, warnings=(*model.spec.warnings, caution)))


def main_table(arguments: Mapping[str, Any]) -> pd.DataFrame:
    """Return the first table among a constructor's arguments."""
    for argument in arguments.values():
        if isinstance(argument, Captures):
            return sightings_of(argument).rows
        if isinstance(argument, pd.DataFrame):
            return argument
    return pd.DataFrame()


def _with_terms(draft: Draft, priors: Mapping[str, Any]) -> BuiltModel:
    model = BuiltModel(draft.spec, with_tied_times(draft.spec, draft.data))
    _refuse_data(draft, model)
    _refuse_terms(model, priors)
    model = choose_terms(model)
    _refuse_amounts(model)
    return model


def _with_chosen_errors(
    model: BuiltModel, read: Reader, arguments: Mapping[str, Any], priors: Mapping[str, Any]
) -> BuiltModel:
    """Return the model as if the user had given each argument of an error model that the data show."""
    errors = dict(arguments["errors"])
    chosen_keys: dict[str, tuple[str, ...]] = dict.fromkeys(errors, ())
    for choose in (choose_ends, choose_dependence, partial(choose_error_sds, priors=priors)):
        chosen = {name: changes for name, changes in choose(model).items() if changes}
        if not chosen:
            continue
        for name, changes in chosen.items():
            errors[name] = with_arguments(errors[name], **changes)
            chosen_keys[name] += tuple(changes)
        draft = read(**{**arguments, "errors": errors})
        spec = draft.spec
        for measurement in spec.measurements:
            spec = spec.with_measurement(replace(measurement, chosen=chosen_keys.get(measurement.name, ())))
        model = _with_terms(replace(draft, spec=spec), priors)
    return model


def _with_chosen_pool_limits(
    model: BuiltModel, read: Reader, arguments: Mapping[str, Any], priors: Mapping[str, Any]
) -> BuiltModel:
    """Return the model as if the user had given each limit that the pools' readings show."""
    chosen = choose_pool_limits(model)
    if not chosen:
        return model
    draft = read(**{**arguments, **chosen})
    assert draft.spec.pooling is not None
    pooling = replace(draft.spec.pooling, chosen=tuple(chosen))
    return _with_terms(replace(draft, spec=replace(draft.spec, pooling=pooling)), priors)


def resolve(read: Reader, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], BuiltModel]:
    """Return a design's arguments in their standard form, and its model."""
    draft = read(**arguments)
    priors = arguments["priors"]
    given = dict(priors) if isinstance(priors, Mapping) else {}
    standard = {**arguments, **draft.arguments, "priors": given}

    model = _with_terms(draft, given)
    if standard.get("errors"):
        model = _with_chosen_errors(model, read, standard, given)
    if standard.get("lab_bias", False) is None and labs_are_biased(model):
        (exposure,) = model.spec.measurements
        biased = replace(exposure, error=with_arguments(exposure.error, bias=True), chosen=("bias",))
        model = _with_terms(replace(draft, spec=draft.spec.with_measurement(biased)), given)
    if model.spec.pooling is not None:
        model = _with_chosen_pool_limits(model, read, standard, given)
    if "error_correlation" in standard:
        model = choose_correlations(model, standard["error_correlation"])
    model = choose_families(model, given)
    _refuse_impossible_rows(model)
    model = choose_distributions(model, priors)
    _refuse_parameters(model)

    if "latent" in standard:
        standard["latent"] = as_given(standard["latent"])
    return standard, with_unidentified_noted(with_findings(model, main_table(standard)))
