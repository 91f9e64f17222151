"""Find a rule of integration that is accurate around the mode, and the mode under it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesme.base.progress import stage
from bayesme.inference.convergence import Check
from bayesme.inference.corrected_rule import corrected_by_gradients
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, first_mode
from bayesme.inference.refinement import Likelihood, near, normal_draws, why_slow


@dataclass(frozen=True)
class Settled:
    level: int
    density: LogDensity
    """That of the level, or a `CorrectedRule` which stands in for it."""
    mode: Mode
    checks: tuple[Check, ...]


def _passes_with_room(checks: Iterable[Check]) -> bool:
    """Return whether the checks pass by enough for their errors to be added to another's, and checked at the draws."""
    return all(check.value <= 0.7 * check.limit for check in checks)


def _level_for(likelihood: Likelihood, level: int, density: LogDensity, mode: Mode, rng: np.random.Generator) -> int:
    """Return the coarsest level from this one up that is accurate at a mode which was found under another rule."""
    at_mode = density.space.constrain(mode.position[None])[0]
    population = normal_draws(density, mode, rng)
    for coarsest in range(level, likelihood.finest):
        if _passes_with_room(likelihood.accuracy(coarsest, at_mode, population=population)):
            return coarsest
    return likelihood.finest


def _under_rough_rule(
    likelihood: Likelihood, level: int, rng: np.random.Generator, *, priors: bool, tolerance: float
) -> Settled | None:
    """Return the first rough rule that is accurate once corrected. The fine ones are evaluated at only a few points."""
    space = likelihood.space
    # Where a row has many integrals, the very roughest rule saves little.
    rough_level = -1 if likelihood.has_many_integrals else likelihood.coarsest
    start = None
    while rough_level < level:
        rough = LogDensity(space, likelihood.blocks(rough_level), priors=priors)
        with stage("Finding the mode"):
            mode = first_mode(rough, start, tolerance=0.3)
        if not mode.converged:
            return None
        if start is None:
            level = _level_for(likelihood, level, rough, mode, rng)
        start = mode.position
        fine = LogDensity(space, likelihood.blocks(level), priors=priors)
        with stage("Checking the integration"):
            corrected, mode, check = corrected_by_gradients(fine, rough, mode, rng)
        if _passes_with_room([check]):
            if not priors:
                # Standard errors come from the curvature, which must be measured at the new mode.
                mode = first_mode(corrected, mode.position, tolerance=tolerance)
            population = normal_draws(corrected, mode, rng)
            checks = (
                () if priors else likelihood.accuracy(level, near(corrected, mode, rng, 4), corrected, None, population)
            )
            return Settled(level, corrected, mode, checks)
        rough_level += 1
    return None


def settle(
    likelihood: Likelihood,
    level: int,
    rng: np.random.Generator,
    *,
    priors: bool,
    tolerance: float = 0.05,
    may_correct: bool = True,
) -> Settled:
    """Return the coarsest rule from `level` up that is accurate around its own mode."""
    if may_correct and likelihood.is_wide and (priors or likelihood.has_many_integrals):
        settled = _under_rough_rule(likelihood, level, rng, priors=priors, tolerance=tolerance)
        if settled is not None:
            return settled
    start = None
    while True:
        density = LogDensity(likelihood.space, likelihood.blocks(level), priors=priors)
        with stage("Finding the mode", why=why_slow(level)):
            mode = first_mode(density, start, tolerance=tolerance)
        population = normal_draws(density, mode, rng) if likelihood.is_wide else None
        checks = likelihood.accuracy(level, near(density, mode, rng), population=population)
        if all(check.ok for check in checks) or level == likelihood.finest:
            return Settled(level, density, mode, checks)
        level += 1
        # Where a rule is far out, the mode may be of its own making.
        mean_error = checks[1]
        start = mode.position if mode.converged and mean_error.value < 20 * mean_error.limit else None
