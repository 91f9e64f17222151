"""How far a true value can plausibly lie from its reading, where the two differ by a whole number."""

from functools import singledispatch

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.parameters import distributions
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.miscount import Miscount, Thinning

LONGEST_SUM = 2048
# The share of a discrete error's probability that the coarsest sum may leave out at each end.
_TAIL = 1e-7
# The reach in SDs of an error whose tails are not known.
_REACH = 10


@singledispatch
def error_window(measurement: Measurement, reading: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the least and the greatest plausible true value minus reading."""
    mean, variance = measurement.moments(reading, settings)
    reach = _REACH * np.sqrt(variance)
    return np.floor(mean - reach), np.ceil(mean + reach)


@error_window.register
def _thinning_window(measurement: Thinning, reading: Array, settings: Settings) -> tuple[Array, Array]:
    missed = stats.nbinom(reading + 1, settings["p"])
    return missed.ppf(_TAIL), missed.isf(_TAIL)


@error_window.register
def _miscount_window(measurement: Miscount, reading: Array, settings: Settings) -> tuple[Array, Array]:
    table = np.column_stack([np.broadcast_to(value, len(reading)) for value in settings.values()])
    first, which = distinct_rows(table)
    least, most = _plausible_amounts(measurement.distribution, list(settings), table[first])[:, which.ravel()]
    return (least, most) if measurement.sign > 0 else (-most, -least)


def _plausible_amounts(distribution: str, keys: list[str], table: Array) -> Array:
    """Return the least and the greatest plausible amount, as (2, rows), for a table of settings of (rows, keys).

    The greatest is infinite where it lies beyond `LONGEST_SUM`.
    """
    ends = np.tile([[0.0], [np.inf]], len(table))
    for length in (64, 256, LONGEST_SUM):
        pending = np.flatnonzero(np.isinf(ends[1]))
        for rows in np.array_split(pending, 1 + len(pending) * length // 2**20):
            settings = dict(zip(keys, table[rows].T[:, :, None], strict=True))
            log_mass = distributions.evaluate("log_density", distribution, settings, np.arange(length))
            cumulative = np.exp(log_mass).cumsum(axis=1)
            ends[0, rows] = (cumulative < _TAIL).sum(axis=1)
            ends[1, rows] = np.where(cumulative[:, -1] > 1 - _TAIL, (cumulative <= 1 - _TAIL).sum(axis=1), np.inf)
    return ends
