"""A grouped model's integrals, as blocks take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Computed, Task, computed_block
from bayesme.integration.groups.integral import Draws, GroupIntegral
from bayesme.integration.groups.members import Members


def draws_of(task: Task) -> Draws:
    return Draws(task.names, task.draws, task.typical)


def cost(integral: GroupIntegral) -> float:
    """Return about how many numbers are held at once for each draw."""
    at_once, repeats = integral.nodes
    layout = integral.layout
    own = sum(len(members.cells) * members.block.width for members in integral.members)
    return (own * at_once + len(layout.unit) * layout.width) * max(1, repeats / 16)


@dataclass(eq=False)
class Parts:
    """An integral, cut into the sets of units that are asked for."""

    whole: GroupIntegral
    _cut: dict[bytes, GroupIntegral] = field(default_factory=dict)

    def of(self, units: Array) -> GroupIntegral:
        if (key := units.tobytes()) not in self._cut:
            self._cut[key] = self.whole.take(np.isin(self.whole.layout.units, units))
        return self._cut[key]


@dataclass(eq=False)
class LogIntegral(Computed):
    parts: Parts

    def values(self, task: Task) -> Array:
        return self.parts.of(task.units).log_integral(draws_of(task))

    def gradient(self, task: Task) -> tuple[Array, Array]:
        return self.parts.of(task.units).gradient(draws_of(task))

    def block(self) -> Block:
        count = len(self.parts.whole.layout.unit_starts)
        return computed_block(self, count, cost(self.parts.whole) / count)


@dataclass(eq=False)
class Derived(Computed):
    """Any other function of a task."""

    function: Callable[[Task], Array]
    whole: bool = False

    def values(self, task: Task) -> Array:
        return self.function(task)


def slot_means(integral: GroupIntegral, draws: Draws) -> dict[str, Array]:
    """Return each slot's mean given the data, as (draws, cells)."""
    means = dict.fromkeys((slot.name for slot in integral.layout.slots), np.zeros(()))
    for slots, shares in integral.posterior(draws)[1]:
        means = {name: own + (slots[name] * shares).sum(axis=1) for name, own in means.items()}
    return means


def member_means(integral: GroupIntegral, draws: Draws, members: Sequence[Members], count: int) -> Array:
    """Return the mean of some members' expression given the data, as (draws, ..., `count` rows)."""
    result = None
    for slots, shares in integral.posterior(draws)[1]:
        for own in members:
            values, weights = own(draws.names, draws.values, slots), shares[..., own.cells]
            weights = weights.reshape(*weights.shape[:2], *[1] * (values.ndim - 3), -1)
            result = np.zeros((len(values), *values.shape[2:-1], count)) if result is None else result
            result[..., own.block.units] += np.where(weights > 0, weights * values, 0).sum(axis=1)
    assert result is not None
    return result
