"""Curves through SIMEX's estimates, to be read at lambda = -1."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayesme.base.arrays import Array

# Each extrapolant, and the fewest lambdas, zero included, that it needs.
EXTRAPOLANTS = {"quadratic": 3, "linear": 2, "nonlinear": 4, "loess": 6}
NO_ERROR = np.array([-1.0])
# The share of the lambdas that loess uses at each point.
_SPAN = 0.75


def _weights(kind: str, lambdas: Array, at: float) -> Array:
    """Return the weights of the estimates in a curve's value `at` one point, for the curves that are linear in them."""
    sqrt_weights = np.ones(len(lambdas))
    if kind == "loess":
        distances = np.abs(lambdas - at)
        bandwidth = np.sort(distances)[int(_SPAN * len(lambdas)) - 1]
        # The square root of the tricube.
        sqrt_weights = (1 - (distances / bandwidth).clip(max=1) ** 3) ** 1.5
    powers = np.vander(lambdas - at, 2 if kind == "linear" else 3, increasing=True)
    return np.linalg.pinv(powers * sqrt_weights[:, None])[0] * sqrt_weights


def _rational_columns(curvature: float, lambdas: Array) -> Array:
    return np.column_stack([np.ones(len(lambdas)), lambdas / (1 + curvature * lambdas)])


def _rational_tangents(curvature: float, lambdas: Array) -> Array:
    """Return columns that span the rational curve's derivatives in its three parameters."""
    columns = _rational_columns(curvature, lambdas)
    return np.column_stack([columns, columns[:, 1] ** 2])


def _rational(lambdas: Array, estimates: Array, at: Array) -> tuple[Array, Array] | None:
    """Return a + b / (c + lambda), and its derivative in the estimates; or None if the best has a pole before -1.

    It is written as a + b * lambda / (1 + curvature * lambda), which is the straight line when the curvature is zero.
    """
    scale = np.ptp(estimates) or 1.0
    scaled = (estimates - estimates[0]) / scale

    def residual_squares(curvature: float) -> float:
        return float(np.linalg.lstsq(_rational_columns(curvature, lambdas), scaled)[1].sum())

    grid = np.linspace(-0.9 / lambdas.max(), 0.95, 60)
    best = int(np.argmin([residual_squares(curvature) for curvature in grid]))
    if best in (0, len(grid) - 1):
        return None
    bounds = grid[[best - 1, best + 1]]
    curvature = minimize_scalar(residual_squares, bounds=bounds, method="bounded", options={"xatol": 1e-10}).x
    coefficients = np.linalg.lstsq(_rational_columns(curvature, lambdas), scaled)[0]
    curve = estimates[0] + scale * _rational_columns(curvature, at) @ coefficients
    derivative = _rational_tangents(curvature, at) @ np.linalg.pinv(_rational_tangents(curvature, lambdas))
    return curve, derivative


def extrapolate(kind: str, lambdas: Array, estimates: Array, at: Array) -> tuple[Array, Array, bool]:
    """Return one parameter's curve at `at`, its derivative in the estimates, and whether a quadratic stood in."""
    if kind == "nonlinear":
        rational = _rational(lambdas, estimates, at)
        if rational is not None:
            return *rational, False
    weights = np.array([_weights(kind, lambdas, point) for point in at])
    return weights @ estimates, weights, kind == "nonlinear"


def at_no_error(kind: str, lambdas: Array, estimates: Array) -> tuple[Array, Array, Array]:
    """Extrapolate each parameter to -1. Both `estimates` and the derivatives in them are (lambdas, parameters)."""
    curves = [extrapolate(kind, lambdas, path, NO_ERROR) for path in estimates.T]
    values, derivatives, fell_back = zip(*curves, strict=True)
    return np.concatenate(values), np.concatenate(derivatives).T, np.array(fell_back)
