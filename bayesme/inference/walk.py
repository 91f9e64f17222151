"""Metropolis with proposals that stay near the current point, for posteriors too wide for independent ones.

An independent proposal is accepted at a rate that falls exponentially with the dimension. These are autoregressive
(Crank-Nicolson) under the same t distribution, so only the *change* in the importance weight must be small.
Each chain is several walkers' paths, one after another, since walkers can be evaluated together.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from bayesme.inference.arrays import Array
from bayesme.inference.convergence import Chains, Check, r_hat
from bayesme.inference.laplace import Trial
from bayesme.inference.progress import stage

_WALKERS_PER_CHAIN = 10
_WARM_UPS = (30, 60)
# A short run may thin more, since the way out is a compile that costs as much as it does for a long one.
_MOST_THINNING, _MOST_STEPS = 40, 4000


class _Walkers:
    def __init__(self, trial: Trial, count: int, rng: np.random.Generator) -> None:
        self._target, self._rng = trial.target, rng
        self.points = trial.points[rng.choice(len(trial.points), count, p=trial.steadied_weights)]
        self._size = self.points.shape[1]
        self._freedom, self._stride, self._usual_weight = 4 + self._size, 0.6, 0.0
        peak = max(trial.proposal, key=lambda peak: peak.share)
        self._centre, self._root = peak.centre, np.linalg.cholesky(peak.shape)

    def _log_reference(self, standard: Array) -> Array:
        return -(self._freedom + self._size) / 2 * np.log1p((standard**2).sum(axis=1) / self._freedom)

    def _log_weights(self, standard: Array) -> Array:
        return self._target(self._centre + standard @ self._root.T) - self._log_reference(standard)

    def _chance_short(self, log_weights: Array) -> Array:
        """A walker with a high weight is in a tail that the t hardly reaches, and only short strides lead out."""
        return 0.1 + 0.8 * expit(log_weights - self._usual_weight - 2.5)

    def _propose(self, standard: Array, short: Array) -> Array:
        rng, count = self._rng, len(standard)
        stride = self._stride * np.where(short, np.exp(rng.uniform(-1.5, -0.5, count)), rng.uniform(0.9, 1.3, count))
        stride = stride.clip(max=1)[:, None]
        scale = (self._freedom + (standard**2).sum(axis=1)) / rng.chisquare(self._freedom + self._size, count)
        return np.sqrt(1 - stride**2) * standard + stride * np.sqrt(scale)[:, None] * rng.normal(size=standard.shape)

    def run(self, steps: int, label: str, *, tuning: bool = False) -> tuple[Array, Array]:
        """Paths of (walker, step, dimension), and which steps were accepted."""
        rng, count = self._rng, len(self.points)
        standard = np.linalg.solve(self._root, (self.points - self._centre).T).T
        weights = self._log_weights(standard)
        paths, accepted = np.empty((count, steps, self._size)), np.empty((count, steps))
        with stage(label, steps) as progress:
            for step in range(steps):
                if tuning:
                    self._usual_weight = float(np.median(weights))
                short = rng.random(count) < (here := self._chance_short(weights))
                new = self._propose(standard, short)
                there = self._chance_short(proposed := self._log_weights(new))
                # The way back needs a stride of the same kind.
                gain = proposed - weights + np.log(np.where(short, there / here, (1 - there) / (1 - here)))
                accepted[:, step] = taken = gain > -rng.exponential(size=count)
                standard[taken], weights[taken] = new[taken], proposed[taken]
                paths[:, step] = standard
                if tuning:
                    self._stride = min(1.1, self._stride * np.exp(0.5 * (taken.mean() - 0.35)))
                progress.done += 1
        paths = self._centre + paths @ self._root.T
        self.points = paths[:, -1]
        return paths, accepted

    def refit(self, paths: Array) -> None:
        """Move the t towards these paths: along the directions where they differ from it by more than noise would."""
        standard = np.linalg.solve(self._root, (paths.reshape(-1, self._size) - self._centre).T).T
        moves = (np.diff(standard.reshape(paths.shape), axis=1) ** 2).mean() / standard.var(axis=0).mean()
        effective = len(paths) + len(standard) * moves / 4
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(standard.T)))
        logs = np.log(variances.clip(1e-3)) / 2
        typical = np.median(logs)
        logs = (
            typical + np.where(np.abs(logs - typical) > 1.5 * np.sqrt(self._size / effective), logs - typical, 0) * 0.8
        )
        mean = standard.mean(axis=0)
        self._centre = self._centre + self._root @ mean * max(0, 1 - self._size / effective / (mean @ mean))
        self._root = self._root @ axes * np.exp(logs) @ axes.T


def sample(trial: Trial, watched: list[int], chains: int, draws: int, rng: np.random.Generator) -> Chains:
    """Lengthen and thin the paths until they mix or clearly will not."""
    walkers, length = _Walkers(trial, chains * _WALKERS_PER_CHAIN, rng), -(-draws // _WALKERS_PER_CHAIN)
    for steps in _WARM_UPS:
        walkers.refit(walkers.run(steps, "Tuning", tuning=True)[0][:, steps // 4 :])
    walkers.run(_WARM_UPS[0], "Tuning", tuning=True)
    thinning, most = 4, max(_MOST_THINNING, min(4 * _MOST_THINNING, _MOST_STEPS // length))
    paths, accepted = walkers.run(thinning * length, "Sampling")
    while True:
        kept = paths[:, thinning - 1 :: thinning]
        values = trial.target.values(kept.reshape(-1, kept.shape[2])).reshape(len(kept), length, -1)
        rates = accepted.reshape(chains, -1, thinning).mean(axis=2)[:, :draws]
        laid = values.reshape(chains, -1, values.shape[2])[:, :draws]
        result = Chains("laplace", laid, watched, stats={"acceptance_rate": rates})
        shortfall = result.shortfall
        hopeless = thinning == most or thinning * shortfall > 2 * most
        if hopeless or shortfall <= 1:
            # Laid end to end, walkers that never met could pass for a chain that mixes.
            spread = float(r_hat(values[:, :, watched]).max())
            result = replace(result, own_checks=(Check("R-hat among walkers", spread, 1 + max(0.05, 5 / length)),))
            if hopeless or not result.failures:
                return result
        wanted = int(min(most, np.ceil(thinning * np.clip(1.15 * shortfall, 1.3, 3))))
        more = walkers.run((wanted - thinning) * length, "Sampling")
        paths, accepted, thinning = np.hstack([paths, more[0]]), np.hstack([accepted, more[1]]), wanted
