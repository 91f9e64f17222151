"""Sort a model's units into blocks that share an expression, and give each its rules."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Block, PerUnit, weighted_block
from bayesme.base.progress import stage
from bayesme.engine.expressions import LogLikelihood, LogSelected, TrueValueDraw, UnitExpression
from bayesme.engine.integrators import choose_steps, is_smooth, predictor_rule, variable_rule
from bayesme.engine.outcome import outcome_inputs
from bayesme.engine.rows import Extent, Rows
from bayesme.engine.structure import Plan, Step, Structure, Variable
from bayesme.engine.sums import lookup_tables, sum_ranges, widened
from bayesme.engine.units import effect_is_normal
from bayesme.integration.quadrature import line_rule
from bayesme.integration.schedules import Purpose
from bayesme.model.measurement.measurement import Seen
from bayesme.model.structure.grouping import by_member
from bayesme.model.structure.selection import Selection

_FEW_KINDS = 32
_PREFIXES = {Purpose.DRAW: "shifted_", Purpose.SELECTION: "selection_"}
# The inputs on which a row's selection depends.
_EXACT = ("design", "exact", "embedded", "covariates", "mean", "spread")


@dataclass(frozen=True)
class _Batch:
    """Units whose rows show the same of each true value."""

    units: Array
    rows: Array
    """(units,), or (units, members)."""
    seen: tuple[Seen, ...]
    summed: tuple[bool, ...]
    data: dict[str, Array]
    selection: Selection | None


class RowPlan:
    """The blocks of a model whose rows are integrated one at a time, given any group effect."""

    outcome_is_read_normally = True

    def __init__(self, structure: Structure, rows: Rows) -> None:
        self._structure, self._rows = structure, rows
        self._ranges: list[tuple[Array, Array]] = []
        data, keys = dict(rows.data), [np.zeros(len(rows.labels), dtype=int)]
        if rows.outcome is not None:
            data |= structure.outcome.family.summarise(rows.outcome, rows.data)
            if (read := structure.outcome.variable) is not None:
                data |= outcome_inputs(read, rows.readings[read.name])
        for variable in structure.variables:
            measurement, readings = variable.measurement, rows.readings[variable.name]
            if variable.per is not None:
                # Given its group's slot, a row knows the value, and the readings are the group's business.
                self._ranges.append((keys[0], keys[0]))
                keys += [keys[0] + Seen.KNOWN, keys[0]]
                continue
            seen = measurement.seen(readings)
            if is_smooth(variable, Seen.READ) and not variable.family.on_log_scale:
                # No reading is a reading with no precision, which needs no block of its own.
                seen[seen == Seen.MISSING] = Seen.READ
            own = measurement.summarise(readings)
            if (seen > Seen.MISSING).any():
                own["known"] = measurement.known(readings)
            data |= {f"u{variable.index}_{key}": np.nan_to_num(array) for key, array in own.items()}
            first, last, summed = sum_ranges(variable, readings, self._extent(variable), seen)
            self._ranges.append((first, last))
            # Short sums are kept apart from long ones, which would set the length for all.
            size = np.ceil(np.log2(np.where(summed, last - first + 1, 1).clip(32)))
            keys += [seen, np.where(summed, size, 0).astype(int)]
        self._batches = list(self._sorted(data, np.column_stack(keys)))

    def _extent(self, variable: Variable) -> Extent:
        return self._rows.extents.get(variable.name, Extent())

    def _sorted(self, data: Mapping[str, Array], keys: Array) -> Iterator[_Batch]:
        groups, selection = self._rows.groups, self._structure.selection
        first, pattern_of = distinct_rows(keys)
        patterns = keys[first]
        if groups is not None and len(patterns) > 1:
            raise ModelError("In groups, every row's true value must be read in the same way.")
        for i, pattern in enumerate(patterns):
            seen, summed = tuple(map(Seen, pattern[1::2])), tuple((pattern[2::2] > 0).tolist())
            own = np.flatnonzero(pattern_of == i)
            for units, rows in [(own, own)] if groups is None else groups.bands:
                if groups is None:
                    laid = {key: np.asfortranarray(array[rows], dtype=float) for key, array in data.items()}
                else:
                    laid = by_member(data, rows)
                applied, more = selection.for_units(laid) if selection and "y" in laid else (None, {})
                yield _Batch(units, rows, seen, summed, laid | more, applied)

    @cached_property
    def kinds(self) -> tuple[Array, dict[str, Array]]:
        """Each row's kind, and the exact covariates of each kind."""
        own = {key: array for key, array in self._rows.data.items() if key.rstrip("0123456789") in _EXACT}
        flat = np.hstack([array.reshape(len(array), -1) for array in own.values()])
        first, kind = distinct_rows(flat)
        return kind, {key: np.asfortranarray(array[first]) for key, array in own.items()}

    @property
    def finest_level(self) -> int:
        return self.finest_for(LogLikelihood)

    def finest_for(self, expression: type[UnitExpression]) -> int:
        schedule = self._structure.schedule
        levels = range(schedule.finest, 0, -1)
        return next((k for k in levels if max(b.width for b in self.blocks(expression, k)) <= schedule.most_nodes), 0)

    @property
    def coarsest_level(self) -> int:
        """The normal group's rule is nearly all the cost, and one or two nodes may do with a correction."""
        grouped = any(block.constants.get("rule", np.ones(1)).size > 2 for block in self.log_likelihood(0))
        return self._structure.schedule.coarsest if grouped else 0

    def log_likelihood(self, level: int) -> list[Block]:
        return self.blocks(LogLikelihood, level)

    def blocks(self, expression: type[UnitExpression], level: int) -> list[Block]:
        weights = self._rows.weights if expression.is_density else None
        return [weighted_block(self._block(expression, batch, level), weights) for batch in self._batches]

    def selection_blocks(self, level: int) -> list[tuple[Block, Array]]:
        """Return the blocks of `LogSelected`, each with its rows as (units,) or (units, members)."""
        return [(self._block(LogSelected, batch, level), batch.rows) for batch in self._batches]

    def selection_by_kind(self, level: int) -> Block:
        """Return one block of `LogSelected`, whose units are the kinds of row."""
        kind, data = self.kinds
        return replace(self._block(LogSelected, self._batches[0], level), units=np.arange(kind.max() + 1), data=data)

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Draw each true value for each row of `draws`, as (draws, rows)."""
        variables, count = self._structure.true_values, len(self._rows.labels)
        # The last column takes the padding of the groups.
        true = np.empty((len(draws), len(variables), count + 1))
        with stage("Drawing the true values", len(draws) * len(self._batches)) as progress:
            for i, batch in enumerate(self._batches):
                block = replace(self._block(TrueValueDraw, batch, level), units=np.arange(len(batch.units)))
                for which, units, values in PerUnit(names, [block]).pieces(
                    draws, seed=seed * 1000 + i, progress=progress
                ):
                    true[which][:, :, batch.rows[units].T] = values
        return {variable.name: true[:, j, :-1] for j, variable in enumerate(variables)}

    def _rules(
        self, batch: _Batch, steps: Sequence[Step], level: int, purpose: Purpose
    ) -> tuple[dict[str, Array], dict[str, Array], int]:
        """Return the arrays over rows and the constants of one integral, and its number of nodes."""
        structure, own_level, level = self._structure, level, max(level, 0)
        data, constants, width = dict[str, Array](), dict[str, Array](), 1
        for variable, step, (first, last) in zip(structure.variables, steps, self._ranges, strict=True):
            rule, count = variable_rule(structure, variable, self._extent(variable), step, level, purpose)
            prefix, own = f"u{variable.index}_", {}
            if step.method in ("sum", "strided"):
                reading = self._rows.readings[variable.name].take(batch.rows).mean
                own["origin"] = np.zeros(len(reading)) if variable.family.whole else np.nan_to_num(reading)
            if step.method == "sum":
                own["first"], own["last"] = widened(variable, reading, first[batch.rows], last[batch.rows], level)
                count = int(np.round(own["last"] - own["first"]).max()) + 1
                row = {key.removeprefix(prefix): x for key, x in batch.data.items() if key.startswith(prefix)}
                rule = {"steps": np.arange(float(count)), **lookup_tables(variable, step, row | own)}
            data |= {prefix + key: np.nan_to_num(array) for key, array in own.items()}
            constants |= {f"rule{variable.index}_{key}": array for key, array in rule.items()}
            width *= 1 if variable.per else count * variable.family.components
        if purpose is not Purpose.READINGS and any(step.method == "normal" and step.seen.uncertain for step in steps):
            constants["rule"] = predictor_rule(structure, own_level, purpose)
            width *= constants["rule"].shape[1]
            if own_level < 0 and structure.outcome.family.can_be_precise:
                constants["unplaced"] = np.ones(1)
        return data, {_PREFIXES.get(purpose, "") + key: array for key, array in constants.items()}, width

    def _block(self, expression: type[UnitExpression], batch: _Batch, level: int) -> Block:
        structure, purpose, count = self._structure, expression.purpose, len(batch.seen)
        steps = choose_steps(structure, batch.seen, batch.summed, max(level, 0))
        grouped = batch.rows.ndim == 2
        # A group's effect is drawn under the rules of the likelihood.
        purposes = [purpose, Purpose.LIKELIHOOD] if grouped and purpose is Purpose.DRAW else [purpose]
        data, constants, widths, plan = dict(batch.data), dict(self._rows.constants), list[int](), Plan(steps)
        for own in purposes:
            if own is not Purpose.SELECTION:
                more, rules, width = self._rules(batch, steps, level, own)
                data, constants, widths = data | more, constants | rules, [*widths, width]
        if batch.selection is not None and purposes[-1] in (Purpose.LIKELIHOOD, Purpose.SELECTION):
            plan = Plan(steps, batch.selection, choose_steps(structure, [Seen.MISSING] * count, [False] * count, level))
            _, rules, width = self._rules(batch, plan.selection_steps, level, Purpose.SELECTION)
            constants |= rules
            if not grouped and purpose is Purpose.LIKELIHOOD and self.kinds[0].max() < _FEW_KINDS:
                kind, exact = self.kinds
                data["kind"] = np.asfortranarray(np.eye(kind.max() + 1)[kind[batch.rows]])
                constants |= {f"kind_{key}": array for key, array in exact.items()}
            else:
                widths.append(width)
        width = max(widths) * (data["y"][0].size if "y" in data else 1)
        if grouped and structure.effect_sd is not None:
            nodes = 9 if purpose is Purpose.DRAW else structure.schedule.effect_nodes(level)
            constants["effect_rule"] = line_rule(nodes, shifted=purpose is Purpose.DRAW)
            width *= 2 if effect_is_normal(plan) else structure.schedule.effect_nodes(level)
        noise = (
            2 + 2 * count * batch.rows.shape[1] if grouped else count + (3 if structure.outcome.variable is None else 6)
        )
        return Block(
            expression(structure, plan), batch.units, data, constants, width, noise if purpose is Purpose.DRAW else 0
        )
