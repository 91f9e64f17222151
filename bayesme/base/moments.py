"""Sample moments of arrays that may have gaps."""

import numpy as np

from bayesme.base.arrays import Array


def row_means(values: Array) -> Array:
    """Return each row's mean over the replicates that it has, or NaN where it has none."""
    values = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=1) / (~np.isnan(values)).sum(axis=1)


def residuals(values: Array, columns: Array | None = None) -> Array:
    """Return the residuals from a regression with an intercept, in the rows that are complete; NaN in the rest."""
    covariates: list[Array] = [] if columns is None else list(np.atleast_2d(columns.T))
    variables = np.array([np.ones(len(values)), *covariates, values])
    complete = np.isfinite(variables).all(axis=0)
    if not complete.all():
        variables = variables[:, complete]
    # Stored by columns, whose sums are then several times as quick.
    data = np.asfortranarray(variables.T)
    if len(data):
        data[:, 1:] -= data[:, 1:].mean(axis=0)
    cross_products = data.T @ data
    result = np.full(len(values), np.nan)
    if np.isfinite(cross_products).all():
        # The normal equations, for columns of unit length.
        scale = np.sqrt(np.diag(cross_products))[:-1].clip(1e-100)
        gram = cross_products[:-1, :-1] / np.outer(scale, scale)
        coefficients = np.linalg.lstsq(gram, cross_products[:-1, -1] / scale, rcond=1e-10)[0] / scale
        result[complete] = data[:, -1] - data[:, :-1] @ coefficients
    return result


def correlation(first: Array, second: Array) -> float:
    """Return the correlation in the rows that have both values, or NaN if there are fewer than five."""
    both = np.isfinite(first + second)
    if both.sum() < 5:
        return np.nan
    first = first[both] - first[both].mean()
    second = second[both] - second[both].mean()
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))


def skewness(values: Array) -> tuple[float, float]:
    """Return the skewness of the finite values, and its standard error were they normal."""
    values = values[np.isfinite(values)]
    centred = values - values.mean()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5), float(np.sqrt(6 / len(values)))
