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
        basis, filled, left = np.linalg.qr(columns)[0], values, 0.0
        for _ in range(60):
            fitted = basis @ (basis.T @ filled)
            sd = float(np.sqrt(np.mean((filled - fitted) ** 2 + left))) or 1.0
            z = (values - fitted) / sd
            mills = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
            filled, left = (
                np.where(below, fitted - sd * mills, values),
                below * sd**2 * (1 - mills * (z + mills)).clip(0),
            )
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
        shares = (0.5 + _GOLDEN * rank) % 1
        drawn = special.ndtri_exp(special.log_ndtr(z) + np.log(shares.clip(1e-4)))
        return np.where(self.below, self.fitted + self.sd * drawn, self.values)


def looks_lognormal(values: Array, below: Array, columns: Array) -> bool:
    """Return whether censored values suit a lognormal better than a normal."""
    if not (values > 0).all():
        return False
    on_logs = Tobit.fit(np.log(values), below, columns).log_likelihood - np.log(values[~below]).sum()
    return bool(on_logs > Tobit.fit(values, below, columns).log_likelihood)


def fill_censored(values: Array, below: Array, columns: Array, *, log: bool) -> Array:
    """Return plausible values in place of the limits at which some stand. Gaps stay."""
    known, found = ~np.isnan(values), values.copy()
    own = Tobit.fit(np.log(values[known]) if log else values[known], below[known], columns[known]).filled()
    found[known] = np.exp(own) if log else own
    return np.where(below, found, values)
