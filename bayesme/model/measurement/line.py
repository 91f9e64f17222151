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
    means: Array
    """Those of what each multiplies."""
    sd: float
    """That of the readings about it; NaN if it cannot be told."""
    unbiased_sd: float
    influence: Array
    """(values, rows): each row's on them."""


def _pairs(readings: Readings, biased: Array, unbiased: Array) -> tuple[Array, Array, Array, Array]:
    """Return the row and replicate of biased readings, each with a stand-in for its true value and an instrument."""
    true, count = readings.validated, unbiased.sum(axis=1)
    rows, cells = np.nonzero(biased & readings.is_validated[:, None])
    found = [(rows, cells, true[rows], true[rows])]
    for j, k in permutations(np.flatnonzero(unbiased.any(axis=0))[:4], 2):
        both = unbiased[:, j] & unbiased[:, k] & (count > 1) & ~readings.is_validated
        rows, cells = np.nonzero(biased & both[:, None])
        found.append((rows, cells, readings.raw[rows, j], readings.raw[rows, k]))
    rows, cells, stand_in, instrument = map(np.concatenate, zip(*found, strict=True))
    return rows, cells, stand_in, instrument


def estimate_line(readings: Readings, unbiased: Array, learned: Sequence[str], slope: float = 1.0) -> Line:
    """`unbiased` marks the cells with classical error alone. `slope` serves where it is neither given nor learned."""
    own = np.where(unbiased, readings.raw, np.nan)
    unbiased, count = unbiased & readings.present, (unbiased & readings.present).sum(axis=1)
    squares = np.nansum((own - (np.nansum(own, axis=1) / count.clip(1))[:, None]) ** 2)
    gaps = (own - readings.validated[:, None])[unbiased & readings.is_validated[:, None] & (count == 1)[:, None]]
    degrees = (count - 1).clip(0).sum() + len(gaps)
    unbiased_sd = float(np.sqrt((squares + (gaps**2).sum()) / degrees)) if degrees else np.nan

    rows, cells, true, instrument = _pairs(readings, readings.present & ~unbiased, unbiased)
    terms = np.empty((len(rows), 0)) if readings.terms is None else readings.terms[rows, cells]
    columns, instruments = (np.column_stack([np.ones(len(rows)), x, terms]) for x in (true, instrument))
    free = np.flatnonzero([*(key in learned for key in ("mean", "slope")), *[True] * terms.shape[1]])
    people = len(np.unique(rows))
    free = free[independent(columns[:, free])] if people > len(free) else free[:0]
    gain = readings.setting("slope", slope * (1 not in free))[rows, cells]
    target = readings.raw[rows, cells] - readings.setting("mean", 0.0)[rows, cells] - gain * true

    values, influence = np.zeros(columns.shape[1]), np.zeros((len(readings.raw), columns.shape[1]))
    if len(free):
        basis = orthogonalising(columns[:, free])
        solver = basis @ np.linalg.pinv((instruments[:, free] @ basis).T @ (columns[:, free] @ basis))
        each = instruments[:, free] @ basis @ solver.T
        values[free] = target @ each
        np.add.at(influence, (rows[:, None], free), each * (target - columns @ values)[:, None])
    sd = np.nan
    if people > len(free):
        total = np.mean((target - columns @ values) ** 2) * people / (people - len(free))
        borrowed = np.mean((true != instrument) * (gain + values[1]) ** 2) * np.nan_to_num(unbiased_sd) ** 2
        sd = float(np.sqrt(max(total - borrowed, total / 20)))
    means = columns.mean(axis=0) if len(rows) else np.zeros(len(values))
    return Line(values, np.isin(np.arange(len(values)), free), means, sd, unbiased_sd, influence.T)
