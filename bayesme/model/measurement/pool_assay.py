"""Assays of a pool: reading = max(limit, Normal(pool's mean + processing error + mean, sd)), for each replicate.

The rows of the readings are the pools. `given` holds "sd", "mean" and "limit" for each reading, and for each pool
whether it is "mixed" from several specimens, and so has any processing error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri
from scipy.stats import qmc

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading, log_normal, log_phi, log_sum
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.replicate_sums import informative_readings, log_scatter


@dataclass(frozen=True, kw_only=True)
class PoolAssay(NormalError):
    processing: bool = False
    """A mixed pool has a processing error, which its replicates share."""

    def below_limit(self, readings: Readings) -> Array:
        return readings.raw <= readings.setting("limit", np.nan)

    def kept(self, readings: Readings) -> Array:
        """Return which readings count. Of replicates that agree because one is exact, that one says it all."""
        return informative_readings(readings.present, readings.setting("sd", 1.0))

    def replicates(self, readings: Readings) -> dict[str, Array]:
        """Return the sums over each pool's readings that are above their limit."""
        above = self.kept(readings) & ~self.below_limit(readings)
        return super().replicates(replace(readings, raw=np.where(above, readings.raw, np.nan)))

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return a row for each pool, with the error's mean taken off. A learned `error_sd` multiplies the SDs.

        Of the readings above their limit it holds the number "observed", their weighted mean "reading" and its "sd",
        and the "degrees" of freedom, "squares" and "constant" of their scatter. Of the rest it holds the number
        "censored", their "limit" and their "limit_sd".
        """
        sums = self.replicates(readings)
        is_observed = sums["count"] > 0
        precision = np.where(is_observed, sums["precision"], 1)
        below = self.kept(readings) & self.below_limit(readings)
        first_below = np.arange(len(below)), below.argmax(axis=1)
        return {
            "observed": sums["count"],
            "reading": sums["reading"],
            "sd": np.where(is_observed & ~self.is_exact(readings), precision**-0.5, 0.0),
            "degrees": (sums["count"] - 1).clip(0),
            "squares": sums["squares"],
            "constant": sums["constant"] - np.log(precision) / 2,
            "censored": below.sum(axis=1).astype(float),
            "limit": np.where(below, readings.raw - readings.setting("mean", 0.0), 0)[first_below],
            "limit_sd": np.where(below, readings.setting("sd", 1.0), 0)[first_below],
            "mixed": readings.given["mixed"].astype(float),
        }

    def in_graph(self, values: Values | Settings, row: Settings, *, observed: bool, censored: bool) -> "Assays":
        error_sd = values[self.parameter("sd")] if self.learned else np.float64(1)
        processing_sd = values["processing_sd"] if self.processing else np.float64(0)
        return Assays(row, observed, censored, error_sd, processing_sd)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        reading = self._uncensored_distribution(true, settings)
        limit = np.nan_to_num(settings["limit"], nan=-np.inf)
        return pm.Censored.dist(reading, lower=limit, upper=None) if np.isfinite(limit).any() else reading


@cache
def excess_rule(count: int) -> Array:
    """Return Gauss nodes and log weights for how far the largest of `count` standard normals lies above their mean."""
    if count < 2:
        return np.zeros((2, 1))
    errors = ndtri(qmc.Sobol(count, rng=0).random(2**17))
    excess = errors.max(axis=1) - errors.mean(axis=1)
    basis = np.linalg.qr(np.vander(excess - excess.mean(), 6, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T * excess @ basis)
    return np.array([nodes, 2 * np.log(np.abs(vectors[0]))])


@dataclass(frozen=True)
class Assays:
    """The assays of a block's pools, inside a graph. `row` holds the arrays of `PoolAssay.summarise`."""

    row: Mapping[str, Tensor]
    observed: bool
    """Each pool has a reading above its limit."""
    censored: bool
    """Each pool has a reading at or below its limit."""
    error_sd: Tensor
    """1 where the SDs are given."""
    processing_sd: Tensor

    @property
    def _processing_variance(self) -> Tensor:
        return pt.sqr(self.processing_sd) * self.row["mixed"]

    @property
    def _observed_variance(self) -> Tensor:
        """The variance of the mean error of the readings above their limit."""
        return pt.sqr(self.error_sd * self.row["sd"])

    @property
    def _censored_variance(self) -> Tensor:
        """The variance of the mean error of the censored readings."""
        return pt.sqr(self.error_sd * self.row["limit_sd"]) / self.row["censored"]

    def as_normal(self) -> tuple[Tensor, Tensor]:
        """Return the reading, or failing that the limit, and its SD about the true value."""
        if self.observed:
            return self.row["reading"], pt.sqrt(self._observed_variance + self._processing_variance)
        return self.row["limit"], pt.sqrt(self._censored_variance + self._processing_variance)

    def log_density(self, mean: Tensor, variance: Tensor = 0.0) -> Tensor:
        """Return the log density of the readings, when the pool's true value is normal with this mean and variance."""
        row = self.row
        total = 0.0
        variance = variance + self._processing_variance
        if self.observed:
            error_variance = self._observed_variance
            scatter = log_scatter(row["degrees"], row["squares"], row["constant"], self.error_sd)
            total = log_normal(row["reading"], mean, pt.sqrt(variance + error_variance)) + scatter
            # Any censored readings are scored given these.
            gain = variance / (variance + error_variance)
            mean = mean + gain * (row["reading"] - mean)
            variance = gain * error_variance
        if self.censored:
            total = total + self._log_all_below(mean, variance)
        return total

    def _log_all_below(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the log probability that all the censored readings lie below their limit.

        They do if the highest does. The mean of their errors is independent of the highest one's excess over it.
        """
        row = self.row
        depth = max(mean.ndim, variance.ndim) - 1
        excess = leading(row["excess"][0], depth)
        log_weights = leading(row["excess"][1], depth)
        headroom = row["limit"] - self.error_sd * row["limit_sd"] * excess - mean
        return log_sum(log_weights + log_phi(headroom / pt.sqrt(variance + self._censored_variance)), 1)
