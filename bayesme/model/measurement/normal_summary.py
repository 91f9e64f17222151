"""The log density of a row's readings, where that is quadratic in the true value."""

from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor


@dataclass(frozen=True)
class NormalSummary:
    """Readings whose log density is constant - precision * (reading - true)**2 / 2. With none, both are zero."""

    reading: Tensor
    precision: Tensor
    constant: Tensor

    def log_density(self, true: Tensor) -> Tensor:
        return self.constant - 0.5 * self.precision * pt.sqr(self.reading - true)

    def marginal(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate over a normal true value.

        Returns the log density, its derivative in `mean`, and the factor by which the readings divide the variance.
        """
        factor = 1 + self.precision * variance
        gap = self.reading - mean
        score = gap * (self.precision / factor)
        return (self.constant - 0.5 * pt.log(factor)) - 0.5 * score * gap, score, factor
