"""Metropolis with proposals that stay near the current point, for posteriors too wide for independent ones.

An independent proposal is accepted at a rate that falls exponentially with the dimension. These are autoregressive
(Crank-Nicolson) under the same t distribution, so only the *change* in the importance weight must be small.
Each chain is several walkers' paths, one after another, since walkers can be evaluated together.
"""

from dataclasses import replace

import numpy as np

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
        self._heights = self._target(self.points)
        self._size = self.points.shape[1]
        self._freedom, self._stride = 4 + self._size, 0.6
        peak = max(trial.proposal, key=lambda peak: peak.share)
        self._centre, self._root = peak.centre, np.linalg.cholesky(peak.shape)

    def _log_reference(self, standard: Array) -> Array:
        return -(self._freedom + self._size) / 2 * np.log1p((standard**2).sum(axis=1) / self._freedom)

    def run(self, steps: int, label: str, *, tuning: bool = False) -> tuple[Array, Array]:
        """Paths of (walker, step, dimension), and which steps were accepted."""
        rng, count = self._rng, len(self.points)
        standard = np.linalg.solve(self._root, (self.points - self._centre).T).T
        paths, accepted = np.empty((count, steps, self._size)), np.empty((count, steps))
        with stage(label, steps) as progress:
            for step in range(steps):
                # Strides vary, so that a walker in a tight corner can still leave it.
                stride = (self._stride * np.exp(rng.uniform(-1, 0.3, (count, 1)))).clip(max=1)
                scale = (self._freedom + (standard**2).sum(axis=1)) / rng.chisquare(self._freedom + self._size, count)
                new = np.sqrt(1 - stride**2) * standard + stride * np.sqrt(scale)[:, None] * rng.standard_normal(
                    standard.shape
                )
                points = self._centre + new @ self._root.T
                heights = self._target(points)
                gain = heights - self._heights - self._log_reference(new) + self._log_reference(standard)
                accepted[:, step] = taken = gain > -rng.exponential(size=count)
                standard[taken], self.points[taken], self._heights[taken] = new[taken], points[taken], heights[taken]
                paths[:, step] = self.points
                if tuning:
                    self._stride = min(1.1, self._stride * np.exp(0.5 * (taken.mean() - 0.4)))
                progress.done += 1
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
        result = Chains("laplace", values.reshape(chains, -1, values.shape[2])[:, :draws], watched)
        # Laid end to end, walkers that never met could pass for a chain that mixes.
        agreement = Check("R-hat among walkers", float(r_hat(values[:, :, watched]).max()), 1 + max(0.05, 5 / length))
        result = replace(result, own_checks=(agreement,), stats={"acceptance_rate": rates})
        bulk = result.mixing[0]
        shortfall = bulk.limit / max(bulk.value, 1)
        if not result.failures or thinning == most or thinning * shortfall > 2 * most:
            return result
        wanted = int(min(most, np.ceil(thinning * np.clip(1.15 * shortfall, 1.3, 3))))
        more = walkers.run((wanted - thinning) * length, "Sampling")
        paths, accepted, thinning = np.hstack([paths, more[0]]), np.hstack([accepted, more[1]]), wanted
