"""One person's biomarker, in NumPy. `shape` holds sigma and, for a Student t, nu."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI

type Shape = Mapping[str, Any]


@dataclass(frozen=True)
class Family:
    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("identity",)
    keys: ClassVar[tuple[str, ...]] = ("sigma",)
    positive: ClassVar[bool] = False

    def mean(self, predictor: Tensor, shape: Shape, xp: Any = np) -> Tensor:
        return predictor

    def log_density(self, value: Array, predictor: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def scores(self, value: Array, predictor: Array, shape: Shape) -> list[Array]:
        """Derivatives of the log density in the predictor and in each of `keys`."""
        raise NotImplementedError

    def quantile(self, chance: Array, predictor: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def draw(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def log_overall(self, members: Array, predictor: Array, shape: Shape, axis: int) -> tuple[Array, Array]:
        """For a positive family, the log density of the members' common log factor, given their proportions.

        Returns its highest value, and how far these members are below that.
        """
        raise NotImplementedError


class Gaussian(Family):
    name = "gaussian"

    def log_density(self, value: Array, predictor: Array, shape: Shape) -> Array:
        return -0.5 * ((value - predictor) / shape["sigma"]) ** 2 - (np.log(shape["sigma"]) + HALF_LOG_TWO_PI)

    def scores(self, value: Array, predictor: Array, shape: Shape) -> list[Array]:
        z = (value - predictor) / shape["sigma"]
        return [z / shape["sigma"], (z**2 - 1) / shape["sigma"]]

    def quantile(self, chance: Array, predictor: Array, shape: Shape) -> Array:
        return predictor + shape["sigma"] * special.ndtri(chance)

    def draw(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        return predictor + shape["sigma"] * rng.standard_normal(predictor.shape)


class LogNormal(Gaussian):
    name, links, positive = "lognormal", ("log",), True

    def mean(self, predictor: Tensor, shape: Shape, xp: Any = np) -> Tensor:
        return xp.exp(predictor + shape["sigma"] ** 2 / 2)

    def log_density(self, value: Array, predictor: Array, shape: Shape) -> Array:
        logged = np.log(value)
        return super().log_density(logged, predictor, shape) - logged

    def scores(self, value: Array, predictor: Array, shape: Shape) -> list[Array]:
        return super().scores(np.log(value), predictor, shape)

    def quantile(self, chance: Array, predictor: Array, shape: Shape) -> Array:
        return np.exp(super().quantile(chance, predictor, shape))

    def draw(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        return np.exp(super().draw(predictor, shape, rng))

    def log_overall(self, members: Array, predictor: Array, shape: Shape, axis: int) -> tuple[Array, Array]:
        sd = shape["sigma"] / np.sqrt(members.shape[axis])
        return -np.log(sd) - HALF_LOG_TWO_PI, 0.5 * ((np.log(members) - predictor).mean(axis=axis) / sd) ** 2


class StudentT(Family):
    name, keys = "student_t", ("sigma", "nu")

    def log_density(self, value: Array, predictor: Array, shape: Shape) -> Array:
        sigma, nu = shape["sigma"], shape["nu"]
        constant = special.betaln(nu / 2, 0.5) + np.log(sigma * np.sqrt(nu))
        return -(nu + 1) / 2 * np.log1p(((value - predictor) / sigma) ** 2 / nu) - constant

    def scores(self, value: Array, predictor: Array, shape: Shape) -> list[Array]:
        sigma, nu = shape["sigma"], shape["nu"]
        z = (value - predictor) / sigma
        pull = (nu + 1) * z / (nu + z**2)
        gap = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        return [pull / sigma, (pull * z - 1) / sigma, (gap - np.log1p(z**2 / nu) + (pull * z - 1) / nu) / 2]

    def quantile(self, chance: Array, predictor: Array, shape: Shape) -> Array:
        return predictor + shape["sigma"] * stats.t.ppf(chance, shape["nu"])

    def draw(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        return predictor + shape["sigma"] * rng.standard_t(shape["nu"], predictor.shape)


class Gamma(Family):
    """sigma is the coefficient of variation."""

    name, links, positive = "gamma", ("log", "inverse"), True

    def mean(self, predictor: Tensor, shape: Shape, xp: Any = np) -> Tensor:
        return xp.exp(predictor) if self.link == "log" else 1 / xp.where(predictor > 0, predictor, np.nan)

    def log_density(self, value: Array, predictor: Array, shape: Shape) -> Array:
        size = shape["sigma"] ** -2.0
        rate = size / self.mean(predictor, shape)
        return (size - 1) * np.log(value) - rate * value + (size * np.log(rate) - special.gammaln(size))

    def scores(self, value: Array, predictor: Array, shape: Shape) -> list[Array]:
        size, ratio = shape["sigma"] ** -2.0, value / self.mean(predictor, shape)
        in_size = np.log(size) + 1 - special.digamma(size) + np.log(ratio) - ratio
        return [size * (ratio - 1) / (1 if self.link == "log" else -predictor), -2 * size / shape["sigma"] * in_size]

    def quantile(self, chance: Array, predictor: Array, shape: Shape) -> Array:
        size = shape["sigma"] ** -2.0
        return self.mean(predictor, shape) * special.gammaincinv(size, chance) / size

    def draw(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        size = shape["sigma"] ** -2.0
        return self.mean(predictor, shape) * rng.standard_gamma(size, predictor.shape).clip(1e-200) / size

    def log_overall(self, members: Array, predictor: Array, shape: Shape, axis: int) -> tuple[Array, Array]:
        size = members.shape[axis] / shape["sigma"] ** 2
        ratio = (members / self.mean(predictor, shape)).mean(axis=axis)
        return size * np.log(size) - size - special.gammaln(size), size * (ratio - 1 - np.log(ratio))


FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in (Gaussian, LogNormal, StudentT, Gamma)}
