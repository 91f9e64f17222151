"""The log posterior, or log-likelihood, as a function of unconstrained positions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.graphs.gradients import differences
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.parameters.transform import backpropagate
from bayesme.base.progress import Stage

_STEP = 1e-5
_SAMPLE, _LEAST_OF_BLOCK = 4000, 300


class LogDensity:
    """Takes rows of positions. Where the density cannot be evaluated it is zero."""

    def __init__(self, space: ParameterSpace, blocks: Sequence[Block], *, priors: bool = True) -> None:
        self.space = space
        self.size = space.size
        self.log_likelihood = PerUnit(space.names, blocks)
        self.with_priors = priors
        # Without priors, the density of the random effects' positions still counts.
        random = [i for i, parameter in enumerate(space.free) if parameter.random]
        self._log_prior = space.log_prior if priors else space.prior_terms(random) if random else None
        self._fixed = np.array([parameter.prior is None for parameter in space.parameters])
        self._logged = np.array([parameter.random and parameter.lower == 0 for parameter in space.free])

    def in_space(self, space: ParameterSpace) -> "LogDensity":
        """Return the same density, of the same parameters, in other positions."""
        return LogDensity(space, self.log_likelihood.blocks, priors=self.with_priors)

    def _split(self, positions: Array) -> tuple[Array, Array]:
        """Parameter values, and the part of the density that is not likelihood."""
        values, volume = self._constrain(positions)
        with np.errstate(all="ignore"):
            return values, volume + (self._log_prior.total(values) if self._log_prior else 0)

    def _constrain(self, positions: Array) -> tuple[Array, Array]:
        values, log_jacobian = self.space.constrain(positions)
        if self.with_priors:
            return values, log_jacobian
        logged = self.space.positions([self.space.free[i].name for i in np.flatnonzero(self._logged)])
        with np.errstate(all="ignore"):
            return values, np.log(values[:, logged]).sum(axis=1)

    @property
    def rule_in_use(self) -> PerUnit:
        return self.log_likelihood

    @property
    def has_shifts(self) -> bool:
        """Whether its likelihood is a random estimate, as `pseudo_marginal` describes."""
        return any(block.shifts for block in self.log_likelihood.blocks)

    @property
    def cost(self) -> int:
        """About how many numbers are worked on for each position."""
        return self.rule_in_use.cost

    @cached_property
    def of_sample(self) -> "LogDensity | None":
        """The same model on a few thousand of the units, if there are far more. It has the same peaks, but wider."""
        rule = self.log_likelihood
        if rule.is_computed or rule.size < 4 * _SAMPLE:
            return None
        # A small block is taken whole, as it may be all that informs some parameter.
        rng, sizes = np.random.default_rng(0), [len(block.units) for block in rule.blocks]
        counts = [min(size, max(_LEAST_OF_BLOCK, size * _SAMPLE // rule.size)) for size in sizes]
        units = [
            rng.choice(block.units, count, replace=False) for block, count in zip(rule.blocks, counts, strict=True)
        ]
        sample = LogDensity(self.space, rule.only(np.concatenate(units)).blocks, priors=self.with_priors)
        return sample if 4 * sample.log_likelihood.size <= rule.size else None

    def log_prior(self, positions: Array) -> Array:
        """All of the density that is not likelihood."""
        return self._split(positions)[1]

    def total(self, values: Array, progress: Stage | None = None) -> Array:
        """The log-likelihood at rows of parameter values."""
        return self.log_likelihood.total(values, progress=progress)

    def total_gradient(self, values: Array) -> tuple[Array, Array]:
        return self.log_likelihood.gradient(values)

    def __call__(self, positions: Array, progress: Stage | None = None) -> Array:
        values, log_prior = self._split(positions)
        with np.errstate(all="ignore"):
            total = self.total(values, progress) + log_prior
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row. Differences stand in where the graph gives none."""
        values, volume = self._constrain(positions)
        with np.errstate(all="ignore"):
            heights, slopes = self.total_gradient(values)
            prior, prior_slopes = self._log_prior.gradient(values) if self._log_prior else (0, 0)
            heights, slopes = heights + prior + volume, slopes + prior_slopes
            # A fixed parameter may sit on a bound, where its own slope is infinite.
            slopes[:, self._fixed] = 0
            slopes = backpropagate(positions, slopes, self.space.transform, jacobian=self.with_priors or self._logged)
        possible = np.isfinite(heights)
        if (lacking := possible & ~np.isfinite(slopes).all(axis=1)).any():
            slopes[lacking] = self._by_differences(positions[lacking])
        return np.where(possible, heights, -np.inf), slopes

    def _by_differences(self, positions: Array) -> Array:
        return differences(self, positions, _STEP * np.eye(self.size)) / _STEP

    def scores(self, position: Array, basis: Array, step: float = 1e-3) -> Array:
        """Each unit's log-likelihood gradient along the columns of `basis`: (columns, units)."""
        ahead, behind = (self.space.constrain(position + sign * step * basis.T)[0] for sign in (1, -1))
        with np.errstate(all="ignore"):
            return (self.log_likelihood(ahead) - self.log_likelihood(behind)) / (2 * step)

    def rough_curvature(self, position: Array, basis: Array) -> Array:
        """A positive definite stand-in for minus the Hessian along `basis`, from the spread of the scores."""
        scores = np.nan_to_num(self.scores(position, basis), posinf=0, neginf=0).clip(-1e6, 1e6)
        weights = self.log_likelihood.weights
        scores = (scores - scores.sum(axis=1, keepdims=True) * weights / weights.sum()) / np.sqrt(weights.clip(1e-300))
        step = 1e-2
        here, ahead, behind = (self._split(position + sign * step * basis.T)[1] for sign in (0, 1, -1))
        with np.errstate(all="ignore"):
            prior = np.nan_to_num((2 * here - ahead - behind) / step**2, posinf=0, neginf=0)
            spread = scores @ scores.T
            if self.log_likelihood.is_computed and len(weights) < 3 * self.size:
                # The scores of a few large groups span too few directions.
                here, ahead, behind = (self(position + sign * step * basis.T) for sign in (0, 1, -1))
                spread = np.diag(np.nan_to_num(np.abs(2 * here - ahead - behind) / step**2, posinf=0))
        # The last term keeps a direction in which nothing changes from being stretched without end.
        return spread + np.diag(prior.clip(0)) + 0.05 * basis.T @ basis
