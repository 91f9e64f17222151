"""Expressions over rows, as functions of the values that their groups share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Expression, Signature, Values, block_inputs, signature_of, some_units
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.gradients import forward_and_backward
from bayesme.engine.integration.groups.layout import run_starts, sum_runs

type Slots = Mapping[str, Array]
"""Each slot's values by name, as (draws, nodes, cells). One that is the same at every node has a single node."""
type Pullback = Callable[[Array], list[Array]]
"""From weights of (draws, nodes, cells) to the gradients of a weighted sum: in the parameters, then in some slots."""


class _Graph:
    """An expression over draws and nodes. What is the same at all of a draw's nodes is computed once.

    `slots` holds each one's name, and whether it differs between the nodes.
    """

    def __init__(
        self, expression: Expression, names: tuple[str, ...], signature: Signature, slots: tuple[tuple[str, bool], ...]
    ) -> None:
        draw = pt.tensor(dtype="float64", shape=(len(names),))
        draws = pt.tensor(shape=(None, len(names)))
        inputs = {name: pt.tensor(dtype=dtype, shape=(None,) * ndim) for name, dtype, ndim in signature}
        at_node = {"noise": pt.dmatrix()} | {name: pt.dvector() for name, _ in slots}
        at_draw = {"noise": pt.dtensor3()} | {name: pt.dmatrix() if varies else at_node[name] for name, varies in slots}
        at_all = {name: pt.tensor(shape=(None,) * (array.ndim + 1)) for name, array in at_draw.items()}

        for_node = expression(Values(names, draw), inputs | at_node)
        # One axis at a time, so that the graph knows which arrays lack the nodes' axis.
        with_nodes = {at_node[name]: array for name, array in at_draw.items() if array is not at_node[name]}
        for_draw = pt.atleast_Nd(vectorize_graph(for_node, with_nodes), n=for_node.ndim + 1)
        with_draws = {draw: draws} | {at_draw[name]: array for name, array in at_all.items()}
        self._output = pt.atleast_Nd(vectorize_graph(for_draw, with_draws), n=for_node.ndim + 2)
        self._inputs = [draws, *at_all.values(), *inputs.values()]
        self._slots = at_all
        self.passes = cache(self._passes)

    @cached_property
    def values(self) -> NumpyFunction:
        return NumpyFunction(self._inputs, [self._output])

    def _passes(self, slot_names: tuple[str, ...]) -> tuple[NumpyFunction, NumpyFunction] | None:
        variables = [self._inputs[0], *(self._slots[name] for name in slot_names)]
        return forward_and_backward(self._inputs, self._output, variables)


_graph = lru_cache(maxsize=256)(_Graph)


def _node_count(slots: Slots) -> int:
    return max((slot.shape[1] for slot in slots.values()), default=1)


@dataclass(frozen=True)
class Members:
    """A block whose units each lie in one cell. They are in order of their cells."""

    block: Block
    cells: Array

    @classmethod
    def of(cls, block: Block, cells: Array) -> "Members":
        order = np.argsort(cells, kind="stable")
        return cls(some_units(block, order), cells[order])

    def take(self, kept: Array) -> "Members":
        """Return the members of the cells that are marked, which are numbered anew."""
        positions = np.flatnonzero(kept[self.cells])
        return Members(some_units(self.block, positions), kept.cumsum()[self.cells[positions]] - 1)

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        return block_inputs(self.block)

    @cached_property
    def _cell_starts(self) -> Array:
        return run_starts(self.cells)

    def _graph(self, names: tuple[str, ...], slots: Slots) -> _Graph:
        varies = tuple((name, slot.shape[1] > 1) for name, slot in sorted(slots.items()))
        return _graph(self.block.expression, names, signature_of(self._inputs), varies)

    def _by_member(self, by_cell: Array) -> Array:
        one_in_each_cell = len(self.cells) == len(self._cell_starts) == by_cell.shape[-1]
        return by_cell if one_in_each_cell else np.take(by_cell, self.cells, axis=-1)

    def _arguments(self, draws: Array, slots: Slots, rng: np.random.Generator | None = None) -> list[Array]:
        noise_shape = len(draws), _node_count(slots), self.block.noise, len(self.cells)
        noise = np.empty(noise_shape) if rng is None else rng.uniform(1e-16, 1, noise_shape)
        by_member = []
        for _, slot in sorted(slots.items()):
            values = np.broadcast_to(self._by_member(slot), (len(draws), slot.shape[1], len(self.cells)))
            by_member.append(values if slot.shape[1] > 1 else values[:, 0])
        return [draws, noise, *by_member, *self._inputs.values()]

    def _at_every_node(self, values: Array, draws: Array, slots: Slots) -> Array:
        return np.broadcast_to(values, (len(draws), _node_count(slots), *values.shape[2:-1], len(self.cells)))

    def __call__(
        self, names: tuple[str, ...], draws: Array, slots: Slots, *, rng: np.random.Generator | None = None
    ) -> Array:
        """Return the expression as (draws, nodes, ..., members)."""
        (values,) = self._graph(names, slots).values(*self._arguments(draws, slots, rng))
        return self._at_every_node(values, draws, slots)

    def with_pullback(
        self, names: tuple[str, ...], draws: Array, slots: Slots, slot_names: tuple[str, ...]
    ) -> tuple[Array, Pullback]:
        """Return the expression, and the function that gives its gradients in the parameters and in these slots.

        They are NaN if the graph has none.
        """
        passes = self._graph(names, slots).passes(slot_names)
        if passes is None:
            shapes = [draws.shape, *(slots[name].shape for name in slot_names)]
            return self(names, draws, slots), lambda weights: [np.full(shape, np.nan) for shape in shapes]
        forward, backward = passes
        values, *intermediates = forward(*self._arguments(draws, slots))

        def pullback(weights: Array) -> list[Array]:
            in_parameters, *in_slots = backward(self._by_member(weights), *intermediates)
            with_node_axis = (gradient.reshape(len(draws), -1, len(self.cells)) for gradient in in_slots)
            return [in_parameters, *(self.by_cell(gradient, weights.shape[-1]) for gradient in with_node_axis)]

        return self._at_every_node(values, draws, slots), pullback

    def by_cell(self, values: Array, cell_count: int) -> Array:
        """Sum the last axis over each cell's members."""
        sums = sum_runs(values, self._cell_starts)
        if len(self._cell_starts) == cell_count:
            return sums
        total = np.zeros((*values.shape[:-1], cell_count))
        total[..., self.cells[self._cell_starts]] = sums
        return total
