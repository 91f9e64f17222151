"""Choose each true value's integrator, from the cheapest to the dearest, and make its rule for a level of fineness."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.graphs.tensors import FAR
from bayesme.engine.integration.quadrature import interval_rule, line_rule, sobol_points
from bayesme.engine.integration.schedules import Purpose
from bayesme.engine.placing.guesses import is_on_lattice, needs_guess
from bayesme.engine.placing.over_normal import has_closed_form
from bayesme.engine.placing.placement import is_unbounded_normal
from bayesme.engine.placing.readings import has_censoring_edge
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Step, Structure, Variable
from bayesme.formula import features
from bayesme.model.families.student_t import StudentT
from bayesme.model.measurement.measurement import Seen

_MOST_IF_SELECTED = 3
# By level: an interval's nodes; and, if the predictor is not monotone, the number of cells and the nodes of each.
_INTERVAL_NODES = (20, 32, 48, 96, 192, 384, 768)
_CELLS_AND_NODES = ((1, 16), (1, 20), (2, 24), (4, 32), (8, 48), (16, 48), (32, 64))

type RuleAndSize = tuple[dict[str, Array], int]
"""The constants that `NodePlacement` reads, and the number of nodes."""


def can_be_partly_known(variable: Variable) -> bool:
    """Return whether rows that know a true value can share an integral with rows that lack it."""
    if variable.family.classes:
        return True
    return not (variable.family.whole or variable.measurement.discrete or variable.dependence.breaks)


def choose_steps(structure: Structure, seen: Sequence[Seen], summed: Sequence[bool], level: int) -> tuple[Step, ...]:
    """Return a step for each variable. `summed` says whether its plausible whole numbers are few."""
    terms = structure.outcome.terms
    steps: list[Step] = []
    uncertain: list[int] = []
    working_features = terms.features
    # The normal group is the true values that are integrated together, through one normal predictor. It runs from
    # the last variable back, for as long as they stay normal and the predictor linear.
    in_normal_group = not (structure.outcome.family.several_predictors or terms.categories)
    for variable, state, is_summed in reversed(list(zip(structure.variables, seen, summed, strict=True))):
        if state.uncertain:
            uncertain.append(variable.index)
        if variable.family.on_log_scale and structure.selection is None:
            # A lognormal that enters by its log is a normal that enters linearly.
            is_normal = is_unbounded_normal(variable, Seen.MISSING if not state.uncertain else state)
            is_normal = is_normal and (state != Seen.READ or variable.measurement.on_log_scale)
            working_features = features.in_terms_of_log(working_features, variable.index)
        else:
            is_normal = is_unbounded_normal(variable, state) and not variable.family.on_log_scale
        if not (is_normal and features.is_linear(working_features, uncertain)):
            in_normal_group = False
        method = "normal" if in_normal_group else _separate_method(structure, variable, state, is_summed, level)
        steps.insert(0, Step(state, method))
    # Ahead of the first uncertain value, a known one needs only its density, and no axis for any components.
    for position, (variable, step) in enumerate(zip(structure.variables, steps, strict=True)):
        if step.seen.uncertain or structure.selection is not None:
            break
        if variable.family.components > 1 or variable.family.on_log_scale:
            steps[position] = Step(step.seen, "value")
    return tuple(steps)


def merged_steps(structure: Structure, steps: Sequence[Step]) -> tuple[Step, ...]:
    """Return the steps with each mixture of the normal group merged into one normal, which is cheap but rough."""
    return tuple(
        Step(step.seen, "merged") if step.method == "normal" and variable.family.components > 1 else step
        for variable, step in zip(structure.variables, steps, strict=True)
    )


def sampled_steps(structure: Structure, steps: Sequence[Step], *, with_guesses: bool) -> tuple[Step, ...]:
    """Return the steps with the true values sampled together, at a cost that is linear in their number.

    Whole numbers, categories and terms that jump keep their own rules, unless `with_guesses`.
    """
    sampled: list[Step] = []
    # Normal values at the end stay in their group if that needs no nodes.
    stays_normal = has_closed_form(structure.outcome.family)
    for variable, step in reversed(list(zip(structure.variables, steps, strict=True))):
        if step.method != "normal" or variable.family.components > 1:
            stays_normal = False
        can_be_sampled = step.method != "value" and (with_guesses or not needs_guess(variable, step.seen))
        if can_be_sampled and not stays_normal:
            step = replace(step, method="sampled" if step.seen.uncertain else "value")
        sampled.insert(0, step)
    return tuple(sampled)


def _separate_method(structure: Structure, variable: Variable, seen: Seen, is_summed: bool, level: int) -> str:
    """Return the method for a true value that is outside the normal group."""
    family, dependence = variable.family, variable.dependence
    if not seen.uncertain:
        return "value"
    if family.classes:
        return "classes"
    if structure.outcome.terms.categories:
        return "categories"
    if is_on_lattice(variable, seen):
        return "sum" if is_summed else "strided"
    trusted = structure.schedule.trusts_line(level, straight=dependence.linear and not family.on_log_scale)
    if trusted and is_unbounded_normal(variable, seen) and not dependence.breaks:
        return "line"
    return "interval"


def check_dimensions(structure: Structure, steps: Sequence[Step]) -> None:
    """Refuse steps whose rules would be nested too deeply, in a study whose units were selected.

    The probability of selection divides the likelihood, so that an error in sampling it would not average out.
    """
    nested = [variable.name for variable, step in zip(structure.variables, steps, strict=True) if step.has_own_rule]
    if len(nested) > _MOST_IF_SELECTED:
        raise ModelError(
            f"{listing(nested)} would each need their own integral, and the limit is {_MOST_IF_SELECTED}. Any number "
            "is fine of those that have normal true values and Classical error, and enter linearly."
        )


def point_count(level: int) -> int:
    """Return the number of points at which true values are sampled, from 8 at a level of -2."""
    return 8 * 4 ** (level + 2)


def sampled_rule(structure: Structure, variable: Variable, count: int) -> dict[str, Array]:
    """Return one true value's coordinate of half the points. The other half are their mirror images."""
    return {"points": sobol_points(count // 2, len(structure.variables))[variable.index]}


def variable_rule(
    structure: Structure, variable: Variable, extent: Extent, step: Step, level: int, purpose: Purpose
) -> RuleAndSize:
    """Return one true value's rule, for any method but a sum."""
    if step.method == "strided":
        count = int(32 * 2.3**level)
        # The stride is the coarseness times the width of the peak, rounded up.
        return {"steps": np.arange(float(count)), "coarseness": np.array(0.5 / 1.8**level)}, count
    if step.method == "line":
        return _line_rule(structure, variable, level, purpose)
    if step.method == "categories":
        return _category_rule(structure, variable, level, purpose)
    if step.method == "interval":
        return _interval_rule(variable, extent, step.seen, level, purpose)
    if step.method == "classes":
        return {}, variable.family.classes
    return {}, 1


def _line_rule(structure: Structure, variable: Variable, level: int, purpose: Purpose) -> RuleAndSize:
    # To draw true values, nodes are evenly spaced and shifted at random, which makes the draws continuous.
    shifted = purpose is Purpose.DRAW
    count = structure.schedule.line_nodes(variable.dependence, level, purpose)
    if shifted:
        count = structure.schedule.shifted(count)
    return {"rule": line_rule(count, shifted=shifted)}, count


def _category_rule(structure: Structure, variable: Variable, level: int, purpose: Purpose) -> RuleAndSize:
    terms = structure.outcome.terms
    shifted = purpose is Purpose.DRAW
    constants: dict[str, Array] = {}
    count = 2
    if terms.within is None:
        # One node in each category is exact where the effect is flat.
        constants["at_means"], count = np.ones(1), 1
    elif splits := level + (purpose is Purpose.SELECTION):
        constants["cells"] = np.r_[-FAR, np.linspace(-3, 3, 2**splits + 1)[1:-1], FAR]
        count *= 2**splits
    if shifted or variable.family.on_log_scale:
        cell_nodes = 16 if shifted else structure.schedule.category_nodes(level)
        constants |= _line_rule(structure, variable, level, purpose)[0]
        constants["category_rule"] = interval_rule(cell_nodes, shifted=shifted)
        count = max(count, cell_nodes)
    return constants, count * terms.categories


def _interval_rule(variable: Variable, extent: Extent, seen: Seen, level: int, purpose: Purpose) -> RuleAndSize:
    dependence = variable.dependence
    shifted = purpose is Purpose.DRAW
    cells, count = _CELLS_AND_NODES[level] if dependence.turns else (1, _INTERVAL_NODES[level])
    if shifted:
        count *= 2
    # The reach is the furthest that nodes go from the peak, in widths of the peak.
    constants = {"rule": interval_rule(count, shifted=shifted, graded=level > 2), "reach": np.array(9 * 3.0**level)}
    size = count * cells * (len(extent.breaks) + 1)
    if dependence.turns:
        constants["cells"] = _edges(np.linspace(-4, 4, cells + 1)[1:-1], 1e6)
        # Each cell is cut where the predictor turns.
        size *= 2
    if dependence.breaks:
        constants["pieces"] = _edges(variable.family.working(np.array(extent.breaks)), FAR)
    if seen == Seen.CENSORED and has_censoring_edge(variable.measurement):
        # The range is cut at the detection limit.
        size *= 2
    return constants, size


def _edges(cuts: Sequence[float] | Array, far: float) -> Array:
    """Return the lower and upper ends of the pieces into which `cuts` divide (-far, far), as (2, pieces)."""
    return np.array([[-far, *cuts], [*cuts, far]])


def predictor_rule(structure: Structure, level: int, purpose: Purpose) -> Array:
    """Return the rule for the normal group's one axis. It alone has levels below zero."""
    family, schedule = structure.outcome.family, structure.schedule
    if has_closed_form(family):
        return line_rule(1)
    count = schedule.predictor_nodes(level, purpose)
    if purpose is not Purpose.DRAW:
        return line_rule(count)
    # The nodes of a Student t are for the log of a gamma factor, which has a long tail.
    return line_rule(schedule.shifted(count, near_normal=not isinstance(family, StudentT)), shifted=True)
