"""Independence Metropolis, with a heavy-tailed proposal built on the mode and its curvature."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_t

from bayesme.inference.arrays import Array
from bayesme.inference.convergence import PARETO_K_LIMIT, Chains, Check, pareto_k
from bayesme.inference.progress import stage
from bayesme.inference.straighten import Straightened

# At this many proposals for each kept draw, NUTS would have been as quick.
MOST_THINNING = 12
_GOOD_EFFICIENCY = 0.4


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t, mixed with a wider and heavier one that keeps the weights bounded."""

    centre: Array
    shape: Array

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points and their log density."""
        size, wide_share = len(self.centre), 0.12
        core = multivariate_t(self.centre, self.shape, df=10 + size)
        wide = multivariate_t(self.centre, self.shape * (1 + 4 / size), df=4)
        points = core.rvs(count, random_state=rng).reshape(count, size)
        chosen = rng.random(count) < wide_share
        points[chosen] = wide.rvs(count, random_state=rng).reshape(count, size)[chosen]
        parts = core.logpdf(points) + np.log1p(-wide_share), wide.logpdf(points) + np.log(wide_share)
        return points, np.logaddexp(*parts)


@dataclass(frozen=True)
class Trial:
    """Weighted draws from one proposal."""

    target: Straightened
    proposal: _Proposal
    points: Array
    log_weights: Array

    @classmethod
    def run(
        cls, target: Straightened, proposal: _Proposal, count: int, rng: np.random.Generator, label: str
    ) -> "Trial":
        points, log_density = proposal.draw(count, rng)
        with stage(label, count) as progress:
            return cls(target, proposal, points, target(points, progress) - log_density)

    @property
    def weights(self) -> Array:
        return softmax(self.log_weights.clip(-1e300))

    @property
    def efficiency(self) -> float:
        """The effective share of the draws."""
        return float(1 / (self.weights**2).sum() / len(self.points))

    def adapted(self) -> _Proposal:
        """The proposal moved towards the weighted draws, as far as their number can be trusted."""
        weights = np.minimum(self.weights, 1 / np.sqrt(len(self.points)))
        weights /= weights.sum()
        effective, size = 1 / (weights**2).sum(), self.points.shape[1]
        mean = weights @ self.points
        spread = (self.points - mean).T * weights @ (self.points - mean)
        old = self.proposal
        centre = old.centre + effective / (effective + size) * (mean - old.centre)
        # The overall width is one number, and is learned much sooner than the shape.
        width = np.trace(np.linalg.solve(old.shape, spread)) / size
        widened = old.shape * (1 + effective / (effective + 10) * (width - 1))
        return _Proposal(centre, widened + effective / (effective + size**2 + 10) * (spread - widened))


def tune(target: Straightened, rng: np.random.Generator) -> Trial:
    """Try the normal approximation's proposal; where it is poor, straighten the posterior and adapt."""
    size = target.density.size
    count, standard = 400 + 20 * size, _Proposal(np.zeros(size), np.eye(size))
    best = latest = Trial.run(target, standard, count, rng, "Tuning")
    if best.efficiency >= _GOOD_EFFICIENCY:
        return best
    with stage("Following the posterior's ridges"):
        bent = target.bent()
    if bent is not target:
        # Preferred even if it seems no better: a straight proposal can look efficient by missing a whole tail.
        best = latest = Trial.run(bent, standard, count, rng, "Tuning")
    for _ in range(4):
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


def sample(trial: Trial, watched: list[int], chains: int, draws: int, rng: np.random.Generator) -> Chains:
    """Run the chains, lengthening and thinning them until they mix or clearly will not."""
    # Each chain starts from a weighted draw of the trial, which serves as its warm-up.
    first = rng.choice(len(trial.points), chains, p=trial.weights)
    points, log_weights = trial.points[first, None], trial.log_weights[first, None]
    thresholds = np.zeros((chains, 1))
    rows = np.arange(chains)[:, None]
    thinning, wanted = 0, 1
    while True:
        steps = (wanted - thinning) * draws
        more = Trial.run(trial.target, trial.proposal, chains * steps, rng, "Sampling")
        points = np.hstack([points, more.points.reshape(chains, steps, -1)])
        log_weights = np.hstack([log_weights, more.log_weights.reshape(chains, steps)])
        thresholds = np.hstack([thresholds, -rng.exponential(size=(chains, steps))])
        thinning = wanted

        held = _metropolis(log_weights, thresholds)
        kept = held[:, thinning::thinning]
        values = trial.target.values(points[rows, kept].reshape(chains * draws, -1))
        tail = Check("Pareto k", pareto_k(log_weights[:, 1:].ravel()), PARETO_K_LIMIT)
        accepted = (np.diff(held) > 0).reshape(chains, draws, thinning).mean(axis=2)
        result = Chains(
            "laplace", values.reshape(chains, draws, -1), watched, (tail,), {"acceptance_rate": accepted}
        )

        bulk = result.mixing[0]
        shortfall = bulk.limit / max(bulk.value, 1)
        hopeless = thinning * shortfall > 4 * MOST_THINNING or tail.value > 1.2
        if not result.failures or hopeless or thinning == MOST_THINNING:
            return result
        wanted = int(min(MOST_THINNING, np.ceil(thinning * np.clip(1.3 * shortfall, 1.5, 4))))
