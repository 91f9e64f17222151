"""The points at which a true value is sampled, for an integral by importance sampling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.engine.context import Context
from bayesme.engine.integration.nodes import NodePlacement, Nodes, OutcomeGradient
from bayesme.engine.integration.normal import Components
from bayesme.engine.placing import guesses
from bayesme.engine.placing.placement import is_unbounded_normal, node_placement
from bayesme.engine.placing.true_values import approximate_mean_and_sd
from bayesme.engine.structure import Variable
from bayesme.model.families.family import Given
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.normal_summary import NormalSummary


@dataclass(frozen=True)
class Sampling:
    """One true value, with its distribution given those before it, and its rows' inputs."""

    context: Context
    variable: Variable
    seen: Seen
    predictor: Tensor
    shape: Given
    row: Mapping[str, Tensor]
    depth: int
    linked: NormalSummary | None
    """Its readings, if their errors are correlated with others."""

    def nodes(self, uniforms: Tensor, outcome: Callable[[NodePlacement], OutcomeGradient | None]) -> Nodes:
        """Return a point for each of the `uniforms`. They follow the `outcome` where they can."""
        variable = self.variable
        if variable.family.classes:
            return guesses.sampled_categories(variable, self.row["guess"], uniforms)
        placement = self._placement()
        if guesses.is_on_lattice(variable, self.seen):
            return guesses.sampled_whole_numbers(self.row["guess"], self.row["origin"], placement.range, uniforms)
        if variable.dependence.breaks:
            return guesses.sampled_numbers(variable, self.row["guess"], placement.range, uniforms)
        is_bounded = not is_unbounded_normal(variable, self.seen)
        return placement.sampled(uniforms, outcome(placement), is_bounded=is_bounded)

    def _placement(self) -> NodePlacement:
        context, variable, family = self.context, self.variable, self.variable.family
        are_conjugate = is_unbounded_normal(variable, self.seen) and (
            family.on_log_scale == variable.measurement.on_log_scale
        )
        if self.seen == Seen.READ and are_conjugate:
            # The points can then follow the true value's own shape given its readings.
            components = Components.of(family, self.predictor, self.shape, self.depth)
            posterior = components.given(self.linked or context.normal_summary(variable))
            mean_and_sd = posterior.mean, pt.sqrt(posterior.variance)
            return node_placement(context, variable, Seen.MISSING, mean_and_sd, self.row, self.depth)
        mean_and_sd = approximate_mean_and_sd(family, self.predictor, self.shape)
        return node_placement(context, variable, self.seen, mean_and_sd, self.row, self.depth, linked=self.linked)

    def where_unknown(self, nodes: Nodes, known: Tensor) -> Nodes:
        """Return the nodes with every point of a row that knows its true value moved there."""
        family, is_known = self.variable.family, self.row["is_known"]
        if nodes.working is None:
            return Nodes(pt.switch(is_known, known, nodes.values), pt.switch(is_known, 0.0, nodes.log_weights))
        known = family.working(known)
        working = pt.switch(is_known, known, nodes.working)
        log_weights = pt.switch(is_known, -known if family.on_log_scale else 0.0, nodes.log_weights)
        return replace(nodes, values=family.natural(working), log_weights=log_weights, working=working)
