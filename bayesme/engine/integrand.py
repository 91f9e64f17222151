"""Each row's joint density at the nodes of its integration rules.

    p(readings, outcome) = integral of p(true values) p(readings | true values) p(outcome | true values)

The variables are taken in turn. Those that stay normal are integrated in closed form, together. Each of the others
adds a leading axis of nodes.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import dot, leading, log_sum
from bayesme.engine.context import Context
from bayesme.engine.outcome import SeenOutcome
from bayesme.engine.structure import Step, Variable
from bayesme.integration.categories import category_probabilities, draw_across_categories
from bayesme.integration.nodes import NodePlacement, Nodes, OutcomeGradient
from bayesme.integration.normal import NormalGroup, NormalPredictor
from bayesme.integration.quadrature import Noise, Rule, average
from bayesme.model.families.family import Family, Given
from bayesme.model.measurement.measurement import Seen


class Integrand:
    """It starts as the density of the true values and the readings; `add_outcome` multiplies it by the outcome's.

    `rules` is the prefix of the inputs that hold the rules. With `noise` they are shifted at random, for `draw`.
    The nodes follow any `outcome`. `effect` is the group effect, and `known` holds true values to condition on.
    """

    def __init__(
        self,
        context: Context,
        steps: Sequence[Step],
        *,
        outcome: SeenOutcome | None = None,
        rules: str = "",
        noise: Noise | None = None,
        effect: Tensor = None,
        known: Mapping[int, Tensor] | None = None,
    ) -> None:
        self._context, self._rules, self._noise, self._effect = context, rules, noise, effect
        self._kept = self._depth = context.inner if effect is None else effect.ndim - 1
        self._group, self._z = NormalGroup(), None
        # The terms are kept apart, so that what is the same at every node is added once and not at each.
        self._terms: list[Tensor] = []
        self._possible: list[Tensor] = []
        self._categories: list[Tensor] = []
        """Each category's probability given the readings, if the true value acts through those."""
        self.true: list[Tensor] = [(context.shared | dict(known or {})).get(index) for index in range(len(steps))]
        """By feature. A member of the normal group stands at its mean."""
        pending = [
            pair for pair in zip(context.structure.variables, steps, strict=True) if self.true[pair[0].index] is None
        ]
        uncertain = [variable for variable, step in pending if step.seen.uncertain]
        for variable, step in pending:
            if not step.seen.uncertain:
                value = context.row(variable)["known"]
                shifted = step.seen == Seen.EXACT and "mean" in variable.measurement.learned
                self.true[variable.index] = value - context.settings(variable)["mean"] if shifted else value
        self._outcome, follows_outcome = outcome, outcome is not None and outcome.family.can_be_precise
        for variable, step in pending:
            self._add(variable, step, follows_outcome and variable in uncertain[-1:])
        self._normal = [own.index for own, step in pending if step.method == "normal" and step.seen.uncertain]
        for index in self._normal:
            self.true[index] = self._group.mean[index]

    def _add(self, variable: Variable, step: Step, follows_outcome: bool) -> None:
        seen, index, measurement = step.seen, variable.index, variable.measurement
        if measurement.assigns and not seen.uncertain:
            return
        seen = Seen.MISSING if measurement.assigns else seen
        means = [self._group.mean.get(j, value) for j, value in enumerate(self.true)]
        predictor, shape = self._context.distribution(variable, means, self._effect)
        if variable.family.truncated:
            self._terms.append(-variable.family.log_mass(predictor, shape))
        family, predictor, shape, log_share = variable.family.split(predictor, shape, self._depth)
        if variable.family.components > 1:
            self._terms.append(log_share)
            self._depth += 1
        if step.method == "normal":
            slopes = {
                own.index: b for own, b in self._context.slopes(variable).items() if own.index in self._group.mean
            }
            self._group.add(index, predictor, shape["sigma"], slopes)
            if seen == Seen.READ:
                self._terms.append(self._group.observe(index, self._context.normal_summary(variable)))
            elif not seen.uncertain:
                self._terms.append(self._group.fix(index, self.true[index]))
            if seen == Seen.VALIDATED:
                self._add_readings(variable, seen)
        elif step.method == "value":
            self._terms.append(family.log_kernel(self.true[index], predictor, shape))
            self._terms.append(family.log_constant(self.true[index], shape))
            self._add_readings(variable, seen)
        elif step.method == "classes":
            classes = leading(pt.as_tensor(np.arange(float(family.classes))), self._depth)
            self._take(variable, Nodes(classes, family.log_kernel(classes, predictor, shape)))
            self._add_readings(variable, seen)
        else:
            self._add_nodes(variable, Step(seen, step.method), family, predictor, shape, follows_outcome)

    def _row(self, variable: Variable) -> dict[str, Tensor]:
        return self._context.row(variable) | self._context.with_prefix(f"{self._rules}rule{variable.index}_")

    def _add_readings(self, variable: Variable, seen: Seen) -> None:
        if seen in (Seen.READ, Seen.CENSORED, Seen.VALIDATED):
            given = self.true[variable.index], self._row(variable), self._context.settings(variable)
            self._terms.append(variable.measurement.log_density(*given, censored=seen != Seen.READ))

    def _add_nodes(
        self, variable: Variable, step: Step, family: Family, predictor: Tensor, shape: Given, follows_outcome: bool
    ) -> None:
        seen, method, row = step.seen, step.method, self._row(variable)
        on_line = method in ("line", "categories") and not family.on_log_scale
        if seen == Seen.READ and (on_line or variable.measurement.on_log_scale):
            # The readings are conjugate, and leave a narrower normal.
            variance = pt.sqr(shape["sigma"])
            log_density, score, factor = self._context.normal_summary(variable).marginal(predictor, variance)
            self._terms.append(log_density)
            seen, predictor, shape = Seen.MISSING, predictor + variance * score, {"sigma": pt.sqrt(variance / factor)}
        placement = place(
            self._context, variable, seen, family.roughly(predictor, shape), row, self._depth, self._noise
        )
        follows_outcome &= not (method == "line" and variable.dependence.turns)
        if method == "categories":
            self._add_categories(variable, placement, seen, predictor, shape)
        elif method == "line" and seen == Seen.MISSING and not follows_outcome:
            z, log_weights = Rule(row["rule"], self._depth, self._noise).normal()
            self._take(variable, Nodes(family.natural(predictor + shape["sigma"] * z), log_weights))
        else:
            nodes = placement.nodes(method, self._gradient(variable, placement) if follows_outcome else None)
            self._take(variable, nodes)
            if nodes.working is None:
                self._terms.append(family.log_kernel(nodes.values, predictor, {**shape, "numbers": row.get("numbers")}))
                self._terms.append(family.log_constant(nodes.values, shape))
            else:
                self._terms.append(family.log_working_density(nodes.working, predictor, shape))
            self._add_readings(variable, seen)

    def _add_categories(
        self, variable: Variable, placement: NodePlacement, seen: Seen, predictor: Tensor, shape: Given
    ) -> None:
        family, count = variable.family, self._context.structure.outcome.terms.categories
        cuts = family.working(self._context.inputs["cuts"])
        if seen == Seen.MISSING:
            self._across = predictor, shape["sigma"]
            self._categories = category_probabilities(*self._across, [cuts[k] for k in range(count - 1)])
            return

        def log_weights(nodes: Nodes) -> Tensor:
            density = family.log_working_density(nodes.working, predictor, shape)
            return nodes.log_weights + density + self._context.normal_summary(variable).log_density(nodes.values)

        cells = placement.by_category(cuts)
        if self._noise is not None:
            self._take(variable, Nodes(cells.values, log_weights(cells)))
            return
        # The cells only share out the density, which the rule over the whole line gives better.
        self._terms.append(log_sum(log_weights(placement.nodes("line", None)), 1))
        masses = log_sum(log_weights(cells), 1)
        shares = pt.exp(masses - log_sum(masses, 1))
        self._categories = [shares[k] for k in range(count)]

    def _take(self, variable: Variable, nodes: Nodes) -> None:
        self.true[variable.index], self._depth = nodes.values, nodes.values.ndim - 1
        self._terms.append(nodes.log_weights)
        if nodes.possible is not None:
            self._possible.append(nodes.possible)

    def _gradient(self, variable: Variable, placement: NodePlacement) -> OutcomeGradient:
        context, outcome = self._context, self._outcome
        assert outcome is not None

        def at(working: Tensor) -> Tensor:
            value = variable.family.natural(working)
            return context.predictor([value if j == variable.index else own for j, own in enumerate(self.true)])

        def predictor(working: Tensor) -> tuple[Tensor, Tensor]:
            return (here := at(working)), (at(working + placement.nudge) - here) / placement.nudge

        step = partial(outcome.family.newton_step, outcome.value, outcome.given)
        return OutcomeGradient(predictor, step, outcome.family.gaussian)

    @cached_property
    def _slopes(self) -> dict[int, Tensor]:
        """The predictor's, in the uncertain members of the normal group."""
        predictor = self._context.predictors[0]
        slopes = {j: predictor.slope(j, self.true, self._group.scale[j]) for j in self._normal}
        if len(slopes) == 1 or not self._context.structure.outcome.family.has_cells:
            return slopes
        # One axis serves several members only if their slopes are the same in every cell.
        return {j: slope[0] if slope.ndim == 2 else slope for j, slope in slopes.items()}

    @cached_property
    def _normal_predictor(self) -> NormalPredictor:
        """However many members it has, the normal group acts through one normal: the linear predictor."""
        mean, slopes = self._context.predictor(self.true), self._slopes
        if len(slopes) == 1:
            ((j, slope),) = slopes.items()
            variance = self._group.covariance[j, j]
            return NormalPredictor(mean, slope * pt.sqrt(variance), pt.sqr(slope) * variance)
        shared = self._group.covariance_with(slopes)
        variance = pt.maximum(dot(slopes.values(), (shared[j] for j in slopes)), 0) + 1e-100
        return NormalPredictor(mean, pt.sqrt(variance), variance)

    @property
    def _rule(self) -> Rule:
        return Rule(self._context.inputs[f"{self._rules}rule"], self._depth, self._noise)

    def add_event(self, family: Family) -> Self:
        """Multiply by the kernel of a family that needs no value."""
        return self.add_outcome(SeenOutcome(family, None, self._context.given))

    def add_outcome(self, outcome: SeenOutcome) -> Self:
        """Multiply by the density of an outcome."""
        context, family, value, given = self._context, outcome.family, outcome.value, outcome.given
        if self._categories:
            kernels = (family.log_kernel(value, part, given) for part in context.predictors[0].parts)
            self._masses = [share * pt.exp(own) for share, own in zip(self._categories, kernels, strict=True)]
            self._terms.append(pt.log(pt.add(*self._masses)))
        elif self._normal and "unplaced" in context.inputs:
            # Finding the peak costs more than a rough rule itself, and a weak outcome hardly moves it.
            z, log_weights = self._rule.normal()
            self._terms.append(log_weights + family.log_kernel(value, self._normal_predictor.at(z), given))
        elif self._normal:
            self._z, log_weights = family.over_normal(value, self._normal_predictor, given, self._rule)
            self._terms.append(log_weights)
        else:
            self._terms.append(family.log_kernel(value, context.predictor(self.true), given))
        self._terms.append(outcome.log_constant)
        return self

    def _sum(self, terms: Iterable[Tensor]) -> Tensor:
        # A term that is a plain number is zero.
        ordered = sorted((term for term in terms if not isinstance(term, float)), key=lambda term: term.ndim)
        return sum(ordered[1:], ordered[0]) if ordered else pt.as_tensor(np.zeros(1))

    def _masked(self, log_weight: Tensor) -> Tensor:
        for possible in self._possible:
            log_weight = pt.switch(possible, log_weight, -np.inf)
        return log_weight

    @property
    def log_weight(self) -> Tensor:
        return self._masked(self._sum(self._terms))

    def log_integral(self) -> Tensor:
        """Sum over the nodes. The axes of the rows, and of any group effect, remain."""
        terms = [term for term in self._terms if not isinstance(term, float)]
        plain, at_nodes = ([t for t in terms if (t.ndim > self._kept + 1) == wanted] for wanted in (False, True))
        if at_nodes:
            log_weight = self._masked(self._sum(at_nodes))
            plain.append(log_sum(log_weight, log_weight.ndim - self._kept - 1))
        return self._sum(plain)

    def mean_outcome(self) -> list[Tensor]:
        """Return the outcome's mean given the readings; for several predictors, each category's probability."""
        context, family = self._context, self._context.structure.outcome.family
        if self._categories:
            mean = dot(self._categories, (family.mean(part, context.given) for part in context.predictors[0].parts))
            return [average(self.log_weight, mean) if self._depth > self._kept else mean]
        if self._normal:
            means, log_weights = family.mean_over_normal(self._normal_predictor, context.given, self._rule)
            self._terms.append(log_weights)
        else:
            means = family.mean(context.predictor(self.true), context.given)
        return [average(self.log_weight, mean) for mean in (means if family.several_predictors else [means])]

    def draw(self) -> list[Tensor]:
        """Draw each true value given the readings and the outcome."""
        assert self._noise is not None
        noise, true, group = self._noise, list(self.true), self._group
        if self._categories:
            true = [draw_across_categories(*self._across, self._categories, self._masses, noise.uniform())]
            return draw_node(self.log_weight, true, noise.uniform()) if self._depth > self._kept else true
        if len(self._normal) == 1:
            (j,) = self._normal
            true[j] = true[j] + pt.sqrt(group.covariance[j, j]) * self._z
        elif self._normal:
            # Matheron's rule: x | predictor = x* + Cov(x, predictor) / Var(predictor) * (predictor - predictor(x*)).
            predictor, drawn = self._normal_predictor, group.draw(self._normal, noise)
            moved = dot(self._slopes.values(), (drawn[j] - true[j] for j in self._slopes))
            shared, gap = group.covariance_with(self._slopes), (predictor.gain * self._z - moved) / predictor.variance
            for j in self._normal:
                true[j] = drawn[j] + shared[j] * gap
        true = draw_node(self.log_weight, true, noise.uniform())
        if self._outcome is None or self._context.structure.outcome.variable is None:
            return true
        return [*true, self._outcome.draw(self._context.predictor(true), noise)]


def place(
    context: Context,
    variable: Variable,
    seen: Seen,
    roughly: tuple[Tensor, Tensor],
    row: Mapping[str, Tensor],
    depth: int,
    noise: Noise | None = None,
) -> NodePlacement:
    """Gather what is known of a true value whose mean and SD before its readings are `roughly` these."""
    steps, measurement = context.structure.schedule.log_scale_steps, variable.measurement
    placement = NodePlacement(variable.family, variable.dependence, *roughly, row, depth, noise, steps)
    if seen == Seen.MISSING:
        return placement
    settings = context.settings(variable)
    reading, limits = measurement.as_normal(row, settings), measurement.limits(row, settings)
    if seen == Seen.CENSORED and measurement.cells > 1:
        placement = replace(placement, edge=measurement.edge(row, settings))
    return placement.given(reading, limits, at_floor=seen == Seen.CENSORED and not measurement.censors)
