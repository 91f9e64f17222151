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
from bayesme.engine.placing.outcomes import outcome_as_normal
from bayesme.model.families.counts import NegativeBinomial
from bayesme.model.families.family import Family
from bayesme.model.families.logistic import Multinomial
from bayesme.model.families.normal import Normal

_LEAST_DISPERSION = 1e-6
MOST_ITERATIONS = 60


@dataclass(frozen=True)
class Batch:
    """The fits to a batch of design matrices."""

    values: Array
    """(batch, parameters): the coefficients, predictor by predictor, then any variance or dispersion."""
    covariance: Array
    """It is along `Glm.directions`. In the user's terms it would lose all precision for a column far from zero."""
    last_step: Array
    converged: Array
    influence: Array | None = None
    """(batch, parameters, rows): each row's influence on the estimate."""


@dataclass(frozen=True)
class _ShapeUncertainty:
    """The uncertainty of the parameter after the coefficients: a normal's variance, or a dispersion."""

    influence: Array
    """(batch, rows)."""
    variance: Array


def has_converged(decrement: Array, tolerance: float) -> Array:
    """Return which fits converged. A Newton decrement is the squared length of the last step, in standard errors."""
    return decrement <= max(tolerance**2, 1e-6)


@dataclass(frozen=True)
class Glm:
    """A family and its outcome, to be fitted to design matrices of (batch, columns and the offset, rows)."""

    family: Family
    data: Mapping[str, Array]
    """Each row's "y" and "trials", and any "weight" of its log-likelihood."""
    basis: Array
    """The matrix that makes a typical design's columns orthogonal. The fit works on those columns."""
    predictors: int = 1

    @cached_property
    def directions(self) -> Array:
        """Return the matrix that takes the parameters of the orthogonal columns to the user's."""
        blocks = [self.basis] * self.predictors
        if self.family.keys:
            blocks.append(np.eye(1))
        return block_diag(*blocks)

    def along_directions(self, values: Array) -> Array:
        """Return the user's parameters, which lie along the last axis, as those of the orthogonal columns."""
        flat = solve_triangular(self.directions, values.reshape(-1, values.shape[-1]).T, check_finite=False)
        return flat.T.reshape(values.shape)

    def take(self, rows: Array) -> "Glm":
        return replace(self, data={key: array[rows] for key, array in self.data.items()})

    def with_outcome(self, y: Array) -> "Glm":
        return replace(self, data={**self.data, "y": y})

    def with_weights(self, weights: Array) -> "Glm":
        return replace(self, data={**self.data, "weight": weights})

    def _weighted(self, values: Any) -> Any:
        return values * self.data["weight"] if "weight" in self.data else values

    @property
    def size(self) -> float:
        """Return the number of units, which is the sum of the rows' weights."""
        return float(self._weighted(np.ones(len(self.data["y"]))).sum())

    def _linear_predictors(self, design: Array, values: Array) -> Array:
        """Return (batch, predictors, rows)."""
        width = design.shape[1] - 1
        coefficients = values[:, : self.predictors * width].reshape(len(design), self.predictors, width)
        of_offset = np.ones((len(design), self.predictors, 1))
        return np.concatenate([coefficients, of_offset], axis=2) @ design

    def _derivatives(self, design: Array, values: Array) -> tuple[Array, Array, Array]:
        """Return the linear predictors, each row's score in them, and the coefficients' information matrix."""
        predictors = self._linear_predictors(design, values)
        columns = design[:, :-1]
        if isinstance(self.family, Multinomial):
            return predictors, *self._multinomial_derivatives(columns, predictors)
        given = {**self.data, "sigma": 1.0, "dispersion": values[:, -1, None, None]}
        scores, weights = map(self._weighted, self.family.derivatives(self.data["y"], predictors, given))
        weighted_columns = columns if np.ndim(weights) == 0 else columns * weights
        return predictors, scores, weighted_columns @ columns.transpose(0, 2, 1)

    def _multinomial_derivatives(self, columns: Array, predictors: Array) -> tuple[Array, Array]:
        """Return each row's score in the linear predictors, and the coefficients' information matrix."""
        with_first_category = np.pad(predictors, [(0, 0), (1, 0), (0, 0)])
        probabilities = softmax(with_first_category, axis=1)[:, 1:]
        indicators = self.data["y"] == np.arange(1, self.predictors + 1)[:, None]
        weighted_probabilities = self._weighted(probabilities)

        def block(a: int, b: int) -> Array:
            weights = weighted_probabilities[:, [a]] * ((a == b) - probabilities[:, [b]])
            return columns * weights @ columns.transpose(0, 2, 1)

        categories = range(self.predictors)
        information = np.block([[block(a, b) for b in categories] for a in categories])
        return self._weighted(indicators - probabilities), information

    def _start(self, design: Array) -> Array:
        """Return starting values: by weighted least squares if the family has a normal approximation, or else zero."""
        values = np.zeros((len(design), len(self.directions)))
        if self.family.keys:
            values[:, -1] = 0.1
        if self.family.can_be_precise:
            columns, offset = design[:, :-1], design[:, -1]
            target, weights = outcome_as_normal(
                self.family, self.data["y"], {**self.data, "sigma": 0.1, "dispersion": 0.1}
            )
            weighted_columns = columns * self._weighted(weights + 0.1)
            cross_products = weighted_columns @ (target - offset)[:, :, None]
            inverse = inverses(weighted_columns @ columns.transpose(0, 2, 1))
            values[:, : columns.shape[1]] = (inverse @ cross_products)[:, :, 0]
        return values

    def fit(
        self, design: Array, start: Array | None = None, *, tolerance: float = 1e-7, influence: bool = False
    ) -> Batch:
        """Fit each design matrix by Newton's method, until the last step is under `tolerance` standard errors."""
        design = block_diag(self.basis.T, 1.0) @ design
        columns = design[:, :-1]
        values = self._start(design) if start is None else self.along_directions(start)
        count = self.predictors * columns.shape[1]
        is_normal = isinstance(self.family, Normal)
        shape = None
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                predictors, scores, information = self._derivatives(design, values)
                gradient = (scores @ columns.transpose(0, 2, 1)).reshape(len(design), count)
                inverse = inverses(information)
                step = (inverse @ gradient[:, :, None])[:, :, 0]
                decrement = np.abs((step * gradient).sum(axis=1))
                if not is_normal and decrement.max() > 4:
                    step = self._shortened(design, step)
                values[:, :count] += step
                if isinstance(self.family, NegativeBinomial):
                    shape, dispersion_decrement = self._update_dispersion(predictors, values)
                    decrement = decrement + dispersion_decrement
                if is_normal or not np.nanmax(decrement, initial=0) > tolerance**2:
                    break

        covariance = np.zeros((*values.shape, values.shape[1]))
        covariance[:, :count, :count] = inverse
        if is_normal:
            residuals = self.data["y"] - self._linear_predictors(design, values)
            scores = self._weighted(residuals)
            shape = self._update_variance(residuals, values)
            covariance[:, :count, :count] *= values[:, -1, None, None]
            # One step solves least squares, so only a fit that gave NaN has failed.
            decrement = 0 * decrement
        if shape is not None:
            covariance[:, -1, -1] = shape.variance
        return Batch(
            values @ self.directions.T,
            covariance,
            step @ self.directions[:count, :count].T,
            has_converged(decrement, tolerance),
            self._influence(columns, scores, inverse, shape) if influence else None,
        )

    def _shortened(self, design: Array, step: Array) -> Array:
        """Return each fit's Newton step, scaled so that it moves no row's linear predictor by more than 4."""
        change = self._linear_predictors(design, step) - design[:, -1:]
        return step / (np.abs(change).max(axis=(1, 2)) / 4).clip(1)[:, None]

    def _influence(self, columns: Array, scores: Array, inverse: Array, shape: _ShapeUncertainty | None) -> Array:
        """Return (batch, parameters, rows): each row's influence on the user's parameters."""
        coefficient_scores = (scores[:, :, None] * columns[:, None]).reshape(len(columns), -1, columns.shape[2])
        influence = inverse @ coefficient_scores
        if shape is not None:
            influence = np.concatenate([influence, shape.influence[:, None]], axis=1)
        return self.directions @ influence

    def _update_variance(self, residuals: Array, values: Array) -> _ShapeUncertainty:
        """Set the last of `values` to the unbiased estimate of a normal's variance, and return its uncertainty."""
        degrees = self.size - (values.shape[1] - 1)
        squares = residuals[:, 0] ** 2
        values[:, -1] = self._weighted(squares).sum(axis=1) / degrees
        influence = self._weighted(squares - values[:, -1:] * degrees / self.size) / degrees
        return _ShapeUncertainty(influence, 2 * values[:, -1] ** 2 / degrees)

    def _dispersion_scores(self, predictors: Array, dispersion: Array) -> Array:
        """Return (batch, rows): each row's score in the log of a negative binomial's dispersion."""
        y = self.data["y"]
        mean = np.exp(predictors[:, 0])
        shape = 1 / dispersion[:, None]
        in_minus_shape = digamma(shape) - digamma(y + shape) + np.log1p(mean / shape) + (y - mean) / (shape + mean)
        return self._weighted(shape * in_minus_shape)

    def _update_dispersion(self, predictors: Array, values: Array) -> tuple[_ShapeUncertainty, Array]:
        """Move the last of `values` by a Newton step in its log. Return its uncertainty, and the step's decrement."""
        dispersion = values[:, -1].clip(_LEAST_DISPERSION)
        scores = self._dispersion_scores(predictors, dispersion)
        gradient = scores.sum(axis=1)
        gradient_ahead = self._dispersion_scores(predictors, dispersion * np.exp(1e-3)).sum(axis=1)
        information = (gradient - gradient_ahead) / 1e-3
        step = np.where(information > 0, gradient / information, np.sign(gradient)).clip(-1, 1)
        values[:, -1] = (dispersion * np.exp(step)).clip(_LEAST_DISPERSION)

        is_interior = (values[:, -1] > _LEAST_DISPERSION) & (information > 0)
        scale = np.where(is_interior, dispersion / information, 0)
        uncertainty = _ShapeUncertainty(scores * scale[:, None], scale * dispersion)
        decrement = np.abs(gradient * np.log(values[:, -1] / dispersion))
        return uncertainty, np.where(decrement < 1e-10, 0, decrement)

    def leverages(self, design: Array, values: Array) -> Array:
        """Return the diagonal of the hat matrix of one fit, whose design is (columns, rows).

        With several linear predictors, every row is given the mean leverage.
        """
        if self.predictors > 1:
            return np.full(design.shape[1], len(values) / self.predictors / design.shape[1])
        predictor = self._linear_predictors(design[None], values[None])[0, 0]
        given = {**self.data, "sigma": 1.0, "dispersion": values[-1]}
        weights = self._weighted(self.family.derivatives(self.data["y"], predictor, given)[1])
        orthonormal = np.linalg.qr((self.basis.T @ design[:-1] * np.sqrt(weights)).T).Q
        return (orthonormal**2).sum(axis=1) / self.data.get("weight", 1.0)

    def log_likelihood(self, matrix: Array, values: Array) -> float:
        """Return the log-likelihood of one fit, whose design is (columns, rows)."""
        count = self.predictors * (len(matrix) - 1)
        predictors = values[:count].reshape(self.predictors, -1) @ matrix[:-1] + matrix[-1]
        predictor = list(predictors) if self.family.several_predictors else predictors[0]
        shape = values[-1]
        if isinstance(self.family, Normal):
            # The maximum likelihood SD, from the unbiased variance.
            shape = np.sqrt(shape * (self.size - count) / self.size)
        given = {**self.data, **dict.fromkeys(self.family.keys, shape)}
        log_densities = self.family.log_density(self.data["y"], predictor, given)
        return float(self._weighted(log_densities).sum())

    def estimated(self, names: list[str]) -> list[str]:
        """Return those of all the coefficients' `names` that the fit estimates."""
        return names

    def separated(self, design: Array, fitted: Batch) -> Array:
        """Return which coefficients of a single fit are on their way to infinity.

        Under separation each Newton step moves some row's predictor by about one, however little is left to gain.
        """
        if isinstance(self.family, Normal):
            return np.zeros(fitted.last_step.shape[1], dtype=bool)
        steps = fitted.last_step[0].reshape(self.predictors, -1)
        return np.concatenate([growing(step, design[0, :-1].T, 0.01) for step in steps])
