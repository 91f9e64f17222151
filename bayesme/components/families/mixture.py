"""Two normals, written by their overall mean and SD, which the data fix well, and three numbers for the shape.

`weight` is the lower component's, `separation` the share of the SD that lies between the two, and `sd_ratio` the upper
one's SD over the lower one's. Naming the components by their order leaves no mirror image to be found.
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
from bayesme.components.families.family import Continuous, Family, Given, ShapeEstimates
from bayesme.components.families.normal import Normal


class Mixture(Continuous):
    label, gaussian = "mixture of two normals", True

    @property
    def keys(self) -> tuple[str, ...]:
        return "sigma", "weight", "separation", "sd_ratio"

    @property
    def components(self) -> int:
        return 2

    @property
    def _normal(self) -> Normal:
        return Normal(self.lower, self.whole)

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

    def _parts(self, given: Given) -> list[list[Tensor]]:
        """Return the two shifts, the two SDs and the two weights."""
        weight, between = given["weight"], given["sigma"] * given["separation"]
        xp = backend(weight, between)
        odds = xp.sqrt(weight / (1 - weight))
        within = xp.sqrt((given["sigma"] ** 2 - between**2) / (weight + (1 - weight) * given["sd_ratio"] ** 2))
        return [[-between / odds, between * odds], [within, within * given["sd_ratio"]], [weight, 1 - weight]]

    def split(self, predictor: Tensor, given: Given, depth: int) -> tuple[Family, Tensor, Given, Tensor]:
        first = leading(pt.as_tensor(np.array([1.0, 0.0])), depth)
        shift, sd, weight = (first * low + (1 - first) * high for low, high in self._parts(given))
        return self._normal, predictor + shift, {"sigma": sd}, pt.log(weight)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        normal, predictor, shape, log_weight = self.split(predictor, given, max(value.ndim, predictor.ndim) - 1)
        return log_sum(log_weight + normal.log_kernel(value, predictor, shape), 1)

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        normal, predictor, shape, log_weight = self.split(predictor, given, predictor.ndim - 1)
        return log_sum(log_weight + normal.log_mass(predictor, shape), 1)

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        shifts, sds, weights = self._parts(given)
        log_masses = [
            np.log(weight) + special.log_ndtr((predictor + shift - self._normal.edge) / sd)
            for shift, sd, weight in zip(shifts, sds, weights, strict=True)
        ]
        low = rng.logistic(size=predictor.shape) < log_masses[0] - log_masses[1]
        return self._normal.draw(predictor + np.where(low, *shifts), {"sigma": np.where(low, *sds)}, rng)

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        shifts, sds, weights = map(pt.stack, self._parts(given))
        return pm.NormalMixture.dist(weights, predictor[..., None] + shifts, sds)
