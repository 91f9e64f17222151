"""What the readings alone show of how true values vary about their mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.moments import residuals

SUBSAMPLE = 5000
_FEWEST_ROWS = 20
MOST_UNCERTAIN_IF_EXACT = 0.005
"""The share of the true values' variance that readings may leave unknown, and still count as exact."""


@dataclass(frozen=True)
class Residuals:
    values: Array
    """Each row's guess at its true value, less what the covariates predict; NaN where there is no reading."""
    noise: Array
    """The variance of the error in each guess."""

    @classmethod
    def of(cls, guesses: Array, noise: Array, columns: Array) -> "Residuals":
        return cls(residuals(guesses, columns), noise)

    @property
    def known(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def variance(self) -> float:
        """The residual variance of the true values, which is taken to be at least a tenth of that of the guesses."""
        total = float(np.mean(self.values[self.known] ** 2))
        return max(total - float(self.noise[self.known].mean()), total / 10, 1e-300)

    @property
    def standardised(self) -> Array:
        return self.values / np.sqrt(self.variance + self.noise)

    @property
    def uncertain_share(self) -> float:
        """The share of the true values' variance that the readings leave unknown."""
        return float(np.where(self.known, self.noise / (self.noise + self.variance), 1).mean())

    @property
    def is_all_but_exact(self) -> bool:
        return self.uncertain_share < MOST_UNCERTAIN_IF_EXACT

    @cached_property
    def suspicion(self) -> float:
        """The evidence against a normal in the skewness and kurtosis, as it would be in a subsample."""
        values = np.sort(self.standardised[self.known])
        if len(values) < _FEWEST_ROWS or np.ptp(values) == 0:
            return 0.0
        return float(stats.normaltest(values).statistic) * min(1, SUBSAMPLE / len(values))
