"""Estimates by the method of moments: starting values, and the scale of the default priors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.building.units.pools import Pools
from bayesme.model.families.family import Continuous
from bayesme.model.families.normal import LogNormal


@dataclass(frozen=True)
class PoolMoments:
    coefficients: Array
    variation: float
    """One person's SD, or for a positive family their coefficient of variation."""
    values: Array
    """A stand-in for each pool's true value."""
    pool_sd: Array
    surprise: Array
    """How many SDs each pool lies from its mean, on the log scale if it is positive."""

    def sigma(self, family: Continuous) -> float:
        return float(np.sqrt(np.log1p(self.variation**2))) if isinstance(family, LogNormal) else self.variation


def _fit_mean(family: Continuous, pools: Pools, design: Array, values: Array) -> Array:
    """Iteratively reweighted least squares for a positive mean with a constant coefficient of variation."""
    columns, offset, logged = design[:, :-1], design[:, -1], family.link == "log"
    level = np.log(values.mean()) if logged else 1 / values.mean()
    coefficients = solve(columns, level - offset)
    for _ in range(50):
        predictor = columns @ coefficients + offset
        means = np.exp(predictor) if logged else 1 / predictor
        slopes = pools.mean(columns * (means if logged else -(means**2))[:, None])
        spread = np.sqrt(pools.groups.total((pools.share * means) ** 2))
        step = solve(slopes / spread[:, None], (values - pools.mean(means)) / spread)
        change = np.abs(columns @ step / (1 if logged else predictor)).max()
        coefficients = coefficients + step / max(1, 2 * change)
        if change < 1e-6:
            break
    return coefficients


def estimate_moments(family: Continuous, pools: Pools, design: Array, assays: pd.DataFrame) -> PoolMoments:
    """`design` is (people, columns and the offset). Error is ignored, as in the paper's starting values."""
    values = np.where(
        assays["observed"] > 0, assays["reading"], assays["limit"] / (np.sqrt(2) if family.on_log_scale else 1)
    )
    degrees = max(len(values) - design.shape[1] + 1, 1)
    if not family.on_log_scale:
        spread = np.sqrt(pools.groups.total(pools.share**2))
        pooled = pools.mean(design) / spread[:, None]
        coefficients = solve(pooled[:, :-1], values / spread - pooled[:, -1])
        residuals = values / spread - pooled @ [*coefficients, 1]
        variation = float(np.sqrt((residuals**2).sum() / degrees))
        return PoolMoments(coefficients, variation, values, variation * spread, residuals / (variation or 1))
    values = np.where(values > 0, values, np.abs(values).mean() / 20)
    coefficients = _fit_mean(family, pools, design, values)
    means = family.mean(design @ [*coefficients, 1], {"sigma": 0.0})
    expected, spread = pools.mean(means), np.sqrt(pools.groups.total((pools.share * means) ** 2))
    # One wild pool would own the plain estimate, so it is held to what the middle of the residuals allows.
    residuals = (values - expected) / spread
    variation = float(min(np.sqrt((residuals**2).sum() / degrees), 4 * np.median(np.abs(residuals)) or np.inf))
    variance = np.log1p((variation * spread / expected) ** 2).clip(1e-300)
    surprise = (np.log(values / expected) + variance / 2) / np.sqrt(variance)
    if isinstance(family, LogNormal):
        coefficients = coefficients - solve(design[:, :-1], np.full(len(design), np.log1p(variation**2) / 2))
    return PoolMoments(coefficients, variation, values, variation * spread, surprise)
