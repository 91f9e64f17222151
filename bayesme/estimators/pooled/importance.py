"""The Monte Carlo likelihood of Liu, McMahan and Gallagher: members drawn once, and reweighted for any parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, logsumexp

from bayesme.base.arrays import Array
from bayesme.base.threads import in_threads
from bayesme.engine.placing.common_factor import log_common_factor
from bayesme.engine.pools.batch import PoolBatch
from bayesme.estimators.differences import derivative_along
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.named_assay import NamedAssay

# The most members times draws that one thread works on at once.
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

    def weights(self, values: Array) -> tuple[Array, Array]:
        """Return each pool's log-likelihood, and its draws' importance weights, which sum to one."""
        predictor, shape = _predictor_and_shape(self.family, self.design, values)
        log_weights = self.family.log_kernel(self.people, predictor, shape).sum(axis=1) + self.log_base
        log_total = logsumexp(log_weights, axis=1)
        return log_total - np.log(log_weights.shape[1]), np.exp(log_weights - log_total[:, None])

    def scores(self, values: Array) -> Array:
        """Return (pools, parameters, draws): the scores as if each draw's members had been measured."""
        predictor, shape = _predictor_and_shape(self.family, self.design, values)
        in_predictor, *in_shapes = self.family.scores(self.people, predictor, shape)
        in_coefficients = self.design[:, :, :-1].transpose(0, 2, 1) @ in_predictor
        return np.concatenate([in_coefficients, *(score.sum(axis=1, keepdims=True) for score in in_shapes)], axis=1)


def _predictor_and_shape(family: Continuous, design: Array, values: Array) -> tuple[Array, dict[str, float]]:
    """Return the linear predictor, as (pools, members, 1), and the family's other parameters by key."""
    count = design.shape[2] - 1
    predictor = design @ [*values[:count], 1]
    return predictor[:, :, None], dict(zip(family.keys, values[count:], strict=True))


def _named_errors(
    batch: PoolBatch, pools: slice, fixed: Mapping[str, float], count: int, seed: list[int]
) -> Array | None:
    """Draw assay errors that are not normal, as (pools, draws). Return None for any other assay."""
    assay = batch.expression.assay
    if not isinstance(assay, NamedAssay):
        return None
    settings = {
        key: fixed[assay.parameter(key)] if key in assay.learned else batch.data[f"0_{key}"][pools, None]
        for key in assay.keys
    }
    return assay.amount.amounts(settings, (len(batch.units[pools]), count), np.random.default_rng(seed))


def _true_pool_values(
    batch: PoolBatch, pools: slice, errors: Array | None, error_sd: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return draws of each pool's value without assay error, and their log weights; both are (pools, draws)."""
    must_be_positive = batch.expression.family.on_log_scale
    reading = batch.data["reading"][pools, None]
    sd = error_sd * batch.data["sd"][pools, None]
    true = reading + np.zeros(count)
    log_weights = np.zeros(true.shape)
    if errors is not None:
        true = batch.data["0_reading"][pools, None] - errors
        if must_be_positive:
            # An impossible draw has no weight, and any positive number can stand in its place.
            log_weights = np.where(true > 0, 0, -np.inf)
            true = np.where(true > 0, true, sd)
    elif batch.expression.noisy and must_be_positive:
        # Only errors that leave the pool positive are drawn.
        log_weights = log_weights + log_ndtr(reading / sd)
        true = stats.truncnorm.rvs(-reading / sd, np.inf, reading, sd, true.shape, random_state=rng)
    elif batch.expression.noisy:
        true = rng.normal(true, sd)
    return true, log_weights


def _draw(
    batch: PoolBatch,
    pools: slice,
    errors: Array | None,
    values: Array,
    error_sd: float,
    count: int,
    rng: np.random.Generator,
) -> Draws:
    """Return `count` draws of the members of some `pools`, each of which agrees with its pool's reading."""
    family = batch.expression.family
    design = batch.data["design"][pools]
    share = batch.data["share"][pools][:, :, None]
    predictor, shape = _predictor_and_shape(family, design, values)
    people = family.draw(np.broadcast_to(predictor, (*design.shape[:2], count)), shape, rng)
    pool_values, log_base = _true_pool_values(batch, pools, errors, error_sd, count, rng)
    drawn_values = (share * people).sum(axis=1)
    if not family.on_log_scale:
        # All are drawn but the first, who makes up the reading.
        people[:, 0] += (pool_values - drawn_values) / share[:, 0]
        log_proposal = family.log_kernel(people[:, 1:], predictor[:, 1:], shape).sum(axis=1)
        return Draws(family, design, people, log_base - np.log(share[:, 0]) - log_proposal)
    # All are drawn and rescaled to the reading, so the weight is the density of the pool given their proportions.
    people *= (pool_values / drawn_values)[:, None]
    log_base += np.subtract(*log_common_factor(family, people, predictor, shape, axis=1)) - np.log(pool_values)
    return Draws(family, design, people, log_base - family.log_kernel(people, predictor, shape).sum(axis=1))


def draw_samples(
    batches: Sequence[PoolBatch], values: Array, fixed: Mapping[str, float], count: int, seed: int
) -> Iterator[Draws]:
    """Yield `count` draws for each pool at the parameter `values`. The assay error's parameters are among `fixed`."""
    tasks = []
    for batch in batches:
        size = max(1, _CELLS // (count * batch.pool_size))
        tasks += [(batch, slice(first, first + size)) for first in range(0, len(batch.units), size)]
    # PyMC draws these, which it cannot do in threads.
    errors = [_named_errors(*task, fixed, count, [seed, number, 1]) for number, task in enumerate(tasks)]

    def draw(number: int) -> Draws:
        batch, pools = tasks[number]
        rng = np.random.default_rng([seed, number])
        return _draw(batch, pools, errors[number], values, fixed.get("error_sd", 1.0), count, rng)

    return in_threads(draw, range(len(tasks)))


@dataclass(frozen=True)
class MonteCarloLikelihood:
    samples: Sequence[Draws]

    def __call__(self, values: Array) -> tuple[float, Array]:
        """Return the log-likelihood, and each pool's gradient, as (pools, parameters)."""

        def evaluate(sample: Draws) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                by_pool, weights = sample.weights(values)
                return by_pool.sum(), (sample.scores(values) @ weights[:, :, None])[:, :, 0]

        log_likelihoods, gradients = zip(*in_threads(evaluate, self.samples), strict=True)
        return float(sum(log_likelihoods)), np.vstack(gradients)

    def _gradient(self, values: Array) -> Array:
        return self(values)[1].sum(axis=0)

    def information(self, values: Array, basis: Array) -> Array:
        """Return minus the Hessian along the columns of `basis`. This is also Louis's observed information."""
        hessian = np.array([derivative_along(self._gradient, values, direction, 0.01) for direction in basis.T]) @ basis
        return -(hessian + hessian.T) / 2

    def gradient_noise(self, values: Array, basis: Array) -> tuple[Array, float]:
        """Return the gradient's Monte Carlo covariance along `basis`, and the fewest effective draws in any pool.

        Pools are drawn independently, so the covariance is summed one pool at a time.
        """
        covariance = np.zeros((basis.shape[1], basis.shape[1]))
        fewest_draws = np.inf
        for sample in self.samples:
            weights = sample.weights(values)[1]
            scores = basis.T @ sample.scores(values)
            influences = (scores - scores @ weights[:, :, None]) * weights[:, None]
            covariance += (influences @ influences.transpose(0, 2, 1)).sum(axis=0)
            fewest_draws = min(fewest_draws, float(1 / (weights**2).sum(axis=1).max()))
        return covariance, fewest_draws
