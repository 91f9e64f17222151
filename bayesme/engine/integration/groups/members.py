"""Expressions over rows, as functions of the values that their groups share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, Expression, Signature, Values, block_inputs, signature_of, some_units
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.gradients import gradient_function
from bayesme.engine.integration.groups.layout import run_starts, sum_runs

type Slots = Mapping[str, Array]
"""Each slot's values by name, as (draws, nodes, cells)."""


class _Graph:
    """An expression over draws and nodes. What depends on the draw alone is computed once for all its nodes."""

    def __init__(self, expression: Expression, names: tuple[str, ...], signature: Signature, slots: tuple[str, ...]):
        draw, draws = pt.tensor(dtype="float64", shape=(len(names),)), pt.tensor(shape=(None, len(names)))
        varying = {"noise": (pt.dmatrix(), pt.dtensor3(), pt.dtensor4())}
        varying |= {name: (pt.dvector(), pt.dmatrix(), pt.dtensor3()) for name in slots}
        inputs = {name: pt.tensor(dtype=dtype, shape=(None,) * ndim) for name, dtype, ndim in signature}
        one = expression(Values(names, draw), inputs | {name: own[0] for name, own in varying.items()})
        # One axis at a time, so that the graph knows which arrays lack the nodes' axis.
        by_nodes = pt.atleast_Nd(vectorize_graph(one, {own[0]: own[1] for own in varying.values()}), n=one.ndim + 1)
        by_draws = vectorize_graph(by_nodes, {draw: draws, **{own[1]: own[2] for own in varying.values()}})
        self._output = pt.atleast_Nd(by_draws, n=one.ndim + 2)
        self._inputs = [draws, *(own[2] for own in varying.values()), *inputs.values()]
        self.values = NumpyFunction(self._inputs, [self._output])

    @cached_property
    def gradient(self) -> NumpyFunction | None:
        weights = pt.dtensor3()
        return gradient_function([*self._inputs, weights], weights * self._output)


_graph = lru_cache(maxsize=256)(_Graph)


@dataclass(frozen=True)
class Members:
    """A block whose units each lie in one cell. They are in order of their cells."""

    block: Block
    cells: Array
    rough: Expression | None = None
    """A smooth stand-in, by which the peak is found."""

    @classmethod
    def of(cls, block: Block, cells: Array, rough: Expression | None = None) -> "Members":
        order = np.argsort(cells, kind="stable")
        return cls(some_units(block, order), cells[order], rough)

    def take(self, kept: Array) -> "Members":
        """Return those in the cells that are marked, which are numbered anew."""
        own = np.flatnonzero(kept[self.cells])
        return replace(self, block=some_units(self.block, own), cells=kept.cumsum()[self.cells[own]] - 1)

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        return block_inputs(self.block)

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        return (starts := run_starts(self.cells)), self.cells[starts]

    def _graph(self, names: tuple[str, ...], slots: Slots, *, rough: bool = False) -> _Graph:
        expression = self.rough if rough and self.rough else self.block.expression
        return _graph(expression, names, signature_of(self._inputs), tuple(slots))

    def _in_rows(self, values: Array) -> Array:
        one_each = len(self.cells) == len(self._runs[0]) == values.shape[-1]
        return values if one_each else np.take(values, self.cells, axis=-1)

    def _arguments(self, draws: Array, slots: Slots, rng: np.random.Generator | None) -> list[Array]:
        nodes = max((own.shape[1] for own in slots.values()), default=1)
        shape = len(draws), nodes, self.block.noise, len(self.cells)
        noise = np.empty(shape) if rng is None else rng.uniform(1e-16, 1, shape)
        shared = (np.broadcast_to(self._in_rows(own), (*shape[:2], shape[3])) for own in slots.values())
        return [draws, noise, *shared, *self._inputs.values()]

    def __call__(
        self,
        names: tuple[str, ...],
        draws: Array,
        slots: Slots,
        *,
        rough: bool = False,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Return the expression as (draws, nodes, ..., members)."""
        arguments = self._arguments(draws, slots, rng)
        (values,) = self._graph(names, slots, rough=rough).values(*arguments)
        return np.broadcast_to(values, (*arguments[1].shape[:2], *values.shape[2:-1], len(self.cells)))

    def by_cell(self, values: Array, count: int) -> Array:
        """Sum the last axis over each of `count` cells."""
        starts, cells = self._runs
        if len(cells) == count:
            return sum_runs(values, starts)
        total = np.zeros((*values.shape[:-1], count))
        total[..., cells] = sum_runs(values, starts)
        return total

    def gradient(self, names: tuple[str, ...], draws: Array, slots: Slots, weights: Array) -> Array:
        """Return that of the expression's sum in the parameters, with a weight for each node and cell, or else NaN."""
        if (function := self._graph(names, slots).gradient) is None:
            return np.full(draws.shape, np.nan)
        return function(*self._arguments(draws, slots, None), self._in_rows(weights))[1]


def total(
    members: Sequence[Members], count: int, names: tuple[str, ...], draws: Array, slots: Slots, rough: bool
) -> Array:
    """Return the sum of the expressions in each of `count` cells."""
    first, *rest = (own.by_cell(own(names, draws, slots, rough=rough), count) for own in members)
    return sum(rest, first)
