"""Sample moments of arrays that may have gaps."""

import numpy as np

from bayesme.base.arrays import Array


def row_means(values: Array) -> Array:
    """Over any replicates; NaN where there are none."""
    values = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=1) / (~np.isnan(values)).sum(axis=1)


def residuals(values: Array, columns: Array | None = None) -> Array:
    """From a regression with an intercept, in the rows that are complete; NaN in the rest."""
    # Stored by columns, whose sums are then several times as quick.
    joined = np.array([np.ones(len(values)), *([] if columns is None else np.atleast_2d(columns.T)), values])
    complete, result = np.isfinite(joined).all(axis=0), np.full(len(values), np.nan)
    own = np.asfortranarray((joined if complete.all() else joined[:, complete]).T)
    own[:, 1:] -= own[:, 1:].mean(axis=0) if len(own) else 0
    products = own.T @ own
    scale = np.sqrt(np.diag(products))[:-1].clip(1e-100)
    if np.isfinite(products).all():
        slopes = np.linalg.lstsq(products[:-1, :-1] / np.outer(scale, scale), products[:-1, -1] / scale, rcond=1e-10)[0]
        result[complete] = own[:, -1] - own[:, :-1] @ (slopes / scale)
    return result


def correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first + second)
    if both.sum() < 5:
        return np.nan
    first, second = first[both] - first[both].mean(), second[both] - second[both].mean()
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))


def skewness(values: Array) -> tuple[float, float]:
    """Of the values that are there; and its standard error were they normal."""
    values = values[np.isfinite(values)]
    centred = values - values.mean()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5), float(np.sqrt(6 / len(values)))
