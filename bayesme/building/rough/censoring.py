"""Rough estimates from readings of which some are below a limit."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from bayesme.base.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Tobit:
    """A normal regression of values of which those `below` stand at their limits."""

    values: Array
    below: Array
    fitted: Array
    sd: float

    @classmethod
    def fit(cls, values: Array, below: Array, columns: Array) -> "Tobit":
        """Maximise the likelihood by EM. The arrays have no gaps."""
        basis = np.linalg.qr(columns)[0]
        # The mean and variance of each value, given what is known of it.
        means, variances = values, np.zeros(len(values))
        for _ in range(60):
            fitted = basis @ (basis.T @ means)
            sd = float(np.sqrt(np.mean((means - fitted) ** 2 + variances))) or 1.0
            z = (values - fitted) / sd
            inverse_mills = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
            means = np.where(below, fitted - sd * inverse_mills, values)
            variances = below * sd**2 * (1 - inverse_mills * (z + inverse_mills)).clip(0)
        return cls(values, below, fitted, sd)

    @property
    def log_likelihood(self) -> float:
        z = (self.values - self.fitted) / self.sd
        return float(np.where(self.below, special.log_ndtr(z), stats.norm.logpdf(z) - np.log(self.sd)).sum())

    def filled(self) -> Array:
        """Return the values, with the censored ones spread evenly over what the regression expects of them."""
        z = (self.values - self.fitted) / self.sd
        rank = np.empty(len(z))
        rank[np.lexsort([np.round(z, 9), ~self.below])] = np.arange(len(z))
        # Steps of the golden ratio cover (0, 1) evenly, with no random numbers.
        probabilities = (0.5 + _GOLDEN * rank) % 1
        quantiles = special.ndtri_exp(special.log_ndtr(z) + np.log(probabilities.clip(1e-4)))
        return np.where(self.below, self.fitted + self.sd * quantiles, self.values)


def looks_lognormal(values: Array, below: Array, columns: Array) -> bool:
    """Return whether censored values suit a lognormal better than a normal."""
    if not (values > 0).all():
        return False
    log_jacobian = -np.log(values[~below]).sum()
    lognormal = Tobit.fit(np.log(values), below, columns)
    normal = Tobit.fit(values, below, columns)
    return bool(lognormal.log_likelihood + log_jacobian > normal.log_likelihood)


def fill_censored(values: Array, below: Array, columns: Array, *, log: bool) -> Array:
    """Return plausible values in place of the limits at which some stand. Gaps stay."""
    known = ~np.isnan(values)
    working_values = np.log(values[known]) if log else values[known]
    plausible = Tobit.fit(working_values, below[known], columns[known]).filled()
    filled = values.copy()
    filled[known] = np.exp(plausible) if log else plausible
    return np.where(below, filled, values)
