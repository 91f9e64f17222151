"""A costly log-likelihood, interpolated across the bulk of one posterior.

With enough data it is nearly a polynomial there, so a few hundred evaluations stand in for the thousands that a
sampler makes. With fewer, what a coarse integration rule gets wrong may still be. Outside the bulk the real one
is used. The draws are then checked against the real one, tails included.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import Stage, stage
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode
from bayesme.inference.refinement import SPREAD_LIMIT, Likelihood

# In numbers worked on for each draw. Below it the real likelihood is about as quick.
_LEAST_COST = 5000
_MOST_POINTS, _LIMIT = 1300, 0.6 * SPREAD_LIMIT
# The share of the mode's normal that the interpolant may serve. The last is for when it has had many points already.
_BULKS, _MANY_POINTS = (0.9999, 0.99, 0.93), 380
# The variance of each degree's terms over that of the degree before. The best is chosen by cross-validation.
_DECAYS = (0.03, 0.003, 0.0003)
_DEGREES = np.arange(6)
# An SD's log suits many data. Where it may be near zero, the likelihood is smoother in the SD itself.
_POWERS = (-0.5, 0.3, 1.0)


@dataclass(frozen=True)
class _Chart:
    """From parameter values to coordinates in which the posterior is about standard normal."""

    free: list[int]
    lower: Array
    power: Array
    """Of Box and Cox's transform of each parameter's distance from `lower`, or one where it has no bound."""
    centre: Array
    sd: Array
    whiten: Array

    @classmethod
    def of(cls, space: ParameterSpace, power: float, values: Array, noise: Array) -> "_Chart":
        """The first row of `values` is the mode, and each is `noise` away from it in SDs."""
        lower, upper = np.array([(p.lower, p.upper) for p in space.free]).T
        bounded, size = np.isfinite(lower) & ~np.isfinite(upper), space.size
        given = space.positions([p.name for p in space.free]), np.where(bounded, lower, 0), np.where(bounded, power, 1)
        plain = cls(*given, np.zeros(size), np.ones(size), np.eye(size)).each(values)
        slopes = np.linalg.lstsq(noise, plain - plain[0])[0]
        sd = np.linalg.norm(slopes, axis=0)
        return cls(*given, plain[0], sd, np.linalg.pinv(slopes / sd, rcond=1e-14))

    def each(self, values: Array) -> Array:
        """Return each parameter in its own SDs."""
        return ((values[:, self.free] - self.lower) ** self.power - self.centre) / self.sd

    def slopes(self, values: Array) -> Array:
        return self.power * (values[:, self.free] - self.lower) ** (self.power - 1) / self.sd


@dataclass(frozen=True)
class _Interpolant:
    """A polynomial of the fifth degree whose higher terms are shrunk, in kernel form.

    Most of what is not quadratic lies along single parameters, such as an SD, which therefore have terms of their own.
    """

    chart: _Chart
    points: Array
    """As `chart.each` gives them."""
    decay: float
    level: float = 0.0
    weights: Array | None = None
    bulk: float = _BULKS[0]

    @property
    def _series(self) -> Array:
        return (
            self.decay ** (_DEGREES - 2).clip(0)
            * np.where(_DEGREES < 3, 100.0, 1)
            / len(self.chart.free) ** (_DEGREES / 2)
        )

    def _alone(self, each: Array, *, slope: bool = False) -> Array:
        degrees = _DEGREES[3:, None, None]
        return (degrees * each ** (degrees - 1) if slope else each**degrees) * (self.decay ** (degrees / 2 - 1))

    def kernel(self, each: Array) -> Array:
        products = each @ self.chart.whiten @ (self.points @ self.chart.whiten).T
        total = np.full(products.shape, self._series[-1])
        for coefficient in self._series[-2::-1]:
            total *= products
            total += coefficient
        return total + np.hstack(list(self._alone(each))) @ np.hstack(list(self._alone(self.points))).T

    def normal(self, each: Array) -> Array:
        """Return the log density of the mode's normal."""
        return -((each @ self.chart.whiten) ** 2).sum(axis=1) / 2

    def fitted(self, heights: Array, falls: Array) -> tuple["_Interpolant", Array]:
        """Return it with its weights, and its error at each point when that is left out.

        It may miss the more, the further the density `falls` there.
        """
        kernel = self.kernel(self.points)
        kernel[np.diag_indices_from(kernel)] *= 1 + 1e-11
        kernel[np.diag_indices_from(kernel)] += 1e-6 * np.exp(falls.clip(0, 60) / 2)
        root = linalg.lapack.dtrtri(linalg.cholesky(kernel, lower=True, overwrite_a=True), lower=True)[0]
        weights = root @ (heights - heights[0]) @ root
        return _Interpolant(self.chart, self.points, self.decay, heights[0], weights), weights / (root**2).sum(axis=0)

    def __call__(self, each: Array) -> Array:
        pieces = np.array_split(each, 1 + len(each) // 100)
        return self.level + np.concatenate([self.kernel(own) @ self.weights for own in pieces])

    def gradient(self, each: Array) -> Array:
        here, there = each @ self.chart.whiten, self.points @ self.chart.whiten
        slopes = np.polynomial.polynomial.polyval(here @ there.T, self._series[1:] * _DEGREES[1:])
        alone = self._alone(each, slope=True) * (self.weights @ self._alone(self.points))[:, None]
        return (slopes * self.weights @ there) @ self.chart.whiten.T + alone.sum(axis=0)


def _in_bulk(interpolant: _Interpolant, each: Array) -> Array:
    return -2 * interpolant.normal(each) < stats.chi2.ppf(interpolant.bulk, each.shape[1])


class Surrogate(LogDensity):
    """Calls within the bulk go to the interpolant, and the rest to the density that it stands for.

    The interpolant is added to a `coarse` rule, or else to the mode's normal.
    """

    def __init__(self, real: LogDensity, interpolant: _Interpolant, coarse: PerUnit | None) -> None:
        super().__init__(real.space, real.log_likelihood.blocks, priors=real.with_priors)
        self._real, self._interpolant, self._coarse = real, interpolant, coarse

    @property
    def cost(self) -> int:
        return len(self._interpolant.points) + (self._coarse.cost if self._coarse else 0)

    def total(self, values: Array, progress: Stage | None = None) -> Array:
        each, found = self._interpolant.chart.each(values), np.empty(len(values))
        inside = _in_bulk(self._interpolant, each)
        if inside.any():
            base = self._coarse.total(values[inside]) if self._coarse else self._interpolant.normal(each[inside])
            found[inside] = base + self._interpolant(each[inside])
        if not inside.all():
            found[~inside] = self._real.total(values[~inside], progress)
        if progress is not None:
            progress.done += inside.sum()
        return found

    def total_gradient(self, values: Array) -> tuple[Array, Array]:
        chart = self._interpolant.chart
        each, heights, slopes = chart.each(values), np.empty(len(values)), np.zeros(values.shape)
        inside = _in_bulk(self._interpolant, each)
        if inside.any():
            own = each[inside]
            along = self._interpolant.gradient(own)
            if self._coarse:
                heights[inside], slopes[inside] = self._coarse.gradient(values[inside])
            else:
                heights[inside], along = self._interpolant.normal(own), along - own @ chart.whiten @ chart.whiten.T
            heights[inside] += self._interpolant(own)
            slopes[np.ix_(inside, chart.free)] += along * chart.slopes(values[inside])
        if not inside.all():
            heights[~inside], slopes[~inside] = self._real.total_gradient(values[~inside])
        return heights, slopes


def _best(
    space: ParameterSpace, values: Array, noise: Array, heights: Array, coarse: Array | None
) -> tuple[_Interpolant, float]:
    """Return the accurate interpolant with the widest bulk, or else the best one, and its RMS error there."""
    found, falls = [], heights.max() - heights - space.size / 2
    for chart in (_Chart.of(space, power, values, noise) for power in _POWERS):
        for decay in _DECAYS:
            own = _Interpolant(chart, chart.each(values), decay)
            own, errors = own.fitted(heights - (own.normal(own.points) if coarse is None else coarse), falls)
            for bulk in _BULKS[: 2 + (len(values) > _MANY_POINTS)]:
                weights = _in_bulk(own := replace(own, bulk=bulk), own.points) * np.exp(-(falls - 4).clip(0) / 2)
                found.append((own, float(np.sqrt(np.average(errors**2, weights=weights)))))
    return min(found, key=lambda pair: (max(pair[1], _LIMIT), -pair[0].bulk, pair[1]))


def _affordable(rule: PerUnit) -> int:
    """Return how many points are worth interpolating, whose own cost grows as their cube."""
    cost = rule.cost * (5 if rule.is_computed else 1)
    return min(_MOST_POINTS, int(5 * np.sqrt(cost))) * (cost >= _LEAST_COST)


def find_surrogate(
    likelihood: Likelihood, density: LogDensity, mode: Mode, rng: np.random.Generator
) -> Surrogate | None:
    """Return one if a number of evaluations that is worth making gives an accurate one."""
    size = density.size
    count, most = (size + 1) * (size + 2) + 20, _affordable(density.rule_in_use)
    if not mode.converged or count > most:
        return None
    noise, heights, before = np.zeros((1, size)), np.empty(0), np.inf
    with stage("Mapping the likelihood"), np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):
        while True:
            more = count - len(noise)
            noise = np.vstack([noise, rng.standard_normal((more, size)) * rng.uniform(0.8, 1.6, (more, 1))])
            values = density.space.constrain(mode.position + noise @ mode.basis.T)[0]
            heights = np.r_[heights, density.total(values[len(heights) :])]
            interpolant, error = _best(density.space, values, noise, heights, None)
            if error < _LIMIT:
                return Surrogate(density, interpolant, None)
            # At best, the error falls about as the square of the number of points rises.
            if not error * (count / most) ** 2 < _LIMIT or (count > 500 and error > 0.7 * before):
                break
            count, before = min(most, int(1.6 * count)), error
        for coarse in map(likelihood.at, range(likelihood.coarsest, 1)):
            if 2 * coarse.cost < density.rule_in_use.cost:
                interpolant, error = _best(density.space, values, noise, heights, coarse.total(values))
                if error < _LIMIT:
                    return Surrogate(density, interpolant, coarse)
    return None
