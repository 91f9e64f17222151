"""Group testing: a pool is truly positive if any member is, and each test of a pool or a member errs by itself.

Given its members' risks, a pool's data have the probability

    P(the pool's tests | any) * (all - none) + P(the pool's tests | none) * none

where `all` sums the members' own tests over all their states, and `none` is that sum's term with no one positive.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Block, Values
from bayesme.engine.context import Context, with_prefix
from bayesme.engine.expressions import LogOutcome, UnitExpression
from bayesme.engine.integrand import Integrand
from bayesme.engine.integration.schedules import Purpose
from bayesme.engine.rows import Rows, Sample
from bayesme.engine.sets.gathering import Part
from bayesme.engine.sets.planning import Coupling, RowDraws, SetExpression, SetPlan
from bayesme.engine.simulation import simulate
from bayesme.engine.structure import Structure

ACCURACIES = ("sensitivity", "specificity")
# Stands for a probability of zero, whose log would spoil the gradient.
_IMPOSSIBLE = 1e-200


class _ReadingsAndRisk(UnitExpression):
    """The log density of a row's readings, and its probability of being positive given them, as (2, rows)."""

    purpose = Purpose.LIKELIHOOD

    def _evaluate(self, context: Context) -> Tensor:
        integrand = Integrand(context, self.plan.steps)
        (risk,) = integrand.mean_outcome()
        return pt.stack([pt.second(risk, integrand.log_integral()), risk])


def _evidence(tests: Mapping[str, Tensor], learned: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the probability of so many "positive" and "negative" results, if the truth is negative and if positive."""
    sensitivity, specificity = (learned[key] if key in learned else tests[key] for key in ACCURACIES)
    xp = backend(sensitivity, tests["positive"])

    def probability(chance_of_positive: Tensor) -> Tensor:
        logs = [xp.log(xp.maximum(chance, _IMPOSSIBLE)) for chance in (chance_of_positive, 1 - chance_of_positive)]
        return xp.exp(tests["positive"] * logs[0] + tests["negative"] * logs[1])

    return probability(1 - specificity), probability(sensitivity)


@dataclass(frozen=True)
class _PoolLikelihood(SetExpression):
    learned: tuple[tuple[str, str], ...]
    """The key and the name of each accuracy that is a parameter."""
    has_retests: bool

    def _join(self, parts: Mapping[str, Tensor], values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        members = {key: array.T for key, array in with_prefix("members/", inputs).items() if "/" not in key}
        log_readings, risk = (parts["members"][k] * members["present"] for k in (0, 1))
        total = 0.0 if self.kind is LogOutcome else log_readings.sum(axis=0)
        if self.kind.purpose is not Purpose.LIKELIHOOD:
            return total
        learned = {key: values[name] for key, name in self.learned}
        if self.has_retests:
            if_negative, if_positive = _evidence(members, learned)
            of_retests = risk * if_positive + (1 - risk) * if_negative + _IMPOSSIBLE
            total = total + pt.log(of_retests).sum(axis=0)
            risk = risk * if_positive / of_retests
        log_none = pt.log1p(-pt.minimum(risk, 1 - 1e-15)).sum(axis=0)
        if_none, if_any = _evidence(inputs, learned)
        return total + pt.log(if_none * pt.exp(log_none) - if_any * pt.expm1(log_none) + _IMPOSSIBLE)


def _counts(results: Array) -> dict[str, Array]:
    return {"positive": (results == 1).sum(axis=1), "negative": (results == 0).sum(axis=1)}


@dataclass(frozen=True)
class PoolTests(Coupling):
    name: str
    results: Array
    """Each pool's tests, as (pools, replicates): 1, 0 or NaN."""
    retest_name: str | None
    retests: Array
    """Each member's own test, as (rows, 1)."""
    given: Mapping[str, Array]
    """Each accuracy that is known, for each row. A pool's members agree in it."""

    @property
    def learned(self) -> dict[str, str]:
        """The names of the accuracies that are parameters, by key."""
        return {key: f"{key}[{self.name}]" for key in ACCURACIES if key not in self.given}

    def row_blocks(self, plan: SetPlan, kind: type[UnitExpression], level: int) -> dict[str, list[Block]]:
        return {"members": plan.by_rows.blocks(_ReadingsAndRisk, level)}

    def expression(self, plan: SetPlan, parts: Mapping[str, Part], kind: type[UnitExpression]) -> SetExpression:
        learned = tuple(self.learned.items())
        return _PoolLikelihood(plan.structure, tuple(parts.items()), kind, learned, self.retest_name is not None)

    def arrays(self, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
        of_pools = {key: accuracy[self.sets.first] for key, accuracy in self.given.items()}
        return {**_counts(self.retests), **self.given}, _counts(self.results) | of_pools

    def _draw_positives(self, risk: Array, if_none: Array, if_any: Array, rng: np.random.Generator) -> Array:
        """Draw who is positive, as (draws, rows), from each one's risk given all but their pool's own tests."""
        by_member = np.nan_to_num(self.sets.side_by_side(risk))
        none_so_far = np.cumprod(1 - by_member, axis=-1)
        # The first positive member is drawn, or that there is none. Those who follow are then independent.
        is_first = by_member * np.pad(none_so_far[..., :-1], [(0, 0), (0, 0), (1, 0)], constant_values=1)
        weights = np.concatenate([is_first * if_any[..., None], none_so_far[..., -1:] * if_none[..., None]], axis=-1)
        cumulative = weights.cumsum(axis=-1)
        first = (cumulative < rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(axis=-1)
        first = first[:, self.sets.index]
        return 1.0 * np.where(self.sets.place > first, rng.random(risk.shape) < risk, self.sets.place == first)

    def draw(self, plan: SetPlan, draws: RowDraws) -> dict[str, Array]:
        values = Values(draws.names, draws.draws.T[:, :, None])
        learned = {key: values[name] for key, name in self.learned.items()}
        risk = draws.evaluate(plan.by_rows, _ReadingsAndRisk, ["readings", "risk"])["risk"]
        of_rows, of_pools = self.arrays(plan.rows)
        if_negative, if_positive = _evidence(of_rows, learned)
        risk = risk * if_positive / (risk * if_positive + (1 - risk) * if_negative)
        positive = self._draw_positives(risk, *_evidence(of_pools, learned), draws.rng)
        given_no, given_yes = (draws.true_values(plan.with_outcome(outcome), plan.structure) for outcome in (0.0, 1.0))
        covariates = {name: np.where(positive, given_yes[name], given_no[name]) for name in given_no}
        return covariates | {self.name: positive}

    def chance_of_positive(self, is_positive: Tensor, values: Values, rows: Array | slice = slice(None)) -> Tensor:
        """Return the probability that a test is positive, for specimens with the accuracies of these `rows`."""
        accuracy = {key: array[rows] for key, array in self.given.items()}
        accuracy |= {key: values[name] for key, name in self.learned.items()}
        return is_positive * accuracy["sensitivity"] + (1 - is_positive) * (1 - accuracy["specificity"])

    def _with_tests(self, of_rows: Sample, results: Array, retests: Array) -> Sample:
        tests = {self.name: results} | ({} if self.retest_name is None else {self.retest_name: retests})
        return replace(of_rows, readings={**of_rows.readings, **tests})

    def observed(self, of_rows: Sample) -> Sample:
        return self._with_tests(of_rows, self.results, self.retests)

    def simulate(
        self, structure: Structure, rows: Rows, names: Sequence[str], draws: Array, rng: np.random.Generator
    ) -> Sample:
        """Simulate the tests that the real study has, whatever the simulated pools would have led to."""
        of_rows, values = simulate(structure, rows, names, draws, rng), Values(names, draws.T[:, :, None])

        def like(real: Array, chance: Array) -> Array:
            return (rng.random((len(draws), *real.shape)) < chance[..., None]) + 0 * real

        has_any = 1.0 * (self.sets.total(of_rows.outcome.T).T > 0)
        results = like(self.results, self.chance_of_positive(has_any, values, self.sets.first))
        return self._with_tests(of_rows, results, like(self.retests, self.chance_of_positive(of_rows.outcome, values)))
