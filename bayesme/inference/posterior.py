"""Draw from a posterior, under the cheapest rule of integration and stand-in that the draws show to be accurate."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.coreset import Coreset, find_coreset
from bayesme.inference.corrected_rule import CorrectedRule, find_corrected_rule
from bayesme.inference.density import LogDensity
from bayesme.inference.hierarchy import without_funnels
from bayesme.inference.optimisation.modes import Mode, first_mode
from bayesme.inference.refinement import CHECKED_DRAWS, Likelihood, why_slow
from bayesme.inference.reweighting import reweighted
from bayesme.inference.samplers.choice import Sampling
from bayesme.inference.settling import Settled, settle, under_rough_rule
from bayesme.inference.sufficient import from_sums_of_squares
from bayesme.inference.surrogate import find_surrogate

SAMPLERS = ("auto", "laplace", "nuts")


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


def _with_short_tails(density: LogDensity, mode: Mode) -> tuple[LogDensity, bool]:
    """Return the density in positions with no long tails toward a bound, and whether that moves its mode."""
    density = density.in_space(density.space.shortened(mode.position))
    widths = np.linalg.norm(mode.basis, axis=1) * density.space.transform["tails"]
    return density, bool(widths.max() > 0.25)


class _Attempts:
    """Runs of the samplers under ever more accurate likelihoods. A stand-in that fails its check is not used again."""

    def __init__(self, likelihood: Likelihood, sampler: str, chains: int, draws: int, rng: np.random.Generator) -> None:
        self._likelihood = likelihood
        self._sampler, self._chains, self._draws, self._rng = sampler, chains, draws, rng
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

    def _settle(self) -> Settled | None:
        """Find the mode under an accurate rule, or return None if the randomised likelihood is the quicker."""
        likelihood = self._likelihood
        if likelihood.randomised is None or not likelihood.is_wide or self._sampler == "laplace":
            return settle(likelihood, self._level, self._rng, priors=True)
        if likelihood.coarsest >= 0:
            return None
        most_cost = 1.2 * likelihood.randomised.at(0).cost
        return under_rough_rule(likelihood, self._level, self._rng, priors=True, most_cost=most_cost)

    def _prepare(self, settled: Settled) -> Sampling:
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
        request = self._sampler, self._chains, self._draws, rng
        return Sampling(*request, target, mode, finest, self._too_coarse, self._coreset, likelihood.is_wide)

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
        posterior = _Attempts(randomised, "nuts", self._chains, self._draws, self._rng).until_accurate()
        # What follows a fit needs a rule that is accurate by itself.
        return replace(posterior, level=likelihood.level_from(posterior.level, posterior.chains.flat))

    def until_accurate(self) -> Posterior:
        while True:
            settled = self._settle()
            if settled is None:
                return self._by_pseudo_marginal()
            sampling = self._prepare(settled)
            with stage("Sampling", why=why_slow(self._level)):
                result, reason = sampling.run()
            checks = self._accuracy(result, self._stand_in)
            if _ok(checks) or not (self._can_refine or self._stand_in):
                return Posterior(result, reason, self._level, checks)
            self._give_up_what_failed(result)
            if result.failures or self._coreset or sampling.density.has_shifts:
                continue
            carried_over = reweighted(result, sampling.density, self._likelihood.at(self._level), self._rng)
            if carried_over is not None and _ok(checks := self._accuracy(carried_over, None)):
                return Posterior(carried_over, reason, self._level, checks)


def sample_posterior(
    likelihood: Likelihood, *, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    """Sample, and sample again under a finer rule for as long as the draws show the rule to be too coarse."""
    likelihood = without_funnels(from_sums_of_squares(likelihood))
    likelihood = replace(likelihood, space=likelihood.space.reshaped({"attenuations": likelihood.attenuations}))
    return _Attempts(likelihood, sampler, chains, draws, rng).until_accurate()
