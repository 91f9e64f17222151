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
# A level's weights are calibrated to the points that are four levels finer, or at most to those of this level.
_FINEST_REFERENCE = 6
_EXAMPLE_SDS = (0.3, 0.6, 1.0, 1.6)
_EXAMPLES_PER_SD = 80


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


def _balanced(weights: Array, controls: Array, *, ridge: float = 1e-6, steps: int = 8) -> Array:
    """Return the weights, nudged so that each column of `controls`, whose true mean is zero, averages to zero.

    The larger the `ridge`, the less is done for a column that the points can hardly tell from the others.
    """
    controls = controls / np.sqrt(weights @ controls**2)
    for _ in range(steps):
        error = weights @ controls
        centred = controls - error
        step = np.linalg.solve(centred.T * weights @ centred + ridge * np.eye(len(error)), error)
        weights = weights * (1 - centred @ step).clip(0.3, 3)
        weights = weights / weights.sum()
    return weights


def _with_moments(weights: Array, symmetric: list[Array], by_member: list[Array]) -> Array:
    """Return weights that balance the `symmetric` moments, and those `by_member` if the points are enough."""
    roomy = len(weights) >= 6 * sum(column.shape[1] for column in by_member)
    return _balanced(weights, np.column_stack([*symmetric, *(by_member if roomy else [])]))


def _sampled_contrasts(size: int, level: int) -> tuple[Array, Array]:
    """Return quasi-random contrasts, as (points, members), and weights under which their low moments are exact."""
    points, weights = _by_largest(size, level, 1.5)
    points = points - points.mean(axis=1, keepdims=True)
    variance = 1 - 1 / size
    squares = points * points
    sum_of_squares = squares.sum(axis=1)
    symmetric = [
        sum_of_squares - (size - 1),
        sum_of_squares**2 - (size**2 - 1),
        (squares * points).mean(axis=1),
        (squares * squares).mean(axis=1) - 3 * variance**2,
        *(np.exp(t * points - t**2 * variance / 2).mean(axis=1) - 1 for t in (0.6, 1.2)),
    ]
    return points, _with_moments(weights, symmetric, [points, squares - variance])


def _example_kernels(points: Array) -> Array:
    """Return the integrands of some lognormal pools at these contrasts, as (points, examples).

    The examples span the usual SDs of the log, differences between members, and readings from low to very high.
    """
    size = points.shape[1]
    rng = np.random.default_rng(0)
    surprise = np.linspace(-2.5, 4.5, _EXAMPLES_PER_SD)
    kernels = []
    for sd in _EXAMPLE_SDS:
        log_shares = rng.normal(size=(size, _EXAMPLES_PER_SD)) * rng.uniform(0, 0.9, _EXAMPLES_PER_SD)
        shares = special.softmax(log_shares, axis=0)
        variance_of_log = np.log1p(np.expm1(sd**2) * (shares**2).sum(axis=0))
        log_reading = (sd**2 - variance_of_log) / 2 + np.sqrt(variance_of_log) * surprise
        # Single precision is ample for an average of these, and several times as fast.
        centres = np.log(np.exp(sd * points, dtype=np.float32) @ shares.astype(np.float32))
        kernels.append(np.exp(-size / (2 * sd**2) * (log_reading.astype(np.float32) - centres) ** 2))
    return np.hstack(kernels)


@lru_cache(maxsize=64)
def _example_integrals(size: int, level: int) -> Array:
    points, weights = _sampled_contrasts(size, level)
    return weights.astype(np.float32) @ _example_kernels(points)


@lru_cache(maxsize=64)
def contrasts(size: int, level: int, *, one_sd: bool = True) -> tuple[Array, Array]:
    """Members' standard normal residuals less their mean.

    All pools share the points, so their errors add up and do not cancel. The weights are therefore calibrated, to
    give example pools the densities that far more points give them. The members of an example have `one_sd`, so
    the weights are left alone for pools whose members do not.
    """
    if size in _ORDERS:
        nodes, weights = special.roots_hermitenorm(_ORDERS[size][level])
        picks = np.array(list(product(range(len(nodes)), repeat=size - 1)), dtype=int)
        return (nodes[picks] @ helmert(size)).T, np.log(weights / weights.sum())[picks].sum(axis=1)
    points, weights = _sampled_contrasts(size, level)
    if one_sd and level < _FINEST_REFERENCE:
        integrals = _example_integrals(size, min(level + 4, _FINEST_REFERENCE))
        relative_errors = _example_kernels(points).astype(float) / integrals - 1
        weights = _balanced(weights, relative_errors, ridge=8 / len(weights), steps=5)
    return points.T, np.log(weights)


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
    return series.reshape(_DEGREE, size, -1), np.log(_with_moments(weights, symmetric, [points, points**2 - 1]))
