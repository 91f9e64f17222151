"""From rows to independent units.

    likelihood = integral of p(effect) * product over members of p(readings, outcome | effect) / P(selected | effect)

A unit may be a single row, with no effect, and with no selection.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import log_normal, log_sum, weighted
from bayesme.engine.context import Context
from bayesme.engine.integrand import Integrand, place
from bayesme.engine.outcome import seen_outcome
from bayesme.engine.structure import Plan
from bayesme.integration.quadrature import Noise, Rule
from bayesme.model.measurement.measurement import Seen
from bayesme.model.structure.selection import FixedCases

# With more cases than this, their tilt can move a set's effect by several of its SDs.
_FEW_CASES = 3


def observed_integrand(context: Context, plan: Plan, effect: Tensor = None, noise: Noise | None = None) -> Integrand:
    """Return each row's integrand with its own outcome. `effect` is (..., groups)."""
    integrand = Integrand(
        context,
        plan.steps,
        outcome=(outcome := seen_outcome(context)),
        rules="" if noise is None else "shifted_",
        noise=noise,
        effect=None if effect is None else effect[..., None, :],
    )
    return integrand.add_outcome(outcome)


def log_selected(
    context: Context, plan: Plan, effect: Tensor = None, known: Mapping[int, Tensor] | None = None
) -> Tensor:
    """Return each unit's log probability of being in the study, given any effect and any `known` true values."""
    assert plan.selection is not None
    if "kind" in context.inputs:
        # The units share a few sets of exact covariates, and it is computed once for each.
        inputs = {key: own for key, own in context.inputs.items() if key != "kind"} | context.with_prefix("kind_")
        return weighted(log_selected(Context(context.structure, context.values, inputs), plan), context.inputs["kind"])
    effect = None if effect is None else effect[..., None, :]
    integrand = Integrand(context, plan.selection_steps, rules="selection_", effect=effect, known=known)
    integrand.add_event(plan.selection.event(context.structure.outcome.family))
    return plan.selection.log_probability(integrand.log_integral(), context.inputs)


def _given_effect(context: Context, plan: Plan, effect: Tensor = None) -> Tensor:
    inputs, total = context.inputs, observed_integrand(context, plan, effect).log_integral()
    if "constant" in inputs:
        total = total + inputs["constant"].T
    if "present" in inputs:
        total = (total * inputs["present"].T).sum(axis=-2)
    elif context.inner:
        total = total[0]
    return total if plan.selection is None else total - log_selected(context, plan, effect)


def _readings_given_effect(context: Context, plan: Plan, effect: Tensor = None) -> Tensor:
    """Return the log density of a unit's readings, given that it is in the study."""
    inputs, selection, members = context.inputs, plan.selection, None if effect is None else effect[..., None, :]
    each = Integrand(context, plan.steps, effect=members).log_integral()
    total = (each * inputs["present"].T).sum(axis=-2) if "present" in inputs else each[0] if each.ndim > 1 else each
    if selection is None:
        return total
    selected = Integrand(context, plan.steps, effect=members)
    selected.add_event(selection.event(context.structure.outcome.family))
    # By Bayes's rule, the population's density times P(selected | readings) / P(selected).
    return (
        total + selection.log_probability(selected.log_integral() - each, inputs) - log_selected(context, plan, effect)
    )


def effect_is_normal(plan: Plan) -> bool:
    """Return whether a group's effect is exactly normal given its data."""
    return isinstance(plan.selection, FixedCases) and plan.selection.common_slope


def _effect_peak(context: Context, plan: Plan, effect_sd: Tensor) -> tuple[Tensor, Tensor]:
    """Return about where each group's effect lies, and how closely."""
    variable, summary = context.structure.variables[0], context.normal_summary(context.structure.variables[0])
    mean, shape = context.distribution(variable, [], effect=0.0)
    variance = pt.sqr(shape["sigma"])
    if variable.family.on_log_scale:
        peak, width = place(
            context, variable, Seen.READ, (mean, shape["sigma"]), context.row(variable), 1
        ).before_outcome
        weights, gradients = pt.maximum(1 - pt.sqr(width) / variance, 0) / variance, (peak - mean) / variance
    else:
        weights, gaps = summary.precision / (1 + summary.precision * variance), summary.reading - mean
        if plan.steps[0].method == "normal" and isinstance(plan.selection, FixedCases):
            # A case's true value is higher by the slope times its variance.
            gaps = gaps - context.inputs["y"].T * context.predictors[0].slope(0, [mean], shape["sigma"]) * variance
        gradients = weights * gaps
    precision = weights.sum(axis=0) + 1 / pt.sqr(effect_sd)
    centre, width = gradients.sum(axis=0) / precision, 1 / pt.sqrt(precision)
    if isinstance(plan.selection, FixedCases) and plan.selection.most_cases > _FEW_CASES and not effect_is_normal(plan):
        effects = centre + width * np.array([[-1.0], [1.0]])
        sides = _given_effect(context, plan, effects) + log_normal(effects, 0.0, effect_sd)
        centre = centre + width * (sides[1] - sides[0]) / 2
    return centre, width


def _effect_nodes(context: Context, plan: Plan, noise: Noise | None) -> tuple[Tensor, Tensor]:
    """Return the group effect's nodes, and log weights that sum to the likelihood."""
    assert context.structure.effect_sd is not None
    sd = context.values[context.structure.effect_sd]
    centre, width = _effect_peak(context, plan, sd)
    if effect_is_normal(plan):
        log_weight = _given_effect(context, plan, centre) + pt.log(width / sd) - 0.5 * pt.sqr(centre / sd)
        return centre if noise is None else centre + width * noise.normal(), log_weight
    effects, log_weights = Rule(context.inputs["effect_rule"], 0, noise).around(centre, width)
    return effects, log_weights + log_normal(effects, 0.0, sd) + _given_effect(context, plan, effects)


def log_likelihood(context: Context, plan: Plan) -> Tensor:
    if context.structure.effect_sd is None:
        return _given_effect(context, plan)
    return log_sum(_effect_nodes(context, plan, None)[1])


def log_readings(context: Context, plan: Plan) -> Tensor:
    if context.structure.effect_sd is None:
        return _readings_given_effect(context, plan)
    sd = context.values[context.structure.effect_sd]
    effects, log_weights = Rule(context.inputs["effect_rule"], 0).around(*_effect_peak(context, plan, sd))
    return log_sum(log_weights + log_normal(effects, 0.0, sd) + _readings_given_effect(context, plan, effects))


def draw_true_values(context: Context, plan: Plan) -> list[Tensor]:
    """Draw any group effect, from the first two rows of the noise, and then each row's true values given it."""
    uniforms = context.inputs["noise"]
    if "present" not in context.inputs:
        return observed_integrand(context, plan, noise=Noise(uniforms)).draw()
    effect, noise = None, Noise(uniforms)
    if context.structure.effect_sd is not None:
        effects, log_weights = _effect_nodes(context, plan, noise)
        (effect,) = draw_node(log_weights, [effects], noise.uniform())
    return observed_integrand(context, plan, effect, Noise(uniforms[2:], 2 * len(plan.steps))).draw()
