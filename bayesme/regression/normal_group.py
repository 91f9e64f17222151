"""Normal true values with normal error, which stay jointly normal given their readings."""

from collections.abc import Mapping

import pytensor.tensor as pt

from bayesme.inference.arrays import Tensor
from bayesme.inference.quadrature import Noise, log_normal


class NormalGroup:
    """Means and covariances by variable, updated one observation at a time as in a Kalman filter.

    With `noise` it also carries a draw, which each update moves just as it moves the mean, so that it remains an
    exact draw given all that has been observed.
    """

    def __init__(self, noise: Noise | None) -> None:
        self._noise = noise
        self.mean: dict[int, Tensor] = {}
        self.draw: dict[int, Tensor] = {}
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
        if self._noise is not None:
            inherited = sum(slope * (self.draw[b] - self.mean[b]) for b, slope in slopes.items())
            self.draw[key] = mean + inherited + sd * self._noise.normal()
        self.mean[key], self.scale[key] = mean, sd

    def observe(self, key: int, value: Tensor, sd: Tensor) -> Tensor:
        """Condition on a noisy sight of one member, and return its log density."""
        shared = {other: self._covariance[other, key] for other in self.mean}
        variance = shared[key] + pt.sqr(sd)
        log_density = log_normal(value, self.mean[key], pt.sqrt(variance))
        if self._noise is not None:
            self.pull_draw(shared, (value - self.draw[key] - sd * self._noise.normal()) / variance)
        surprise = (value - self.mean[key]) / variance
        self.mean = {a: mean + shared[a] * surprise for a, mean in self.mean.items()}
        for (a, b), covariance in self._covariance.items():
            # The first form is the second without its cancellation, which matters for a precise reading.
            own = covariance * pt.sqr(sd) / variance if key in (a, b) else None
            self._covariance[a, b] = covariance - shared[a] * shared[b] / variance if own is None else own
        return log_density

    def pull_draw(self, shared: Mapping[int, Tensor], surprise: Tensor) -> None:
        self.draw = {a: draw + shared[a] * surprise for a, draw in self.draw.items()}
