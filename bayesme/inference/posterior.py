"""Draw from a posterior: choose the integration rule and the sampler, and check both."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.graphs.gradients import Function
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.coreset import Coreset, find_coreset
from bayesme.inference.corrected_rule import CorrectedRule, find_corrected_rule
from bayesme.inference.density import LogDensity
from bayesme.inference.hierarchy import without_funnels
from bayesme.inference.optimisation.modes import MOST_IF_NARROW, Mode, all_modes, climbs_back, first_mode
from bayesme.inference.refinement import CHECKED_DRAWS, Likelihood, why_slow
from bayesme.inference.reweighting import reweighted
from bayesme.inference.samplers import hamiltonian, laplace, walk
from bayesme.inference.samplers.reparameterise import Reparameterised
from bayesme.inference.settling import Settled, settle, under_rough_rule
from bayesme.inference.sufficient import from_sums_of_squares
from bayesme.inference.surrogate import find_surrogate

SAMPLERS = ("auto", "laplace", "nuts")
# With more parameters than this, moves that know nothing of the gradient are the slower.
_MOST_WITHOUT_GRADIENTS = 80
# With more units than this, a hierarchy has none of the corners that only the walkers find.
_MANY_UNITS = 1000
# With a less efficient proposal, NUTS is the quicker in a wide model.
_LEAST_EFFICIENCY_IF_WIDE = 0.7
_WALKERS_IF_WIDE = 24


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


def _failed(result: Chains) -> str:
    return "the laplace sampler failed: its " + ", and its ".join(map(str, result.failures))


@dataclass(frozen=True)
class _Run:
    """The samplers in turn, under one rule, until one passes its checks."""

    density: LogDensity
    first: Mode
    finest: Function
    chains: int
    draws: int
    rng: np.random.Generator
    too_coarse: walk.TooCoarse
    coreset: Coreset | None
    """It holds only around the mode at which it was made."""
    is_wide: bool

    @property
    def _request(self) -> tuple[list[int], int, int]:
        space = self.density.space
        return space.positions([p.name for p in space.free if p.role != "internal"]), self.chains, self.draws

    def _modes(self, first: Mode, leads: Iterable[np.ndarray] = ()) -> list[Mode]:
        with stage("Searching for other modes"):
            return all_modes(self.density, first, self.rng, self.finest, leads=list(leads))

    def _quick(self, modes: list[Mode]) -> Coreset | None:
        """Return any coreset, unless a mode lies beyond the region in which it was fitted."""
        return self.coreset if all(self.first.distance(mode.position) < 3 for mode in modes) else None

    def _followed(self, modes: list[Mode], leads: list[np.ndarray]) -> list[Mode]:
        """The modes that these leads reveal. A coreset that gave the leads can also show which go nowhere."""
        if quick := self._quick(modes):
            leads = [lead for lead in leads if not climbs_back(quick, lead, self.first)]
        return self._modes(modes[0], leads) if leads else modes

    def _tune(self, modes: list[Mode]) -> laplace.Trial:
        return laplace.tune(Reparameterised.at(self._quick(modes) or self.density, modes[0]), modes, self.rng)

    def _tune_wide(self, modes: list[Mode]) -> laplace.Trial:
        if len(modes) > 1:
            return self._tune(modes)
        return laplace.tune_by_gradients(Reparameterised.at(self.density, modes[0]), self.rng)

    def _among_many_peaks(self, trial: laplace.Trial) -> tuple[Chains, str]:
        result = laplace.sample(trial, *self._request, self.rng)[0]
        remedy = "If the true values are whole numbers, try a continuous error model, or an outcome with dispersion."
        doubt = Check("number of searches that agree on the highest peak", 1, 2, is_minimum=True, remedy=remedy)
        return replace(result, own_checks=(*result.own_checks, doubt)), "no sampler crosses between so many peaks"

    def _sample_wide(self, modes: list[Mode], sampler: str) -> tuple[Chains, str]:
        """Draw from a wide posterior: independently if it is near normal, and otherwise by NUTS."""
        trial = self._tune_wide(modes)
        reason = "it was asked for" if sampler == "nuts" else f"there are {self.density.size} parameters"
        if sampler == "auto" and trial.efficiency > _LEAST_EFFICIENCY_IF_WIDE:
            result, trial = laplace.sample(trial, *self._request, self.rng)
            if not result.failures:
                return result, "it passed every check"
            reason = _failed(result)
        return self._nuts_from(trial, reason, jumps=len(modes) > 1)

    def _sample_with_shifts(self, modes: list[Mode]) -> tuple[Chains, str]:
        return self._nuts_from(
            self._tune_wide(modes), "the true values are sampled, at a few points in each row", jumps=len(modes) > 1
        )

    def _nuts_from(self, trial: laplace.Trial, reason: str, *, jumps: bool) -> tuple[Chains, str]:
        walkers = walk.Walkers(trial, self.chains * -(-_WALKERS_IF_WIDE // self.chains), self.rng)
        with stage("Sampling by NUTS", why=f"it is using NUTS, as {reason}"):
            return hamiltonian.sample(walkers, *self._request, self.rng, self.too_coarse, jumps=jumps), reason

    def sample(self, sampler: str) -> tuple[Chains, str]:
        modes = self._modes(self.first)
        if self.density.has_shifts:
            return self._sample_with_shifts(modes)
        if self.is_wide and sampler != "laplace" and modes[0].converged and modes[0].confirmed:
            return self._sample_wide(modes, sampler)
        trial = self._tune(modes)
        if not modes[0].confirmed:
            return self._among_many_peaks(trial)

        def because() -> str:
            several = f", over {len(modes)} modes" * (len(modes) > 1)
            return f"it passed every check{several}" if sampler == "auto" else "it was asked for"

        if sampler != "nuts" and trial.efficiency > laplace.LEAST_EFFICIENCY:
            result, trial = laplace.sample(trial, *self._request, self.rng)
            if not result.failures or self.too_coarse(result):
                return result, because()
        found = self._followed(modes, trial.leads)
        if any(all(known.distance(mode.position) > 1 for known in modes) for mode in found):
            modes, trial = found, self._tune(found)

        size, unit_count = self.density.size, self.density.log_likelihood.size
        if sampler != "laplace" and size > MOST_IF_NARROW and unit_count > _MANY_UNITS:
            reason = because() if sampler == "nuts" else f"there are {size} parameters"
            return self._nuts_from(trial, reason, jumps=len(modes) > 1)
        count = self.chains * walk.how_many(self.chains, self.draws)
        reason = because() if sampler == "nuts" else f"there are {self.density.size} parameters"
        if sampler != "laplace" and self.density.size > _MOST_WITHOUT_GRADIENTS:
            walkers = walk.Walkers(trial, count, self.rng)
        else:
            with stage("Sampling", why="the posterior is far from normal, so its tails must be explored"):
                walkers = walk.explore(trial, count, self.rng)
                if sampler != "nuts":
                    result = walk.sample(walkers, *self._request, self.too_coarse)
                    if sampler == "laplace" or not result.failures or self.too_coarse(result):
                        return result, because()
                    reason = _failed(result)
        with stage("Sampling by NUTS", why=f"it is using NUTS, which is slower, as {reason}"):
            return hamiltonian.sample(walkers, *self._request, self.rng, self.too_coarse, jumps=True), reason


def _with_short_tails(density: LogDensity, mode: Mode) -> tuple[LogDensity, bool]:
    """Return the density in positions with no long tails toward a bound, and whether that moves its mode."""
    density = density.in_space(density.space.shortened(mode.position))
    widths = np.linalg.norm(mode.basis, axis=1) * density.space.transform["tails"]
    return density, bool(widths.max() > 0.25)


class _Attempts:
    """Runs of the samplers under ever more accurate likelihoods. A stand-in that fails its check is not used again."""

    def __init__(self, likelihood: Likelihood, chains: int, draws: int, rng: np.random.Generator) -> None:
        self._likelihood = likelihood
        self._chains, self._draws, self._rng = chains, draws, rng
        self._level = 0
        has_shifts = any(block.shifts for block in likelihood.blocks(0))
        self._may_correct = self._may_use_coreset = self._may_interpolate = not (likelihood.is_wide or has_shifts)
        self._corrected_rule: CorrectedRule | None = None
        self._coreset: Coreset | None = None
        self._surrogate: LogDensity | None = None
        self._rough_level: int | None = None

    @property
    def _stand_in(self) -> LogDensity | None:
        return self._coreset or self._surrogate or self._corrected_rule

    @property
    def _can_refine(self) -> bool:
        return self._level < self._likelihood.finest

    def _accuracy(self, result: Chains, stand_in: LogDensity | None) -> tuple[Check, ...]:
        return self._likelihood.accuracy(self._level, result.subset(CHECKED_DRAWS), stand_in, result.tails, result.flat)

    def _too_coarse(self, result: Chains) -> bool:
        can_improve = self._can_refine or self._stand_in is not None
        return can_improve and not _ok(self._accuracy(result, self._stand_in))

    def _settle(self, sampler: str) -> Settled | None:
        """Find the mode under an accurate rule, or return None if the randomised likelihood is the quicker."""
        likelihood = self._likelihood
        if likelihood.randomised is None or not likelihood.is_wide or sampler == "laplace":
            return settle(likelihood, self._level, self._rng, priors=True)
        if likelihood.coarsest >= 0:
            return None
        most_cost = 1.2 * likelihood.randomised.at(0).cost
        return under_rough_rule(likelihood, self._level, self._rng, priors=True, most_cost=most_cost)

    def _prepare(self, settled: Settled) -> _Run:
        """Find the quickest stand-in for the likelihood that is accurate around the mode."""
        likelihood, rng = self._likelihood, self._rng
        self._level, self._rough_level, mode = settled.level, settled.rough_level, settled.mode
        density, has_moved = _with_short_tails(settled.density, mode)
        self._corrected_rule = density if isinstance(density, CorrectedRule) else None
        self._coreset = self._surrogate = None
        if self._may_use_coreset and not density.space.guesses():
            self._coreset = find_coreset(density, mode, rng)
        if has_moved:
            mode = first_mode(self._coreset or density, mode.position)
        if self._coreset is None and self._may_correct:
            self._corrected_rule = find_corrected_rule(likelihood, self._level, density, mode, rng)
        if self._coreset is None and self._may_interpolate:
            self._surrogate = find_surrogate(likelihood, self._corrected_rule or density, mode, rng)
        finest = replace(likelihood, space=density.space).finest_density(priors=True)
        target = self._surrogate or self._corrected_rule or density
        return _Run(
            target, mode, finest, self._chains, self._draws, rng, self._too_coarse, self._coreset, likelihood.is_wide
        )

    def _give_up_what_failed(self, result: Chains) -> None:
        """Drop the stand-in, or refine the rule, whichever the draws show to be at fault."""
        checks = self._accuracy(result, self._corrected_rule)
        if (self._coreset or self._surrogate) and _ok(checks):
            self._may_use_coreset = False
            self._may_interpolate &= self._surrogate is None
            return
        if self._rough_level is not None:
            self._likelihood = replace(self._likelihood, coarsest=self._rough_level + 1)
        # A correction is measured near the mode, and is no cure for an error in the tails.
        self._may_correct &= self._corrected_rule is None and checks[-1].ok
        self._may_interpolate &= self._can_refine
        self._may_use_coreset &= self._can_refine
        if self._corrected_rule is None and self._can_refine:
            self._level += 1
        # The same draws show which rule will do, and so spare a run under each one between.
        while self._can_refine and not _ok(self._accuracy(result, None)):
            self._level += 1

    def _by_pseudo_marginal(self) -> Posterior:
        likelihood = self._likelihood
        assert likelihood.randomised is not None
        randomised = replace(likelihood.randomised, space=likelihood.space)
        posterior = _Attempts(randomised, self._chains, self._draws, self._rng).until_accurate("nuts")
        # What follows a fit needs a rule that is accurate by itself.
        return replace(posterior, level=likelihood.level_from(posterior.level, posterior.chains.flat))

    def until_accurate(self, sampler: str) -> Posterior:
        while True:
            settled = self._settle(sampler)
            if settled is None:
                return self._by_pseudo_marginal()
            run = self._prepare(settled)
            with stage("Sampling", why=why_slow(self._level)):
                result, reason = run.sample(sampler)
            checks = self._accuracy(result, self._stand_in)
            if _ok(checks) or not (self._can_refine or self._stand_in):
                return Posterior(result, reason, self._level, checks)
            self._give_up_what_failed(result)
            if result.failures or self._coreset or run.density.has_shifts:
                continue
            result = reweighted(result, run.density, self._likelihood.at(self._level), self._rng)
            if result is not None and _ok(checks := self._accuracy(result, None)):
                return Posterior(result, reason, self._level, checks)


def sample_posterior(
    likelihood: Likelihood, *, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    """Sample, and sample again under a finer rule for as long as the draws show the rule to be too coarse."""
    likelihood = without_funnels(from_sums_of_squares(likelihood))
    likelihood = replace(likelihood, space=likelihood.space.reshaped({"attenuations": likelihood.attenuations}))
    return _Attempts(likelihood, chains, draws, rng).until_accurate(sampler)
