"""The labs' shifts, slopes and errors by a linear mixed model (Cheng, Sloan and Wang 2021).

A lab's slope multiplies the unknown true value, so the model is linearised and refitted until it settles: the slope's
random effect multiplies the fitted mean, and the last round's slope multiplies the person's own residual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.building.units.people import People
from bayesme.inference.optimisation.modes import derivatives

_LEAST_RATIO = 1e-6


@dataclass(frozen=True)
class MixedModel:
    """The fitted mixed model of the readings."""

    effects: Array
    """The labs' shifts, their slopes less one, and the mean's coefficients."""
    variances: Array
    """The variances of the true value, of each lab's error, of the shifts and of the slopes."""
    factor: Array
    """A factor of the covariance of the effects and then the variances."""
    at_zero: Array
    converged: bool


def _cross_products(labs: Array, readings: Array, columns: Array, fitted: Array, known: Array) -> list[list[Array]]:
    """Return the cross-products of [design, response] between each pair of readings, for people of the same labs.

    `labs` is (2, labs), and marks the lab of each reading. The `known` effects are taken off the response.
    """
    matrices = []
    for lab, reading in zip(labs, np.nan_to_num(readings).T, strict=True):
        design = np.hstack([np.outer(np.ones(len(fitted)), lab), np.outer(fitted, lab), columns])
        response = reading - design @ np.nan_to_num(known)
        matrices.append(np.column_stack([design[:, np.isnan(known)], response]))
    return [[first.T @ second for second in matrices] for first in matrices]


class _Deviance:
    """The deviance of the model that is linearised at some effects, as a function of rows of variances.

    People with the same pattern of study and labs share a covariance, so their cross-products are summed once.
    """

    def __init__(self, people: People, columns: Array, effects: Array, known: Array) -> None:
        count = len(people.labs)
        slopes = 1 + effects[count : 2 * count]
        fitted = columns @ effects[2 * count :]
        is_read = ~np.isnan(people.readings)
        _, first, pattern = np.unique(
            np.column_stack([people.study, is_read]), axis=0, return_index=True, return_inverse=True
        )
        self._labs = people.lab[first]
        self._is_read = is_read[first]
        self._slopes = slopes[self._labs]
        self._counts = np.bincount(pattern)
        products = []
        for k, labs in enumerate(self._labs):
            rows = pattern == k
            indicators = np.eye(count)[labs]
            products.append(_cross_products(indicators, people.readings[rows], columns[rows], fitted[rows], known))
        self._products: Array = np.array(products)
        # For each random effect, 0 if it is a shift and 1 if it is a slope.
        self._kinds = np.repeat([0, 1], count)[np.isnan(known[: 2 * count])]

    def equations(self, variances: Array) -> tuple[Array, Array]:
        """Return Henderson's equations, bordered by the readings; and the log determinant of the covariances."""
        true_variance = variances[:, :1]
        error_variances = variances[:, 1:-2][:, self._labs]
        effect_variances = variances[:, -2:][:, self._kinds]

        # The Sherman-Morrison formula inverts the covariance of a person's two readings.
        weights = self._is_read * self._slopes / error_variances
        inflation = 1 + true_variance * (weights * self._slopes).sum(axis=2)
        shared = weights[..., None] * weights[:, :, None] * (true_variance / inflation)[..., None, None]
        precisions = (self._is_read / error_variances)[..., None] * np.eye(2) - shared

        matrices = np.tensordot(precisions, self._products, 3)
        random = np.arange(len(self._kinds))
        matrices[:, random, random] += 1 / effect_variances
        by_pattern = np.log(inflation) + (self._is_read * np.log(error_variances)).sum(axis=2)
        return matrices, by_pattern @ self._counts + np.log(effect_variances).sum(axis=1)

    def __call__(self, variances: Array) -> Array:
        matrices, log_determinants = self.equations(variances)
        try:
            diagonals = np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            return np.full(len(variances), 1e30)
        residual_squares = diagonals[:, -1] ** 2
        return residual_squares + log_determinants + 2 * np.log(diagonals[:, : len(self._kinds)]).sum(axis=1)

    def solve_effects(self, variances: Array) -> tuple[Array, Array]:
        """Return the free effects that solve Henderson's equations, and a factor of their covariance."""
        matrix = self.equations(variances[None])[0][0]
        scale = np.sqrt(np.diag(matrix))[:-1]
        cholesky = np.linalg.cholesky(matrix[:-1, :-1] / np.outer(scale, scale))
        factor = np.linalg.inv(cholesky).T / scale[:, None]
        return factor @ factor.T @ matrix[:-1, -1], factor


def _minimise(deviance: _Deviance, variances_at: Callable[[Array], Array], ratios: Array) -> Array:
    """Return the ratios of the free variances to their starts that have least deviance, searching from `ratios`.

    The search is over their square roots, which have about equal curvature and can reach zero.
    """
    initial = deviance(variances_at(ratios[None]))[0]
    steps = 1e-5 * np.eye(len(ratios))

    def objective(roots: Array) -> tuple[float, Array]:
        points = np.vstack([roots, roots + steps, roots - steps])
        deviances = deviance(variances_at(points**2)) - initial
        ahead, behind = np.split(deviances[1:], 2)
        return deviances[0], (ahead - behind) / 2e-5

    start = np.sqrt(ratios).clip(0.1)
    bounds = [(np.sqrt(_LEAST_RATIO), None)] * len(ratios)
    options = {"ftol": 1e-10, "maxiter": 300}
    return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x ** 2


def _variances_factor(deviance: _Deviance, variances: Array, uncertain: Array) -> Array:
    """Return a factor of the covariance of the variances, from the Hessian in those that are marked `uncertain`."""
    basis = 0.1 * np.diag(variances)[:, uncertain]
    if not basis.size:
        return basis
    information = derivatives(lambda rows: -deviance(rows) / 2, variances, basis)[2]
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return basis @ eigenvectors / np.sqrt(eigenvalues.clip(1e-6))


def fit_mixed_model(people: People, columns: Array, known: Array, start: Array, free: Array) -> MixedModel:
    """Fit the mixed model.

    `known` holds the effects, with NaN for those to estimate. `start` holds the variances, of which the `free` move.
    """
    count = len(people.labs)
    free_effects = np.isnan(known)
    effects = np.where(free_effects, np.r_[np.zeros(2 * count), solve(columns, people.mean_reading)], known)
    ratios = np.ones(free.sum())

    def variances_at(ratios: Array) -> Array:
        return start * (1 + (ratios - 1) @ np.eye(len(start))[free])

    for _ in range(30):
        deviance = _Deviance(people, columns, effects, known)
        if free.any():
            ratios = _minimise(deviance, variances_at, ratios)
        solved, factor = deviance.solve_effects(variances_at(ratios))
        standard_errors = np.linalg.norm(factor, axis=1)
        converged = bool((np.abs(solved - effects[free_effects]) < 0.01 * standard_errors).all())
        effects[free_effects] = solved
        if converged:
            break

    variances = variances_at(ratios)
    at_zero = free & (variances < 1e-3 * start)
    # The labs' effects are redrawn, so the variances of those effects need not be.
    uncertain = free & ~at_zero & (np.arange(len(free)) <= count)
    effects_factor = np.eye(len(effects))[:, free_effects] @ factor
    joint_factor = block_diag(effects_factor, _variances_factor(deviance, variances, uncertain))
    return MixedModel(effects, variances, joint_factor, at_zero, converged)
