"""From rows to independent units.

    likelihood = integral of p(effect) * product over members of p(readings, outcome | effect) / P(selected | effect)

A unit may be a single row, with no effect, and with no selection. An `effect` is shaped as (..., groups).
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import log_normal, log_sum, weighted
from bayesme.engine.context import Context, with_prefix
from bayesme.engine.integrand import Integrand
from bayesme.engine.integration.quadrature import Noise, Rule
from bayesme.engine.outcome import seen_outcome
from bayesme.engine.placing.placement import node_placement
from bayesme.engine.structure import BlockPlan
from bayesme.model.measurement.measurement import Seen
from bayesme.model.structure.selection import FixedCases

# With more cases than this, their tilt can move a set's effect by several of its SDs.
_FEW_CASES = 3


def _for_members(effect: Tensor) -> Tensor:
    """Give any group effect an axis for the group's members."""
    return None if effect is None else effect[..., None, :]


def _sum_over_members(by_member: Tensor, context: Context) -> Tensor:
    return (by_member * context.inputs["present"].T).sum(axis=-2)


def observed_integrand(
    context: Context, plan: BlockPlan, effect: Tensor = None, noise: Noise | None = None
) -> Integrand:
    """Return each row's integrand with its own outcome."""
    outcome = seen_outcome(context)
    rule_prefix = "" if noise is None else "shifted_"
    integrand = Integrand(
        context, plan.steps, outcome=outcome, rule_prefix=rule_prefix, noise=noise, effect=_for_members(effect)
    )
    if "rule_for_choice" in context.inputs:
        integrand.keep_one_node(outcome, context.inputs["rule_for_choice"])
    return integrand.add_outcome(integrand.outcome)


def selection_integrand(
    context: Context, plan: BlockPlan, effect: Tensor = None, known: Mapping[int, Tensor] | None = None
) -> Integrand:
    """Return each row's integrand without its readings, and with the event that selects it."""
    assert plan.selection is not None
    effect = _for_members(effect)
    integrand = Integrand(context, plan.selection_steps, rule_prefix="selection_", effect=effect, known=known)
    return integrand.add_event(plan.selection.event(context.structure.outcome.family))


def log_selected(
    context: Context, plan: BlockPlan, effect: Tensor = None, known: Mapping[int, Tensor] | None = None
) -> Tensor:
    """Return each unit's log probability of being in the study, given any effect and any `known` true values."""
    assert plan.selection is not None
    if "kind" in context.inputs:
        # The units share a few sets of exact covariates, and it is computed once for each.
        inputs = {**context.inputs, **with_prefix("kind_", context.inputs)}
        indicators = inputs.pop("kind")
        by_kind = log_selected(Context(context.structure, context.values, inputs), plan)
        return weighted(by_kind, indicators)
    log_means = selection_integrand(context, plan, effect, known).log_integral()
    return plan.selection.log_probability(log_means, context.inputs)


def _log_likelihood_given_effect(context: Context, plan: BlockPlan, effect: Tensor = None) -> Tensor:
    total = observed_integrand(context, plan, effect).log_integral()
    if "constant" in context.inputs:
        total = total + context.inputs["constant"].T
    if "present" in context.inputs:
        total = _sum_over_members(total, context)
    elif context.inner_axes:
        total = total[0]
    if plan.selection is None:
        return total
    if plan.selection.given_readings:
        return total - _log_selected_given_readings(context, plan, effect)
    return total - log_selected(context, plan, effect)


def _log_selected_given_readings(context: Context, plan: BlockPlan, effect: Tensor) -> Tensor:
    assert plan.selection is not None
    readings, with_event = (Integrand(context, plan.steps, effect=_for_members(effect)) for _ in range(2))
    with_event.add_event(plan.selection.event(context.structure.outcome.family))
    return plan.selection.log_probability(with_event.log_integral() - readings.log_integral(), context.inputs)


def _log_readings_given_effect(context: Context, plan: BlockPlan, effect: Tensor = None) -> Tensor:
    """Return the log density of a unit's readings, given its effect and that it is in the study."""
    by_row = Integrand(context, plan.steps, effect=_for_members(effect)).log_integral()
    if "present" in context.inputs:
        total = _sum_over_members(by_row, context)
    elif by_row.ndim > 1:
        total = by_row[0]
    else:
        total = by_row
    if plan.selection is None or plan.selection.given_readings:
        return total
    # By Bayes's rule, the population's density times P(selected | readings) / P(selected).
    return total + _log_selected_given_readings(context, plan, effect) - log_selected(context, plan, effect)


def effect_is_normal(plan: BlockPlan) -> bool:
    """Return whether a group's effect is exactly normal given its data."""
    return isinstance(plan.selection, FixedCases) and plan.selection.common_slope


def _evidence_on_effect(context: Context, plan: BlockPlan) -> tuple[Tensor, Tensor]:
    """Return each member's precision for its group's effect, and its log density's gradient at an effect of zero."""
    variable = context.structure.variables[0]
    summary = context.normal_summary(variable)
    mean, shape = context.distribution(variable, [], effect=0.0)
    sd = shape["sigma"]
    variance = pt.sqr(sd)
    if variable.family.on_log_scale:
        placement = node_placement(context, variable, Seen.READ, (mean, sd), context.row(variable), 1)
        mode, width = placement.before_outcome
        precisions = pt.maximum(1 - pt.sqr(width) / variance, 0) / variance
        return precisions, (mode - mean) / variance
    precisions = summary.precision / (1 + summary.precision * variance)
    residuals = summary.reading - mean
    if (
        plan.steps[0].method == "normal"
        and isinstance(plan.selection, FixedCases)
        and not plan.selection.given_readings
    ):
        # A case's true value is higher by the slope times its variance.
        slope = context.predictors[0].slope(0, [mean], sd)
        residuals = residuals - context.inputs["y"].T * slope * variance
    return precisions, precisions * residuals


def _effect_mode(context: Context, plan: BlockPlan, effect_sd: Tensor) -> tuple[Tensor, Tensor]:
    """Return the approximate mode and SD of each group's effect, given its data."""
    precisions, gradients = _evidence_on_effect(context, plan)
    precision = precisions.sum(axis=0) + 1 / pt.sqr(effect_sd)
    mode = gradients.sum(axis=0) / precision
    width = 1 / pt.sqrt(precision)
    has_many_cases = isinstance(plan.selection, FixedCases) and plan.selection.most_cases > _FEW_CASES
    if has_many_cases and not effect_is_normal(plan):
        # One Newton step, with the gradient from a central difference.
        effects = mode + width * np.array([[-1.0], [1.0]])
        log_densities = _log_likelihood_given_effect(context, plan, effects) + log_normal(effects, 0.0, effect_sd)
        mode = mode + width * (log_densities[1] - log_densities[0]) / 2
    return mode, width


def _effect_nodes(context: Context, plan: BlockPlan, noise: Noise | None) -> tuple[Tensor, Tensor]:
    """Return the group effect's nodes, and log weights that sum to the likelihood."""
    assert context.structure.effect_sd is not None
    sd = context.values[context.structure.effect_sd]
    mode, width = _effect_mode(context, plan, sd)
    if effect_is_normal(plan):
        log_weight = _log_likelihood_given_effect(context, plan, mode) + pt.log(width / sd) - 0.5 * pt.sqr(mode / sd)
        effect = mode if noise is None else mode + width * noise.normal()
        return effect, log_weight
    effects, log_weights = Rule(context.inputs["effect_rule"], 0, noise).around(mode, width)
    return effects, log_weights + log_normal(effects, 0.0, sd) + _log_likelihood_given_effect(context, plan, effects)


def log_likelihood(context: Context, plan: BlockPlan) -> Tensor:
    """Return the log density of each unit's outcomes and readings, given that it is in the study."""
    if context.structure.effect_sd is None:
        return _log_likelihood_given_effect(context, plan)
    _, log_weights = _effect_nodes(context, plan, None)
    return log_sum(log_weights)


def log_readings(context: Context, plan: BlockPlan) -> Tensor:
    """Return the log density of each unit's readings, given that it is in the study."""
    if context.structure.effect_sd is None:
        return _log_readings_given_effect(context, plan)
    sd = context.values[context.structure.effect_sd]
    mode, width = _effect_mode(context, plan, sd)
    effects, log_weights = Rule(context.inputs["effect_rule"], 0).around(mode, width)
    return log_sum(log_weights + log_normal(effects, 0.0, sd) + _log_readings_given_effect(context, plan, effects))


def draw_true_values(context: Context, plan: BlockPlan) -> list[Tensor]:
    """Draw any group effect, from the first two rows of the noise, and then each row's true values given it."""
    uniforms = context.inputs["noise"]
    noise = Noise(uniforms)
    if "present" not in context.inputs:
        return observed_integrand(context, plan, noise=noise).draw()
    effect = None
    if context.structure.effect_sd is not None:
        effects, log_weights = _effect_nodes(context, plan, noise)
        (effect,) = draw_node(log_weights, [effects], noise.uniform())
    member_noise = Noise(uniforms[2:], 2 * len(plan.steps))
    return observed_integrand(context, plan, effect, member_noise).draw()
