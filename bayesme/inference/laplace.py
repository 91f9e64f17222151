"""Independence Metropolis, with a heavy-tailed proposal built on the mode and its curvature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from bayesme.inference.arrays import Array
from bayesme.inference.convergence import PARETO_K_LIMIT, Chains, Check, pareto_k
from bayesme.inference.optimise import Mode
from bayesme.inference.progress import stage
from bayesme.inference.straighten import Straightened

_GOOD_EFFICIENCY = 0.4
# Above this many parameters, a few weighted draws cannot teach a proposal its shape.
MANY = 15


@dataclass(frozen=True)
class _Peak:
    centre: Array
    shape: Array
    share: float = 1.0


def _laws(peaks: Sequence[_Peak]) -> tuple[list[Any], Array]:
    """Each peak has a t, and a wider, heavier one that keeps the weights bounded."""
    size = len(peaks[0].centre)
    laws = [
        multivariate_t(peak.centre, peak.shape * widening, df=df)
        for peak in peaks
        for widening, df in ((1, 10 + size * (1 if size <= MANY else 3)), (1 + 4 / size, 4))
    ]
    return laws, np.outer([peak.share for peak in peaks], [0.88, 0.12]).ravel()


def _log_proposal(peaks: Sequence[_Peak], points: Array) -> Array:
    laws, shares = _laws(peaks)
    return logsumexp([law.logpdf(points) for law in laws], b=shares[:, None], axis=0)


def _propose(peaks: Sequence[_Peak], count: int, rng: np.random.Generator) -> Array:
    (laws, shares), size = _laws(peaks), len(peaks[0].centre)
    chosen, points = rng.choice(len(laws), count, p=shares), np.empty((count, size))
    for k in np.unique(chosen):
        points[chosen == k] = laws[k].rvs(int((chosen == k).sum()), random_state=rng).reshape(-1, size)
    return points


@dataclass(frozen=True)
class Trial:
    """Weighted draws from one proposal."""

    target: Straightened
    proposal: Sequence[_Peak]
    points: Array
    log_weights: Array

    @classmethod
    def run(
        cls, target: Straightened, proposal: Sequence[_Peak], count: int, rng: np.random.Generator, label: str
    ) -> "Trial":
        points = _propose(proposal, count, rng)
        with stage(label, count) as progress:
            return cls(target, proposal, points, target(points, progress) - _log_proposal(proposal, points))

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

    def remixed(self, rng: np.random.Generator) -> "Trial":
        """A trial of several peaks, fitted to these draws by EM, which can follow a funnel or a corner."""
        count, size = self.points.shape
        weights = self.steadied_weights
        effective = 1 / (weights**2).sum()
        overall = np.atleast_2d(np.cov(self.points.T, aweights=weights)) + 1e-3 * np.eye(size)
        # Half the peaks start where the proposal was most lacking.
        number = int(np.clip(effective / (15 * size), 1, 4))
        starts = [*np.argsort(weights)[-number:], *rng.choice(count, number, p=weights)]
        peaks = [_Peak(self.points[start], overall) for start in starts]
        for _ in range(15):
            fit = [np.log(p.share) + multivariate_t(p.centre, p.shape, df=30).logpdf(self.points) for p in peaks]
            peaks = []
            for own in softmax(fit, axis=0) * weights:
                if (share := own.sum()) > 1e-4:
                    centre = own @ self.points / share
                    scatter = (self.points - centre).T * own @ (self.points - centre)
                    doubt = size / 2 / effective
                    peaks.append(_Peak(centre, (scatter + doubt * overall) / (share + doubt), share))
        shares = np.sqrt([peak.share for peak in peaks])
        mixture = [_Peak(p.centre, 1.15 * p.shape, 0.8 * s) for p, s in zip(peaks, shares / shares.sum(), strict=True)]
        mixture += [replace(peak, share=0.2 * peak.share) for peak in self.proposal]
        return Trial.run(self.target, mixture, 400 + 20 * size, rng, "Tuning")

    def regressed(self) -> list[_Peak]:
        """The proposal corrected by a regression of the log density, which in many dimensions weights cannot do."""
        (old,) = self.proposal
        root = np.linalg.cholesky(old.shape)
        standard = np.linalg.solve(root, (self.points - old.centre).T).T
        heights = self.log_weights + _log_proposal(self.proposal, self.points)
        usual = self.log_weights > np.median(self.log_weights) - 5
        columns = np.column_stack([np.ones(len(standard)), standard, -(standard**2) / 2])[usual]
        slopes, precisions = np.linalg.lstsq(columns, heights[usual])[0][1:].reshape(2, -1)
        precisions = precisions.clip(0.5, 2)
        return [_Peak(old.centre + root @ (slopes / precisions).clip(-1.5, 1.5), 1.03 * root / precisions @ root.T)]

    def adapted(self) -> list[_Peak]:
        """The proposal moved towards the weighted draws, as far as their number can be trusted."""
        weights = self.steadied_weights
        effective, size = 1 / (weights**2).sum(), self.points.shape[1]
        mean = weights @ self.points
        spread = (self.points - mean).T * weights @ (self.points - mean)
        (old,) = self.proposal
        centre = old.centre + effective / (effective + size) * (mean - old.centre)
        # The overall width is one number, and is learned much sooner than the shape.
        width = np.trace(np.linalg.solve(old.shape, spread)) / size
        widened = old.shape * (1 + effective / (effective + 10) * (width - 1))
        return [_Peak(centre, widened + effective / (effective + size**2 + 10) * (spread - widened))]


def tune(target: Straightened, modes: Sequence[Mode], rng: np.random.Generator) -> Trial:
    """A proposal with a peak at each mode. With one mode, straighten the posterior, then adapt if need be."""
    size = target.density.size
    count = 400 + 20 * size
    if len(modes) > 1:
        inverse = np.linalg.inv(target.frame["basis"])
        shares = 0.8 * softmax([mode.log_mass for mode in modes]) + 0.2 / len(modes)
        roots = [inverse @ Straightened.at(target.density, mode).frame["basis"] for mode in modes]
        peaks = [
            _Peak(inverse @ (mode.position - target.frame["centre"]), root @ root.T, share)
            for mode, root, share in zip(modes, roots, shares, strict=True)
        ]
        return Trial.run(target, peaks, count, rng, "Tuning")
    with stage("Following the posterior's ridges"):
        bent = target.bent()
    best = latest = Trial.run(bent, [_Peak(np.zeros(size), np.eye(size))], count, rng, "Tuning")
    if size > MANY:
        return Trial.run(bent, best.regressed(), count, rng, "Tuning")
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


def sample(
    trial: Trial, watched: list[int], chains: int, draws: int, rng: np.random.Generator, most_thinning: int
) -> tuple[Chains, Trial]:
    """Run the chains, lengthening and thinning them until they mix or clearly will not. Also returns all proposals."""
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
        result = Chains("laplace", values.reshape(chains, draws, -1), watched, (tail,), {"acceptance_rate": accepted})

        shortfall = result.shortfall
        hopeless = thinning * shortfall > 2 * most_thinning or tail.value > 1
        if hopeless or thinning == most_thinning or (shortfall <= 1 and not result.failures):
            return result, replace(
                trial,
                points=points[:, 1:].reshape(-1, points.shape[2]),
                log_weights=log_weights[:, 1:].ravel(),
            )
        wanted = int(min(most_thinning, np.ceil(thinning * np.clip(1.3 * shortfall, 1.5, 4))))
