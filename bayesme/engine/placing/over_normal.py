"""An outcome's kernel, and its mean, integrated over a linear predictor that is normal."""

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal, log_phi, log_sum, stop_gradient
from bayesme.engine.integration.normal import NormalPredictor
from bayesme.engine.integration.peaks import find_peak
from bayesme.engine.integration.quadrature import Noise, Rule
from bayesme.engine.placing.outcomes import NewtonStep, newton_step
from bayesme.model.families.counts import Poisson
from bayesme.model.families.family import Family, Given
from bayesme.model.families.history import AnyCapture, CaptureHistory
from bayesme.model.families.logistic import Odds
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.families.student_t import StudentT
from bayesme.model.families.uncertain import CensoredNormal

type Integral = tuple[Tensor, Tensor]
"""Nodes z of the standardised predictor, and log weights whose exponentials sum to the integral."""


def has_closed_form(family: Family) -> bool:
    """Return whether `over_normal` needs no rule."""
    return isinstance(family, Normal | Odds)


@singledispatch
def over_normal(family: Family, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    """Integrate the kernel over a normal predictor.

    Under a rule with noise, a node that is drawn by weight is a draw of z given the outcome. Under any other, the
    nodes may be None.
    """

    def step(z: Tensor, first: bool) -> NewtonStep:
        return newton_step(family, value, given, predictor.at(z), predictor.gain, first)

    if family.can_be_precise:
        z, log_weights = _nodes_around_mode(rule, step, steps=4)
    else:
        z, log_weights = rule.normal()
    return z, log_weights + family.log_kernel(value, predictor.at(z), given)


def _nodes_around_mode(rule: Rule, step: Callable[[Tensor, bool], NewtonStep], *, steps: int) -> tuple[Tensor, Tensor]:
    """Return nodes and log weights for a standard normal z, around the mode of its product with an outcome's kernel."""
    mode, sd = find_peak(0.0, lambda z: (-z, 1.0), step, steps=steps)
    z, log_weights = rule.around(mode, sd)
    return z, log_weights + log_normal(z, 0.0, 1.0)


@over_normal.register
def _normal(family: Normal, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    sd = pt.sqrt(predictor.variance + pt.sqr(given["sigma"]))
    log_density = family.log_kernel(value, predictor.mean, {**given, "sigma": sd})
    if rule.noise is None:
        return None, log_density
    residual = (family.working(value) - predictor.mean) / sd
    if isinstance(family, CensoredNormal):
        residual = draw_if_censored(residual, given["side"], rule.noise)
    return (predictor.gain * residual + given["sigma"] * rule.noise.normal()) / sd, log_density


def draw_if_censored(value: Tensor, side: Tensor, noise: Noise) -> Tensor:
    """Return a standard normal that is below `value` where `side` is 1, above it where that is -1, and else equal."""
    limit = side * value
    probability = pt.exp(log_phi(pt.maximum(limit, -30.0))) * noise.uniform()
    below = -np.sqrt(2) * pt.erfcinv(2 * probability) + pt.minimum(limit + 30, 0)
    return pt.switch(side, side * below, value)


@over_normal.register
def _odds(family: Odds, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    z = None if rule.noise is None else value * predictor.gain + rule.noise.normal()
    return z, family.log_kernel(value, predictor.mean + 0.5 * predictor.variance, given)


@over_normal.register
def _student_t(family: StudentT, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    """Integrate the t as a normal whose precision has a gamma factor.

    The nodes are for the factor's log, and the rest is exact.
    """
    half_nu = given["nu"] / 2
    variance = pt.sqr(given["sigma"])
    squared_residual = pt.sqr(value - predictor.mean)

    def given_factor(log_factor: Tensor, rule: Rule) -> Integral:
        sd = given["sigma"] * pt.exp(-log_factor / 2)
        z, log_density = over_normal(Normal(), value, predictor, {"sigma": sd}, rule)
        return z, log_density + _log_gamma_of_log(log_factor, half_nu)

    # A large residual is the doing of either the true value or the t's tail. EM starts from the likelier.
    noiseless_rule = replace(rule, noise=None)
    log_outlier_factor = pt.log((2 * half_nu + 1) / (2 * half_nu + squared_residual / variance))
    _, as_outlier = given_factor(log_outlier_factor, noiseless_rule)
    _, as_usual = given_factor(0 * half_nu, noiseless_rule)
    factor = pt.exp(log_outlier_factor * (as_outlier > as_usual))
    for _ in range(2):
        noise_share = variance / (variance + factor * predictor.variance)
        expected_square = noise_share * (noise_share * squared_residual + predictor.variance)
        factor = (2 * half_nu + 1) / (2 * half_nu + expected_square / variance)

    shape = stop_gradient(half_nu + noise_share / 2)
    steps, log_weights = rule.around(0.0, 1 / pt.sqrt(shape))
    z, log_density = given_factor(pt.clip(steps + stop_gradient(pt.log(factor)), -200, 200), rule)
    # The rule is rescaled to be exact for the gamma that the integrand resembles.
    return z, log_weights + log_density - log_sum(log_weights + _log_gamma_of_log(steps, shape), 1)


def _log_gamma_of_log(log_value: Tensor, shape: Tensor) -> Tensor:
    """Return the log density of the log of a gamma variable whose mean is one."""
    return shape * (pt.log(shape) + log_value - pt.exp(log_value)) - pt.gammaln(shape)


@over_normal.register
def _history(family: CaptureHistory, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    gain = pt.atleast_Nd(predictor.gain, n=2)
    longest_step = 2 / pt.abs(gain).max(axis=-2, keepdims=True).clip(0.1, 1e9)

    def step(z: Tensor, first: bool) -> NewtonStep:
        probability = pt.sigmoid(family.log_odds(predictor.mean if first else predictor.at(z), given))
        expected = given["trials"] * probability
        gradient = gain * (value - expected)
        information = pt.sqr(gain) * expected * (1 - probability)
        return gradient.sum(axis=-2, keepdims=True), information.sum(axis=-2, keepdims=True), longest_step

    z, log_weights = _nodes_around_mode(rule, step, steps=2)
    return z, log_weights + family.log_kernel(value, predictor.at(z), given)


@over_normal.register
def _any_capture(family: AnyCapture, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> Integral:
    history = family.history
    gain = pt.atleast_Nd(predictor.gain, n=2).mean(axis=-2, keepdims=True)
    if history.varying:
        log_total_odds = log_sum(pt.moveaxis(predictor.mean, -2, 0), 1)[..., None, :]
    else:
        log_total_odds = predictor.mean + np.log(history.occasions)
    # Where few are seen, they are those far out in the catchable tail.
    centre = stop_gradient(gain * pt.minimum(1, pt.maximum(-log_total_odds, 0) / (pt.sqr(gain) + 1)))
    z, log_weights = rule.standard()
    z = z + centre
    terms = pt.exp(log_weights + log_normal(z, 0.0, 1.0)) * history.probability_caught(predictor.at(z))
    return None, pt.log(terms.sum(axis=0) + 1e-300)


@singledispatch
def mean_over_normal(family: Family, predictor: NormalPredictor, given: Given, rule: Rule) -> Tensor:
    """Return the outcome's mean, averaged over the predictor."""
    z, log_weights = rule.normal()
    weights, at_nodes = pt.exp(log_weights), family.mean(predictor.at(z), given)
    if family.mean_by_category:
        return [(weights * of_category).sum(axis=0) for of_category in at_nodes]
    return (weights * at_nodes).sum(axis=0)


@mean_over_normal.register
def _exponential_mean(
    family: LogNormal | Odds | Poisson, predictor: NormalPredictor, given: Given, rule: Rule
) -> Tensor:
    return family.mean(predictor.mean + 0.5 * predictor.variance, given)
