"""What validated rows show of an error, beside what its model assumes.

The rows may have been chosen by their reading or their outcome, as in a two-phase study. Where they clearly were, each
is weighted by its estimated chance of being chosen. Every test is a score test whose variance allows for that estimate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, in_words
from bayesme.base.linear import independent, solve
from bayesme.building.readings import CovariateReadings
from bayesme.model.error_models import Classical, Systematic
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.normal_error import NormalError

_ALPHA = 0.005
_ALPHA_FOR_SHAPE = 0.002
# Partial correlations. On large data, a smaller one is significant but changes nothing.
_NEGLIGIBLE = 0.05
_NEGLIGIBLE_FOR_OUTCOME = 0.03
# The rows that a test needs, beyond one for each column.
_FEWEST = 12
_RIDGE = 1e-2


def _basis(columns: Array) -> Array:
    """Return orthogonal columns, each with a mean square of one, that span these and an intercept."""
    columns = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    return np.linalg.qr(columns[:, independent(columns)])[0] * np.sqrt(len(columns))


def fit_logistic(is_chosen: Array, columns: Array, at: Array | None = None) -> tuple[Array, float]:
    """Return the probabilities, `at` these or other rows, and the log-likelihood of a fit with a slight ridge."""
    coefficients = np.zeros(columns.shape[1])
    for _ in range(12):
        chances = expit(columns @ coefficients)
        information = columns.T * (chances * (1 - chances)) @ columns + _RIDGE * np.eye(len(coefficients))
        gradient = columns.T @ (is_chosen - chances) - _RIDGE * coefficients
        coefficients += np.linalg.solve(information, gradient).clip(-2, 2)
    log_odds = columns @ coefficients
    probabilities = expit(log_odds if at is None else at @ coefficients)
    return probabilities, float(is_chosen @ log_odds - np.logaddexp(0, log_odds).sum())


@dataclass(frozen=True)
class Validated:
    """The validated rows of one error-prone column.

    The fields run over all its rows. The private arrays run over just those that have a reading.
    """

    readings: CovariateReadings
    covariates: Mapping[str, Array] = field(default_factory=dict)
    """The columns of each exact term, by its name in a formula."""
    outcome: tuple[str, Array] | None = None
    """The outcome's name in a formula, and its columns."""

    @property
    def outcome_name(self) -> str | None:
        return None if self.outcome is None else self.outcome[0]

    @cached_property
    def _is_read(self) -> Array:
        return ~np.isnan(self.readings.as_read)

    @cached_property
    def _is_chosen(self) -> Array:
        """Whether each row was chosen to be validated. An exact reading says nothing of the error."""
        is_exact = self.readings.measurement.is_exact(self.readings)
        return (self.readings.is_validated & ~is_exact)[self._is_read]

    @cached_property
    def _reading_and_true(self) -> tuple[Array, Array]:
        """The readings, and the true values or else zero, on the scale of the error."""
        readings, measurement = self.readings, self.readings.measurement
        if isinstance(measurement, NormalError):
            readings = measurement.linearised(readings)
        unshifted = measurement.as_read(readings) - readings.setting("mean", 0.0)[:, 0]
        return unshifted[self._is_read], np.nan_to_num(readings.validated[self._is_read])

    @cached_property
    def _terms(self) -> dict[str, Array]:
        """The covariates and the outcome, each as (rows, columns)."""
        terms = dict(self.covariates)
        if self.outcome is not None:
            outcome_name, outcome_columns = self.outcome
            terms[outcome_name] = outcome_columns
        return {name: columns[self._is_read].reshape(self._is_read.sum(), -1) for name, columns in terms.items()}

    def _selection_columns(self, *, by_outcome: bool) -> Array:
        """Return the design of a model of which rows were chosen: by reading and covariates, and perhaps outcome."""
        reading, _ = self._reading_and_true
        levels = self.readings.levels
        if levels is None:
            ranks = (stats.rankdata(reading) / len(reading) - 0.5)[:, None]
            of_reading = np.hstack([ranks, ranks**2])
        else:
            of_reading = (reading[:, None] == np.arange(1, len(levels))) * 1.0
        columns = [of_reading, *(self._terms[name] for name in self.covariates)]
        if by_outcome and self.outcome_name is not None:
            ranks = stats.rankdata(self._terms[self.outcome_name], axis=0) / len(reading) - 0.5
            columns += [ranks, ranks**2, of_reading * ranks[:, :1]]
        return _basis(np.hstack(columns))

    def _choice_depends(self, full: Array, reduced: Array) -> bool:
        """Return whether being validated depends on what the `full` design adds, by a likelihood ratio test."""
        degrees = full.shape[1] - reduced.shape[1]
        if self._is_chosen.all() or not self._is_chosen.any() or degrees <= 0:
            return False
        gain = fit_logistic(self._is_chosen, full)[1] - fit_logistic(self._is_chosen, reduced)[1]
        return bool(stats.chi2.sf(2 * gain, degrees) < _ALPHA)

    @cached_property
    def chosen_by_outcome(self) -> bool:
        return self._choice_depends(self._selection_columns(by_outcome=True), self._selection_columns(by_outcome=False))

    @cached_property
    def chosen_by_reading(self) -> bool:
        no_columns = np.empty((self._is_read.sum(), 0))
        covariates = np.hstack([no_columns, *(self._terms[name] for name in self.covariates)])
        return self._choice_depends(self._selection_columns(by_outcome=False), _basis(covariates))

    def columns_of_choice(self) -> Array:
        """Return for every row the columns on which being validated depends. There are none if it is at random."""
        read = self._is_read
        columns = [] if read.all() or self.readings.is_validated[~read].sum() == 0 else [1.0 * read[:, None]]
        no_columns = _basis(np.empty((read.sum(), 0)))
        full = self._selection_columns(by_outcome=True)
        if self.chosen_by_outcome or self.chosen_by_reading or self._choice_depends(full, no_columns):
            columns.append(np.zeros((len(read), full.shape[1])))
            columns[-1][read] = full
        return np.hstack([np.empty((len(read), 0)), *columns])

    @cached_property
    def _weights_and_scores(self) -> tuple[Array, Array]:
        """Each row's inverse probability weight, and its scores in the model that gave the weights."""
        is_chosen = self._is_chosen
        if not (self.chosen_by_outcome or self.chosen_by_reading):
            return is_chosen * 1.0, np.empty((len(is_chosen), 0))
        columns = self._selection_columns(by_outcome=True)
        chances, _ = fit_logistic(is_chosen, columns)
        return is_chosen / chances.clip(1e-3), (is_chosen - chances)[:, None] * columns

    @cached_property
    def _depends_on(self) -> Array:
        """The columns of the error model's `depends_on`, at each row's first reading."""
        if self.readings.terms is None:
            return np.empty((self._is_read.sum(), 0))
        first = self.readings.present.argmax(axis=1)
        return self.readings.terms[np.arange(len(first)), first][self._is_read]

    def _residuals(self, values: Array, given: Array, rows: Array) -> Array:
        """Return the residuals of a weighted regression on `given` in the validated `rows`, and zero elsewhere."""
        rows = rows & self._is_chosen
        weights, _ = self._weights_and_scores
        sqrt_weights = np.sqrt(weights[rows, None])
        columns = _basis(given[rows])
        centred = values[rows] - values[rows].mean(axis=0)
        residuals = centred - columns @ solve(columns * sqrt_weights, centred * sqrt_weights)
        # Residuals that are only rounding error count as zero.
        rounding = 1e-7 * centred.std(axis=0) + 1e-13 * np.abs(values[rows]).max(axis=0)
        in_all_rows = np.zeros(values.shape)
        in_all_rows[rows] = residuals * (residuals.std(axis=0) > rounding)
        return in_all_rows

    def _scores(self, responses: Sequence[tuple[Array, Array]], columns: Array, given: Array) -> tuple[Array, Array]:
        """Return each row's score for each response and column, and their sums of squares under a constant variance."""
        weights, _ = self._weights_and_scores
        scores = [np.empty((len(weights), 0))]
        expected_squares = [np.empty(0)]
        for response, rows in responses:
            is_used = rows & self._is_chosen
            if is_used.sum() < given.shape[1] + columns.shape[1] + _FEWEST:
                continue
            errors = self._residuals(response[:, None], given, rows)
            weighted = weights[:, None] * self._residuals(columns, given, rows)
            scores.append(errors * weighted)
            variance = np.average(errors[is_used, 0] ** 2, weights=weights[is_used])
            expected_squares.append(variance * (weighted**2).sum(axis=0))
        return np.hstack(scores), np.concatenate(expected_squares)

    def _test(self, responses: Sequence[tuple[Array, Array]], columns: Array, given: Array) -> tuple[float, float]:
        """Return the p of a test that each response is unrelated to `columns`, and the size of the relation.

        The size is sqrt(statistic / n), which is about a partial correlation.
        Each of the `responses` comes with the rows in which it applies.
        """
        scores, expected_squares = self._scores(responses, columns, given)
        is_informative = scores.any(axis=0)
        if not is_informative.any():
            return np.nan, 0.0
        lengths = np.linalg.norm(scores[:, is_informative], axis=0)
        scores = scores[:, is_informative] / lengths
        total = scores.sum(axis=0)
        if self.readings.levels is not None:
            # A cell in which no row happened to be misread would seem to have no variance.
            total *= lengths / np.maximum(lengths, np.sqrt(expected_squares[is_informative]))
        _, selection_scores = self._weights_and_scores
        if selection_scores.size:
            scores = scores - selection_scores @ solve(selection_scores, scores)
        statistic = total @ np.linalg.pinv(scores.T @ scores, rcond=1e-9, hermitian=True) @ total
        return float(stats.chi2.sf(statistic, len(total))), float(np.sqrt(statistic / self._is_chosen.sum()))

    @cached_property
    def _errors(self) -> tuple[list[tuple[Array, Array]], Array]:
        """The errors with the rows in which each applies, and the columns that the error's model allows for.

        A number has one error. A category has one for each true level: whether it was read rightly.
        """
        reading, true = self._reading_and_true
        measurement = self.readings.measurement
        if not isinstance(measurement, Misclassification):
            is_measured = ~self.readings.is_censored[self._is_read]
            return [(reading - true, is_measured)], np.column_stack([true, self._depends_on])
        errors = []
        for level in range(measurement.count):
            # An accuracy that is learned stands as zero, since the regression's intercept absorbs it.
            accuracy = self.readings.setting(measurement.accuracy(level), 0.0)[self._is_read, 0]
            errors.append(((reading == level) - accuracy, true == level))
        return errors, self._depends_on

    def _is_clear(self, term: str, p: float, correlation: float) -> bool:
        if term == self.outcome_name:
            return p < _ALPHA and correlation > _NEGLIGIBLE_FOR_OUTCOME
        return p < _ALPHA / len(self.covariates) and correlation > _NEGLIGIBLE

    @cached_property
    def dependence(self) -> tuple[list[str], float]:
        """The terms on which the error clearly depends, each given those before; and the outcome's p given them."""
        errors, given = self._errors
        selected: list[str] = []
        while True:
            p, correlation = {}, {}
            for term, columns in self._terms.items():
                if term not in selected:
                    p[term], correlation[term] = self._test(errors, columns, given)
            clear = [term for term in p if self._is_clear(term, p[term], correlation[term])]
            if not clear:
                return selected, np.nan if self.outcome_name is None else p.get(self.outcome_name, np.nan)
            clearest = min(clear, key=lambda term: (p[term], -correlation[term]))
            selected.append(clearest)
            given = np.hstack([given, self._terms[clearest]])

    def _clear_slope(self, error: Array, rows: Array) -> float | None:
        """Return the slope of the error on the true value, if it clearly has one."""
        _, true = self._reading_and_true
        weights, _ = self._weights_and_scores
        residuals = self._residuals(true[:, None], self._depends_on, rows)[:, 0]
        slope = weights * residuals @ error / max(weights @ residuals**2, 1e-300)
        p, _ = self._test([(error, rows)], true[:, None], self._depends_on)
        return slope if p < _ALPHA_FOR_SHAPE and abs(slope) > 0.05 else None

    def _size_changes(self, error: Array, rows: Array, given: Array) -> bool:
        """Return whether the ranks of the error's size clearly follow those of the true value."""
        if self._is_chosen.sum() < given.shape[1] + _FEWEST:
            return False

        def ranks(values: Array) -> Array:
            return np.nan_to_num(stats.rankdata(np.where(self._is_chosen, values, np.nan), nan_policy="omit"))

        _, true = self._reading_and_true
        sd = self.readings.setting("sd", 1.0)[self._is_read, 0].clip(1e-300)
        size = np.abs(self._residuals(error[:, None], given, rows)[:, 0]) / sd
        no_columns = given[:, :0]
        p, correlation = self._test([(ranks(size), rows)], ranks(true)[:, None], no_columns)
        return p < _ALPHA_FOR_SHAPE and correlation > 0.25

    def shape_warnings(self) -> list[BayesmeWarning]:
        """Warn of a normal error whose mean or size changes with the true value."""
        error_model = self.readings.error
        if not isinstance(error_model, Classical | Systematic) or self._is_chosen.sum() < _FEWEST:
            return []
        ((error, is_measured),), given = self._errors
        if not is_measured[self._is_chosen].all():
            return []
        is_classical = isinstance(error_model, Classical)
        faults, remedies = [], []
        if is_classical and (slope := self._clear_slope(error, is_measured)) is not None:
            faults.append(f"its mean changes by {slope:.2g} for each unit of the true value")
            remedies.append("bm.Systematic in place of Classical")
        if self._size_changes(error, is_measured, given):
            faults.append("its size changes with the true value")
            remedies.append("leaving out scale='log'" if error_model.scale else "scale='log', or Detection for a count")
        if not faults:
            return []
        assumed = "classical" if is_classical else "as its model has it"
        message = (
            f"The validated rows show that the error of {self.readings.name!r} is not {assumed}: "
            f"{' and '.join(faults)}. The correction may be wrong. Try {', and '.join(remedies)}."
        )
        return [AssumptionWarning(message)]


def _terms_shown(samples: Sequence[Validated]) -> list[str]:
    return list(dict.fromkeys(term for sample in samples for term in sample.dependence[0]))


def dependence_formula(samples: Sequence[Validated]) -> str | None:
    """Return the `depends_on` that one column's validation samples call for, unless its model allows for them."""
    terms = _terms_shown(samples)
    if not terms:
        return None
    depends_on = getattr(samples[0].readings.error, "depends_on", None) or "~ 1"
    given_terms = depends_on.partition("~")[2].strip()
    return "~ " + " + ".join(terms if given_terms == "1" else [given_terms, *terms])


def dependence_warnings(samples: Sequence[Validated]) -> list[BayesmeWarning]:
    """Warn where any of one column's validation samples shows an error that depends on what its model leaves out."""
    formula = dependence_formula(samples)
    if formula is None:
        return []
    readings, terms = samples[0].readings, _terms_shown(samples)
    related_to = in_words("the outcome" if term == samples[0].outcome_name else term for term in terms)
    message = (
        f"In the validated rows, the error of {readings.name!r} is related to {related_to}, and the model assumes that "
        f"it is not. The corrected slopes may be biased either way. Pass depends_on={formula!r} to its error model."
    )
    return [AssumptionWarning(message)]


def dependence_remarks(sample: Validated) -> list[str]:
    """Say how far the validated rows support an error that is unrelated to the outcome, where they cannot reject it."""
    if sample.outcome is None or sample.readings.by_outcome:
        return []
    _, p = sample.dependence
    if np.isnan(p):
        return []
    return [
        f"The error of {sample.readings.name!r} is taken as unrelated to the outcome, which the validated rows test at "
        f"p = {p:.2g}. A small sample can miss much: depends_on='~ {sample.outcome_name}' drops the assumption."
    ]
