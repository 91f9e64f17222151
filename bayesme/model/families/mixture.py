"""Mixtures of normals, written by their overall mean and SD, which the data fix well, and a few numbers for the shape.

Every closed form of the normal holds for each component.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, leading, log_sum
from bayesme.model.families.family import Continuous, Family, Given
from bayesme.model.families.normal import LogNormal, Normal


class NormalMixture(Continuous):
    gaussian = True

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' means, SDs and weights, as vectors, for an overall mean of zero and SD of one."""
        raise NotImplementedError

    @property
    def _normal(self) -> Normal:
        """The family of one component."""
        family = LogNormal if self.on_log_scale else Normal
        return family(self.lower, self.whole)

    def widened(self, given: Given, sd: Tensor) -> Given:
        return {**given, "added_sd": sd}

    def split(self, predictor: Tensor, given: Given, depth: int) -> tuple[Family, Tensor, Given, Tensor]:
        """Return the components along a new node axis: their family, predictor, shape and log weight."""
        shift, sd, weight = (leading(pt.as_tensor(vector), depth) for vector in self.standard(given))
        shape: Given = {"sigma": sd * given["sigma"]}
        if "added_sd" in given:
            shape = self._normal.widened(shape, given["added_sd"])
        return self._normal, predictor + shift * given["sigma"], shape, pt.log(weight)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        depth = max(value.ndim, predictor.ndim) - 1
        if self.whole or "added_sd" in given:
            normal, predictor, shape, log_weight = self.split(predictor, given, depth)
            return log_sum(log_weight + normal.log_kernel(value, predictor, shape), 1)
        # The same, with the least work for each component.
        means, sds, weights = (leading(pt.as_tensor(vector), depth) for vector in self.standard(given))
        working = self.working(value)
        residual = (working - predictor) / given["sigma"]
        log_density = log_sum(pt.log(weights / sds) + (-0.5 / pt.sqr(sds)) * pt.sqr(residual - means), 1)
        log_density = log_density - (pt.log(given["sigma"]) + HALF_LOG_TWO_PI)
        return log_density - working if self.on_log_scale else log_density

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        normal, predictor, shape, log_weight = self.split(predictor, given, predictor.ndim - 1)
        return log_sum(log_weight + normal.log_mass(predictor, shape), 1)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        shifts, sds, weights = self.standard(given)
        sigma = np.asarray(given["sigma"])
        log_masses = np.log(weights) + np.zeros((*predictor.shape, 1))
        if self.truncated:
            above_edge = (predictor - self._normal.edge) / sigma
            log_masses += special.log_ndtr((above_edge[..., None] + shifts) / sds)
        component = (log_masses + rng.gumbel(size=log_masses.shape)).argmax(axis=-1)
        return self._normal.draw(predictor + sigma * shifts[component], {"sigma": sigma * sds[component]}, rng)

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        shifts, sds, weights = self.standard(given)
        grid = np.sort((shifts + sds * np.linspace(-7, 7, 400)[:, None]).ravel())
        cumulative = special.ndtr((grid[:, None] - shifts) / sds) @ weights
        return self.natural(predictor + given["sigma"] * np.interp(probability, cumulative, grid))

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        if self.on_log_scale:
            return None
        shifts, sds, weights = self.standard(given)
        sigma = pt.as_tensor(given["sigma"])[..., None]
        return pm.NormalMixture.dist(weights, predictor[..., None] + sigma * shifts, sigma * sds)


class Mixture(NormalMixture):
    """Two normals.

    `weight` is the lower component's, `separation` the share of the SD that lies between the two, and `sd_ratio` the
    upper one's SD over the lower one's. Naming the components by their order leaves no mirror image to be found.
    """

    label = "mixture of two normals"
    components = 2

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "weight", "separation", "sd_ratio"

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        weight, separation, ratio = given["weight"], given["separation"], given["sd_ratio"]
        xp = backend(weight, separation)
        low, high = np.eye(2)
        root_odds = xp.sqrt(weight / (1 - weight))
        lower_sd = xp.sqrt((1 - separation**2) / (weight + (1 - weight) * ratio**2))
        means = separation * (high * root_odds - low / root_odds)
        sds = lower_sd * (low + high * ratio)
        return means, sds, low * weight + high * (1 - weight)


class Flexible(NormalMixture):
    """Three normals that move together, under one number for the `skew` and one for the `tails`.

    At zero and zero it is a normal to within 0.002 of the distribution function. Unlike a free mixture it stays
    identified there, so that its posterior is near normal and quick to sample. The constants minimise the
    Kullback-Leibler divergence from gamma, lognormal, Student t, Laplace, beta and uniform distributions, as they are
    seen through an error of 0.4 SD. A saved fit depends on them, so they may never change.
    """

    label = "flexible mixture of three normals"
    components = 3

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "skew", "tails"

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        skew, tails = given["skew"], given["tails"]
        xp = backend(skew, tails)
        side = np.array([-1.0, 0.0, 1.0])
        is_outer = side**2
        squared_skew = skew**2
        weights = xp.exp(is_outer * (np.log(0.25) - 0.85 * tails + 1.5 * squared_skew) - side * 1.65 * skew)
        weights = weights / weights.sum()
        means = side * 1.15 * xp.exp(1.15 * squared_skew - 0.9 * tails) + is_outer * 0.65 * skew
        means = means - (weights * means).sum()
        sds = xp.exp(side * skew + is_outer * (tails - 0.3 * squared_skew))
        overall_sd = xp.sqrt((weights * (means**2 + sds**2)).sum())
        return means / overall_sd, sds / overall_sd, weights


# The four normals of `Smooth`, from left to right: which side each is on, and whether it is an outer one.
_SIDE = np.array([-1.0, -1.0, 1.0, 1.0])
_IS_OUTER = np.array([1.0, 0.0, 0.0, 1.0])
# These come from scripts/make_smooth_shape.py. A saved fit depends on them, so they may never change.
# By 1, tails, |tails| and skew**2: the logs of the outer weights, the middle gap, the outer gaps and the outer SDs.
SYMMETRIC = np.array(
    [[-1.69, 0.22, 0.23, 0.04], [1.15, -2.39, -0.99, 2.46], [-2.7, -1.41, -1.91, -1.86], [1.88, -0.28, 0.36, 0.46]]
)
# By skew and skew * tails, on the right: the logs of the inner and outer weights, the outer gap, and the two SDs.
ASYMMETRIC = np.array([[-0.36, -1.92, 0.48, 0.45, 1.36], [0.62, -0.06, -0.21, 0.54, 0.85]])


def four_normals(
    skew: Tensor, tails: Tensor, symmetric: Array = SYMMETRIC, asymmetric: Array = ASYMMETRIC
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means, SDs and weights of the components of `Smooth`, for an overall mean of zero and SD of one."""
    xp = backend(skew, tails)
    # This is a rounded absolute value, so that heavy tails and two humps can each take their own course.
    extremity = xp.sqrt(tails * tails + 0.25) - 0.5
    even = symmetric[0] + tails * symmetric[1] + extremity * symmetric[2] + skew * skew * symmetric[3]
    odd = skew * (asymmetric[0] + tails * asymmetric[1])
    is_inner = 1 - _IS_OUTER
    weights = xp.exp(_IS_OUTER * even[0] + (_SIDE * is_inner) * odd[0] + (_SIDE * _IS_OUTER) * odd[1])
    weights = weights / weights.sum()
    means = _SIDE * (xp.exp(even[1]) / 2 + _IS_OUTER * xp.exp(even[2] + _SIDE * odd[2]))
    means = means - (weights * means).sum()
    sds = xp.exp(_IS_OUTER * even[3] + (_SIDE * is_inner) * odd[3] + (_SIDE * _IS_OUTER) * odd[4])
    overall_sd = xp.sqrt((weights * (means * means + sds * sds)).sum())
    return means / overall_sd, sds / overall_sd, weights


class Smooth(NormalMixture):
    """The default shape: four normals that move together, under one number for the `skew` and one for the `tails`.

    At zero and zero it is all but a normal, and is identified there, so that its posterior is quick to sample. As
    `tails` falls the shape flattens, and then parts into two humps, whose sizes `skew` sets.
    """

    label = "smooth mixture of four normals"
    components = 4

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "skew", "tails"

    def standard(self, given: Given) -> tuple[Tensor, Tensor, Tensor]:
        return four_normals(given["skew"], given["tails"])


class LogSmooth(Smooth):
    label = "smooth mixture of four lognormals"
    on_log_scale = True


class LogMixture(Mixture):
    label = "mixture of two lognormals"
    on_log_scale = True


class LogFlexible(Flexible):
    label = "flexible mixture of three lognormals"
    on_log_scale = True
