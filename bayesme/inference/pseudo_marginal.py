"""Draw from the exact posterior with a likelihood that is only estimated, from a few sampled points in each unit.

The random shifts of those points are made part of each walker's state. The estimate is unbiased over the shifts, so
the parameters' marginal distribution is the posterior itself, however few the points are (Andrieu and Roberts 2009).
Units are independent given the parameters, so each accepts or refuses new shifts on its own.
"""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.inference.density import LogDensity
from bayesme.inference.samplers.reparameterise import Reparameterised


class _ShiftedDensity(LogDensity):
    """A density that takes one position for each set of shifts."""

    def __init__(self, density: LogDensity, shifts: Array) -> None:
        vars(self).update(vars(density))
        self.log_likelihood = density.log_likelihood.shifted(shifts)

    def _by_differences(self, positions: Array) -> Array:
        # Each position would need its own shifts. A wrong gradient costs only efficiency.
        return np.zeros(positions.shape)


class Shifts:
    """The shifts of every unit's points, for each walker."""

    def __init__(self, target: Reparameterised, walker_count: int, rng: np.random.Generator) -> None:
        self._target = target
        self._rng = rng
        self._rule = target.density.log_likelihood
        per_unit = max(block.shifts for block in self._rule.blocks)
        self._shifts = rng.random((walker_count, per_unit, self._rule.size))

    def refreshed(self, points: Array) -> Reparameterised:
        """Propose new shifts for each unit of each walker, and return the walkers' density under those accepted."""
        values = self._target.values(points)
        proposal = self._rng.random(self._shifts.shape)
        current, proposed = (self._rule.shifted(shifts)(values) for shifts in (self._shifts, proposal))
        is_accepted = proposed > current - self._rng.exponential(size=current.shape)
        self._shifts = np.where(is_accepted[:, None], proposal, self._shifts)
        return replace(self._target, density=_ShiftedDensity(self._target.density, self._shifts))
