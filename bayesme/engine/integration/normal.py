"""Closed forms for normal true values with normal error, which stay jointly normal given their readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import dot, log_normal
from bayesme.engine.integration.quadrature import Noise
from bayesme.model.measurement.normal_summary import NormalSummary


@dataclass(frozen=True)
class NormalPredictor:
    """A linear predictor that is `mean` + `gain` * z, for a standard normal z. `variance` is the square of `gain`."""

    mean: Tensor
    gain: Tensor
    variance: Tensor

    def at(self, z: Tensor) -> Tensor:
        return self.mean + self.gain * z


class NormalGroup:
    """Means and covariances by variable, updated one observation at a time as in a Kalman filter."""

    def __init__(self) -> None:
        self.mean: dict[int, Tensor] = {}
        self.scale: dict[int, Tensor] = {}
        self.covariance: dict[tuple[int, int], Tensor] = {}

    def covariance_with(self, slopes: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Return each member's covariance with the sum of slopes times members."""
        return {a: dot(slopes.values(), (self.covariance[a, b] for b in slopes)) for a in self.mean}

    def add(self, key: int, mean: Tensor, sd: Tensor, slopes: Mapping[int, Tensor]) -> None:
        """Add a member that regresses on earlier ones; `mean` has their means plugged in."""
        shared = self.covariance_with(slopes) if slopes else dict.fromkeys(self.mean, 0.0)
        for other, covariance in shared.items():
            self.covariance[key, other] = self.covariance[other, key] = covariance
        self.covariance[key, key] = sum((slope * shared[b] for b, slope in slopes.items()), pt.sqr(sd))
        self.mean[key], self.scale[key] = mean, sd

    def observe(self, key: int, readings: NormalSummary) -> Tensor:
        """Condition on one member's readings, and return their log density."""
        shared = {other: self.covariance[other, key] for other in self.mean}
        log_density, score, factor = readings.marginal(self.mean[key], shared[key])
        self.mean = {a: mean + shared[a] * score for a, mean in self.mean.items()}
        for (a, b), covariance in self.covariance.items():
            # The first form is the second without its cancellation, which matters for a precise reading.
            if key in (a, b):
                self.covariance[a, b] = covariance / factor
            else:
                self.covariance[a, b] = covariance - shared[a] * shared[b] * (readings.precision / factor)
        return log_density

    def fix(self, key: int, value: Tensor) -> Tensor:
        """Condition on one member's own value, and return its log density."""
        log_density = log_normal(value, self.mean[key], pt.sqrt(self.covariance[key, key]))
        # The precision is finite so that a member with no variance left can be fixed.
        self.observe(key, NormalSummary(value, 1e18 / pt.sqr(self.scale[key]), 0.0))
        return log_density

    def draw(self, keys: Sequence[int], noise: Noise) -> dict[int, Tensor]:
        """Draw these members, each given those before it."""
        rest, drawn = NormalGroup(), {}
        rest.mean, rest.scale, rest.covariance = dict(self.mean), self.scale, dict(self.covariance)
        for key in keys:
            drawn[key] = rest.mean[key] + pt.sqrt(pt.maximum(rest.covariance[key, key], 0)) * noise.normal()
            rest.fix(key, drawn[key])
        return drawn
