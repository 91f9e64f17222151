"""The labs' errors by weighted least squares and moment equations (Cheng and Wang 2020)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.building.units.people import People


@dataclass(frozen=True)
class LabMoments:
    """The moment equations of the readings.

    Parameters are one vector: the mean's coefficients, the true value's variance, and each lab's error variance.
    For a logged exposure, a reading's log errs by about its error over exp(mean), as in the paper's Appendix F.
    """

    people: People
    columns: Array
    readings: Array
    """(people, 2), free of any shift and slope, on their own scale."""
    logged: bool

    @property
    def _on_normal_scale(self) -> Array:
        return np.log(self.readings) if self.logged else self.readings

    def _residuals(self, values: Array) -> tuple[Array, Array, Array]:
        """Return each person's mean, their readings' residuals, and what multiplies a lab's variance for them."""
        mean = self.columns @ values[: self.columns.shape[1]]
        residuals = self._on_normal_scale - mean[:, None]
        multiplier = np.exp(-2 * mean) if self.logged else np.ones(len(mean))
        return mean, residuals, multiplier

    def _combined(self, values: Array) -> tuple[Array, Array, Array, float]:
        """Return each person's mean, precision-weighted residual and error variance; and the true value's variance."""
        mean, residuals, multiplier = self._residuals(values)
        typical_multipliers = np.r_[1, np.full(len(self.people.labs), multiplier.mean())]
        variances = values[self.columns.shape[1] :].clip(1e-10 * np.nanvar(residuals) / typical_multipliers)
        true_variance, lab_variances = variances[0], variances[1:]
        precisions = ~np.isnan(residuals) / (lab_variances[self.people.lab] * multiplier[:, None])
        error_variance = 1 / precisions.sum(axis=1)
        residual = np.nansum(precisions * residuals, axis=1) * error_variance
        return mean, residual, error_variance, true_variance

    def true_values(self, values: Array) -> tuple[Array, Array]:
        """Return the mean and SD of each person's true value on the normal scale, given their readings."""
        mean, residual, error_variance, true_variance = self._combined(values)
        total_variance = true_variance + error_variance
        sd = np.sqrt(true_variance * error_variance / total_variance)
        return mean + residual * true_variance / total_variance, sd

    def _products(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the product of residuals in each variance's equation, and whether the person has that product.

        Those two are (people, variances). The third array is what multiplies a lab's variance for each person.
        """
        _, residuals, multiplier = self._residuals(values)
        products = np.full((len(residuals), 1 + len(self.people.labs)), np.nan)
        products[:, 0] = residuals.prod(axis=1)
        np.put_along_axis(products, 1 + self.people.lab, residuals**2, axis=1)
        return np.nan_to_num(products), ~np.isnan(products), multiplier

    def equations(self, values: Array) -> Array:
        """Return (people, parameters): each person's part of the estimating equations."""
        _, residual, error_variance, true_variance = self._combined(values)
        for_mean = self.columns * (residual / (true_variance + error_variance))[:, None]
        products, present, multiplier = self._products(values)
        lab_variances = values[self.columns.shape[1] + 1 :]
        expected = true_variance + np.outer(multiplier, np.r_[0, lab_variances])
        for_variances = (products - expected) * present
        # Every product holds the true variance. That matters where a lab's variance is held fixed.
        for_variances[:, 0] = for_variances.sum(axis=1)
        return np.hstack([for_mean, for_variances])

    def _free_variances(self, values: Array, free: Array) -> Array:
        """Return the variances that are marked `free`, by non-negative least squares over the individual products.

        That solves the moment equations, unless they would make a variance negative.
        """
        products, present, multiplier = self._products(values)
        sizes = present.sum(axis=0)
        system = np.diag(multiplier @ present)
        system[:, 0] = sizes
        fixed_variances = values[self.columns.shape[1] :][~free]
        sqrt_sizes = np.sqrt(sizes.clip(1))
        target = (products.sum(axis=0) - system[:, ~free] @ fixed_variances) / sqrt_sizes
        matrix = system[:, free] / sqrt_sizes[:, None]
        lengths = np.linalg.norm(matrix, axis=0).clip(1e-300)
        return nnls(matrix / lengths, target)[0] / lengths

    def estimate(self, known: Array) -> tuple[Array, Array]:
        """Return the parameters, estimated where `known` is NaN; and which variances were negative and held at zero."""
        count = self.columns.shape[1]
        free = np.isnan(known)
        free_coefficients, free_variances = np.split(free, [count])
        values = np.where(free, 0, known)
        # These two are views, through which `values` is updated.
        coefficients, variances = np.split(values, [count])
        residual = np.nanmean(self._on_normal_scale, axis=1) - self.columns @ coefficients
        sqrt_weights = np.ones(len(residual))
        for _ in range(30):
            weighted_columns = self.columns[:, free_coefficients] * sqrt_weights[:, None]
            coefficients[free_coefficients] += solve(weighted_columns, residual * sqrt_weights)
            previous_variances = variances.copy()
            if free_variances.any():
                variances[free_variances] = self._free_variances(values, free_variances)
            _, residual, error_variance, true_variance = self._combined(values)
            sqrt_weights = (true_variance + error_variance) ** -0.5
            if np.allclose(variances, previous_variances, rtol=1e-8, atol=0):
                break
        is_variance = np.arange(len(values)) >= count
        return values, free & is_variance & (values == 0)
