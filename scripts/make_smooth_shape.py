"""Find the constants of the default shape of true values: `python -m scripts.make_smooth_shape`.

They minimise the Kullback-Leibler divergence from a range of distributions, as those are seen through an error.
Each distribution's `skew` and `tails` are drawn toward its L-moments, so that they measure shape on an even scale.
"""

import numpy as np
from scipy import optimize, stats

from bayesme.model.families.mixture import four_normals

ERROR_SD = 0.45
GRID, SPACING = np.linspace(-7, 11, 91, retstep=True)
QUANTILES = (np.arange(20_000) + 0.5) / 20_000


def two_humps(share, separation, sd_ratio=1.0):
    sd, root_odds = np.sqrt((1 - separation**2) / (share + (1 - share) * sd_ratio**2)), np.sqrt(share / (1 - share))
    low = stats.norm.ppf(QUANTILES / share, -separation / root_odds, sd)
    high = stats.norm.ppf((QUANTILES - share) / (1 - share), separation * root_odds, sd * sd_ratio)
    return np.where(share > QUANTILES, low, high)


VALUES = {
    "normal": stats.norm.ppf(QUANTILES),
    **{f"gamma {shape}": stats.gamma.ppf(QUANTILES, shape) for shape in (16, 4, 2, 1, 0.5)},
    **{f"lognormal {sd}": stats.lognorm.ppf(QUANTILES, sd) for sd in (0.2, 0.4, 0.6, 0.8)},
    **{f"t {degrees}": stats.t.ppf(QUANTILES, degrees) for degrees in (4, 6, 10)},
    **{f"beta {pair}": stats.beta.ppf(QUANTILES, *pair) for pair in ((1, 1), (2, 2), (1, 3), (2, 5))},
    **{f"even humps {gap}": two_humps(0.5, gap) for gap in (0.8, 0.9, 0.96)},
    **{f"uneven humps {kind}": two_humps(*kind) for kind in ((0.7, 0.85), (0.7, 0.93), (0.85, 0.85), (0.6, 0.85, 2))},
    "Laplace": stats.laplace.ppf(QUANTILES),
    "half normal": stats.halfnorm.ppf(QUANTILES),
    "outliers": two_humps(0.95, 0.3, 3.5),
    "many zeros": stats.gamma.ppf((QUANTILES - 0.3).clip(0) / 0.7, 2),
}
STANDARD = stats.zscore(list(VALUES.values()), axis=1)
TARGETS = np.array([stats.norm.pdf(GRID[:, None], values, ERROR_SD).mean(axis=1) for values in STANDARD]) * SPACING
L_SKEWNESS, L_KURTOSIS = stats.lmoment(STANDARD, [3, 4], axis=1)
# 0.1226 is the normal's L-kurtosis, and the square is about what skewness alone adds to it.
ANCHORS = np.column_stack([2.5 * L_SKEWNESS, 5 * (L_KURTOSIS - 0.1226 - 0.6 * L_SKEWNESS**2)])
IMPORTANCE = np.array([{"normal": 10, "t 4": 2}.get(name, 1) for name in VALUES])
PULL = np.where(np.abs(L_SKEWNESS[:, None]) < 1e-3, [1, 0.15], 0.05)
PULL[0] = 10


def unpack(vector):
    return vector[:16].reshape(4, 4), vector[16:26].reshape(2, 5), vector[26:].reshape(-1, 2)


def deviances(vector):
    """Return signed roots whose squares sum to twice each distribution's divergence, as (distributions, grid)."""
    symmetric, asymmetric, shapes = unpack(vector)
    means, sds, weights = np.stack([four_normals(*shape, symmetric, asymmetric) for shape in shapes], axis=1)[..., None]
    sds = np.hypot(sds, ERROR_SD)
    fitted = (weights / sds * np.exp(-0.5 * ((GRID - means) / sds) ** 2)).sum(axis=1) * SPACING / np.sqrt(2 * np.pi)
    target, fitted = TARGETS + 1e-30, fitted + 1e-30
    return np.sign(target - fitted) * np.sqrt(2 * (target * np.log(target / fitted) - target + fitted).clip(0))


def residuals(vector):
    misfit = IMPORTANCE[:, None] * deviances(vector)
    return np.r_[misfit.ravel(), (PULL * (unpack(vector)[2] - ANCHORS)).ravel(), 0.01 * vector[:26]]


if __name__ == "__main__":
    # There are many local minima. From here, falling tails part the inner pair, and skew widens the outer normal.
    start = np.zeros(26 + ANCHORS.size)
    symmetric, asymmetric, shapes = unpack(start)
    symmetric[:], shapes[:] = [[-1.5, 0, 0, 0], [1.5, -2, -1, 2.5], [-1, 0, -1, -1], [1.5, 0, 0.5, 0]], ANCHORS
    asymmetric[0] = [-0.5, -2, 0.5, 0.5, 1]
    best = optimize.least_squares(residuals, start, max_nfev=60).x.round(2)
    *constants, shapes = unpack(best)
    print(*(table.tolist() for table in constants), sep="\n")
    for name, shape, roots in zip(VALUES, shapes, deviances(best), strict=True):
        print(f"{name:30} skew {shape[0]:5.2f}, tails {shape[1]:5.2f}, loses {500 * roots @ roots:.2f} in 1,000 rows")
