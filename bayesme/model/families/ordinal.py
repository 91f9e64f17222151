"""An outcome whose categories are in order, under proportional odds."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Family, Given

# How far beyond the outer thresholds the lowest and the highest category end.
_BEYOND = 200.0


@dataclass(frozen=True)
class Ordinal(Family):
    """The value is a category's number, and logit P(value <= k) = threshold k - predictor, as in R's polr."""

    labels: tuple[str, ...] = ("0", "1")

    label = "ordinal"
    link = "logit"
    ratio = "odds ratio"
    mean_range = (0.0, 1.0)
    continuous = False
    can_be_precise = False
    mean_by_category = True

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(f"threshold[{below}|{above}]" for below, above in pairwise(self.labels))

    def _edges(self, given: Given) -> list[Tensor]:
        thresholds = [given[key] for key in self.keys]
        return [thresholds[0] - _BEYOND, *thresholds, thresholds[-1] + _BEYOND]

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        edges = self._edges(given)
        xp = backend(value, predictor, *edges)
        low, high, log_width = 0.0, 0.0, 0.0
        for category, (start, end) in enumerate(pairwise(edges)):
            is_in = xp.eq(value, category)
            low, high = low + is_in * start, high + is_in * end
            # Thresholds that are out of order leave a category next to no probability.
            log_width = log_width + is_in * xp.log(xp.maximum(-xp.expm1(xp.minimum(start - end, 0.0)), 1e-300))
        return log_width - xp.softplus(predictor - high) - xp.softplus(low - predictor)

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return a list of every category's probability."""
        xp = backend(predictor)
        at_most = [0.0, *(xp.sigmoid(given[key] - predictor) for key in self.keys), 1.0]
        return [xp.maximum(high - low, 0.0) for low, high in pairwise(at_most)]

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        underlying = predictor + rng.logistic(size=np.shape(predictor))
        return np.sum([underlying > given[key] for key in self.keys], axis=0, dtype=float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Categorical.dist(p=pt.stack(self.mean(predictor, given), axis=-1))
