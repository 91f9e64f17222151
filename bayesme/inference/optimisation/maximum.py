"""Maximum likelihood, with Hessian or sandwich covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.transform import backpropagate, effect_priors
from bayesme.base.progress import stage
from bayesme.inference.convergence import Check
from bayesme.inference.corrected_rule import find_corrected_rule
from bayesme.inference.density import LogDensity
from bayesme.inference.hierarchy import variance_components
from bayesme.inference.optimisation.modes import Mode, all_modes, first_mode
from bayesme.inference.refinement import Likelihood, why_slow
from bayesme.inference.settling import settle

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Maximum:
    """The maximum of a likelihood. Arrays run over all parameters, fixed ones too."""

    values: Array
    log_likelihood: float
    inverse_hessian_root: Array
    """(parameters, directions): its product with its transpose is the inverse Hessian."""
    scores: Array
    """(directions, units): each unit's gradient along those directions."""
    converged: bool
    at_bound: tuple[str, ...]
    """Parameters whose maximum is at the end of their range, where they were held."""
    level: int
    integration: tuple[Check, ...]
    estimated: tuple[str, ...]
    internal: tuple[str, ...]
    """Those that no summary shows."""
    unremarkable: tuple[str, ...]
    """Those for which the end of the range is just a simpler model."""
    variance_components: Mapping[int, float]
    """The variance of each random effect's SD, by its position. The other parameters take these SDs as known."""

    @property
    def influence(self) -> Array:
        """(parameters, units): each unit's influence on the estimate."""
        return self.inverse_hessian_root @ self.scores

    def covariance_factor(self, kind: str) -> Array:
        """Its product with its transpose is the covariance."""
        own = np.eye(len(self.values))[:, list(self.variance_components)]
        sds = np.sqrt(np.nan_to_num(list(self.variance_components.values())))
        return np.hstack([self.inverse_hessian_root if kind == "hessian" else self.influence, own * sds])

    def covariance(self, kind: str) -> Array:
        return self.covariance_factor(kind) @ self.covariance_factor(kind).T


def _at_bound(density: LogDensity, mode: Mode) -> dict[str, float]:
    """Bounded parameters that lose no likelihood when pushed the rest of the way to a bound."""
    space, found = density.space, {}
    for i in np.flatnonzero(space.transform["bounded"] * [not parameter.random for parameter in space.free]):
        for side in (-1, 1) if space.transform["two_sided"][i] else (-1,):
            pushed = mode.position.copy()
            pushed[i] = side * max(12, side * pushed[i])
            if density(pushed[None])[0] > mode.height - 1e-3:
                name = space.free[i].name
                found[name] = float(space.constrain(pushed[None])[0][0, space.names.index(name)])
    return found


def _integrate_effects(density: LogDensity, mode: Mode, values: Array) -> tuple[float, Array]:
    """What Laplace's method adds to the height for the random effects, and a score for each, as if it were a unit."""
    space = density.space
    own = [i for i, parameter in enumerate(space.free) if parameter.random]
    if not own:
        return 0.0, np.zeros((density.size, 0))
    curvature = np.linalg.inv(mode.basis @ mode.basis.T)[np.ix_(own, own)]
    scales = [space.free[i].scale for i in own if space.free[i].lower != 0]
    volume = (len(own) * np.log(2 * np.pi) - np.linalg.slogdet(curvature)[1]) / 2 + np.log(scales).sum()
    return float(volume), mode.basis[own].T * np.sqrt(effect_priors(values, space.ancestry)[1])


def _highest(likelihood: Likelihood, level: int, density: LogDensity, mode: Mode, rng: np.random.Generator) -> Mode:
    quick = None if likelihood.is_wide else find_corrected_rule(likelihood, level, density, mode, rng)
    highest = all_modes(quick or density, mode, rng, likelihood.finest_density(priors=False), _TOLERANCE)[0]
    if highest is mode or quick is None:
        return highest
    return max(mode, first_mode(density, highest.position, tolerance=_TOLERANCE), key=lambda peak: peak.height)


def maximise(likelihood: Likelihood, *, search: bool = True) -> Maximum:
    """The highest maximum found, from several starts if `search`. The same data always give the same result."""
    space = likelihood.space.without_priors()
    with stage("Estimating the random effects' SDs"):
        components = variance_components(replace(likelihood, space=space))
    likelihood, rng = replace(likelihood, space=components.space), np.random.default_rng(0)
    settled = settle(likelihood, 0, rng, priors=False, tolerance=_TOLERANCE)
    level, density, mode = settled.level, settled.density, settled.mode
    with stage("Searching for other maxima", why=why_slow(level)):
        mode = _highest(likelihood, level, density, mode, rng) if search else mode
        confirmed = mode.confirmed
        held = _at_bound(density, mode)
        if held and len(held) < density.size:
            values = density.space.constrain(mode.position[None])[0][0]
            density = density.in_space(density.space.starting_at(values).fixing(held))
            mode = first_mode(density, tolerance=_TOLERANCE)

    estimate = density.space.constrain(mode.position[None])[0][0]
    with np.errstate(all="ignore"):
        at, each = np.tile(mode.position, (len(estimate), 1)), np.eye(len(estimate))
        inverse_hessian_root = backpropagate(at, each, density.space.transform, jacobian=False) @ mode.basis
    volume, effects = _integrate_effects(density, mode, estimate)
    return Maximum(
        values=estimate,
        log_likelihood=mode.height + volume,
        inverse_hessian_root=inverse_hessian_root,
        scores=np.hstack([density.scores(mode.position, mode.basis), effects]),
        converged=mode.converged and confirmed,
        at_bound=(*held, *(name for name, variance in components.covariance.items() if np.isnan(variance))),
        level=level,
        integration=settled.checks,
        estimated=tuple(parameter.name for parameter in space.free),
        internal=tuple(parameter.name for parameter in space.free if parameter.role == "internal"),
        unremarkable=tuple(p.name for p in space.free if p.role == "internal" or p.may_end_at_bound),
        variance_components={space.names.index(name): variance for name, variance in components.covariance.items()},
    )
