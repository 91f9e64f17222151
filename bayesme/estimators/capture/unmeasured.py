"""How the measured animals stand in for those never measured: weights, or imputation from like animals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning, ModelError, listing
from bayesme.base.linear import orthogonalising, solve
from bayesme.designs.capture.animals import Animals, Replicates


@dataclass(frozen=True)
class Share:
    """The probability that an animal is measured, by a logistic model on `columns`; cells are its saturated case."""

    measured: Array
    probability: Array
    columns: Array
    cell: Array | None = None
    cautions: Sequence[BayesmeWarning] = ()

    def expected(self, terms: Array) -> Array:
        """For each animal, what `terms` of (animals, k), known for the measured, would be like: its cell's mean."""
        sqrt_weights = np.sqrt(self.probability * (1 - self.probability))
        target = terms * (self.measured * sqrt_weights / self.probability**2)[:, None]
        return (
            self.columns @ np.linalg.lstsq(self.columns * sqrt_weights[:, None], target)[0] * self.probability[:, None]
        )

    def influence(self, terms: Array) -> Array:
        """Each animal's part in the weighted sum of `terms`, allowing for the probabilities having been estimated."""
        weights = (self.measured / self.probability)[:, None]
        return weights * terms - (weights - 1) * self.expected(terms)


def one_share(measured: Array) -> Share:
    return Share(measured, np.full(len(measured), measured.mean()), np.ones((len(measured), 1)))


def logistic_share(measured: Array, columns: Array) -> Share:
    log_odds, columns = np.zeros(len(measured)), columns @ orthogonalising(columns)
    for _ in range(25):
        sqrt_weights = np.sqrt(expit(log_odds) * expit(-log_odds)).clip(1e-8)
        log_odds = log_odds + columns @ solve(
            columns * sqrt_weights[:, None], (measured - expit(log_odds)) / sqrt_weights
        )
    return Share(measured, expit(log_odds).clip(1e-3), columns / np.linalg.norm(columns, axis=0))


def cell_share(animals: Animals, measured: Array, names: Sequence[str], remedy: str) -> Share:
    """Cells of equal captures and covariates. One with nobody measured joins that of the nearest number of captures."""
    stratum = (
        animals.frame.groupby(list(names), observed=True).ngroup().to_numpy() if names else np.zeros(len(measured), int)
    )
    counts, merged = animals.counts.copy(), 0
    for k in np.unique(stratum[~measured]):
        known = np.unique(counts[measured & (stratum == k)])
        if not len(known):
            raise ModelError(
                f"Some unmeasured animals share their {listing(names)} with no measured one, as happens with a "
                f"continuous covariate. Pass cells=, a list of the categorical covariates alone{remedy}."
            )
        lost = (stratum == k) & ~np.isin(counts, known)
        counts[lost], merged = known[np.abs(counts[lost, None] - known).argmin(axis=1)], merged + lost.sum()
    cell = pd.MultiIndex.from_arrays([stratum, counts]).factorize()[0]
    probability = (np.bincount(cell, measured) / np.bincount(cell))[cell]
    message = (
        f"{merged} unmeasured animals had no measured one with as many captures, and were matched with the nearest "
        "number."
    )
    return Share(
        measured,
        probability,
        (cell[:, None] == np.unique(cell[~measured])).astype(float),
        cell,
        [DataWarning(message)] * bool(merged),
    )


@dataclass(frozen=True)
class ScoreTerms:
    """Terms of an estimating function. Each is a reading, scored with the captures and covariates of `source`."""

    owner: Array
    source: Array
    value: Array
    variance: Array
    weight: Array

    def join(self, other: "ScoreTerms") -> "ScoreTerms":
        return ScoreTerms(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def imputed_rows(readings: Replicates, cell: Array, how: str, imputations: int, rng: np.random.Generator) -> ScoreTerms:
    """For each unmeasured animal, the scores of measured ones from its cell, or readings from that cell."""
    owners, picks, weights = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for animal in np.flatnonzero(readings.count == 0):
        pool = np.flatnonzero(cell[readings.animal] == cell[animal])
        donors, donor = np.unique(readings.animal[pool], return_inverse=True)
        times = rng.multinomial(imputations, np.full(len(donors), 1 / len(donors)))
        share = times[donor] / readings.count[readings.animal[pool]]
        if how == "readings":
            sizes = readings.count[donors].repeat(times).astype(int)
            share = np.bincount(rng.integers(len(pool), size=sizes.sum()), 1 / sizes.repeat(sizes), len(pool))
        owners, picks, weights = (
            [*owners, np.full((share > 0).sum(), animal)],
            [*picks, pool[share > 0]],
            [*weights, share[share > 0] / imputations],
        )
    owner, pick = np.concatenate(owners), np.concatenate(picks)
    return ScoreTerms(
        owner,
        owner if how == "readings" else readings.animal[pick],
        readings.value[pick],
        readings.variance[pick],
        np.concatenate(weights),
    )
