"""The mathematics of each error model.

`settings` are the error model's parameters by keyword, each a number, an array over rows, or a tensor.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import FAR, HALF_LOG_TWO_PI, log_normal
from bayesme.base.parameters import distributions

type Settings = Mapping[str, Any]

# The share of a discrete error's probability that the coarsest sum may leave out at each end.
TAIL = 1e-7
LONGEST_SUM = 2048


@dataclass(frozen=True)
class Mechanism:
    """How a reading arises. `row` holds each row's mean "reading", their "count" and their sum of squares "within"."""

    @property
    def discrete(self) -> bool:
        """Whether true value and reading differ by a whole number."""
        return False

    def log_density(self, true: Tensor, row: Settings, settings: Settings) -> Tensor:
        """Of a row's readings."""
        raise NotImplementedError

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        """The true value that the readings alone suggest, and its SD."""
        raise NotImplementedError

    def limits(self, reading: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """The true values that could have given this reading."""
        return -FAR, FAR

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """For a discrete error, the least and the greatest plausible true value minus reading."""
        raise NotImplementedError

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """Mean and variance of true value minus one reading, roughly."""
        raise NotImplementedError

    def simulate(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class NormalNoise(Mechanism):
    def scatter(self, row: Settings, settings: Settings) -> Tensor:
        """The log density of replicates around their own mean."""
        sd, count = settings["sd"], row["count"]
        return -(count - 1) * (pt.log(sd) + HALF_LOG_TWO_PI) - pt.log(count) / 2 - row["within"] / (2 * pt.sqr(sd))

    def log_density(self, true: Tensor, row: Settings, settings: Settings) -> Tensor:
        return log_normal(true, *self.as_normal(row, settings)) + self.scatter(row, settings)

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        return row["reading"] - settings["mean"], settings["sd"] / pt.sqrt(row["count"])

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        return np.zeros(len(reading)) - settings["mean"], np.zeros(len(reading)) + settings["sd"] ** 2

    def simulate(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return rng.normal(true + settings["mean"], settings["sd"])


class Assigned(NormalNoise):
    """Berkson error, where the density is that of the true value given the reading."""


@dataclass(frozen=True)
class Miscount(Mechanism):
    """true = reading + sign * d."""

    distribution: str
    sign: int
    floor: float | None

    @property
    def discrete(self) -> bool:
        return self.distribution in distributions.DISCRETE

    def log_amount(self, amount: Tensor, settings: Settings) -> Tensor:
        return distributions.log_density(self.distribution, settings, pt.round(amount) if self.discrete else amount)

    def log_at_least(self, amount: Tensor, settings: Settings) -> Tensor:
        """The log probability that d is this much or more, as it was where the reading is at the floor."""
        return distributions.log_survival(self.distribution, settings, amount - int(self.discrete))

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        mean = distributions.centre(self.distribution, settings)
        height = self.log_amount(mean, settings)
        return row["reading"] + self.sign * mean, pt.exp(-height - HALF_LOG_TWO_PI)

    def limits(self, reading: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        least, most = (0.0, FAR) if self.discrete else distributions.bounds(self.distribution, settings)
        ends = reading + self.sign * least, reading + self.sign * pt.minimum(most, FAR)
        return ends if self.sign > 0 else (ends[1], ends[0])

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        table = np.column_stack([np.broadcast_to(value, len(reading)) for value in settings.values()])
        distinct, rows = np.unique(table, axis=0, return_inverse=True)
        ends = np.tile([[0.0], [np.inf]], len(distinct))
        for length in (64, 256, LONGEST_SUM):
            pending = np.flatnonzero(np.isinf(ends[1]))
            for part in np.array_split(pending, 1 + len(pending) * length // 2**20):
                given = dict(zip(settings, distinct[part].T[:, :, None], strict=True))
                log_mass = distributions.evaluate("log_density", self.distribution, given, np.arange(length))
                below = np.exp(log_mass).cumsum(axis=1)
                most = np.where(below[:, -1] > 1 - TAIL, (below <= 1 - TAIL).sum(axis=1), np.inf)
                ends[:, part] = (below < TAIL).sum(axis=1), most
        least, most = ends[:, rows.ravel()]
        return (least, most) if self.sign > 0 else (-most, -least)

    def amounts(self, settings: Settings, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return distributions.draw(self.distribution, settings, shape, rng)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        mean = np.zeros(len(reading)) + distributions.evaluate("centre", self.distribution, settings)
        # PyMC knows no variances, and one figure for all rows is enough for what this is used for.
        amounts = self.amounts(settings, (1 + 50_000 // len(reading), len(reading)), np.random.default_rng(0))
        return self.sign * mean, np.full(len(reading), np.mean((amounts - mean) ** 2))

    def simulate(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        reading = true - self.sign * self.amounts(settings, true.shape, rng)
        return reading if self.floor is None else np.maximum(reading, self.floor)


class Thinning(Mechanism):
    """reading ~ Binomial(true, p)."""

    @property
    def discrete(self) -> bool:
        return True

    def log_density(self, true: Tensor, row: Settings, settings: Settings) -> Tensor:
        seen, p = row["reading"], settings["p"]
        ways = pt.gammaln(true + 1) - pt.gammaln(true - seen + 1) - pt.gammaln(seen + 1)
        return ways + seen * pt.log(p) + (true - seen) * pt.log(pt.maximum(1 - p, 1e-300))

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        seen, p = row["reading"], settings["p"]
        return (seen + 1) / p - 1, pt.sqrt((seen + 1) * (1 - p) + 0.1) / p

    def limits(self, reading: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        return reading, FAR

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        missed = stats.nbinom(reading + 1, settings["p"])
        return missed.ppf(TAIL), missed.isf(TAIL)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        p = settings["p"]
        return reading * (1 / p - 1), reading * (1 - p) / p**2

    def simulate(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return rng.binomial(true.clip(0, 1e17).astype(np.int64), settings["p"]).astype(float)
