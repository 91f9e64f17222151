"""What validated rows show of an error, beside what its model assumes.

The rows may have been chosen by their reading, outcome or covariates, as in a two-phase study. So each is weighted by
its estimated chance of being chosen, and every test is a score test whose variance allows for that estimate.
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

_LEVEL = 0.005
# Partial correlations. On large data, a smaller one is significant but changes nothing.
_NEGLIGIBLE, _NEGLIGIBLE_FOR_OUTCOME = 0.05, 0.03
_FEWEST = 12


def _basis(columns: Array) -> Array:
    """Return orthogonal columns, each with a mean square of one, that span these and an intercept."""
    columns = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    return np.linalg.qr(columns[:, independent(columns)])[0] * np.sqrt(len(columns))


def _logistic(chosen: Array, columns: Array) -> tuple[Array, float]:
    """Return the fitted probabilities, and the log-likelihood."""
    values = np.zeros(columns.shape[1])
    for _ in range(12):
        chances = expit(columns @ values)
        information = columns.T * (chances * (1 - chances)) @ columns + 1e-2 * np.eye(len(values))
        values += np.linalg.solve(information, columns.T @ (chosen - chances) - 1e-2 * values).clip(-2, 2)
    log_odds = columns @ values
    return expit(log_odds), float(chosen @ log_odds - np.logaddexp(0, log_odds).sum())


@dataclass(frozen=True)
class Validated:
    """One error-prone column's rows that have a reading. The other arrays are over all its rows."""

    readings: CovariateReadings
    covariates: Mapping[str, Array] = field(default_factory=dict)
    """The columns of each exact term, by its name in a formula."""
    outcome: tuple[str, Array] | None = None
    """Likewise."""

    @cached_property
    def _read(self) -> Array:
        return ~np.isnan(self.readings.as_read)

    @cached_property
    def _chosen(self) -> Array:
        return (self.readings.is_validated & ~self.readings.measurement.is_exact(self.readings))[self._read]

    @cached_property
    def _pair(self) -> tuple[Array, Array]:
        """The readings, and the true values, on the scale of the error."""
        own, measurement = self.readings, self.readings.measurement
        own = measurement.linearised(own) if isinstance(measurement, NormalError) else own
        shift = own.setting("mean", 0.0)[:, 0]
        return (measurement.as_read(own) - shift)[self._read], np.nan_to_num(own.validated[self._read])

    @cached_property
    def _terms(self) -> dict[str, Array]:
        terms = {**self.covariates, **dict([self.outcome] if self.outcome else [])}
        return {name: own[self._read].reshape(self._read.sum(), -1) for name, own in terms.items()}

    def _selection(self, *, by_outcome: bool) -> Array:
        reading, levels = self._pair[0], self.readings.levels
        if levels is None:
            standard = (stats.rankdata(reading) / len(reading) - 0.5)[:, None]
            own = np.hstack([standard, standard**2])
        else:
            own = (reading[:, None] == np.arange(1, len(levels))) * 1.0
        columns = [own, *(self._terms[name] for name in self.covariates)]
        if by_outcome and self.outcome:
            ranks = stats.rankdata(self._terms[self.outcome[0]], axis=0) / len(reading) - 0.5
            columns += [ranks, ranks**2, own * ranks[:, :1]]
        return _basis(np.hstack(columns))

    def _depends(self, columns: Array, fewer: Array) -> bool:
        """Return whether being validated depends on what these columns add."""
        if self._chosen.all() or not self._chosen.any() or columns.shape[1] <= fewer.shape[1]:
            return False
        gain = _logistic(self._chosen, columns)[1] - _logistic(self._chosen, fewer)[1]
        return bool(stats.chi2.sf(2 * gain, columns.shape[1] - fewer.shape[1]) < _LEVEL)

    @cached_property
    def chosen_by_outcome(self) -> bool:
        return self._depends(self._selection(by_outcome=True), self._selection(by_outcome=False))

    @cached_property
    def chosen_by_reading(self) -> bool:
        exact = _basis(np.hstack([np.empty((self._read.sum(), 0)), *(self._terms[name] for name in self.covariates)]))
        return self._depends(self._selection(by_outcome=False), exact)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """Each row's, and the scores of the model that gave them."""
        if not (self.chosen_by_outcome or self.chosen_by_reading):
            return self._chosen * 1.0, np.empty((len(self._chosen), 0))
        chances = _logistic(self._chosen, columns := self._selection(by_outcome=True))[0]
        return self._chosen / chances.clip(1e-3), (self._chosen - chances)[:, None] * columns

    @cached_property
    def _allowed_for(self) -> Array:
        terms, own = self.readings.terms, self.readings.present.argmax(axis=1)
        return np.empty((self._read.sum(), 0)) if terms is None else terms[np.arange(len(own)), own][self._read]

    def _left(self, values: Array, given: Array, rows: Array) -> Array:
        """Return the residuals of a weighted regression in some of the validated rows, and zero elsewhere."""
        found, rows = np.zeros(values.shape), rows & self._chosen
        columns, roots = _basis(given[rows]), np.sqrt(self._weights[0][rows, None])
        own = values[rows] - values[rows].mean(axis=0)
        left = own - columns @ solve(columns * roots, own * roots)
        found[rows] = left * (left.std(axis=0) > 1e-7 * own.std(axis=0) + 1e-13 * np.abs(values[rows]).max(axis=0))
        return found

    def _test(self, parts: Sequence[tuple[Array, Array]], columns: Array, given: Array) -> tuple[float, float]:
        """Test that each response in `parts`, in its rows, is unrelated to `columns`. Returns p and the size."""
        weights, scores = self._weights
        each, expected = [np.empty((len(weights), 0))], [np.empty(0)]
        for response, rows in parts:
            if (own := rows & self._chosen).sum() >= given.shape[1] + columns.shape[1] + _FEWEST:
                errors = self._left(response[:, None], given, rows)
                weighted = weights[:, None] * self._left(columns, given, rows)
                each.append(errors * weighted)
                expected.append(np.average(errors[own, 0] ** 2, weights=weights[own]) * (weighted**2).sum(axis=0))
        terms = np.hstack(each)
        if not (kept := terms.any(axis=0)).any():
            return np.nan, 0.0
        # A cell in which no row happened to be misread would seem to have no variance.
        least = np.concatenate(expected)[kept] * (self.readings.levels is not None)
        lengths = np.linalg.norm(terms[:, kept], axis=0)
        terms, shrinkage = terms[:, kept] / lengths, lengths / np.maximum(lengths, np.sqrt(least))
        total, left = shrinkage * terms.sum(axis=0), terms - scores @ solve(scores, terms) if scores.size else terms
        statistic = total @ np.linalg.pinv(left.T @ left, rcond=1e-9, hermitian=True) @ total
        return float(stats.chi2.sf(statistic, len(total))), float(np.sqrt(statistic / self._chosen.sum()))

    @cached_property
    def _errors(self) -> tuple[list[tuple[Array, Array]], Array]:
        """Each response with its rows, and the columns that the error's model allows for."""
        (reading, true), own = self._pair, self.readings
        if not isinstance(measurement := own.measurement, Misclassification):
            return [(reading - true, ~own.is_censored[self._read])], np.column_stack([true, self._allowed_for])
        expected = [own.setting(measurement.accuracy(k), 0.0)[self._read, 0] for k in range(measurement.count)]
        return [((reading == k) - x, true == k) for k, x in enumerate(expected)], self._allowed_for

    @cached_property
    def dependence(self) -> tuple[list[str], float]:
        """The terms on which the error clearly depends, each given those before; and the outcome's p given them."""
        (parts, given), found, outcome = self._errors, list[str](), self.outcome and self.outcome[0]
        while True:
            tests = {name: self._test(parts, own, given) for name, own in self._terms.items() if name not in found}
            clear = {
                name: p
                for name, (p, size) in tests.items()
                if p < _LEVEL / (1 if name == outcome else len(self.covariates))
                and size > (_NEGLIGIBLE_FOR_OUTCOME if name == outcome else _NEGLIGIBLE)
            }
            if not clear:
                return found, tests[outcome][0] if outcome in tests else np.nan
            found.append(min(clear, key=lambda name: (clear[name], -tests[name][1])))
            given = np.hstack([given, self._terms[found[-1]]])

    def shape_warnings(self) -> list[BayesmeWarning]:
        """Warn of a normal error whose mean or size changes with the true value."""
        own, true = self.readings, self._pair[1]
        if not isinstance(own.error, Classical | Systematic) or self._chosen.sum() < _FEWEST:
            return []
        ((error, rows),), given = self._errors
        weights, found, remedies = self._weights[0], [], []
        if isinstance(own.error, Classical) and rows[self._chosen].all():
            left = self._left(true[:, None], self._allowed_for, rows)[:, 0]
            slope = weights * left @ error / max(weights @ left**2, 1e-300)
            if self._test([(error, rows)], true[:, None], self._allowed_for)[0] < 0.002 and abs(slope) > 0.05:
                found.append(f"its mean changes by {slope:.2g} for each unit of the true value")
                remedies.append("bm.Systematic in place of Classical")
        if (rows & self._chosen).sum() >= given.shape[1] + _FEWEST and rows[self._chosen].all():
            size = np.abs(self._left(error[:, None], given, rows)[:, 0]) / own.setting("sd", 1.0)[self._read, 0].clip(
                1e-300
            )
            ranks = [stats.rankdata(np.where(self._chosen, x, np.nan), nan_policy="omit") for x in (size, true)]
            size, level = np.nan_to_num(ranks)
            p, strength = self._test([(size, rows)], level[:, None], given[:, :0])
            if p < 0.002 and strength > 0.25:
                found.append("its size changes with the true value")
                remedies.append(
                    "leaving out scale='log'" if own.error.scale else "scale='log', or Detection for a count"
                )
        message = (
            f"The validated rows show that the error of {own.name!r} is not "
            f"{'classical' if isinstance(own.error, Classical) else 'as its model has it'}: {' and '.join(found)}. The "
            f"correction may be wrong. Try {', and '.join(remedies)}."
        )
        return [AssumptionWarning(message)] if found else []


def dependence_warnings(samples: Sequence[Validated]) -> list[BayesmeWarning]:
    """Warn where any of one column's validation samples shows an error that depends on what its model leaves out."""
    readings, outcome = samples[0].readings, samples[0].outcome and samples[0].outcome[0]
    if not (terms := list(dict.fromkeys(name for own in samples for name in own.dependence[0]))):
        return []
    before = (getattr(readings.error, "depends_on", None) or "").partition("~")[2].strip()
    formula = f"~ {' + '.join(filter(None, [before, *terms]))}"
    message = (
        f"In the validated rows, the error of {readings.name!r} is related to "
        f"{in_words(['the outcome' if name == outcome else name for name in terms])}, and the model assumes that it "
        f"is not. The corrected slopes may be biased either way. Pass depends_on={formula!r} to its error model."
    )
    return [AssumptionWarning(message)]


def dependence_remarks(sample: Validated) -> list[str]:
    """Say how far the validated rows support an error that is unrelated to the outcome, where they cannot reject it."""
    if sample.outcome is None or sample.readings.by_outcome or np.isnan(p := sample.dependence[1]):
        return []
    return [
        f"The error of {sample.readings.name!r} is taken as unrelated to the outcome, which the validated rows test at "
        f"p = {p:.2g}. A small sample can miss much: depends_on='~ {sample.outcome[0]}' drops the assumption."
    ]
