"""The exposure of a case, whose density is that of a control times exp(slope * exposure), normalised.

A normal or a gamma that is tilted so stays in its family. A lognormal cannot be tilted upward at all, so it gets the
lognormal whose mean log is right to first order in the slope. `predictor` and `sigma` are those of the controls.
"""

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.families.family import Continuous
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.normal import LogNormal

# A gamma's mean odds is infinite once the slope reaches its rate, so a likelihood falls away before that.
_LEAST_RATE_LEFT = 1e-9


def is_tilted_exactly(family: Continuous) -> bool:
    return not isinstance(family, LogNormal)


def case_shift(family: Continuous, slope: Tensor, predictor: Tensor, sigma: Tensor) -> Tensor:
    """Return how much higher the family's predictor is in a case."""
    if not family.on_log_scale:
        return slope * sigma**2
    xp = backend(slope, predictor)
    to_first_order = slope * family.mean(predictor, {"sigma": sigma}) * sigma**2
    if isinstance(family, Gamma):
        return -xp.log1p(-xp.minimum(to_first_order, 1 - _LEAST_RATE_LEFT))
    # Bounded, since a slope that is large beside the mean makes everyone a case and not a few very high.
    return 3 * sigma * xp.tanh(to_first_order / (3 * sigma))


def log_mean_odds(family: Continuous, slope: Tensor, predictor: Tensor, sigma: Tensor) -> Tensor:
    """Return the log of the controls' mean of exp(slope * exposure)."""
    shift = case_shift(family, slope, predictor, sigma)
    if isinstance(family, Gamma):
        return shift / sigma**2
    return slope * family.mean(predictor + shift / 2, {"sigma": sigma})
