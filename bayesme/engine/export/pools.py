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
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.pools.tilting import case_shift, log_mean_odds
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.structure.grouping import Groups


def _pool_means(members: Tensor, pools: Groups, share: Array | float) -> Tensor:
    return pt.zeros(len(pools.labels))[pools.index].inc(share * members)


class _WithinPools(Transform):
    """Its coordinates are each member's contrast with the pool's first, and each pool's mean unless that is read.

    `exact` pools have a mean of `marks`, and any other with a `side` of -1 or 1 a mean below or above that. Positive
    members move on the log scale.
    """

    name = "pools"
    ndim_supp = 1

    def __init__(self, pools: Groups, share: Array, marks: Array, exact: Array, side: Array, *, positive: bool) -> None:
        self._pools = pools
        self._share = share
        self._marks = marks
        self._positive = positive
        self._later_members = np.flatnonzero(pools.place)
        self._exact_pools = np.flatnonzero(exact)
        self._free_pools = np.flatnonzero(~exact)
        self._side = side[~exact]
        """For each of the free pools."""
        self._below, self._above, self._bounded = self._side < 0, self._side > 0, self._side != 0
        self._scale = float(np.abs(marks).mean() if positive else marks.std())

    def _means(self, members: Tensor) -> Tensor:
        return _pool_means(members, self._pools, self._share)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean = self._means(value)[self._free_pools]
        mark = self._marks[self._free_pools]
        # A starting point need not be beyond its limit.
        if self._positive:
            working = pt.log(value)
            ratio = mean / np.where(self._bounded, mark, self._scale)
            logit = -pt.log(pt.switch(ratio < 1, 1 / ratio - 1, 1.0))
            excess = pt.switch(ratio > 1, ratio - 1, 0.5)
            levels = pt.switch(self._below, logit, pt.log(pt.switch(self._above, excess, ratio)))
        else:
            working = value / self._scale
            gap = (mean - mark) / self._scale
            beyond = self._side * gap
            levels = pt.switch(self._bounded, pt.log(pt.switch(beyond > 0, beyond, 0.5)), gap)
        contrasts = working - working[self._pools.first[self._pools.index]]
        return pt.concatenate([contrasts[self._later_members], levels])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        pool_of_member = self._pools.index
        contrast_count = len(self._later_members)
        contrasts = pt.zeros(len(pool_of_member))[self._later_members].set(value[:contrast_count])
        levels = value[contrast_count:]
        mark = self._marks[self._free_pools]
        if self._positive:
            bounded = mark * pt.switch(self._below, pt.sigmoid(levels), 1 + pt.exp(levels))
            free_means = pt.switch(self._bounded, bounded, self._scale * pt.exp(levels))
        else:
            free_means = mark + self._scale * pt.switch(self._bounded, self._side * pt.exp(levels), levels)
        means = pt.as_tensor(self._marks)[self._free_pools].set(free_means)
        if self._positive:
            return pt.exp(contrasts) * (means / self._means(pt.exp(contrasts)))[pool_of_member]
        return self._scale * contrasts + (means - self._scale * self._means(contrasts))[pool_of_member]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        levels = value[len(self._later_members) :]
        if not self._positive:
            coordinate_count = len(self._later_members) + len(self._free_pools)
            return (levels * self._bounded).sum() + coordinate_count * np.log(self._scale)
        total = pt.log(self.backward(value)).sum() - np.log(self._marks[self._exact_pools]).sum()
        return total - (pt.softplus(-self._side * levels) * self._bounded).sum()


def add_pools(structure: Structure, rows: Rows, members: Tensor, values: Values, names: Names, unit: str) -> Tensor:
    """Add the members, whose distribution is `members`, and then the pools' readings. Return the members' variable."""
    outcome, pools, assay = structure.outcome, rows.groups, structure.outcome.measurement
    assert pools is not None
    assert assay is not None
    readings = rows.readings[outcome.name]
    share = rows.data["share"]
    summary = assay.summarise(readings)
    processed = readings.given["mixed"] & assay.processing
    noiseless = assay.is_exact(readings) & ~processed
    is_read = summary["observed"] > 0
    marks = np.where(is_read, summary["reading"], summary["limit"])
    side = (noiseless & ~is_read) * (2 * summary["above"] - 1)
    transform = _WithinPools(pools, share, marks, noiseless & is_read, side, positive=outcome.family.on_log_scale)
    true = names.register(f"true[{outcome.name}]", members, unit, default_transform=transform)
    means = _pool_means(true, pools, share)

    cells = assay.kept(readings)
    pool_of_cell = np.nonzero(cells)[0]
    exact_cells = noiseless[pool_of_cell]
    settings = assay.each_setting(values, readings, cells)
    if assay.processing:
        # For a single reading the processing error just adds to the assay's. Replicates share it.
        sd = values["processing_sd"]
        replicates = cells.sum(axis=1)
        is_single = (processed & (replicates == 1))[pool_of_cell]
        # The one added to an exact cell's variance keeps the root's gradient finite.
        settings["sd"] = pt.sqrt(settings["sd"] ** 2 + pt.sqr(sd) * is_single + exact_cells) * ~exact_cells
        replicated = np.flatnonzero(processed & (replicates > 1))
        if len(replicated):
            dim = names.dimension("processed_pool", pools.labels[replicated])
            error = pm.Normal.dist(0.0, sd, shape=len(replicated))
            error = names.register("processing_error", error, dim, default_transform=Rescaled(None))
            means = means[replicated].inc(error)

    observed = readings.raw[cells]
    if isinstance(assay, NamedAssay):
        distribution = _with_named_error(assay, means[pool_of_cell], settings, observed)
    elif noiseless.any():
        distribution = _partly_exact(assay, means[pool_of_cell], settings, exact_cells, observed)
    else:
        distribution = assay.to_pymc(means[pool_of_cell], settings)
    label = outcome.name if outcome.exposure is None else f"reading[{outcome.name}]"
    names.register(label, distribution, names.dimension("pool", pools.labels[pool_of_cell]), observed=observed)
    return true


def retrospective_members(study: CaseControl, predictor: Tensor, sigma: Tensor, values: Values) -> Tensor:
    """Return the members' distribution in a study of cases and controls, from that of the controls.

    It is a mixture over which of the pools are the case pools. The outcomes given the members are then logistic.
    """
    structure, rows, pools = study.members.structure, study.members.rows, study.pools
    family, share = structure.outcome.family, rows.data["share"]
    assert isinstance(family, Continuous)
    names = [*study.coefficients, *structure.outcome.terms.names, structure.outcome.scale, *structure.outcome.spread]

    def log_total(log_odds: Tensor) -> Tensor:
        """Return each pool's share of the log of the sum of the odds of all the outcomes that its unit could have."""
        if study.sets is None:
            total = pt.softplus(log_odds)
        else:
            members = study.sets.members(np.arange(len(study.sets.labels)))
            total = (pt.logsumexp(log_odds[members] - 1e4 * (members < 0), axis=1) / study.sets.size)[study.sets.index]
        return pt.switch(study.compared, total, study.case * log_odds)

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        line = study.sums @ pt.concatenate([inputs["parameters"][: len(study.coefficients)], np.ones(1)])
        members = family, line[pools.index, 1] * share, inputs["predictor"], inputs["sigma"]
        prior_odds = line[:, 0] + _pool_means(log_mean_odds(*members), pools, 1.0)
        in_controls = family.log_density(value, inputs["predictor"], inputs)
        in_cases = family.log_density(value, inputs["predictor"] + case_shift(*members), inputs)
        mixing = log_total(prior_odds + _pool_means(in_cases - in_controls, pools, 1.0)) - log_total(prior_odds)
        return in_controls + (mixing / pools.size)[pools.index]

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return study.draw_mixed_exposures(Values(names, inputs["parameters"]), rng)

    inputs = {"parameters": values.vector(names), "predictor": predictor, "sigma": sigma}
    start = study.as_read[pools.index]
    if family.on_log_scale:
        start = start.clip(np.abs(start).mean() / 10)
    return custom(f"sampled {family.label}", inputs, log_density, draw, start)


def add_pool_outcomes(study: CaseControl, members: Tensor, values: Values, names: Names) -> None:
    """Add the pools' outcomes. A matched outcome is the position of the case pool among its parallel pools."""
    rows = study.members.rows
    assert rows.groups is not None
    line = study.sums @ pt.stack([*(values[name] for name in study.coefficients), 1.0])
    log_odds = line[:, 0] + line[:, 1] * _pool_means(members, rows.groups, rows.data["share"])
    compared = np.flatnonzero(study.compared)
    if study.sets is None:
        labels = rows.groups.labels[compared]
        observed = study.case[compared]
        distribution = pm.Bernoulli.dist(logit_p=log_odds[compared])
    else:
        sets = np.unique(study.sets.index[compared])
        pools = study.sets.members(sets)
        labels = study.sets.labels[sets]
        observed = (study.case[pools] * (pools >= 0)).argmax(axis=1)
        # The padding of a small set has no chance of being chosen.
        distribution = pm.Categorical.dist(logit_p=log_odds[pools] - 1e4 * (pools < 0))
    names.register(study.outcome, distribution, names.dimension("compared", labels), observed=observed.astype(int))


def _with_named_error(assay: NamedAssay, means: Tensor, settings: Settings, observed: Array) -> Tensor:
    """Return the distribution of readings whose error is not normal."""
    limit = np.nan_to_num(settings["limit"], nan=-np.inf)

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        below = value <= limit if np.isfinite(limit).any() else None
        return assay.log_reading(value, inputs["means"], {**settings, **inputs}, below)

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return assay.draw(inputs["means"], {**settings, **inputs}, rng)

    inputs = {"means": means, **{key: settings[key] for key in assay.learned}}
    return custom(f"{assay.distribution} assay", inputs, log_density, draw, observed)


def _partly_exact(assay: PoolAssay, means: Tensor, settings: Settings, exact: Array, observed: Array) -> Tensor:
    """Return the distribution of readings, of which those that are `exact` are point masses."""
    lower, upper = assay.limits(settings)
    tolerance = 1e-8 * np.abs(observed).max()

    def log_density(value: Tensor, inputs: Inputs) -> Tensor:
        agrees = pt.abs(value - pt.clip(inputs["means"] + settings["mean"], lower, upper)) <= tolerance
        point_mass = pt.switch(agrees, 0.0, -np.inf)
        if exact.all():
            return point_mass
        noisy = assay.to_pymc(inputs["means"], {**settings, "sd": inputs["sd"] + exact})
        return pt.switch(exact, point_mass, pm.logp(noisy, value))

    def draw(inputs: Inputs, rng: np.random.Generator) -> Array:
        return assay.draw(inputs["means"], {**settings, "sd": inputs["sd"]}, rng)

    return custom("pool mean", {"means": means, "sd": settings["sd"]}, log_density, draw, observed)
