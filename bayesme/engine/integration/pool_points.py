"""Fixed points over which a pool's members are averaged. Each set is (members, points), with log weights."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special, stats
from scipy.linalg import helmert

from bayesme.base.arrays import Array

# Gauss-Hermite orders by level, for the pool sizes at which a product rule beats quasi-random points.
_ORDERS = {
    1: (1,) * 8,
    2: (8, 12, 20, 32, 64, 96, 128, 160),
    3: (5, 7, 10, 15, 22, 32, 46, 64),
    4: (3, 5, 7, 10, 14, 19, 25, 32),
}
LEAST_NU = 0.5
_DEGREE = 20


def _by_largest(size: int, level: int, stretch: float) -> tuple[Array, Array]:
    """Standard normals, as (points, members), and weights.

    An unusually high pool is nearly always one member's doing, so the largest coordinate is laid out on a lattice
    of its own that reaches far into the tail. The others are Sobol points below it.
    """
    count = 64 * 2 ** int(1.5 * level)
    grid = np.linspace(-7, 12, 8001)
    density = size * stats.norm.pdf(grid) * special.ndtr(grid) ** (size - 1)
    proposal = 0.75 * density + 0.25 * stats.norm.pdf(grid, grid[density.argmax()] + 0.85 * stretch, stretch)
    below = proposal.cumsum() - proposal / 2
    uniform = stats.qmc.Sobol(size + 1, rng=level).random(count)
    largest = np.interp((stats.rankdata(uniform[:, 0]) - 0.5) / count, below / below[-1], grid)
    ordered = np.column_stack([largest, special.ndtri(uniform[:, 2:] * special.ndtr(largest)[:, None])])
    turns = (np.arange(size) - (uniform[:, [1]] * size).astype(int)) % size
    weights = np.interp(largest, grid, density / proposal)
    return np.take_along_axis(ordered, turns, axis=1), weights / weights.sum()


def _balanced(weights: Array, symmetric: list[Array], by_member: list[Array]) -> Array:
    """Log weights, nudged so that these quantities, each of mean zero, average to zero."""
    roomy = len(weights) >= 6 * sum(column.shape[1] for column in by_member)
    controls = np.column_stack([*symmetric, *(by_member if roomy else [])])
    controls = controls / np.sqrt(weights @ controls**2)
    for _ in range(8):
        error = weights @ controls
        centred = controls - error
        step = np.linalg.solve(centred.T * weights @ centred + 1e-6 * np.eye(len(error)), error)
        weights = weights * (1 - centred @ step).clip(0.3, 3)
        weights = weights / weights.sum()
    return np.log(weights)


@lru_cache(maxsize=64)
def contrasts(size: int, level: int) -> tuple[Array, Array]:
    """Members' standard normal residuals less their mean."""
    if size in _ORDERS:
        nodes, weights = special.roots_hermitenorm(_ORDERS[size][level])
        picks = np.array(list(product(range(len(nodes)), repeat=size - 1)), dtype=int)
        return (nodes[picks] @ helmert(size)).T, np.log(weights / weights.sum())[picks].sum(axis=1)
    points, weights = _by_largest(size, level, 1.5)
    points = points - points.mean(axis=1, keepdims=True)
    variance, squares = 1 - 1 / size, (points**2).sum(axis=1)
    symmetric = [
        squares - (size - 1),
        squares**2 - (size**2 - 1),
        (points**3).mean(axis=1),
        (points**4).mean(axis=1) - 3 * variance**2,
        *(np.exp(t * points - t**2 * variance / 2).mean(axis=1) - 1 for t in (0.6, 1.2)),
    ]
    return points.T, _balanced(weights, symmetric, [points, points**2 - variance])


@lru_cache(maxsize=64)
def variance_factors(size: int, level: int) -> tuple[Array, Array]:
    """Each member's log variance factor in a Student t, as Chebyshev series in sqrt(2 / nu) - 1.

    The factor is an inverse-gamma quantile. The series, (terms, members, points), is cheap and has a gradient.
    """
    points, weights = _by_largest(size, level, 2.2)
    mean = points.mean(axis=1)
    symmetric = [special.eval_hermitenorm(k, points).mean(axis=1) for k in (1, 2, 3)] + [mean**2 - 1 / size]
    abscissae = np.polynomial.chebyshev.chebpts1(_DEGREE)
    shape, z = (abscissae[:, None] + 1) ** -2.0, points.T.ravel()
    precision = special.gammaincinv(shape, special.ndtr(-z)) / shape
    series = np.polynomial.chebyshev.chebfit(abscissae, -np.log(precision), _DEGREE - 1)
    return series.reshape(_DEGREE, size, -1), _balanced(weights, symmetric, [points, points**2 - 1])
