"""Find where a unit's integrand lives, so that a few nodes are enough."""

from collections.abc import Callable

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import stop_gradient


def find_peak(
    start: Tensor,
    base: Callable[[Tensor], tuple[Tensor, Tensor]],
    outcome: Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor]] | None,
    *,
    steps: int,
    longest: Tensor = 1e300,
    limits: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The peak and its width, by Gauss-Newton steps. `base` gives slope and curvature without the outcome.

    A poor answer costs accuracy, which the integration check notices and a finer rule repairs.
    """
    point = start if limits is None else pt.clip(start, *limits)
    for step in range(steps):
        slope, curvature = base(point)
        reach = longest
        if outcome is not None:
            gradient, sharpness, trusted = outcome(point, step == 0)
            slope, curvature, reach = slope + gradient, curvature + sharpness, pt.minimum(longest, trusted)
        wanted = point + pt.clip(slope / curvature, -reach, reach)
        moved = (wanted if limits is None else pt.clip(wanted, *limits)) - point
        point = point + moved
    if limits is not None:
        # Against a bound the integrand falls away exponentially, at the rate of its slope.
        curvature = curvature + pt.switch((wanted < limits[0]) | (wanted > limits[1]), pt.sqr(slope), 0)
    return stop_gradient(point), stop_gradient(pt.sqrt(1 / curvature + pt.sqr(moved)))
