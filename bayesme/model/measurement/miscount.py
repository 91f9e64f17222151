"""Errors that are not normal: an amount that is missed or added, or items that go undetected."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.tensors import tabulated
from bayesme.base.parameters import distributions
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings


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

    def log_amount(self, amount: Tensor, settings: Settings) -> Tensor:
        """Return the log density of d."""
        return distributions.log_density(self.distribution, settings, pt.round(amount) if self.discrete else amount)

    def _log_at_least(self, amount: Tensor, settings: Settings) -> Tensor:
        """Return the log probability that d is this much or more, as it was where the reading is at the floor."""
        return distributions.log_survival(self.distribution, settings, amount - int(self.discrete))

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        function = partial(self._log_at_least if censored else self.log_amount, settings=settings)
        return tabulated(function, self.sign * (true - row["reading"]), row.get("amounts"))

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        row = {"reading": reading}
        above_floor = self.log_density(true, row, settings)
        if self.floor is None:
            return above_floor
        return pt.switch(reading > self.floor, above_floor, self.log_density(true, row, settings, censored=True))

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

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        p = settings["p"]
        return reading * (1 / p - 1), reading * (1 - p) / p**2

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return rng.binomial(true.clip(0, 1e17).astype(np.int64), settings["p"]).astype(float)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return pm.Binomial.dist(true.astype("int64"), settings["p"])
