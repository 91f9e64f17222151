"""Membership of one of two classes, whatever the predictor: the value is 1 with probability `share`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.components.families.family import Family, Given


@dataclass(frozen=True)
class TwoClasses(Family):
    lower: float = 0.0
    whole: bool = True

    label, continuous, classes = "two classes", False, 2

    @property
    def keys(self) -> tuple[str, ...]:
        return ("share",)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return pt.switch(value > 1, -np.inf, pt.log(value * given["share"] + (1 - value) * (1 - given["share"])))

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        return (rng.random(np.shape(predictor)) < given["share"]).astype(float)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        return pm.Bernoulli.dist(given["share"] + 0 * predictor)

    def points(self, given: Given) -> tuple[Tensor, Tensor]:
        return pt.as_tensor(np.arange(2.0)), pt.stack([1 - given["share"], given["share"]])
