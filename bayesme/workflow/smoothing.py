"""Pareto-smoothed importance sampling (Vehtari et al. 2024), for many units at once.

ArviZ has the same method, and the tests hold this to its answers. It takes one unit at a time, which costs several
times as much as the fit.
"""

import numpy as np
from scipy.special import softmax

from bayesme.base.arrays import Array


def _fit_tails(excess: Array) -> tuple[Array, Array]:
    """The generalised Pareto's shape and scale for each sorted row, by the method of Zhang and Stephens (2009)."""
    count = excess.shape[1]
    size, quartile = 30 + int(np.sqrt(count)), excess[:, [int(count / 4 + 0.5) - 1]]
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log(1 - rates[:, :, None] * excess[:, None]).mean(axis=2)
    rate = (softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1) * rates).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    # The shape is pulled towards a half, as by ten more draws.
    return (count * shape + 5) / (count + 10), -shape / rate


def leave_one_out(log_likelihood: Array, efficiency: float) -> tuple[Array, Array, Array]:
    """Each unit's elpd, its log predictive density with itself left in, and its Pareto k, from (units, draws)."""
    draws = log_likelihood.shape[1]
    count = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    with np.errstate(all="ignore"):
        ordered = np.sort(log_likelihood, axis=1)
        least, most = ordered[:, :1], ordered[:, -1:]
        weights = np.exp(least - ordered)
        tail, threshold = weights[:, count - 1 :: -1], weights[:, [count]]
        shape, scale = _fit_tails(tail - threshold)
        quantiles = threshold + scale / shape * ((1 - (np.arange(count) + 0.5) / count) ** -shape - 1)
        smoothed = np.where(np.isfinite(quantiles), quantiles.clip(max=1), tail)
        # Outside the tail, a draw's weight times its likelihood is the same for all.
        products = draws - count + (smoothed / tail).sum(axis=1)
        elpd = least[:, 0] + np.log(products / (weights[:, count:].sum(axis=1) + smoothed.sum(axis=1)))
        within = most[:, 0] + np.log(np.exp(ordered - most).mean(axis=1))
    # A unit that no free parameter touches has no tail to fit.
    steady = (most - least)[:, 0] <= 1e-10
    return np.where(steady, within, elpd), within, np.where(steady, 0, np.where(np.isfinite(elpd), shape[:, 0], np.inf))
