"""What a sampler returns, and whether it can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from arviz_stats.base import array_stats

from bayesme.base.arrays import Array

PARETO_K_LIMIT = 0.7
ENDS = (0.025, 0.975)
_AT_ENDS = "ESS at the 2.5% and 97.5% points"


@dataclass(frozen=True)
class Check:
    """One figure of a fit's health, beside its limit."""

    name: str
    value: float
    limit: float
    is_minimum: bool = False
    remedy: str = ""
    """Where the sampler's usual one would not help."""

    @property
    def ok(self) -> bool:
        return bool(self.value >= self.limit if self.is_minimum else self.value <= self.limit)

    def __str__(self) -> str:
        return f"{self.name} is {self.value:.4g}, {'below' if self.is_minimum else 'above'} {self.limit:.4g}"


def bulk_ess(chains: Array) -> Array:
    """For an array of (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.ess(chains, chain_axis=0, draw_axis=1, method="bulk"))


def r_hat(chains: Array) -> Array:
    """For an array of (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.rhat(chains, chain_axis=0, draw_axis=1))


def ends_ess(chains: Array) -> Array:
    """The effective sample size at the worse end of the 95% interval, for an array of (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.asarray(array_stats.ess(chains, chain_axis=0, draw_axis=1, method="tail", prob=ENDS))


def ends_mcse(chains: Array) -> Array:
    """The Monte Carlo errors of the 95% interval's ends, as (end, quantity), for (chain, draw, quantity)."""
    with np.errstate(all="ignore"):
        return np.array([array_stats.mcse(chains, chain_axis=0, draw_axis=1, method="quantile", prob=p) for p in ENDS])


def largest_weight(weights: Array, draw_count: int) -> Check:
    """Return whether any importance weight exceeds half the Monte Carlo error of a 2.5% tail's probability."""
    return Check("largest importance weight", float(weights.max()), 0.08 / np.sqrt(draw_count))


def pareto_k(log_weights: Array) -> float:
    """The tail shape of importance weights."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) < 100:
        return np.inf
    with np.errstate(all="ignore"):
        # ArviZ takes a log-likelihood, whose inverse is the weight.
        return float(array_stats.psislw(-finite)[1])


@dataclass(frozen=True)
class Chains:
    """Draws of all parameters, as (chain, draw, parameter)."""

    sampler: str
    values: Array
    watched: list[int]
    """The parameters that must converge."""
    own_checks: tuple[Check, ...] = ()
    stats: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, sampler: str, values: Array, watched: list[int], checks: tuple[Check, ...], stats: Mapping[str, Array]
    ) -> "Chains":
        """New draws, which must also pin down the ends of their intervals."""
        least = values[:, :, 0].size / 8
        ends = Check(_AT_ENDS, float(ends_ess(values[:, :, watched]).min()), least, is_minimum=True)
        return cls(sampler, values, watched, (ends, *checks), stats)

    @cached_property
    def sizes(self) -> Array:
        """The bulk ESS of each watched parameter."""
        return bulk_ess(self.values[:, :, self.watched])

    @cached_property
    def r_hats(self) -> Array:
        return r_hat(self.values[:, :, self.watched])

    @property
    def shortfall(self) -> float:
        """A quarter of the draws, over the least ESS in the bulk or at the ends. Far cheaper than all the checks."""
        least = min([self.sizes.min(), *(check.value for check in self.own_checks if check.name == _AT_ENDS)])
        return len(self.flat) / 4 / float(np.fmax(least, 1))

    @cached_property
    def mixing(self) -> tuple[Check, ...]:
        """The checks that a longer run can mend. For 4,000 draws: bulk ESS 1,000, tail ESS 400, R-hat 1.01."""
        watched, total = self.values[:, :, self.watched], len(self.flat)
        with np.errstate(all="ignore"):
            tail = array_stats.ess(watched, chain_axis=0, draw_axis=1, method="tail", prob=(0.05, 0.95))
        return (
            Check("bulk ESS", float(self.sizes.min()), total / 4, is_minimum=True),
            Check("tail ESS", float(np.min(tail)), total / 10, is_minimum=True),
            Check("R-hat", float(self.r_hats.max()), 1 + max(0.01, 40 / total)),
        )

    @property
    def checks(self) -> tuple[Check, ...]:
        return self.mixing + self.own_checks

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.ok]

    @property
    def flat(self) -> Array:
        return self.values.reshape(-1, self.values.shape[-1])

    @property
    def tails(self) -> Array:
        """Two draws from each 2.5% tail of each watched parameter: (tail, draw, parameter)."""
        ranks = (len(self.flat) * np.array([0.006, 0.019])).astype(int)
        order = np.argsort(self.flat[:, self.watched], axis=0)
        return self.flat[np.hstack([order[ranks], order[-1 - ranks]]).T]

    def subset(self, count: int) -> Array:
        """Up to `count` evenly spaced draws."""
        return self.flat[np.linspace(0, len(self.flat) - 1, min(count, len(self.flat))).astype(int)]
