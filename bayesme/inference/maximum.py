"""Maximum likelihood, with Hessian or sandwich covariance."""

from dataclasses import dataclass, replace

import numpy as np

from bayesme.inference.arrays import Array
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimise import Mode, all_modes, first_mode
from bayesme.inference.progress import stage
from bayesme.inference.refinement import Likelihood
from bayesme.inference.shortcut import find_shortcut

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Maximum:
    """The maximum of a likelihood. Arrays run over all parameters, fixed ones too."""

    values: Array
    log_likelihood: float
    spread: Array
    """(parameters, directions): its product with its transpose is the inverse Hessian."""
    scores: Array
    """(directions, units): each unit's gradient along those directions."""
    converged: bool
    at_bound: tuple[str, ...]
    """Parameters whose maximum is at the end of their range, where they were held."""
    level: int
    integration: tuple[Check, ...]

    @property
    def influence(self) -> Array:
        """(parameters, units): how far each unit pulls the estimate."""
        return self.spread @ self.scores

    def covariance(self, kind: str) -> Array:
        root = self.spread if kind == "hessian" else self.influence
        return root @ root.T


def _at_bound(density: LogDensity, mode: Mode) -> dict[str, float]:
    """Bounded parameters that lose no likelihood when pushed the rest of the way to a bound."""
    space, found = density.space, {}
    for i in np.flatnonzero(space.chart["bounded"]):
        for side in (-1, 1) if space.chart["two_sided"][i] else (-1,):
            pushed = mode.position.copy()
            pushed[i] = side * max(12, side * pushed[i])
            if density(pushed[None])[0] > mode.height - 1e-3:
                name = space.free[i].name
                found[name] = float(space.constrain(pushed[None])[0][0, space.names.index(name)])
    return found


def maximise(likelihood: Likelihood) -> Maximum:
    """The highest of the maxima found from several starts. The same data always give the same result."""
    likelihood = replace(likelihood, space=likelihood.space.without_priors())
    rng = np.random.default_rng(0)
    level, density, mode, integration = likelihood.settle(0, rng, priors=False, tolerance=_TOLERANCE)
    with stage("Searching for other maxima"):
        quick = find_shortcut(likelihood, level, density, mode, rng)
        highest = all_modes(quick or density, mode, rng, _TOLERANCE)[0]
        if highest is not mode:
            other = first_mode(density, highest.position, tolerance=_TOLERANCE) if quick else highest
            mode = max(mode, other, key=lambda peak: peak.height)
        held = _at_bound(density, mode)
        if held and len(held) < density.size:
            values = density.space.constrain(mode.position[None])[0][0]
            space = density.space.starting_at(values).fixing(held)
            density = LogDensity(space, likelihood.blocks(level), priors=False)
            mode = first_mode(density, tolerance=_TOLERANCE)

    def values_at(positions: Array) -> Array:
        return density.space.constrain(positions)[0]

    step = 1e-4 * mode.basis.T
    spread = (values_at(mode.position + step) - values_at(mode.position - step)).T / 2e-4
    scores = density.scores(mode.position, mode.basis)
    estimate = values_at(mode.position[None])[0]
    return Maximum(estimate, mode.height, spread, scores, mode.converged, tuple(held), level, integration)
