"""Assays of a pool whose error is not normal: reading = max(limit, pool's mean + d), for each replicate.

The readings' `given` holds the distribution's known parameters. Its "sd" and "mean" are rough, and serve only to
choose starting values and rules.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import Parameter
from bayesme.model.measurement.measurement import Settings, prior_draws
from bayesme.model.measurement.miscount import NamedError
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings

# Stands for a density of zero, which would spoil the gradient of a sum.
_IMPOSSIBLE = -1e10


@dataclass(frozen=True, kw_only=True)
class NamedAssay(PoolAssay):
    distribution: str
    keys: tuple[str, ...]
    """Those of the distribution's parameters."""

    normal = False

    @property
    def amount(self) -> NamedError:
        """The error of one reading."""
        return NamedError(None, self.learned, distribution=self.distribution)

    def own(self, settings: Settings) -> dict[str, Tensor]:
        return {key: settings[key] for key in self.keys if key in settings}

    def parameters(self, readings: Readings, spread: float, largest_sd: float = 0.0) -> list[Parameter]:
        found = self.amount.parameters(replace(readings, given=self.own(readings.given)), spread)
        own = self.replicates(replace(readings, given={"limit": readings.given["limit"]}))
        if not (degrees := (own["count"] - 1).clip(0).sum()):
            return found
        # Replicates tell of the error's spread, but not of where it is centred.
        informed = {key: p for key, p in zip(self.learned, found, strict=True) if key != "mu"}
        known = {key: np.nanmedian(values) for key, values in self.own(readings.given).items()}
        candidates: dict[str, Any] = known | dict.fromkeys(self.learned, 0.0)
        candidates |= {key: prior_draws(p) for key, p in informed.items()}
        gaps = np.log(self.rough_moments(candidates)[1] ** 2 * degrees / max(own["squares"].sum(), 1e-300))
        best = np.nanargmin(np.abs(gaps))
        return [
            replace(p, prior_only=False, start=float(candidates[key][best])) if key in informed else p
            for key, p in zip(self.learned, found, strict=True)
        ]

    def rough_moments(self, settings: Settings) -> tuple[Array, Array]:
        """Return the error's centre, and the SD of a normal that is as high there."""
        centre = distributions.evaluate("centre", self.distribution, settings)
        height = distributions.evaluate("log_density", self.distribution, settings, centre)
        return centre, np.exp(-height) / np.sqrt(2 * np.pi)

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Add each replicate's reading, whether it is "below" its limit, and its settings, under its number."""
        rough = PoolAssay(None).summarise(readings)
        each = {"reading": readings.raw, "below": self.below_limit(readings), **self.own(readings.given)}
        return rough | {
            f"{j}_{key}": np.nan_to_num(1.0 * column) for key, own in each.items() for j, column in enumerate(own.T)
        }

    def replicates_in_graph(
        self, values: Values | Settings, row: Settings, count: int, *, censored: bool
    ) -> "Replicates":
        learned = {key: values[self.parameter(key)] for key in self.learned}
        each = [{key[len(f"{j}_") :]: own for key, own in row.items() if key.startswith(f"{j}_")} for j in range(count)]
        return Replicates(self, [own | learned for own in each], censored)

    def log_reading(self, reading: Tensor, true: Tensor, settings: Settings, below: Tensor = None) -> Tensor:
        """Return the log density of single readings, or where they are `below` a limit, their log probability."""
        given = self.distribution, self.own(settings), reading - true
        density = distributions.log_density(*given)
        if below is not None:
            density = pt.switch(below, distributions.log_below(*given), density)
        return pt.maximum(density, _IMPOSSIBLE)

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return np.fmax(self.amount.draw(true, self.own(settings), rng), settings["limit"])

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return None


@dataclass(frozen=True)
class Replicates:
    """The assays of a block's pools, inside a graph."""

    assay: NamedAssay
    each: list[Mapping[str, Tensor]]
    censored: bool

    def marks(self) -> list[tuple[Tensor, Tensor]]:
        """Return, for each reading, the true value at which its density may peak sharply, and the error's rough SD."""
        found = []
        for own in self.each:
            centre, sd = self.assay.amount.as_normal(own, self.assay.own(own))
            found.append((own["reading"] - own["mu"] if "mu" in own else centre, sd))
        return found

    def as_normal(self) -> tuple[Tensor, Tensor]:
        return self.marks()[0]

    def limits(self) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest true value that could have given all the readings."""
        low, high = -np.inf, np.inf
        for own in self.each:
            least, most = distributions.bounds(self.assay.distribution, self.assay.own(own))
            low = pt.maximum(low, pt.switch(own["below"], -np.inf, own["reading"] - most))
            high = pt.minimum(high, own["reading"] - least)
        return low, high

    def log_density(self, true: Tensor) -> Tensor:
        terms = [
            self.assay.log_reading(own["reading"], true, own, own["below"] if self.censored else None)
            for own in self.each
        ]
        return sum(terms[1:], terms[0])
