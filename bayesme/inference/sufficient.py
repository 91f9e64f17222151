"""An all-normal likelihood of very many units, from their sums of squares.

It is quadratic in the data, so any weighted units with the same means and covariances give the very same total.
Whether a likelihood is of that kind is found by trying.
"""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import Block, Computed, PerUnit, some_units, weighted_block
from bayesme.inference.refinement import Likelihood

_LEAST_UNITS, _TRIAL_UNITS = 20_000, 2000
# A column with no more values than this, such as a number of readings, may enter in any way.
_FEW_VALUES, _MOST_PATTERNS = 5, 100


def _same_moments(rows: Array) -> Array:
    """Return a pair of rows for each direction of spread, which have the mean and covariance of all."""
    mean = rows.mean(axis=0)
    rows = rows - mean
    covariance = rows.T @ rows / len(rows)
    sds = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds).clip(1e-300))
    steps = (axes * np.sqrt(len(sds) * variances.clip(0))).T * sds
    return mean + np.vstack([steps, -steps])


def _condensed(block: Block, few: Array) -> Block | None:
    """Return weighted units that match the moments of each pattern of the `few`-valued columns."""
    columns = [column for array in block.data.values() for column in array.reshape(len(array), -1).T]
    first, pattern = distinct_rows(np.array([np.zeros(len(block.units)), *(columns[j] for j in np.flatnonzero(few))]).T)
    if len(first) > _MOST_PATTERNS or few.all():
        return None
    varied, parts, weights = np.array([columns[j] for j in np.flatnonzero(~few)]).T, [], []
    for k, row in enumerate(first):
        own = varied if len(first) == 1 else varied[pattern == k]
        points = _same_moments(own)
        parts.append(np.tile([float(column[row]) for column in columns], (len(points), 1)))
        parts[-1][:, ~few] = points
        weights += [len(own) / len(points)] * len(points)
    ends = np.cumsum([array[0].size for array in block.data.values()])
    data = {
        name: np.asfortranarray(part.reshape(len(part), *array.shape[1:]), dtype=array.dtype)
        for (name, array), part in zip(block.data.items(), np.split(np.vstack(parts), ends[:-1], axis=1), strict=True)
    }
    return weighted_block(replace(block, units=np.arange(len(weights)), data=data), np.array(weights))


def _tried(block: Block, few: Array, names: tuple[str, ...], values: Array) -> Block | None:
    if (short := _condensed(block, few)) is None:
        return None
    real, found = (
        PerUnit(names, [replace(own, units=np.arange(len(own.units)))]).total(values) for own in (block, short)
    )
    return short if np.isfinite(real).all() and np.allclose(found, real, rtol=1e-11, atol=0) else None


def _shortest(block: Block, names: tuple[str, ...], values: Array) -> Block:
    if len(block.units) < _TRIAL_UNITS or not block.data or "unit_weight" in block.data:
        return block
    trial = some_units(block, np.linspace(0, len(block.units) - 1, _TRIAL_UNITS).astype(int))
    columns = np.hstack([array.reshape(_TRIAL_UNITS, -1) for array in trial.data.values()]).T
    few = np.array([len(np.unique(column)) <= _FEW_VALUES for column in columns])
    if not np.isfinite(columns).all() or any(a.dtype.kind != "f" for a in block.data.values()):
        return block
    return (_tried(trial, few, names, values) and _condensed(block, few)) or block


def from_sums_of_squares(likelihood: Likelihood) -> Likelihood:
    """Return the same total likelihood from far fewer units, where its integrals have closed forms that allow it."""
    space, blocks = likelihood.space, likelihood.blocks(0)
    if sum(len(own.units) for own in blocks) < _LEAST_UNITS or any(
        isinstance(own.expression, Computed) for own in blocks
    ):
        return likelihood
    if [own.width for own in blocks] != [own.width for own in likelihood.blocks(1)]:
        return likelihood
    values = space.constrain(np.random.default_rng(0).uniform(-0.5, 0.5, (4, space.size)))[0]
    with np.errstate(all="ignore"):
        short = [_shortest(block, space.names, values) for block in blocks]
    if all(own is block for own, block in zip(short, blocks, strict=True)):
        return likelihood
    ends = np.cumsum([len(own.units) for own in short])
    short = [replace(own, units=np.arange(end - len(own.units), end)) for own, end in zip(short, ends, strict=True)]
    # All the units, under a finer rule, must agree.
    if not np.allclose(PerUnit(space.names, short).total(values), likelihood.at(1).total(values), rtol=1e-11, atol=0):
        return likelihood
    return replace(likelihood, blocks=lambda _: short, coarsest=0)
