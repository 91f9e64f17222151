"""Closed forms for normal true values with normal error, which stay jointly normal given their readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, dot, log_sum
from bayesme.engine.integration.quadrature import Noise
from bayesme.model.families.family import Family, Given
from bayesme.model.families.mixture import NormalMixture
from bayesme.model.measurement.normal_summary import NormalSummary


@dataclass(frozen=True)
class NormalPredictor:
    """A linear predictor that is `mean` + `gain` * z, for a standard normal z. `variance` is the square of `gain`."""

    mean: Tensor
    gain: Tensor
    variance: Tensor

    def at(self, z: Tensor) -> Tensor:
        return self.mean + self.gain * z


@dataclass(frozen=True)
class Components:
    """The normals of a mixture, along the first axis of each tensor."""

    log_weights: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    def of(cls, family: Family, predictor: Tensor, shape: Given, depth: int) -> "Components":
        """Return the normals of a mixture, or a normal as a mixture of one, ahead of `depth` node axes."""
        log_weights = pt.zeros((1,) * (depth + 2))
        if isinstance(family, NormalMixture):
            _, predictor, shape, log_weights = family.split(predictor, shape, depth)
        return cls(log_weights, predictor, pt.sqr(shape["sigma"]))

    def given(self, readings: NormalSummary) -> "MixturePosterior":
        """Condition on some readings, exactly."""
        log_densities, scores, factors = readings.marginal(self.means, self.variances)
        log_joint = self.log_weights + log_densities
        log_density = log_sum(log_joint, 1)
        weights = pt.exp(log_joint - log_density)

        def average(by_component: Tensor) -> Tensor:
            return (weights * by_component).sum(axis=0)

        means = self.means + self.variances * scores
        mean, score, kept_share = average(means), average(scores), average(1 / factors)
        deviations = means - mean
        return MixturePosterior(
            log_density=log_density,
            mean=mean,
            variance=average(self.variances / factors + pt.sqr(deviations)),
            score=score,
            information=readings.precision * kept_share + pt.sqr(score) - average(pt.sqr(scores)),
            sensitivity=kept_share + average(scores * deviations),
        )


@dataclass(frozen=True)
class MixturePosterior:
    """What readings leave of a mixture. The derivatives are in a shift of all its components."""

    log_density: Tensor
    """That of the readings."""
    mean: Tensor
    variance: Tensor
    score: Tensor
    """The derivative of `log_density`."""
    information: Tensor
    """Minus its second derivative."""
    sensitivity: Tensor
    """The derivative of `mean`."""


def exact_reading(value: Tensor, scale: Tensor) -> NormalSummary:
    """Return a known value as a reading. Its precision is finite, so that it suits a member with no variance left."""
    precision = 1e18 / pt.sqr(scale)
    return NormalSummary(value, precision, 0.5 * pt.log(precision) - HALF_LOG_TWO_PI)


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

    def shear(self, key: int, slopes: Mapping[int, Tensor], origins: Mapping[int, Tensor]) -> None:
        """Add to one member the sum of `slopes` times other members' distances from their `origins`."""
        if not slopes:
            return
        shared = self.covariance_with(slopes)
        self.mean[key] = self.mean[key] + dot(slopes.values(), (self.mean[b] - origins[b] for b in slopes))
        variance = self.covariance[key, key] + 2 * shared[key] + dot(slopes.values(), (shared[b] for b in slopes))
        for other in self.mean:
            self.covariance[key, other] = self.covariance[other, key] = self.covariance[key, other] + shared[other]
        self.covariance[key, key] = variance

    def add_merged(
        self, key: int, components: Components, scale: Tensor, slopes: Mapping[int, Tensor], readings: NormalSummary
    ) -> Tensor:
        """Add a member that is a mixture, condition on its readings, and return their log density.

        The group then stands for the normal with the same means and covariances: that is assumed-density filtering. It
        is approximate, but costs the sum of the mixtures' sizes where the exact integral costs their product.
        """
        shared = self.covariance_with(slopes) if slopes else {}
        inherited_variance = sum(slope * shared[other] for other, slope in slopes.items())
        posterior = replace(components, variances=components.variances + inherited_variance).given(readings)
        for a in shared:
            self.mean[a] = self.mean[a] + shared[a] * posterior.score
            for b in shared:
                if a <= b:
                    covariance = self.covariance[a, b] - shared[a] * shared[b] * posterior.information
                    self.covariance[a, b] = self.covariance[b, a] = covariance
        for a in self.mean:
            self.covariance[a, key] = self.covariance[key, a] = shared.get(a, 0.0) * posterior.sensitivity
        self.mean[key], self.scale[key], self.covariance[key, key] = posterior.mean, scale, posterior.variance
        return posterior.log_density

    def draw(self, keys: Sequence[int], noise: Noise) -> dict[int, Tensor]:
        """Draw these members, each given those before it."""
        rest, drawn = NormalGroup(), {}
        rest.mean, rest.scale, rest.covariance = dict(self.mean), self.scale, dict(self.covariance)
        for key in keys:
            drawn[key] = rest.mean[key] + pt.sqrt(pt.maximum(rest.covariance[key, key], 0)) * noise.normal()
            rest.observe(key, exact_reading(drawn[key], self.scale[key]))
        return drawn
