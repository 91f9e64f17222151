"""From a likelihood to posterior draws: choose the integration rule and the sampler, and check both."""

from dataclasses import dataclass, replace

import numpy as np

from bayesme.inference import laplace, nuts
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimise import Mode, all_modes
from bayesme.inference.progress import stage
from bayesme.inference.refinement import CHECKED_DRAWS, Likelihood
from bayesme.inference.straighten import Straightened

SAMPLERS = ("auto", "laplace", "nuts")


@dataclass(frozen=True)
class Posterior:
    """Draws, and how they were made."""

    chains: Chains
    reason: str
    """Why this sampler ran."""
    level: int
    integration: tuple[Check, ...]


def _rivals(density: LogDensity, modes: list[Mode], watched: list[int]) -> list[Mode]:
    """Modes that give another answer. Relabelled mixture components, say, do not."""
    best = modes[0]
    centre = density.space.constrain(best.position[None])[0][0, watched]
    spread = density.space.constrain(best.position + best.basis.T)[0][:, watched] - centre
    limit = 0.5 * np.sqrt((spread**2).sum(axis=0))
    return [
        mode
        for mode in modes[1:]
        if (np.abs(density.space.constrain(mode.position[None])[0][0, watched] - centre) > limit).any()
    ]


def _sample(
    density: LogDensity, first: Mode, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> tuple[Chains, str]:
    space = density.space
    watched = space.positions([parameter.name for parameter in space.free if parameter.role != "internal"])
    with stage("Searching for other modes"):
        modes = all_modes(density, first, rng)
    rivals = _rivals(density, modes, watched)
    target = Straightened.at(density, modes[0])
    reason = "it was asked for"
    if sampler == "auto" and rivals:
        reason = "the posterior has more than one mode"
    else:
        trial = laplace.tune(target, rng)
        target = trial.target
        if sampler != "nuts":
            result = laplace.sample(trial, watched, chains, draws, rng)
            result = replace(
                result, own_checks=(*result.own_checks, Check("count of other modes", len(rivals), 0))
            )
            if sampler == "laplace":
                return result, reason
            if not result.failures:
                return result, "it passed every check"
            reason = "the laplace sampler failed: its " + ", and its ".join(map(str, result.failures))
    targets = [target, *(Straightened.at(density, mode) for mode in rivals)]
    return nuts.sample(targets, watched, chains, draws, rng), reason


def sample_posterior(
    likelihood: Likelihood, *, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    """Sample, and sample again under a finer rule for as long as the draws show the rule to be too coarse."""
    level = 0
    while True:
        level, density, mode, _ = likelihood.settle(level, rng, priors=True)
        result, reason = _sample(density, mode, sampler, chains, draws, rng)
        integration = likelihood.accuracy(level, result.subset(CHECKED_DRAWS))
        if all(check.ok for check in integration) or level == likelihood.finest:
            return Posterior(result, reason, level, integration)
        level += 1
