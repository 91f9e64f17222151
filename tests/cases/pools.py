"""A pool's distribution by direct numerical convolution, written in SciPy alone."""

import numpy as np
from scipy import stats


def person(family, predictor, sigma, nu=4, link="log"):
    if family == "gamma":
        mean = np.exp(predictor) if link == "log" else 1 / predictor
        return stats.gamma(sigma**-2, scale=mean * sigma**2)
    if family == "lognormal":
        return stats.lognorm(sigma, scale=np.exp(predictor))
    return stats.t(nu, predictor, sigma) if family == "student_t" else stats.norm(predictor, sigma)


def masses(laws, shares, low, high, cells=6000):
    """Grid points and the probability of each, for the sum of shares times members.

    Sums are direct, not by FFT, so that the tails keep their relative accuracy.
    """
    step = (high - low) / cells
    grid = step * np.arange(round(low / step), round(high / step) + 1)
    total = None
    for law, share in zip(laws, shares, strict=True):
        # Each cell's mass goes to its two ends, which keeps the mean of a member too small for the grid.
        fine = np.linspace(grid[:-1], grid[1:], 17) / share
        parts = np.where(fine[1:] > law.median(), -np.diff(law.sf(fine), axis=0), np.diff(law.cdf(fine), axis=0))
        upper = (np.arange(16) + 0.5) / 16 @ parts
        own = np.r_[parts.sum(axis=0) - upper, 0] + np.r_[0, upper]
        total = own if total is None else np.convolve(total, own)[-round(low / step) :][: len(grid)]
    return grid, total


def log_density(laws, shares, value):
    positive = laws[0].support()[0] == 0
    reach = 1.2 * value if positive else 2.5 * abs(value) + 40
    grid, mass = masses(laws, shares, 0 if positive else -reach, reach, 6000 if positive else 16_000)
    return np.interp(value, grid, np.log(mass.clip(1e-300) / (grid[1] - grid[0])))


def readings_density(true, readings, limit, sd, processing):
    """Of a pool's replicate readings at each true value, summing over the processing error."""
    z = np.linspace(-7, 7, 141) if processing else np.zeros(1)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    mixed = true[:, None] + processing * z
    each = [stats.norm.cdf(limit, mixed, sd) if y <= limit else stats.norm.pdf(y, mixed, sd) for y in readings]
    return np.prod(each, axis=0) @ weights
