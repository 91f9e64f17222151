"""Straighten the ridge along which a slope grows as the SD of its true values shrinks.

With x = a @ z + sd * e, the predictor g @ z + b * x is (g + b * a) @ z + (b * sd) * e. The data fix those two
combinations far better than they fix g and b, and a posterior is far nearer to normal in them.
"""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array

# This share of the start is added to the SD. Where that can be zero, b * sd alone would make a funnel.
_FLOOR = 0.2


@dataclass(frozen=True)
class Attenuation:
    """A map from searched values to the parameters' own, which changes nothing near the `start` to first order.

    Arrays of values are (rows, parameters).
    """

    slope: int
    """The position of the outcome's slope on the true value, b."""
    true_sd: int
    regression: Array
    """The matrix for which values @ regression holds each of a, at the position of its partner in g."""
    start: Array

    def _slope(self, searched: Array) -> tuple[Array, Array]:
        """Return b, and about the SD over its start."""
        ratio = (searched[:, self.true_sd] / self.start[self.true_sd] + _FLOOR) / (1 + _FLOOR)
        return (searched[:, self.slope] + self.start[self.slope] * np.log(ratio)) / ratio, ratio

    def apply(self, searched: Array) -> tuple[Array, Array]:
        """Return the parameters' values, and the log Jacobian."""
        slope, ratio = self._slope(searched)
        values = searched - np.outer(slope - searched[:, self.slope], self.start @ self.regression)
        values -= (slope - self.start[self.slope])[:, None] * ((searched - self.start) @ self.regression)
        values[:, self.slope] = slope
        return values, -np.log(ratio)

    def backpropagate(self, searched: Array, gradient: Array) -> Array:
        """Turn a gradient in the parameters' values into one in the searched ones, adding that of the log Jacobian."""
        slope, ratio = self._slope(searched)
        change = slope - self.start[self.slope]
        d_slope = gradient[:, self.slope] - (gradient * (searched @ self.regression)).sum(axis=1)
        result = gradient - change[:, None] * (gradient @ self.regression.T)
        result[:, self.slope] = d_slope / ratio + gradient @ (self.start @ self.regression)
        d_log_ratio = d_slope * (self.start[self.slope] / ratio - slope) - 1
        result[:, self.true_sd] += d_log_ratio / (searched[:, self.true_sd] + _FLOOR * self.start[self.true_sd])
        return result
