"""From a likelihood to posterior draws: choose the integration rule and the sampler, and check both."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesme.inference import laplace, nuts, walk
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.density import LogDensity
from bayesme.inference.hierarchy import without_funnels
from bayesme.inference.optimise import Mode, all_modes
from bayesme.inference.progress import stage
from bayesme.inference.refinement import CHECKED_DRAWS, Likelihood
from bayesme.inference.shortcut import find_shortcut
from bayesme.inference.straighten import Straightened

SAMPLERS = ("auto", "laplace", "nuts")
# The most proposals for each kept draw, in each attempt. Beyond these, NUTS would have been as quick.
_ATTEMPTS = (2, 4, 10)
type TooCoarse = Callable[[Chains], bool]
"""A coarse rule can invent a far peak. When a sampler fails on one, the cure is a finer rule, not another sampler."""


@dataclass(frozen=True)
class Posterior:
    """Draws, and how they were made."""

    chains: Chains
    reason: str
    """Why this sampler ran."""
    level: int
    integration: tuple[Check, ...]


def _ok(checks: Iterable[Check]) -> bool:
    return all(check.ok for check in checks)


def _without_compiling(
    trial: laplace.Trial,
    modes: list[Mode],
    watched: list[int],
    chains: int,
    draws: int,
    rng: np.random.Generator,
    too_coarse: TooCoarse,
) -> tuple[Chains, laplace.Trial, list[Mode]]:
    """Independent proposals, improved after each failure; then proposals that stay close."""
    density = trial.target.density
    attempts = _ATTEMPTS if density.size <= laplace.MANY or len(modes) > 1 else (4,) * (trial.efficiency > 0.4)
    for most_thinning in attempts:
        result, trial = laplace.sample(trial, watched, chains, draws, rng, most_thinning)
        if not result.failures or too_coarse(result):
            return result, trial, modes
        if most_thinning == attempts[-1]:
            break
        with stage("Searching for other modes"):
            found = all_modes(density, modes[0], rng, leads=trial.leads)
        if any(all(known.distance(mode.position) > 1 for known in modes) for mode in found):
            modes = found
            trial = laplace.tune(Straightened.at(density, modes[0]), modes, rng)
        else:
            trial = trial.remixed(rng)
    return walk.sample(trial, watched, chains, draws, rng), trial, modes


def _sample(
    density: LogDensity,
    first: Mode,
    sampler: str,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    too_coarse: TooCoarse,
) -> tuple[Chains, str]:
    space = density.space
    watched = space.positions([parameter.name for parameter in space.free if parameter.role != "internal"])
    with stage("Searching for other modes"):
        modes = all_modes(density, first, rng)
    trial = laplace.tune(Straightened.at(density, modes[0]), modes, rng)
    if not modes[0].confirmed:
        result = laplace.sample(trial, watched, chains, draws, rng, _ATTEMPTS[0])[0]
        remedy = "If the true values are whole numbers, try a continuous error model, or an outcome with dispersion."
        doubt = Check("number of searches that agree on the highest peak", 1, 2, is_minimum=True, remedy=remedy)
        return replace(result, own_checks=(*result.own_checks, doubt)), "no sampler crosses between so many peaks"
    reason = "it was asked for"
    if sampler != "nuts":
        result, trial, modes = _without_compiling(trial, modes, watched, chains, draws, rng, too_coarse)
        if sampler == "auto":
            reason = "it passed every check" + f", over {len(modes)} modes" * (len(modes) > 1)
        if sampler == "laplace" or not result.failures or too_coarse(result):
            return result, reason
        reason = "the laplace sampler failed: its " + ", and its ".join(map(str, result.failures))
    targets = [trial.target, *(Straightened.at(density, mode) for mode in modes[1:])]
    return nuts.sample(targets, watched, chains, draws, rng), reason


def sample_posterior(
    likelihood: Likelihood, *, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    """Sample, and sample again under a finer rule for as long as the draws show the rule to be too coarse."""
    likelihood, level, may_cut = without_funnels(likelihood), 0, sampler != "nuts"

    def accuracy(result: Chains, shortcut: LogDensity | None) -> tuple[Check, Check]:
        return likelihood.accuracy(level, result.subset(CHECKED_DRAWS), shortcut.total if shortcut else None)

    def too_coarse(result: Chains) -> bool:
        return (level < likelihood.finest or shortcut is not None) and not _ok(accuracy(result, shortcut))

    while True:
        level, density, mode, _ = likelihood.settle(level, rng, priors=True)
        shortcut = find_shortcut(likelihood, level, density, mode, rng) if may_cut else None
        result, reason = _sample(shortcut or density, mode, sampler, chains, draws, rng, too_coarse)
        used = shortcut if result.sampler == "laplace" else None
        if _ok(integration := accuracy(result, used)) or (level == likelihood.finest and not used):
            return Posterior(result, reason, level, integration)
        if used and (level == likelihood.finest or _ok(accuracy(result, None))):
            may_cut = False
        else:
            level += 1
