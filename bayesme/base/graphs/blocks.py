"""Per-unit expressions with their data, evaluated over many parameter draws at once."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.gradients import gradient_function
from bayesme.base.progress import Stage
from bayesme.base.threads import in_threads

# Numbers in one working array: enough to drown Python's overhead, few enough to stay in cache.
CHUNK = 2**19
# The number of operations in a long graph.
_LONG_GRAPH = 1000
# Draws times units that `by_units` gathers at a time.
_GATHERED = 2**21
# Having once freed a block this large, glibc keeps freed working arrays for reuse. Otherwise it returns them to
# the system, and a fifth of the time goes in page faults.
np.empty(4_000_000)


class Values:
    """One draw of the parameters, by name."""

    def __init__(self, names: Sequence[str], vector: Tensor) -> None:
        self._position = {name: i for i, name in enumerate(names)}
        self.all = vector
        self.axes = vector.ndim - 1
        """The number of axes after the first, which is the parameters. A simulation may put draws on a second."""

    def __contains__(self, name: str) -> bool:
        return name in self._position

    def __getitem__(self, name: str) -> Tensor:
        return self.all[self._position[name]]

    def vector(self, names: Sequence[str]) -> Tensor:
        """Return several parameters that were declared one after another."""
        first = self._position[names[0]]
        if [self._position[name] for name in names] != list(range(first, first + len(names))):
            raise ValueError(f"{names} are not consecutive parameters")
        return self.all[first : first + len(names)]


type Expression = Callable[[Values, Mapping[str, Tensor]], Tensor]
type Signature = tuple[tuple[str, str, int], ...]


@dataclass(frozen=True)
class Block:
    """Units that share one expression.

    Parameters
    ----------
    expression : callable
        Of (values, inputs); gives a tensor whose last axis is the units. Graphs are cached by its hash, so a frozen
        dataclass that holds structure, and no data, is built once for all models of that structure.
    units : array of int
        Where these units stand among the model's.
    data, constants : dict
        The inputs: arrays whose first axis is the units, and any others.
    width : int
        About how many numbers the expression holds for each unit, such as its integration nodes.
    noise : int
        Rows of ``inputs["noise"]``: uniform random numbers, fresh for each draw and unit.
    shifts : int
        In place of `noise`, rows that are zero unless a sampler sets them. Over uniform shifts, the expression's
        exponential must average to the unit's likelihood.

    Examples
    --------
    >>> import numpy as np
    >>> block = bm.extending.Block(lambda values, data: values["slope"] * data["x"], np.arange(2), {"x": np.ones(2)})
    """

    expression: Expression
    units: Array
    data: Mapping[str, Array]
    constants: Mapping[str, Array] = field(default_factory=dict)
    width: int = 1
    noise: int = 0
    shifts: int = 0


def block_inputs(block: Block) -> dict[str, Array]:
    return {name: np.asarray(array) for name, array in {**block.data, **block.constants}.items()}


def signature_of(inputs: Mapping[str, Array]) -> Signature:
    return tuple((key, array.dtype.name, array.ndim) for key, array in inputs.items())


def some_units(block: Block, chosen: Array) -> Block:
    """Return the block of the units at these positions in it."""
    data = {name: np.asfortranarray(array[chosen]) for name, array in block.data.items()}
    return replace(block, units=block.units[chosen], data=data)


@dataclass(frozen=True)
class Task:
    """What a `Computed` expression is asked for."""

    names: tuple[str, ...]
    draws: Array
    units: Array
    """The units that are asked for, from the block's data["unit"]."""
    typical: Array
    """A draw in the middle of all those that are being evaluated."""
    seed: Sequence[int]


class Computed:
    """Stands for an expression where the value takes a search, and so is no one graph."""

    whole = False
    """Whether its units share their work, and so are never asked for apart."""

    def values(self, task: Task) -> Array:
        """Return an array of (draws, ..., units)."""
        raise NotImplementedError

    def gradient(self, task: Task) -> tuple[Array, Array]:
        """Return the values, and the gradient of their sum, which may be NaN."""
        return self.values(task), np.full(task.draws.shape, np.nan)

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        raise TypeError("a computed expression has no graph")


@dataclass(eq=False)
class Combination(Computed):
    """A sum of computed expressions, each with its sign."""

    terms: Sequence[tuple[int, Any]]

    def values(self, task: Task) -> Array:
        return np.sum([sign * term.values(task) for sign, term in self.terms], axis=0)


def computed_block(expression: Computed, count: int, width: float) -> Block:
    return Block(expression, np.arange(count), {"unit": np.arange(count)}, width=int(width) + 1)


@dataclass(frozen=True)
class _Weighted:
    expression: Expression

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return inputs["unit_weight"] * self.expression(values, inputs)


def weighted_block(block: Block, weights: Array | None) -> Block:
    """Return the block with each unit's value multiplied by its weight. `weights` are for all the model's units."""
    if weights is None:
        return block
    return replace(
        block, expression=_Weighted(block.expression), data={**block.data, "unit_weight": weights[block.units]}
    )


class _Graph:
    """An expression over rows of draws."""

    def __init__(self, expression: Expression, names: tuple[str, ...], signature: Signature) -> None:
        draw = pt.tensor(dtype="float64", shape=(len(names),))
        draws = pt.tensor(shape=(None, len(names)))
        noise = pt.dmatrix()
        noises = pt.dtensor3()
        inputs = {name: pt.tensor(dtype=dtype, shape=(None,) * ndim) for name, dtype, ndim in signature}
        for_one_draw = expression(Values(names, draw), {**inputs, "noise": noise})
        for_all_draws = vectorize_graph(for_one_draw, {draw: draws, noise: noises})
        self._inputs = [draws, noises, *inputs.values()]
        self._output = pt.atleast_Nd(for_all_draws, n=for_one_draw.ndim + 1)
        self.values = NumpyFunction(self._inputs, [self._output])

    @cached_property
    def gradient(self) -> NumpyFunction | None:
        return gradient_function(self._inputs, self._output, pt.dvector())


_function = lru_cache(maxsize=256)(_Graph)


def _even_step(total: int, step: int) -> int:
    """Return a step of about this size that cuts `total` with no short remainder."""
    pieces = max(1, round(total / step))
    return max(1, math.ceil(total / pieces))


def _piece_shape(block: Block, draw_count: int, chunk: int, most_units: int) -> tuple[int, int]:
    """Return how many draws and how many units to evaluate at a time, for about `chunk` numbers in an array."""
    cells = max(1, chunk // block.width)
    size = len(block.units)
    if getattr(block.expression, "whole", False):
        draws = max(1, min(draw_count, cells // size))
        return _even_step(draw_count, draws), size
    # Several draws together, so that what depends on the data alone is shared among them.
    fewest_draws = min(16, cells // 64)
    draws = max(1, min(draw_count, max(fewest_draws, cells // size)))
    units = max(1, cells // draws)
    if min(size, units) > most_units:
        draws = min(draw_count, cells // most_units)
        units = most_units
    return _even_step(draw_count, draws), _even_step(size, units)


class _Piece(NamedTuple):
    """Some draws, for some units of the block at position `block`."""

    block: int
    draws: slice
    units: slice


class PerUnit:
    """The value of each unit's expression, for rows of parameter values in the order of `names`.

    In a sum over units, each counts as often as `counts` says, or else once.
    """

    def __init__(self, names: Sequence[str], blocks: Sequence[Block], counts: Array | None = None) -> None:
        self.names = tuple(names)
        self._counts = counts
        self._shifts: Array | None = None
        self.blocks = list(blocks)
        self.size = sum(len(block.units) for block in blocks)
        self.cost = sum(len(block.units) * block.width for block in blocks)
        """About how many numbers are worked on for each draw."""
        self.is_computed = any(isinstance(block.expression, Computed) for block in blocks)
        self._inputs = [block_inputs(block) for block in blocks]
        self._graphs: list[Any] = []
        for block, inputs in zip(blocks, self._inputs, strict=True):
            if isinstance(block.expression, Computed):
                self._graphs.append(block.expression)
            else:
                self._graphs.append(_function(block.expression, self.names, signature_of(inputs)))

    @property
    def weights(self) -> Array:
        """Each unit's weight from `weighted_block`, or else one."""
        weights = np.ones(self.size)
        for block in self.blocks:
            weights[block.units] = block.data.get("unit_weight", 1.0)
        return weights

    @property
    def has_gradient(self) -> bool:
        """Whether every block is a graph with a gradient."""
        return not self.is_computed and all(graph.gradient is not None for graph in self._graphs)

    def shifted(self, shifts: Array) -> "PerUnit":
        """Return the same with the blocks' shifts set, as (draws, shifts, units). It takes just that many draws."""
        shifted = copy(self)
        shifted._shifts = shifts
        return shifted

    def only(self, units: Array, counts: Array | None = None) -> "PerUnit":
        """Return a `PerUnit` of some of the units, numbered anew in the order given. No block may be computed."""
        new_number = np.full(self.size, -1)
        new_number[units] = np.arange(len(units))
        blocks = []
        for block in self.blocks:
            kept = some_units(block, np.flatnonzero(new_number[block.units] >= 0))
            if len(kept.units):
                blocks.append(replace(kept, units=new_number[kept.units]))
        return PerUnit(self.names, blocks, counts)

    def _cut(self, draw_count: int, chunk: int, most_units: int) -> list[_Piece]:
        pieces = []
        for position, block in enumerate(self.blocks):
            draws, units = _piece_shape(block, draw_count, chunk, most_units)
            pieces += [
                _Piece(position, slice(first_draw, first_draw + draws), slice(first_unit, first_unit + units))
                for first_unit in range(0, len(block.units), units)
                for first_draw in range(0, draw_count, draws)
            ]
        return pieces

    def _run(
        self,
        functions: Sequence[Any],
        draws: Array,
        seed: int,
        chunk: int,
        counts: Array | None = None,
        most_units: int | None = None,
    ) -> Iterator[tuple[slice, Array, list[Array]]]:
        """Yield (which draws, which units, outputs) for each piece, from the function of the piece's block."""
        typical = np.median(draws, axis=0) if self.is_computed else draws

        def work(piece: _Piece) -> tuple[slice, Array, list[Array]]:
            block = self.blocks[piece.block]
            function = functions[piece.block]
            units = block.units[piece.units]
            piece_draws = draws[piece.draws]
            piece_seed = [seed, piece.block, piece.draws.start, piece.units.start]
            if isinstance(block.expression, Computed):
                task = Task(self.names, piece_draws, block.data["unit"][piece.units], typical, piece_seed)
                with np.errstate(all="ignore"):
                    result = function(task)
                return piece.draws, units, list(result) if isinstance(result, tuple) else [result]
            if block.noise:
                noise = np.random.default_rng(piece_seed).uniform(1e-16, 1, (len(piece_draws), block.noise, len(units)))
            elif block.shifts and self._shifts is not None:
                noise = self._shifts[piece.draws][:, :, units]
            else:
                noise = np.zeros((len(piece_draws), block.shifts, len(units)))
            inputs = [
                array[piece.units] if name in block.data else array for name, array in self._inputs[piece.block].items()
            ]
            if counts is not None:
                inputs.append(counts[units])
            return piece.draws, units, function(piece_draws, noise, *inputs)

        pieces = self._cut(len(draws), chunk, most_units or self.size)
        # On small arrays, threads spend longer waiting for the interpreter than they save.
        if len(draws) * self.cost < CHUNK:
            return map(work, pieces)
        return in_threads(work, pieces)

    def pieces(
        self, draws: Array, *, seed: int = 0, progress: Stage | None = None, most_units: int | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield (which draws, which units, values), each small. The cuts do not depend on the cores."""
        functions = [graph.values for graph in self._graphs]
        for rows, units, (result,) in self._run(functions, draws, seed, CHUNK, most_units=most_units):
            values = np.broadcast_to(result, (len(draws[rows]), *result.shape[1:-1], len(units)))
            if progress is not None:
                progress.done += len(values) * len(units) / self.size
            yield rows, units, values

    def gradient(self, draws: Array) -> tuple[Array, Array]:
        """Return the sum over units for each draw, and its gradient, which is NaN where the graph gives none."""
        functions = [graph.gradient for graph in self._graphs]
        if None in functions:
            return self.total(draws), np.full(draws.shape, np.nan)
        # A gradient keeps many working arrays alive at once, but a long graph spends more on the interpreter.
        is_long = any(isinstance(function, NumpyFunction) and len(function) > _LONG_GRAPH for function in functions)
        chunk = CHUNK if is_long else CHUNK // 4
        totals = np.zeros(len(draws))
        gradients = np.zeros(draws.shape)
        counts = np.broadcast_to(1.0, self.size) if self._counts is None else self._counts
        with np.errstate(all="ignore"):
            for rows, units, (values, gradient) in self._run(functions, draws, 0, chunk, counts):
                # One value may serve for all the units.
                value_counts = counts[units[: values.shape[-1]]]
                repeats = 1 if len(value_counts) == len(units) else counts[units].sum() / value_counts.sum()
                totals[rows] += repeats * (values @ value_counts)
                gradients[rows] += repeats * gradient
        return totals, gradients

    def __call__(self, draws: Array, *, seed: int = 0, progress: Stage | None = None) -> Array:
        """Return every unit's value at every draw, as (draws, ..., units)."""
        result = None
        for rows, units, values in self.pieces(draws, seed=seed, progress=progress):
            if result is None:
                result = np.empty((len(draws), *values.shape[1:-1], self.size))
            result[rows][..., units] = values
        assert result is not None
        return result

    def by_units(self, draws: Array, *, seed: int = 0, progress: Stage | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield (which units, their values at every draw), a few units at a time."""
        gathered = []
        most_units = max(1, _GATHERED // len(draws))
        for rows, units, values in self.pieces(draws, seed=seed, progress=progress, most_units=most_units):
            gathered.append(values)
            if rows.stop >= len(draws):
                yield units, np.concatenate(gathered)
                gathered = []

    def total(self, draws: Array, *, progress: Stage | None = None) -> Array:
        """Return the sum over units for each draw, without ever holding an array of draws by units."""
        result = np.zeros(len(draws))
        with np.errstate(all="ignore"):
            for rows, units, values in self.pieces(draws, progress=progress):
                result[rows] += values.sum(axis=-1) if self._counts is None else values @ self._counts[units]
        return result
