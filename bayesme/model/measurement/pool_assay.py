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
from bayesme.model.measurement.normal_error import NormalError, log_scatter
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True, kw_only=True)
class PoolAssay(NormalError):
    processing: bool = False

    def below_limit(self, readings: Readings) -> Array:
        return readings.raw <= readings.setting("limit", np.nan)

    def kept(self, readings: Readings) -> Array:
        """Return the readings that count. Of replicates that agree because one is exact, that one says it all."""
        exact = readings.present & (readings.setting("sd", 1.0) == 0)
        return np.where(exact.any(axis=1, keepdims=True), exact & (exact.cumsum(axis=1) == 1), readings.present)

    def replicates(self, readings: Readings) -> dict[str, Array]:
        above = self.kept(readings) & ~self.below_limit(readings)
        return super().replicates(replace(readings, raw=np.where(above, readings.raw, np.nan)))

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return a row for each pool, with the error's mean taken off. A learned `error_sd` multiplies the SDs.

        Of the readings above their limit it holds the number "observed", their weighted mean "reading" and its "sd",
        and the "degrees" of freedom, "squares" and "constant" of their scatter. Of the rest it holds the number
        "censored", their "limit" and their "limit_sd".
        """
        above, below = self.replicates(readings), self.kept(readings) & self.below_limit(readings)
        precision, first = (
            np.where(above["count"] > 0, above["precision"], 1),
            (range(len(below)), below.argmax(axis=1)),
        )
        return {
            "observed": above["count"],
            "reading": above["reading"],
            "sd": precision**-0.5 * ((above["count"] > 0) & ~self.is_exact(readings)),
            "degrees": (above["count"] - 1).clip(0),
            "squares": above["squares"],
            "constant": above["constant"] - np.log(precision) / 2,
            "censored": below.sum(axis=1).astype(float),
            "limit": np.where(below, readings.raw - readings.setting("mean", 0.0), 0)[first],
            "limit_sd": np.where(below, readings.setting("sd", 1.0), 0)[first],
            "mixed": readings.given["mixed"].astype(float),
        }

    def in_graph(self, values: Values | Settings, row: Settings, *, observed: bool, censored: bool) -> "Assays":
        error_sd = values[self.parameter("sd")] if self.learned else np.float64(1)
        return Assays(row, observed, censored, error_sd, values["processing_sd"] if self.processing else np.float64(0))

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return np.fmax(super().draw(true, settings, rng), settings["limit"])

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        reading, limit = super().to_pymc(true, settings), np.nan_to_num(settings["limit"], nan=-np.inf)
        return pm.Censored.dist(reading, lower=limit, upper=None) if np.isfinite(limit).any() else reading


@cache
def excess_rule(count: int) -> Array:
    """Gauss nodes and log weights for how far the largest of `count` standard normals lies above their mean."""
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
    censored: bool
    error_sd: Tensor
    """1 where the SDs are given."""
    processing_sd: Tensor

    @property
    def _processing_variance(self) -> Tensor:
        return pt.sqr(self.processing_sd) * self.row["mixed"]

    @property
    def _censored_variance(self) -> Tensor:
        return pt.sqr(self.error_sd * self.row["limit_sd"]) / self.row["censored"]

    def as_normal(self) -> tuple[Tensor, Tensor]:
        """The reading, or failing that the limit, and its SD about the true value."""
        own = pt.sqr(self.error_sd * self.row["sd"]) if self.observed else self._censored_variance
        return self.row["reading" if self.observed else "limit"], pt.sqrt(own + self._processing_variance)

    def log_density(self, mean: Tensor, variance: Tensor = 0.0) -> Tensor:
        """Of the readings, when the pool's true value is normal with this mean and variance."""
        row, total = self.row, 0.0
        variance = variance + self._processing_variance
        if self.observed:
            noise = pt.sqr(self.error_sd * row["sd"])
            scatter = log_scatter(row["degrees"], row["squares"], row["constant"], self.error_sd)
            total = log_normal(row["reading"], mean, pt.sqrt(variance + noise)) + scatter
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (row["reading"] - mean), gain * noise
        if self.censored:
            # All lie below the limit if the highest does. Their errors' mean is independent of its excess over them.
            depth = max(mean.ndim, variance.ndim) - 1
            excess, log_weights = (leading(row["excess"][i], depth) for i in (0, 1))
            room = row["limit"] - self.error_sd * row["limit_sd"] * excess - mean
            total = total + log_sum(log_weights + log_phi(room / pt.sqrt(variance + self._censored_variance)), 1)
        return total
