"""Errors that are not normal: an amount that is missed or added, or items that go undetected."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor, distinct_rows
from bayesme.base.graphs.tensors import FAR, HALF_LOG_TWO_PI, tabulated
from bayesme.base.parameters import distributions
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings

# The share of a discrete error's probability that the coarsest sum may leave out at each end.
TAIL = 1e-7
LONGEST_SUM = 2048


@dataclass(frozen=True, kw_only=True)
class Miscount(Measurement):
    """true = reading + sign * d, where d has a PyMC distribution. No reading falls below any `floor`."""

    distribution: str
    sign: int
    floor: float | None = None

    @property
    def discrete(self) -> bool:
        return self.distribution in distributions.DISCRETE

    @property
    def direction(self) -> int:
        return self.sign

    @property
    def equation(self) -> str:
        reading = "true - d" if self.sign > 0 else "true + d"
        if self.floor is None:
            return f"reading = {reading}"
        return f"reading = max({reading}, {self.floor:g})"

    def is_censored(self, readings: Readings) -> Array:
        return readings.mean <= (-np.inf if self.floor is None else self.floor)

    def _log_amount(self, amount: Tensor, settings: Settings) -> Tensor:
        return distributions.log_density(self.distribution, settings, pt.round(amount) if self.discrete else amount)

    def _log_at_least(self, amount: Tensor, settings: Settings) -> Tensor:
        """Return the log probability that d is this much or more, as it was where the reading is at the floor."""
        return distributions.log_survival(self.distribution, settings, amount - int(self.discrete))

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        function = partial(self._log_at_least if censored else self._log_amount, settings=settings)
        return tabulated(function, self.sign * (true - row["reading"]), row.get("amounts"))

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        row = {"reading": reading}
        above_floor = self.log_density(true, row, settings)
        if self.floor is None:
            return above_floor
        return pt.switch(reading > self.floor, above_floor, self.log_density(true, row, settings, censored=True))

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        centre = distributions.centre(self.distribution, settings)
        # This is the SD of a normal that has the same density at its centre.
        sd = pt.exp(-self._log_amount(centre, settings) - HALF_LOG_TWO_PI)
        return row["reading"] + self.sign * centre, sd

    def limits(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        least, most = (0.0, FAR) if self.discrete else distributions.bounds(self.distribution, settings)
        at_least = row["reading"] + self.sign * pt.maximum(least, -FAR)
        at_most = row["reading"] + self.sign * pt.minimum(most, FAR)
        return (at_least, at_most) if self.sign > 0 else (at_most, at_least)

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        table = np.column_stack([np.broadcast_to(value, len(reading)) for value in settings.values()])
        first, which = distinct_rows(table)
        least, most = self._plausible_amounts(list(settings), table[first])[:, which.ravel()]
        return (least, most) if self.sign > 0 else (-most, -least)

    def _plausible_amounts(self, keys: list[str], table: Array) -> Array:
        """Return the least and the greatest plausible d, as (2, rows), for a table of settings of (rows, keys).

        The greatest is infinite where it lies beyond `LONGEST_SUM`.
        """
        ends = np.tile([[0.0], [np.inf]], len(table))
        for length in (64, 256, LONGEST_SUM):
            pending = np.flatnonzero(np.isinf(ends[1]))
            for rows in np.array_split(pending, 1 + len(pending) * length // 2**20):
                settings = dict(zip(keys, table[rows].T[:, :, None], strict=True))
                log_mass = distributions.evaluate("log_density", self.distribution, settings, np.arange(length))
                cumulative = np.exp(log_mass).cumsum(axis=1)
                ends[0, rows] = (cumulative < TAIL).sum(axis=1)
                ends[1, rows] = np.where(cumulative[:, -1] > 1 - TAIL, (cumulative <= 1 - TAIL).sum(axis=1), np.inf)
        return ends

    def amounts(self, settings: Settings, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw values of d."""
        return distributions.draw(self.distribution, settings, shape, rng)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        mean = np.zeros(len(reading)) + distributions.evaluate("centre", self.distribution, settings)
        # PyMC knows no variances, and one figure for all rows is enough for what this is used for.
        amounts = self.amounts(settings, (1 + 50_000 // len(reading), len(reading)), np.random.default_rng(0))
        return self.sign * mean, np.full(len(reading), np.mean((amounts - mean) ** 2))

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        reading = true - self.sign * self.amounts(settings, true.shape, rng)
        return reading if self.floor is None else np.maximum(reading, self.floor)


@dataclass(frozen=True, kw_only=True)
class NamedError(Miscount):
    """reading = true + d, where d may have either sign."""

    sign: int = -1

    @property
    def direction(self) -> int:
        return 0


class Thinning(Measurement):
    """Each of the true number of items is detected with probability p."""

    equation = "reading ~ Binomial(true, p)"

    @property
    def discrete(self) -> bool:
        return True

    @property
    def direction(self) -> int:
        return 1

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        seen, p = row["reading"], settings["p"]
        log_ways = pt.gammaln(true + 1) - pt.gammaln(true - seen + 1) - pt.gammaln(seen + 1)
        return log_ways + seen * pt.log(p) + (true - seen) * pt.log(pt.maximum(1 - p, 1e-300))

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        seen, p = row["reading"], settings["p"]
        return (seen + 1) / p - 1, pt.sqrt((seen + 1) * (1 - p) + 0.1) / p

    def limits(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        return row["reading"], FAR

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        missed = stats.nbinom(reading + 1, settings["p"])
        return missed.ppf(TAIL), missed.isf(TAIL)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        p = settings["p"]
        return reading * (1 / p - 1), reading * (1 - p) / p**2

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return rng.binomial(true.clip(0, 1e17).astype(np.int64), settings["p"]).astype(float)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return pm.Binomial.dist(true.astype("int64"), settings["p"])
