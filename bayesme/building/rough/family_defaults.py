"""The default priors and starting values of a family's parameters.

A new family that has shape parameters, or a link that is not the identity, adds a case here.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.defaults import PRIOR_WIDTH, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.engine.integration.pool_points import LEAST_NU
from bayesme.model.families.counts import NegativeBinomial, Poisson
from bayesme.model.families.family import Continuous, Family, Given
from bayesme.model.families.logistic import Binomial, Multinomial
from bayesme.model.families.mixture import Flexible, Mixture, Smooth
from bayesme.model.families.ordinal import Ordinal
from bayesme.model.families.student_t import StudentT
from bayesme.model.families.survival import Cox, ProportionalHazards, Weibull


@dataclass(frozen=True)
class ShapeEstimates:
    """Rough estimates, from which a family's shape parameters take their starts and the scale of their priors."""

    sd: float
    largest_sd: float
    """The SD is unlikely to be much above this."""
    dispersion: float = 0.0
    skewness: float = 0.0
    nu: float = 6.0


def shape_parameters(family: Family, names: Mapping[str, str], estimates: ShapeEstimates, role: str) -> list[Parameter]:
    """Return the shape parameters with their default priors. `names` gives the name for each of the family's keys."""
    match family:
        case Continuous():
            return _continuous_parameters(family, names, estimates, role)
        case NegativeBinomial():
            prior = Distribution("Exponential", lam=1.0)
            return [Parameter(names["dispersion"], prior, max(estimates.dispersion, 0.01), lower=0.0, role=role)]
        case Weibull():
            prior = Distribution("LogNormal", mu=0.0, sigma=1.0)
            return [Parameter(names[key], prior, 1.0, lower=0.0, role=role) for key in family.keys]
        case Cox():
            widths = [PRIOR_WIDTH / (k + 1) for count in family.terms for k in range(count)]
            return [
                Parameter(names[key], Distribution("Normal", mu=0.0, sigma=width), 0.0, 0.5, role="internal")
                for key, width in zip(family.keys, widths, strict=True)
            ]
    return []


def _continuous_parameters(
    family: Continuous, names: Mapping[str, str], estimates: ShapeEstimates, role: str
) -> list[Parameter]:
    """Return the scale, followed by any parameters of the shape."""
    scale = estimates.sd
    skew_sign = float(np.sign(estimates.skewness))
    shape = []
    match family:
        case StudentT():
            # With six degrees of freedom, the variance is 1.5 times the square of the scale.
            scale = estimates.sd / np.sqrt(1.5)
            prior = Distribution("Gamma", alpha=2.0, beta=0.1)
            shape = [Parameter(names["nu"], prior, estimates.nu, lower=LEAST_NU, role=role)]
        case Mixture():
            shape = _mixture_shape(names, skew_sign)
        case Smooth():
            shape = _smooth_shape(names, estimates.skewness)
        case Flexible():
            shape = _flexible_shape(names, skew_sign)
    return [sd_parameter(names["sigma"], scale, estimates.largest_sd, role), *shape]


def _mixture_shape(names: Mapping[str, str], skew_sign: float) -> list[Parameter]:
    weight = Distribution("Beta", alpha=2.0, beta=2.0)
    separation = Distribution("Beta", alpha=2.0, beta=1.5)
    sd_ratio = Distribution("LogNormal", mu=0.0, sigma=0.7)
    return [
        Parameter(names["weight"], weight, 0.5 + 0.15 * skew_sign, lower=0.0, upper=1.0, role="internal"),
        Parameter(names["separation"], separation, 0.7, lower=0.0, upper=1.0, role="internal"),
        Parameter(names["sd_ratio"], sd_ratio, 1.0, lower=0.0, role="internal"),
    ]


def _smooth_shape(names: Mapping[str, str], skewness: float) -> list[Parameter]:
    # An exponential has a skew of 0.8; a t with four degrees of freedom has tails of 0.5, and two clear humps of -0.7.
    skew = Distribution("Normal", mu=0.0, sigma=0.6)
    tails = Distribution("Normal", mu=0.0, sigma=0.5)
    return [
        Parameter(names["skew"], skew, 0.25 * float(np.sign(skewness)), 0.3, role="internal"),
        Parameter(names["tails"], tails, 0.0, 0.3, role="internal"),
    ]


def _flexible_shape(names: Mapping[str, str], skew_sign: float) -> list[Parameter]:
    # An exponential has a skew of about 0.7, and a t with four degrees of freedom has tails of about 1.
    return [
        Parameter(names["skew"], Distribution("Normal", mu=0.0, sigma=0.5), 0.2 * skew_sign, 0.4, role="internal"),
        Parameter(names["tails"], Distribution("Normal", mu=0.0, sigma=0.7), 0.0, 0.4, role="internal"),
    ]


def typical(family: Family, value: Array, given: Given, offset: Array) -> tuple[list[float], float]:
    """Return each of an outcome's linear predictors when there are no covariates, and the size of a large change."""
    match family:
        case Poisson():
            return [float(np.log(value.sum()) - np.logaddexp.reduce(offset))], 1.0
        case Binomial():
            failures = family.trials(given) - value
            return [float(np.log(value.sum() / failures.sum()) - offset.mean())], 1.0
        case Multinomial():
            counts = np.bincount(value.astype(int))
            return list(np.log(counts[1:] / counts[0])), 1.0
        case ProportionalHazards() | Ordinal():
            # The levels are set apart: by `Survival.with_levels`, or in the thresholds.
            return [0.0], 1.0
    return [float(np.mean(value - offset))], float(np.std(value - offset) or np.std(value))
