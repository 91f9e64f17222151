"""Matched sets of a regression, under the retrospective likelihood.

Controls' true values follow their distribution, and cases' follow it tilted by their odds. A set's likelihood is the
product of its rows' integrals, over the sum for every choice of its cases of the product of their mean odds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, Values
from bayesme.engine.expressions import LogLikelihood, LogOutcome, UnitExpression
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.sets.gathering import Part
from bayesme.engine.sets.planning import Coupling, RowDraws, SetExpression, SetPlan
from bayesme.engine.simulation import simulate
from bayesme.engine.structure import Structure
from bayesme.model.structure.selection import FixedCases, log_case_sets


@dataclass(frozen=True)
class _SetLikelihood(SetExpression):
    """Its parts are each row's log-likelihood "as seen", "as case" and "as control", and its log "mean odds"."""

    selection: FixedCases

    def _join(self, parts: Mapping[str, Tensor], values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        def total(name: str) -> Tensor:
            return (parts[name] * inputs[f"{name}/present"].T).sum(axis=0)

        def log_choices(log_odds: Tensor, name: str) -> Tensor:
            return log_case_sets(log_odds, inputs[f"{name}/present"].T, inputs["cases"], self.selection.most_cases)

        is_retrospective = "mean odds" in parts
        if is_retrospective and self.kind is LogLikelihood:
            return total("as seen") - log_choices(parts["mean odds"], "mean odds")
        given_readings = log_choices(parts["as case"] - parts["as control"], "as case")
        if self.kind is LogLikelihood:
            return total("as seen") - given_readings
        if self.kind is LogOutcome:
            return total("as seen") - total("as control") - given_readings
        if is_retrospective:
            return total("as control") + given_readings - log_choices(parts["mean odds"], "mean odds")
        return total("as control")


@dataclass(frozen=True)
class MatchedSets(Coupling):
    given_readings: bool
    """The cases are chosen given the readings, as in conditional logistic regression. See `FixedCases`."""

    has_normal_slots = True

    def selection(self, rows: Rows) -> FixedCases:
        assert rows.outcome is not None
        return FixedCases(self.given_readings, most_cases=max(1, int(self.sets.total(rows.outcome).max())))

    def mean_odds(self, plan: SetPlan, level: int) -> list[Block]:
        """Return the blocks of each row's log mean odds, whose integral is the wider for having no readings."""
        return plan.with_outcome(1.0, is_read=False).log_likelihood(level + 1)

    def row_blocks(self, plan: SetPlan, kind: type[UnitExpression], level: int) -> dict[str, list[Block]]:
        parts = {}
        if kind in (LogLikelihood, LogOutcome):
            parts["as seen"] = plan.by_rows.log_likelihood(level)
        if self.given_readings or kind is not LogLikelihood:
            parts["as case"] = plan.with_outcome(1.0).log_likelihood(level)
            parts["as control"] = plan.with_outcome(0.0).log_likelihood(level)
        if not (self.given_readings or kind is LogOutcome):
            parts["mean odds"] = self.mean_odds(plan, level)
        return parts

    def expression(self, plan: SetPlan, parts: Mapping[str, Part], kind: type[UnitExpression]) -> SetExpression:
        return _SetLikelihood(plan.structure, tuple(parts.items()), kind, self.selection(plan.rows))

    def arrays(self, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
        assert rows.outcome is not None
        return {}, {"cases": self.sets.total(rows.outcome)}

    def draw(self, plan: SetPlan, draws: RowDraws) -> dict[str, Array]:
        return draws.true_values(plan.by_rows, plan.structure)

    def simulate(
        self, structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator
    ) -> Sample:
        selected = replace(structure, selection=self.selection(rows))
        return simulate(selected, replace(rows, groups=self.sets), names, draws, rng)
