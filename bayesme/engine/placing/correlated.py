"""The readings of true values whose errors are correlated, as one summary for each given the true values before it.

The correlations add a quadratic in the true values to the log density that independent errors would have. Completing
the square, from the last true value to the first, leaves each a normal summary whose reading moves with the earlier
ones. So every rule that serves independent errors serves these.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.engine.context import Context, add_prefix, with_prefix
from bayesme.engine.structure import Structure, Variable
from bayesme.model.measurement.correlation import Regression, can_pair, regressions
from bayesme.model.measurement.normal_density import TINY
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings, widened


def _normal_error(variable: Variable) -> NormalError:
    assert isinstance(variable.measurement, NormalError)
    return variable.measurement


def correlated_inputs(structure: Structure, readings: Mapping[str, Readings]) -> dict[str, Array]:
    """Return the arrays over rows that `link_readings` reads. A censored reading's error is taken as independent."""
    members = [(variable, readings[variable.name]) for variable in structure.correlated if variable.name in readings]
    replicates = max((own.raw.shape[1] for _, own in members), default=0)
    inputs: dict[str, Array] = {}
    for variable, own in members:
        measurement = _normal_error(variable)
        arrays = measurement.arrays_by_reading(own) | {"paired": 1.0 * (can_pair(measurement, own) & ~own.at_limit)}
        by_cell = {
            key: widened(array, replicates, key == "given_sd") for key, array in arrays.items() if array.ndim > 1
        }
        inputs |= add_prefix(variable.paired_prefix, by_cell)
    return inputs


@dataclass(frozen=True)
class Link:
    """A summary of one true value's readings, whose reading moves with the true values before it."""

    summary: NormalSummary
    slopes: Mapping[Variable, Tensor] = field(default_factory=dict)
    origins: Mapping[Variable, Tensor] = field(default_factory=dict)

    def shift(self, true: Sequence[Tensor]) -> Tensor:
        """Return how far the reading moves at these true values, which are by feature."""
        distances = {
            other: _normal_error(other).working(true[other.index]) - self.origins[other] for other in self.slopes
        }
        return sum((slope * distances[other] for other, slope in self.slopes.items()), 0.0)

    def given(self, true: Sequence[Tensor]) -> NormalSummary:
        return replace(self.summary, reading=self.summary.reading + self.shift(true))


@dataclass(frozen=True)
class Member:
    """One true value among those whose errors are correlated."""

    variable: Variable
    origin: Tensor
    """Its value on the error's scale, or if that is uncertain a point near it."""
    summary: NormalSummary | None = None
    """If it is uncertain, its readings as they would be with independent errors."""
    is_uncertain: Tensor = 1.0
    """0 in any rows that know it after all."""


@dataclass(frozen=True)
class _Cells:
    """A member's readings, as (replicates, rows). Each array is zero where a reading is not paired."""

    is_paired: Tensor
    errors: Tensor
    """In SDs, at the member's origin."""
    gains: Tensor
    """How fast those fall as the true value rises."""

    @classmethod
    def of(cls, context: Context, member: Member) -> "_Cells":
        measurement = _normal_error(member.variable)
        row = {key: array.T for key, array in with_prefix(member.variable.paired_prefix, context.inputs).items()}
        readings = measurement.readings_in_graph(row, measurement.settings(context.values, row))
        origin = member.origin[..., None, :]
        weights = row["paired"] / measurement.sd_at(origin, readings.settings)
        errors = weights * (readings.centred - readings.times_slope(origin))
        return cls(row["paired"], errors, readings.times_slope(weights) * member.is_uncertain)


def _added_precision(found: Mapping[str, Regression], first: str, second: str) -> Tensor:
    """Return one entry of the inverse of the errors' correlation matrix, less that of the identity."""
    total: Tensor = -1.0 * (first == second)
    for name, regression in found.items():
        weights = {name: 1.0} | {other: -slope for other, slope in regression.slopes.items()}
        if first in weights and second in weights:
            total = total + weights[first] * weights[second] / regression.variance
    return total


def link_readings(context: Context, members: Sequence[Member]) -> tuple[dict[Variable, Link], Tensor]:
    """Return a link for each uncertain member, and what the correlations add to the log density beside those."""
    cells = {member.variable.name: _Cells.of(context, member) for member in members}
    correlations = {pair.pair: pair.value(context.values, context.inputs) for pair in context.structure.correlations}
    found = regressions({name: own.is_paired for name, own in cells.items()}, correlations)
    added = {}
    for first, second in combinations_with_replacement(cells, 2):
        added[first, second] = added[second, first] = _added_precision(found, first, second)
    pulls = {name: sum(added[name, other] * own.errors for other, own in cells.items()) for name in cells}
    by_cell = sum(own.errors * pulls[name] + pt.log(found[name].variance) for name, own in cells.items())
    log_constant = -0.5 * pt.sum(by_cell, axis=-2)

    # The log density is score @ distance - distance @ precision @ distance / 2, in the distances from the origins.
    uncertain = {member.variable: member.summary for member in members if member.summary is not None}
    origins = {member.variable: member.origin for member in members}
    score = {a: (cells[a.name].gains * pulls[a.name]).sum(axis=-2) for a in uncertain}
    precision = {}
    for a, b in combinations_with_replacement(uncertain, 2):
        precision[a, b] = (cells[a.name].gains * cells[b.name].gains * added[a.name, b.name]).sum(axis=-2)
    for a, summary in uncertain.items():
        precision[a, a] += summary.precision

    links, earlier = {}, list(uncertain)
    while earlier:
        last = earlier.pop()
        variance = 1 / (precision[last, last] + TINY)
        distance = score[last] * variance
        slopes = {a: -precision[a, last] * variance for a in earlier}
        summary = NormalSummary(origins[last] + distance, precision[last, last], uncertain[last].constant)
        links[last] = Link(summary, slopes, origins)
        log_constant += 0.5 * score[last] * distance
        for a in earlier:
            score[a] += slopes[a] * score[last]
        for a, b in combinations_with_replacement(earlier, 2):
            precision[a, b] += slopes[a] * precision[b, last]
    return links, log_constant
