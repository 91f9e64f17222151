"""The statistics by which `check` sets a regression's data beside its simulations."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.building.categories import labels_of
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.terms.studies import StudyTerms
from bayesme.model.error_models.columns import validated_name
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups
from bayesme.workflow.checks.statistics import agreement, between_groups, replicate_spread, shape
from bayesme.workflow.survival.statistics import SurvivalChecks


def as_read(real: CovariateReadings, raw: Array | None, per: Groups | None) -> Array:
    """Return for each row what a naive analysis would take from these readings, or with None from the real ones."""
    values = real.as_read if raw is None else replace(real, raw=raw.reshape(real.raw.shape)).as_read
    if per is None:
        return values
    return group_means(values, per) if real.levels is None else group_means(values, per).round()


def _read_in(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, Array]:
    return {
        column.name: as_read(column, observed.get(column.name), model.sharing(column.name)) for column in model.readings
    }


def in_true_units(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, Array]:
    """Return each row's reading of each covariate, moved back along the line of any systematic error."""
    read = _read_in(model, observed)
    return {readings.name: readings.in_true_units(read[readings.name]) for readings in model.unit_readings}


def _of_outcome(model: BuiltModel, y: Array, read: Mapping[str, Array]) -> dict[str, float]:
    outcome = model.spec.outcome.name
    family = model.spec.outcome.family
    exact = model.covariates.values
    unexplained = residuals(y, np.column_stack([exact, *read.values()]))
    statistics = {} if family in ("bernoulli", "multinomial", "ordinal") else shape(f"{outcome}, residual", unexplained)
    statistics[f"{outcome}: spread against level"] = correlation(np.abs(unexplained), y - unexplained)
    if family in ("poisson", "negative_binomial", "binomial"):
        statistics[f"{outcome}: share of zeros"] = float((y == 0).mean())
    for factor in dict.fromkeys(effects.factor for effects in model.structure.effects_on(None)):
        statistics |= between_groups(outcome, unexplained, model.groups.groups[factor])
    for name, values in read.items():
        statistics[f"{outcome}: slope in {name}"] = correlation(residuals(y, exact), residuals(values, exact))
        if name not in model.design_matrix.levels:
            statistics[f"{outcome}: curvature in {name}"] = correlation(unexplained, residuals(values) ** 2)
    return statistics


def _of_readings(
    model: BuiltModel, real: CovariateReadings, observed: Mapping[str, Array], cells: Array, values: Array
) -> dict[str, float]:
    """Return the statistics of one error-prone column, from its `cells` and the one value that they give each row."""
    name = real.name
    outcome = model.spec.outcome.name
    exact = model.covariates.values
    true_name = validated_name(name, real.error)
    true = None if true_name is None else observed[true_name]
    if real.levels is not None:
        return agreement(name, cells, values, true, labels_of(real.levels))
    if real.measurement.on_log_scale:
        cells = np.log(cells)
        values = np.log(values)
        true = None if true is None else np.log(true)

    is_covariate = real is not model.outcome_readings
    statistics = shape(f"{name}, residual", residuals(values, exact)) if is_covariate else {}
    statistics |= replicate_spread(name, cells[:, 1:] if getattr(real.error, "unbiased", None) else cells)
    if real.measurement.censors:
        seen = replace(real, raw=observed.get(name, observed[outcome]).reshape(real.raw.shape))
        if real.limits is not None:
            statistics[f"{name}: share below the limit"] = float(seen.below_limit[real.present].mean())
        if real.upper_limits is not None:
            statistics[f"{name}: share above the limit"] = float(seen.above_limit[real.present].mean())
    if true is not None:
        statistics[f"{name}: error against true value"] = correlation(values - true, true)
    if true is not None and is_covariate:
        unexplained = residuals(observed[outcome], np.column_stack([exact, true]))
        statistics[f"{name}: error against {outcome}"] = correlation(residuals(values - true, true), unexplained)
    return statistics


def _by_row(model: BuiltModel, sets: Groups, observed: Mapping[str, Array]) -> dict[str, Array]:
    """Return matched sets' data as those of a regression with no sets."""
    by_row = {name: values[sets.index, sets.place] for name, values in observed.items()}
    for name, recorded in model.data.readings.items():
        if len(recorded.columns) > 1:
            by_row[name] = np.column_stack([by_row[column] for column in recorded.columns])
    return by_row


def regression_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    if model.data.sets is not None:
        observed = _by_row(model, model.data.sets, observed)
    read = {
        name: values for name, values in _read_in(model, observed).items() if name not in model.with_gaps_by_outcome
    }
    y = observed[model.spec.outcome.name]
    statistics = _of_outcome(model, y, read) if model.survival is None else {}
    for real in model.readings:
        # Berkson readings are given, and are not among the observed.
        if real.name in observed and real.name in read:
            statistics |= _of_readings(model, real, observed, observed[real.name], read[real.name])
    if (real_outcome := model.outcome_readings) is not None:
        cells = observed.get(f"readings of {real_outcome.name}", y)
        statistics |= _of_readings(model, real_outcome, observed, cells, y)
    return statistics


def survival_checks(model: BuiltModel, rows: Array) -> SurvivalChecks:
    """Return the checks of a survival outcome in some rows, against its ordinary regression on the readings."""
    survival = model.survival
    assert survival is not None
    terms = model.terms
    if isinstance(terms, StudyTerms):
        slopes = terms.slopes

        def slope_columns(read: Mapping[str, Array]) -> Array:
            return terms.matrix(read[terms.exposure], rows)[:, len(terms.intercepts) :].T

    else:
        slopes = model.glm.estimated(terms.predictor.names)
        design = model.design_matrix
        inputs = {key: array[rows] for key, array in design.inputs.items()}
        slopes_and_offset = [*map(design.names.index, slopes), -1]

        def slope_columns(read: Mapping[str, Array]) -> Array:
            return design.matrix(inputs, list(read.values()))[slopes_and_offset]

    return SurvivalChecks(survival, survival.sets.take(rows), slopes, slope_columns)
