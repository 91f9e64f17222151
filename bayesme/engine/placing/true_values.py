"""Where a family puts a true value, before its readings and the outcome are seen."""

from functools import singledispatch

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal
from bayesme.model.families.classes import Categories, TwoClasses
from bayesme.model.families.counts import Poisson
from bayesme.model.families.family import Family, Given
from bayesme.model.families.normal import Normal

# The most points over which a true value that is never read is averaged.
UNREAD_POINTS = 40


@singledispatch
def approximate_mean_and_sd(family: Family, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    """Return the approximate mean and SD on the working scale. A family with no `sigma` must register its own."""
    return predictor, given["sigma"]


@approximate_mean_and_sd.register
def _count_mean_and_sd(family: Poisson, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    mean = pt.exp(predictor)
    return mean, pt.sqrt(mean + given.get("dispersion", 0) * pt.sqr(mean) + 1)


@approximate_mean_and_sd.register
def _category_mean_and_sd(family: Categories, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    return np.float64((family.classes - 1) / 2), np.float64(1)


@singledispatch
def log_working_density(family: Family, working: Tensor, predictor: Tensor, given: Given) -> Tensor:
    """Return the log density of a value on the working scale, before any truncation."""
    value = family.natural(working)
    total = family.log_kernel(value, predictor, given) + family.log_constant(value, given)
    return total + working if family.on_log_scale else total


@log_working_density.register
def _normal_working_density(family: Normal, working: Tensor, predictor: Tensor, given: Given) -> Tensor:
    return log_normal(working, predictor, given["sigma"])


def unread_points(family: Family, given: Given) -> tuple[Tensor, Tensor]:
    """Return values and weights that average over a true value that is never read, and whose predictor is zero."""
    if isinstance(family, TwoClasses):
        return pt.as_tensor(np.arange(2.0)), pt.stack([1 - given["share"], given["share"]])
    assert isinstance(family, Normal)
    nodes, weights = special.roots_hermitenorm(UNREAD_POINTS)
    return family.natural(given["sigma"] * nodes), pt.as_tensor(weights / weights.sum())
