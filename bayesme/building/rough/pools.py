"""A regression of pooled values by the method of moments, for starting values and the scale of the default priors."""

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


def _relative_pool_sd(pools: Pools, means: Array) -> Array:
    """Return the SD of each pool's value, if its members have these means and a coefficient of variation of one."""
    return np.sqrt(pools.groups.total((pools.share * means) ** 2))


def _fit_positive_mean(family: Continuous, pools: Pools, design: Array, values: Array) -> Array:
    """Return the coefficients by iteratively reweighted least squares, with a constant coefficient of variation."""
    columns, offset = design[:, :-1], design[:, -1]
    has_log_link = family.link == "log"
    constant_predictor = np.log(values.mean()) if has_log_link else 1 / values.mean()
    coefficients = solve(columns, constant_predictor - offset)
    for _ in range(50):
        predictor = columns @ coefficients + offset
        means = np.exp(predictor) if has_log_link else 1 / predictor
        derivatives = means if has_log_link else -(means**2)
        jacobian = pools.mean(columns * derivatives[:, None])
        relative_sd = _relative_pool_sd(pools, means)
        step = solve(jacobian / relative_sd[:, None], (values - pools.mean(means)) / relative_sd)
        changes = columns @ step
        if not has_log_link:
            changes = changes / predictor
        largest_change = np.abs(changes).max()
        coefficients = coefficients + step / max(1, 2 * largest_change)
        if largest_change < 1e-6:
            break
    return coefficients


def _residual_sd(residuals: Array, coefficients: Array) -> float:
    degrees_of_freedom = max(len(residuals) - len(coefficients), 1)
    return float(np.sqrt((residuals**2).sum() / degrees_of_freedom))


def _with_constant_sd(pools: Pools, design: Array, values: Array) -> PoolMoments:
    relative_sd = np.sqrt(pools.groups.total(pools.share**2))
    weighted_design = pools.mean(design) / relative_sd[:, None]
    weighted_values = values / relative_sd
    coefficients = solve(weighted_design[:, :-1], weighted_values - weighted_design[:, -1])
    residuals = weighted_values - weighted_design @ [*coefficients, 1]
    sd = _residual_sd(residuals, coefficients)
    return PoolMoments(coefficients, sd, values, sd * relative_sd, residuals / (sd or 1))


def _with_constant_variation(family: Continuous, pools: Pools, design: Array, values: Array) -> PoolMoments:
    values = np.where(values > 0, values, np.abs(values).mean() / 20)
    coefficients = _fit_positive_mean(family, pools, design, values)
    means = family.mean(design @ [*coefficients, 1], {"sigma": 0.0})
    pool_means = pools.mean(means)
    relative_sd = _relative_pool_sd(pools, means)
    residuals = (values - pool_means) / relative_sd
    variation = _residual_sd(residuals, coefficients)
    # One wild pool would dominate the plain estimate, so it is held to what the middle of the residuals allows.
    median_residual = float(np.median(np.abs(residuals)))
    if median_residual > 0:
        variation = min(variation, 4 * median_residual)
    pool_sd = variation * relative_sd
    variance_of_log = np.log1p((pool_sd / pool_means) ** 2).clip(1e-300)
    surprise = (np.log(values / pool_means) + variance_of_log / 2) / np.sqrt(variance_of_log)
    if isinstance(family, LogNormal):
        # A lognormal's predictor is the mean of the log, which is sigma^2 / 2 below the log of the mean.
        coefficients = coefficients - solve(design[:, :-1], np.full(len(design), np.log1p(variation**2) / 2))
    return PoolMoments(coefficients, variation, values, pool_sd, surprise)


def estimate_moments(family: Continuous, pools: Pools, design: Array, assays: pd.DataFrame) -> PoolMoments:
    """Regress the pools' readings on a `design` of (people, columns and the offset).

    Error is ignored, as in the paper's starting values.
    """
    beyond_limit = assays["limit"]
    if family.on_log_scale:
        beyond_limit = beyond_limit / np.where(assays["above"], 1.0, np.sqrt(2))
    values = np.where(assays["observed"] > 0, assays["reading"], beyond_limit)
    if family.on_log_scale:
        return _with_constant_variation(family, pools, design, values)
    return _with_constant_sd(pools, design, values)
