"""Metropolis by many walkers, for posteriors with tails or corners that a proposal built on the mode would miss.

Short moves on a flattened posterior lead walkers into such places. The proposal is then refitted to where they have
been, and from then on independent moves reach there too. Each chain is several walkers' paths, one after another,
since walkers can be evaluated together.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import expit, softmax

from bayesme.inference.arrays import Array
from bayesme.inference.convergence import Chains, Check, r_hat
from bayesme.inference.laplace import Trial
from bayesme.inference.progress import stage
from bayesme.inference.proposals import Mixture, fit_peaks

type TooCoarse = Callable[[Chains], bool]
"""A coarse rule can invent a far peak. When a sampler is drawn to one, the cure is a finer rule, not a longer run."""

# The first is a draw from the whole proposal.
_STRIDES = np.array([1, 0.8, 0.55, 0.35, 0.2, 0.07])
_WHEN_STUCK = np.array([0.1, 0.1, 0.2, 0.25, 0.2, 0.15])
_ROUND, _MOST_ROUNDS, _MOST_REFITS = 15, 4, 2
_WIDE_SHARE = 0.4
_MOST_STEPS = 1000
_MOST_FITTED = 4000


class Walkers:
    """Points that move together, with the proposal that moves them."""

    def __init__(self, trial: Trial, count: int, rng: np.random.Generator) -> None:
        self.target, self._rng, self._power = trial.target, rng, 1.0
        # The modes' own peaks stay in every proposal, so that one which the walkers have left is not forgotten.
        self._lasting = [replace(peak, share=0.05 * peak.share) for peak in trial.proposal.peaks]
        self._proposal, self._usual = trial.proposal, _WHEN_STUCK
        self.overall = replace(max(self._lasting, key=lambda peak: peak.share), share=1.0)
        """One peak for the whole posterior."""
        chosen = rng.choice(len(trial.points), count, p=trial.steadied_weights)
        self.points = trial.points[chosen]
        self.heights = trial.log_weights[chosen] + trial.proposal.log_density(self.points)
        self._typical = float(np.median(self._log_weights(self.points, self.heights)))
        self._tries, self._gains = np.zeros((2, len(_STRIDES)))

    def _log_weights(self, points: Array, heights: Array) -> Array:
        return self._power * heights - self._proposal.log_density(points)

    def flatten(self, power: float) -> None:
        """From now on, walk on the posterior raised to this power."""
        self._power = power
        self._typical = float(np.median(self._log_weights(self.points, self.heights)))

    def restore(self, paths: Array) -> None:
        """Go back to the posterior itself, from the ends of these paths. The present proposal stays in the next."""
        points = paths[:, ::-5][:, :3].reshape(-1, paths.shape[2])
        heights = self.target(points)
        chosen = self._rng.choice(len(points), len(paths), p=softmax((1 - self._power) * heights))
        self.points, self.heights = points[chosen], heights[chosen]
        self._lasting = [replace(peak, share=_WIDE_SHARE * peak.share) for peak in self._proposal.peaks] + self._lasting
        self.flatten(1.0)

    def _chances(self, log_weights: Array) -> Array:
        """Of each stride. A walker with a high weight is where the proposal is thin, and only short ones lead out."""
        stuck = expit(log_weights - self._typical - 2)[:, None]
        return stuck * _WHEN_STUCK + (1 - stuck) * self._usual

    def step(self) -> tuple[Array, Array]:
        """Which walkers moved, and all their log weights."""
        rng, count, proposal = self._rng, len(self.points), self._proposal
        weights = self._log_weights(self.points, self.heights)
        here = self._chances(weights)
        kinds = (np.log(here) + rng.gumbel(size=here.shape)).argmax(axis=1)
        new = proposal.draw(count, rng)
        if (near := kinds > 0).any():
            new[near] = proposal.draw_near(self.points[near], _STRIDES[kinds[near]], rng)
        heights = self.target(new)
        proposed = self._log_weights(new, heights)
        # The way back needs a stride of the same length.
        gains = proposed - weights + np.log(self._chances(proposed) / here)[np.arange(count), kinds]
        taken = gains > -rng.exponential(size=count)
        self.points = np.where(taken[:, None], new, self.points)
        self.heights = np.where(taken, heights, self.heights)
        self._tries += np.bincount(kinds, minlength=len(_STRIDES))
        self._gains += np.bincount(kinds, taken, len(_STRIDES)) * (1 - np.sqrt(1 - _STRIDES**2))
        return taken, np.where(taken, proposed, weights)

    def run(self, steps: int, label: str) -> tuple[Array, Array, Array]:
        """Paths of (walker, step, dimension), which steps were accepted, and the log weights."""
        rows = []
        with stage(label, steps) as progress:
            for _ in range(steps):
                taken, weights = self.step()
                rows.append((self.points, taken, weights))
                progress.done += 1
        paths, accepted, log_weights = (np.stack(own, axis=1) for own in zip(*rows, strict=True))
        return paths, accepted, log_weights

    def refit(self, paths: Array, log_weights: Array) -> None:
        """Fit the proposal to these paths, with more care for the places where it was thin."""
        gap = -(-log_weights.size // _MOST_FITTED)
        paths, excess = paths[:, ::-gap], (log_weights[:, ::-gap] - np.median(log_weights)).ravel()
        points = paths.reshape(-1, paths.shape[2])
        standard = self.overall.standard(paths)
        moves = min(2, (np.diff(standard, axis=1) ** 2).mean() / standard.var(axis=(0, 1)).mean())
        effective = len(paths) / 2 + len(points) * moves / (4 - moves)
        self.overall = self.overall.moved(points, np.full(len(points), 1 / len(points)), effective)
        worst = excess.reshape(len(paths), -1).argmax(axis=1) + paths.shape[1] * np.arange(len(paths))
        leads = points[worst[np.argsort(-excess[worst])]]
        peaks = fit_peaks(points, softmax(excess.clip(0, 4) / 2), effective, self.overall, leads, self._rng)
        shares = softmax(0.7 * np.log([peak.share for peak in peaks]))
        peaks = [replace(peak, share=0.9 * share) for peak, share in zip(peaks, shares, strict=True)]
        self._proposal = Mixture([*peaks, *self._lasting, replace(self.overall, share=0.05)])
        self.flatten(self._power)
        best = np.arange(len(_STRIDES)) == (self._gains / (self._tries + 10)).argmax()
        self._usual = 0.8 * best + 0.2 * _WHEN_STUCK
        self._tries, self._gains = np.zeros((2, len(_STRIDES)))

    def chains(
        self, sampler: str, kept: Array, watched: list[int], shape: tuple[int, int], stats: Mapping[str, Array]
    ) -> Chains:
        """From arrays of (walker, draw, ...)."""

        def laid(array: Array) -> Array:
            return array.reshape(shape[0], -1, *array.shape[2:])[:, : shape[1]]

        values = self.target.values(kept.reshape(-1, kept.shape[2])).reshape(*kept.shape[:2], -1)
        # Laid end to end, walkers that never met could pass for a chain that mixes.
        limit = 1 + max(0.05, 5 / kept.shape[1])
        apart = Check("R-hat among walkers", float(r_hat(values[:, :, watched]).max()), limit)
        return Chains.checked(sampler, laid(values), watched, (apart,), {key: laid(own) for key, own in stats.items()})


def how_many(chains: int, draws: int) -> int:
    """Walkers for each chain. The more draws are wanted, the further into the tails they must look."""
    return int(np.clip(draws // 20, max(1, min(draws // 5, 60 // chains)), max(1, 200 // chains)))


def explore(trial: Trial, count: int, rng: np.random.Generator) -> Walkers:
    """Walkers that have spread over the posterior, with a proposal that follows them."""
    walkers = Walkers(trial, count, rng)

    def rounds(least: int, label: str) -> Array:
        for done in range(1, _MOST_ROUNDS + 1):
            paths, _, log_weights = walkers.run(_ROUND, label)
            walkers.refit(paths[:, _ROUND // 5 :], log_weights[:, _ROUND // 5 :])
            if done >= least and (log_weights > np.median(log_weights) + 2).mean() < 0.03:
                break
        return paths

    # In any number of dimensions, this makes a typical point about as improbable as one in a 1% tail.
    walkers.flatten(1 / (1 + 5 / walkers.points.shape[1]))
    walkers.restore(rounds(2, "Exploring the tails"))
    rounds(1, "Tuning")
    return walkers


def sample(walkers: Walkers, watched: list[int], chains: int, draws: int, too_coarse: TooCoarse) -> Chains:
    """Lengthen and thin the paths until they mix or clearly will not. A run that is far from it trains the next."""
    length = -(-draws * chains // len(walkers.points))
    thinning, most, refits = 3, max(40, _MOST_STEPS // length), 0
    paths, accepted, log_weights = walkers.run(thinning * length, "Sampling")
    while True:
        rates = {"acceptance_rate": accepted.reshape(len(paths), -1, thinning).mean(axis=2)}
        result = walkers.chains("laplace", paths[:, thinning - 1 :: thinning], watched, (chains, draws), rates)
        shortfall = result.shortfall
        if (shortfall <= 1 and not result.failures) or thinning == most or too_coarse(result):
            return result
        if shortfall > 2.5 and refits < _MOST_REFITS:
            walkers.refit(paths, log_weights)
            thinning, refits = min(most, 2 * thinning), refits + 1
            paths, accepted, log_weights = walkers.run(thinning * length, "Sampling")
        elif thinning * shortfall > 3 * most:
            return result
        else:
            wanted = int(min(most, np.ceil(thinning * np.clip(1.15 * shortfall, 1.3, 2.5))))
            more = walkers.run((wanted - thinning) * length, "Sampling")
            paths, accepted, log_weights = map(np.hstack, zip((paths, accepted, log_weights), more, strict=True))
            thinning = wanted
