"""Rough estimates from readings of which some are beyond a limit."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from bayesme.base.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Tobit:
    """A normal regression of values of which some stand at their limits, as `Readings.censored_side` says."""

    values: Array
    side: Array
    fitted: Array
    sd: float

    @classmethod
    def fit(cls, values: Array, side: Array, columns: Array) -> "Tobit":
        """Maximise the likelihood by EM. The arrays have no gaps."""
        basis = np.linalg.qr(columns)[0]
        # The mean and variance of each value, given what is known of it.
        means, variances = values, np.zeros(len(values))
        for _ in range(60):
            fitted = basis @ (basis.T @ means)
            sd = float(np.sqrt(np.mean((means - fitted) ** 2 + variances))) or 1.0
            z = side * (values - fitted) / sd
            inverse_mills = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
            means = np.where(side, fitted - side * sd * inverse_mills, values)
            variances = np.abs(side) * sd**2 * (1 - inverse_mills * (z + inverse_mills)).clip(0)
        return cls(values, side, fitted, sd)

    @property
    def log_likelihood(self) -> float:
        z = (self.values - self.fitted) / self.sd
        return float(np.where(self.side, special.log_ndtr(self.side * z), stats.norm.logpdf(z) - np.log(self.sd)).sum())

    def filled(self) -> Array:
        """Return the values, with the censored ones spread evenly over what the regression expects of them."""
        z = self.side * (self.values - self.fitted) / self.sd
        rank = np.empty(len(z))
        rank[np.lexsort([np.round(z, 9), self.side == 0])] = np.arange(len(z))
        # Steps of the golden ratio cover (0, 1) evenly, with no random numbers.
        probabilities = (0.5 + _GOLDEN * rank) % 1
        quantiles = special.ndtri_exp(special.log_ndtr(z) + np.log(probabilities.clip(1e-4)))
        return np.where(self.side, self.fitted + self.side * self.sd * quantiles, self.values)


def looks_lognormal(values: Array, side: Array, columns: Array) -> bool:
    """Return whether censored values suit a lognormal better than a normal."""
    if not (values > 0).all():
        return False
    log_jacobian = -np.log(values[side == 0]).sum()
    lognormal = Tobit.fit(np.log(values), side, columns)
    normal = Tobit.fit(values, side, columns)
    return bool(lognormal.log_likelihood + log_jacobian > normal.log_likelihood)


def fill_censored(values: Array, side: Array, columns: Array, *, log: bool) -> Array:
    """Return plausible values in place of the limits at which some stand. Gaps stay."""
    known = ~np.isnan(values)
    working_values = np.log(values[known]) if log else values[known]
    plausible = Tobit.fit(working_values, side[known], columns[known]).filled()
    filled = values.copy()
    filled[known] = np.exp(plausible) if log else plausible
    return np.where(side, filled, values)
