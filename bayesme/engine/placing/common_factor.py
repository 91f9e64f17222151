"""The density of a factor that multiplies all of a pool's members, given their proportions. It is in NumPy."""

from functools import singledispatch

import numpy as np
from scipy import special

from bayesme.base.arrays import Array
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI
from bayesme.model.families.family import Family, Given
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.normal import LogNormal


@singledispatch
def log_common_factor(family: Family, members: Array, predictor: Array, given: Given, axis: int) -> tuple[Array, Array]:
    """Return the log density of the factor's log, as its maximum and how far these members fall short of that.

    There is no general rule, so a family of positive values must register one to be pooled.
    """
    raise NotImplementedError


@log_common_factor.register
def _gamma(family: Gamma, members: Array, predictor: Array, given: Given, axis: int) -> tuple[Array, Array]:
    shape = members.shape[axis] / given["sigma"] ** 2
    ratio = (members / family.mean(predictor, given)).mean(axis=axis)
    return shape * np.log(shape) - shape - special.gammaln(shape), shape * (ratio - 1 - np.log(ratio))


@log_common_factor.register
def _lognormal(family: LogNormal, members: Array, predictor: Array, given: Given, axis: int) -> tuple[Array, Array]:
    sd = given["sigma"] / np.sqrt(members.shape[axis])
    return -np.log(sd) - HALF_LOG_TWO_PI, 0.5 * ((np.log(members) - predictor).mean(axis=axis) / sd) ** 2
