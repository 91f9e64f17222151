"""The log posterior, or log-likelihood, as a function of unconstrained positions."""

from collections.abc import Sequence

import numpy as np

from bayesme.inference.arrays import Array
from bayesme.inference.blocks import Block, PerUnit
from bayesme.inference.parameters import ParameterSpace
from bayesme.inference.progress import Stage


class NumericalError(ArithmeticError):
    """The fit could not go on; the message says why."""


class LogDensity:
    """Takes rows of positions. Where the density cannot be evaluated it is zero."""

    def __init__(self, space: ParameterSpace, blocks: Sequence[Block], *, priors: bool = True) -> None:
        self.space = space
        self.size = space.size
        self.log_likelihood = PerUnit(space.names, blocks)
        self._priors = priors

    def _split(self, positions: Array) -> tuple[Array, Array]:
        """Parameter values, and the part of the density that is not likelihood."""
        values, log_jacobian = self.space.constrain(positions)
        if not self._priors:
            return values, self._log_random(values)
        with np.errstate(all="ignore"):
            return values, self.space.log_prior(values).sum(axis=1) + log_jacobian

    def _log_random(self, values: Array) -> Array:
        """The log density of the random effects' positions."""
        random = np.array([parameter.random for parameter in self.space.free])
        if not random.any():
            return np.zeros(len(values))
        logged = self.space.positions([p.name for p in self.space.free if p.random and p.lower == 0])
        with np.errstate(all="ignore"):
            return self.space.log_prior(values)[:, random].sum(axis=1) + np.log(values[:, logged]).sum(axis=1)

    def total(self, values: Array, progress: Stage | None = None) -> Array:
        """The log-likelihood at rows of parameter values."""
        return self.log_likelihood.total(values, progress=progress)

    def __call__(self, positions: Array, progress: Stage | None = None) -> Array:
        values, log_prior = self._split(positions)
        with np.errstate(all="ignore"):
            total = self.total(values, progress) + log_prior
        return np.where(np.isfinite(total), total, -np.inf)

    def scores(self, position: Array, basis: Array, step: float = 1e-3) -> Array:
        """Each unit's log-likelihood gradient along the columns of `basis`: (columns, units)."""
        ahead, behind = (self.space.constrain(position + sign * step * basis.T)[0] for sign in (1, -1))
        with np.errstate(all="ignore"):
            return (self.log_likelihood(ahead) - self.log_likelihood(behind)) / (2 * step)

    def rough_curvature(self, position: Array, basis: Array) -> Array:
        """A positive definite stand-in for minus the Hessian along `basis`, from the spread of the scores."""
        scores = np.nan_to_num(self.scores(position, basis), posinf=0, neginf=0).clip(-1e6, 1e6)
        scores -= scores.mean(axis=1, keepdims=True)
        step = 1e-2
        here, ahead, behind = (self._split(position + sign * step * basis.T)[1] for sign in (0, 1, -1))
        with np.errstate(all="ignore"):
            prior = np.nan_to_num((2 * here - ahead - behind) / step**2, posinf=0, neginf=0)
        # The last term keeps a direction in which nothing changes from being stretched without end.
        return scores @ scores.T + np.diag(prior.clip(0)) + 0.05 * basis.T @ basis
