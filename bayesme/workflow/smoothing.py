"""Pareto-smoothed importance sampling (Vehtari et al. 2024), for many units at once.

ArviZ has the same method, and the tests hold this to its answers. It takes one unit at a time, which costs several
times as much as the fit.
"""

import numpy as np
from scipy.special import softmax

from bayesme.base.arrays import Array


def _fit_tails(excess: Array) -> tuple[Array, Array]:
    """Return the generalised Pareto's shape and scale for each sorted row, as in Zhang and Stephens (2009)."""
    tail_length = excess.shape[1]
    grid_size = 30 + int(np.sqrt(tail_length))
    quartile = excess[:, [int(tail_length / 4 + 0.5) - 1]]
    # The rate, -shape / scale, is estimated by its mean over a grid, weighted by the profile likelihood.
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))) / (3 * quartile)
    shapes = np.log(1 - rates[:, :, None] * excess[:, None]).mean(axis=2)
    profile_log_likelihood = tail_length * (np.log(-rates / shapes) - shapes - 1)
    rate = (softmax(profile_log_likelihood, axis=1) * rates).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    scale = -shape / rate
    # The shape is pulled towards a half, as by ten more draws.
    return (tail_length * shape + 5) / (tail_length + 10), scale


def leave_one_out(log_likelihood: Array, efficiency: float) -> tuple[Array, Array, Array]:
    """Return each unit's elpd, its lppd (log predictive density with itself left in), and its Pareto k.

    `log_likelihood` is (units, draws), and `efficiency` is the effective sample size over the number of draws.
    """
    draws = log_likelihood.shape[1]
    tail_length = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    with np.errstate(all="ignore"):
        ordered = np.sort(log_likelihood, axis=1)
        lowest = ordered[:, :1]
        highest = ordered[:, -1:]
        # The importance weights, falling from 1.
        weights = np.exp(lowest - ordered)
        tail = weights[:, tail_length - 1 :: -1]
        threshold = weights[:, [tail_length]]
        shape, scale = _fit_tails(tail - threshold)
        probabilities = (np.arange(tail_length) + 0.5) / tail_length
        quantiles = threshold + scale / shape * ((1 - probabilities) ** -shape - 1)
        smoothed = np.where(np.isfinite(quantiles), quantiles.clip(max=1), tail)
        # Outside the tail, a draw's weight times its likelihood is the same for all.
        weighted_likelihood = draws - tail_length + (smoothed / tail).sum(axis=1)
        total_weight = weights[:, tail_length:].sum(axis=1) + smoothed.sum(axis=1)
        elpd = lowest[:, 0] + np.log(weighted_likelihood / total_weight)
        lppd = highest[:, 0] + np.log(np.exp(ordered - highest).mean(axis=1))
    pareto_k = np.where(np.isfinite(elpd), shape[:, 0], np.inf)
    # A unit that no free parameter touches has no tail to fit.
    is_constant = (highest - lowest)[:, 0] <= 1e-10
    return np.where(is_constant, lppd, elpd), lppd, np.where(is_constant, 0, pareto_k)
