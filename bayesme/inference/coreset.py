"""A few of a model's units, standing in for all of them.

Across one posterior, the units' log-likelihoods are combinations of a few functions. So some hundreds of units, with
positive weights, add up to the same as all (a Bayesian coreset). That is the real model on other data, and so has
the real one's shape, however far from normal. The draws are then checked against all the units, tails included.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import Stage, stage
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode
from bayesme.inference.refinement import SPREAD_LIMIT

# In numbers worked on for each draw. Below it all the units are about as quick.
_LEAST_COST = 2500
_MOST_POINTS, _HELD_OUT, _PILOT = 700, 24, 8
_CANDIDATES_A_POINT, _LEAST_CANDIDATES = 4, 1200
# Tighter than the draws' own check, since it is measured near the mode and used everywhere.
_LIMIT, _NEGLIGIBLE = 0.3 * SPREAD_LIMIT, 1e-5
# There is no gain unless there are this many units for each point that is fitted.
_LEAST_SAVING = 2


class Coreset(LogDensity):
    """Calls go to the weighted units; `log_likelihood` remains that of all."""

    def __init__(self, real: LogDensity, units: PerUnit, level: float) -> None:
        super().__init__(real.space, real.log_likelihood.blocks, priors=real.with_priors)
        self._units, self._level = units, level

    @property
    def of_sample(self) -> None:
        """It is as quick as any sample."""

    @property
    def rule_in_use(self) -> PerUnit:
        return self._units

    def total(self, values: Array, progress: Stage | None = None) -> Array:
        return self._level + self._units.total(values, progress=progress)

    def total_gradient(self, values: Array) -> tuple[Array, Array]:
        totals, slopes = self._units.gradient(values)
        return self._level + totals, slopes


def _candidates(pilot: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw units in proportion to how much they vary, which brings in those of a rare kind."""
    keys = np.log(pilot[np.isfinite(pilot).all(axis=1)].var(axis=0) + 1e-300) + rng.gumbel(size=pilot.shape[1])
    return np.sort(np.argpartition(-keys, min(count, len(keys)) - 1)[:count])


def _fitted(each: Array, totals: Array, size: int) -> tuple[Array, float, float]:
    """Return the units' weights, a constant, and the RMS error at the first points, which are held out.

    It may miss the more, the further the likelihood has fallen there.
    """
    trust = 1 / (1 + (np.median(totals) - totals).clip(0) / size)
    share = trust[_HELD_OUT:] ** 2 / (trust[_HELD_OUT:] ** 2).sum()
    means, mean = share @ each[_HELD_OUT:], share @ totals[_HELD_OUT:]
    columns, wanted = (each - means) * trust[:, None], (totals - mean) * trust
    # There will be a unit for each direction that is matched, so those that add next to nothing are left out.
    squares, axes = np.linalg.eigh(columns[_HELD_OUT:] @ columns[_HELD_OUT:].T)
    kept = np.cumsum((wanted[_HELD_OUT:] @ axes) ** 2) > len(axes) * _NEGLIGIBLE**2
    axes = axes[:, kept] / squares[kept].clip(1e-16 * squares[-1]) ** 0.25
    weights = nnls(axes.T @ columns[_HELD_OUT:], wanted[_HELD_OUT:] @ axes, maxiter=20 * len(totals))[0]
    errors = wanted[:_HELD_OUT] - columns[:_HELD_OUT] @ weights
    return weights, float(mean - means @ weights), float(np.sqrt(np.mean(errors**2)))


def find_coreset(density: LogDensity, mode: Mode, rng: np.random.Generator) -> Coreset | None:
    """Return one if far fewer units than all give an accurate likelihood."""
    rule, size = density.log_likelihood, density.size
    count, most = min(10 * size, 5 * size + 130), min(_MOST_POINTS, rule.size // _LEAST_SAVING)
    if rule.is_computed or rule.cost < _LEAST_COST or count > most:
        return None

    def around(number: int) -> Array:
        noise = rng.standard_normal((number, size)) * rng.uniform(0.8, 1.8, (number, 1))
        return density.space.constrain(mode.position + noise @ mode.basis.T)[0]

    with stage("Mapping the likelihood"), np.errstate(all="ignore"), suppress(ValueError, RuntimeError):
        values, before = around(_PILOT), np.inf
        pilot = rule(values)
        totals = pilot.sum(axis=1)
        while True:
            more = around(count + _HELD_OUT - len(values))
            values, totals = np.vstack([values, more]), np.r_[totals, rule.total(more)]
            values, totals = values[np.isfinite(totals)], totals[np.isfinite(totals)]
            chosen = _candidates(pilot, max(_LEAST_CANDIDATES, _CANDIDATES_A_POINT * count), rng)
            weights, level, error = _fitted(rule.only(chosen)(values), totals, size)
            if error < _LIMIT:
                return Coreset(density, rule.only(chosen[weights > 0], weights[weights > 0]), level)
            if count == most or not error < min(0.3 * before, 300 * _LIMIT):
                break
            count, before = min(most, int(1.6 * count)), error
    return None
