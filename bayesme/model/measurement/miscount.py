"""Errors that are not normal: an amount that is missed or added, or items that go undetected."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayesme.base.arrays import Array, Tensor, distinct_rows
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.tensors import FAR, HALF_LOG_TWO_PI, tabulated
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import Parameter
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings

# The share of a discrete error's probability that the coarsest sum may leave out at each end.
TAIL = 1e-7
LONGEST_SUM = 2048
_WHOLE_SETTINGS = {
    "Binomial": "n",
    "ZeroInflatedBinomial": "n",
    "BetaBinomial": "n",
    "HyperGeometric": "N k n",
    "DiscreteUniform": "lower upper",
}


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
    def equation(self) -> str:  # type: ignore[override]
        reading = f"true {'-' if self.sign > 0 else '+'} d"
        return f"reading = {reading if self.floor is None else f'max({reading}, {self.floor:g})'}"

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        name = self.distribution
        if key in _WHOLE_SETTINGS.get(name, "").split():
            raise ModelError(
                f"{key} of {name} is a whole number, so it cannot have a prior. Give a number or a column."
            )
        others = {own: float(np.nanmedian(values)) for own, values in readings.given.items()} | {
            own: float(distributions.evaluate("centre", prior.distribution, prior.parameters))
            for own, prior in readings.learned.items()
            if prior
        }
        negative, small, large = distributions.is_valid(name, {**others, key: np.array([-0.5, 0.5, 1.5])})
        lower, upper = -np.inf if negative else 0.0, 1.0 if small and not large else np.inf
        return Parameter(self.parameter(key), None, 0.5, lower=lower, upper=upper, prior_only=True)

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
        above, at_floor = (
            partial(self.log_density, true, {"reading": reading}, settings, censored=own) for own in (False, True)
        )
        return above() if self.floor is None else pt.switch(reading > self.floor, above(), at_floor())

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        mean = distributions.centre(self.distribution, settings)
        return row["reading"] + self.sign * mean, pt.exp(-self._log_amount(mean, settings) - HALF_LOG_TWO_PI)

    def limits(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        least, most = (0.0, FAR) if self.discrete else distributions.bounds(self.distribution, settings)
        ends = row["reading"] + self.sign * pt.maximum(least, -FAR), row["reading"] + self.sign * pt.minimum(most, FAR)
        return ends if self.sign > 0 else (ends[1], ends[0])

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        table = np.column_stack([np.broadcast_to(value, len(reading)) for value in settings.values()])
        first, rows = distinct_rows(table)
        distinct = table[first]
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
    equation = "reading ~ Binomial(true, p)"

    @property
    def discrete(self) -> bool:
        return True

    @property
    def direction(self) -> int:
        return 1

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        return Parameter(self.parameter(key), None, 0.5, lower=0.0, upper=1.0, prior_only=True)

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        seen, p = row["reading"], settings["p"]
        ways = pt.gammaln(true + 1) - pt.gammaln(true - seen + 1) - pt.gammaln(seen + 1)
        return ways + seen * pt.log(p) + (true - seen) * pt.log(pt.maximum(1 - p, 1e-300))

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
