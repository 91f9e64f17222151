"""Integration that checks itself, by comparing each rule with the next finer one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import CHUNK, Block, PerUnit
from bayesme.base.graphs.gradients import Function
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, first_mode

# An error with this SD across draws moves an estimate by at most that many standard errors.
SPREAD_LIMIT = 0.05
# An error of this size in a tail changes its probability by that share.
_TAIL_LIMIT = 0.1
CHECKED_DRAWS = 32


def why_slow(level: int) -> str:
    return "the true values need a fine integration rule" * (level > 0)


def _worst(errors: Array) -> float:
    return float(np.nan_to_num(np.abs(errors).max(), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True)
class Likelihood:
    """A per-unit log-likelihood under integration rules of rising `level`, from 0 to one past `finest`."""

    space: ParameterSpace
    blocks: Callable[[int], Sequence[Block]]
    finest: int
    coarsest: int = 0
    """Levels below zero are too rough to be used but with a correction: see `corrected_rule`."""

    def at(self, level: int) -> PerUnit:
        return PerUnit(self.space.names, self.blocks(level))

    def finest_density(self, *, priors: bool) -> Function:
        """For confirming a few positions. It is built only if it is called."""
        return lambda positions: LogDensity(self.space, self.blocks(self.finest), priors=priors)(positions)

    def accuracy(
        self, level: int, draws: Array, stand_in: Function | None = None, tails: Array | None = None
    ) -> tuple[Check, ...]:
        """How much the total log-likelihood changes under the next rule: across `draws`, on average, and in `tails`.

        Any `stand_in` for this rule is held to the first as well, and to the last in its place.
        """
        count = len(draws)
        points = draws if tails is None else np.vstack([draws, *tails])
        with stage("Checking the integration"), np.errstate(all="ignore"):
            rule, next_rule = self.at(level), self.at(level + 1)
            finer = next_rule.total(points)
            # Where the integral has a closed form the two rules are one, which a few draws show.
            same = rule.cost == next_rule.cost > CHUNK / 8 and np.allclose(finer[:3], rule.total(draws[:3]), 1e-14, 0)
            wanted = draws if stand_in else points
            own = 0 * finer if same else finer[: len(wanted)] - rule.total(wanted)
            used, own = finer - stand_in(points) if stand_in else own, own[:count]
            checks = [
                Check("integration error, SD across draws", _worst(np.std([own, used[:count]], axis=1)), SPREAD_LIMIT),
                # A constant error leaves the estimates alone, but would mislead a comparison of models.
                Check("integration error, mean", _worst(own.mean()), 0.1 + 1e-4 * rule.weights.sum()),
            ]
            if tails is not None:
                extra = (used[count:] - used[:count].mean()).reshape(tails.shape[:2])
                checks.append(Check("integration error in the tails", _worst(extra.mean(axis=1)), _TAIL_LIMIT))
        return tuple(checks)

    def level_from(self, level: int, draws: Array) -> int:
        """Return the coarsest level from this one up whose rule is not clearly too rough at these draws."""
        level = min(level, self.finest)
        # The margin keeps a rule that passed its check at other draws from failing here by chance.
        while level < self.finest and any(check.value > 2 * check.limit for check in self.accuracy(level, draws)):
            level += 1
        return level

    def settle(
        self, level: int, rng: np.random.Generator, *, priors: bool, tolerance: float = 0.05
    ) -> tuple[int, LogDensity, Mode, tuple[Check, ...]]:
        """The coarsest rule from `level` up that is accurate around its own mode."""
        start = None
        while True:
            density = LogDensity(self.space, self.blocks(level), priors=priors)
            with stage("Finding the mode", why=why_slow(level)):
                mode = first_mode(density, start, tolerance=tolerance)
            checks = self.accuracy(level, near(density, mode, rng))
            if all(check.ok for check in checks) or level == self.finest:
                return level, density, mode, checks
            level += 1
            # Where a rule is far out, the mode may be of its own making.
            start = mode.position if mode.converged and checks[1].value < 20 * checks[1].limit else None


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
