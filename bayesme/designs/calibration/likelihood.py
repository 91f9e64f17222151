"""Each person's or matched set's log-likelihood, with the true exposures integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import cancelling, log_normal, log_sum
from bayesme.designs.calibration.integrand import Exposures, LogFactor, Structure
from bayesme.integration.quadrature import Rule


def logistic(outcome: Tensor) -> LogFactor:
    return lambda log_odds: -pt.softplus((1 - 2 * outcome) * log_odds)


def log_case_sets(log_odds: Tensor, present: Tensor, cases: Tensor, most: int) -> Tensor:
    """The log of the sum, over every way to choose `cases` of a set's members, of the product of their odds.

    Arrays end in (members, sets). After step k, `ways` holds that sum for k cases among the members so far.
    """
    log_odds = log_odds - 1e4 * (1 - present)
    top = cancelling(log_odds.max(axis=-2, keepdims=True))
    odds, scale = pt.exp(log_odds - top), top[..., 0, :]
    terms, total, result = odds, 0.0, 0.0
    for count in range(1, most + 1):
        size = pt.maximum(terms.sum(axis=-2, keepdims=True), 1e-300)
        total = total + scale + pt.log(size[..., 0, :])
        result = result + pt.eq(cases, count) * total
        if count < most:
            ways = pt.cumsum(terms / size, axis=-2)
            terms = odds * pt.concatenate([pt.zeros_like(ways[..., :1, :]), ways[..., :-1, :]], axis=-2)
    return result


@dataclass(frozen=True)
class PersonLogLikelihood:
    structure: Structure

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        people = Exposures(self.structure, values, inputs)
        return people.log_joint(people.mean, logistic(inputs["outcome"].T))[0]


@dataclass(frozen=True)
class SetLogLikelihood:
    """The retrospective likelihood: controls' true values are normal about the set's own level, and cases' are
    those tilted by their odds. It holds at any prevalence."""

    structure: Structure
    most_cases: int
    large: bool
    """The cases' tilt can move the set's level by several of its SDs."""
    common_slope: bool

    def given_level(self, people: Exposures, inputs: Mapping[str, Tensor], level: Tensor) -> Tensor:
        """For levels of (..., sets)."""
        mean, outcome = people.mean + level[..., None, :], inputs["outcome"].T
        if people.is_line:
            density, centre, sd = people.given_readings(mean)
            members = density + outcome * people.tilt(centre, sd)
        else:
            members = people.log_joint(mean, lambda log_odds: outcome * log_odds)
        odds = people.tilt(mean, people.sd)
        present = inputs["present"].T
        return (members * present).sum(axis=-2) - log_case_sets(odds, present, inputs["cases"], self.most_cases)

    def level_peak(self, people: Exposures, values: Values, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Where the set's level lies, and how closely; exactly so, for a common slope."""
        variance = pt.sqr(people.sd)
        if self.structure.logged:
            peak, width = people.peak(people.mean)
            weights = pt.maximum(1 - pt.sqr(width) / variance, 0) / variance
            pulls = (peak - people.mean) / variance
        else:
            weights = people.precision / (1 + people.precision * variance)
            shift = inputs["outcome"].T * people.parts[1] * variance if people.is_line else 0
            pulls = weights * (people.reading - people.mean - shift)
        precision = weights.sum(axis=0) + 1 / pt.sqr(values["set_sd"])
        centre, width = pulls.sum(axis=0) / precision, 1 / pt.sqrt(precision)
        if self.large and not self.common_slope:
            levels = centre + width * np.array([[-1.0], [1.0]])
            sides = self.given_level(people, inputs, levels) + log_normal(levels, 0.0, values["set_sd"])
            centre = centre + width * (sides[1] - sides[0]) / 2
        return centre, width

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        people = Exposures(self.structure, values, inputs)
        centre, width = self.level_peak(people, values, inputs)
        if self.common_slope:
            volume = pt.log(width / values["set_sd"]) - 0.5 * pt.sqr(centre / values["set_sd"])
            return self.given_level(people, inputs, centre) + volume
        levels, log_weights = Rule(inputs["levels"], 0).around(centre, width)
        return log_sum(
            log_weights + log_normal(levels, 0.0, values["set_sd"]) + self.given_level(people, inputs, levels)
        )


@dataclass(frozen=True)
class Risk:
    """A person's probability of being a case; in matched sets, their odds against the average person's."""

    structure: Structure
    matched: bool

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        people = Exposures(self.structure, values, inputs)
        if self.matched:
            people.sd = pt.sqrt(pt.sqr(people.sd) + pt.sqr(values["set_sd"]))
        factor = (lambda log_odds: log_odds) if self.matched else logistic(np.float64(1))
        return pt.exp(people.log_joint(people.mean, factor) - people.log_readings(people.mean))[0]
