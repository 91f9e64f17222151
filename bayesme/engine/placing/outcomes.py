"""Where an outcome's kernel is highest, as a function of its linear predictor."""

from functools import singledispatch

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import FAR
from bayesme.model.families.counts import Poisson
from bayesme.model.families.family import Family, Given
from bayesme.model.families.logistic import Binomial
from bayesme.model.families.normal import Normal
from bayesme.model.families.student_t import StudentT
from bayesme.model.families.survival import Cox, ProportionalHazards
from bayesme.model.families.uncertain import CensoredNormal

type NewtonStep = tuple[Tensor, Tensor, Tensor]
"""The gradient, minus the Hessian, and the longest step for which they can be trusted."""

_ANY_STEP = 1e300


@singledispatch
def outcome_as_normal(family: Family, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    """Return the predictor that the outcome alone suggests, and its precision, for arrays or tensors.

    In general they are the working response and weight of iteratively reweighted least squares, at a predictor of zero.
    """
    gradient, information = family.derivatives(value, 0 * value, given)
    return gradient / information, information


@outcome_as_normal.register
def _normal_as_normal(family: Normal, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    return family.working(value), 1 / given["sigma"] ** 2


@outcome_as_normal.register
def _count_as_normal(family: Poisson, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    precision = value / (1 + given["dispersion"] * value) if "dispersion" in given else value
    return backend(value).log(value + 0.1), precision


@outcome_as_normal.register
def _binomial_as_normal(family: Binomial, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    failures = given["trials"] - value
    empirical_logit = backend(failures).log((value + 0.5) / (failures + 0.5))
    return empirical_logit, value * failures / given["trials"]


@outcome_as_normal.register
def _event_as_normal(family: ProportionalHazards, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
    if isinstance(family, Cox):
        # An event that was certain says nothing of the predictor.
        value = value * (given["jump"] < FAR)
    return -value * family.log_exposure(given), value


@singledispatch
def newton_step(
    family: Family, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
) -> NewtonStep:
    """Return a step towards the kernel's mode, in a variable that moves the predictor by `gain`."""
    return _bounded_step(family, value, given, predictor, gain)


@newton_step.register
def _jump_first(
    family: Normal | Poisson | Binomial | ProportionalHazards,
    value: Tensor,
    given: Given,
    predictor: Tensor,
    gain: Tensor,
    first: bool,
) -> NewtonStep:
    if first or family.gaussian:
        # Newton's method creeps up an exponential; the outcome's own logarithm gets there at once.
        target, precision = outcome_as_normal(family, value, given)
        return gain * precision * (target - predictor), pt.sqr(gain) * precision, _ANY_STEP
    return _bounded_step(family, value, given, predictor, gain)


@newton_step.register
def _reweighted_step(
    family: StudentT | CensoredNormal, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
) -> NewtonStep:
    # Reweighting at every step, the first too, leaves the nodes where they are if the outcome is an outlier.
    gradient, information = family.derivatives(value, predictor, given)
    return gain * gradient, pt.sqr(gain) * information, _ANY_STEP


def _bounded_step(family: Family, value: Tensor, given: Given, predictor: Tensor, gain: Tensor) -> NewtonStep:
    gradient, information = family.derivatives(value, predictor, given)
    return gain * gradient, pt.sqr(gain) * information, 1.5 / (pt.abs(gain) + 1e-300)
