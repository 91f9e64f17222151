"""Ordinary generalised linear models, many at once: the same outcome on a batch of design matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import digamma, softmax

from bayesme.base.arrays import Array
from bayesme.base.linear import growing, inverses
from bayesme.model.families.counts import NegativeBinomial
from bayesme.model.families.family import Family
from bayesme.model.families.logistic import Multinomial
from bayesme.model.families.normal import Normal

_LEAST_DISPERSION = 1e-6


@dataclass(frozen=True)
class Batch:
    """Estimates, as (batch, parameters): the coefficients, predictor by predictor, then any variance or dispersion."""

    values: Array
    covariance: Array
    """Along `Glm.directions`: in the user's own terms, it would lose all precision for a column far from zero."""
    last_step: Array
    converged: Array
    influence: Array | None = None
    """(batch, parameters, rows): each row's influence on the estimate."""


@dataclass(frozen=True)
class Glm:
    """Design matrices are (batch, columns, rows), and their last column is the offset."""

    family: Family
    data: Mapping[str, Array]
    """Each row's "y" and "trials", and any "weight" of its log-likelihood."""
    basis: Array
    """It makes a typical design's columns orthogonal, and the fit works on those."""
    predictors: int = 1

    @cached_property
    def directions(self) -> Array:
        """From the fit's own parameters to the user's."""
        return block_diag(*[self.basis] * self.predictors, *[1.0] * (bool(self.family.keys)))

    def along_directions(self, values: Array) -> Array:
        """The other way, along the last axis."""
        flat = solve_triangular(self.directions, values.reshape(-1, values.shape[-1]).T, check_finite=False)
        return flat.T.reshape(values.shape)

    def take(self, rows: Array) -> "Glm":
        return replace(self, data={key: array[rows] for key, array in self.data.items()})

    def _weighted(self, values: Any) -> Any:
        return values * self.data["weight"] if "weight" in self.data else values

    @property
    def size(self) -> float:
        """The number of units."""
        return float(self._weighted(np.ones(len(self.data["y"]))).sum())

    def _linear(self, design: Array, values: Array) -> Array:
        width = design.shape[1] - 1
        coefficients = values[:, : self.predictors * width].reshape(len(design), self.predictors, width)
        return np.concatenate([coefficients, np.ones((len(design), self.predictors, 1))], axis=2) @ design

    def _derivatives(self, design: Array, values: Array) -> tuple[Array, Array, Array]:
        """The predictors, the scores in them, and the information for the coefficients."""
        predictors, columns = self._linear(design, values), design[:, :-1]
        across = columns.transpose(0, 2, 1)
        if isinstance(self.family, Multinomial):
            probabilities, others = (
                softmax(np.pad(predictors, [(0, 0), (1, 0), (0, 0)]), axis=1)[:, 1:],
                range(self.predictors),
            )
            scores = (self.data["y"] == np.arange(1, self.predictors + 1)[:, None]) - probabilities
            shares = self._weighted(probabilities)
            weights = [[shares[:, [a]] * ((a == b) - probabilities[:, [b]]) for b in others] for a in others]
            return (
                predictors,
                self._weighted(scores),
                np.block([[columns * weight @ across for weight in row] for row in weights]),
            )
        given = {**self.data, "sigma": 1.0, "dispersion": values[:, -1, None, None]}
        scores, weight = map(self._weighted, self.family.derivatives(self.data["y"], predictors, given))
        return predictors, scores, (columns if np.ndim(weight) == 0 else columns * weight) @ across

    def _dispersion_scores(self, predictors: Array, dispersion: Array) -> Array:
        """Each row's, in the log of the dispersion."""
        y, mean, shape = self.data["y"], np.exp(predictors[:, 0]), 1 / dispersion[:, None]
        own = digamma(shape) - digamma(y + shape) + np.log1p(mean / shape) + (y - mean) / (shape + mean)
        return self._weighted(shape * own)

    def _start(self, design: Array) -> Array:
        count, width, _ = design.shape
        values = np.zeros((count, self.predictors * (width - 1) + (bool(self.family.keys))))
        if self.family.keys:
            values[:, -1] = 0.1
        if self.family.can_be_precise:
            target, weight = self.family.as_normal(self.data["y"], {**self.data, "sigma": 0.1, "dispersion": 0.1})
            weighted = design[:, :-1] * self._weighted(weight + 0.1)
            moments = weighted @ (target - design[:, -1])[:, :, None]
            values[:, : width - 1] = (inverses(weighted @ design[:, :-1].transpose(0, 2, 1)) @ moments)[:, :, 0]
        return values

    def fit(
        self, design: Array, start: Array | None = None, *, tolerance: float = 1e-7, influence: bool = False
    ) -> Batch:
        """By Newton's method, until the last step is under `tolerance` standard errors."""
        design = block_diag(self.basis.T, 1.0) @ design
        values = self._start(design) if start is None else self.along_directions(start)
        size, rows = self.predictors * (design.shape[1] - 1), design.shape[2]
        gaussian, extra_scores, extra_variance = (
            isinstance(self.family, Normal),
            None,
            np.zeros(len(design)),
        )
        with np.errstate(all="ignore"):
            for _ in range(60):
                predictors, scores, information = self._derivatives(design, values)
                gradient = (scores @ design[:, :-1].transpose(0, 2, 1)).reshape(len(design), size)
                inverse = inverses(information)
                step = (inverse @ gradient[:, :, None])[:, :, 0]
                gain = np.abs((step * gradient).sum(axis=1))
                if not gaussian and gain.max() > 4:
                    change = self._linear(design, step) - design[:, -1:]
                    step /= (np.abs(change).max(axis=(1, 2)) / 4).clip(1)[:, None]
                values[:, :size] += step
                if isinstance(self.family, NegativeBinomial):
                    extra_scores, extra_variance, moved = self._move_dispersion(predictors, values)
                    gain = gain + moved
                if gaussian or not np.nanmax(gain, initial=0) > tolerance**2:
                    break
        variance: Any = 1.0
        if gaussian:
            left, degrees = self.data["y"] - self._linear(design, values), self.size - size
            scores, squares = self._weighted(left), left[:, 0] ** 2
            values[:, -1] = self._weighted(squares).sum(axis=1) / degrees
            variance, extra_variance = values[:, -1, None, None], 2 * values[:, -1] ** 2 / degrees
            extra_scores, gain = self._weighted(squares - values[:, -1:] * degrees / self.size) / degrees, 0 * gain
        covariance = np.zeros((*values.shape, values.shape[1]))
        covariance[:, :size, :size] = inverse * variance
        if extra_scores is not None:
            covariance[:, -1, -1] = extra_variance
        influences = None
        if influence:
            influences = inverse @ (scores[:, :, None] * design[:, None, :-1]).reshape(len(design), size, rows)
            influences = (
                influences if extra_scores is None else np.concatenate([influences, extra_scores[:, None]], axis=1)
            )
            influences = self.directions @ influences
        step = step @ self.directions[:size, :size].T
        return Batch(values @ self.directions.T, covariance, step, gain <= max(tolerance**2, 1e-6), influences)

    def _move_dispersion(self, predictors: Array, values: Array) -> tuple[Array, Array, Array]:
        """One Newton step in its log, in place. Returns each row's influence, its variance, and the step's gain."""
        dispersion = values[:, -1].clip(_LEAST_DISPERSION)
        scores = self._dispersion_scores(predictors, dispersion)
        slope = scores.sum(axis=1)
        curvature = (slope - self._dispersion_scores(predictors, dispersion * np.exp(1e-3)).sum(axis=1)) / 1e-3
        step = np.where(curvature > 0, slope / curvature, np.sign(slope)).clip(-1, 1)
        values[:, -1] = (dispersion * np.exp(step)).clip(_LEAST_DISPERSION)
        free = (values[:, -1] > _LEAST_DISPERSION) & (curvature > 0)
        scale = np.where(free, dispersion / curvature, 0)
        moved = np.abs(slope * np.log(values[:, -1] / dispersion))
        return scores * scale[:, None], scale * dispersion, np.where(moved < 1e-10, 0, moved)

    def leverages(self, design: Array, values: Array) -> Array:
        """Return the diagonal of the hat matrix of one fit, whose design is (columns, rows); or else its mean."""
        if self.predictors > 1:
            return np.full(design.shape[1], len(values) / self.predictors / design.shape[1])
        predictor = self._linear(design[None], values[None])[0, 0]
        given = {**self.data, "sigma": 1.0, "dispersion": values[-1]}
        weights = self._weighted(self.family.derivatives(self.data["y"], predictor, given)[1])
        orthonormal = np.linalg.qr((self.basis.T @ design[:-1] * np.sqrt(weights)).T).Q
        return (orthonormal**2).sum(axis=1) / self.data.get("weight", 1.0)

    def log_likelihood(self, matrix: Array, values: Array) -> float:
        size, rows = self.predictors * (len(matrix) - 1), self.size
        predictors = values[:size].reshape(self.predictors, -1) @ matrix[:-1] + matrix[-1]
        extra = np.sqrt(values[-1] * (rows - size) / rows) if isinstance(self.family, Normal) else values[-1]
        predictor = list(predictors) if self.family.several_predictors else predictors[0]
        each = self.family.log_density(
            self.data["y"], predictor, {**self.data, **dict.fromkeys(self.family.keys, extra)}
        )
        return float((each * self.data.get("weight", 1.0)).sum())

    def estimated(self, names: list[str]) -> list[str]:
        """Return which of all the coefficients it estimates."""
        return names

    def separated(self, design: Array, fitted: Batch) -> Array:
        """Which coefficients of a single fit are on their way to infinity.

        Under separation each Newton step moves some row's predictor by about one, however little is left to gain.
        """
        found = [growing(step, design[0, :-1].T, 0.01) for step in fitted.last_step[0].reshape(self.predictors, -1)]
        return np.concatenate(found) & (not isinstance(self.family, Normal))
