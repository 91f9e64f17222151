"""The Monte Carlo likelihood of Liu, McMahan and Gallagher: members drawn once, and reweighted for any parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, logsumexp

from bayesme.base.arrays import Array
from bayesme.base.threads import in_threads
from bayesme.engine.pools.batch import PoolBatch
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.named_assay import NamedAssay

_CELLS = 200_000


@dataclass(frozen=True)
class Draws:
    """Draws for a few pools of one size. Parameter vectors are the coefficients, then the family's `keys`."""

    family: Continuous
    design: Array
    """(pools, members, columns and the offset)."""
    people: Array
    """(pools, members, draws)."""
    log_base: Array
    """(pools, draws): a draw's log weight, less its members' log density."""

    def at(self, values: Array) -> tuple[Array, dict[str, float]]:
        return _unpack(self.family, self.design, values)

    def weights(self, values: Array) -> tuple[Array, Array]:
        """Each pool's log-likelihood, and its draws' weights, which sum to one."""
        log_weights = self.family.log_kernel(self.people, *self.at(values)).sum(axis=1) + self.log_base
        total = logsumexp(log_weights, axis=1)
        return total - np.log(log_weights.shape[1]), np.exp(log_weights - total[:, None])

    def scores(self, values: Array) -> Array:
        """(pools, parameters, draws): as if each draw's members had been measured."""
        slopes, *shapes = self.family.scores(self.people, *self.at(values))
        coefficients = self.design[:, :, :-1].transpose(0, 2, 1) @ slopes
        return np.concatenate([coefficients, *(score.sum(axis=1, keepdims=True) for score in shapes)], axis=1)


def _unpack(family: Continuous, design: Array, values: Array) -> tuple[Array, dict[str, float]]:
    count = design.shape[2] - 1
    return (design @ [*values[:count], 1])[:, :, None], dict(zip(family.keys, values[count:], strict=True))


def _named_errors(
    group: PoolBatch, own: slice, fixed: Mapping[str, float], count: int, seed: list[int]
) -> Array | None:
    """Draw assay errors that are not normal, as (pools, draws)."""
    if not isinstance(assay := group.expression.assay, NamedAssay):
        return None
    settings = {
        key: fixed[assay.parameter(key)] if key in assay.learned else group.data[f"0_{key}"][own, None]
        for key in assay.keys
    }
    return assay.amount.amounts(settings, (len(group.pools[own]), count), np.random.default_rng(seed))


def _draw(
    group: PoolBatch,
    own: slice,
    errors: Array | None,
    values: Array,
    noise: float,
    count: int,
    rng: np.random.Generator,
) -> Draws:
    family, design = group.expression.family, group.data["design"][own]
    share, size = group.data["share"][own][:, :, None], design.shape[1]
    reading, sd = group.data["reading"][own, None], noise * group.data["sd"][own, None]
    predictor, shape = _unpack(family, design, values)
    people = family.draw(np.broadcast_to(predictor, (len(design), size, count)), shape, rng)
    total, log_base = reading + np.zeros(count), np.zeros((len(design), count))
    if errors is not None:
        total = group.data["0_reading"][own, None] - errors
        if family.on_log_scale:
            log_base, total = np.where(total > 0, 0, -np.inf), np.where(total > 0, total, sd)
    elif group.expression.noisy and family.on_log_scale:
        # Only errors that leave the pool positive.
        log_base = log_base + log_ndtr(reading / sd)
        total = stats.truncnorm.rvs(-reading / sd, np.inf, reading, sd, total.shape, random_state=rng)
    elif group.expression.noisy:
        total = rng.normal(total, sd)
    if not family.on_log_scale:
        # All are drawn but the first, who makes up the reading.
        people[:, 0] += (total - (share * people).sum(axis=1)) / share[:, 0]
        drawn = family.log_kernel(people[:, 1:], predictor[:, 1:], shape).sum(axis=1)
        return Draws(family, design, people, log_base - np.log(share[:, 0]) - drawn)
    # All are drawn and rescaled to the reading, so the weight is the density of the pool given their proportions.
    people *= (total / (share * people).sum(axis=1))[:, None]
    log_base += np.subtract(*family.log_overall(people, predictor, shape, axis=1)) - np.log(total)
    return Draws(family, design, people, log_base - family.log_kernel(people, predictor, shape).sum(axis=1))


def draw_samples(
    groups: Sequence[PoolBatch], values: Array, fixed: Mapping[str, float], count: int, seed: int
) -> Iterator[Draws]:
    """`count` draws for each pool at the parameter `values`. The assay error's parameters are among the `fixed`."""
    tasks = []
    for group in groups:
        step = max(1, _CELLS // (count * group.members.shape[1]))
        tasks += [(group, slice(first, first + step)) for first in range(0, len(group.pools), step)]
    # PyMC draws these, which it cannot do in threads.
    errors = [_named_errors(*task, fixed, count, [seed, number, 1]) for number, task in enumerate(tasks)]

    def work(number: int) -> Draws:
        rng = np.random.default_rng([seed, number])
        return _draw(*tasks[number], errors[number], values, fixed.get("error_sd", 1.0), count, rng)

    return in_threads(work, range(len(tasks)))


@dataclass(frozen=True)
class MonteCarloLikelihood:
    samples: Sequence[Draws]

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood, and each pool's gradient, as (pools, parameters)."""

        def work(sample: Draws) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                heights, weights = sample.weights(values)
                return heights.sum(), (sample.scores(values) @ weights[:, :, None])[:, :, 0]

        heights, gradients = zip(*in_threads(work, self.samples), strict=True)
        return float(sum(heights)), np.vstack(gradients)

    def information(self, values: Array, basis: Array) -> Array:
        """Minus the Hessian along the columns of `basis`. This is also Louis's observed information."""
        slopes = [self(values - step)[1].sum(axis=0) - self(values + step)[1].sum(axis=0) for step in 0.01 * basis.T]
        along = np.array(slopes) @ basis / 0.02
        return (along + along.T) / 2

    def gradient_noise(self, values: Array, basis: Array) -> tuple[Array, float]:
        """The gradient's Monte Carlo covariance along `basis`, and the fewest effective draws in any pool.

        Pools are drawn independently, so it is summed one pool at a time.
        """
        covariance, fewest = np.zeros((basis.shape[1],) * 2), np.inf
        for sample in self.samples:
            weights, scores = sample.weights(values)[1], basis.T @ sample.scores(values)
            influences = (scores - scores @ weights[:, :, None]) * weights[:, None]
            covariance += (influences @ influences.transpose(0, 2, 1)).sum(axis=0)
            fewest = min(fewest, float(1 / (weights**2).sum(axis=1).max()))
        return covariance, fewest
