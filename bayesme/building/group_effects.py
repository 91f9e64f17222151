"""From a formula's terms such as (1 + x | site) to checked factors, effects and their parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError, in_words
from bayesme.base.parameters.defaults import correlation_parameter, sd_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.data import screening, source
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import GroupTerm
from bayesme.model.structure.effects import EXACT, Effects, Weights
from bayesme.model.structure.factors import Factor
from bayesme.model.structure.grouping import Groups

# Their SDs and correlations then stay within the formula's limit on coefficients.
_MOST_EFFECTS = 30


@dataclass(frozen=True)
class _Column:
    """The column of a design matrix that one slot multiplies."""

    matrix: DesignMatrix
    position: int

    @property
    def term(self) -> str:
        name = self.matrix.names[self.position]
        return "1" if name == "Intercept" else name

    @property
    def weights(self) -> Weights:
        """The features of the true values that make up the column, each with its weight."""
        mix = self.matrix.mix[:, self.position]
        return tuple((feature, float(weight)) for feature, weight in enumerate(mix) if weight)

    @property
    def typical(self) -> Array:
        """The column at the typical true values."""
        return self.matrix.matrix(self.matrix.inputs, self.matrix.typical)[self.position]


def _columns(term: GroupTerm, frame: pd.DataFrame, design: DesignMatrix, predictors: int) -> list[_Column]:
    """Return the columns whose coefficients differ by group. One that involves a true value comes from `design`."""
    typical = dict(zip(design.latent, design.typical, strict=True))
    term_matrix = DesignMatrix(term.terms, frame, typical, design.levels, design.knot_values)
    count = len(term_matrix.names) * predictors
    if count > _MOST_EFFECTS and not source.takes_formulas_as_written(frame):
        raise ModelError(
            f"{term} gives each group {count:,} effects, and the limit is {_MOST_EFFECTS}. Before the bar stand the "
            f"terms whose slopes differ, and after it the ids. For ids within others, write (1 | {term.factor}/id)."
        )
    if term_matrix.has_offset:
        raise ModelError(f"An offset has no coefficient to differ by group. Take it out of {term}.")
    columns = []
    for position, name in enumerate(term_matrix.names):
        column = _Column(term_matrix, position)
        if column.weights != EXACT:
            if name not in design.names:
                raise ModelError(
                    f"{term} lets the slope of {name} differ about its mean. Add {name} as a plain term too."
                )
            column = _Column(design, design.names.index(name))
        if column.term != "1" and np.ptp(column.typical) == 0:
            raise DataError(f"{name!r} is constant, so it has no slope. Take it out of {term}.")
        columns.append(column)
    return columns


def _covariance_parameters(effects: Effects, columns: Array, spread: float) -> list[Parameter]:
    """Return the SDs and correlations of one term's effects, whose `columns` are (effects, rows)."""
    role = "outcome" if effects.true_value is None else "nuisance"
    is_intercept = np.array(effects.terms) == "1"
    slope_scales = columns.std(axis=1) if is_intercept.any() else np.sqrt((columns**2).mean(axis=1))
    scales = np.where(is_intercept, 1, slope_scales)
    # The intercept is the effect where each slope's column is zero, which may be far from the data.
    scaled_means = np.where(is_intercept, 0, columns.mean(axis=1) / scales)
    distance = np.linalg.norm(scaled_means)
    ceilings = spread * np.where(is_intercept, np.hypot(1, distance), 1 / scales)
    starts = spread * np.where(is_intercept, np.hypot(0.5, distance / 4), 0.25 / scales)

    parameters = []
    for name, start, ceiling in zip(effects.names("sd"), starts, ceilings, strict=True):
        parameters.append(replace(sd_parameter(name, start, ceiling, role), may_end_at_bound=True))
    for (later, earlier), name in effects.correlations.items():
        start = -scaled_means[later] / np.hypot(2, distance) if is_intercept[earlier] else 0.0
        parameters.append(correlation_parameter(name, float(start), role))
    return parameters


@dataclass(frozen=True)
class GroupEffects:
    """All of a model's factors, and its effects in the order of their slots.

    An argument `of` names the true value on whose mean the effects act. None stands for the outcome.
    """

    frame: pd.DataFrame
    factors: dict[str, Factor] = field(default_factory=dict)
    effects: tuple[Effects, ...] = ()
    columns: tuple[_Column, ...] = ()

    @property
    def groups(self) -> dict[str, Groups]:
        return {name: factor.groups for name, factor in self.factors.items()}

    @property
    def ids(self) -> list[str]:
        """The names of the columns of ids."""
        return list(dict.fromkeys(column for factor in self.factors.values() for column in factor.columns))

    def _effects_on(self, of: str | None) -> list[Effects]:
        return [effects for effects in self.effects if effects.true_value == of]

    def _outcome_terms(self) -> dict[str, list[str]]:
        """Return by factor the outcome's terms that differ between its groups."""
        by_factor: dict[str, list[str]] = {}
        for effects in self._effects_on(None):
            terms = by_factor.setdefault(effects.factor, [])
            terms += [term for term in effects.terms if term not in terms]
        return by_factor

    def with_factor(self, columns: Sequence[str], *, share: bool = False) -> tuple[Self, str]:
        """Return a copy with a factor added, and the factor's name. To `share` is to reuse any with the same groups."""
        name = ":".join(columns)
        if name in self.factors:
            return self, name
        factor = Factor.read(self.frame, columns)
        if share:
            for other_name, groups in self.groups.items():
                if groups.same_as(factor.groups):
                    return self, other_name
        if len(factor.groups.labels) < 2:
            raise DataError(f"{name!r} has only one group, so there is nothing to differ between. Leave it out.")
        return replace(self, factors={**self.factors, name: factor}), name

    def with_terms(
        self, terms: Iterable[GroupTerm], design: DesignMatrix, suffixes: Sequence[str], of: str | None = None
    ) -> Self:
        """Return a copy with the effects of these terms added to each of the predictors that `suffixes` name."""
        extended = self
        all_effects, all_columns = list(self.effects), list(self.columns)
        for term in terms:
            extended, factor = extended.with_factor(term.columns)
            columns = _columns(term, self.frame, design, len(suffixes))
            correlated_blocks = [columns] if term.correlated else [[column] for column in columns]
            for predictor, suffix in enumerate(suffixes):
                for block in correlated_blocks:
                    names = tuple(column.term for column in block)
                    weights = tuple(column.weights for column in block)
                    all_effects.append(Effects(factor, names, weights, len(all_columns), predictor, suffix, of))
                    all_columns += block
        extended = replace(extended, effects=tuple(all_effects), columns=tuple(all_columns))
        extended._check_distinct()
        return extended

    def _check_distinct(self) -> None:
        for first, second in combinations(self.effects, 2):
            same_predictor = first.true_value == second.true_value and first.predictor == second.predictor
            shared = [term for term in first.terms if term in second.terms]
            if same_predictor and shared and self.groups[first.factor].same_as(self.groups[second.factor]):
                raise ModelError(
                    f"({shared[0]} | {first.factor}) and ({shared[0]} | {second.factor}) are the same effect on the "
                    "same groups, so their SDs cannot be told apart. Keep one. For a slope alone, write (0 + x | site)."
                )

    def refuse_groups_of_one(self, groups: dict[str, Groups], unit: str, of: str | None = None) -> None:
        """Refuse intercepts that would repeat the units' own spread. `groups` are each factor's groups of units."""
        for effects in self._effects_on(of):
            if "1" in effects.terms and groups[effects.factor].size.max() == 1:
                raise DataError(
                    f"Every group of {effects.factor!r} has just one {unit}, so the differences between groups cannot "
                    f"be told from those between {unit}s. Check that it is the right column, or leave out (1 | "
                    f"{effects.factor})."
                )

    def inputs(self, frame: pd.DataFrame | None = None) -> dict[str, Array]:
        """Return the arrays that the effects read, for the model's own rows or for new ones."""
        if all(column.term == "1" for column in self.columns):
            return {}
        exact = {}
        for matrix in dict.fromkeys(column.matrix for column in self.columns):
            inputs = matrix.inputs if frame is None else matrix.inputs_for(frame)
            exact[matrix] = inputs["exact"]
        by_slot = [exact[column.matrix][:, column.position] for column in self.columns]
        return {"effect_columns": np.column_stack(by_slot)}

    def at_readings(self, design: DesignMatrix, matrix: Array) -> tuple[tuple[Effects, ...], Array]:
        """Return the outcome's effects and their (rows, slots), in a regression on this (columns, rows) of `design`."""
        as_exact = [replace(effects, weights=(EXACT,) * len(effects.terms)) for effects in self._effects_on(None)]
        slots = sum(len(effects.terms) for effects in as_exact)
        values = np.empty((matrix.shape[1], slots))
        for slot, column in enumerate(self.columns[:slots]):
            values[:, slot] = matrix[column.position] if column.matrix is design else column.typical
        return tuple(as_exact), values

    def parameters(self, spread: float, of: str | None = None) -> list[Parameter]:
        """Return the effects' SDs and correlations. `spread` is a large change in the predictor that they act on."""
        parameters = []
        for effects in self._effects_on(of):
            columns = self.columns[effects.first : effects.first + len(effects.terms)]
            parameters += _covariance_parameters(effects, np.array([column.typical for column in columns]), spread)
        return parameters

    def id_warnings(self) -> list[DataWarning]:
        return [caution for name in self.ids for caution in screening.check_ids(self.frame, name)]

    def find(self, frame: pd.DataFrame | None) -> dict[str, Array]:
        """Return by factor each row's group, or -1 where it is not known."""
        if frame is None:
            return {name: groups.index for name, groups in self.groups.items()}
        return {name: factor.find(frame) for name, factor in self.factors.items()}

    def in_words(self) -> str:
        """Return a clause on the outcome's effects, for a methods paragraph."""
        clauses = []
        for name, terms in self._outcome_terms().items():
            kinds = ["intercepts" if term == "1" else f"slopes of {term}" for term in terms]
            clauses.append(f"{in_words(kinds)} by {name} ({len(self.groups[name].labels):,} groups)")
        return f", with normal random {in_words(clauses)}" if clauses else ""

    def describe(self) -> list[str]:
        """Return a line for each factor: the sizes of its groups, its relation to the others, and its effects."""
        outcome_terms = self._outcome_terms()
        lines = []
        for name, groups in self.groups.items():
            smallest, largest = groups.size.min(), groups.size.max()
            line = f"{name}: {len(groups.labels):,} groups of {smallest:,}"
            if largest > smallest:
                line += f" to {largest:,}"
            for other_name, other in self.groups.items():
                if other_name != name and not other.within(groups):
                    relation = "nested in" if groups.within(other) else "crossed with"
                    line += f", {relation} {other_name}"
            if outcome_terms.get(name):
                terms = ["the intercept" if term == "1" else term for term in outcome_terms[name]]
                line += f"; normal effects on {', '.join(terms)}"
            lines.append(line)
        return lines
