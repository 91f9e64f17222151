"""What a pool's assays say about its true value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.special import ndtri
from scipy.stats import qmc

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import DataError
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, leading, log_normal, log_phi, log_sum
from bayesme.designs.pooled.pools import Pools


def summarise_assays(pools: Pools) -> pd.DataFrame:
    """A row for each pool, with the error's mean taken off. SDs are multiples of `error_sd` where that is learned.

    Of the readings above their limit: `observed`, their number; `reading`, their precision-weighted mean; `sd`, its
    SD; and `freedom`, `squares` and `constant`, for their scatter. Of the rest: `censored`, `limit` and `limit_sd`.
    """
    assays = pools.assays
    censored, exact = pools.censored, assays["sd"] == 0
    value = assays["reading"].mask(censored, assays["limit"]) - assays["shift"]
    groups = assays.assign(value=value, censored=censored, exact=exact).groupby("pool")

    def refuse(wrong: pd.Series, message: str) -> None:
        if wrong.any():
            raise DataError(message.format(pools.name(wrong.index[wrong])))

    refuse(
        groups["exact"].any() & ((groups["value"].nunique() > 1) | (groups["censored"].nunique() > 1)),
        "The replicate readings of {} differ, which they could not without assay error. "
        "Pass error=bm.Classical() to learn its SD from them, or give an SD above zero.",
    )
    # Of replicates that agree because one is exact, that one says it all.
    kept = ~groups["exact"].transform("any") | (exact & ~assays.assign(exact=exact).duplicated(["pool", "exact"]))
    assays = assays.assign(value=value, weight=1 / assays["sd"].mask(exact, 1) ** 2)
    above, below = assays[kept & ~censored], assays[kept & censored].groupby("pool")
    refuse(
        (below["value"].nunique() > 1) | (below["sd"].nunique() > 1),
        "The censored replicates of {} have different limits or SDs, which is not supported. "
        "Give them all the highest limit, and one SD.",
    )

    def total(values: pd.Series) -> pd.Series:
        return values.groupby(above["pool"]).sum()

    precision, count = total(above["weight"]), above.groupby("pool").size()
    mean = total(above["weight"] * above["value"]) / precision
    columns = {
        "observed": count,
        "reading": mean,
        "sd": precision**-0.5 * (total(above["sd"]) > 0),
        "freedom": count - 1,
        "squares": total(above["weight"] * (above["value"] - mean[above["pool"]].to_numpy()) ** 2),
        "constant": (total(np.log(above["weight"])) - np.log(precision)) / 2,
        "censored": below.size(),
        "limit": below["value"].first(),
        "limit_sd": below["sd"].first(),
        "mixed": pd.Series(pools.size > 1),
    }
    return pd.DataFrame(columns, index=range(len(pools.labels))).astype(float).fillna(0.0)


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
    """The assays of a block's pools, inside a graph. `row` holds the columns of `summarise_assays`."""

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
            scatter = row["constant"] - row["freedom"] * (pt.log(self.error_sd) + HALF_LOG_TWO_PI)
            scatter = scatter - row["squares"] / (2 * pt.sqr(self.error_sd))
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
