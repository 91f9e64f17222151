"""Assays of a pool: reading = max(limit, Normal(pool's mean + processing error + mean, sd)), for each replicate.

The rows of the readings are the pools. `given` holds "sd", "mean" and "limit" for each reading, and for each pool
whether it is "mixed" from several specimens, and so has any processing error.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from bayesme.base.arrays import Array, Tensor
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.measurement.replicate_sums import informative_readings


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

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        reading = self._uncensored_distribution(true, settings)
        limit = np.nan_to_num(settings["limit"], nan=-np.inf)
        return pm.Censored.dist(reading, lower=limit, upper=None) if np.isfinite(limit).any() else reading
