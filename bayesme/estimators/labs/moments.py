"""The labs' errors by weighted least squares and moment equations (Cheng and Wang 2020)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.designs.calibration.people import People


@dataclass(frozen=True)
class Moments:
    """Parameters are one vector: the mean's coefficients, the true value's variance, and each lab's error variance.

    For a logged exposure, a reading's log errs by about its error over exp(mean), as in the paper's Appendix F.
    """

    people: People
    columns: Array
    readings: Array
    """(people, 2), free of any shift and slope, on their own scale."""
    logged: bool

    def _residuals(self, values: Array) -> tuple[Array, Array, Array]:
        """Each person's mean; their readings' residuals; and what a lab's variance is multiplied by for them."""
        mean = self.columns @ values[: self.columns.shape[1]]
        residuals = (np.log(self.readings) if self.logged else self.readings) - mean[:, None]
        return mean, residuals, np.exp(-2 * mean) if self.logged else np.ones(len(mean))

    def _combined(self, values: Array) -> tuple[Array, Array, Array, float]:
        """The mean; the precision-weighted residual and its error variance; and the true value's variance."""
        mean, residuals, gain = self._residuals(values)
        variances = values[self.columns.shape[1] :].clip(
            1e-10 * np.nanvar(residuals) / np.r_[1, [gain.mean()] * len(self.people.labs)]
        )
        precisions = ~np.isnan(residuals) / (variances[1:][self.people.lab] * gain[:, None])
        noise = 1 / precisions.sum(axis=1)
        return mean, np.nansum(precisions * residuals, axis=1) * noise, noise, variances[0]

    def true_values(self, values: Array) -> tuple[Array, Array]:
        """Each person's mean and SD on the normal scale, given their readings."""
        mean, residual, noise, variance = self._combined(values)
        return mean + residual * variance / (variance + noise), np.sqrt(variance * noise / (variance + noise))

    def _products(self, values: Array) -> tuple[Array, Array, Array]:
        """(people, variances): the product of residuals for each one's equation, whether it is there, and `gain`."""
        _, residuals, gain = self._residuals(values)
        products = np.full((len(gain), 1 + len(self.people.labs)), np.nan)
        products[:, 0] = residuals.prod(axis=1)
        np.put_along_axis(products, 1 + self.people.lab, residuals**2, axis=1)
        return np.nan_to_num(products), ~np.isnan(products), gain

    def equations(self, values: Array) -> Array:
        """(people, parameters): each one's part of the estimating equations."""
        _, residual, noise, variance = self._combined(values)
        products, there, gain = self._products(values)
        expected = variance + np.outer(gain, np.r_[0, values[self.columns.shape[1] + 1 :]])
        gaps = (products - expected) * there
        # Every product holds the true variance. That tells where a lab's own is held fixed.
        gaps[:, 0] = gaps.sum(axis=1)
        return np.hstack([self.columns * (residual / (variance + noise))[:, None], gaps])

    def estimate(self, known: Array) -> tuple[Array, Array]:
        """The parameters, where `known` is NaN; and which variances came out negative and were held at zero."""
        count, free = self.columns.shape[1], np.isnan(known)
        values = np.where(free, 0, known)
        target = np.nanmean(np.log(self.readings) if self.logged else self.readings, axis=1)
        residual, weights = target - self.columns @ values[:count], np.ones(len(target))
        for _ in range(30):
            step = solve(self.columns[:, free[:count]] * weights[:, None], residual * weights)
            values[:count][free[:count]] += step
            products, there, gain = self._products(values)
            sizes = there.sum(axis=0)
            system = np.diag(gain @ there)
            system[:, 0] = sizes
            # Least squares over the individual products, which solves the equations unless a variance is negative.
            sqrt_sizes, own = np.sqrt(sizes.clip(1)), free[count:]
            right = (products.sum(axis=0) - system[:, ~own] @ known[count:][~own]) / sqrt_sizes
            left = system[:, own] / sqrt_sizes[:, None]
            lengths = np.linalg.norm(left, axis=0).clip(1e-300)
            before = values[count:].copy()
            if own.any():
                values[count:][own] = nnls(left / lengths, right)[0] / lengths
            _, residual, noise, variance = self._combined(values)
            weights = (variance + noise) ** -0.5
            if np.allclose(values[count:], before, rtol=1e-8, atol=0):
                break
        return values, free & (values == 0) & (np.arange(len(values)) >= count)
