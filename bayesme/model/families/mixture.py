"""Mixtures of normals, written by their overall mean and SD, which the data fix well, and a few numbers for the shape.

Every closed form of the normal holds for each component.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import leading, log_sum
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.model.families.family import Continuous, Family, Given, ShapeEstimates
from bayesme.model.families.normal import LogNormal, Normal


class NormalMixture(Continuous):
    gaussian = True

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' means, SDs and weights, as vectors, for an overall mean of zero and SD of one."""
        raise NotImplementedError

    @property
    def _normal(self) -> Normal:
        return (LogNormal if self.on_log_scale else Normal)(self.lower, self.whole)

    def roughly(self, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return predictor, given["sigma"]

    def widened(self, given: Given, sd: Tensor) -> Given:
        return {**given, "added_sd": sd}

    def split(self, predictor: Tensor, given: Given, depth: int) -> tuple[Family, Tensor, Given, Tensor]:
        shift, sd, weight = (leading(pt.as_tensor(own), depth) for own in self.standard(given))
        shape: Given = {"sigma": sd * given["sigma"]}
        if "added_sd" in given:
            shape = self._normal.widened(shape, given["added_sd"])
        return self._normal, predictor + shift * given["sigma"], shape, pt.log(weight)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        normal, predictor, shape, log_weight = self.split(predictor, given, max(value.ndim, predictor.ndim) - 1)
        return log_sum(log_weight + normal.log_kernel(value, predictor, shape), 1)

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        normal, predictor, shape, log_weight = self.split(predictor, given, predictor.ndim - 1)
        return log_sum(log_weight + normal.log_mass(predictor, shape), 1)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        (shifts, sds, weights), sigma = self.standard(given), np.asarray(given["sigma"])
        log_masses = np.log(weights) + np.zeros((*predictor.shape, 1))
        if self.truncated:
            log_masses += special.log_ndtr((((predictor - self._normal.edge) / sigma)[..., None] + shifts) / sds)
        which = (log_masses + rng.gumbel(size=log_masses.shape)).argmax(axis=-1)
        return self._normal.draw(predictor + sigma * shifts[which], {"sigma": sigma * sds[which]}, rng)

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        shifts, sds, weights = self.standard(given)
        grid = np.sort((shifts + sds * np.linspace(-7, 7, 400)[:, None]).ravel())
        below = special.ndtr((grid[:, None] - shifts) / sds) @ weights
        return self.natural(predictor + given["sigma"] * np.interp(probability, below, grid))

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        if self.on_log_scale:
            return None
        (shifts, sds, weights), sigma = self.standard(given), pt.as_tensor(given["sigma"])[..., None]
        return pm.NormalMixture.dist(weights, predictor[..., None] + sigma * shifts, sigma * sds)


class Mixture(NormalMixture):
    """Two normals.

    `weight` is the lower component's, `separation` the share of the SD that lies between the two, and `sd_ratio` the
    upper one's SD over the lower one's. Naming the components by their order leaves no mirror image to be found.
    """

    label = "mixture of two normals"

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "weight", "separation", "sd_ratio"

    @property
    def components(self) -> int:
        return 2

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        shapes = {
            "weight": (Distribution("Beta", alpha=2.0, beta=2.0), 0.5 + 0.15 * float(np.sign(rough.skewness)), 1.0),
            "separation": (Distribution("Beta", alpha=2.0, beta=1.5), 0.7, 1.0),
            "sd_ratio": (Distribution("LogNormal", mu=0.0, sigma=0.7), 1.0, np.inf),
        }
        return super().shape_parameters(names, rough, role) + [
            Parameter(names[key], prior, start, lower=0.0, upper=upper, role="internal")
            for key, (prior, start, upper) in shapes.items()
        ]

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        weight, between, ratio = given["weight"], given["separation"], given["sd_ratio"]
        xp, (low, high) = backend(weight, between), np.eye(2)
        odds, within = xp.sqrt(weight / (1 - weight)), xp.sqrt((1 - between**2) / (weight + (1 - weight) * ratio**2))
        return between * (high * odds - low / odds), within * (low + high * ratio), low * weight + high * (1 - weight)


class Flexible(NormalMixture):
    """Three normals that move together, under one number for the `skew` and one for the `tails`.

    At zero and zero it is a normal to within 0.002 of the distribution function. Unlike a free mixture it stays
    identified there, so that its posterior is near normal and quick to sample. The constants minimise the
    Kullback-Leibler divergence from gamma, lognormal, Student t, Laplace, beta and uniform distributions, as they are
    seen through an error of 0.4 SD. A saved fit depends on them, so they may never change.
    """

    label = "flexible mixture of three normals"

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "skew", "tails"

    @property
    def components(self) -> int:
        return 3

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        # An exponential has a skew of about 0.7, and a t with four degrees of freedom has tails of about 1.
        starts = {"skew": 0.2 * float(np.sign(rough.skewness)), "tails": 0.0}
        return super().shape_parameters(names, rough, role) + [
            Parameter(names[key], Distribution("Normal", mu=0.0, sigma=sd), starts[key], 0.4, role="internal")
            for key, sd in (("skew", 0.5), ("tails", 0.7))
        ]

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        skew, tails, side = given["skew"], given["tails"], np.array([-1.0, 0.0, 1.0])
        xp, outer, square = backend(skew, tails), side**2, skew**2
        weights = xp.exp(outer * (np.log(0.25) - 0.85 * tails + 1.5 * square) - side * 1.65 * skew)
        means = side * 1.15 * xp.exp(1.15 * square - 0.9 * tails) + outer * 0.65 * skew
        sds, weights = xp.exp(side * skew + outer * (tails - 0.3 * square)), weights / weights.sum()
        means = means - (weights * means).sum()
        overall = xp.sqrt((weights * (means**2 + sds**2)).sum())
        return means / overall, sds / overall, weights


class LogMixture(Mixture):
    label, on_log_scale = "mixture of two lognormals", True


class LogFlexible(Flexible):
    label, on_log_scale = "flexible mixture of three lognormals", True
