"""The proportional-odds regression, in the form that the reference estimators take a GLM."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, logit

from bayesme.base.arrays import Array
from bayesme.base.linear import growing, inverses, orthogonalising
from bayesme.building.ordinary.glm import MOST_ITERATIONS, Batch, Glm, has_converged
from bayesme.model.families.ordinal import Ordinal


def marginal_thresholds(y: Array, count: int, weights: Array | None = None) -> Array:
    """Return the thresholds between `count` categories that give their shares, with no covariates."""
    totals = np.bincount(y.astype(int), weights, minlength=count) + 0.1
    return np.asarray(logit(totals.cumsum()[:-1] / totals.sum()))


@dataclass(frozen=True, kw_only=True)
class OrdinalGlm(Glm):
    """Its parameters are the `slopes`, which leave out the design's intercept, and then the thresholds."""

    slopes: list[int]
    means: Array
    """The slopes' columns are centred on these."""

    @classmethod
    def of(cls, family: Ordinal, data: dict[str, Array], columns: Array, slopes: list[int]) -> "OrdinalGlm":
        means = columns[:, slopes].mean(axis=0)
        return cls(family, data, orthogonalising(columns[:, slopes] - means), slopes=slopes, means=means)

    @cached_property
    def directions(self) -> Array:
        directions = block_diag(self.basis, np.eye(len(self.family.keys)))
        directions[len(self.slopes) :, : len(self.slopes)] = self.means @ self.basis
        return directions

    def along_directions(self, values: Array) -> Array:
        return values @ np.linalg.inv(self.directions).T

    def estimated(self, names: list[str]) -> list[str]:
        return [names[j] for j in self.slopes]

    def _scores_and_information(self, columns: Array, offset: Array, values: Array) -> tuple[Array, Array]:
        """Return each row's scores as (batch, parameters, rows), and minus the Hessian, along `directions`."""
        count, y = len(self.family.keys), self.data["y"].astype(int)
        slopes, thresholds = np.split(values, [len(self.slopes)], axis=1)
        predictor = (slopes[:, None] @ columns)[:, 0] + offset
        edges = np.pad(thresholds, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        low, high = edges[:, y], edges[:, y + 1]

        def moving(threshold: Array) -> Array:
            """Return the gradient of each row's threshold of this number, less its predictor."""
            indicators = np.broadcast_to(threshold == np.arange(count)[:, None], (len(values), count, len(y)))
            return np.concatenate([-columns, indicators], axis=1)

        # The log-likelihood is a sum of three terms: in the upper threshold, in the lower one, and in their gap.
        of_high, of_low = moving(y), moving(y - 1)
        above, below, gap = expit(predictor - high), expit(low - predictor), 1 / np.expm1(high - low)
        terms = [(of_high, above, above * (1 - above)), (of_low, -below, below * (1 - below))]
        terms.append((of_high - of_low, gap, gap * (1 + gap)))
        scores = sum(gradient * self._weighted(first)[:, None] for gradient, first, _ in terms)
        information = sum(gradient * self._weighted(second)[:, None] @ gradient.mT for gradient, _, second in terms)
        return np.asarray(scores), np.asarray(information)

    def fit(
        self, design: Array, start: Array | None = None, *, tolerance: float = 1e-7, influence: bool = False
    ) -> Batch:
        columns, offset = self.basis.T @ (design[:, self.slopes] - self.means[:, None]), design[:, -1]
        count = len(self.slopes)
        values = np.zeros((len(design), len(self.directions)))
        if start is None:
            thresholds = marginal_thresholds(self.data["y"], len(self.family.keys) + 1, self.data.get("weight"))
            values[:, count:] = thresholds + offset.mean(axis=1, keepdims=True)
        else:
            values += self.along_directions(start)
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                scores, information = self._scores_and_information(columns, offset, values)
                gradient, inverse = scores.sum(axis=2), inverses(information)
                step = (inverse @ gradient[:, :, None])[:, :, 0]
                decrement = np.abs((step * gradient).sum(axis=1))
                # No step moves a predictor by more than 4, or closes more than half of a gap between thresholds.
                moved = np.abs(step[:, None, :count] @ columns).max(axis=(1, 2)) / 4
                closed = (-2 * np.diff(step[:, count:]) / np.diff(values[:, count:])).max(axis=1, initial=0)
                step /= np.maximum(moved, closed).clip(1)[:, None]
                values += step
                if not np.nanmax(decrement, initial=0) > tolerance**2:
                    break
        return Batch(
            values @ self.directions.T,
            inverse,
            step[:, :count] @ self.basis.T,
            has_converged(decrement, tolerance),
            self.directions @ inverse @ scores if influence else None,
        )

    def leverages(self, design: Array, values: Array) -> Array:
        """Return the mean leverage, for every row."""
        return np.full(design.shape[1], len(values) / self.size)

    def log_likelihood(self, matrix: Array, values: Array) -> float:
        slopes, thresholds = np.split(values, [len(self.slopes)])
        given = dict(zip(self.family.keys, thresholds, strict=True))
        by_row = self.family.log_kernel(self.data["y"], slopes @ matrix[self.slopes] + matrix[-1], given)
        return float(self._weighted(by_row).sum())

    def separated(self, design: Array, fitted: Batch) -> Array:
        return growing(fitted.last_step[0], design[0, self.slopes].T - self.means, 0.01)
