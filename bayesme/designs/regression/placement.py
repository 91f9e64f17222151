"""How a row's outcome draws the integration nodes towards it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.designs.regression.families import Family, Gaussian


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
