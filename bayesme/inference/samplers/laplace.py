"""Independence Metropolis, with a heavy-tailed proposal built on the mode and its curvature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check, largest_weight, pareto_k
from bayesme.inference.optimisation.modes import MOST_IF_NARROW, Mode
from bayesme.inference.samplers.proposals import MANY, Mixture, Peak
from bayesme.inference.samplers.reparameterise import Reparameterised

_GOOD_EFFICIENCY = 0.4
# Proposals for each kept draw. Beyond this, the walkers would be as quick.
_MOST_THINNING = 5
_TUNING_GRADIENTS, _PILOT_DRAWS = 120, 600
_LEAST_SKEWED = 0.02


@dataclass(frozen=True)
class Trial:
    """Weighted draws from one proposal."""

    target: Reparameterised
    proposal: Mixture
    points: Array
    log_weights: Array

    @classmethod
    def run(
        cls, target: Reparameterised, proposal: Mixture, count: int, rng: np.random.Generator, label: str
    ) -> "Trial":
        points = proposal.draw(count, rng)
        with stage(label, count) as progress:
            return cls(target, proposal, points, target(points, progress) - proposal.log_density(points))

    def extended(self, proposal: Mixture, count: int, rng: np.random.Generator) -> "Trial":
        """Return the trial with more draws, up to this many. Its proposal is then the mixture of the two."""
        if count <= len(self.points):
            return self
        more = Trial.run(self.target, proposal, count - len(self.points), rng, "Sampling")
        points = np.vstack([self.points, more.points])
        if proposal is not self.proposal:
            proposal = self.proposal.blended(proposal, len(more.points) / count)
        log_densities = np.r_[self.log_densities, more.log_densities]
        return Trial(self.target, proposal, points, log_densities - proposal.log_density(points))

    @property
    def log_densities(self) -> Array:
        return self.log_weights + self.proposal.log_density(self.points)

    @property
    def weights(self) -> Array:
        return softmax(self.log_weights.clip(-1e300))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return float(1 / (self.weights**2).sum() / len(self.points))

    @property
    def steadied_weights(self) -> Array:
        """Capped, so that no one draw decides the next proposal."""
        weights = np.minimum(self.weights, 1 / np.sqrt(len(self.points)))
        return weights / weights.sum()

    @property
    def leads(self) -> list[Array]:
        """The positions where the proposal fell furthest short, which is where a missed mode would be."""
        return list(self.target.positions(self.points[np.argsort(self.log_weights)[-3:]]))

    def regressed(self) -> Mixture:
        """The proposal corrected by a regression of the log density, which in many dimensions weights cannot do."""
        (old,) = self.proposal.peaks
        standard = old.standard(self.points)
        usual = self.log_weights > np.median(self.log_weights) - 5
        columns = np.column_stack([np.ones(len(standard)), standard, -(standard**2) / 2])[usual]
        slopes, precisions = np.linalg.lstsq(columns, self.log_densities[usual])[0][1:].reshape(2, -1)
        precisions = precisions.clip(0.5, 2)
        centre = old.centre + old.factor @ (slopes / precisions).clip(-1.5, 1.5)
        return Mixture([Peak(centre, old.factor * np.sqrt(1.03 / precisions))])

    def adapted(self) -> Mixture:
        """The proposal moved towards the weighted draws, as far as their number can be trusted."""
        weights = self.steadied_weights
        return Mixture([self.proposal.peaks[0].moved(self.points, weights, 1 / (weights**2).sum())])


def tune_by_gradients(target: Reparameterised, rng: np.random.Generator) -> Trial:
    """Return a trial of a proposal around the one mode, moved and scaled to match the gradients there.

    In many dimensions the bulk of a posterior lies well to one side of its mode. Each gradient shows that along every
    axis at once, where a value shows it along one.
    """
    size = target.density.size
    points = rng.standard_normal((_TUNING_GRADIENTS, size))
    with stage("Tuning"), np.errstate(all="ignore"):
        # Under a standard normal these would be zero.
        residuals = np.nan_to_num(target.gradient(points)[1] + points, posinf=0, neginf=0).clip(-5, 5)
    centred = points - points.mean(axis=0)
    precisions = (1 - (residuals * centred).sum(axis=0) / (centred**2).sum(axis=0)).clip(0.5, 4)
    # Along the few directions in which the residuals vary, the posterior is skewed, and its tail needs more width.
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(residuals.T)))
    widening = np.where(variances > _LEAST_SKEWED, 1 + np.sqrt(variances.clip(0, 0.5)), 1)
    factor = precisions[:, None] ** -0.5 * directions * np.sqrt(widening)
    proposal = Mixture([Peak(residuals.mean(axis=0) / precisions, factor)])
    return Trial.run(target, proposal, _PILOT_DRAWS, rng, "Tuning")


def tune(target: Reparameterised, modes: Sequence[Mode], rng: np.random.Generator) -> Trial:
    """A proposal with a peak at each mode. With one mode, straighten the posterior, then adapt if need be."""
    size = target.density.size
    count = 400 + 20 * size
    if len(modes) > 1:
        inverse = np.linalg.inv(target.frame["basis"])
        shares = 0.8 * softmax([mode.log_mass for mode in modes]) + 0.2 / len(modes)
        factors = [inverse @ Reparameterised.at(target.density, mode).frame["basis"] for mode in modes]
        peaks = [
            Peak(inverse @ (mode.position - target.frame["centre"]), factor, share)
            for mode, factor, share in zip(modes, factors, shares, strict=True)
        ]
        return Trial.run(target, Mixture(peaks), count, rng, "Tuning")
    with stage("Following the posterior's ridges"):
        bent = target.bent()
    best = latest = Trial.run(bent, Mixture([Peak(np.zeros(size), np.eye(size))]), count, rng, "Tuning")
    if size > MANY:
        return Trial.run(bent, best.regressed(), count, rng, "Tuning")
    for _ in range(2):
        if best.efficiency >= _GOOD_EFFICIENCY:
            break
        latest = Trial.run(bent, latest.adapted(), 2 * count, rng, "Tuning")
        best = latest if latest.efficiency > 0.7 * best.efficiency else best
    return best


def _metropolis(log_weights: Array, thresholds: Array) -> Array:
    """For each chain and step, which of its proposals it holds. It starts at the first."""
    held = np.zeros(log_weights.shape, dtype=int)
    for chain, (weights, barriers) in enumerate(zip(log_weights.tolist(), thresholds.tolist(), strict=True)):
        current, path = 0, []
        for step, (weight, barrier) in enumerate(zip(weights, barriers, strict=True)):
            if weight - weights[current] > barrier:
                current = step
            path.append(current)
        held[chain] = path
    return held


def _coverage(trial: Trial, total: int) -> tuple[Check, Check]:
    """Whether the proposal reaches all of the posterior. Where it does not, the chains look well and fall short.

    A region that is missed has heavy weights on the way to it. So no weight may be large, and the weights must have
    a variance.
    """
    return (
        largest_weight(trial.weights, total),
        Check("Pareto k", pareto_k(trial.log_weights), 0.5 if total >= 1000 else 0.7),
    )


def _run_chains(
    trial: Trial, watched: list[int], chains: int, draws: int, thinning: int, rng: np.random.Generator
) -> Chains:
    # Each chain starts from a weighted draw of the trial, which serves as its warm-up. Then all its draws are proposed.
    first = rng.choice(len(trial.points), (chains, 1), p=trial.weights)
    proposed = np.hstack([first, rng.permutation(len(trial.points))[: chains * draws * thinning].reshape(chains, -1)])
    held = _metropolis(trial.log_weights[proposed], -rng.exponential(size=proposed.shape))
    kept = np.take_along_axis(proposed, held[:, thinning::thinning], axis=1)
    values = trial.target.values(trial.points[kept.ravel()]).reshape(chains, draws, -1)
    accepted = (np.diff(held) > 0).reshape(chains, draws, thinning).mean(axis=2)
    return Chains.checked("laplace", values, watched, _coverage(trial, chains * draws), {"acceptance_rate": accepted})


def sample(trial: Trial, watched: list[int], chains: int, draws: int, rng: np.random.Generator) -> tuple[Chains, Trial]:
    """Run the chains, lengthening and thinning them until they mix or clearly will not. Also return all proposals."""
    proposal, thinning = trial.proposal, 1
    while True:
        trial = trial.extended(proposal, chains * draws * thinning, rng)
        result = _run_chains(trial, watched, chains, draws, thinning, rng)
        heaviest, tail = _coverage(trial, chains * draws)
        shortfall = max(result.shortfall, heaviest.value / heaviest.limit)
        if thinning == _MOST_THINNING or (shortfall <= 1 and not result.failures):
            return result, trial
        can_widen = trial.proposal is proposal and trial.target.density.size <= MOST_IF_NARROW
        if can_widen and not (heaviest.ok and tail.ok) and result.shortfall < _MOST_THINNING:
            # Wider proposals either lighten the heavy weights, or find the tail that lies beyond them.
            proposal, thinning = proposal.widened(), thinning + 1
        elif thinning * shortfall > _MOST_THINNING or tail.value > tail.limit + 0.15:
            return result, trial
        else:
            thinning = int(min(_MOST_THINNING, np.ceil(thinning * np.clip(1.2 * shortfall, 1.3, 4))))
