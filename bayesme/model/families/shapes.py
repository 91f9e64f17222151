"""Distributions for a simulator's true values, each with mean 0 and variance 1."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arrays import Array

SHAPES: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(-np.sqrt(3), np.sqrt(3), size),
    # A gamma, of skewness 1.
    "skewed": lambda rng, size: (rng.standard_gamma(4, size) - 4) / 2,
    # Student's t, with four degrees of freedom.
    "heavy_tailed": lambda rng, size: rng.standard_t(4, size) / np.sqrt(2),
    "bimodal": lambda rng, size: rng.normal(rng.choice([-0.9, 0.9], size), np.sqrt(1 - 0.9**2)),
}
