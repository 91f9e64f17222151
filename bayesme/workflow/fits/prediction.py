"""What a design gives a fit to predict with."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, PerUnit

COLUMNS = ["estimate", "sd", "lower", "upper"]
type Bounds = tuple[Any, Any]
ANYWHERE: Bounds = (-np.inf, np.inf)
# The most by which a cheaper rule may move a mean: as a share of the mean, and in its posterior SDs.
_RELATIVE_ERROR = 2e-4
_ERROR_IN_SDS = 2e-3
# A rule with this many nodes for each row is evaluated at only a few draws, and a shifted one may err by this much.
_COSTLY_WIDTH, _DRAWS_IF_COSTLY, _SHIFTED_ERROR_IN_SDS = 300, 4, 0.05


@dataclass(frozen=True)
class Prediction:
    """A design's expression for the mean outcome in new rows."""

    blocks: Sequence[Block]
    """Each block gives means of shape (rows,), or (categories, rows)."""
    index: pd.Index
    bounds: Bounds = ANYWHERE
    """The mean's possible range, which a frequentist interval keeps within."""
    categories: Sequence[Any] = ()
    quantile: Callable[[Array, Array, slice], Array] | None = None
    """For a predictive interval. It maps draws, a probability for each, and a slice of rows to (draws, rows)."""
    why_undefined: str = ""
    """Why a row may have no prediction."""
    coarser: Iterable[Sequence[Block]] = ()
    """The same blocks under cheaper rules of integration, the cheapest first."""

    def cheapest_means(self, names: Sequence[str], draws: Array) -> tuple[PerUnit, Array | None]:
        """Return the means under the cheapest rule that agrees with the full one, in every row, at a few draws.

        Where the full rule is very costly, each row's error may be measured and taken off. The second result is then
        the offsets to pass to `shifted`.
        """
        full = PerUnit(names, self.blocks)
        is_costly = full.cost > _COSTLY_WIDTH * full.size
        count = _DRAWS_IF_COSTLY if is_costly else len(draws)
        wanted = None
        for blocks in self.coarser:
            coarse = PerUnit(names, blocks)
            if coarse.cost >= full.cost:
                break
            if wanted is None:
                wanted = full(draws[:count])
            means = coarse(draws)
            sds, means = means.std(axis=0), means[:count]
            # A probability near one is judged by its complement, as one near zero is by itself.
            scale = np.minimum(np.abs(wanted), self.bounds[1] - wanted)
            rounding = 1e-12 * np.abs(wanted)
            if (np.abs(means - wanted) <= np.minimum(_RELATIVE_ERROR * scale, _ERROR_IN_SDS * sds) + rounding).all():
                return coarse, None
            if is_costly:
                offsets = (self._link(wanted) - self._link(means)).mean(axis=0)
                errors = np.abs(self.shifted(means, offsets) - wanted) / (sds + rounding)
                if np.sqrt((errors**2).mean()) < _SHIFTED_ERROR_IN_SDS and errors.max() < 10 * _SHIFTED_ERROR_IN_SDS:
                    return coarse, offsets
        return full, None

    def _link(self, means: Array) -> Array:
        """Return the means on a scale that has no bounds."""
        if self.bounds[1] == 1:
            return logit(means.clip(1e-300, 1 - 1e-16))
        return np.log(means.clip(1e-300)) if self.bounds[0] == 0 else means

    def shifted(self, means: Array, offsets: Array) -> Array:
        """Return the means with offsets added, on a scale that keeps them within their bounds."""
        moved = self._link(means) + offsets
        if self.bounds[1] == 1:
            return expit(moved)
        return np.exp(moved) if self.bounds[0] == 0 else moved

    def with_interval(self, table: pd.DataFrame, draws: Array, level: float) -> pd.DataFrame:
        """Add the predictive interval, if there is one. Every row gets the same evenly spread probabilities."""
        if self.quantile is None:
            return table
        probabilities = np.random.default_rng(0).permutation((np.arange(len(draws)) + 0.5) / len(draws))
        pieces = (self.quantile(draws, probabilities, slice(first, first + 500)) for first in range(0, len(table), 500))
        ends = np.hstack([np.quantile(piece, [(1 - level) / 2, (1 + level) / 2], axis=0) for piece in pieces])
        return table.assign(predictive_lower=ends[0], predictive_upper=ends[1])

    def frame(self, summaries: np.ndarray) -> pd.DataFrame:
        """Return the table of predictions, from an array of (`COLUMNS`, rows) or (`COLUMNS`, categories, rows)."""
        index = self.index
        if self.categories:
            repeated = index.repeat(len(self.categories))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            categories = list(self.categories) * len(index)
            index = pd.MultiIndex.from_arrays([*levels, categories], names=[*index.names, "category"])
        return pd.DataFrame(summaries.T.reshape(len(index), -1), index, COLUMNS)
