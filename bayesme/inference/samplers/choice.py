"""Choose the sampler for one density, and fall back on a slower one where the draws fail their checks.

1. Independence Metropolis serves a posterior that is near normal.
2. With few parameters, or few data, walkers then explore the tails, by Metropolis moves of their own.
3. Hamiltonian Monte Carlo serves the rest, and comes in place of the walkers where there are many parameters.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.gradients import Function
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.coreset import Coreset
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import MOST_IF_NARROW, Mode, all_modes, climbs_back
from bayesme.inference.samplers import hamiltonian, laplace, walk
from bayesme.inference.samplers.reparameterise import Reparameterised

# With a less efficient proposal the next sampler is the quicker. In a wide model that is one with gradients.
_LEAST_EFFICIENCY, _LEAST_EFFICIENCY_IF_WIDE = 0.25, 0.7
# With more parameters than this, moves that know nothing of the gradient are the slower, however few the data.
_MOST_WITHOUT_GRADIENTS = 80
# With more units than this, a hierarchy has none of the corners that only the walkers find.
_MANY_UNITS = 1000
_WALKERS_WITH_GRADIENTS = 24

type Outcome = tuple[Chains, str]
"""Draws, and why their sampler was the one to run."""


def _why_it_failed(result: Chains) -> str:
    return "the laplace sampler failed: its " + ", and its ".join(map(str, result.failures))


@dataclass(frozen=True)
class Sampling:
    """One request for draws, from a density whose first mode is known."""

    sampler: str
    chains: int
    draws: int
    rng: np.random.Generator
    density: LogDensity
    first_mode: Mode
    finest: Function
    """The density under the finest rule, which must confirm any other mode."""
    too_coarse: walk.TooCoarse
    coreset: Coreset | None
    """It stands in for the density, but holds only around the first mode."""
    is_wide: bool

    @property
    def _request(self) -> tuple[list[int], int, int]:
        """The positions of the parameters that must converge, and the numbers of chains and of draws."""
        space = self.density.space
        reported = [parameter.name for parameter in space.free if parameter.role != "internal"]
        return space.positions(reported), self.chains, self.draws

    def _modes(self, first: Mode, leads: Iterable[Array] = ()) -> list[Mode]:
        with stage("Searching for other modes"):
            return all_modes(self.density, first, self.rng, self.finest, leads=list(leads))

    def _coreset_for(self, modes: list[Mode]) -> Coreset | None:
        """Return any coreset, unless a mode lies beyond the region in which it was fitted."""
        return self.coreset if all(self.first_mode.distance(mode.position) < 3 for mode in modes) else None

    def _modes_from(self, leads: list[Array], modes: list[Mode]) -> list[Mode]:
        """Return the modes that these leads reveal. A coreset that gave the leads can also show which go nowhere."""
        if coreset := self._coreset_for(modes):
            leads = [lead for lead in leads if not climbs_back(coreset, lead, self.first_mode)]
        return self._modes(modes[0], leads) if leads else modes

    def _tune(self, modes: list[Mode]) -> laplace.Trial:
        target = Reparameterised.at(self._coreset_for(modes) or self.density, modes[0])
        if len(modes) == 1 and self._uses_gradients(modes):
            return laplace.tune_by_gradients(target, self.rng)
        return laplace.tune(target, modes, self.rng)

    def _uses_gradients(self, modes: list[Mode]) -> bool:
        """Return whether the proposal is tuned by gradients, and Hamiltonian Monte Carlo is the next sampler."""
        has_clear_mode = modes[0].converged and modes[0].confirmed
        return self.density.has_shifts or (self.is_wide and self.sampler != "laplace" and has_clear_mode)

    def _why_metropolis(self, modes: list[Mode]) -> str:
        if self.sampler != "auto":
            return "it was asked for"
        return "it passed every check" if len(modes) == 1 else f"it passed every check, over {len(modes)} modes"

    @property
    def _why_gradients(self) -> str:
        if self.density.has_shifts:
            return "the true values are sampled, at a few points in each row"
        return "it was asked for" if self.sampler == "nuts" else f"there are {self.density.size} parameters"

    def _among_many_peaks(self, trial: laplace.Trial) -> Outcome:
        result, _ = laplace.sample(trial, *self._request, self.rng)
        remedy = "If the true values are whole numbers, try a continuous error model, or an outcome with dispersion."
        doubt = Check("number of searches that agree on the highest peak", 1, 2, is_minimum=True, remedy=remedy)
        return replace(result, own_checks=(*result.own_checks, doubt)), "no sampler crosses between so many peaks"

    def _by_gradients(self, walkers: walk.Walkers, reason: str, *, jumps: bool) -> Outcome:
        with stage("Sampling", why=f"it is using Hamiltonian Monte Carlo, as {reason}"):
            return hamiltonian.sample(walkers, *self._request, self.rng, self.too_coarse, jumps=jumps), reason

    def _by_gradients_from(self, trial: laplace.Trial, modes: list[Mode], reason: str) -> Outcome:
        walkers_per_chain = -(-_WALKERS_WITH_GRADIENTS // self.chains)
        walkers = walk.Walkers(trial, self.chains * walkers_per_chain, self.rng)
        return self._by_gradients(walkers, reason, jumps=len(modes) > 1)

    def _by_walkers(self, trial: laplace.Trial, modes: list[Mode]) -> Outcome:
        reason = self._why_gradients
        with stage("Sampling", why="the posterior is far from normal, so its tails must be explored"):
            walkers = walk.explore(trial, self.chains * walk.how_many(self.chains, self.draws), self.rng)
            if self.sampler != "nuts":
                result = walk.sample(walkers, *self._request, self.too_coarse)
                if self.sampler == "laplace" or not result.failures or self.too_coarse(result):
                    return result, self._why_metropolis(modes)
                reason = _why_it_failed(result)
        return self._by_gradients(walkers, reason, jumps=True)

    def run(self) -> Outcome:
        modes = self._modes(self.first_mode)
        trial = self._tune(modes)
        uses_gradients, reason = self._uses_gradients(modes), self._why_gradients
        if not (modes[0].confirmed or uses_gradients):
            return self._among_many_peaks(trial)
        least_efficiency = _LEAST_EFFICIENCY_IF_WIDE if uses_gradients else _LEAST_EFFICIENCY
        if self.sampler != "nuts" and trial.efficiency > least_efficiency:
            result, trial = laplace.sample(trial, *self._request, self.rng)
            if not result.failures or (not uses_gradients and self.too_coarse(result)):
                return result, self._why_metropolis(modes)
            reason = _why_it_failed(result)
        if uses_gradients:
            return self._by_gradients_from(trial, modes, reason)

        found = self._modes_from(trial.leads, modes)
        if any(all(known.distance(mode.position) > 1 for known in modes) for mode in found):
            modes, trial = found, self._tune(found)
        # A coreset leaves the walkers few units, however many there are.
        has_many_units = self.density.log_likelihood.size > _MANY_UNITS and self._coreset_for(modes) is None
        most_for_walkers = MOST_IF_NARROW if has_many_units else _MOST_WITHOUT_GRADIENTS
        if self.sampler != "laplace" and self.density.size > most_for_walkers:
            return self._by_gradients_from(trial, modes, reason)
        return self._by_walkers(trial, modes)
