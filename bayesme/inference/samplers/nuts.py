"""The No-U-Turn sampler, multinomial form, for many walkers at once and with no compile.

A gradient costs little more for a hundred points than for one, so the walkers' trees grow in step. Samplers that take
a Python function ask for one gradient at a time, and spend minutes in the interpreter.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.samplers.walk import TooCoarse, Walkers

_WARM_UPS = (8, 8, 6)
_MOST_DEPTH, _MOST_THINNING = 6, 4
# Steps for each walker, on average, after which a run is not lengthened or repeated.
_MOST_STEPS = 700
_DIVERGENT = 1000
_POINT, _MOMENTUM, _GRADIENT = range(3)


@dataclass(frozen=True)
class _Tree:
    """A stretch of each walker's trajectory. A state is an array of (point, momentum or gradient; walker; axis)."""

    first: Array
    last: Array
    momentum: Array
    """Summed along it."""
    log_weight: Array
    chosen: Array
    height: Array
    """Of the chosen state."""


def _turned(old: _Tree, new: _Tree) -> Array:
    """Whether the two together, or either with the nearest state of the other, make a U-turn."""
    a, b, c, d = (state[_MOMENTUM] for state in (old.first, old.last, new.first, new.last))
    spans = ((old.momentum + new.momentum, a, d), (old.momentum + c, a, c), (new.momentum + b, b, d))
    return ~np.all([(total * end).sum(axis=1) > 0 for total, *ends in spans for end in ends], axis=0)


class _Transition:
    """One draw for each walker, in coordinates in which their overall spread is one."""

    def __init__(self, walkers: Walkers, steps: Array, rng: np.random.Generator) -> None:
        self._walkers, self._rng, count = walkers, rng, len(steps)
        self._growing, self.accepted = np.ones(count, bool), np.zeros(count)
        self.stats = {"diverging": np.zeros(count, bool), "step_size": steps}
        self.stats |= {"n_steps": np.zeros(count, int), "depth": np.zeros(count, int)}
        points = walkers.overall.standard(walkers.points)
        heights, gradients = self._evaluate(points)
        state = np.array([points, rng.standard_normal(points.shape), gradients])
        self._start = heights - (state[_MOMENTUM] ** 2).sum(axis=1) / 2
        tree = _Tree(state, state, state[_MOMENTUM], np.zeros(count), state, heights)
        for depth in range(_MOST_DEPTH):
            if not self._growing.any():
                break
            self.stats["depth"] += self._growing
            # The tree is turned about where it is to grow backwards, so that it always grows from its last state.
            back = rng.random(count) < 0.5
            ends = np.where(back[:, None], [tree.last, tree.first], [tree.first, tree.last])
            tree, steps = replace(tree, first=ends[0], last=ends[1]), np.where(back, -steps, steps)
            tree = self._joined(tree, self._grow(tree.last, steps, depth), favour_new=True)
        self.stats["energy"] = (tree.chosen[_MOMENTUM] ** 2).sum(axis=1) / 2 - tree.height
        self.accepted /= self.stats["n_steps"]
        walkers.move_to(walkers.overall.centre + tree.chosen[_POINT] @ walkers.overall.factor.T, tree.height)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        overall, heights, gradients = self._walkers.overall, np.full(len(points), -np.inf), np.zeros(points.shape)
        heights[self._growing], slopes = self._walkers.target.gradient(
            overall.centre + points[self._growing] @ overall.factor.T
        )
        gradients[self._growing] = np.nan_to_num(slopes @ overall.factor, posinf=0, neginf=0).clip(-1e20, 1e20)
        return heights, gradients

    def _leapfrog(self, state: Array, steps: Array) -> _Tree:
        momentum = state[_MOMENTUM] + steps[:, None] / 2 * state[_GRADIENT]
        points = state[_POINT] + steps[:, None] * momentum
        heights, gradients = self._evaluate(points)
        momentum = momentum + steps[:, None] / 2 * gradients
        log_weight = np.fmax(heights - (momentum**2).sum(axis=1) / 2 - self._start, -1e300)
        self.stats["n_steps"] += self._growing
        self.accepted += np.exp(log_weight.clip(max=0))
        self.stats["diverging"] |= self._growing & (log_weight < -_DIVERGENT)
        self._growing = self._growing & ~self.stats["diverging"]
        state = np.array([points, momentum, gradients])
        return _Tree(state, state, momentum, log_weight, state, heights)

    def _grow(self, state: Array, steps: Array, depth: int) -> _Tree:
        if not depth:
            return self._leapfrog(state, steps)
        half = self._grow(state, steps, depth - 1)
        return self._joined(half, self._grow(half.last, steps, depth - 1)) if self._growing.any() else half

    def _joined(self, old: _Tree, new: _Tree, *, favour_new: bool = False) -> _Tree:
        both = np.logaddexp(old.log_weight, new.log_weight)
        odds = new.log_weight - (old.log_weight if favour_new else both)
        taken = self._growing & (odds > -self._rng.exponential(size=len(both)))
        self._growing = self._growing & ~_turned(old, new)
        chosen, height = np.where(taken[:, None], new.chosen, old.chosen), np.where(taken, new.height, old.height)
        return _Tree(old.first, new.last, old.momentum + new.momentum, both, chosen, height)


def _run(
    walkers: Walkers, step: float, count: int, label: str, rng: np.random.Generator, accept: float | None = None
) -> tuple[dict[str, Array], float]:
    """Arrays of (walker, draw, ...), and the step, which is tuned if there is a rate to `accept`."""
    rows = []
    with stage(label, count) as progress, np.errstate(all="ignore"):
        for _ in range(count):
            # Some steps are short, so that walkers can enter and leave a narrow place.
            transition = _Transition(walkers, step * np.exp(-rng.exponential(0.35, len(walkers.points))), rng)
            # No trajectory leads from one mode to another, but one of these moves may.
            log_weights = walkers.step()[1]
            rows.append({"points": walkers.points, "log_weights": log_weights, **transition.stats})
            if accept is not None:
                step *= np.exp(np.clip((transition.accepted.mean() - accept) / (1 - accept) / 3, -0.7, 0.3))
            progress.done += 1
    return {key: np.stack([row[key] for row in rows], axis=1) for key in rows[0]}, step


def sample(
    walkers: Walkers, watched: list[int], chains: int, draws: int, rng: np.random.Generator, too_coarse: TooCoarse
) -> Chains:
    """Lengthen and thin the paths until they mix or clearly will not; start again once, if steps diverge."""
    step, length = walkers.points.shape[1] ** -0.25, -(-draws * chains // len(walkers.points))
    for count in _WARM_UPS:
        run, step = _run(walkers, step, count, "Tuning NUTS", rng, accept=0.85)
        if count != _WARM_UPS[-1]:
            walkers.refit(run["points"][:, 2:], run["log_weights"][:, 2:])
    run, thinning, shortened = _run(walkers, step, length, "Sampling by NUTS", rng)[0], 1, False
    while True:
        kept = {key: own[:, thinning - 1 :: thinning] for key, own in run.items() if key != "log_weights"}
        result = walkers.chains("nuts", kept.pop("points"), watched, (chains, draws), kept)
        divergent = Check("share of divergent transitions", float(run["diverging"].mean()), 0.001)
        result = replace(result, own_checks=(*result.own_checks, divergent))
        spent = run["n_steps"].mean() * thinning * length > _MOST_STEPS * max(1, length / 20)
        if not result.failures or spent or thinning * result.shortfall > 4 * _MOST_THINNING or too_coarse(result):
            return result
        if not divergent.ok and not shortened:
            step, shortened = step / 2.5, True
            run = _run(walkers, step, thinning * length, "Sampling by NUTS again, in smaller steps", rng)[0]
        elif thinning == _MOST_THINNING or result.failures == [divergent]:
            return result
        else:
            wanted = int(min(_MOST_THINNING, np.ceil(thinning * max(1.3, result.shortfall))))
            more = _run(walkers, step, (wanted - thinning) * length, "Sampling by NUTS for longer", rng)[0]
            run, thinning = {key: np.hstack([run[key], more[key]]) for key in run}, wanted
