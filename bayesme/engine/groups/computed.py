"""A grouped model's integrals, as blocks take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Computed, Task, computed_block
from bayesme.engine.integration.groups.integral import Draws, GroupIntegral
from bayesme.engine.integration.groups.members import Members
from bayesme.engine.integration.groups.rules import MOST_AXES, GroupRule, group_rule


def draws_of(task: Task) -> Draws:
    return Draws(task.names, task.draws, task.typical)


def cost(integral: GroupIntegral) -> float:
    """Return about how many numbers are held at once for each draw."""
    nodes_at_once, repeats = integral.nodes
    layout = integral.layout
    numbers_by_node = sum(len(members.cells) * members.block.width for members in integral.members)
    return (numbers_by_node * nodes_at_once + len(layout.unit) * layout.width) * max(1, repeats / 16)


@dataclass(eq=False)
class Parts:
    """An integral, cut into the sets of units that are asked for."""

    whole: GroupIntegral
    _cut: dict[bytes, GroupIntegral] = field(default_factory=dict)

    def of(self, units: Array) -> GroupIntegral:
        key = units.tobytes()
        if key not in self._cut:
            self._cut[key] = self.whole.take(np.isin(self.whole.layout.units, units))
        return self._cut[key]


@dataclass(eq=False)
class LogIntegral(Computed):
    """The log of each unit's integral over its slots."""

    parts: Parts

    def values(self, task: Task) -> Array:
        return self.parts.of(task.units).log_integral(draws_of(task))

    def gradient(self, task: Task) -> tuple[Array, Array]:
        return self.parts.of(task.units).gradient(draws_of(task))

    def block(self) -> Block:
        unit_count = len(self.parts.whole.layout.unit_starts)
        return computed_block(self, unit_count, cost(self.parts.whole) / unit_count)


@dataclass(eq=False)
class Derived(Computed):
    """Any function of a task, as a computed expression with no gradient."""

    function: Callable[[Task], Array]
    whole: bool = False

    def values(self, task: Task) -> Array:
        return self.function(task)


@dataclass(frozen=True)
class FreeSlots:
    """Slots of which the data say nothing, so that they are still standard normal."""

    names: Sequence[str] = ()
    level: int = 0

    @property
    def rule(self) -> GroupRule:
        # Below level zero, a sample has only its centre.
        level = self.level if len(self.names) <= MOST_AXES else max(self.level, 0)
        return group_rule(("line",) * len(self.names), level)

    def mean(self, members: Members, draws: Draws) -> Array:
        """Return the mean of the members' expression over these slots, as (draws, ..., members)."""
        rule = self.rule
        shape = 1, rule.size, members.cells[-1] + 1
        slots = {name: np.broadcast_to(points, shape) for name, points in zip(self.names, rule.points, strict=True)}
        slots |= {name: slot[:, None] for name, slot in draws.given.items()}
        return np.tensordot(rule.normal_probabilities.ravel(), members(draws.names, draws.values, slots), (0, 1))


def slot_means(integral: GroupIntegral, draws: Draws) -> dict[str, Array]:
    """Return each slot's mean given the data, as (draws, cells)."""
    means = {slot.name: np.zeros(()) for slot in integral.layout.slots}
    for slots, weights in integral.posterior(draws):
        means = {name: mean + (slots[name] * weights).sum(axis=1) for name, mean in means.items()}
    return means


def member_means(
    integral: GroupIntegral, draws: Draws, batches: Sequence[Members], row_count: int, free: FreeSlots
) -> Array:
    """Return the mean of some members' expression given the data and over any `free` slots, as (draws, ..., rows)."""
    means = None
    for slots, weights_by_cell in integral.posterior(draws):
        # Each node becomes a draw, so that what does not depend on the free slots is computed once for all their nodes.
        draw_count, node_count, cell_count = weights_by_cell.shape
        given = {
            name: np.broadcast_to(slot, weights_by_cell.shape).reshape(-1, cell_count) for name, slot in slots.items()
        }
        at_nodes = Draws(draws.names, np.repeat(draws.values, node_count, axis=0), given=given)
        for members in batches:
            values = free.mean(members, at_nodes)
            values = values.reshape(draw_count, node_count, *values.shape[1:])
            # The values are (draws, nodes, ..., members), and the weights lack the axes in between.
            inner_axes = tuple(range(2, values.ndim - 1))
            weights = np.expand_dims(weights_by_cell[..., members.cells], inner_axes)
            if means is None:
                means = np.zeros((draw_count, *values.shape[2:-1], row_count))
            means[..., members.block.units] += np.where(weights > 0, weights * values, 0).sum(axis=1)
    assert means is not None
    return means
