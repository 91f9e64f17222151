"""A cheap stand-in for a fine integration rule, good across one posterior.

A coarse rule's error is a smooth function of the parameters, and nearly linear over the few SDs that the posterior
spans. Measured at a few dozen points and taken off, it leaves a rule as accurate as one ten times as costly.
"""

import numpy as np

from bayesme.inference.arrays import Array
from bayesme.inference.blocks import PerUnit
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimise import Mode
from bayesme.inference.progress import Stage, stage
from bayesme.inference.refinement import SPREAD_LIMIT, Likelihood, near, spread_check


class Shortcut(LogDensity):
    """Calls go to the corrected coarse rule; `log_likelihood` remains the fine one, for NUTS."""

    def __init__(self, fine: LogDensity, coarse: PerUnit, centre: Array, scale: Array) -> None:
        super().__init__(fine.space, fine.log_likelihood.blocks, priors=fine._priors)
        self._coarse, self._centre, self._scale = coarse, centre, scale
        self.weights = np.zeros(1 + 2 * self.size)

    def features(self, values: Array) -> Array:
        """Bounded, so that the correction cannot reshape the far tails."""
        free = values[:, self.space.positions([parameter.name for parameter in self.space.free])]
        distances = np.nan_to_num((free - self._centre) / self._scale).clip(-6, 6)
        return np.column_stack([np.ones(len(values)), distances, distances**2])

    def _total(self, values: Array, progress: Stage | None = None) -> Array:
        return self._coarse.total(values, progress=progress) + self.features(values) @ self.weights

    def check(self, finer: PerUnit, values: Array) -> Check:
        with stage("Checking the integration"), np.errstate(all="ignore"):
            return spread_check(finer.total(values) - self._total(values))


def find_shortcut(
    likelihood: Likelihood, level: int, density: LogDensity, mode: Mode, rng: np.random.Generator
) -> Shortcut | None:
    """The coarsest corrected rule that agrees with the one above `level`, if any is coarser than `level`."""
    if not level or not mode.converged:
        return None
    count, space = 4 * density.size + 16, density.space
    values = near(density, mode, rng, count)
    free = values[:, space.positions([parameter.name for parameter in space.free])]
    with stage("Checking the integration"), np.errstate(all="ignore"):
        wanted = likelihood.at(level + 1).total(values)
        for coarser in range(level):
            rule = likelihood.at(coarser)
            shortcut, error = Shortcut(density, rule, free.mean(axis=0), free.std(axis=0)), wanted - rule.total(values)
            if not np.isfinite(error).all():
                continue
            features = shortcut.features(values)
            inverse = np.linalg.pinv(features)
            shortcut.weights = inverse @ error
            left_out = (error - features @ shortcut.weights) / (1 - np.diag(features @ inverse))
            if left_out.std() < 0.6 * SPREAD_LIMIT:
                return shortcut
    return None
