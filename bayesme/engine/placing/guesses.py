"""Sampled points that do not move with the parameters.

A point that moved across a jump, or from one whole number to the next, would make the likelihood jump too, and leave
it no gradient. So such true values are sampled around a guess that rests on the data alone.
"""

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.engine.integration.nodes import Nodes
from bayesme.engine.integration.quadrature import LOGISTIC_SCALE, truncated_logistic
from bayesme.engine.placing.readings import guess_true_values
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Variable
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings

# The share of a row's points that go to the category which it was read as, beyond that category's usual share.
_TRUST_IN_READING = 0.6


def is_on_lattice(variable: Variable, seen: Seen) -> bool:
    """Return whether a true value is a whole number, or is a whole number away from its reading."""
    return variable.family.whole or (variable.measurement.discrete and seen != Seen.MISSING)


def needs_guess(variable: Variable, seen: Seen) -> bool:
    return is_on_lattice(variable, seen) or variable.dependence.breaks


def guess_categories(variable: Variable, readings: Readings) -> Array:
    """Return the probability with which each row's points take each category, as (rows, categories)."""
    as_read = guess_true_values(variable.measurement, readings, {})
    is_read_as = as_read[:, None] == np.arange(variable.family.classes)
    counts = is_read_as.sum(axis=0) + 2.0
    trust = _TRUST_IN_READING * readings.is_read[:, None]
    return trust * is_read_as + (1 - trust) * counts / counts.sum()


def guess_numbers(variable: Variable, readings: Readings, extent: Extent) -> Array:
    """Return each true value's rough mean and SD given its readings, as (rows, 2), on the scale of the error."""
    measurement = variable.measurement
    guesses = np.tile([extent.mean, extent.sd], (len(readings.raw), 1))
    read = readings.take(readings.is_read)
    if not len(read.raw):
        return guesses
    if isinstance(measurement, NormalError):
        read = measurement.linearised(read)
    learned = {key: np.mean(ends) for key, ends in extent.settings.items()}
    shift, variance = measurement.moments(read.mean, {**read.given, **learned})
    # A censored reading says little, and none says exactly which whole number.
    variance = (
        np.where(measurement.is_censored(read), extent.sd**2, variance / read.count) + 0.1 * variable.family.whole
    )
    reliability = 1.0 if measurement.assigns else extent.sd**2 / (extent.sd**2 + variance)
    means = extent.mean + reliability * (read.mean + shift - extent.mean)
    guesses[readings.is_read] = np.column_stack([means, np.sqrt(reliability * variance)])
    return guesses


def sampled_categories(variable: Variable, probabilities: Tensor, uniforms: Tensor) -> Nodes:
    """Return importance samples of a category. `probabilities` is (categories, rows)."""
    values, probability, cumulative = 0 * uniforms, probabilities[0], probabilities[0]
    for category in range(1, variable.family.classes):
        is_reached = uniforms > cumulative
        values = values + is_reached
        probability = pt.switch(is_reached, probabilities[category], probability)
        cumulative = cumulative + probabilities[category]
    return Nodes(values, -pt.log(probability))


def sampled_whole_numbers(guess: Tensor, origin: Tensor, limits: tuple[Tensor, Tensor], uniforms: Tensor) -> Nodes:
    """Return importance samples of `origin` plus a whole number, from a logistic that is rounded."""
    first = origin + pt.ceil(limits[0] - origin - 1e-9)
    last = origin + pt.floor(limits[1] - origin + 1e-9)
    centre, scale = pt.clip(guess[0], first, last), LOGISTIC_SCALE * guess[1]

    def below(value: Tensor) -> Tensor:
        return pt.sigmoid((value - centre) / scale)

    points, _ = truncated_logistic(uniforms, centre, scale, (first - 0.5, last + 0.5))
    values = pt.clip(origin + pt.round(points - origin), first, last)
    probability = (below(values + 0.5) - below(values - 0.5)) / (below(last + 0.5) - below(first - 0.5))
    return Nodes(values, -pt.log(probability))


def sampled_numbers(variable: Variable, guess: Tensor, limits: tuple[Tensor, Tensor], uniforms: Tensor) -> Nodes:
    """Return importance samples of a continuous true value, from a logistic on the scale of its error."""
    on_log_scale = variable.measurement.on_log_scale
    if on_log_scale:
        limits = variable.family.working(limits[0]), variable.family.working(limits[1])
    points, log_weights = truncated_logistic(uniforms, pt.clip(guess[0], *limits), LOGISTIC_SCALE * guess[1], limits)
    return Nodes(pt.exp(points), log_weights + points) if on_log_scale else Nodes(points, log_weights)
