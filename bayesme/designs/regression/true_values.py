"""Distributions for a true value given the exact covariates.

Each has a `predictor`, linear in those covariates, and works on a scale on which it is roughly normal.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.rounding import log_normal_interval
from bayesme.base.graphs.tensors import leading, log_normal, log_phi, log_sum
from bayesme.components.families import mixture
from bayesme.designs.regression.families import LEAST_DISPERSION, draw_counts, log_negative_binomial

type Shape = Mapping[str, Any]
type Apply = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]


@dataclass(frozen=True)
class TrueValues:
    """`shape` holds the parameters named in `keys`."""

    lower: float
    """The distribution is truncated below this."""
    whole: bool
    """Only whole numbers occur. A continuous distribution is then rounded."""

    label: ClassVar[str]
    keys: ClassVar[tuple[str, ...]]
    on_log_scale: ClassVar[bool] = False

    @property
    def truncated(self) -> bool:
        return bool(np.isfinite(self.lower))

    def working(self, value: Tensor, xp: Any = pt) -> Tensor:
        return xp.log(xp.maximum(value, 1e-300)) if self.on_log_scale else value

    def natural(self, working: Tensor, xp: Any = pt) -> Tensor:
        return xp.exp(xp.minimum(working, 200.0)) if self.on_log_scale else working

    def components(self, predictor: Tensor, shape: Shape, depth: int) -> tuple[Tensor, Tensor, Tensor]:
        """Mean and SD on the working scale, and log weight. A mixture's lie along a new node axis."""
        raise NotImplementedError

    def log_density(
        self, value: Tensor, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, apply: Apply
    ) -> Tensor:
        """Of one component, before truncation. `apply(function, value)` may look a costly function up in a table."""
        raise NotImplementedError

    def log_mass(self, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, depth: int) -> Tensor:
        """The share of one component that the truncation leaves."""
        raise NotImplementedError

    def simulate(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class Normal(TrueValues):
    label = "normal"
    keys: ClassVar[tuple[str, ...]] = ("sd",)

    @property
    def _edge(self) -> Any:
        return self.working(np.float64(self.lower - self.whole / 2), np)

    def components(self, predictor: Tensor, shape: Shape, depth: int) -> tuple[Tensor, Tensor, Tensor]:
        return predictor, shape["sd"], 0.0

    def log_density(
        self, value: Tensor, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, apply: Apply
    ) -> Tensor:
        if self.whole:
            middle, half_width = value, 0.5
            if self.on_log_scale:
                low, high = self.working(value - 0.5), self.working(value + 0.5)
                middle, half_width = (low + high) / 2, (high - low) / 2
            return log_normal_interval((middle - mean) / sd, half_width / sd)
        working = self.working(value)
        return log_normal(working, mean, sd) - working if self.on_log_scale else log_normal(value, mean, sd)

    def log_mass(self, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, depth: int) -> Tensor:
        return log_phi((mean - self._edge) / sd)

    def _draw(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        if self.truncated:
            working = stats.truncnorm.rvs((self._edge - mean) / sd, np.inf, mean, sd, random_state=rng)
        else:
            working = rng.normal(mean, sd)
        value = self.natural(working, np)
        return np.asarray(np.round(value) if self.whole else value)

    def simulate(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        return self._draw(predictor, shape["sd"], rng)


class LogNormal(Normal):
    label, on_log_scale = "lognormal", True

    @property
    def truncated(self) -> bool:
        return self.lower > 0


class Mixture(Normal):
    label, keys = "mixture of two normals", mixture.KEYS

    def components(self, predictor: Tensor, shape: Shape, depth: int) -> tuple[Tensor, Tensor, Tensor]:
        shift, sd, log_weight = mixture.components(shape, depth)
        return predictor + shift, sd, log_weight

    def simulate(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        shifts, sds, weights = mixture.parts(shape, np)
        odds = [
            np.log(weight) + stats.norm.logsf(self._edge, predictor + shift, sd)
            for shift, sd, weight in zip(shifts, sds, weights, strict=True)
        ]
        low = rng.logistic(size=predictor.shape) < odds[0] - odds[1]
        return self._draw(predictor + np.where(low, *shifts), np.where(low, *sds), rng)


class Poisson(TrueValues):
    label = "Poisson"
    keys: ClassVar[tuple[str, ...]] = ()

    @property
    def truncated(self) -> bool:
        return self.lower > 0

    def components(self, predictor: Tensor, shape: Shape, depth: int) -> tuple[Tensor, Tensor, Tensor]:
        mean = pt.exp(predictor)
        return mean, pt.sqrt(mean + shape.get("dispersion", 0) * pt.sqr(mean) + 1), 0.0

    def log_density(
        self, value: Tensor, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, apply: Apply
    ) -> Tensor:
        if "dispersion" in shape:
            return log_negative_binomial(value, predictor, shape["dispersion"], apply) - pt.gammaln(value + 1)
        return value * predictor - mean - pt.gammaln(value + 1)

    def log_mass(self, mean: Tensor, sd: Tensor, predictor: Tensor, shape: Shape, depth: int) -> Tensor:
        excluded = leading(pt.as_tensor(np.arange(self.lower, dtype=float)), depth)
        return pt.log1mexp(
            pt.minimum(log_sum(self.log_density(excluded, mean, sd, predictor, shape, operator.call), 1), -1e-13)
        )

    def simulate(self, predictor: Array, shape: Shape, rng: np.random.Generator) -> Array:
        values = draw_counts(predictor, shape.get("dispersion"), rng)
        low = values < self.lower
        mean = np.exp(predictor[low].clip(-20, 35))
        size = 1 / (np.broadcast_to(shape.get("dispersion", 0.0), low.shape)[low] + LEAST_DISPERSION)
        law = stats.nbinom(size, size / (size + mean))
        redrawn = law.isf(rng.uniform(1e-12, 1, len(mean)) * law.sf(self.lower - 1))
        values[low] = np.where(np.isfinite(redrawn), redrawn, self.lower).clip(self.lower)
        return values


class NegativeBinomial(Poisson):
    label, keys = "negative binomial", ("dispersion",)


LATENT: dict[str, type[TrueValues]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "mixture": Mixture,
}
