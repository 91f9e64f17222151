"""Sort rows into blocks, and choose each block's integration rules for a level of fineness."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.graphs.blocks import Block
from bayesme.base.graphs.tensors import FAR
from bayesme.components.measurement.readings import Readings
from bayesme.designs.regression import true_values
from bayesme.designs.regression.families import Bernoulli, Gaussian, Multinomial
from bayesme.designs.regression.mechanisms import LONGEST_SUM, Miscount, NormalNoise
from bayesme.formula import features
from bayesme.integration.quadrature import interval_rule, line_rule
from bayesme.joint.expressions import (
    ExpectedFeatures,
    LogLikelihood,
    MeanOutcome,
    ReadingsLogLikelihood,
    RowExpression,
    TrueValueDraw,
)
from bayesme.joint.structure import Seen, Step, Structure, Variable

MOST_DIMENSIONS = 3
FINEST_LEVEL = 5
_MOST_NODES = 5000
_SHORT_SUM = 96
_INTERVAL_NODES = (20, 32, 48, 96, 192, 384, 768)
_CELLS = ((1, 16), (1, 20), (2, 24), (4, 32), (8, 48), (16, 48), (32, 64))


@dataclass(frozen=True)
class Extent:
    """What a model's own data and priors say about where one variable's nodes may be needed."""

    plausible: tuple[float, float]
    """True values, for a row with no reading."""
    settings: Mapping[str, tuple[float, float]]
    """A low and a high value of each error parameter that is not given."""
    breaks: Sequence[float]


def _seen(readings: Readings) -> Array:
    validated = ~np.isnan(readings.validated)
    cases = {
        Seen.VALIDATED: validated & readings.is_read & ~readings.is_exact,
        Seen.KNOWN: validated,
        Seen.EXACT: readings.is_exact,
        Seen.MISSING: ~readings.is_read,
        Seen.CENSORED: readings.is_censored,
    }
    return np.select(list(cases.values()), list(cases), Seen.READ)


def _sums(variable: Variable, readings: Readings, extent: Extent, seen: Array) -> tuple[Array, Array, Array]:
    """Each row's first and last plausible true value, and whether to sum over all between. NaN where unknown."""
    first, last, longest = np.full((3, len(seen)), np.nan)
    law, read = variable.true_values, seen <= Seen.CENSORED
    if law is None:
        return first, last, longest > 0
    if law.whole:
        missing = seen == Seen.MISSING
        first[missing], last[missing] = np.round(extent.plausible)
        longest[missing] = LONGEST_SUM
    if variable.mechanism.discrete and read.any():
        part = readings.take(read)
        corners = (dict(zip(extent.settings, ends, strict=True)) for ends in product(*extent.settings.values()))
        windows = np.array([variable.mechanism.window(part.mean, {**part.given, **corner}) for corner in corners])
        least, most = windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)
        first[read] = part.mean + np.where(part.is_censored, 0, least)
        last[read] = part.mean + most
        # Striding is inexact where there is mass right at the reading itself.
        at_edge = (np.minimum(np.abs(least), np.abs(most)) == 0) & (not extent.settings)
        longest[read] = np.where(at_edge | part.is_censored, LONGEST_SUM, _SHORT_SUM)
    with np.errstate(invalid="ignore"):
        return first, last, last - np.fmax(first, law.lower) < longest


def _widen(variable: Variable, reading: Array, first: Array, last: Array, level: int) -> tuple[Array, Array]:
    """The ends of the sums at this level, kept to the true values that are possible."""
    upward = getattr(variable.mechanism, "sign", 1) > 0
    origin = np.nan_to_num(reading)
    low = np.fmax(reading if upward else np.nan, origin + np.ceil(variable.law.lower - origin))
    high = np.fmin(np.nan if upward else reading, np.inf)
    margin = np.ceil((last - first + 2) * (1.5**level - 1) / 2)
    # A reading far below the least true value has used up part of the window already.
    used = np.where(np.isnan(reading), 0, (low - first).clip(0))
    return np.maximum(first - margin, low), np.minimum(last + margin + used, high)


def _methods(structure: Structure, seen: Sequence[Seen], summed: Sequence[bool], level: int) -> tuple[Step, ...]:
    steps: list[Step] = []
    group: list[int] = []
    closed = isinstance(structure.family, Multinomial)
    # From the last variable back, for as long as they stay normal and the predictor linear in them.
    for variable, state, short in reversed(list(zip(structure.variables, seen, summed, strict=True))):
        law = variable.law
        smooth = isinstance(law, true_values.Normal) and not (law.whole or law.truncated)
        smooth &= isinstance(variable.mechanism, NormalNoise) or state == Seen.MISSING
        group += [variable.index] * state.uncertain
        closed |= not smooth or law.on_log_scale or not features.is_linear(structure.features, group)
        if not closed:
            method = "normal"
        elif not state.uncertain:
            method = "value"
        elif law.whole or (variable.mechanism.discrete and state != Seen.MISSING):
            method = "sum" if short else "strided"
        else:
            # Gauss-Hermite is the cheapest, but where it could miss a second peak it is checked by the other.
            last_level = 2 if variable.linear and not law.on_log_scale else 0
            method = "line" if smooth and not variable.breaks and level <= last_level else "interval"
        steps.insert(0, Step(state, method))
    return tuple(steps)


def _edges(cuts: Sequence[float] | Array, far: float) -> Array:
    return np.array([[-far, *cuts], [*cuts, far]])


def _rule(variable: Variable, extent: Extent, method: str, level: int, shifted: bool) -> tuple[dict[str, Array], int]:
    """The constants that `Site` reads, and the number of nodes."""
    if method == "strided":
        count = int(32 * 2.3**level)
        return {"steps": np.arange(float(count)), "coarseness": np.array(0.5 / 1.8**level)}, count
    if method == "line":
        count = (8 if variable.linear else 20 if variable.turns else 12) * 2**level + 12 * shifted
        return {"rule": line_rule(count, shifted=shifted)}, count
    if method != "interval":
        return {}, 1
    cells, count = _CELLS[level] if variable.turns else (1, _INTERVAL_NODES[level])
    count *= 1 + shifted
    constants = {
        "rule": interval_rule(count, shifted=shifted, graded=level > 2),
        "reach": np.array(9 * 3.0**level),
    }
    if variable.turns:
        constants["cells"] = _edges(np.linspace(-4, 4, cells + 1)[1:-1], 1e6)
    if variable.breaks:
        cuts = np.array(extent.breaks)
        constants["pieces"] = _edges(variable.law.working(cuts, np), FAR)
    return constants, count * cells * (1 + variable.turns) * (len(extent.breaks) + 1)


def _tables(variable: Variable, step: Step, row: Mapping[str, Array]) -> dict[str, Array]:
    """The whole numbers that a sum's true values and errors run over, where a table of them saves work."""
    ends, tables = np.array([row["first"], row["last"]]), {}
    if isinstance(variable.law, true_values.NegativeBinomial) and np.ptp(ends) < LONGEST_SUM:
        tables["numbers"] = np.arange(ends.min(), ends.max() + 1)
    if isinstance(variable.mechanism, Miscount) and not variable.given and step.seen != Seen.MISSING:
        tables["amounts"] = np.arange(np.abs(ends - row["reading"]).max().round() + 1)
    return tables


class Rows:
    """Some rows, the model's own or new ones, ready to be made into blocks."""

    def __init__(
        self,
        structure: Structure,
        readings: Sequence[Readings],
        extents: Sequence[Extent],
        data: Mapping[str, Array],
        mix: Array,
    ) -> None:
        """`readings` and `extents` are in the order of `structure.variables`."""
        self._structure, self._readings, self._extents = structure, readings, extents
        self._data, self._mix = dict(data), mix
        self._sums, keys = [], []
        for variable, reading, extent in zip(structure.variables, readings, extents, strict=True):
            seen = _seen(reading)
            first, last, summed = _sums(variable, reading, extent, seen)
            self._sums.append((first, last))
            # Short sums are kept apart from long ones, which would set the length for all.
            size = np.ceil(np.log2(np.where(summed, last - first + 1, 1).clip(32)))
            keys += [seen, np.where(summed, size, 0).astype(int)]
        patterns, members = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
        self._groups = [(pattern, np.flatnonzero(members.ravel() == i)) for i, pattern in enumerate(patterns)]

    def blocks(self, expression: type[RowExpression], level: int) -> list[Block]:
        return [self._block(expression, pattern, rows, level) for pattern, rows in self._groups]

    def finest_level(self, expression: type[RowExpression]) -> int:
        levels = (
            level
            for level in range(1, FINEST_LEVEL + 1)
            if max(block.width for block in self.blocks(expression, level)) <= _MOST_NODES
        )
        return max(levels, default=0)

    @property
    def coarsest_level(self) -> int:
        """A logistic outcome's normal group is nearly all its cost, and one or two nodes may do with a correction."""
        grouped = any("rule" in block.constants for block in self.blocks(LogLikelihood, 0))
        return -2 if grouped and isinstance(self._structure.family, Bernoulli) else 0

    def _block(self, expression: type[RowExpression], pattern: Array, rows: Array, level: int) -> Block:
        # Only the normal group has rules below level zero.
        structure, shifted, own_level, level = self._structure, expression is TrueValueDraw, level, max(level, 0)
        plan = _methods(structure, [Seen(state) for state in pattern[::2]], (pattern[1::2] > 0).tolist(), level)
        nested = [
            v.name for v, step in zip(structure.variables, plan, strict=True) if step.method not in ("normal", "value")
        ]
        if len(nested) > MOST_DIMENSIONS:
            raise ModelError(
                f"{listing(nested)} would each need their own integral, and the limit is {MOST_DIMENSIONS}. Any number "
                "is fine of those that have normal true values and Classical or Berkson error, and enter linearly."
            )
        data, constants, width = (
            {key: array[rows] for key, array in self._data.items()},
            {"mix": self._mix},
            1,
        )
        for i, (variable, step) in enumerate(zip(structure.variables, plan, strict=True)):
            part = self._readings[i].take(rows)
            own = {"reading": part.mean, "count": part.count, "within": part.within, "known": part.known}
            own |= {f"given_{key}": values for key, values in part.given.items()}
            rule, count = _rule(variable, self._extents[i], step.method, level, shifted)
            if step.method == "sum":
                first, last = self._sums[i]
                own["first"], own["last"] = _widen(variable, part.mean, first[rows], last[rows], level)
                count = int(np.round(own["last"] - own["first"]).max()) + 1
                rule = {"steps": np.arange(float(count)), **_tables(variable, step, own)}
            elif step.method == "strided":
                own["origin"] = part.mean * (not variable.law.whole)
            data |= {f"u{variable.index}_{key}": np.nan_to_num(array) for key, array in own.items()}
            constants |= {f"u{variable.index}_{key}": array for key, array in rule.items()}
            width *= count * (1 + isinstance(variable.true_values, true_values.Mixture))
        grouped = any(step.method == "normal" and step.seen.uncertain for step in plan)
        if grouped and expression not in (ReadingsLogLikelihood, ExpectedFeatures):
            # A mean is not checked as the likelihood is, so it gets nodes to spare.
            count = 2 ** (own_level + 2) + 12 * (expression is MeanOutcome)
            # Where four nodes integrate a yes or no, it hardly changes the normal, and eight can draw from it.
            count += shifted * (4 if isinstance(structure.family, Bernoulli) and not level else 12)
            count = 1 if isinstance(structure.family, Gaussian) else count
            constants["rule"], width = line_rule(count, shifted=shifted and count > 1), width * count
        return Block(expression(structure, plan), rows, data, constants, width, (len(plan) + 2) * shifted)
