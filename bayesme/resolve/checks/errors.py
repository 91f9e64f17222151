"""What the data say of a regression's error models, before any fit."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, IdentificationWarning, ModelError
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.formula.covariates import term_of
from bayesme.formula.parsing import columns_in
from bayesme.model.error_models.columns import columns_read
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.checks.agreement import category_warnings, scale_warnings
from bayesme.resolve.checks.copies import repeat_warnings, run_warnings
from bayesme.resolve.checks.groups import changing_value_warnings
from bayesme.resolve.checks.non_detects import blank_warnings, pile_warnings
from bayesme.resolve.checks.outcome import is_yes_or_no, outcome_per_trial
from bayesme.resolve.checks.readings import drift_warnings, reading_warnings
from bayesme.resolve.checks.validated import Validated, dependence_remarks, dependence_warnings
from bayesme.resolve.choosing.error_sd import term_as_written

_MANY_STRATA = 10
_SMALL_STRATUM = 10


def _by_true_value(model: BuiltModel, name: str, values: Array) -> Array:
    """Return the rows' values averaged over each group that shares one true `name`, if groups do."""
    groups = model.sharing(name)
    return values if groups is None else group_means(values, groups)[groups.first]


def _exact_terms(model: BuiltModel, name: str, outside: pd.DataFrame | None = None) -> dict[str, Array]:
    """Return the columns of each exact term, with a row for each true `name`, or for each row of `outside`."""
    covariates = model.exact_covariates
    by_term: dict[str, list[Array]] = {}
    for label, column in zip(covariates.names, covariates.at(outside).T, strict=True):
        if outside is None:
            column = _by_true_value(model, name, column)
        by_term.setdefault(term_as_written(model, label), []).append(column)
    return {term: np.column_stack(columns) for term, columns in by_term.items()}


def _outcome_term(model: BuiltModel, name: str) -> tuple[str, Array] | None:
    """Return the outcome as a term of a formula: its text, and its columns with a row for each true `name`."""
    term = model.outcome_term
    if term is None:
        return None
    outcome = outcome_per_trial(model)
    columns = [outcome]
    if len(term.categories) > 1:
        columns = [(outcome == category) * 1.0 for category in range(1, len(term.categories))]
    return term.text, np.column_stack([_by_true_value(model, name, column) for column in columns])


def validation_samples(model: BuiltModel, readings: CovariateReadings) -> list[Validated]:
    """Return the study's own validated rows of one error-prone column, and then any outside ones."""
    name = readings.name
    samples = [Validated(readings, _exact_terms(model, name), _outcome_term(model, name))]
    if isinstance(readings.outside, CovariateReadings):
        terms: Mapping[str, Array] = {}
        # An outside study need not have the covariates.
        with suppress(DataError, ModelError):
            terms = _exact_terms(model, name, readings.outside_table)
        samples.append(Validated(replace(readings.outside, measurement=readings.measurement), terms))
    return samples


def _prevalence_predictors(model: BuiltModel, readings: CovariateReadings) -> dict[str, Array]:
    """Return the columns with which the prevalence of a category may vary."""
    columns = {}
    if readings is not model.outcome_readings:
        columns[model.spec.outcome.name] = model.outcome_arrays["y"]
    columns.update(zip(model.exact_covariates.names, model.exact_covariates.values.T, strict=True))
    for name, values in zip(model.errors, model.design_matrix.typical, strict=True):
        if name != readings.name:
            columns[f"the reading of {name}"] = values
    return {name: _by_true_value(model, readings.name, values) for name, values in columns.items()}


def _copy_warnings(model: BuiltModel, readings: CovariateReadings, per: Groups | None) -> list[BayesmeWarning]:
    """Warn of numbers that look copied from row to row. Each of the groups `per` has one true value."""
    frequencies, measurement = model.data.frequencies, readings.measurement
    if readings.levels is not None:
        return []
    if per is not None:
        return run_warnings(readings, per) if frequencies is None else []
    if measurement.assigns or (measurement.is_exact(readings) | readings.is_censored).all():
        return []
    if frequencies is not None:
        readings = readings.take(frequencies.first)
    # Readings at a limit are alike without being copies, and a pile may be a limit that was not declared.
    is_ignored = readings.at_limit | bool(pile_warnings(readings))
    readings = replace(readings, raw=np.where(is_ignored, np.nan, readings.raw))
    used_columns = [*columns_read(readings.name, readings.error), *columns_in(model.spec.formula.outcomes)]
    return repeat_warnings(readings, model.data.rows, used_columns)


def _noisy_outcome_warnings(readings: CovariateReadings | None) -> list[BayesmeWarning]:
    """Warn of a known error that far exceeds the outcome's scatter. To account for all of it is no fault."""
    if readings is None or readings.levels is not None or "sd" not in readings.given:
        return []
    error_variance = np.nanmedian((readings.given["sd"] ** 2 / readings.count.clip(1))[readings.is_read])
    if not (error_variance > 3 * np.nanvar(readings.as_read) and readings.is_read.sum() >= 20):
        return []
    message = (
        f"The error SD of {readings.name!r}, {np.sqrt(error_variance):.3g}, is far larger than the spread of the "
        f"readings themselves, {np.nanstd(readings.as_read):.3g}. Check its units, and that it is an SD and not "
        "a variance."
    )
    return [IdentificationWarning(message)]


def _small_strata_warnings(model: BuiltModel) -> Iterator[BayesmeWarning]:
    """Warn of an intercept for each small set, which biases a logistic regression however many sets there are."""
    if not is_yes_or_no(model):
        return
    indicators = Counter(term_of(name) for name in model.exact_covariates.names if "[T." in name)
    for term, count in indicators.items():
        if count >= _MANY_STRATA and len(model.frame) < _SMALL_STRATUM * (count + 1):
            yield AssumptionWarning(
                f"{term} has {count + 1:,} categories for {len(model.frame):,} rows. With so few rows in each, a "
                "coefficient for each inflates the other odds ratios, in pairs to their squares. For matched sets "
                "pass matched_set=; for clusters, a term such as (1 | site)."
            )


@dataclass(frozen=True)
class ErrorChecks:
    model: BuiltModel

    @cached_property
    def _validated(self) -> dict[str, list[Validated]]:
        """The validation samples of each error-prone column that has any, with the study's own first."""
        return {
            readings.name: validation_samples(self.model, readings)
            for readings in self.model.error_prone
            if readings.true_values is not None or readings.outside is not None
        }

    @cached_property
    def warnings(self) -> list[BayesmeWarning]:
        model = self.model
        cautions: list[BayesmeWarning] = []
        for readings in model.readings:
            cautions += drift_warnings(readings)
        if model.outcome_readings is not None:
            cautions += drift_warnings(model.outcome_readings)
        for readings, moments in zip(model.readings, model.moments, strict=True):
            # Readings by group do not line up with the table's rows, so none of its columns is compared with them.
            cautions += reading_warnings(moments, model.frame if moments.per is None else model.frame[[]])
            cautions += _copy_warnings(model, readings, moments.per)
        cautions += _noisy_outcome_warnings(model.outcome_readings)
        cautions += _small_strata_warnings(model)
        cautions += changing_value_warnings(model)
        for readings in model.error_prone:
            cautions += pile_warnings(readings, has_frequencies=model.data.frequencies is not None)
            cautions += blank_warnings(readings, model.frame, model.sharing(readings.name))
            cautions += scale_warnings(readings)
            if readings.levels is not None:
                weights = None if readings.error.per else model.weights
                cautions += category_warnings(readings, _prevalence_predictors(model, readings), weights)
        cautions += self.dependence_warnings()
        for samples in self._validated.values():
            of_shape = [caution for sample in samples for caution in sample.shape_warnings()]
            cautions += of_shape[:1]
        return cautions

    def dependence_warnings(self) -> list[BayesmeWarning]:
        return [caution for samples in self._validated.values() for caution in dependence_warnings(samples)]

    def remarks(self) -> list[str]:
        return [remark for in_study, *_ in self._validated.values() for remark in dependence_remarks(in_study)]

    def selection_warnings(self, method: str) -> list[BayesmeWarning]:
        """Warn where a reference estimator learns the error from validated rows as if they were a random sample."""
        if method not in ("calibration", "simex"):
            return []
        cautions: list[BayesmeWarning] = []
        for name, (sample, *_) in self._validated.items():
            if method == "simex" and sample.readings.levels is not None:
                # MC-SIMEX takes its probabilities from the joint likelihood.
                continue
            uses_moments = method == "simex" or sample.readings is self.model.outcome_readings
            if sample.chosen_by_outcome or (uses_moments and sample.chosen_by_reading):
                chosen_by = "outcome" if sample.chosen_by_outcome else "reading"
                message = (
                    f"The validated rows of {name!r} were chosen by their {chosen_by}, which biases {method!r}. Use "
                    "'bayes' or 'mle', which are right under such sampling."
                )
                cautions.append(AssumptionWarning(message))
        return cautions
