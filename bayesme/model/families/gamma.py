"""The gamma, whose `sigma` is its coefficient of variation."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Continuous, Given


class Gamma(Continuous):
    label = "gamma"
    link = "log"
    mean_range = (0.0, np.inf)
    on_log_scale = True
    ratio: ClassVar[str | None] = "mean ratio"

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        shape = given["sigma"] ** -2.0
        rate = shape / self.mean(predictor, given)
        xp = backend(rate)
        return (shape - 1) * xp.log(value) - rate * value + (shape * xp.log(rate) - xp.gammaln(shape))

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return backend(predictor).exp(predictor)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        shape = given["sigma"] ** -2.0
        return self.mean(predictor, given) * rng.standard_gamma(shape, predictor.shape).clip(1e-200) / shape

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        shape = given["sigma"] ** -2.0
        return self.mean(predictor, given) * special.gammaincinv(shape, probability) / shape

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        shape = given["sigma"] ** -2.0
        return pm.Gamma.dist(alpha=shape, beta=shape / self.mean(predictor, given))

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        shape = given["sigma"] ** -2.0
        ratio = value / self.mean(predictor, given)
        in_shape = np.log(shape) + 1 - special.digamma(shape) + np.log(ratio) - ratio
        in_predictor = shape * (ratio - 1)
        if self.link == "inverse":
            in_predictor = in_predictor / -predictor
        return [in_predictor, -2 * shape / given["sigma"] * in_shape]


class GammaInverseLink(Gamma):
    link = "inverse"
    ratio = None

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        return 1 / backend(predictor).where(predictor > 0, predictor, np.nan)
