"""Normal true values with normal error, which stay jointly normal given their readings."""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import log_normal
from bayesme.integration.quadrature import Noise


class NormalGroup:
    """Means and covariances by variable, updated one observation at a time as in a Kalman filter."""

    def __init__(self) -> None:
        self.mean: dict[int, Tensor] = {}
        self.scale: dict[int, Tensor] = {}
        self._covariance: dict[tuple[int, int], Tensor] = {}

    def covariance_with(self, slopes: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Of each member with the sum of slopes times members."""
        return {a: sum(slope * self._covariance[a, b] for b, slope in slopes.items()) for a in self.mean}

    def add(self, key: int, mean: Tensor, sd: Tensor, slopes: Mapping[int, Tensor]) -> None:
        """A member that regresses on earlier ones; `mean` has their means plugged in."""
        shared = self.covariance_with(slopes) if slopes else dict.fromkeys(self.mean, 0.0)
        for other, covariance in shared.items():
            self._covariance[key, other] = self._covariance[other, key] = covariance
        self._covariance[key, key] = pt.sqr(sd) + sum(slope * shared[b] for b, slope in slopes.items())
        self.mean[key], self.scale[key] = mean, sd

    def observe(self, key: int, value: Tensor, sd: Tensor) -> Tensor:
        """Condition on a noisy sight of one member, and return its log density."""
        shared = {other: self._covariance[other, key] for other in self.mean}
        variance = shared[key] + pt.sqr(sd)
        log_density = log_normal(value, self.mean[key], pt.sqrt(variance))
        surprise = (value - self.mean[key]) / variance
        self.mean = {a: mean + shared[a] * surprise for a, mean in self.mean.items()}
        for (a, b), covariance in self._covariance.items():
            # The first form is the second without its cancellation, which matters for a precise reading.
            own = covariance * pt.sqr(sd) / variance if key in (a, b) else None
            self._covariance[a, b] = covariance - shared[a] * shared[b] / variance if own is None else own
        return log_density

    def draw(self, keys: Sequence[int], noise: Noise) -> dict[int, Tensor]:
        """Of these members, each given those before it."""
        rest, drawn = NormalGroup(), {}
        rest.mean, rest._covariance = dict(self.mean), dict(self._covariance)
        for key in keys:
            drawn[key] = rest.mean[key] + pt.sqrt(pt.maximum(rest._covariance[key, key], 0)) * noise.normal()
            # The error is only so that a member with no variance left can be observed.
            rest.observe(key, drawn[key], 1e-9 * self.scale[key])
        return drawn
