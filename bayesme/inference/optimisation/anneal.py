"""Search a density that has hundreds of peaks, by cooling a population of points.

Precise outcomes of a whole-number true value make a narrow peak wherever the coefficients happen to line most rows up
with some whole number, and climbing from a few dozen starts seldom finds the one that lines them all up.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from bayesme.base.arrays import Array
from bayesme.inference.density import LogDensity

_MOVES, _MOST_STAGES, _KEPT_SHARE = 4, 80, 0.6


def _step(gains: Array, most: float) -> float:
    """The rise in the density's power that leaves `_KEPT_SHARE` of the points effective."""

    def spare(step: float) -> float:
        return float(1 / (softmax(step * gains) ** 2).sum() / len(gains) - _KEPT_SHARE)

    return most if spare(most) >= 0 else brentq(spare, 0, most, xtol=1e-300, rtol=1e-3, maxiter=500, disp=False)


def anneal(density: LogDensity, centre: Array, factor: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the highest position met on the way from the normal of `centre` and `factor` to the density itself."""

    def gain(points: Array) -> Array:
        return density(centre + points @ factor.T).clip(-1e30) + (points**2).sum(axis=1) / 2

    points = rng.standard_normal((count, density.size))
    gains, power, top, best = gain(points), 0.0, -np.inf, points[0]
    for _ in range(_MOST_STAGES):
        step = _step(gains, 1 - power)
        chosen = rng.choice(count, count, p=softmax(step * gains))
        points, gains, power = points[chosen], gains[chosen], power + step
        for _ in range(_MOVES):
            # Moves along the gap between two other points, which at full length lead from peak to peak.
            strides = np.exp(rng.uniform(-3, 0.7, (count, 1))).clip(max=1)
            new = points + strides * (rng.permutation(points) - rng.permutation(points))
            proposed, bases = gain(new), -(new**2).sum(axis=1) / 2
            if (heights := proposed + bases).max() > top:
                top, best = heights.max(), new[heights.argmax()]
            taken = power * (proposed - gains) + bases + (points**2).sum(axis=1) / 2 > -rng.exponential(size=count)
            points[taken], gains[taken] = new[taken], proposed[taken]
        if power >= 1 - 1e-9:
            break
    return centre + factor @ best
