"""How many nodes a rule has at each level of fineness."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

import numpy as np

from bayesme.engine.integration.nodes import Dependence

_FIBONACCI = (3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377, 610)


class Purpose(Enum):
    """What an integral is for."""

    LIKELIHOOD = auto()
    READINGS = auto()
    """It leaves out the outcome."""
    SELECTION = auto()
    MEAN = auto()
    DRAW = auto()


@dataclass(frozen=True)
class Schedule:
    finest: ClassVar[int]
    coarsest: ClassVar[int] = 0
    """The coarsest level for a normal predictor's rule."""
    most_nodes: ClassVar[float] = np.inf
    """For one unit. It can lower the finest level."""
    log_scale_steps: ClassVar[int]

    def predictor_nodes(self, level: int, purpose: Purpose) -> int:
        """Return the count for a normal linear predictor."""
        raise NotImplementedError

    def line_nodes(self, dependence: Dependence, level: int, purpose: Purpose) -> int:
        """Return the Gauss-Hermite count for one true value."""
        raise NotImplementedError

    def shifted(self, count: int, *, near_normal: bool = False) -> int:
        """Return the count to draw with. An integrand that is `near_normal` about its nodes needs few more."""
        raise NotImplementedError

    def trusts_line(self, level: int, *, straight: bool) -> bool:
        """Return whether Gauss-Hermite is still used at this level. It is the cheapest, but can miss a second peak."""
        return True

    def effect_nodes(self, level: int) -> int:
        return _FIBONACCI[level]

    def category_nodes(self, level: int) -> int:
        return _FIBONACCI[level + 1]


@dataclass(frozen=True)
class Doubling(Schedule):
    """For an outcome of any family and terms of any shape, whose integrand may be narrow or have two peaks."""

    finest, coarsest, most_nodes, log_scale_steps = 5, -2, 5000, 5

    def predictor_nodes(self, level: int, purpose: Purpose) -> int:
        count = 2 ** (level + 2)
        if purpose is not Purpose.MEAN:
            return count
        # Above level zero a mean's rule is used unchecked, so it gets nodes to spare.
        return count + 12 if level > 0 else 2 * count

    def line_nodes(self, dependence: Dependence, level: int, purpose: Purpose) -> int:
        return (8 if dependence.linear else 20 if dependence.turns else 12) * 2**level

    def shifted(self, count: int, *, near_normal: bool = False) -> int:
        return count + (4 if near_normal else 12)

    def trusts_line(self, level: int, *, straight: bool) -> bool:
        return level <= (2 if straight else 0)


@dataclass(frozen=True)
class WithinGroups(Doubling):
    """Smaller steps, for rows that are evaluated at every node of their group's rule, which is refined with them."""

    def predictor_nodes(self, level: int, purpose: Purpose) -> int:
        return (1, 2, 4, 5, 8, 14, 26, 50, 100, 200)[level + 2] + (12 if purpose is Purpose.MEAN else 0)


@dataclass(frozen=True)
class Fibonacci(Schedule):
    """Smaller steps, for logistic outcomes, whose integrands are smooth, and whose units need several integrals."""

    extra_line_levels: int = 1
    """How many levels finer than a normal predictor's are the rules for a true value of its own."""
    extra_selection_levels: int = 1
    """The same for the integral without the readings, which is wider."""
    extra_predictor_levels: int = 0
    """How many levels finer a normal predictor's rules are, where part of it is never read."""

    finest, log_scale_steps = 4, 4

    def predictor_nodes(self, level: int, purpose: Purpose) -> int:
        extra = self.extra_selection_levels if purpose is Purpose.SELECTION else 0
        return _FIBONACCI[level + self.extra_predictor_levels + extra]

    def line_nodes(self, dependence: Dependence, level: int, purpose: Purpose) -> int:
        return _FIBONACCI[
            level + (self.extra_selection_levels if purpose is Purpose.SELECTION else self.extra_line_levels)
        ]

    def shifted(self, count: int, *, near_normal: bool = False) -> int:
        return max(12, count)
