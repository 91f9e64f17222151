"""How a fit of a pooled exposure is checked."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.members import PooledValue
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.rows import Sample
from bayesme.workflow.checks.misfit import Misfit, shape_misfits
from bayesme.workflow.checks.pool_residuals import (
    PoolResiduals,
    pool_shape_statistics,
    spread_against_size,
    working_scale,
)
from bayesme.workflow.checks.statistics import slope_and_curvature


def _correlation_within_sets(pools: CaseControl, pool_residuals: PoolResiduals, sample: Sample) -> float:
    """Return the correlation of the first two pools' residuals in each matched set."""
    assert pools.sets is not None
    by_set = pools.sets.side_by_side(pool_residuals.standardised(sample))
    return correlation(by_set[:, 0], by_set[:, 1])


def exposure_statistics(pools: CaseControl, members: PooledValue, observed: Mapping[str, Array]) -> dict[str, float]:
    name = members.readings.name
    size = members.pools.size
    case = observed[pools.outcome]
    readings = observed[name]
    if pools.sets is not None:
        case = case[pools.sets.index, pools.sets.place]
        readings = readings[pools.sets.index, pools.sets.place]
    scaled = working_scale(pools.members)(row_means(readings))
    standardised = residuals(scaled, members.pools.mean(members.columns)) * np.sqrt(size)
    return (
        pool_shape_statistics(name, standardised, readings)
        | slope_and_curvature(pools.outcome, case, name, standardised)
        | spread_against_size(name, standardised, size)
    )


def exposure_misfits(pools: CaseControl, members: PooledValue) -> list[Misfit]:
    name = members.readings.name
    pool_residuals = PoolResiduals(pools.members, working_scale(pools.members), pools.case)
    misfits = []
    # With exact readings, the odds ratios do not depend on the exposure's model.
    if members.noise({}).any() or members.pools.censored.any():
        message = (
            f"The pools' readings of {name!r} do not have the shape that {members.family.label} people would give "
            "them, and the correction rests on that shape. Correct any wild reading; then compare 'normal', "
            "'lognormal' and 'gamma' in latent=."
        )
        misfits += shape_misfits(pool_residuals.standardised, message, of_pools=True)
        if pools.sets is not None:
            message = (
                f"Pools from the same matched sets are alike in {name!r}, and its model does not allow that, so the "
                "correction is too small. Name the matching factors in latent=bm.TrueValue(mean='~ ...'), with the "
                "formula's other covariates."
            )
            within_sets = partial(_correlation_within_sets, pools, pool_residuals)
            misfits.append(Misfit(within_sets, 0.1, message, one_sided=True))
    if np.ptp(pool_residuals.pools.size) and not members.assay.processing:
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows. Error that is "
            "not allowed for draws the odds ratio towards one. Pass processing_error=True, or error=; or add a "
            "covariate by which the pools were formed."
        )
        misfits.append(pool_residuals.size_misfit(0.1, message))
    return misfits
