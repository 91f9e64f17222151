"""Pooled members and their assays, in a generative PyMC model.

An exact reading has no density given its members: it is their mean. So the members are sampled on the surface where
that holds, through a transform, and the reading's own log density is zero there.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.engine.export.pieces import Inputs, Names, Rescaled, custom
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.structure.grouping import Groups


class _WithinPools(Transform):
    """Its coordinates are each member's contrast with the pool's first, and each pool's mean unless that is read.

    `exact` pools have a mean of `marks`, and those `below` a mean under it. Positive members move on the log scale.
    """

    name = "pools"
    ndim_supp = 1

    def __init__(
        self, pools: Groups, share: Array, marks: Array, exact: Array, below: Array, *, positive: bool
    ) -> None:
        self._pool, self._share, self._marks, self._positive = pools.index, share, marks, positive
        self._first = np.unique(pools.index, return_index=True)[1][pools.index]
        self._others, self._free, self._below = np.flatnonzero(pools.place), np.flatnonzero(~exact), below[~exact]
        self._scale = float(np.abs(marks).mean() if positive else marks.std())
        self._read = np.flatnonzero(exact)

    def _means(self, values: Tensor) -> Tensor:
        return pt.zeros(len(self._marks))[self._pool].inc(self._share * values)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, mark = self._means(value)[self._free], self._marks[self._free]
        if self._positive:
            working, ratio = pt.log(value), mean / np.where(self._below, mark, self._scale)
            # A starting point need not be below its limit.
            level = pt.switch(self._below, -pt.log(pt.switch(ratio < 1, 1 / ratio - 1, 1.0)), pt.log(ratio))
        else:
            working, gap = value / self._scale, (mark - mean) / self._scale
            level = pt.switch(self._below, pt.log(pt.switch(gap > 0, gap, 0.5)), -gap)
        return pt.concatenate([(working - working[self._first])[self._others], level])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        contrasts = pt.zeros(len(self._pool))[self._others].set(value[: len(self._others)])
        level, mark = value[len(self._others) :], self._marks[self._free]
        if self._positive:
            free = pt.switch(self._below, mark * pt.sigmoid(level), self._scale * pt.exp(level))
        else:
            free = mark + self._scale * pt.switch(self._below, -pt.exp(level), level)
        means = pt.as_tensor(self._marks)[self._free].set(free)
        if self._positive:
            return pt.exp(contrasts) * (means / self._means(pt.exp(contrasts)))[self._pool]
        return self._scale * contrasts + (means - self._scale * self._means(contrasts))[self._pool]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        level = value[len(self._others) :]
        if not self._positive:
            return (level * self._below).sum() + (len(self._others) + len(self._free)) * np.log(self._scale)
        total = pt.log(self.backward(value)).sum() - np.log(self._marks[self._read]).sum()
        return total - (pt.softplus(level) * self._below).sum()


def add_pools(structure: Structure, rows: Rows, members: Tensor, values: Values, names: Names, unit: str) -> None:
    """Add the members, whose distribution is `members`, and then the readings: an outcome's under its own name."""
    outcome, pools, assay = structure.outcome, rows.groups, structure.outcome.measurement
    assert pools is not None
    assert assay is not None
    readings, share = rows.readings[outcome.name], rows.data["share"]
    summary, cells = assay.summarise(readings), assay.kept(readings)
    processed = readings.given["mixed"] & assay.processing
    noiseless, read = assay.is_exact(readings) & ~processed, summary["observed"] > 0
    marks = np.where(read, summary["reading"], summary["limit"])
    transform = _WithinPools(
        pools, share, marks, noiseless & read, noiseless & ~read, positive=outcome.family.on_log_scale
    )
    true = names.register(f"true[{outcome.name}]", members, unit, default_transform=transform)
    means, pool = pt.zeros(len(marks))[pools.index].inc(share * true), np.nonzero(cells)[0]
    settings = assay.each_setting(values, readings, cells)
    if assay.processing:
        # Replicates share the error. For a single reading it just adds to the assay's.
        shared, sd = np.flatnonzero(processed & (cells.sum(axis=1) > 1)), values["processing_sd"]
        alone = (processed & (cells.sum(axis=1) == 1))[pool]
        settings["sd"] = pt.sqrt(settings["sd"] ** 2 + pt.sqr(sd) * alone + noiseless[pool]) * ~noiseless[pool]
        if len(shared):
            dims = names.dimension("processed_pool", pools.labels[shared])
            error = pm.Normal.dist(0.0, sd, shape=len(shared))
            means = means[shared].inc(names.register("processing_error", error, dims, default_transform=Rescaled(None)))
    observed = readings.raw[cells]
    if isinstance(assay, NamedAssay):
        distribution = _with_named_error(assay, means[pool], settings, observed)
    elif noiseless.any():
        distribution = _partly_exact(assay, means[pool], settings, noiseless[pool], observed)
    else:
        distribution = assay.to_pymc(means[pool], settings)
    label = outcome.name if outcome.exposure is None else f"reading[{outcome.name}]"
    names.register(label, distribution, names.dimension("pool", pools.labels[pool]), observed=observed)


def _with_named_error(assay: NamedAssay, means: Tensor, settings: Settings, observed: Array) -> Tensor:
    limit = np.nan_to_num(settings["limit"], nan=-np.inf)

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        below = value <= limit if np.isfinite(limit).any() else None
        return assay.log_reading(value, inputs["means"], {**settings, **inputs}, below)

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return assay.draw(inputs["means"], {**settings, **inputs}, rng)

    inputs = {"means": means, **{key: settings[key] for key in assay.learned}}
    return custom(f"{assay.distribution} assay", inputs, log_density, draw, observed)


def _partly_exact(assay: PoolAssay, means: Tensor, settings: Settings, exact: Array, observed: Array) -> Tensor:
    limit, tolerance = np.nan_to_num(settings["limit"], nan=-np.inf), 1e-8 * np.abs(observed).max()

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        agrees = pt.abs(value - pt.maximum(inputs["means"] + settings["mean"], limit)) <= tolerance
        point_mass = pt.switch(agrees, 0.0, -np.inf)
        if exact.all():
            return point_mass
        noisy = assay.to_pymc(inputs["means"], {**settings, "sd": inputs["sd"] + exact})
        return pt.switch(exact, point_mass, pm.logp(noisy, value))

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return assay.draw(inputs["means"], {**settings, "sd": inputs["sd"]}, rng)

    return custom("pool mean", {"means": means, "sd": settings["sd"]}, log_density, draw, observed)
