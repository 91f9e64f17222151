"""Cox's regression, in the form that the reference estimators take a GLM."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesme.base.arrays import Array
from bayesme.base.linear import growing, orthogonalising, solve
from bayesme.building.ordinary.glm import Batch, Glm, has_converged
from bayesme.inference.partial_likelihood import PartialLikelihood
from bayesme.inference.risk_sets import RiskSets
from bayesme.model.families.counts import Poisson


@dataclass(frozen=True, kw_only=True)
class CoxGlm(Glm):
    """Cox's regression on only the `slopes` and the offset of a design matrix, since the baselines' levels cancel."""

    sets: RiskSets
    slopes: list[int]

    @classmethod
    def of(cls, sets: RiskSets, columns: Array, slopes: list[int]) -> "CoxGlm":
        levels = np.delete(columns, slopes, axis=1)
        within = columns[:, slopes] - levels @ solve(levels, columns[:, slopes])
        data = {"y": sets.event, "trials": np.ones(len(columns)), "weight": sets.weights}
        return cls(Poisson(), data, orthogonalising(within), sets=sets, slopes=slopes)

    @cached_property
    def _partial(self) -> PartialLikelihood:
        return PartialLikelihood(self.sets)

    def take(self, rows: Array) -> "CoxGlm":
        return replace(self, data={key: array[rows] for key, array in self.data.items()}, sets=self.sets.take(rows))

    def with_weights(self, weights: Array) -> "CoxGlm":
        return replace(self, data={**self.data, "weight": weights}, sets=replace(self.sets, weights=weights))

    def estimated(self, names: list[str]) -> list[str]:
        return [names[j] for j in self.slopes]

    def _orthogonal_slopes(self, design: Array) -> Array:
        """Return the slopes' columns, made orthogonal, and the offset; all are centred."""
        columns = design[:, [*self.slopes, -1]]
        return block_diag(self.basis.T, 1.0) @ (columns - columns.mean(axis=2, keepdims=True))

    def fit(
        self, design: Array, start: Array | None = None, *, tolerance: float = 1e-7, influence: bool = False
    ) -> Batch:
        columns = self._orthogonal_slopes(design)
        if start is not None:
            start = self.along_directions(start)
        fitted = self._partial.fit(columns, start, tolerance)
        influences = None
        if influence:
            scores = self._partial.at(columns, fitted.values).scores().transpose(1, 2, 0)
            influences = self.basis @ fitted.covariance @ scores
        return Batch(
            fitted.values @ self.basis.T,
            fitted.covariance,
            fitted.last_step @ self.basis.T,
            has_converged(fitted.gain, tolerance),
            influences,
        )

    def leverages(self, design: Array, values: Array) -> Array:
        """Return the mean leverage of an event, for every row."""
        count = len(self.slopes)
        events = float(self.sets.weights @ self.sets.event)
        return np.full(design.shape[1], count / max(events, 2 * count))

    def log_likelihood(self, matrix: Array, values: Array) -> float:
        columns = self._orthogonal_slopes(matrix[None])
        return float(self._partial.at(columns, self.along_directions(values[None])).log_likelihood[0])

    def separated(self, design: Array, fitted: Batch) -> Array:
        columns = design[0, self.slopes].T
        return growing(fitted.last_step[0], columns - columns.mean(axis=0), 0.01)
