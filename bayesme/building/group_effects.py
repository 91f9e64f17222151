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
        return name if (name := self.matrix.names[self.position]) != "Intercept" else "1"

    @property
    def weights(self) -> Weights:
        return tuple((f, float(weight)) for f, weight in enumerate(self.matrix.mix[:, self.position]) if weight)

    @property
    def typical(self) -> Array:
        return self.matrix.matrix(self.matrix.inputs, self.matrix.typical)[self.position]


def _columns(term: GroupTerm, frame: pd.DataFrame, design: DesignMatrix, predictors: int) -> list[_Column]:
    own = DesignMatrix(
        term.terms, frame, dict(zip(design.latent, design.typical, strict=True)), design.levels, design.knot_values
    )
    if (count := len(own.names) * predictors) > _MOST_EFFECTS and not source.takes_formulas_as_written(frame):
        raise ModelError(
            f"{term} gives each group {count:,} effects, and the limit is {_MOST_EFFECTS}. Before the bar stand the "
            f"terms whose slopes differ, and after it the ids. For ids within others, write (1 | {term.factor}/id)."
        )
    if own.has_offset:
        raise ModelError(f"An offset has no coefficient to differ by group. Take it out of {term}.")
    found = []
    for j, name in enumerate(own.names):
        if (column := _Column(own, j)).weights != EXACT:
            if name not in design.names:
                raise ModelError(
                    f"{term} lets the slope of {name} differ about its mean. Add {name} as a plain term too."
                )
            column = _Column(design, design.names.index(name))
        if column.term != "1" and np.ptp(column.typical) == 0:
            raise DataError(f"{name!r} is constant, so it has no slope. Take it out of {term}.")
        found.append(column)
    return found


@dataclass(frozen=True)
class GroupEffects:
    """All of a model's factors, and its effects in the order of their slots."""

    frame: pd.DataFrame
    factors: dict[str, Factor] = field(default_factory=dict)
    effects: tuple[Effects, ...] = ()
    columns: tuple[_Column, ...] = ()

    @property
    def groups(self) -> dict[str, Groups]:
        return {name: own.groups for name, own in self.factors.items()}

    @property
    def ids(self) -> list[str]:
        return list(dict.fromkeys(column for own in self.factors.values() for column in own.columns))

    def with_factor(self, columns: Sequence[str], *, share: bool = False) -> tuple[Self, str]:
        """Return these with a factor added, and its name. To `share` is to use any that has the same groups."""
        if (name := ":".join(columns)) in self.factors:
            return self, name
        factor = Factor.read(self.frame, columns)
        if share and (twin := next((key for key, own in self.groups.items() if own.same_as(factor.groups)), None)):
            return self, twin
        if len(factor.groups.labels) < 2:
            raise DataError(f"{name!r} has only one group, so there is nothing to differ between. Leave it out.")
        return replace(self, factors={**self.factors, name: factor}), name

    def with_terms(
        self, terms: Iterable[GroupTerm], design: DesignMatrix, suffixes: Sequence[str] = ("",), of: str | None = None
    ) -> Self:
        """Add effects on each of the outcome's predictors, or on the mean `of` a true value."""
        found = self
        for term in terms:
            found, factor = found.with_factor(term.columns)
            columns = _columns(term, self.frame, design, len(suffixes))
            for predictor, suffix in enumerate(suffixes):
                for own in [columns] if term.correlated else [[column] for column in columns]:
                    names, weights = tuple(c.term for c in own), tuple(c.weights for c in own)
                    effects = Effects(factor, names, weights, len(found.columns), predictor, suffix, of)
                    found = replace(found, effects=(*found.effects, effects), columns=(*found.columns, *own))
        found._check_distinct()
        return found

    def _check_distinct(self) -> None:
        for first, second in combinations(self.effects, 2):
            alike = (first.true_value, first.predictor) == (second.true_value, second.predictor)
            shared = [term for term in first.terms if term in second.terms]
            if alike and shared and self.groups[first.factor].same_as(self.groups[second.factor]):
                raise ModelError(
                    f"({shared[0]} | {first.factor}) and ({shared[0]} | {second.factor}) are the same effect on the "
                    "same groups, so their SDs cannot be told apart. Keep one. For a slope alone, write (0 + x | site)."
                )

    def refuse_groups_of_one(self, groups: dict[str, Groups], unit: str, of: str | None = None) -> None:
        """For where a unit has a spread of its own, which would be the same thing. `groups` are those of the units."""
        for own in (own for own in self.effects if own.true_value == of and "1" in own.terms):
            if groups[own.factor].size.max() == 1:
                raise DataError(
                    f"Every group of {own.factor!r} has just one {unit}, so the differences between groups cannot be "
                    f"told from those between {unit}s. Check that it is the right column, or leave out (1 | "
                    f"{own.factor})."
                )

    def inputs(self, frame: pd.DataFrame | None = None) -> dict[str, Array]:
        """Return the arrays that the effects read, for the model's own rows or for new ones."""
        if all(column.term == "1" for column in self.columns):
            return {}
        matrices = dict.fromkeys(column.matrix for column in self.columns)
        exact = {own: (own.inputs if frame is None else own.inputs_for(frame))["exact"] for own in matrices}
        return {"effect_columns": np.column_stack([exact[own.matrix][:, own.position] for own in self.columns])}

    def at_readings(self, design: DesignMatrix, matrix: Array) -> tuple[tuple[Effects, ...], Array]:
        """Return the outcome's effects and their columns, in a regression on this (columns, rows) of `design`."""
        effects = tuple(replace(e, weights=(EXACT,) * len(e.terms)) for e in self.effects if e.true_value is None)
        used = self.columns[: sum(len(own.terms) for own in effects)]
        return effects, np.column_stack(
            [matrix[:0].T, *(matrix[c.position] if c.matrix is design else c.typical for c in used)]
        )

    def parameters(self, spread: float, of: str | None = None) -> list[Parameter]:
        """Return the SDs and correlations for the outcome, or `of` a true value. `spread` is a large change in it."""
        found, role = [], "outcome" if of is None else "nuisance"
        for own in (own for own in self.effects if own.true_value == of):
            values = np.array([column.typical for column in self.columns[own.first : own.first + len(own.terms)]])
            level = np.array(own.terms) == "1"
            sizes = np.where(level, 1, values.std(axis=1) if level.any() else np.sqrt((values**2).mean(axis=1)))
            # The intercept is the effect where each slope's column is zero, which may be far from the data.
            levers = np.where(level, 0, values.mean(axis=1) / sizes)
            ceilings = spread * np.where(level, np.hypot(1, np.linalg.norm(levers)), 1 / sizes)
            starts = spread * np.where(level, np.hypot(0.5, np.linalg.norm(levers) / 4), 0.25 / sizes)
            sds = [sd_parameter(*given, role) for given in zip(own.names("sd"), starts, ceilings, strict=True)]
            found += [replace(sd, may_end_at_bound=True) for sd in sds]
            for (i, j), name in own.correlations.items():
                start = -levers[i] / np.hypot(2, np.linalg.norm(levers)) if level[j] else 0.0
                found.append(correlation_parameter(name, float(start), role))
        return found

    def id_warnings(self) -> list[DataWarning]:
        return [caution for name in self.ids for caution in screening.check_ids(self.frame, name)]

    def find(self, frame: pd.DataFrame | None) -> dict[str, Array]:
        """Return by factor each row's group, or -1 where it is not known."""
        return {name: own.groups.index if frame is None else own.find(frame) for name, own in self.factors.items()}

    def in_words(self) -> str:
        """Return a clause on the outcome's effects, for a methods paragraph."""
        terms: dict[str, dict[str, None]] = {}
        for own in (own for own in self.effects if own.true_value is None):
            names = ("intercepts" if term == "1" else f"slopes of {term}" for term in own.terms)
            terms.setdefault(own.factor, {}).update(dict.fromkeys(names))
        each = [f"{in_words(own)} by {name} ({len(self.groups[name].labels):,} groups)" for name, own in terms.items()]
        return f", with normal random {in_words(each)}" if each else ""

    def describe(self) -> list[str]:
        lines = []
        for name, groups in self.groups.items():
            sizes = " to ".join(f"{size:,}" for size in dict.fromkeys([groups.size.min(), groups.size.max()]))
            facts = [f"{name}: {len(groups.labels):,} groups of {sizes}"]
            for other, theirs in self.groups.items():
                if other != name and not theirs.within(groups):
                    facts.append(f"{'nested in' if groups.within(theirs) else 'crossed with'} {other}")
            terms = [term for own in self.effects if (own.factor, own.true_value) == (name, None) for term in own.terms]
            terms = ["the intercept" if term == "1" else term for term in dict.fromkeys(terms)]
            lines.append("; ".join([", ".join(facts), *[f"normal effects on {', '.join(terms)}"] * bool(terms)]))
        return lines
