"""Derivatives by central differences, along directions that are chosen to make them accurate."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import orthogonalising


def derivative_along(function: Callable[[Array], Array], point: Array, direction: Array, step: float) -> Array:
    """Return the derivative of `function` along `direction`, from `step` times that direction to each side."""
    ahead = function(point + step * direction)
    behind = function(point - step * direction)
    return (ahead - behind) / (2 * step)


def gradient_along(function: Callable[[Array], Array], point: Array, basis: Array, step: float) -> Array:
    """Return the derivatives along the columns of `basis`, a row for each. `function` takes rows of points."""
    offsets = step * basis.T
    ahead, behind = np.split(function(np.vstack([point + offsets, point - offsets])), 2)
    return (ahead - behind) / (2 * step)


def orthogonal_directions(columns: Array, free: Array) -> Array:
    """Return (parameters, free parameters): directions along which the free coefficients' columns are orthogonal.

    The first parameters are the coefficients of `columns`. Each of the others keeps its own axis.
    """
    coefficients = np.flatnonzero(free[: columns.shape[1]])
    directions = np.eye(len(free))
    directions[np.ix_(coefficients, coefficients)] = orthogonalising(columns[:, coefficients])
    return directions[:, free]
