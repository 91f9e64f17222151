"""Moment estimates of the line along which a reading follows its true value.

Where true values are known, they are least squares. Where there are unbiased replicates, each stands for the true
value, with another as its instrument.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import independent, orthogonalising
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True)
class Line:
    values: Array
    """The mean, the slope, and a shift for each column. One that is not learned, or not `informed`, is 0."""
    informed: Array
    """Whether each of the values was estimated."""
    means: Array
    """The mean of the column that each of the values multiplies."""
    sd: float
    """The SD of the readings about the line; NaN if it cannot be told."""
    unbiased_sd: float
    influence: Array
    """Each row's influence on each of the values, as (values, rows)."""


def _pairs(readings: Readings, biased: Array, unbiased: Array) -> tuple[Array, Array, Array, Array]:
    """Return the row and replicate of biased readings, each with a stand-in for its true value and an instrument."""
    true = readings.validated
    rows, replicates = np.nonzero(biased & readings.is_validated[:, None])
    pairs = [(rows, replicates, true[rows], true[rows])]
    for j, k in permutations(np.flatnonzero(unbiased.any(axis=0))[:4], 2):
        has_both = unbiased[:, j] & unbiased[:, k] & ~readings.is_validated
        rows, replicates = np.nonzero(biased & has_both[:, None])
        pairs.append((rows, replicates, readings.raw[rows, j], readings.raw[rows, k]))
    rows, replicates, stand_in, instrument = map(np.concatenate, zip(*pairs, strict=True))
    return rows, replicates, stand_in, instrument


def _unbiased_sd(readings: Readings, unbiased: Array) -> float:
    """Return the SD of the `unbiased` readings about each other, or about a true value where one stands alone."""
    values = np.where(unbiased, readings.raw, np.nan)
    count = unbiased.sum(axis=1)
    means = np.nansum(values, axis=1) / count.clip(1)
    squares = np.nansum((values - means[:, None]) ** 2)
    alone_and_validated = readings.is_validated & (count == 1)
    errors = (values - readings.validated[:, None])[unbiased & alone_and_validated[:, None]]
    degrees = (count - 1).clip(0).sum() + len(errors)
    if not degrees:
        return np.nan
    return float(np.sqrt((squares + (errors**2).sum()) / degrees))


def _estimable(design: Array, learned: Sequence[str], people: int) -> Array:
    """Return the positions of the design's columns whose coefficients are learned and can be told apart."""
    is_learned = np.ones(design.shape[1], dtype=bool)
    is_learned[:2] = "mean" in learned, "slope" in learned
    free = np.flatnonzero(is_learned)
    if people <= len(free):
        return free[:0]
    return free[independent(design[:, free])]


def _instrumental_weights(design: Array, instruments: Array) -> Array:
    """Return the weights, shaped as `design`, by which a response gives its instrumental-variable estimates."""
    basis = orthogonalising(design)
    solver = basis @ np.linalg.pinv((instruments @ basis).T @ (design @ basis))
    return instruments @ basis @ solver.T


def estimate_line(readings: Readings, unbiased: Array, learned: Sequence[str]) -> Line:
    """Estimate the `learned` parts of the line. `unbiased` marks the cells with classical error alone."""
    unbiased = unbiased & readings.present
    unbiased_sd = _unbiased_sd(readings, unbiased)

    rows, replicates, true, instrument = _pairs(readings, readings.present & ~unbiased, unbiased)
    terms = np.empty((len(rows), 0)) if readings.terms is None else readings.terms[rows, replicates]
    design = np.column_stack([np.ones(len(rows)), true, terms])
    instruments = np.column_stack([np.ones(len(rows)), instrument, terms])
    people = len(np.unique(rows))
    free = _estimable(design, learned, people)
    informed = np.isin(np.arange(design.shape[1]), free)
    # A slope that is neither given nor estimated is taken as one.
    fixed_slope = readings.setting("slope", 0.0 if informed[1] else 1.0)[rows, replicates]
    response = readings.raw[rows, replicates] - readings.setting("mean", 0.0)[rows, replicates] - fixed_slope * true

    values = np.zeros(design.shape[1])
    influence = np.zeros((len(readings.raw), design.shape[1]))
    residuals = response
    if len(free):
        weights = _instrumental_weights(design[:, free], instruments[:, free])
        values[free] = response @ weights
        residuals = response - design @ values
        np.add.at(influence, (rows[:, None], free), weights * residuals[:, None])
    sd = np.nan
    if people > len(free):
        variance = np.mean(residuals**2) * people / (people - len(free))
        # The residuals include the error of any unbiased replicate that stands in for a true value.
        borrowed = np.mean((true != instrument) * (fixed_slope + values[1]) ** 2) * np.nan_to_num(unbiased_sd) ** 2
        sd = float(np.sqrt(max(variance - borrowed, variance / 20)))
    means = design.mean(axis=0) if len(rows) else np.zeros(len(values))
    return Line(values, informed, means, sd, unbiased_sd, influence.T)
