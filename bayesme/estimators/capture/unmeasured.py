"""How the measured animals stand in for those never measured: weights, or imputation from like animals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning, ModelError, listing
from bayesme.base.linear import orthogonalising, solve
from bayesme.building.units.animals import Animals
from bayesme.estimators.capture.replicates import Replicates


@dataclass(frozen=True)
class Share:
    """The probability that an animal is measured, by a logistic model on `columns`; cells are its saturated case."""

    measured: Array
    probability: Array
    columns: Array
    cell: Array | None = None
    cautions: Sequence[BayesmeWarning] = ()

    def expected(self, terms: Array) -> Array:
        """Return what each animal's `terms` are expected to be, from the measured ones': with cells, its cell's mean.

        Both `terms` and the result are (animals, k).
        """
        sqrt_weights = np.sqrt(self.probability * (1 - self.probability))
        target = terms * (self.measured * sqrt_weights / self.probability**2)[:, None]
        coefficients = np.linalg.lstsq(self.columns * sqrt_weights[:, None], target)[0]
        return self.columns @ coefficients * self.probability[:, None]

    def influence(self, terms: Array) -> Array:
        """Return each animal's part in the weighted sum of `terms`, allowing for the probabilities being estimated."""
        weights = (self.measured / self.probability)[:, None]
        return weights * terms - (weights - 1) * self.expected(terms)


def one_share(measured: Array) -> Share:
    """Return the model in which every animal is as likely to be measured."""
    return Share(measured, np.full(len(measured), measured.mean()), np.ones((len(measured), 1)))


def logistic_share(measured: Array, columns: Array) -> Share:
    """Return the logistic regression of being measured on `columns`, by iteratively reweighted least squares."""
    columns = columns @ orthogonalising(columns)
    log_odds = np.zeros(len(measured))
    for _ in range(25):
        sqrt_weights = np.sqrt(expit(log_odds) * expit(-log_odds)).clip(1e-8)
        step = solve(columns * sqrt_weights[:, None], (measured - expit(log_odds)) / sqrt_weights)
        log_odds = log_odds + columns @ step
    return Share(measured, expit(log_odds).clip(1e-3), columns / np.linalg.norm(columns, axis=0))


def cell_share(animals: Animals, measured: Array, names: Sequence[str], remedy: str) -> Share:
    """Return the share measured in cells of animals with equal captures and equal covariates `names`.

    A cell with nobody measured joins the one with the nearest number of captures.
    """
    strata = np.zeros(len(measured), int)
    if names:
        strata = animals.frame.groupby(list(names), observed=True).ngroup().to_numpy()
    counts = animals.counts.copy()
    merged = 0
    for stratum in np.unique(strata[~measured]):
        measured_counts = np.unique(counts[measured & (strata == stratum)])
        if not len(measured_counts):
            raise ModelError(
                f"Some unmeasured animals share their {listing(names)} with no measured one, as happens with a "
                f"continuous covariate. Pass cells=, a list of the categorical covariates alone{remedy}."
            )
        unmatched = (strata == stratum) & ~np.isin(counts, measured_counts)
        nearest = np.abs(counts[unmatched, None] - measured_counts).argmin(axis=1)
        counts[unmatched] = measured_counts[nearest]
        merged += unmatched.sum()

    cautions = []
    if merged:
        message = (
            f"{merged} unmeasured animals had no measured one with as many captures, and were matched with the nearest "
            "number."
        )
        cautions.append(DataWarning(message))
    cell = pd.MultiIndex.from_arrays([strata, counts]).factorize()[0]
    probability = (np.bincount(cell, measured) / np.bincount(cell))[cell]
    indicators = (cell[:, None] == np.unique(cell[~measured])).astype(float)
    return Share(measured, probability, indicators, cell, cautions)


@dataclass(frozen=True)
class ScoreTerms:
    """The terms of an estimating function. Each is one reading, with its `value`, error `variance` and `weight`."""

    owner: Array
    """The animal to whose score the term is added."""
    source: Array
    """The animal with whose captures and covariates the reading is scored."""
    value: Array
    variance: Array
    weight: Array

    def join(self, other: "ScoreTerms") -> "ScoreTerms":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ScoreTerms(*(np.concatenate(pair) for pair in pairs))


def _times_imputed(
    readings: Replicates, candidates: Array, how: str, imputations: int, rng: np.random.Generator
) -> Array:
    """Return the total weight of each of the `candidates`, which are readings, over all of one animal's imputations."""
    donors, donor_of = np.unique(readings.animal[candidates], return_inverse=True)
    times_drawn = rng.multinomial(imputations, np.full(len(donors), 1 / len(donors)))
    if how == "score":
        return times_drawn[donor_of] / readings.count[readings.animal[candidates]]
    # An imputation has as many readings as its donor, drawn from the whole cell.
    sizes = readings.count[donors].repeat(times_drawn).astype(int)
    drawn = rng.integers(len(candidates), size=sizes.sum())
    return np.bincount(drawn, 1 / sizes.repeat(sizes), len(candidates))


def imputed_terms(
    readings: Replicates, cell: Array, how: str, imputations: int, rng: np.random.Generator
) -> ScoreTerms:
    """Return terms for each unmeasured animal: the "score" of measured ones in its cell, or that cell's "readings"."""
    owners = [np.zeros(0, int)]
    picks = [np.zeros(0, int)]
    weights = [np.zeros(0)]
    for animal in np.flatnonzero(readings.count == 0):
        candidates = np.flatnonzero(cell[readings.animal] == cell[animal])
        times = _times_imputed(readings, candidates, how, imputations, rng)
        used = times > 0
        owners.append(np.full(used.sum(), animal))
        picks.append(candidates[used])
        weights.append(times[used] / imputations)
    owner = np.concatenate(owners)
    picked = np.concatenate(picks)
    source = owner if how == "readings" else readings.animal[picked]
    return ScoreTerms(owner, source, readings.value[picked], readings.variance[picked], np.concatenate(weights))
