"""Find where a row's integrand lives, so that a few nodes are enough."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.inference.arrays import Tensor
from bayesme.inference.quadrature import held_still
from bayesme.regression.families import Family, Gaussian


@dataclass(frozen=True)
class OutcomePull:
    """What a row's outcome says about a point, through `predictor(point)`, which gives a value and a slope."""

    family: Family
    extra: Tensor
    data: Mapping[str, Tensor]
    predictor: Callable[[Tensor], tuple[Tensor, Tensor]]

    def __call__(self, point: Tensor, first: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The log density's slope and curvature, and the longest step over which they can be believed."""
        value, slope = self.predictor(point)
        if first or isinstance(self.family, Gaussian):
            # Newton's method creeps up an exponential; the outcome's own logarithm gets there at once.
            target, weight = self.family.as_normal(self.extra, self.data, pt)
            return slope * weight * (target - value), pt.sqr(slope) * weight, 1e300
        score, weight = self.family.score(value, self.extra, self.data, pt)
        return slope * score, pt.sqr(slope) * weight, 1.5 / (pt.abs(slope) + 1e-300)


def find_peak(
    start: Tensor,
    base: Callable[[Tensor], tuple[Tensor, Tensor]],
    outcome: OutcomePull | None,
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
            pull, sharpness, trusted = outcome(point, step == 0)
            slope, curvature, reach = slope + pull, curvature + sharpness, pt.minimum(longest, trusted)
        wanted = point + pt.clip(slope / curvature, -reach, reach)
        moved = (wanted if limits is None else pt.clip(wanted, *limits)) - point
        point = point + moved
    if limits is not None:
        # Against a bound the integrand falls away exponentially, at the rate of its slope.
        curvature = curvature + pt.switch((wanted < limits[0]) | (wanted > limits[1]), pt.sqr(slope), 0)
    return held_still(point), held_still(pt.sqrt(1 / curvature + pt.sqr(moved)))
