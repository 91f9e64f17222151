"""Choose each true value's integrator, from the cheapest to the dearest, and make its rule for a level of fineness."""

from collections.abc import Sequence

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.graphs.tensors import FAR
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Step, Structure, Variable
from bayesme.formula import features
from bayesme.integration.quadrature import interval_rule, line_rule
from bayesme.integration.schedules import Purpose
from bayesme.model.measurement.measurement import Seen

MOST_DIMENSIONS = 3
_INTERVAL_NODES = (20, 32, 48, 96, 192, 384, 768)
_CELLS = ((1, 16), (1, 20), (2, 24), (4, 32), (8, 48), (16, 48), (32, 64))


def is_smooth(variable: Variable, seen: Seen) -> bool:
    """Return whether a true value is normal on its working scale, with no bound from its readings or its family."""
    family = variable.family
    return (
        family.gaussian
        and not (family.whole or family.truncated)
        and ((variable.measurement.normal and seen != Seen.CENSORED) or seen == Seen.MISSING)
    )


def choose_steps(structure: Structure, seen: Sequence[Seen], summed: Sequence[bool], level: int) -> tuple[Step, ...]:
    """Return a step for each variable. `summed` says whether its plausible whole numbers are few."""
    steps: list[Step] = []
    group: list[int] = []
    terms, closed = structure.outcome.terms, structure.outcome.family.several_predictors
    # From the last variable back, for as long as they stay normal and the predictor linear in them.
    for variable, state, short in reversed(list(zip(structure.variables, seen, summed, strict=True))):
        family, dependence, smooth = variable.family, variable.dependence, is_smooth(variable, state)
        if state.uncertain:
            group.append(variable.index)
        closed |= not smooth or family.on_log_scale or bool(terms.categories)
        closed |= not features.is_linear(terms.features, group)
        if not closed:
            method = "normal"
        elif not state.uncertain:
            method = "value"
        elif family.classes:
            method = "classes"
        elif terms.categories:
            method = "categories"
        elif family.whole or (variable.measurement.discrete and state != Seen.MISSING):
            method = "sum" if short else "strided"
        else:
            trusted = structure.schedule.trusts_line(level, straight=dependence.linear and not family.on_log_scale)
            method = "line" if smooth and not dependence.breaks and trusted else "interval"
        steps.insert(0, Step(state, method))
    nested = [
        v.name
        for v, step in zip(structure.variables, steps, strict=True)
        if step.method not in ("normal", "value", "classes")
    ]
    if len(nested) > MOST_DIMENSIONS:
        raise ModelError(
            f"{listing(nested)} would each need their own integral, and the limit is {MOST_DIMENSIONS}. Any number "
            "is fine of those that have normal true values and Classical or Berkson error, and enter linearly."
        )
    return tuple(steps)


def _edges(cuts: Sequence[float] | Array, far: float) -> Array:
    return np.array([[-far, *cuts], [*cuts, far]])


def variable_rule(
    structure: Structure, variable: Variable, extent: Extent, step: Step, level: int, purpose: Purpose
) -> tuple[dict[str, Array], int]:
    """Return the constants that `NodePlacement` reads for any method but a sum, and the number of nodes."""
    schedule, dependence, shifted = structure.schedule, variable.dependence, purpose is Purpose.DRAW
    if step.method == "strided":
        count = int(32 * 2.3**level)
        return {"steps": np.arange(float(count)), "coarseness": np.array(0.5 / 1.8**level)}, count
    if step.method in ("line", "categories"):
        count = schedule.line_nodes(dependence, level, purpose)
        count = schedule.shifted(count) if shifted else count
        constants = {"rule": line_rule(count, shifted=shifted)}
        if step.method == "line":
            return constants, count
        if not variable.family.on_log_scale:
            return {}, 2
        count = 16 if shifted else schedule.category_nodes(level)
        constants["category_rule"] = interval_rule(count, shifted=shifted)
        return constants, count * structure.outcome.terms.categories
    if step.method != "interval":
        return {}, variable.family.classes if step.method == "classes" else 1
    cells, count = _CELLS[level] if dependence.turns else (1, _INTERVAL_NODES[level])
    count *= 2 if shifted else 1
    constants = {"rule": interval_rule(count, shifted=shifted, graded=level > 2), "reach": np.array(9 * 3.0**level)}
    if dependence.turns:
        constants["cells"] = _edges(np.linspace(-4, 4, cells + 1)[1:-1], 1e6)
    if dependence.breaks:
        constants["pieces"] = _edges(variable.family.working(np.array(extent.breaks)), FAR)
    cells *= variable.measurement.cells if step.seen == Seen.CENSORED else 1
    return constants, count * cells * (2 if dependence.turns else 1) * (len(extent.breaks) + 1)


def predictor_rule(structure: Structure, level: int, purpose: Purpose) -> Array:
    """Return the rule for the normal group's one axis. It alone has levels below zero."""
    family, schedule = structure.outcome.family, structure.schedule
    if family.closed_form:
        return line_rule(1)
    count = schedule.predictor_nodes(level, purpose)
    if purpose is not Purpose.DRAW:
        return line_rule(count)
    # Where four nodes integrate a yes or no, it hardly changes the normal, and eight can draw from it.
    return line_rule(schedule.shifted(count, flat=not (family.can_be_precise or level)), shifted=True)
