"""Integration that checks itself, by comparing each rule with the next finer one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesme.inference.arrays import Array
from bayesme.inference.blocks import Block, PerUnit
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimise import Mode, first_mode
from bayesme.inference.parameters import ParameterSpace
from bayesme.inference.progress import stage

# An error with this SD across draws moves an estimate by at most that many standard errors.
SPREAD_LIMIT = 0.05
CHECKED_DRAWS = 32


def _spread(errors: Array) -> float:
    return float(np.nan_to_num(errors.std(), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True)
class Likelihood:
    """A per-unit log-likelihood under integration rules of rising `level`, from 0 to one past `finest`."""

    space: ParameterSpace
    blocks: Callable[[int], Sequence[Block]]
    finest: int
    coarsest: int = 0
    """Levels below zero are too rough to be used but with a correction: see `shortcut`."""

    def at(self, level: int) -> PerUnit:
        return PerUnit(self.space.names, self.blocks(level))

    def accuracy(
        self, level: int, draws: Array, stand_in: Callable[[Array], Array] | None = None
    ) -> tuple[Check, Check]:
        """How much the total log-likelihood changes under the next rule: across `draws`, and on average.

        The first is the worse of this rule's and that of any `stand_in` for it.
        """
        with stage("Checking the integration"), np.errstate(all="ignore"):
            rule, finer = self.at(level), self.at(level + 1).total(draws)
            change = finer - rule.total(draws)
            spreads = [_spread(change), *([] if stand_in is None else [_spread(finer - stand_in(draws))])]
            offset = float(np.nan_to_num(abs(change.mean()), nan=np.inf, posinf=np.inf))
        return (
            Check("integration error, SD across draws", max(spreads), SPREAD_LIMIT),
            # A constant error leaves the estimates alone, but would mislead a comparison of models.
            Check("integration error, mean", offset, 0.1 + 1e-4 * rule.size),
        )

    def settle(
        self, level: int, rng: np.random.Generator, *, priors: bool, tolerance: float = 0.05
    ) -> tuple[int, LogDensity, Mode, tuple[Check, Check]]:
        """The coarsest rule from `level` up that is accurate around its own mode."""
        start = None
        while True:
            density = LogDensity(self.space, self.blocks(level), priors=priors)
            with stage("Finding the mode"):
                mode = first_mode(density, start, tolerance=tolerance)
            checks = self.accuracy(level, near(density, mode, rng))
            if all(check.ok for check in checks) or level == self.finest:
                return level, density, mode, checks
            level += 1
            start = mode.position if mode.converged else None


def near(density: LogDensity, mode: Mode, rng: np.random.Generator, count: int = CHECKED_DRAWS // 2) -> Array:
    """Parameter values about as far from the mode as a typical draw, short of where the density vanishes."""
    offsets = rng.standard_normal((count, density.size)) @ mode.basis.T
    for _ in range(12):
        lost = density(mode.position + offsets) < mode.height - 6 - 1.5 * density.size
        lost |= np.abs(offsets).max(axis=1) > 10
        if not lost.any():
            break
        offsets[lost] /= 2
    return density.space.constrain(mode.position + offsets)[0]
