"""The points over a lognormal pool's members, against a convolution on a grid."""

import numpy as np
import pytest
from scipy import signal, stats

from bayesme.engine.integration.pool_points import contrasts


@pytest.mark.parametrize(("size", "sigma"), [(5, 0.5), (8, 0.8), (8, 1.2)])
def test_a_middling_rule_gives_the_density_of_a_sum_of_unequal_members(size, sigma):
    medians = np.exp(np.linspace(-0.4, 0.4, size)) / size
    grid, step = np.linspace(0, 12, 24_001, retstep=True)
    exact = stats.lognorm.pdf(grid, sigma, scale=medians[0])
    for median in medians[1:]:
        exact = step * signal.fftconvolve(exact, stats.lognorm.pdf(grid, sigma, scale=median))[: len(grid)]
    percentiles = np.searchsorted(step * exact.cumsum(), np.linspace(0.05, 0.95, 91))

    points, log_weights = contrasts(size, 2)
    scales = np.exp(sigma * points.T) @ medians
    densities = stats.lognorm.pdf(grid[percentiles, None], sigma / np.sqrt(size), scale=scales) @ np.exp(log_weights)
    # A rule passes a fit's check if its error over 100 pools has an SD of 0.05, which is 0.005 for each.
    assert np.sqrt(np.mean(np.log(densities / exact[percentiles]) ** 2)) < 0.005
