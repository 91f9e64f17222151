"""Hamiltonian Monte Carlo, for many walkers at once and with no compile.

It departs from Stan's in four ways, each of which saves gradients or time in the interpreter:

- All walkers take the same number of steps, so that one call gives a gradient for each. That number is drawn at random
  around a quarter of a normal's orbit, which takes the place of the No-U-Turn rule, and grows if the chains mix slowly.
- The integrator follows a standard normal exactly, and kicks only by what is left (split HMC; Shahbaba et al. 2014).
  So the steps stay long however many parameters there are, as far as the posterior is normal.
- The metric is estimated from the gradients as well as the draws, which needs few of them (as in nutpie).
- A trajectory's middle gives a draw as well as its end (recycled HMC; Nishimura and Dunson 2020).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.pseudo_marginal import Shifts
from bayesme.inference.samplers.proposals import Peak
from bayesme.inference.samplers.walk import TooCoarse, Walkers

# The trajectories in each stage of the warm-up. The further stage is only for a posterior that is far from normal.
_WARM_UP, _FURTHER_WARM_UP, _FINAL_TUNING = (8, 8), 12, 4
_DRAWS_PER_TRAJECTORY = 2
_TARGET_ACCEPTANCE = 0.8
# Steps and trajectories are measured in radians of a standard normal's orbit.
_LONGEST_STEP, _LONG_STEP = 0.85, 0.7
_SHORTEST_TRAJECTORY, _LONGEST_TRAJECTORY = 1.3, 2.0
_MOST_STEPS = 64
_MOST_THINNING = 8
# Gradients for each draw that is wanted, after which a run is not lengthened or repeated.
_MOST_GRADIENTS = 35
_DIVERGENT_ENERGY = 1000


class _State(NamedTuple):
    """Where each walker is, in coordinates in which the metric is the identity."""

    position: Array
    log_density: Array
    gradient: Array


def _energy(state: _State, momentum: Array) -> Array:
    return (momentum**2).sum(axis=1) / 2 - state.log_density


def _where(is_accepted: Array, new: _State, old: _State) -> _State:
    return _State(*(np.where(is_accepted, first.T, second.T).T for first, second in zip(new, old, strict=True)))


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


class _Sampler:
    """The walkers' states, with the metric and the step size that they share."""

    def __init__(self, walkers: Walkers, rng: np.random.Generator, *, jumps: bool) -> None:
        self._walkers = walkers
        self._jumps = jumps
        self._rng = rng
        self._metric = walkers.overall
        self.step_size = 0.7
        self.longest_trajectory = _LONGEST_TRAJECTORY
        density = walkers.target.density
        self._shifts = Shifts(walkers.target, len(walkers.points), rng) if density.has_shifts else None
        self._read_walkers()

    def _read_walkers(self) -> None:
        """Take the state from the walkers' points, under fresh shifts if the likelihood has any."""
        walkers = self._walkers
        if self._shifts is not None:
            walkers.target = self._shifts.refreshed(walkers.points)
        self._state = self._state_at(self._metric.standard(walkers.points))

    def _points(self, positions: Array) -> Array:
        return self._metric.centre + positions @ self._metric.factor.T

    def _state_at(self, positions: Array) -> _State:
        log_densities, gradients = self._walkers.target.gradient(self._points(positions))
        gradients = np.nan_to_num(gradients @ self._metric.factor, posinf=0, neginf=0).clip(-1e20, 1e20)
        return _State(positions, log_densities, gradients)

    def _leapfrog(self, state: _State, momentum: Array, step_sizes: Array) -> tuple[_State, Array]:
        """Kick by half a step, rotate as under a standard normal, and kick again."""
        angle = step_sizes[:, None]
        momentum = momentum + angle / 2 * (state.gradient + state.position)
        moved = self._state_at(np.cos(angle) * state.position + np.sin(angle) * momentum)
        momentum = np.cos(angle) * momentum - np.sin(angle) * state.position
        return moved, momentum + angle / 2 * (moved.gradient + moved.position)

    def _trajectory(self) -> list[dict[str, Array]]:
        """Move every walker. Return the draws from the middle and the end, each with its statistics."""
        rng, start = self._rng, self._state
        count = len(start.position)
        length = rng.uniform(_SHORTEST_TRAJECTORY, self.longest_trajectory)
        step_count = int(np.clip(round(length / self.step_size), 2, _MOST_STEPS))
        # Some steps are short, so that walkers can enter and leave a narrow place.
        step_sizes = self.step_size * np.exp(-rng.exponential(0.35 if self._jumps else 0.05, count))
        state, momentum = start, rng.standard_normal(start.position.shape)
        initial_energy = _energy(start, momentum)
        draws = []
        for step in range(1, step_count + 1):
            state, momentum = self._leapfrog(state, momentum, step_sizes)
            if step not in (step_count // 2, step_count):
                continue
            error = np.nan_to_num(_energy(state, momentum) - initial_energy, nan=np.inf)
            is_accepted = error < rng.exponential(size=count)
            self._state = _where(is_accepted, state, start)
            draws.append(
                {
                    "points": self._points(self._state.position),
                    "positions": self._state.position,
                    "gradients": self._state.gradient,
                    "energy": initial_energy + np.where(is_accepted, error, 0),
                    "acceptance_rate": np.exp(-error.clip(0)),
                    "diverging": error > _DIVERGENT_ENERGY,
                    "step_size": step_sizes,
                    "n_steps": np.full(count, step_count),
                }
            )
        return draws

    def _between_trajectories(self) -> None:
        self._walkers.move_to(self._points(self._state.position), self._state.log_density)
        if self._jumps:
            # No trajectory leads from one mode to another, but one of these moves may.
            self._walkers.step()
        if self._jumps or self._shifts is not None:
            self._read_walkers()

    def run(self, draw_count: int, label: str, *, tunes: bool = False) -> dict[str, Array]:
        """Return at least this many draws from each walker, as arrays of (walkers, draws, ...)."""
        draws: list[dict[str, Array]] = []
        with stage(label, draw_count) as progress, np.errstate(all="ignore"):
            while len(draws) < draw_count:
                draws += self._trajectory()
                self._between_trajectories()
                if tunes:
                    excess = (draws[-1]["acceptance_rate"].mean() - _TARGET_ACCEPTANCE) / (1 - _TARGET_ACCEPTANCE)
                    self.step_size = min(self.step_size * np.exp(np.clip(excess / 4, -0.7, 0.3)), _LONGEST_STEP)
                progress.done = len(draws)
        return {name: np.stack([draw[name] for draw in draws], axis=1) for name in draws[0]}

    def warm_up(self) -> None:
        """Tune the step size throughout, and the metric after each stage but the last."""
        for trajectories in _WARM_UP:
            self._tune(trajectories)
        if self.step_size < _LONG_STEP:
            self._tune(_FURTHER_WARM_UP)
        self.run(_FINAL_TUNING * _DRAWS_PER_TRAJECTORY, "Tuning", tunes=True)

    def _tune(self, trajectories: int) -> None:
        run = self.run(trajectories * _DRAWS_PER_TRAJECTORY, "Tuning", tunes=True)
        size = run["positions"].shape[2]
        positions, gradients = run["positions"].reshape(-1, size), run["gradients"].reshape(-1, size)
        self._metric = _fitted_normal(self._metric, positions, gradients)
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

    With `jumps`, each trajectory is followed by a Metropolis move from the walkers' own proposal.
    """
    sampler = _Sampler(walkers, rng, jumps=jumps)
    sampler.warm_up()
    length = -(-draws * chains // len(walkers.points))
    run = sampler.run(length * (_DRAWS_PER_TRAJECTORY if jumps else 1), "Sampling")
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
        if result.shortfall > 1.5:
            # A long tail is crossed sooner by longer trajectories than by more of them.
            sampler.longest_trajectory = min(2 * sampler.longest_trajectory, 4 * _LONGEST_TRAJECTORY)
        if not divergences.ok and not has_shortened_steps:
            sampler.step_size /= 2.5
            has_shortened_steps = True
            run = sampler.run(total, "Sampling again, in smaller steps")
        elif thinning >= _MOST_THINNING or result.failures == [divergences]:
            return result
        else:
            wanted = min(_MOST_THINNING, thinning * np.clip(1.1 * result.shortfall, 1.3, 2))
            more = sampler.run(int(np.ceil(wanted * length)) - total, "Sampling for longer")
            run = {name: np.hstack([run[name], more[name]]) for name in run}
