"""Metropolis by many walkers, for posteriors with tails or corners that a proposal built on the mode would miss.

Short moves on a flattened posterior lead walkers into such places. The proposal is then refitted to where they have
been, and from then on independent moves reach there too. Each chain is several walkers' paths, one after another,
since walkers can be evaluated together.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.special import expit, softmax

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import CHUNK
from bayesme.base.progress import Stage, stage
from bayesme.base.threads import in_threads
from bayesme.inference.convergence import Chains, Check, r_hat
from bayesme.inference.samplers.laplace import Trial
from bayesme.inference.samplers.proposals import MANY, Mixture, Peak, fit_peaks, local_peaks, reshared
from bayesme.inference.samplers.reparameterise import Reparameterised

type TooCoarse = Callable[[Chains], bool]
"""A coarse rule can invent a far peak. When a sampler is drawn to one, the cure is a finer rule, not a longer run."""

# The first is a draw from the whole proposal.
_STRIDES = np.array([1, 0.8, 0.55, 0.35, 0.2, 0.07])
_WHEN_STUCK = np.array([0.1, 0.1, 0.2, 0.25, 0.2, 0.15])
_LEAST_ROUND, _MOST_ROUND, _MOST_REFITS = 15, 80, 2
_FEW_UNITS, _CHEAP = 300, 2500
_NEW_LOCAL, _MOST_LOCAL = 8, 20
_WIDE_SHARE = 0.4
# Past this much thinning, a run that passes its checks is not lengthened for more precision.
_AMPLE_THINNING, _MOST_STEPS = 12, 1000
_MOST_FITTED = 4000
_ENOUGH_TO_HALVE, _LEG = 100, 40


class _Flattening:
    """What is added to the log density, so that walkers spend much of their time in the tail of some parameter."""

    def __init__(self, target: Reparameterised, points: Array) -> None:
        self._target = target
        self._free = target.density.space.positions([parameter.name for parameter in target.density.space.free])
        self._low, self._middle, self._high = np.quantile(target.values(points)[:, self._free], [0.1, 0.5, 0.9], axis=0)

    def __call__(self, points: Array, heights: Array) -> Array:
        with np.errstate(all="ignore"):
            gaps = self._target.values(points)[:, self._free] - self._middle
            distances = 1.28 * gaps / (np.where(gaps > 0, self._high, self._low) - self._middle)
        furthest = np.nan_to_num(distances).max(axis=1).clip(0, 100)
        # Tempering finds wide and low places. It shuns narrow ones, which the lift does not.
        tempering = -np.nan_to_num(heights, neginf=0) / (1 + points.shape[1] / 3)
        return tempering + (2 * (furthest - 2)).clip(0, 3.5)


class Walkers:
    """Points that move together, with the proposal that moves them."""

    def __init__(self, trial: Trial, count: int, rng: np.random.Generator) -> None:
        self.target, self._rng = trial.target, rng
        self._fitted: list[Peak] = []
        self._local: list[Peak] = []
        self._flattening: _Flattening | None = None
        # The modes' own peaks stay in every proposal, so that one which the walkers have left is not forgotten.
        self._lasting = [replace(peak, share=0.05 * peak.share) for peak in trial.proposal.peaks]
        self._proposal, self._usual = trial.proposal, _WHEN_STUCK
        self.overall = replace(max(self._lasting, key=lambda peak: peak.share), share=1.0)
        """One peak for the whole posterior."""
        chosen = rng.choice(len(trial.points), count, p=trial.steadied_weights)
        self.points = trial.points[chosen]
        self.heights = trial.log_weights[chosen] + trial.proposal.log_density(self.points)
        self._note_typical()
        self._tries, self._gains = np.zeros((2, len(_STRIDES)))

    def _log_weights(self, points: Array, heights: Array) -> Array:
        lift = self._flattening(points, heights) if self._flattening else 0
        return heights + lift - self._proposal.log_density(points)

    def _note_typical(self) -> None:
        self.move_to(self.points, self.heights)
        self._typical = float(np.median(self._weights))

    def move_to(self, points: Array, heights: Array) -> None:
        self.points, self.heights, self._weights = points, heights, self._log_weights(points, heights)

    def flatten(self, paths: Array) -> None:
        """From now on, walk on a posterior that is lifted in the tails of these paths."""
        self._flattening = _Flattening(self.target, paths.reshape(-1, paths.shape[2]))
        self._note_typical()

    def restore(self, paths: Array) -> None:
        """Go back to the posterior itself, from the ends of these paths. The present proposal stays in the next."""
        assert self._flattening is not None
        points = paths[:, ::-4][:, :8].reshape(-1, paths.shape[2])
        heights = self.target(points)
        chosen = self._rng.choice(len(points), len(paths), p=softmax(-self._flattening(points, heights)))
        self.points, self.heights, self._flattening = points[chosen], heights[chosen], None
        self._lasting = [replace(peak, share=_WIDE_SHARE * peak.share) for peak in self._fitted] + self._lasting
        self._note_typical()

    def _probabilities(self, log_weights: Array) -> Array:
        """Of each stride. A walker with a high weight is where the proposal is thin, and only short ones lead out."""
        stuck = expit(log_weights - self._typical - 2)[:, None]
        return stuck * _WHEN_STUCK + (1 - stuck) * self._usual

    def step(self) -> tuple[Array, Array]:
        """Which walkers moved, and all their log weights."""
        rng, count, proposal = self._rng, len(self.points), self._proposal
        weights = self._weights
        here = self._probabilities(weights)
        kinds = (np.log(here) + rng.gumbel(size=here.shape)).argmax(axis=1)
        new = proposal.draw(count, rng)
        if (near := kinds > 0).any():
            new[near] = proposal.draw_near(self.points[near], _STRIDES[kinds[near]], rng)
        heights = self.target(new)
        proposed = self._log_weights(new, heights)
        # The way back needs a stride of the same length.
        gains = proposed - weights + np.log(self._probabilities(proposed) / here)[np.arange(count), kinds]
        taken = gains > -rng.exponential(size=count)
        self.points = np.where(taken[:, None], new, self.points)
        self.heights = np.where(taken, heights, self.heights)
        self._weights = np.where(taken, proposed, weights)
        self._tries += np.bincount(kinds, minlength=len(_STRIDES))
        self._gains += np.bincount(kinds, taken, len(_STRIDES)) * (1 - np.sqrt(1 - _STRIDES**2))
        return taken, self._weights

    def _walk(self, steps: int, progress: Stage, share: float = 1.0) -> tuple[Array, ...]:
        rows = []
        for _ in range(steps):
            taken, weights = self.step()
            rows.append((self.points, taken, weights))
            progress.done += share
        return tuple(np.stack(own, axis=1) for own in zip(*rows, strict=True))

    def _part(self, chosen: Array, rng: np.random.Generator) -> "Walkers":
        part = copy(self)
        part.points, part.heights, part._weights = self.points[chosen], self.heights[chosen], self._weights[chosen]
        part._rng, (part._tries, part._gains) = rng, np.zeros((2, len(_STRIDES)))
        return part

    def _walk_in_halves(self, steps: int, progress: Stage) -> tuple[Array, ...]:
        """Between refits no walker depends on another, so each half can have a core."""
        halves = list(map(self._part, np.array_split(np.arange(len(self.points)), 2), self._rng.spawn(2)))
        found = list(in_threads(lambda half: half._walk(steps, progress, 0.5), halves))
        states = [(half.points, half.heights, half._weights) for half in halves]
        self.points, self.heights, self._weights = map(np.concatenate, zip(*states, strict=True))
        self._tries += sum(half._tries for half in halves)
        self._gains += sum(half._gains for half in halves)
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def run(self, steps: int, label: str) -> tuple[Array, Array, Array]:
        """Paths of (walker, step, dimension), which steps were accepted, and the log weights."""
        # A dear likelihood is shared among the cores already, and a cheap step is all the interpreter's.
        count, size = self.points.shape
        in_halves = size > MANY and count >= _ENOUGH_TO_HALVE and count * self.target.density.rule_in_use.cost < CHUNK
        walk = self._walk_in_halves if in_halves else self._walk
        with stage(label, steps) as progress:
            # A few steps at a time, since threads do not hear Ctrl-C.
            legs = [walk(min(_LEG, steps - done), progress) for done in range(0, steps, _LEG)]
        paths, accepted, log_weights = map(np.hstack, zip(*legs, strict=True))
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
        worst, weights = worst[np.argsort(-excess[worst])], softmax(excess.clip(0, 4) / 2)
        peaks = fit_peaks(points, weights, effective, self.overall, points[worst], self._rng)
        if len(thin := worst[excess[worst] > 2][:_NEW_LOCAL]):
            self._local += [replace(peak, share=0.01) for peak in local_peaks(self.target, points[thin], self.overall)]
        shares = softmax(0.7 * np.log([peak.share for peak in peaks]))
        peaks = [replace(peak, share=0.9 * share) for peak, share in zip(peaks, shares, strict=True)]
        peaks = reshared([*self._lasting, replace(self.overall, share=0.05), *peaks, *self._local], points, weights)
        others = peaks[: len(peaks) - len(self._local)]
        self._local = sorted(peaks[len(others) :], key=lambda peak: -peak.share)[:_MOST_LOCAL]
        self._proposal = Mixture([*others, *self._local])
        self._local = [replace(peak, share=0.01) for peak in self._local]
        self._fitted = others[len(self._lasting) :]
        self._note_typical()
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

    # Far tails and corners come of few data, so with many there is less to find. Where each step is dear, take fewer.
    likelihood = trial.target.density.log_likelihood
    effort = min(1, _FEW_UNITS / likelihood.size, _CHEAP / likelihood.cost)
    steps = int(np.clip(2 * effort * trial.points.shape[1], _LEAST_ROUND, _MOST_ROUND))

    def rounds(least: int, most: int, label: str) -> Array:
        for done in range(1, 1 + max(least, round(effort * most))):
            paths, _, log_weights = walkers.run(steps, label)
            walkers.refit(paths[:, steps // 5 :], log_weights[:, steps // 5 :])
            if done >= least and (log_weights > np.median(log_weights) + 2).mean() < 0.03:
                break
        return paths

    walkers.flatten(rounds(1, 1, "Tuning"))
    walkers.restore(rounds(2, 4, "Exploring the tails"))
    rounds(1, 2, "Tuning")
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
        enough = (shortfall <= 1 or thinning >= _AMPLE_THINNING) and not result.failures
        if enough or thinning == most or too_coarse(result):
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
