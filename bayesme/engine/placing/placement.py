"""What is known of one true value before its nodes are placed."""

from collections.abc import Mapping
from dataclasses import replace

from bayesme.base.arrays import Tensor
from bayesme.engine.context import Context
from bayesme.engine.integration.nodes import NodePlacement
from bayesme.engine.integration.quadrature import Noise
from bayesme.engine.placing.readings import (
    censoring_edge,
    has_censoring_edge,
    readings_as_normal,
    summary_as_normal,
    true_value_limits,
)
from bayesme.engine.structure import Variable
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.normal_summary import NormalSummary


def is_unbounded_normal(variable: Variable, seen: Seen) -> bool:
    """Return whether a true value is normal on its working scale, with no bound from its readings or its family."""
    family = variable.family
    if not family.gaussian or family.whole or family.truncated:
        return False
    return seen == Seen.MISSING or (variable.measurement.normal and seen != Seen.CENSORED)


def node_placement(
    context: Context,
    variable: Variable,
    seen: Seen,
    mean_and_sd: tuple[Tensor, Tensor],
    row: Mapping[str, Tensor],
    depth: int,
    noise: Noise | None = None,
    linked: NormalSummary | None = None,
) -> NodePlacement:
    """Gather what is known of a true value, whose mean and SD before its readings are roughly `mean_and_sd`.

    `linked` stands for its readings, if their errors are correlated with others.
    """
    measurement = variable.measurement
    newton_steps = context.structure.schedule.log_scale_steps
    placement = NodePlacement(variable.family, variable.dependence, *mean_and_sd, row, depth, noise, newton_steps)
    if seen == Seen.MISSING:
        return placement
    settings = context.settings(variable)
    if seen == Seen.CENSORED and has_censoring_edge(measurement):
        placement = replace(placement, edge=censoring_edge(measurement, row, settings))
    at_floor = seen == Seen.CENSORED and not measurement.censors
    reading = summary_as_normal(measurement, linked) if linked else readings_as_normal(measurement, row, settings)
    limits = true_value_limits(measurement, row, settings)
    return placement.given(reading, limits, at_floor=at_floor)
