"""Two normals, written by their overall mean and SD, which the data fix well, and three numbers for the shape.

`weight` is the lower component's, `separation` the share of the SD that lies between the two, and `sd_ratio` the upper
one's SD over the lower one's. Naming the components by their order leaves no mirror image to be found.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import leading
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter

KEYS = ("sd", "weight", "separation", "sd_ratio")


def parts(shape: Mapping[str, Any], xp: Any) -> list[list[Tensor]]:
    """The two shifts, the two SDs and the two weights."""
    weight, between = shape["weight"], shape["sd"] * shape["separation"]
    odds = xp.sqrt(weight / (1 - weight))
    within = xp.sqrt((shape["sd"] ** 2 - between**2) / (weight + (1 - weight) * shape["sd_ratio"] ** 2))
    return [[-between / odds, between * odds], [within, within * shape["sd_ratio"]], [weight, 1 - weight]]


def components(shape: Mapping[str, Tensor], depth: int) -> tuple[Tensor, Tensor, Tensor]:
    """Shift, SD and log weight, along a new axis ahead of `depth` others and the units."""
    first = leading(pt.as_tensor(np.array([1.0, 0.0])), depth)
    shift, sd, weight = (first * low + (1 - first) * high for low, high in parts(shape, pt))
    return shift, sd, pt.log(weight)


def shape_parameters(label: str, skew: float) -> dict[str, Parameter]:
    laws = {
        "weight": (Distribution("Beta", alpha=2.0, beta=2.0), 0.5 + 0.15 * float(np.sign(skew)), 1.0),
        "separation": (Distribution("Beta", alpha=2.0, beta=1.5), 0.7, 1.0),
        "sd_ratio": (Distribution("LogNormal", mu=0.0, sigma=0.7), 1.0, np.inf),
    }
    return {
        key: Parameter(f"true_{key}[{label}]", prior, start, lower=0.0, upper=upper, role="internal")
        for key, (prior, start, upper) in laws.items()
    }
