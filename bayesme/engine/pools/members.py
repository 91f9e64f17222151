"""Draw each person's value, given the parameters and the pool's assays.

Where a reading is exact, members are drawn and moved to it. For a Gaussian that is an exact draw, and for a positive
family it is after a rejection step. The rest get a short Markov chain for each posterior draw and pool. Two kinds of
move pass value between members and keep the pool's mean; with error, a third moves the mean.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import CHUNK
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.progress import stage
from bayesme.base.threads import in_threads
from bayesme.engine.pools.batch import PoolBatch
from bayesme.engine.pools.likelihood import PoolLogLikelihood
from bayesme.model.families.family import Continuous
from bayesme.model.families.student_t import StudentT

SWEEPS = 30
_MOST_REJECTIONS = 100

type Tilt = Callable[[slice, Array], Callable[[Array], Array]]
"""For some draws and pools, the log-likelihood of any outcome as a function of their true values."""


@lru_cache(maxsize=32)
def _assay_function(expression: PoolLogLikelihood, columns: tuple[str, ...], learned: tuple[str, ...]) -> NumpyFunction:
    """From true values of (draws, pools) to the assays' log density and the SD of their noise."""
    true, row = pt.dmatrix(), {**{name: pt.dvector() for name in columns}, "excess": pt.dmatrix()}
    values = {name: pt.dcol() for name in learned}
    assays = expression.assays(values, row)
    return NumpyFunction([true, *row.values(), *values.values()], [assays.log_density(true), assays.as_normal()[1]])


class _Chains:
    """Arrays are (members, draws, pools). `parts` holds each member's share times their value.

    `sigma` has the axis of members only if it differs between them.
    """

    def __init__(
        self, family: Continuous, predictor: Array, share: Array, shape: Mapping[str, Array], rng: np.random.Generator
    ) -> None:
        self.family, self.predictor, self.share, self.shape, self.rng = family, predictor, share, shape, rng
        self.uneven = shape["sigma"].ndim == predictor.ndim
        self.sigma = shape["sigma"].mean(axis=0) if self.uneven else shape["sigma"]
        self.parts = self._fresh(slice(None))

    def _shape(self, who: Array | slice) -> Mapping[str, Array]:
        return {**self.shape, "sigma": self.shape["sigma"][who]} if self.uneven else self.shape

    def _fresh(self, who: Array | slice) -> Array:
        return self.share[who] * self.family.draw(self.predictor[who], self._shape(who), self.rng)

    def _height(self, parts: Array, who: Array | slice) -> Array:
        return self.family.log_kernel(parts / self.share[who], self.predictor[who], self._shape(who))

    def _accepts(self, log_ratio: Array) -> Array:
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)

    def _steps(self, shape: tuple[int, ...]) -> Array:
        """Normal steps, of a size that itself varies, since no one size suits every pool."""
        return self.rng.standard_normal(shape) * self.rng.choice([0.4, 1.2, 3], shape)

    def moved_to(self, total: Array) -> Array:
        now = self.parts.sum(axis=0)
        if self.family.on_log_scale:
            return self.parts * (total / now)
        variances = (self.share * self.shape["sigma"] if self.uneven else self.share) ** 2
        return self.parts + variances / variances.sum(axis=0) * (total - now)

    def exchange(self) -> None:
        """Pair the members at random. First redraw one of each pair, the other making up the rest; then nudge."""
        order = self.rng.permutation(len(self.parts))
        first, second = order[: len(order) // 2], order[len(order) - len(order) // 2 :]
        own, other = self.parts[first], self.parts[second]
        both, fresh = own + other, self._fresh(first)
        taken = self._accepts(self._height(both - fresh, second) - self._height(other, second))
        own, other = np.where(taken, fresh, own), np.where(taken, both - fresh, other)

        steps = self.sigma * self._steps(own.shape)
        if self.family.on_log_scale:
            log_odds = np.log(own / other) + 1.5 * steps
            new, rest = both * expit(log_odds), both * expit(-log_odds)
            log_ratio = np.log(new / own * rest / other)
        else:
            new = own + steps * np.minimum(self.share[first], self.share[second])
            rest, log_ratio = both - new, 0.0
        log_ratio += self._height(new, first) + self._height(rest, second)
        taken = self._accepts(log_ratio - self._height(own, first) - self._height(other, second))
        self.parts[first], self.parts[second] = np.where(taken, new, own), np.where(taken, rest, other)

    def shift(self, assays: Callable[[Array], Array], noise: Array) -> None:
        """Move the pool's mean, by about its own spread or the assays', whichever is tried."""
        total, everyone = self.parts.sum(axis=0), slice(None)
        spread = self.sigma * np.sqrt((self.share**2).sum(axis=0))
        for size in (spread, noise):
            steps = self._steps(total.shape)
            if self.family.on_log_scale:
                steps *= size
                new, log_ratio = total * np.exp(steps), len(self.parts) * steps
            else:
                new, log_ratio = total + size * steps, 0 * steps
            parts = self.moved_to(new)
            log_ratio += (self._height(parts, everyone) - self._height(self.parts, everyone)).sum(axis=0)
            taken = self._accepts(log_ratio + assays(new) - assays(total))
            self.parts, total = np.where(taken, parts, self.parts), np.where(taken, new, total)


def _by_rejection(chains: _Chains, total: Array) -> Array:
    """Set the members of most draws and pools. Returns a mask of the rest, which are far from their mean."""
    family, size = chains.family, len(chains.parts)
    parts, pending = chains.parts.reshape(size, -1), np.arange(total.size)
    predictor, share, sigma, wanted = (
        np.broadcast_to(own, (*own.shape[:-2], *total.shape)).reshape(*own.shape[:-2], -1)
        for own in (chains.predictor, chains.share, chains.shape["sigma"], total)
    )
    for attempt in range(_MOST_REJECTIONS):
        members = family.draw(predictor, {"sigma": sigma}, chains.rng) if attempt else parts / share
        members *= wanted / (share * members).sum(axis=0)
        shortfall = family.log_overall(members, predictor, {"sigma": sigma}, axis=0)[1]
        taken = shortfall < chains.rng.standard_exponential(len(pending))
        parts[:, pending[taken]] = (share * members).compress(taken, axis=1)
        predictor, share, sigma, wanted, pending = (
            own.compress(~taken, axis=-1) for own in (predictor, share, sigma, wanted, pending)
        )
        if not len(pending) or (len(pending) > 500 and taken.mean() < 0.01):
            break
    chains.parts = parts.reshape(chains.parts.shape)
    left = np.zeros(total.size, dtype=bool)
    left[pending] = True
    return left.reshape(total.shape)


def _given_total(chains: _Chains, total: Array) -> None:
    if isinstance(chains.family, StudentT) or (chains.uneven and chains.family.on_log_scale):
        left = np.ones(total.shape, dtype=bool)
    elif chains.family.on_log_scale:
        left = _by_rejection(chains, total)
    else:
        return
    if left.any():
        predictor, share = (
            np.broadcast_to(own, chains.parts.shape)[:, left] for own in (chains.predictor, chains.share)
        )
        given = {key: chains.shape[key] for key in chains.family.keys}
        shape = {key: np.broadcast_to(own, (*own.shape[:-2], *left.shape))[..., left] for key, own in given.items()}
        rest = _Chains(chains.family, predictor, share, shape, chains.rng)
        rest.parts = rest.moved_to(total[left])
        for _ in range(SWEEPS):
            rest.exchange()
        chains.parts[:, left] = rest.parts


def _draw_group(
    group: PoolBatch,
    own: slice,
    names: Sequence[str],
    draws: Array,
    shift: Array | float,
    tilt: Callable[[Array], Array | float],
    rng: np.random.Generator,
) -> Array:
    """(members, draws, pools), for some of the group's pools."""
    expression, family = group.expression, group.expression.family
    values = dict(zip(names, draws.T[:, :, None], strict=True))
    values["sigma"] = values[expression.scale]
    row = {name: array[own] for name, array in group.data.items()}
    design, share = row.pop("design"), row.pop("share").T[:, None]
    coefficients = np.column_stack([*(values[name] for name in expression.coefficients), np.ones(len(draws))])
    if expression.spread:
        slopes = np.column_stack([values[name] for name in expression.spread])
        log_ratios = slopes @ row.pop("spread").transpose(1, 2, 0)
        values["sigma"] = values["sigma"] * np.exp(log_ratios if expression.uneven else log_ratios[0, :, :1])
    chains = _Chains(family, coefficients @ design.transpose(1, 2, 0) + shift, share, values, rng)
    prior, mark = chains.parts.sum(axis=0), row["reading" if expression.observed else "limit"]
    start = mark + 0 * prior if expression.observed else np.minimum(prior, mark - 1e-9 * np.abs(mark))
    if family.on_log_scale:
        start = np.where(start > 0, start, prior / 4)
    chains.parts = chains.moved_to(start)
    if group.expression.exact:
        if len(share) > 1:
            _given_total(chains, start)
        return chains.parts / share

    def within_limit(total: Array) -> Array:
        return np.where(total <= mark, 0, -np.inf)

    assays, noise = within_limit, chains.sigma / 5 / np.sqrt(len(share))
    if expression.noisy:
        assay = expression.assay
        learned = (*map(assay.parameter, assay.learned), *(["processing_sd"] if assay.processing else []))
        function = _assay_function(expression, tuple(row), learned)
        given = [*row.values(), group.excess, *(values[name] for name in learned)]
        assays, noise = lambda total: function(total, *given)[0], function(prior, *given)[1]
        noise = noise / np.maximum(mark, noise) if family.on_log_scale else noise
    for _ in range(SWEEPS):
        if len(share) > 1:
            chains.exchange()
        chains.shift(lambda total: assays(total) + tilt(total), noise)
    return chains.parts / share


def draw_people(
    groups: Sequence[PoolBatch],
    names: Sequence[str],
    draws: Array,
    seed: int,
    shift: Array | None = None,
    tilt: Tilt | None = None,
) -> Array:
    """(draws, people)."""
    tasks = []
    for group in groups:
        count, size = group.members.shape
        # Rejection soon leaves few, so it starts with more.
        cells = CHUNK // (2 if group.expression.exact and group.expression.family.on_log_scale else 16)
        width = min(count, max(1, cells // size))
        height = max(1, cells // (width * size))
        tasks += [
            (group, slice(left, left + width), slice(top, top + height))
            for left in range(0, count, width)
            for top in range(0, len(draws), height)
        ]

    def work(number: int) -> Array:
        group, own, rows = tasks[number]
        moved = 0.0 if shift is None else shift[rows][:, group.pools[own]]
        tilted = (lambda total: 0.0) if tilt is None else tilt(rows, group.pools[own])
        with np.errstate(all="ignore"):
            return _draw_group(group, own, names, draws[rows], moved, tilted, np.random.default_rng([seed, number]))

    people = np.empty((len(draws), sum(group.members.size for group in groups)))
    with stage("Drawing each person's value", len(tasks)) as progress:
        for (group, own, rows), values in zip(tasks, in_threads(work, range(len(tasks))), strict=True):
            people[rows][:, group.members[own]] = values.transpose(1, 2, 0)
            progress.done += 1
    return people
