"""Assays of a pool: each replicate is Normal(pool's mean + processing error + mean, sd), held within any limits.

The rows of the readings are the pools. `given` holds "sd", "mean", "limit" and "upper_limit" for each reading, and for
each pool whether it is "mixed" from several specimens, and so has any processing error.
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

    def above_limit(self, readings: Readings) -> Array:
        return readings.raw >= readings.setting("upper_limit", np.nan)

    def beyond_limit(self, readings: Readings) -> Array:
        return self.below_limit(readings) | self.above_limit(readings)

    def kept(self, readings: Readings) -> Array:
        """Return which readings count. Of replicates that agree because one is exact, that one says it all."""
        return informative_readings(readings.present, readings.setting("sd", 1.0))

    def replicates(self, readings: Readings) -> dict[str, Array]:
        """Return the sums over each pool's readings that are within their limits."""
        within = self.kept(readings) & ~self.beyond_limit(readings)
        return super().replicates(replace(readings, raw=np.where(within, readings.raw, np.nan)))

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return a row for each pool, with the error's mean taken off. A learned `error_sd` multiplies the SDs.

        Of the readings within limits it holds the number "observed", their weighted mean "reading" and its "sd",
        and the "degrees" of freedom, "squares" and "constant" of their scatter. Of the rest it holds the number
        "censored", their "limit", their "limit_sd", and whether they are "above" that limit.
        """
        sums = self.replicates(readings)
        is_observed = sums["count"] > 0
        precision = np.where(is_observed, sums["precision"], 1)
        beyond = self.kept(readings) & self.beyond_limit(readings)
        first_beyond = np.arange(len(beyond)), beyond.argmax(axis=1)
        return {
            "observed": sums["count"],
            "reading": sums["reading"],
            "sd": np.where(is_observed & ~self.is_exact(readings), precision**-0.5, 0.0),
            "degrees": (sums["count"] - 1).clip(0),
            "squares": sums["squares"],
            "constant": sums["constant"] - np.log(precision) / 2,
            "censored": beyond.sum(axis=1).astype(float),
            "limit": np.where(beyond, readings.raw - readings.setting("mean", 0.0), 0)[first_beyond],
            "limit_sd": np.where(beyond, readings.setting("sd", 1.0), 0)[first_beyond],
            "above": 1.0 * self.above_limit(readings)[first_beyond],
            "mixed": readings.given["mixed"].astype(float),
        }

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        reading = self._uncensored_distribution(true, settings)
        lower, upper = self.limits(settings)
        return pm.Censored.dist(reading, lower, upper) if np.isfinite([lower, upper]).any() else reading

    def limits(self, settings: Settings) -> tuple[Array, Array]:
        """Return each reading's lower and upper limit, which are infinite where it has none."""
        lower, upper = settings["limit"], settings.get("upper_limit", np.nan * settings["limit"])
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
