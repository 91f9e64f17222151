"""Effects whose prior has parameters of its own, such as labs' shifts with an unknown SD.

As that SD shrinks the effects are squeezed, which makes a funnel that no fixed proposal fits. With the likelihood taken
as quadratic, the effects are normal given the SD. Measuring them from that normal's mean, in units of its spread,
removes the funnel whether the data are weak or strong. The same quadratic gives the Laplace marginal likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.parameters.transform import effect_priors
from bayesme.base.progress import stage
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, derivatives, first_mode
from bayesme.inference.refinement import Likelihood


@dataclass(frozen=True)
class Quadratic:
    """The profile log-likelihood in the effects' positions: gradient @ e - e @ precision @ e / 2."""

    precision: Array
    gradient: Array
    conditional: Array
    """The precision with all else held."""
    following: Array
    """(effects, positions): how the other positions move with the effects."""

    @classmethod
    def at(cls, space: ParameterSpace, mode: Mode) -> "Quadratic":
        """From a mode found with the parents held."""
        own = [i for i, parameter in enumerate(space.free) if parameter.parents]
        covariance = mode.basis @ mode.basis.T
        mean, prior = effect_priors(space.constrain(mode.position[None])[0][0], space.ancestry)
        posterior = np.linalg.inv(covariance[np.ix_(own, own)])
        values, vectors = np.linalg.eigh(posterior - np.diag(prior))
        precision = vectors * values.clip(0) @ vectors.T
        gradient = (precision + np.diag(prior)) @ mode.position[own] - prior * mean
        conditional = np.linalg.inv(covariance)[np.ix_(own, own)] - np.diag(prior)
        return cls(precision, gradient, conditional, posterior @ covariance[own])

    def log_marginal(self, mean: Array, prior: Array) -> float:
        """With the effects integrated out, up to a constant. `prior` is their prior precision."""
        gradient = self.gradient + prior * mean
        height = gradient @ np.linalg.solve(self.precision + np.diag(prior), gradient) - prior @ mean**2
        return float(height + np.log(prior).sum() - np.linalg.slogdet(self.conditional + np.diag(prior))[1]) / 2


def _parents_held(space: ParameterSpace) -> ParameterSpace:
    return space.fixing({name: space[name].start for name in space.parents})


def without_funnels(likelihood: Likelihood) -> Likelihood:
    """The same posterior, in positions that suit it."""
    space = likelihood.space
    if not any(space[name].prior for name in space.parents):
        return likelihood
    held = _parents_held(space)
    with stage("Finding the mode"):
        mode = first_mode(LogDensity(held, likelihood.blocks(0)))
    if not mode.converged:
        return likelihood
    quadratic = Quadratic.at(held, mode)
    widen = np.array([[mine.name == other.name for other in space.free] for mine in held.free], dtype=float)
    centre, following = mode.position @ widen, quadratic.following @ widen
    picked = np.eye(space.size)[[bool(parameter.parents) for parameter in space.free]]
    numbers = {
        "precision": quadratic.precision,
        "gradient": quadratic.gradient,
        "picked": picked,
        "following": following,
    }
    numbers["centre"] = centre - picked @ centre @ following
    return replace(likelihood, space=space.reshaped(numbers | space.ancestry))


@dataclass(frozen=True)
class VarianceComponents:
    """The random effects' SDs that maximise the marginal likelihood."""

    space: ParameterSpace
    """With those held, and the rest starting from their mode."""
    covariance: dict[str, float]
    """The variance of each one that was estimated; NaN where it is zero, and so has none."""


def variance_components(likelihood: Likelihood) -> VarianceComponents:
    """By turns, the mode given the SDs, and the SDs given the quadratic there."""
    space = likelihood.space
    names = [name for name in space.parents if space[name].prior]
    positions, least = space.positions(names), np.log([1e-3 * space[name].start for name in names])
    held, variances = _parents_held(space), {}
    for _ in range(4 if names else 0):
        mode = first_mode(LogDensity(held, likelihood.blocks(0), priors=False))
        quadratic, values = Quadratic.at(held, mode), held.constrain(mode.position[None])[0][0]

        def height(logs: Array, at: tuple = (quadratic, values.copy(), held.ancestry)) -> float:
            at[1][positions] = np.exp(logs)
            return at[0].log_marginal(*effect_priors(at[1], at[2]))

        before = np.log(values[positions])
        # The quadratic holds only near where it was measured.
        bounds = list(zip(least, before + 1.5, strict=True))
        logs = minimize(lambda x: -height(x), np.clip(least + 6, before, before + 1), bounds=bounds, method="Powell").x
        for i, name in enumerate(names):
            others = np.arange(len(names)) != i
            bend = derivatives(lambda rows: np.array([*map(height, rows)]), logs, np.eye(len(logs))[:, [i]])[2][0, 0]
            if height(np.where(others, logs, least)) > height(logs) - 1e-3 or not bend > 0:
                logs[i], bend = least[i], np.nan
            variances[name] = float(np.exp(2 * logs[i]) / bend)
        values[positions] = np.exp(logs)
        # Effects are left at their start, the prior's centre, which suits an SD that has fallen to nothing.
        starts = [p.start if p.parents else value for p, value in zip(held.parameters, values, strict=True)]
        held = held.starting_at(np.array(starts))
        if np.abs(logs - before).max() < 0.05:
            break
    return VarianceComponents(held, variances)
