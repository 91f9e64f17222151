"""Find a rule of integration that is accurate around the mode, and the mode under it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesme.base.progress import stage
from bayesme.inference.convergence import Check
from bayesme.inference.corrected_rule import corrected_by_gradients
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, first_mode, polish
from bayesme.inference.refinement import Likelihood, near, normal_draws, why_slow


@dataclass(frozen=True)
class Settled:
    level: int
    density: LogDensity
    """That of the level, or a `CorrectedRule` which stands in for it."""
    mode: Mode
    checks: tuple[Check, ...]
    rough_level: int | None = None
    """The level of the rule that was corrected, if one was."""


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


def under_rough_rule(
    likelihood: Likelihood,
    level: int,
    rng: np.random.Generator,
    *,
    priors: bool,
    tolerance: float = 0.05,
    most_cost: float = np.inf,
) -> Settled | None:
    """Return the roughest rule that is accurate once corrected, evaluating the fine ones at only a few points.

    If none is accurate, that is the fine rule. The result is None if the rule would cost more than `most_cost`, or if
    the roughest has no clear mode from which to start.
    """

    def density_at(level: int) -> LogDensity:
        return LogDensity(likelihood.space, likelihood.blocks(level), priors=priors)

    roughest = density_at(likelihood.coarsest)
    with stage("Finding the mode"):
        mode = first_mode(roughest, tolerance=0.3)
    if not mode.converged:
        return None
    level = _level_for(likelihood, level, roughest, mode, rng)
    density = fine = density_at(level)
    corrected_level = None
    # Standard errors need the curvature at the very mode. A sampler needs it only under a rule that was accurate.
    needs_curvature = not priors
    with stage("Checking the integration"):
        for rough_level in range(likelihood.coarsest, level):
            if likelihood.at(rough_level).cost > most_cost:
                break
            corrected, mode, check = corrected_by_gradients(fine, density_at(rough_level), mode, rng)
            if _passes_with_room([check]):
                density, corrected_level = corrected, rough_level
                break
            needs_curvature = True
    if density.cost > most_cost:
        return None
    if needs_curvature:
        with stage("Finding the mode", why=why_slow(level)):
            mode = polish(density, mode.position, mode.basis, 0.3 if priors else tolerance)
    if priors:
        # The rule is checked at the draws instead.
        return Settled(level, density, mode, (), corrected_level)
    draws, population = near(density, mode, rng, 4), normal_draws(density, mode, rng)
    checks = likelihood.accuracy(level, draws, density, population=population)
    return Settled(level, density, mode, checks, corrected_level)


def settle(
    likelihood: Likelihood, level: int, rng: np.random.Generator, *, priors: bool, tolerance: float = 0.05
) -> Settled:
    """Return the coarsest rule from `level` up that is accurate around its own mode."""
    if level > likelihood.coarsest and likelihood.is_wide and (priors or likelihood.has_many_integrals):
        settled = under_rough_rule(likelihood, level, rng, priors=priors, tolerance=tolerance)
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
