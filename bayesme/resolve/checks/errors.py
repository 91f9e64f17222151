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
from bayesme.resolve.checks.agreement import category_warnings, scale_warnings
from bayesme.resolve.checks.copies import repeat_warnings, run_warnings
from bayesme.resolve.checks.groups import changing_value_warnings
from bayesme.resolve.checks.non_detects import blank_warnings, pile_warnings
from bayesme.resolve.checks.readings import drift_warnings, reading_warnings
from bayesme.resolve.checks.validated import Validated, dependence_remarks, dependence_warnings

_MANY_STRATA, _SMALL_STRATUM = 10, 10


@dataclass(frozen=True)
class ErrorChecks:
    model: BuiltModel

    def _by_true_value(self, name: str, values: Array) -> Array:
        """From rows to the groups that each have one of these true values, if there are such."""
        groups = self.model.sharing(name)
        return values if groups is None else group_means(values, groups)[groups.first]

    def _terms(self, name: str, frame: pd.DataFrame | None = None) -> dict[str, Array]:
        """Return the exact covariates by term, in the model's own rows or in outside ones."""
        exact, found = self.model.exact_covariates, dict[str, list[Array]]()
        for label, column in zip(exact.names, exact.at(frame).T, strict=True):
            term = term_of(label)
            term = " + ".join(exact.matrix.formula.strata) if term == exact.matrix.formula.strata_term else term
            term = f"`{term}`" if term in self.model.frame and not term.isidentifier() else term
            found.setdefault(term, []).append(column if frame is not None else self._by_true_value(name, column))
        return {term: np.column_stack(own) for term, own in found.items()}

    def _outcome(self, name: str) -> tuple[str, Array] | None:
        if (term := self.model.outcome_term) is None:
            return None
        y = self.model.outcome_arrays["y"] / self.model.outcome_arrays["trials"]
        own = [(y == k) * 1.0 for k in range(1, len(term.categories))] or [y]
        return term.text, np.column_stack([self._by_true_value(name, column) for column in own])

    @cached_property
    def _validated(self) -> dict[str, list[Validated]]:
        """For each error-prone column that has any: its own validated rows, and then any outside ones."""
        found: dict[str, list[Validated]] = {}
        for own in self.model.error_prone:
            if own.true_values is None and own.outside is None:
                continue
            found[own.name] = [Validated(own, self._terms(own.name), self._outcome(own.name))]
            if isinstance(own.outside, CovariateReadings):
                terms: Mapping[str, Array] = {}
                # An outside study need not have the covariates.
                with suppress(DataError, ModelError):
                    terms = self._terms(own.name, own.outside_table)
                found[own.name].append(Validated(replace(own.outside, measurement=own.measurement), terms))
        return found

    def _related(self, own: CovariateReadings) -> dict[str, Array]:
        """Return the columns with which the prevalence of a category may vary."""
        model = self.model
        found = dict(zip(model.exact_covariates.names, model.exact_covariates.values.T, strict=True))
        if own is not model.outcome_readings:
            found = {model.spec.outcome.name: model.outcome_arrays["y"], **found}
        others = zip(model.errors, model.design_matrix.typical, strict=True)
        found |= {f"the reading of {name}": values for name, values in others if name != own.name}
        return {name: self._by_true_value(own.name, values) for name, values in found.items()}

    def _copies(self) -> Iterator[BayesmeWarning]:
        model, frequencies = self.model, self.model.data.frequencies
        for readings, rough in zip(model.readings, model.moments, strict=True):
            yield from reading_warnings(rough, model.frame if rough.per is None else model.frame[[]])
            if readings.levels is not None:
                continue
            if rough.per is not None:
                yield from run_warnings(readings, rough.per) if frequencies is None else []
            elif not (
                readings.measurement.assigns or (readings.measurement.is_exact(readings) | readings.is_censored).all()
            ):
                own = readings if frequencies is None else readings.take(frequencies.first)
                used = [*columns_read(own.name, own.error), *columns_in(model.spec.formula.outcomes)]
                # Readings at a limit are alike without being copies.
                own = replace(own, raw=np.where(own.below_limit | bool(pile_warnings(own)), np.nan, own.raw))
                yield from repeat_warnings(own, model.data.rows, used)

    def _spread_left(self) -> Iterator[BayesmeWarning]:
        """The known error of an outcome may account for all its scatter, which is no fault; twice that is."""
        own = self.model.outcome_readings
        if own is not None and own.levels is None and "sd" in own.given:
            noise = np.nanmedian((own.given["sd"] ** 2 / own.count.clip(1))[own.is_read])
            if noise > 3 * np.nanvar(own.as_read) and own.is_read.sum() >= 20:
                yield IdentificationWarning(
                    f"The error SD of {own.name!r}, {np.sqrt(noise):.3g}, is far larger than the spread of the "
                    f"readings themselves, {np.nanstd(own.as_read):.3g}. Check its units, and that it is an SD and not "
                    "a variance."
                )

    def _small_strata(self) -> Iterator[BayesmeWarning]:
        """An intercept for each small set biases a logistic regression however many sets there are."""
        model = self.model
        if model.family.link != "logit" or model.outcome_arrays["trials"].max() > 1:
            return
        for term, count in Counter(term_of(name) for name in model.exact_covariates.names if "[T." in name).items():
            if count >= _MANY_STRATA and len(model.frame) < _SMALL_STRATUM * (count + 1):
                yield AssumptionWarning(
                    f"{term} has {count + 1:,} categories for {len(model.frame):,} rows. With so few rows in each, a "
                    "coefficient for each inflates the other odds ratios, in pairs to their squares. For matched sets "
                    "use bm.LabCalibration(matched_set=); for clusters, a term such as (1 | site)."
                )

    @cached_property
    def warnings(self) -> list[BayesmeWarning]:
        model, found = self.model, list[BayesmeWarning]()
        for own in [*model.readings, *filter(None, [model.outcome_readings])]:
            found += drift_warnings(own)
        found += [*self._copies(), *self._spread_left(), *self._small_strata(), *changing_value_warnings(model)]
        for own in model.error_prone:
            found += pile_warnings(own, has_frequencies=model.data.frequencies is not None)
            found += [*blank_warnings(own, model.frame, model.sharing(own.name)), *scale_warnings(own)]
            if own.levels is not None:
                found += category_warnings(own, self._related(own), None if own.error.per else model.weights)
        for samples in self._validated.values():
            found += dependence_warnings(samples)
            found += [caution for own in samples for caution in own.shape_warnings()][:1]
        return found

    def remarks(self) -> list[str]:
        return [remark for in_study, *_ in self._validated.values() for remark in dependence_remarks(in_study)]

    def selection_warnings(self, method: str) -> list[BayesmeWarning]:
        """Warn where a reference estimator learns the error from validated rows as if they were a random sample."""
        found: list[BayesmeWarning] = []
        for name, (own, *_) in self._validated.items() if method in ("calibration", "simex") else ():
            by_moments = own.readings is self.model.outcome_readings or method == "simex"
            # MC-SIMEX takes its probabilities from the joint likelihood.
            if (method == "simex" and own.readings.levels is not None) or not (
                own.chosen_by_outcome or (by_moments and own.chosen_by_reading)
            ):
                continue
            found.append(
                AssumptionWarning(
                    f"The validated rows of {name!r} were chosen by their "
                    f"{'outcome' if own.chosen_by_outcome else 'reading'}, which biases {method!r}. Use 'bayes' or "
                    "'mle', which are right under such sampling."
                )
            )
        return found
