"""Shifts between replicate columns, estimated from the differences within rows."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array

# A shift that such a test misses inflates the error's variance by under 8 / rows.
_LEVEL = 0.005
# In SDs of one reading's error. On large data, a smaller shift is significant but changes nothing.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Drift:
    shifts: Array
    """Each column's shift against the first, beginning with that one's zero."""
    sd: float
    """The SD of one reading's error, once the shifts are allowed for."""
    p: float
    """The p-value of the F test that every shift is zero."""

    @property
    def is_clear(self) -> bool:
        return bool(self.p < _LEVEL and np.ptp(self.shifts) > _NEGLIGIBLE * self.sd)

    @property
    def matters(self) -> bool:
        """Whether ignoring the shifts would inflate the error's variance by a twentieth or more."""
        return bool(self.is_clear and self.shifts.var(ddof=1) > 0.05 * self.sd**2)


def estimate_drift(values: Array, column: Array, count: int) -> Drift:
    """Fit a level for each row and a shift for each of `count` columns. The arrays are (rows, replicates)."""
    present = ~np.isnan(values)
    sizes = present.sum(axis=1, keepdims=True).clip(1)
    centred = np.nan_to_num(values - np.nansum(values, axis=1, keepdims=True) / sizes)
    in_column = [present & (column == j) for j in range(count)]
    counts = np.column_stack([cells.sum(axis=1) for cells in in_column])
    information = (np.diag(counts.sum(axis=0)) - (counts / sizes).T @ counts)[1:, 1:]
    totals = np.array([centred[cells].sum() for cells in in_column[1:]])
    shifts, _, rank, _ = np.linalg.lstsq(information, totals, rcond=1e-9)
    explained = shifts @ totals
    degrees = (sizes - 1).sum() - rank
    if not (rank and degrees > 0 and explained > 0):
        return Drift(np.r_[0, shifts], 0.0, 1.0)
    variance = max((centred**2).sum() - explained, 1e-30 * explained) / degrees
    p_value = stats.f.sf(explained / rank / variance, rank, degrees)
    return Drift(np.r_[0, shifts], float(variance**0.5), float(p_value))
