"""Draws of each person's true exposure, given the parameters and everything observed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import log_normal
from bayesme.designs.calibration.integrand import Exposures, LogFactor
from bayesme.designs.calibration.likelihood import PersonLogLikelihood, SetLogLikelihood, logistic
from bayesme.integration.quadrature import Noise, Rule


class _MemberNoise:
    """A uniform for each member. The first two rows are left for the set."""

    def __init__(self, inputs: Mapping[str, Tensor]) -> None:
        self._rows, self._used = inputs["noise"][2:], 0

    def uniform(self) -> Tensor:
        self._used += 1
        return self._rows[self._used - 1 :: 2]


def _pick(log_weights: Tensor, values: Sequence[Tensor], uniform: Tensor) -> Tensor:
    flat = (-1, uniform.size)
    (chosen,) = draw_node(
        log_weights.reshape(flat), [pt.second(log_weights, values).reshape(flat)], uniform.reshape((-1,))
    )
    return chosen.reshape((uniform.shape[0], uniform.shape[1]))


def _within_category(people: Exposures, centre: Tensor, sd: Tensor, factor: LogFactor, uniform: Tensor) -> Tensor:
    """By inverting the distribution function, which is the normal's stretched by a constant in each category."""
    chances = people.chances(centre, sd)
    masses = [chance * pt.exp(factor(people.parts[k])) for k, chance in enumerate(chances)]
    left, below = uniform * pt.add(*masses), 0.0
    for chance, mass in zip(chances, masses, strict=True):
        below, left = below + chance * pt.clip(left / (mass + 1e-300), 0, 1), left - mass
    return centre - np.sqrt(2) * sd * pt.erfcinv(2 * pt.clip(below, 1e-16, 1 - 1e-16))


@dataclass(frozen=True)
class TrueExposures:
    """Gives (members, sets), from 2 + 2 * members rows of noise and rules that are made to be shifted."""

    likelihood: PersonLogLikelihood | SetLogLikelihood

    def _level(self, unit: SetLogLikelihood, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        steady = {**inputs, "line": inputs["steady_line"], "interval": inputs["steady_interval"]}
        people, noise = Exposures(unit.structure, values, steady), Noise(inputs)
        centre, width = unit.level_peak(people, values, steady)
        if unit.common_slope:
            return centre + width * noise.normal()
        levels, log_weights = Rule(inputs["levels"], 0, noise).around(centre, width)
        log_weights = log_weights + log_normal(levels, 0.0, values["set_sd"]) + unit.given_level(people, steady, levels)
        return draw_node(log_weights, [levels], noise.uniform())[0]

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        unit, noise, outcome = self.likelihood, _MemberNoise(inputs), inputs["outcome"].T
        people, matched = Exposures(unit.structure, values, inputs, noise), isinstance(unit, SetLogLikelihood)
        mean = people.mean + (self._level(unit, values, inputs) if isinstance(unit, SetLogLikelihood) else 0)
        factor = (lambda log_odds: outcome * log_odds) if matched else logistic(outcome)
        if unit.structure.logged and unit.structure.categories:
            true, log_weights = people.logged_cells(mean, people.peak(mean))
            return _pick(log_weights + factor(people.parts), true, noise.uniform())
        if unit.structure.logged:
            true, log_weights = people.logged_nodes(mean, people.peak(mean))
        else:
            _, centre, sd = people.given_readings(mean)
            if unit.structure.categories:
                return _within_category(people, centre, sd, factor, noise.uniform())
            if matched and people.is_line:
                return centre + sd * (outcome * people.parts[1] * sd - np.sqrt(2) * pt.erfcinv(2 * noise.uniform()))
            true, log_weights = people.normal_nodes(centre, sd)
        return _pick(log_weights + factor(people.log_odds(true)), true, noise.uniform())
