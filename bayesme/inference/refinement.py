"""Integration that checks itself, by comparing each rule with the next finer one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import CHUNK, Block, PerUnit
from bayesme.base.graphs.gradients import Function
from bayesme.base.parameters.attenuation import Attenuation
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.inference.convergence import Check
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import MOST_IF_NARROW, Mode

# An error with this SD across draws moves an estimate by at most that many standard errors.
SPREAD_LIMIT = 0.05
# An error of this size in a tail changes its probability by that share.
_TAIL_LIMIT = 0.1
# With this root mean square move, in SDs, the end of an interval moves by at most a tenth of an SD.
_MOVE_LIMIT = 0.07
CHECKED_DRAWS = 32
_CHECKED_GRADIENTS = 4


def why_slow(level: int) -> str:
    """Return what to tell a user who is waiting under this rule, if anything."""
    return "the true values need a fine integration rule" if level > 0 else ""


def _worst(errors: Array | np.floating) -> float:
    return float(np.nan_to_num(np.abs(errors).max(), nan=np.inf, posinf=np.inf))


def check_moves(space: ParameterSpace, population: Array, gradient_errors: Array) -> Check:
    """Return how far errors in the log-likelihood's gradient move any reported parameter, in its SDs.

    `gradient_errors` is (draws, parameters). An error moves the estimates by the covariance of the `population` of
    draws times itself. Its mean over the draws shifts an interval, and its spread stretches one.
    """
    free = space.positions([parameter.name for parameter in space.free])
    is_reported = [parameter.role != "internal" for parameter in space.free]
    covariance = np.atleast_2d(np.cov(population[:, free].T))
    moves = gradient_errors[..., free] @ covariance / np.sqrt(np.diag(covariance))
    root_mean_squares = np.sqrt((moves[..., is_reported] ** 2).mean(axis=0))
    return Check("integration error, move of estimates in SDs", _worst(root_mean_squares), _MOVE_LIMIT)


@dataclass(frozen=True)
class Likelihood:
    """A per-unit log-likelihood under integration rules of rising `level`, from 0 to one past `finest`."""

    space: ParameterSpace
    blocks: Callable[[int], Sequence[Block]]
    finest: int
    coarsest: int = 0
    """Levels below zero are too rough to be used but with a correction: see `corrected_rule`."""
    has_many_integrals: bool = False
    """Whether a unit has several, which makes the levels from zero up far costlier than those below."""
    randomised: "Likelihood | None" = None
    """An unbiased estimate of the same likelihood, whose blocks have shifts: see `pseudo_marginal`."""
    attenuations: Sequence[Attenuation] = ()
    """The ridges that a sampler should straighten."""

    def at(self, level: int) -> PerUnit:
        return PerUnit(self.space.names, self.blocks(level))

    @cached_property
    def is_wide(self) -> bool:
        """Whether values at many draws cost too much, so that rules are corrected and judged by a few gradients."""
        # Most of a hierarchy's parameters touch few units each, so that a coreset serves it better.
        has_many_parameters = self.space.size > MOST_IF_NARROW and not self.space.parents
        if not (has_many_parameters or self.has_many_integrals):
            return False
        return self.at(self.coarsest).has_gradient

    def finest_density(self, *, priors: bool) -> Function:
        """Return the log density under the finest rule, for confirming a few positions. It is built if it is called."""
        return lambda positions: LogDensity(self.space, self.blocks(self.finest), priors=priors)(positions)

    def accuracy(
        self,
        level: int,
        draws: Array,
        stand_in: LogDensity | None = None,
        tails: Array | None = None,
        population: Array | None = None,
    ) -> tuple[Check, ...]:
        """Return checks of how much the next rule changes at `draws`. The second is of the mean change.

        Any `stand_in` for this rule is checked as well. A wide model needs a `population` of many draws.
        """
        with stage("Checking the integration"), np.errstate(all="ignore"):
            if population is not None and self.is_wide:
                return self._by_gradients(level, draws[:: -(-len(draws) // _CHECKED_GRADIENTS)], stand_in, population)
            return self._by_values(level, draws, stand_in, tails)

    def _check_mean(self, rule: PerUnit, errors: Array) -> Check:
        # A constant error leaves the estimates alone, but would mislead a comparison of models.
        limit = 0.1 + 1e-4 * rule.weights.sum()
        if self.has_many_integrals:
            # Its scores are set by the next rule, which has four times the points and so a quarter of the error.
            limit *= 4
        return Check("integration error, mean", _worst(errors.mean()), limit)

    def _by_gradients(
        self, level: int, draws: Array, stand_in: LogDensity | None, population: Array
    ) -> tuple[Check, ...]:
        rule = self.at(level)
        totals, gradients = rule.gradient(draws if stand_in else draws[:2])
        # The next rule is the costliest, and its difference from this one changes least from draw to draw.
        count = 1 if stand_in else 2
        finer_totals, finer_gradients = self.at(level + 1).gradient(draws[:count])
        errors = finer_gradients - gradients[:count]
        if stand_in is not None:
            errors = errors + gradients - stand_in.total_gradient(draws)[1]
        return check_moves(self.space, population, errors), self._check_mean(rule, finer_totals - totals[:count])

    def _by_values(
        self, level: int, draws: Array, stand_in: LogDensity | None, tails: Array | None
    ) -> tuple[Check, ...]:
        count = len(draws)
        points = draws if tails is None else np.vstack([draws, *tails])
        rule, next_rule = self.at(level), self.at(level + 1)
        finer = next_rule.total(points)
        # Where the integral has a closed form the two rules are one, which a few draws show.
        is_exact = rule.cost == next_rule.cost > CHUNK / 8 and np.allclose(finer[:3], rule.total(draws[:3]), 1e-14, 0)
        checked = draws if stand_in else points
        rule_errors = 0 * finer if is_exact else finer[: len(checked)] - rule.total(checked)
        used_errors = finer - stand_in.total(points) if stand_in else rule_errors
        spread = _worst(np.std([rule_errors[:count], used_errors[:count]], axis=1))
        checks = [
            Check("integration error, SD across draws", spread, SPREAD_LIMIT),
            self._check_mean(rule, rule_errors[:count]),
        ]
        if tails is not None:
            in_tails = (used_errors[count:] - used_errors[:count].mean()).reshape(tails.shape[:2])
            checks.append(Check("integration error in the tails", _worst(in_tails.mean(axis=1)), _TAIL_LIMIT))
        return tuple(checks)

    def level_from(self, level: int, population: Array) -> int:
        """Return the coarsest level from this one up whose rule is not clearly too rough for these draws."""
        draws = population[np.linspace(0, len(population) - 1, min(CHECKED_DRAWS, len(population))).astype(int)]
        for coarsest in range(level, self.finest):
            # The margin keeps a rule that passed its check at other draws from failing here by chance.
            if all(check.value <= 2 * check.limit for check in self.accuracy(coarsest, draws, population=population)):
                return coarsest
        return self.finest


def near(density: LogDensity, mode: Mode, rng: np.random.Generator, count: int = CHECKED_DRAWS // 2) -> Array:
    """Return parameter values about as far from the mode as a typical draw, short of where the density vanishes."""
    return shrunk_to_bulk(density, mode, rng.standard_normal((count, density.size)) @ mode.basis.T)


def shrunk_to_bulk(density: LogDensity, mode: Mode, offsets: Array) -> Array:
    """Return parameter values at these offsets from the mode, each halved until the density there is not negligible."""
    for _ in range(12):
        is_lost = density(mode.position + offsets) < mode.height - 6 - 1.5 * density.size
        is_lost |= np.abs(offsets).max(axis=1) > 10
        if not is_lost.any():
            break
        offsets = np.where(is_lost[:, None], offsets / 2, offsets)
    return density.space.constrain(mode.position + offsets)[0]


def normal_draws(density: LogDensity, mode: Mode, rng: np.random.Generator) -> Array:
    """Return enough parameter values from the mode's normal approximation to give their covariance."""
    offsets = rng.standard_normal((1000 + 20 * density.size, density.size)) @ mode.basis.T
    return density.space.constrain(mode.position + offsets.clip(-3, 3))[0]
