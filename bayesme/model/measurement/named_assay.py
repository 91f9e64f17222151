"""Assays of a pool whose error is not normal: reading = max(limit, pool's mean + d), for each replicate.

The readings' `given` holds the distribution's known parameters. Its "sd" and "mean" are rough, and serve only to
choose starting values and rules.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.parameters import distributions
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.miscount import NamedError
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings

# Stands for a density of zero, which would spoil the gradient of a sum.
_IMPOSSIBLE = -1e10


@dataclass(frozen=True, kw_only=True)
class NamedAssay(PoolAssay):
    distribution: str
    keys: tuple[str, ...]
    """The keywords of the distribution's parameters."""

    normal = False

    @property
    def amount(self) -> NamedError:
        """The error of one reading."""
        return NamedError(None, self.learned, distribution=self.distribution)

    def arguments(self, settings: Settings) -> dict[str, Tensor]:
        """Return those of the settings that are parameters of the distribution."""
        return {key: settings[key] for key in self.keys if key in settings}

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return a normal assay's summary, and each replicate's arrays under its number, such as "0_reading".

        A replicate has its "reading", whether that is "below" its limit, and its given settings.
        """
        summary = PoolAssay(None).summarise(readings)
        arrays = {"reading": readings.raw, "below": self.below_limit(readings), **self.arguments(readings.given)}
        for key, array in arrays.items():
            for number, column in enumerate(array.T):
                summary[f"{number}_{key}"] = np.nan_to_num(1.0 * column)
        return summary

    def log_reading(self, reading: Tensor, true: Tensor, settings: Settings, below: Tensor = None) -> Tensor:
        """Return the log density of single readings, or where they are `below` a limit, their log probability."""
        arguments = self.arguments(settings)
        error = reading - true
        log_density = distributions.log_density(self.distribution, arguments, error)
        if below is not None:
            log_density = pt.switch(below, distributions.log_below(self.distribution, arguments, error), log_density)
        return pt.maximum(log_density, _IMPOSSIBLE)

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return np.fmax(self.amount.draw(true, self.arguments(settings), rng), settings["limit"])

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return None
