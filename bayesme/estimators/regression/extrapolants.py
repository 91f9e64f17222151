"""Curves through SIMEX's estimates, to be read at lambda = -1."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayesme.base.arrays import Array

# Each extrapolant, and the fewest lambdas, zero included, that it needs.
EXTRAPOLANTS = {"quadratic": 3, "linear": 2, "nonlinear": 4, "loess": 6}
NO_ERROR = np.array([-1.0])
_SPAN = 0.75


def _weights(kind: str, lambdas: Array, at: float) -> Array:
    """These curves are linear in the estimates; this is their value at one point."""
    sqrt_weights = np.ones(len(lambdas))
    if kind == "loess":
        distance = np.abs(lambdas - at)
        sqrt_weights = (1 - (distance / np.sort(distance)[int(_SPAN * len(lambdas)) - 1]).clip(max=1) ** 3) ** 1.5
    powers = np.vander(lambdas - at, 2 if kind == "linear" else 3, increasing=True)
    return np.linalg.pinv(powers * sqrt_weights[:, None])[0] * sqrt_weights


def _rational(lambdas: Array, estimates: Array, at: Array) -> tuple[Array, Array] | None:
    """a + b / (c + lambda), and its derivative in the estimates. None if the best one has a pole before -1.

    Written as a + b * lambda / (1 + bend * lambda), it passes through the straight line at bend = 0.
    """

    def columns(bend: float, points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), points / (1 + bend * points)])

    scale = np.ptp(estimates) or 1.0
    scaled = (estimates - estimates[0]) / scale

    def misfit(bend: float) -> float:
        return float(np.linalg.lstsq(columns(bend, lambdas), scaled)[1].sum())

    grid = np.linspace(-0.9 / lambdas.max(), 0.95, 60)
    best = int(np.argmin([misfit(bend) for bend in grid]))
    if best in (0, len(grid) - 1):
        return None
    bend = minimize_scalar(misfit, bounds=grid[[best - 1, best + 1]], method="bounded", options={"xatol": 1e-10}).x
    line = np.linalg.lstsq(columns(bend, lambdas), scaled)[0]
    own, new = (np.column_stack([columns(bend, x), columns(bend, x)[:, 1] ** 2]) for x in (lambdas, at))
    return estimates[0] + scale * columns(bend, at) @ line, new @ np.linalg.pinv(own)


def extrapolate(kind: str, lambdas: Array, estimates: Array, at: Array) -> tuple[Array, Array, bool]:
    """One parameter's curve at `at`; its derivative in the estimates; and whether it fell back on a quadratic."""
    if kind == "nonlinear" and (found := _rational(lambdas, estimates, at)) is not None:
        return *found, False
    weights = np.array([_weights(kind, lambdas, point) for point in at])
    return weights @ estimates, weights, kind == "nonlinear"


def at_no_error(kind: str, lambdas: Array, estimates: Array) -> tuple[Array, Array, Array]:
    """Return each parameter's estimate, its derivatives as (lambdas, parameters), and whether it fell back."""
    curves = [extrapolate(kind, lambdas, path, NO_ERROR) for path in estimates.T]
    values, derivatives, fell_back = zip(*curves, strict=True)
    return np.concatenate(values), np.concatenate(derivatives).T, np.array(fell_back)
