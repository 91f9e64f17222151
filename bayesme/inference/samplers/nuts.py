"""The No-U-Turn sampler, in its multinomial form (Betancourt 2017), for many walkers at once and with no compile.

It departs from Stan's in four ways, each of which saves gradients or time in the interpreter:

- The walkers' trees grow in step, so that one call gives a gradient for each.
- The integrator follows a standard normal exactly, and kicks only by what is left (split HMC; Shahbaba et al. 2014).
  So the steps stay long however many parameters there are, as far as the posterior is normal.
- The metric is estimated from the gradients as well as the draws, which needs few of them (as in nutpie).
- A trajectory gives two draws, each chosen from it by weight (recycled HMC; Nishimura and Dunson 2020).
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.pseudo_marginal import Shifts
from bayesme.inference.samplers.proposals import Peak
from bayesme.inference.samplers.walk import TooCoarse, Walkers

# The transitions in each stage of the warm-up. The further stage is only for a posterior that is far from normal.
_WARM_UP, _FURTHER_WARM_UP, _FINAL_TUNING = (6, 6), 10, 3
_MOST_DEPTH = 6
_DRAWS_PER_TRAJECTORY = 2
_MOST_THINNING = 8
_TARGET_ACCEPTANCE = 0.85
# In radians. Three such steps carry a walker as far round a normal as is of use, so the tree is stopped there.
_LONGEST_STEP, _LONG_STEP = 0.8, 0.7
# Gradients for each draw that is wanted, after which a run is not lengthened or repeated.
_MOST_GRADIENTS = 35
_DIVERGENT_ENERGY = 1000
_ALL = slice(None)
# A state is an array of (these three, walkers, parameters), in coordinates in which the metric is the identity.
_POSITION, _MOMENTUM, _GRADIENT = range(3)


@dataclass(frozen=True)
class _Tree:
    """A stretch of each walker's trajectory."""

    first: Array
    last: Array
    momentum_sum: Array
    log_weight: Array
    candidates: Array
    """Several states, each chosen from the stretch by weight. The walker moves to the last."""
    log_densities: Array
    """Those of the candidates, as (candidates, walkers)."""


def _makes_u_turn(old: _Tree, new: _Tree) -> Array:
    """Return whether the two trees together, or either with the nearest state of the other, make a U-turn."""
    old_first, old_last, new_first, new_last = (
        state[_MOMENTUM] for state in (old.first, old.last, new.first, new.last)
    )
    spans = (
        (old.momentum_sum + new.momentum_sum, old_first, new_last),
        (old.momentum_sum + new_first, old_first, new_first),
        (new.momentum_sum + old_last, old_last, new_last),
    )
    goes_on = [(total * end).sum(axis=1) > 0 for total, *ends in spans for end in ends]
    return ~np.all(goes_on, axis=0)


def _matrix_power(symmetric: Array, power: float) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
    return eigenvectors * eigenvalues.clip(1e-12) ** power @ eigenvectors.T


def _fitted_normal(metric: Peak, positions: Array, gradients: Array) -> Peak:
    """Return the normal whose gradients best match these, which are in the coordinates of `metric`.

    Its covariance is the geometric mean of that of the positions and the inverse of that of the gradients.
    """
    count, size = positions.shape
    # One walker against a wall would otherwise decide the whole metric.
    gradients = gradients.clip(-10, 10)
    shrinkage = (1 + size / 10) / count * np.eye(size)
    of_positions = np.atleast_2d(np.cov(positions.T)) + shrinkage
    of_gradients = np.atleast_2d(np.cov(gradients.T)) + shrinkage
    root, inverse_root = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    covariance = inverse_root @ _matrix_power(root @ of_positions @ root, 0.5) @ inverse_root
    mean = positions.mean(axis=0) + covariance @ gradients.mean(axis=0)
    return Peak(metric.centre + metric.factor @ mean, metric.factor @ _matrix_power(covariance, 0.5))


class _Transition:
    """One trajectory for each walker."""

    def __init__(self, sampler: "_Sampler", step_sizes: Array) -> None:
        self._sampler = sampler
        self._rng = rng = sampler.rng
        count = len(step_sizes)
        self._is_growing = np.ones(count, bool)
        self._acceptance_sum = np.zeros(count)
        self.stats = {
            "diverging": np.zeros(count, bool),
            "step_size": step_sizes,
            "n_steps": np.zeros(count, int),
            "depth": np.zeros(count, int),
        }
        momentum = rng.standard_normal(sampler.positions.shape)
        self._initial_energy = (momentum**2).sum(axis=1) / 2 - sampler.log_densities
        tree = self._leaf(
            np.array([sampler.positions, momentum, sampler.gradients]), sampler.log_densities, np.zeros(count)
        )
        for depth in range(sampler.most_depth):
            if not self._is_growing.any():
                break
            self.stats["depth"] += self._is_growing
            # A tree that is to grow backwards is turned about, so that it always grows from its last state.
            backwards = rng.random(count) < 0.5
            first, last = np.where(backwards[:, None], [tree.last, tree.first], [tree.first, tree.last])
            tree = replace(tree, first=first, last=last)
            step_sizes = np.where(backwards, -step_sizes, step_sizes)
            tree = self._joined(tree, self._subtree(tree.last, step_sizes, depth), is_doubling=True)
        self.tree = tree
        self.acceptance = self._acceptance_sum / self.stats["n_steps"]

    @staticmethod
    def _leaf(state: Array, log_density: Array, log_weight: Array) -> _Tree:
        copies = _DRAWS_PER_TRAJECTORY
        candidates = np.broadcast_to(state, (copies, *state.shape))
        return _Tree(state, state, state[_MOMENTUM], log_weight, candidates, np.tile(log_density, (copies, 1)))

    def _step(self, state: Array, step_sizes: Array) -> _Tree:
        """Kick by half a step, rotate as under a standard normal, and kick again."""
        angle = step_sizes[:, None]
        start = state[_POSITION]
        kicked = state[_MOMENTUM] + angle / 2 * (state[_GRADIENT] + start)
        position = np.cos(angle) * start + np.sin(angle) * kicked
        rotated = np.cos(angle) * kicked - np.sin(angle) * start
        log_density, gradient = np.full(len(position), -np.inf), np.zeros(position.shape)
        growing = self._is_growing
        log_density[growing], gradient[growing] = self._sampler.evaluate(position[growing], growing)
        momentum = rotated + angle / 2 * (gradient + position)

        log_weight = np.fmax(self._initial_energy + log_density - (momentum**2).sum(axis=1) / 2, -1e300)
        self.stats["n_steps"] += self._is_growing
        self._acceptance_sum += np.exp(log_weight.clip(max=0))
        self.stats["diverging"] |= self._is_growing & (log_weight < -_DIVERGENT_ENERGY)
        self._is_growing = self._is_growing & ~self.stats["diverging"]
        return self._leaf(np.array([position, momentum, gradient]), log_density, log_weight)

    def _subtree(self, state: Array, step_sizes: Array, depth: int) -> _Tree:
        if depth == 0:
            return self._step(state, step_sizes)
        half = self._subtree(state, step_sizes, depth - 1)
        if not self._is_growing.any():
            return half
        return self._joined(half, self._subtree(half.last, step_sizes, depth - 1))

    def _joined(self, old: _Tree, new: _Tree, *, is_doubling: bool = False) -> _Tree:
        log_weight = np.logaddexp(old.log_weight, new.log_weight)
        log_chances = np.tile(new.log_weight - log_weight, (_DRAWS_PER_TRAJECTORY, 1))
        if is_doubling:
            # The state that the walker moves to favours the new half, which lies further off.
            log_chances[-1] = new.log_weight - old.log_weight
        takes_new = self._is_growing & (log_chances > -self._rng.exponential(size=log_chances.shape))
        self._is_growing = self._is_growing & ~_makes_u_turn(old, new)
        candidates = np.where(takes_new[:, None, :, None], new.candidates, old.candidates)
        log_densities = np.where(takes_new, new.log_densities, old.log_densities)
        return _Tree(old.first, new.last, old.momentum_sum + new.momentum_sum, log_weight, candidates, log_densities)


class _Sampler:
    """The walkers' states, with the metric and the step size that they share."""

    def __init__(self, walkers: Walkers, rng: np.random.Generator, *, jumps: bool) -> None:
        self._walkers = walkers
        self._jumps = jumps
        self.rng = rng
        self.metric = walkers.overall
        self.step_size = 0.7
        has_shifts = any(block.shifts for block in walkers.target.density.log_likelihood.blocks)
        self._shifts = Shifts(walkers.target, len(walkers.points), rng) if has_shifts else None
        self._refresh_shifts()
        self._read_walkers()

    @property
    def most_depth(self) -> int:
        """The depth at which a tree goes half way round a normal, since all walkers wait for the longest tree."""
        if self._jumps:
            return _MOST_DEPTH
        if self.step_size > _LONG_STEP:
            return 2
        return min(int(np.ceil(np.log2(1 + 3 / self.step_size))), _MOST_DEPTH)

    def _refresh_shifts(self) -> None:
        if self._shifts is not None:
            self._shifts.refresh(self._walkers.points)
            self._walkers.target = self._shifts.target(_ALL)

    def _read_walkers(self) -> None:
        self.positions = self.metric.standard(self._walkers.points)
        self.log_densities, self.gradients = self.evaluate(self.positions, _ALL)

    def _points(self, positions: Array) -> Array:
        return self.metric.centre + positions @ self.metric.factor.T

    def evaluate(self, positions: Array, walkers: Array | slice) -> tuple[Array, Array]:
        """Return the log density and its gradient at the positions of some walkers."""
        target = self._walkers.target if self._shifts is None else self._shifts.target(walkers)
        log_densities, gradients = target.gradient(self._points(positions))
        return log_densities, np.nan_to_num(gradients @ self.metric.factor, posinf=0, neginf=0).clip(-1e20, 1e20)

    def _transition(self) -> tuple[dict[str, Array], float]:
        """Move every walker. Return arrays of (walkers, draws, ...), and the mean acceptance."""
        walkers = self._walkers
        # Some steps are short, so that walkers can enter and leave a narrow place.
        shortening = self.rng.exponential(0.35 if self._jumps else 0.1, len(self.positions))
        transition = _Transition(self, self.step_size * np.exp(-shortening))
        states, log_densities = transition.tree.candidates, transition.tree.log_densities
        draws = {
            "points": self._points(states[:, _POSITION]),
            "positions": states[:, _POSITION],
            "gradients": states[:, _GRADIENT],
            "energy": (states[:, _MOMENTUM] ** 2).sum(axis=2) / 2 - log_densities,
        }
        draws |= {name: np.tile(values, (len(states), 1)) for name, values in transition.stats.items()}
        self.positions, self.gradients = states[-1, _POSITION], states[-1, _GRADIENT]
        self.log_densities = log_densities[-1]
        walkers.move_to(draws["points"][-1], self.log_densities)
        if self._jumps:
            # No trajectory leads from one mode to another, but one of these moves may.
            walkers.step()
        self._refresh_shifts()
        if self._jumps or self._shifts is not None:
            self._read_walkers()
        return {name: values.swapaxes(0, 1) for name, values in draws.items()}, float(transition.acceptance.mean())

    def run(self, draws: int, label: str, *, tunes: bool = False) -> dict[str, Array]:
        """Return at least this many draws from each walker, as arrays of (walkers, draws, ...)."""
        pieces = []
        count = -(-draws // _DRAWS_PER_TRAJECTORY)
        with stage(label, count) as progress, np.errstate(all="ignore"):
            for _ in range(count):
                piece, acceptance = self._transition()
                pieces.append(piece)
                if tunes:
                    excess = (acceptance - _TARGET_ACCEPTANCE) / (1 - _TARGET_ACCEPTANCE)
                    self.step_size = min(self.step_size * np.exp(np.clip(excess / 4, -0.7, 0.3)), _LONGEST_STEP)
                progress.done += 1
        return {name: np.hstack([piece[name] for piece in pieces]) for name in pieces[0]}

    def warm_up(self) -> None:
        """Tune the step size throughout, and the metric after each stage but the last."""
        for transitions in _WARM_UP:
            self._tune(transitions)
        if self.step_size < _LONG_STEP:
            self._tune(_FURTHER_WARM_UP)
        self.run(_FINAL_TUNING * _DRAWS_PER_TRAJECTORY, "Tuning NUTS", tunes=True)

    def _tune(self, transitions: int) -> None:
        run = self.run(transitions * _DRAWS_PER_TRAJECTORY, "Tuning NUTS", tunes=True)
        size = self.positions.shape[1]
        self.metric = _fitted_normal(
            self.metric, run["positions"].reshape(-1, size), run["gradients"].reshape(-1, size)
        )
        self._read_walkers()


def sample(
    walkers: Walkers,
    watched: list[int],
    chains: int,
    draws: int,
    rng: np.random.Generator,
    too_coarse: TooCoarse,
    *,
    jumps: bool,
) -> Chains:
    """Lengthen and thin the paths until they mix or clearly will not; start again once, if steps diverge.

    With `jumps`, each transition is followed by a Metropolis move from the walkers' own proposal.
    """
    sampler = _Sampler(walkers, rng, jumps=jumps)
    sampler.warm_up()
    length = -(-draws * chains // len(walkers.points))
    run = sampler.run(length * (_DRAWS_PER_TRAJECTORY if jumps else 1), "Sampling by NUTS")
    has_shortened_steps = False
    while True:
        total = run["points"].shape[1]
        evenly_spaced = np.linspace(total - 1, 0, length, endpoint=False).round().astype(int)[::-1]
        kept = {
            name: values[:, evenly_spaced] for name, values in run.items() if name not in ("positions", "gradients")
        }
        result = walkers.chains("nuts", kept.pop("points"), watched, (chains, draws), kept)
        divergences = Check("share of divergent transitions", float(run["diverging"].mean()), 0.001)
        result = replace(result, own_checks=(*result.own_checks, divergences))

        thinning = total / length
        gradients_per_draw = run["n_steps"].mean() / _DRAWS_PER_TRAJECTORY * thinning
        is_hopeless = gradients_per_draw > _MOST_GRADIENTS or thinning * result.shortfall > 4 * _MOST_THINNING

        if not result.failures or is_hopeless or too_coarse(result):
            return result
        if not divergences.ok and not has_shortened_steps:
            sampler.step_size /= 2.5
            has_shortened_steps = True
            run = sampler.run(total, "Sampling by NUTS again, in smaller steps")
        elif thinning >= _MOST_THINNING or result.failures == [divergences]:
            return result
        else:
            wanted = min(_MOST_THINNING, thinning * max(1.3, 1.1 * result.shortfall))
            more = sampler.run(int(np.ceil(wanted * length)) - total, "Sampling by NUTS for longer")
            run = {name: np.hstack([run[name], more[name]]) for name in run}
