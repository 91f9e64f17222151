"""Find modes and measure their curvature, along axes scaled to the density's own width."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from bayesme.base.arrays import Array
from bayesme.base.exceptions import NumericalError
from bayesme.base.graphs.gradients import Function
from bayesme.base.progress import stage
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.anneal import anneal

_STARTS, _STARTS_IF_RUGGED = 5, 24
_POPULATIONS = (300, 300, 1000, 2000, 4000)
RIVAL_MASS = 0.005
# A model with more parameters than this is wide.
MOST_IF_NARROW = 30


class Differentiable(Protocol):
    def gradient(self, points: Array, /) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Mode:
    """A peak of a density. Near it, position + basis @ standard normal approximates the density."""

    position: Array
    height: float
    basis: Array
    converged: bool
    confirmed: bool = True
    """False if there are many peaks, and repeated searches did not agree that this is the highest."""

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.basis)[1])

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.basis, rcond=1e-15)

    def distance(self, position: Array) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(self._inverse @ (position - self.position)))

    def draws_in(self, position: Array, height: float, slope: Array) -> bool:
        """Whether a height and a slope are about those of this peak's normal, so that a climb would end here."""
        standard = self._inverse @ (position - self.position)
        fall = standard @ standard / 2
        missed = np.linalg.norm(standard + slope @ self.basis)
        return bool(abs(self.height - height - fall) < 0.2 * fall and missed < 0.3 * np.sqrt(2 * fall) and fall < 200)


def _whiten(basis: Array, curvature: Array, least: float = 1e-4) -> Array:
    values, vectors = np.linalg.eigh(curvature)
    return basis @ vectors / np.sqrt(np.maximum(np.abs(values), least))


def _reached(modes: Sequence[Mode], position: Array) -> bool:
    return any(mode.distance(position) < 1.5 for mode in modes)


def ascend(
    function: Differentiable, position: Array, basis: Array, *, steps: int, tolerance: float, known: Sequence[Mode] = ()
) -> tuple[Array, float, Array, bool]:
    """BFGS within the span of `basis`. Returns the position, its height, a better basis, and whether it is flat.

    It stops on reaching a `known` mode.
    """
    size, bound_for = basis.shape[1], list[Mode]()

    def objective(offset: Array) -> tuple[float, Array]:
        here = position + basis @ offset
        (height,), (slope,) = function.gradient(here[None])
        if not np.isfinite([height, *slope]).all():
            return 1e30, np.zeros(size)
        bound_for[:] = [mode for mode in known if mode.draws_in(here, height, slope)]
        return -height, -slope @ basis

    def stop(offset: Array) -> None:
        if bound_for or _reached(known, position + basis @ offset):
            raise StopIteration

    with np.errstate(all="ignore"):
        options = {"maxiter": steps, "gtol": tolerance}
        found = minimize(objective, np.zeros(size), jac=True, method="BFGS", callback=stop, options=options)
    if bound_for:
        return bound_for[0].position, bound_for[0].height, basis, True
    position = position + basis @ found.x
    if np.isfinite(found.hess_inv).all():
        values, vectors = np.linalg.eigh(found.hess_inv)
        basis = basis @ vectors * np.sqrt(values.clip(1e-4, 25))
    height = -found.fun if found.fun < 1e30 else -np.inf
    return position, height, basis, bool(np.abs(found.jac).max() <= tolerance)


def derivatives(function: Function, position: Array, basis: Array) -> tuple[float, Array, Array]:
    """Height, gradient and minus the Hessian along `basis`, by differences, for a function that is no graph."""
    size, step = basis.shape[1], 0.02
    rows, columns = np.triu_indices(size, 1)
    axes = step * basis.T
    offsets = np.vstack([axes, axes / 10, axes[rows] + axes[columns]])
    heights = function(np.vstack([position, position + offsets, position - offsets]))
    with np.errstate(all="ignore"):
        ahead, behind = (heights[1:] - heights[0]).reshape(2, -1)
        bend = -(ahead + behind) / step**2
        curvature = np.diag(bend[:size])
        curvature[rows, columns] = curvature[columns, rows] = (bend[2 * size :] - bend[rows] - bend[columns]) / 2
        return heights[0], (ahead - behind)[size : 2 * size] / (step / 5), curvature


def _curvature(density: LogDensity, position: Array, basis: Array) -> tuple[float, Array, Array]:
    """Height, gradient and minus the Hessian along `basis`, which is the change in the exact gradient."""
    # With very many units each gradient is dear, and a shorter step to one side is as good as a step to each.
    steps = (0.02, -0.02) if density.of_sample is None else (0.002,)
    heights, slopes = density.gradient(np.vstack([position, *(position + step * basis.T for step in steps)]))
    with np.errstate(all="ignore"):
        slopes = np.where(np.isfinite(heights)[:, None], slopes @ basis, np.nan)
        ahead, *behind = np.split(slopes[1:], len(steps))
        change = (behind[0] if behind else slopes[0]) - ahead
        return heights[0], slopes[0], (change + change.T) / (2 * len(steps) * steps[0])


def polish(function: LogDensity, position: Array, basis: Array, tolerance: float) -> Mode:
    """Newton steps, which end with the curvature measured at the peak."""
    for _ in range(8):
        height, gradient, curvature = _curvature(function, position, basis)
        if not np.isfinite(curvature).all():
            break
        widths = np.linalg.eigvalsh(curvature)
        rotation = _whiten(np.eye(len(gradient)), curvature, least=1e-2)
        basis, newton = basis @ rotation, rotation.T @ gradient
        lengths = np.array([1, 0.5, 0.2, 0.05, 0])
        trials = position + np.outer(lengths, basis @ newton)
        heights = function(trials)
        # A group's gradient has a rule of its own, whose root may lie a hair below the highest point.
        near = (
            function.log_likelihood.is_computed and np.linalg.norm(newton) < 0.3 and heights[0] > heights.max() - 0.05
        )
        best = 0 if near else heights.argmax()
        position, height = trials[best], heights[best]
        if np.linalg.norm(newton) < tolerance and widths.min() > 0.05:
            return Mode(position, height, basis, True)
        # Wider than any data could leave it: the density is flat here, and more steps will not mend that.
        if np.abs(basis).max() > 1e3:
            break
    return Mode(position, height, basis, False)


def climb(density: LogDensity, position: Array, *, tolerance: float, known: Sequence[Mode] = ()) -> Mode | None:
    """The mode above `position`; None if that is `known`, or if the density is zero there. One that is far lower
    than a known one is not polished, and so has not converged."""
    basis = np.eye(density.size) / np.sqrt(density.log_likelihood.size)
    height = float(density(position[None])[0])
    if not np.isfinite(height):
        return None
    for attempt in range(20):
        # The scores' spread finds the scale from afar; nearer, BFGS's own memory is the better guide.
        if attempt < 3 or attempt % 3 == 0:
            basis = _whiten(basis, density.rough_curvature(position, basis), least=1e-8)
        before = height
        steps = 6 if attempt < 3 else 15
        position, height, basis, flat = ascend(density, position, basis, steps=steps, tolerance=0.01, known=known)
        if _reached(known, position):
            return None
        if flat or not height > before + 1e-4:
            break
    if not all(height > mode.height - 100 for mode in known):
        return Mode(position, height, basis, False)
    mode = polish(density, position, basis, tolerance)
    return None if any(other.distance(mode.position) < 1 for other in known) else mode


def climbs_back(function: Differentiable, position: Array, mode: Mode) -> bool:
    """Whether a short climb from a position near this mode ends at it."""
    return _reached([mode], ascend(function, position, mode.basis, steps=40, tolerance=0.01, known=[mode])[0])


def _from_sample(density: LogDensity, start: Array, tolerance: float) -> Mode | None:
    """With very many units, a sample of them gives a start and a scale, from which few steps are needed."""
    sample = density.of_sample
    rough = sample and climb(sample, start, tolerance=tolerance)
    if not (sample and rough and rough.converged):
        return None
    basis = rough.basis * np.sqrt(sample.log_likelihood.size / density.log_likelihood.size)
    position, _, basis, flat = ascend(density, rough.position, basis, steps=40, tolerance=0.01)
    mode = polish(density, position, basis, tolerance) if flat else None
    return mode if mode and mode.converged else None


def first_mode(density: LogDensity, start: Array | None = None, *, tolerance: float = 0.05) -> Mode:
    """The mode above `start`, or above the design's own starting values."""
    for position in ([] if start is None else [start]) + [np.zeros(density.size)]:
        if mode := _from_sample(density, position, tolerance) or climb(density, position, tolerance=tolerance):
            return mode
    raise NumericalError("the data have zero probability at the starting values")


def _by_annealing(
    density: LogDensity, known: list[Mode], guesses: tuple[Array, Array], rng: np.random.Generator, tolerance: float
) -> list[Mode]:
    """With more peaks added, until two searches end about as high as the highest."""
    modes, heights = list(known), []
    for count in _POPULATIONS:
        if (found := climb(density, anneal(density, *guesses, count, rng), tolerance=tolerance)) is None:
            continue
        heights.append(found.height)
        modes += [found] * all(mode.distance(found.position) >= 1 for mode in modes)
        if (np.array(heights) > max(mode.height for mode in modes) - 2).sum() >= 2:
            return modes
    return [replace(mode, confirmed=False) for mode in modes]


def _invented(found: Mode, best: Mode, finest: Function) -> bool:
    """Whether a peak owes its height to a coarse rule, which far from the data can be wrong by any amount."""
    with np.errstate(all="ignore"):
        there, here = finest(np.array([found.position, best.position]))
        return not (there - found.height > here - best.height - 1 or there > here - 5)


def all_modes(
    density: LogDensity,
    first: Mode,
    rng: np.random.Generator,
    finest: Function,
    tolerance: float = 0.05,
    leads: Sequence[Array] = (),
) -> list[Mode]:
    """Search from `leads`, or else from dispersed starts. Returns the modes that have real mass, highest first.

    `finest` is the density under the finest rule, which must confirm each.

    One start has every slope reversed, since weak readings can leave a latent value's sign open. The rest lie by turns
    far off and a few SDs away: precise outcomes of a whole-number true value make peaks close together.
    One other peak suggests more, and lengthens the search. Where the design expects many, climbs that end elsewhere
    call for annealing, which a search from `leads` has had already. With very many units, each climb is first made on
    a sample of them, and is repeated on all unless it comes back to the first peak.
    """
    modes, guesses, strays = [first], None if leads else density.space.guesses(), 0
    # In a wide model each search borrows the best mode's curvature. To measure its own would cost more than the draws.
    is_wide = density.size > MOST_IF_NARROW
    sample = None if leads or guesses or is_wide else density.of_sample
    home = sample and climb(sample, first.position, tolerance=tolerance)
    least, leads = (0, list(leads)) if leads else (_STARTS, [density.space.mirrored(first.position)])
    for attempt in range(_STARTS if is_wide and not guesses else _STARTS_IF_RUGGED):
        if attempt >= least and len(modes) == 1 and not leads:
            break
        best = max(modes, key=lambda mode: mode.height)
        if leads:
            start = leads.pop()
        elif guesses and attempt < 3:
            start = guesses[0] + guesses[1] @ rng.standard_normal(density.size)
        elif attempt % 2:
            start = best.position + (best.basis @ rng.normal(0, 5, density.size)).clip(-3, 3)
        else:
            start = rng.uniform(-1, 1, density.size) * min(1, 3 / np.sqrt(density.size))
        if is_wide and best.converged:
            start, height, _, _ = ascend(density, start, best.basis, steps=150, tolerance=0.01, known=modes)
            if _reached(modes, start) or height < best.height - 20:
                continue
        if sample and home and home.converged and len(modes) == 1:
            if (away := climb(sample, start, tolerance=tolerance, known=[home])) is None:
                continue
            start = away.position
        if (found := climb(density, start, tolerance=tolerance, known=modes)) is None:
            continue
        if found.height > best.height - 20 and _invented(found, best, finest):
            continue
        if found.converged or found.height > best.height + 0.01:
            modes.append(found)
        if found.height > best.height + 0.01 and least:
            leads.append(density.space.mirrored(found.position))
        # The reversed start often strays where all is smooth.
        strays += attempt > 0
        if guesses and strays >= 2:
            with stage("Searching among many peaks", why="the likelihood has many peaks"):
                modes = _by_annealing(density, modes, guesses, rng, tolerance)
            break
    modes.sort(key=lambda mode: -mode.height)
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass + np.log(RIVAL_MASS)]
