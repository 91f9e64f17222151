"""Draw each person's value, given the parameters and the pool's assays.

Where a reading is exact, members are drawn and moved to it. For a Gaussian that is an exact draw, and for a positive
family it is after a rejection step. The rest get a short Markov chain for each posterior draw and pool. Two kinds of
move pass value between members and keep the pool's mean; with error, a third moves the mean.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import CHUNK
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.progress import stage
from bayesme.base.threads import in_threads
from bayesme.engine.batching import DrawsByRow
from bayesme.engine.placing.common_factor import log_common_factor
from bayesme.engine.pools.batch import PoolBatch
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.model.families.family import Continuous
from bayesme.model.families.student_t import StudentT

SWEEPS = 30
_MOST_REJECTIONS = 100
_EVERYONE = slice(None)

type OfPoolValues = Callable[[Array], Array]
"""A log density as a function of pools' true values, both shaped as (draws, pools)."""
type Tilt = Callable[[slice, Array], OfPoolValues]
"""For some draws and pools, the log-likelihood of any outcome as a function of their true values."""


@lru_cache(maxsize=32)
def _assay_function(expression: PoolLogLikelihood, columns: tuple[str, ...], learned: tuple[str, ...]) -> NumpyFunction:
    """Return a function from true values of (draws, pools) to the assays' log density and the SD of their noise."""
    true = pt.dmatrix()
    row = {name: pt.dvector() for name in columns} | {"excess": pt.dmatrix()}
    values = {name: pt.dcol() for name in learned}
    assays = expression.assays(values, row)
    _, noise = assays.as_normal()
    return NumpyFunction([true, *row.values(), *values.values()], [assays.log_density(true), noise])


class _Chains:
    """A Metropolis chain for each draw and pool. Arrays are (members, draws, pools).

    `sigma` has the axis of members only if it differs between them.
    """

    def __init__(
        self, family: Continuous, predictor: Array, share: Array, shape: Mapping[str, Array], rng: np.random.Generator
    ) -> None:
        self.family = family
        self.predictor = predictor
        self.share = share
        self.shape = shape
        self.rng = rng
        self.uneven = shape["sigma"].ndim == predictor.ndim
        self.sigma = shape["sigma"].mean(axis=0) if self.uneven else shape["sigma"]
        self.parts = self._fresh_parts(_EVERYONE)
        """Each member's share times their value. A pool's parts add up to its true value."""

    def _shape(self, members: Array | slice) -> Mapping[str, Array]:
        return {**self.shape, "sigma": self.shape["sigma"][members]} if self.uneven else self.shape

    def _fresh_parts(self, members: Array | slice) -> Array:
        return self.share[members] * self.family.draw(self.predictor[members], self._shape(members), self.rng)

    def _log_density(self, parts: Array, members: Array | slice) -> Array:
        return self.family.log_kernel(parts / self.share[members], self.predictor[members], self._shape(members))

    def _accepts(self, log_ratio: Array) -> Array:
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)

    def _steps(self, shape: tuple[int, ...]) -> Array:
        """Draw normal steps, of a size that itself varies, since no one size suits every pool."""
        return self.rng.standard_normal(shape) * self.rng.choice([0.4, 1.2, 3], shape)

    def moved_to(self, total: Array) -> Array:
        """Return the parts, scaled or shifted so that they add up to `total`."""
        current = self.parts.sum(axis=0)
        if self.family.on_log_scale:
            return self.parts * (total / current)
        variances = (self.share * self.shape["sigma"] if self.uneven else self.share) ** 2
        return self.parts + variances / variances.sum(axis=0) * (total - current)

    def exchange(self) -> None:
        """Pair the members at random, and pass value within each pair."""
        order = self.rng.permutation(len(self.parts))
        pair_count = len(order) // 2
        first = order[:pair_count]
        second = order[len(order) - pair_count :]
        first_parts, second_parts = self.parts[first], self.parts[second]
        pair_totals = first_parts + second_parts

        # Redraw the first of each pair, the second making up the rest.
        new_first = self._fresh_parts(first)
        new_second = pair_totals - new_first
        accepted = self._accepts(self._log_density(new_second, second) - self._log_density(second_parts, second))
        first_parts = np.where(accepted, new_first, first_parts)
        second_parts = np.where(accepted, new_second, second_parts)

        # Then take a step of a random walk.
        steps = self.sigma * self._steps(first_parts.shape)
        if self.family.on_log_scale:
            log_odds = np.log(first_parts / second_parts) + 1.5 * steps
            new_first = pair_totals * expit(log_odds)
            new_second = pair_totals * expit(-log_odds)
            log_ratio = np.log(new_first / first_parts * new_second / second_parts)
        else:
            new_first = first_parts + steps * np.minimum(self.share[first], self.share[second])
            new_second = pair_totals - new_first
            log_ratio = 0.0
        log_ratio += self._log_density(new_first, first) + self._log_density(new_second, second)
        log_ratio = log_ratio - self._log_density(first_parts, first) - self._log_density(second_parts, second)
        accepted = self._accepts(log_ratio)
        self.parts[first] = np.where(accepted, new_first, first_parts)
        self.parts[second] = np.where(accepted, new_second, second_parts)

    def move_totals(self, log_likelihood: OfPoolValues, noise: Array) -> None:
        """Move each pool's true value twice: by about its own spread, and by about the assays' `noise`."""
        total = self.parts.sum(axis=0)
        spread = self.sigma * np.sqrt((self.share**2).sum(axis=0))
        for step_size in (spread, noise):
            steps = self._steps(total.shape)
            if self.family.on_log_scale:
                steps *= step_size
                new_total = total * np.exp(steps)
                log_ratio = len(self.parts) * steps
            else:
                new_total = total + step_size * steps
                log_ratio = np.zeros(total.shape)
            new_parts = self.moved_to(new_total)
            log_ratio += (self._log_density(new_parts, _EVERYONE) - self._log_density(self.parts, _EVERYONE)).sum(
                axis=0
            )
            accepted = self._accepts(log_ratio + log_likelihood(new_total) - log_likelihood(total))
            self.parts = np.where(accepted, new_parts, self.parts)
            total = np.where(accepted, new_total, total)


def _by_rejection(chains: _Chains, total: Array) -> Array:
    """Set the members of most draws and pools, and return a mask of the rest, which are far from their mean."""

    def flattened(array: Array) -> Array:
        """Merge the axes of draws and pools."""
        member_axis = array.shape[:-2]
        return np.broadcast_to(array, (*member_axis, *total.shape)).reshape(*member_axis, -1)

    family = chains.family
    parts = chains.parts.reshape(len(chains.parts), -1)
    pending = np.arange(total.size)
    predictor, share, sigma, target = map(flattened, (chains.predictor, chains.share, chains.shape["sigma"], total))
    for attempt in range(_MOST_REJECTIONS):
        members = parts / share if attempt == 0 else family.draw(predictor, {"sigma": sigma}, chains.rng)
        members *= target / (share * members).sum(axis=0)
        _, shortfall = log_common_factor(family, members, predictor, {"sigma": sigma}, axis=0)
        accepted = shortfall < chains.rng.standard_exponential(len(pending))
        parts[:, pending[accepted]] = (share * members).compress(accepted, axis=1)
        predictor, share, sigma, target, pending = (
            array.compress(~accepted, axis=-1) for array in (predictor, share, sigma, target, pending)
        )
        if len(pending) == 0 or (len(pending) > 500 and accepted.mean() < 0.01):
            break
    chains.parts = parts.reshape(chains.parts.shape)
    unsettled = np.zeros(total.size, dtype=bool)
    unsettled[pending] = True
    return unsettled.reshape(total.shape)


def _condition_on_total(chains: _Chains, total: Array) -> None:
    """Turn parts that were merely moved to `total` into a draw given it."""
    family = chains.family
    if isinstance(family, StudentT) or (chains.uneven and family.on_log_scale):
        unsettled = np.ones(total.shape, dtype=bool)
    elif family.on_log_scale:
        unsettled = _by_rejection(chains, total)
    else:
        return
    if not unsettled.any():
        return
    predictor = np.broadcast_to(chains.predictor, chains.parts.shape)[:, unsettled]
    share = np.broadcast_to(chains.share, chains.parts.shape)[:, unsettled]
    shape = {}
    for key in family.keys:
        parameter = chains.shape[key]
        shape[key] = np.broadcast_to(parameter, (*parameter.shape[:-2], *total.shape))[..., unsettled]
    remaining = _Chains(family, predictor, share, shape, chains.rng)
    remaining.parts = remaining.moved_to(total[unsettled])
    for _ in range(SWEEPS):
        remaining.exchange()
    chains.parts[:, unsettled] = remaining.parts


@dataclass(frozen=True)
class _Task:
    """Some of a batch's pools, at some of the draws."""

    batch: PoolBatch
    which_pools: slice
    which_draws: slice


def _prior_chains(task: _Task, values: Mapping[str, Array], shift: Array | float, rng: np.random.Generator) -> _Chains:
    """Return chains that start from the members' distribution before the assays. `values` are each (draws, 1)."""
    expression, data = task.batch.expression, task.batch.data
    sigma = values[expression.scale]
    offset_coefficient = np.ones(len(sigma))
    coefficients = np.column_stack([*(values[name] for name in expression.coefficients), offset_coefficient])
    predictor = coefficients @ data["design"][task.which_pools].transpose(1, 2, 0) + shift
    if expression.spread:
        slopes = np.column_stack([values[name] for name in expression.spread])
        log_ratios = slopes @ data["spread"][task.which_pools].transpose(1, 2, 0)
        sigma = sigma * np.exp(log_ratios if expression.uneven else log_ratios[0, :, :1])
    share = data["share"][task.which_pools].T[:, None]
    return _Chains(expression.family, predictor, share, {**values, "sigma": sigma}, rng)


def _noisy_assays(task: _Task, values: Mapping[str, Array], totals: Array) -> tuple[OfPoolValues, Array]:
    """Return the assays' log density as a function of true values shaped as `totals`, and the SD of their noise."""
    batch, assay = task.batch, task.batch.expression.assay
    by_member = ("design", "share", "spread")
    summary = {name: array[task.which_pools] for name, array in batch.data.items() if name not in by_member}
    learned = [assay.parameter(key) for key in assay.learned]
    if assay.processing:
        learned.append("processing_sd")
    function = _assay_function(batch.expression, tuple(summary), tuple(learned))
    given = [*summary.values(), batch.excess, *(values[name] for name in learned)]
    _, noise = function(totals, *given)
    return lambda total: function(total, *given)[0], noise


def _draw_members(
    task: _Task, values: Mapping[str, Array], shift: Array | float, tilt: OfPoolValues | None, rng: np.random.Generator
) -> Array:
    """Return the members' values, as (members, draws, pools)."""
    expression, size = task.batch.expression, task.batch.pool_size
    positive = expression.family.on_log_scale
    chains = _prior_chains(task, values, shift, rng)
    prior_totals = chains.parts.sum(axis=0)
    mark = task.batch.data["reading" if expression.observed else "limit"][task.which_pools]
    side = 1 if expression.is_above else -1
    start = mark + 0 * prior_totals
    if not expression.observed:
        start += side * np.maximum(side * (prior_totals - mark), 1e-9 * np.abs(mark))
    if positive:
        start = np.where(start > 0, start, prior_totals / 4)
    chains.parts = chains.moved_to(start)
    if expression.exact:
        if size > 1:
            _condition_on_total(chains, start)
        return chains.parts / chains.share

    if expression.noisy:
        log_assays, noise = _noisy_assays(task, values, prior_totals)
        if positive:
            noise = noise / np.maximum(mark, noise)
    else:
        noise = chains.sigma / 5 / np.sqrt(size)

    def log_likelihood(total: Array) -> Array:
        # With no noise, all that is known is that the true value is beyond the limit.
        log_density = log_assays(total) if expression.noisy else np.where(side * (total - mark) >= 0, 0.0, -np.inf)
        return log_density if tilt is None else log_density + tilt(total)

    for _ in range(SWEEPS):
        if size > 1:
            chains.exchange()
        chains.move_totals(log_likelihood, noise)
    return chains.parts / chains.share


def _split_into_tasks(batch: PoolBatch, draw_count: int) -> list[_Task]:
    pool_count, size = batch.rows.shape
    # Rejection soon leaves few, so it starts with more.
    by_rejection = batch.expression.exact and batch.expression.family.on_log_scale
    cells = CHUNK // (2 if by_rejection else 16)
    pools_at_once = min(pool_count, max(1, cells // size))
    draws_at_once = max(1, cells // (pools_at_once * size))
    return [
        _Task(batch, slice(first_pool, first_pool + pools_at_once), slice(first_draw, first_draw + draws_at_once))
        for first_pool in range(0, pool_count, pools_at_once)
        for first_draw in range(0, draw_count, draws_at_once)
    ]


def draw_people(
    variable: str,
    batches: Sequence[PoolBatch],
    names: Sequence[str],
    draws: Array,
    seed: int,
    shift: Array | None = None,
    tilt: Tilt | None = None,
) -> dict[str, Array]:
    """Draw each person's value of the pooled `variable`, as (draws, people) under that name.

    `shift` is what group effects add to each pool's predictor, as (draws, pools).
    """
    tasks = [task for batch in batches for task in _split_into_tasks(batch, len(draws))]

    def work(number: int) -> Array:
        task = tasks[number]
        pools = task.batch.units[task.which_pools]
        values = dict(zip(names, draws[task.which_draws].T[:, :, None], strict=True))
        task_shift = 0.0 if shift is None else shift[task.which_draws][:, pools]
        task_tilt = None if tilt is None else tilt(task.which_draws, pools)
        with np.errstate(all="ignore"):
            return _draw_members(task, values, task_shift, task_tilt, np.random.default_rng([seed, number]))

    people = DrawsByRow([variable], len(draws), sum(batch.rows.size for batch in batches))
    with stage("Drawing each person's value", len(tasks)) as progress:
        for task, members in zip(tasks, in_threads(work, range(len(tasks))), strict=True):
            people.put(task.which_draws, task.batch.rows[task.which_pools], members.transpose(1, 0, 2)[:, None])
            progress.done += 1
    return people.by_variable()
