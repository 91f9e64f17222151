"""The assays of a block's pools inside a graph: their density, and where they put each pool's true value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri
from scipy.stats import qmc

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading, log_normal, log_phi, log_sum
from bayesme.base.parameters import distributions
from bayesme.engine.context import with_prefix
from bayesme.engine.placing.readings import readings_as_normal
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.replicate_sums import log_scatter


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
    """Each pool has a reading within its limits."""
    censored: bool
    """Each pool has a reading at or beyond a limit."""
    error_sd: Tensor
    """1 where the SDs are given."""
    processing_sd: Tensor

    @classmethod
    def of(cls, assay: PoolAssay, values: Values | Settings, row: Settings, *, observed: bool, censored: bool) -> Self:
        error_sd = values[assay.parameter("sd")] if assay.learned else np.float64(1)
        processing_sd = values["processing_sd"] if assay.processing else np.float64(0)
        return cls(row, observed, censored, error_sd, processing_sd)

    @property
    def _processing_variance(self) -> Tensor:
        return pt.sqr(self.processing_sd) * self.row["mixed"]

    @property
    def _observed_variance(self) -> Tensor:
        """The variance of the mean error of the readings within their limits."""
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
            total = total + self._log_all_beyond(mean, variance)
        return total

    def _log_all_beyond(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the log probability that all the censored readings lie beyond their limit.

        They are all below if the highest is. The mean of their errors is independent of that one's excess over it.
        """
        row = self.row
        depth = max(mean.ndim, variance.ndim) - 1
        excess = leading(row["excess"][0], depth)
        log_weights = leading(row["excess"][1], depth)
        headroom = (1 - 2 * row["above"]) * (row["limit"] - mean) - self.error_sd * row["limit_sd"] * excess
        return log_sum(log_weights + log_phi(headroom / pt.sqrt(variance + self._censored_variance)), 1)


@dataclass(frozen=True)
class Replicates:
    """The assays of a block's pools whose error is not normal, inside a graph."""

    assay: NamedAssay
    replicates: list[Mapping[str, Tensor]]
    """Each holds its "reading", whether that is "below" its limit, and its settings."""
    censored: bool

    @classmethod
    def of(cls, assay: NamedAssay, values: Values | Settings, row: Settings, count: int, *, censored: bool) -> Self:
        learned = {key: values[assay.parameter(key)] for key in assay.learned}
        replicates: list[Mapping[str, Tensor]] = [with_prefix(f"{number}_", row) | learned for number in range(count)]
        return cls(assay, replicates, censored)

    def marks(self) -> list[tuple[Tensor, Tensor]]:
        """Return, for each reading, the true value at which its density may peak sharply, and the error's rough SD."""
        marks = []
        for replicate in self.replicates:
            centre, sd = readings_as_normal(self.assay.amount, replicate, self.assay.arguments(replicate))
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
