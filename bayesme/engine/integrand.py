"""Each row's joint density at the nodes of its integration rules.

    p(readings, outcome) = integral of p(true values) p(readings | true values) p(outcome | true values)

The variables are taken in turn. Those that stay normal are integrated in closed form, together. Each of the others
adds a leading axis of nodes, except that all those which are sampled share one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import dot, leading, log_sum
from bayesme.engine.context import Context, with_prefix
from bayesme.engine.integration.categories import gauss_rule, standard_edges
from bayesme.engine.integration.nodes import NodePlacement, Nodes, OutcomeGradient
from bayesme.engine.integration.normal import Components, NormalGroup, NormalPredictor, exact_reading
from bayesme.engine.integration.quadrature import Noise, Rule, antithetic_uniforms, average
from bayesme.engine.outcome import SeenOutcome, correlated_outcome, seen_outcome
from bayesme.engine.placing.correlated import Link, Member, link_readings
from bayesme.engine.placing.outcomes import newton_step
from bayesme.engine.placing.over_normal import mean_over_normal, over_normal
from bayesme.engine.placing.placement import node_placement
from bayesme.engine.placing.sampling import Sampling
from bayesme.engine.placing.true_values import approximate_mean_and_sd, log_working_density
from bayesme.engine.structure import Step, Variable
from bayesme.model.families.family import Family, Given
from bayesme.model.families.mixture import NormalMixture
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.normal_summary import NormalSummary


class Integrand:
    """The density of the true values and the readings, which `add_outcome` multiplies by the outcome's.

    `rule_prefix` starts the names of the inputs that hold the rules. With `noise` they are shifted at random, for
    `draw`. The nodes follow any `outcome`. `effect` is the group effect, and `known` holds true values to condition on.
    """

    def __init__(
        self,
        context: Context,
        steps: Sequence[Step],
        *,
        outcome: SeenOutcome | None = None,
        rule_prefix: str = "",
        noise: Noise | None = None,
        effect: Tensor = None,
        known: Mapping[int, Tensor] | None = None,
    ) -> None:
        self._context = context
        self._outcome = outcome
        self._rule_prefix = rule_prefix
        self._noise = noise
        self._effect = effect
        self._kept_axes = context.inner_axes if effect is None else effect.ndim - 1
        """How many axes before the rows' are not summed over."""
        self._depth = self._kept_axes
        """How many axes stand before the rows' so far."""
        self._depth_of_samples: int | None = None
        """How many axes stand between that of the sampled values and the rows'."""
        self._normal_group = NormalGroup()
        self._predictor_nodes = None
        """The nodes of the normal group's one axis, in SDs of the linear predictor."""
        # The terms are kept apart, so that what is the same at every node is added once and not at each.
        self._terms: list[Tensor] = []
        self._possible: list[Tensor] = []
        """Masks of the nodes that the true values can take."""
        self._families = {variable.index: variable.family for variable in context.structure.variables}
        held = context.shared | dict(known or {})
        self.true: list[Tensor] = [held.get(index) for index in range(len(steps))]
        """The true values by feature. A member of the normal group stands at its mean."""

        pairs = zip(context.structure.variables, steps, strict=True)
        pending = [(variable, step) for variable, step in pairs if self.true[variable.index] is None]
        uncertain = [variable for variable, step in pending if step.seen.uncertain]
        for variable, step in pending:
            if not step.seen.uncertain:
                self.true[variable.index] = self._known_value(variable, step.seen)
        outcome_is_precise = outcome is not None and outcome.family.can_be_precise
        self._links: dict[Variable, Link] = {}
        """The readings whose errors are correlated with others."""
        # An error that is no quadratic in its true value can be linked only once that has its nodes.
        correlated = context.structure.correlated
        waited_for = [variable for variable in uncertain if variable in correlated and not variable.measurement.normal]
        if not waited_for:
            self._link(pending)
        for variable, step in pending:
            # Only the last uncertain value's nodes can follow the outcome, which depends on them all.
            self._add(variable, step, follows_outcome=outcome_is_precise and variable in uncertain[-1:])
            if variable in waited_for[-1:]:
                self._link(pending)
        self._normal_members = [
            variable.index for variable, step in pending if step.is_in_normal_group and step.seen.uncertain
        ]
        """The features that are uncertain members of the normal group."""
        for index in self._normal_members:
            self.true[index] = self._families[index].natural(self._normal_group.mean[index])

    @property
    def outcome(self) -> SeenOutcome:
        """The outcome that the nodes follow, with its readings as any correlated errors leave them."""
        assert self._outcome is not None
        return self._outcome

    def _link(self, pending: Sequence[tuple[Variable, Step]]) -> None:
        """Allow for any correlated errors, given the true values that are known or have their nodes by now."""
        context, members = self._context, []
        unpaired = [variable for variable, step in pending if step.seen in (Seen.MISSING, Seen.EXACT)]
        true_outcome = context.structure.outcome.variable
        for variable in context.structure.correlated:
            assert isinstance(variable.measurement, NormalError)
            if variable == true_outcome:
                members += [] if self._outcome is None else [correlated_outcome(context, variable)]
            elif variable in unpaired:
                continue
            elif self.true[variable.index] is None:
                summary = context.normal_summary(variable)
                members.append(Member(variable, summary.reading, summary))
            else:
                members.append(Member(variable, variable.measurement.working(self.true[variable.index])))
        if len(members) < 2:
            return
        self._links, log_constant = link_readings(context, members)
        self._terms.append(log_constant)
        if true_outcome in self._links:
            self._outcome = seen_outcome(context, self._links[true_outcome].summary)

    def _true_so_far(self) -> list[Tensor]:
        """Return the true values by feature, with each member of the normal group at its present mean."""
        true = list(self.true)
        for index, mean in self._normal_group.mean.items():
            true[index] = self._families[index].natural(mean)
        return true

    def _linked(self, variable: Variable) -> NormalSummary | None:
        return self._links[variable].given(self._true_so_far()) if variable in self._links else None

    def _normal_summary(self, variable: Variable) -> NormalSummary:
        return self._linked(variable) or self._context.normal_summary(variable)

    def _slopes_of_reading(self, variable: Variable | None) -> dict[int, Tensor]:
        """Return how a linked reading moves with the members of the normal group."""
        slopes = self._links[variable].slopes if variable in self._links else {}
        return {other.index: slope for other, slope in slopes.items() if other.index in self._normal_group.mean}

    def _predictor(self, true: Sequence[Tensor]) -> Tensor:
        """Return the outcome's predictor, less what the covariates' errors tell of the outcome's."""
        predictor, true_outcome = self._context.predictor(true), self._context.structure.outcome.variable
        return predictor - self._links[true_outcome].shift(true) if true_outcome in self._links else predictor

    def _known_value(self, variable: Variable, seen: Seen) -> Tensor:
        value = self._context.row(variable)["known"]
        if seen == Seen.EXACT and "mean" in variable.measurement.learned:
            return value - self._context.settings(variable)["mean"]
        return value

    def _add(self, variable: Variable, step: Step, *, follows_outcome: bool) -> None:
        """Multiply by the density of one true value and of its readings."""
        seen = step.seen
        if variable.measurement.assigns:
            if not seen.uncertain:
                return
            # A Berkson reading is the true value's mean, and says nothing more.
            seen = Seen.MISSING
            step = replace(step, seen=seen)
        predictor, shape = self._context.distribution(variable, self._true_so_far(), self._effect)
        if variable.family.truncated:
            self._terms.append(-variable.family.log_mass(predictor, shape))
        family = variable.family
        if isinstance(family, NormalMixture) and step.method not in ("value", "merged", "sampled"):
            family, predictor, shape, log_share = family.split(predictor, shape, self._depth)
            self._terms.append(log_share)
            self._depth += 1
        if step.is_in_normal_group:
            self._add_to_normal_group(variable, step, predictor, shape)
        elif step.method == "sampled":
            self._add_sampled(variable, step, predictor, shape, follows_outcome)
        elif step.method == "value":
            self._terms.append(family.log_kernel(self.true[variable.index], predictor, shape))
            self._terms.append(family.log_constant(self.true[variable.index], shape))
            self._add_readings(variable, seen)
        elif step.method == "classes":
            classes = leading(pt.as_tensor(np.arange(float(family.classes))), self._depth)
            self._use_nodes(variable, Nodes(classes, family.log_kernel(classes, predictor, shape)))
            self._add_readings(variable, seen)
            if step.is_partly_known:
                row = self._context.row(variable)
                self._possible.append(pt.eq(classes, row["known"]) | pt.eq(row["is_known"], 0))
        else:
            self._add_by_quadrature(variable, step, family, predictor, shape, follows_outcome)

    def _add_to_normal_group(self, variable: Variable, step: Step, predictor: Tensor, shape: Given) -> None:
        """Add a normal, or a "merged" mixture of which the group keeps only two moments given the readings."""
        group, index, sd = self._normal_group, variable.index, shape["sigma"]
        readings = self._as_normal_readings(variable, step, sd)
        # Correlated readings are of the true value less a multiple of earlier ones. That is what joins the group first.
        slopes_of_reading, origins = self._slopes_of_reading(variable), dict(group.mean)
        slopes = self._slopes_on_normal_group(variable)
        slopes |= {other: slopes.get(other, 0.0) - slope for other, slope in slopes_of_reading.items()}
        if step.method == "merged":
            components = Components.of(variable.family, predictor, shape, self._depth)
            self._terms.append(group.add_merged(index, components, sd, slopes, readings))
        else:
            group.add(index, predictor, sd, slopes)
            if step.seen != Seen.MISSING or step.is_partly_known:
                self._terms.append(group.observe(index, readings))
        group.shear(index, slopes_of_reading, origins)
        if step.seen == Seen.VALIDATED:
            self._add_readings(variable, step.seen)

    def _as_normal_readings(self, variable: Variable, step: Step, scale: Tensor) -> NormalSummary:
        """Return what the rows show of a member of the normal group, on its working scale."""
        if step.seen == Seen.READ:
            return self._normal_summary(variable)
        if step.seen == Seen.MISSING and not step.is_partly_known:
            return NormalSummary(0.0, 0.0, 0.0)
        is_known = self._context.row(variable)["is_known"] if step.is_partly_known else 1.0
        working = variable.family.working(
            self._known_value(variable, Seen.EXACT if step.is_partly_known else step.seen)
        )
        exact = exact_reading(working, scale)
        log_jacobian = -working if variable.family.on_log_scale else 0.0
        return NormalSummary(is_known * working, is_known * exact.precision, is_known * (exact.constant + log_jacobian))

    def _slopes_on_normal_group(self, variable: Variable) -> dict[int, Tensor]:
        slopes = self._context.slopes(variable)
        return {earlier.index: slope for earlier, slope in slopes.items() if earlier.index in self._normal_group.mean}

    def _add_sampled(
        self, variable: Variable, step: Step, predictor: Tensor, shape: Given, follows_outcome: bool
    ) -> None:
        """Add a true value by importance sampling. Its points are paired with those of any earlier such value."""
        row = self._row_and_rule(variable)
        if self._depth_of_samples is None:
            self._depth_of_samples = self._depth
            self._terms.append(-pt.log(2.0 * row["points"].shape[0]))
        shift = row["shift"] if self._noise is None else self._noise.uniform()
        if "is_randomised" in row:
            shift = shift + self._context.inputs["noise"][variable.index]
        sampling = Sampling(
            self._context, variable, step.seen, predictor, shape, row, self._depth, self._linked(variable)
        )
        nodes = sampling.nodes(
            antithetic_uniforms(row["points"], shift, self._depth_of_samples),
            lambda placement: self._outcome_gradient(variable, placement) if follows_outcome else None,
        )
        if step.is_partly_known:
            nodes = sampling.where_unknown(nodes, self._known_value(variable, Seen.EXACT))
        self.true[variable.index] = nodes.values
        self._depth = max(self._depth, self._depth_of_samples + 1)
        self._terms.append(nodes.log_weights)
        self._add_density(variable.family, nodes, predictor, shape)
        self._add_readings(variable, step.seen)

    def _add_density(self, family: Family, nodes: Nodes, predictor: Tensor, shape: Given) -> None:
        """Multiply by a true value's density at its nodes, on the scale that their weights are for."""
        if nodes.working is None:
            self._terms += [family.log_kernel(nodes.values, predictor, shape), family.log_constant(nodes.values, shape)]
        else:
            self._terms.append(log_working_density(family, nodes.working, predictor, shape))

    def _row_and_rule(self, variable: Variable) -> dict[str, Tensor]:
        rule = with_prefix(self._rule_prefix + variable.rule_prefix, self._context.inputs)
        return self._context.row(variable) | rule

    def _add_readings(self, variable: Variable, seen: Seen) -> None:
        if seen not in (Seen.READ, Seen.CENSORED, Seen.VALIDATED):
            return
        true = self.true[variable.index]
        row = self._row_and_rule(variable)
        settings = self._context.settings(variable)
        measurement, linked = variable.measurement, self._linked(variable)
        if linked is None:
            self._terms.append(measurement.log_density(true, row, settings, censored=seen != Seen.READ))
            return
        assert isinstance(measurement, NormalError)
        self._terms.append(linked.log_density(measurement.working(true)))
        if seen == Seen.CENSORED:
            self._terms.append(measurement.log_censored(true, row, measurement.readings_in_graph(row, settings)))

    def _add_by_quadrature(
        self, variable: Variable, step: Step, family: Family, predictor: Tensor, shape: Given, follows_outcome: bool
    ) -> None:
        seen, method = step.seen, step.method
        row = self._row_and_rule(variable)
        on_line = method in ("line", "categories") and not family.on_log_scale
        if seen == Seen.READ and (on_line or variable.measurement.on_log_scale):
            # The readings are conjugate, and leave a narrower normal of which nothing more has been read.
            variance = pt.sqr(shape["sigma"])
            log_density, score, narrowing = self._normal_summary(variable).marginal(predictor, variance)
            self._terms.append(log_density)
            predictor = predictor + variance * score
            shape = {"sigma": pt.sqrt(variance / narrowing)}
            seen = Seen.MISSING
        mean_and_sd = approximate_mean_and_sd(family, predictor, shape)
        placement = node_placement(
            self._context, variable, seen, mean_and_sd, row, self._depth, self._noise, self._linked(variable)
        )
        if method == "categories":
            self._add_categories(variable, family, placement, seen, predictor, shape)
            return
        if method == "line" and variable.dependence.turns:
            follows_outcome = False
        if method == "line" and seen == Seen.MISSING and not follows_outcome:
            z, log_weights = Rule(row["rule"], self._depth, self._noise).normal()
            self._use_nodes(variable, Nodes(family.natural(predictor + shape["sigma"] * z), log_weights))
            return
        gradient = self._outcome_gradient(variable, placement) if follows_outcome else None
        nodes = placement.nodes(method, gradient)
        self._use_nodes(variable, nodes)
        self._add_density(family, nodes, predictor, {**shape, "numbers": row.get("numbers")})
        self._add_readings(variable, seen)

    def _add_categories(
        self, variable: Variable, family: Family, placement: NodePlacement, seen: Seen, predictor: Tensor, shape: Given
    ) -> None:
        """Add a true value whose effect jumps between its categories."""
        sd = shape["sigma"]
        cuts = family.working(self._context.inputs["cuts"])
        if seen == Seen.MISSING and self._noise is None:
            edges = standard_edges(cuts, predictor, sd, self._depth)
            if "cells" in placement.row:
                edges = pt.clip(leading(placement.row["cells"], self._depth + 1), edges[:-1], edges[1:])
            z, weights = gauss_rule(edges, 1 if "at_means" in placement.row else 2)
            self._use_nodes(variable, Nodes(family.natural(predictor + sd * z), pt.log(weights)))
            return

        def log_weights(nodes: Nodes) -> Tensor:
            total = nodes.log_weights + log_working_density(family, nodes.working, predictor, shape)
            if seen == Seen.MISSING:
                return total
            return total + self._context.normal_summary(variable).log_density(nodes.values)

        cells = placement.by_category(cuts)
        by_node = log_weights(cells)
        if self._noise is None:
            # The cells only share out the density, which the rule over the whole line gives better.
            self._terms.append(log_sum(log_weights(placement.nodes("line", None)), 1) - log_sum(by_node, 2))
        self._use_nodes(variable, Nodes(cells.values, by_node))

    def _use_nodes(self, variable: Variable, nodes: Nodes) -> None:
        self.true[variable.index] = nodes.values
        self._depth = nodes.values.ndim - 1
        self._terms.append(nodes.log_weights)
        if nodes.possible is not None:
            self._possible.append(nodes.possible)

    def _outcome_gradient(self, variable: Variable, placement: NodePlacement) -> OutcomeGradient:
        """Return what the placing of one variable's nodes needs to know of the outcome."""
        outcome = self._outcome
        assert outcome is not None

        def predictor_at(working: Tensor) -> Tensor:
            true = list(self.true)
            true[variable.index] = variable.family.natural(working)
            return self._predictor(true)

        def predictor_and_derivative(working: Tensor) -> tuple[Tensor, Tensor]:
            predictor = predictor_at(working)
            return predictor, (predictor_at(working + placement.nudge) - predictor) / placement.nudge

        step = partial(newton_step, outcome.family, outcome.value, outcome.given)
        return OutcomeGradient(predictor_and_derivative, step, outcome.family.gaussian)

    @cached_property
    def _slopes(self) -> dict[int, Tensor]:
        """By feature, the linear predictor's slope in each uncertain member of the normal group."""
        predictor = self._context.predictors[0]
        scale = self._normal_group.scale
        slopes = {
            index: predictor.slope(index, self.true, scale[index], in_log=self._families[index].on_log_scale)
            for index in self._normal_members
        }
        for index, slope in self._slopes_of_reading(self._context.structure.outcome.variable).items():
            slopes[index] = slopes[index] - slope
        if len(slopes) == 1 or not self._context.structure.outcome.family.has_cells:
            return slopes
        # One axis serves several members only if their slopes are the same in every cell.
        return {index: slope[0] if slope.ndim == 2 else slope for index, slope in slopes.items()}

    @cached_property
    def _normal_predictor(self) -> NormalPredictor:
        """The linear predictor: the one normal through which the normal group acts, however many members it has."""
        mean = self._predictor(self.true)
        slopes = self._slopes
        if len(slopes) == 1:
            ((index, slope),) = slopes.items()
            variance = self._normal_group.covariance[index, index]
            return NormalPredictor(mean, slope * pt.sqrt(variance), pt.sqr(slope) * variance)
        covariances = self._normal_group.covariance_with(slopes)
        variance = pt.maximum(dot(slopes.values(), (covariances[index] for index in slopes)), 0) + 1e-100
        return NormalPredictor(mean, pt.sqrt(variance), variance)

    @property
    def _predictor_rule(self) -> Rule:
        return Rule(self._context.inputs[f"{self._rule_prefix}rule"], self._depth, self._noise)

    def keep_one_node(self, outcome: SeenOutcome, rule: Tensor) -> None:
        """Draw one node of the axes so far, given the outcome, so that the normal group's own axis need not join them.

        `rule` integrates the outcome over the normal group, and can have far fewer nodes than a rule to draw from.
        """
        assert self._noise is not None
        group = self._normal_group
        _, term = over_normal(
            outcome.family, outcome.value, self._normal_predictor, outcome.given, Rule(rule, self._depth)
        )
        state: list[Any] = [dict(enumerate(self.true)), group.mean, group.scale, group.covariance]
        log_weight = self._masked(_add_up([*self._terms, log_sum(term, 1)]))
        tensors = [tensor for part in state for tensor in part.values()]
        drawn = iter(draw_node(log_weight, tensors, self._noise.uniform()))
        true, group.mean, group.scale, group.covariance = ({key: next(drawn) for key in part} for part in state)
        self.true = list(true.values())
        self._terms, self._possible, self._depth = [], [], self._kept_axes
        del self._slopes, self._normal_predictor

    def add_event(self, family: Family) -> Self:
        """Multiply by the kernel of a family that needs no value."""
        return self.add_outcome(SeenOutcome(family, None, self._context.given))

    def add_outcome(self, outcome: SeenOutcome) -> Self:
        """Multiply by the density of an outcome."""
        context = self._context
        family, value, given = outcome.family, outcome.value, outcome.given
        if self._normal_members and "unplaced" in context.inputs:
            # Finding the mode costs more than a rough rule itself, and a weak outcome hardly moves it.
            z, log_weights = self._predictor_rule.normal()
            term = log_weights + family.log_kernel(value, self._normal_predictor.at(z), given)
        elif self._normal_members:
            predictor = self._normal_predictor
            self._predictor_nodes, term = over_normal(family, value, predictor, given, self._predictor_rule)
        else:
            term = family.log_kernel(value, self._predictor(self.true), given)
        self._terms += [term, outcome.log_constant]
        return self

    def _masked(self, log_weight: Tensor) -> Tensor:
        for possible in self._possible:
            log_weight = pt.switch(possible, log_weight, -np.inf)
        return log_weight

    @property
    def log_weight(self) -> Tensor:
        """The log of the integrand times the rules' weights, at every node."""
        return self._masked(_add_up(self._terms))

    def log_integral(self) -> Tensor:
        """Sum over the nodes. The axes of the rows, and of any group effect, remain."""
        remaining_axes = self._kept_axes + 1
        terms = _without_zeros(self._terms)
        by_row = [term for term in terms if term.ndim <= remaining_axes]
        by_node = [term for term in terms if term.ndim > remaining_axes]
        if by_node:
            log_weight = self._masked(_add_up(by_node))
            by_row.append(log_sum(log_weight, log_weight.ndim - remaining_axes))
        return _add_up(by_row)

    def mean_outcome(self) -> list[Tensor]:
        """Return the outcome's mean given the readings; for several predictors, each category's probability."""
        context = self._context
        family = context.structure.outcome.family
        if self._normal_members:
            means = mean_over_normal(family, self._normal_predictor, context.given, self._predictor_rule)
        else:
            means = family.mean(context.predictor(self.true), context.given)
        if not family.mean_by_category:
            means = [means]
        return [average(self.log_weight, mean) for mean in means]

    def draw(self) -> list[Tensor]:
        """Draw each true value given the readings and the outcome."""
        noise = self._noise
        assert noise is not None
        at_nodes = self._true_at_nodes(noise)
        if self._outcome is None or self._context.structure.outcome.variable is None:
            return draw_node(self.log_weight, at_nodes, noise.uniform())
        value = self._outcome.value
        if self._links:
            value = value + self._context.predictor(at_nodes) - self._predictor(at_nodes)
        *true, value = draw_node(self.log_weight, [*at_nodes, value], noise.uniform())
        return [*true, replace(self._outcome, value=value).draw(self._context.predictor(true), noise)]

    def _true_at_nodes(self, noise: Noise) -> list[Tensor]:
        """Return the true values at every node, with the normal group's drawn given the linear predictor there."""
        true = list(self.true)
        group = self._normal_group
        if len(self._normal_members) == 1:
            (index,) = self._normal_members
            working = group.mean[index] + pt.sqrt(group.covariance[index, index]) * self._predictor_nodes
            true[index] = self._families[index].natural(working)
        elif self._normal_members:
            # Matheron's rule: x | predictor = x* + Cov(x, predictor) / Var(predictor) * (predictor - predictor(x*)).
            predictor = self._normal_predictor
            drawn = group.draw(self._normal_members, noise)
            drawn_deviation = dot(self._slopes.values(), (drawn[index] - group.mean[index] for index in self._slopes))
            covariances = group.covariance_with(self._slopes)
            gap = (predictor.gain * self._predictor_nodes - drawn_deviation) / predictor.variance
            for index in self._normal_members:
                true[index] = self._families[index].natural(drawn[index] + covariances[index] * gap)
        return true


def _without_zeros(terms: Iterable[Tensor]) -> list[Tensor]:
    """Leave out the terms that are plain numbers, all of which are zero."""
    return [term for term in terms if not isinstance(term, float)]


def _add_up(terms: Iterable[Tensor]) -> Tensor:
    """Add the terms with the fewest axes first, which is the least work."""
    ordered = sorted(_without_zeros(terms), key=lambda term: term.ndim)
    if not ordered:
        return pt.as_tensor(np.zeros(1))
    return sum(ordered[1:], ordered[0])
