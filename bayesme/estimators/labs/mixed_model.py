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
from bayesme.designs.calibration.people import People
from bayesme.inference.optimisation.modes import derivatives

_LEAST = 1e-6


@dataclass(frozen=True)
class MixedModel:
    """Effects are the shifts, the slopes less one, and the mean's coefficients.

    Variances are the true value's, each lab's error's, the shifts' and the slopes'.
    """

    effects: Array
    variances: Array
    factor: Array
    """Of the covariance of the effects, then the variances."""
    at_zero: Array
    converged: bool


class _Deviance:
    """People with the same study and labs share a covariance, so their cross-products are summed once."""

    def __init__(self, people: People, columns: Array, fitted: Array, slopes: Array, known: Array) -> None:
        read, count = ~np.isnan(people.readings), len(people.labs)
        _, first, pattern = np.unique(
            np.column_stack([people.study, read]), axis=0, return_index=True, return_inverse=True
        )
        self.free, self._labs, self._read = np.isnan(known), people.lab[first], read[first]
        self._slopes, self._counts, products = slopes[self._labs], np.bincount(pattern), []
        for k, labs in enumerate(self._labs):
            own = pattern == k
            rows = []
            for lab, readings in zip(np.eye(count)[labs], np.nan_to_num(people.readings[own]).T, strict=True):
                design = np.hstack([np.outer(np.ones(own.sum()), lab), np.outer(fitted[own], lab), columns[own]])
                rows.append(np.column_stack([design[:, self.free], readings - design @ np.nan_to_num(known)]))
            products.append([[left.T @ right for right in rows] for left in rows])
        self._products, self._kinds = np.array(products), np.repeat([0, 1], count)[self.free[: 2 * count]]

    def equations(self, variances: Array) -> tuple[Array, Array]:
        """For rows of variances: Henderson's, bordered by the readings; and the covariances' log determinant."""
        true, errors = variances[:, :1], variances[:, 1:-2][:, self._labs]
        weights = self._read * self._slopes / errors
        spread = 1 + true * (weights * self._slopes).sum(axis=2)
        shared = weights[..., None] * weights[:, :, None] * (true / spread)[..., None, None]
        matrices = np.tensordot((self._read / errors)[..., None] * np.eye(2) - shared, self._products, 3)
        random, own = variances[:, -2:][:, self._kinds], np.arange(len(self._kinds))
        matrices[:, own, own] += 1 / random
        volumes = (np.log(spread) + (self._read * np.log(errors)).sum(axis=2)) @ self._counts
        return matrices, volumes + np.log(random).sum(axis=1)

    def __call__(self, variances: Array) -> Array:
        matrices, volumes = self.equations(variances)
        try:
            roots = np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            return np.full(len(variances), 1e30)
        return roots[:, -1] ** 2 + volumes + 2 * np.log(roots[:, : len(self._kinds)]).sum(axis=1)


def _least(deviance: Callable[[Array], Array], ratios: Array) -> Array:
    """The ratios of least deviance. Their roots are searched, which have about equal curvature and can reach zero."""
    level, steps = deviance(ratios[None])[0], 1e-5 * np.eye(len(ratios))

    def objective(roots: Array) -> tuple[float, Array]:
        heights = deviance(np.vstack([roots, roots + steps, roots - steps]) ** 2) - level
        return heights[0], np.subtract(*heights[1:].reshape(2, -1)) / 2e-5

    bounds, options = [(np.sqrt(_LEAST), None)] * len(ratios), {"ftol": 1e-10, "maxiter": 300}
    start = np.sqrt(ratios).clip(0.1)
    return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x ** 2


def fit_mixed_model(people: People, columns: Array, known: Array, start: Array, free: Array) -> MixedModel:
    """`known` holds the effects, NaN where they are to be estimated; `start` the variances, of which `free` move."""
    count = len(people.labs)
    effects = np.where(np.isnan(known), np.r_[np.zeros(2 * count), solve(columns, people.mean_reading)], known)
    ratios = np.ones(free.sum())

    def variances(ratios: Array) -> Array:
        return start * (1 + (ratios - 1) @ np.eye(len(start))[free])

    for _ in range(30):
        fitted, slopes = columns @ effects[2 * count :], 1 + effects[count : 2 * count]
        deviance = _Deviance(people, columns, fitted, slopes, known)
        if free.any():
            ratios = _least(lambda rows, own=deviance: own(variances(rows)), ratios)  # type: ignore[misc]
        matrix, before = deviance.equations(variances(ratios)[None])[0][0], effects.copy()
        scale = np.sqrt(np.diag(matrix))[:-1]
        factor = np.linalg.inv(np.linalg.cholesky(matrix[:-1, :-1] / np.outer(scale, scale))).T / scale[:, None]
        effects[deviance.free] = factor @ factor.T @ matrix[:-1, -1]
        if converged := bool((np.abs(effects - before)[deviance.free] < 0.01 * np.linalg.norm(factor, axis=1)).all()):
            break
    values = variances(ratios)
    at_zero = free & (values < 1e-3 * start)
    # The labs' effects are redrawn, so the spread of those need not be.
    basis = 0.1 * np.diag(values)[:, free & ~at_zero & (np.arange(len(free)) <= count)]
    spread = basis
    if basis.size:
        widths, axes = np.linalg.eigh(derivatives(lambda rows: -deviance(rows) / 2, values, basis)[2])
        spread = basis @ axes / np.sqrt(widths.clip(1e-6))
    return MixedModel(
        effects, values, block_diag(np.eye(len(effects))[:, deviance.free] @ factor, spread), at_zero, converged
    )
