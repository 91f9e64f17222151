"""Assays of a pool whose error is not normal: reading = max(limit, pool's mean + d), for each replicate.

The readings' `given` holds the distribution's known parameters. Its "sd" and "mean" are rough, and serve only to
choose starting values and rules.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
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

    def replicates_in_graph(
        self, values: Values | Settings, row: Settings, count: int, *, censored: bool
    ) -> "Replicates":
        learned = {key: values[self.parameter(key)] for key in self.learned}
        replicates: list[Mapping[str, Tensor]] = []
        for number in range(count):
            prefix = f"{number}_"
            given = {key.removeprefix(prefix): array for key, array in row.items() if key.startswith(prefix)}
            replicates.append(given | learned)
        return Replicates(self, replicates, censored)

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


@dataclass(frozen=True)
class Replicates:
    """The assays of a block's pools, inside a graph."""

    assay: NamedAssay
    replicates: list[Mapping[str, Tensor]]
    """Each holds its "reading", whether that is "below" its limit, and its settings."""
    censored: bool

    def marks(self) -> list[tuple[Tensor, Tensor]]:
        """Return, for each reading, the true value at which its density may peak sharply, and the error's rough SD."""
        marks = []
        for replicate in self.replicates:
            centre, sd = self.assay.amount.as_normal(replicate, self.assay.arguments(replicate))
            if "mu" in replicate:
                centre = replicate["reading"] - replicate["mu"]
            marks.append((centre, sd))
        return marks

    def as_normal(self) -> tuple[Tensor, Tensor]:
        return self.marks()[0]

    def limits(self) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest true value that could have given all the readings."""
        low, high = -np.inf, np.inf
        for replicate in self.replicates:
            least_error, most_error = distributions.bounds(self.assay.distribution, self.assay.arguments(replicate))
            low = pt.maximum(low, pt.switch(replicate["below"], -np.inf, replicate["reading"] - most_error))
            high = pt.minimum(high, replicate["reading"] - least_error)
        return low, high

    def log_density(self, true: Tensor) -> Tensor:
        terms = []
        for replicate in self.replicates:
            below = replicate["below"] if self.censored else None
            terms.append(self.assay.log_reading(replicate["reading"], true, replicate, below))
        return sum(terms[1:], terms[0])
