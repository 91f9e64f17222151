"""True values that are one of a few classes, by their numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Family, Given
from bayesme.model.families.logistic import Multinomial


@dataclass(frozen=True)
class Categories(Multinomial):
    """A multinomial logistic regression."""

    lower: float = 0.0
    whole: bool = True
    labels: tuple[str, ...] = ("0", "1")

    label = "categorical"

    @property
    def classes(self) -> int:  # type: ignore[override]
        return len(self.labels)

    def suffixes(self) -> list[str]:
        return [""] if self.classes == 2 else [f"={label}" for label in self.labels[1:]]

    def regressors(self, value: Tensor) -> list[Tensor]:
        return [1.0 * backend(value).eq(value, k) for k in range(1, self.classes)]

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return pt.switch((value >= 0) & (value < self.classes), self.log_kernel(value, predictor, given), -np.inf)


@dataclass(frozen=True)
class TwoClasses(Family):
    """Whatever the predictor, the value is 1 with probability `share`."""

    lower: float = 0.0
    whole: bool = True

    label = "two classes"
    continuous = False
    classes = 2

    @property
    def keys(self) -> tuple[str, ...]:
        return ("share",)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        probability = value * given["share"] + (1 - value) * (1 - given["share"])
        return pt.switch(value > 1, -np.inf, pt.log(probability))

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        return (rng.random(np.shape(predictor)) < given["share"]).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Bernoulli.dist(given["share"] + 0 * predictor)
