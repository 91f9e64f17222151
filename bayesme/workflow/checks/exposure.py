"""How a fit of a pooled exposure is checked."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.members import PooledValue
from bayesme.building.model import BuiltModel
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


def _overshoot(pools: CaseControl, members: PooledValue, values: Mapping[str, float]) -> float:
    """Return roughly the share by which the likelihood's one distribution for all pools inflates the log odds ratio.

    Case pools and control pools drift apart as they grow, and part of that gap is taken for error.
    """
    slope = pools.sums[:, 1] @ [*(values[name] for name in pools.coefficients), 1]
    error_variance = members.noise(values) ** 2
    reliability = (1 - error_variance / members.moments.pool_sd**2).clip(0.1)
    # The variance of each pool's log odds, given its reading.
    unknown_variance = slope**2 * error_variance * reliability
    share_of_cases = pools.case.mean()
    return float(share_of_cases * (1 - share_of_cases) * unknown_variance.mean())


def overcorrection(
    model: BuiltModel, draws: Array, summary_by: Callable[[str], pd.DataFrame | None]
) -> list[BayesmeWarning]:
    """Warn where the likelihood's estimate is beyond that of "calibration" by about what it is known to overshoot."""
    pools = model.case_control
    values = dict(zip(model.space.names, np.median(draws, axis=0), strict=True))
    overshoot = _overshoot(pools, model.members, values)
    calibrated = summary_by("calibration") if overshoot > 0.05 else None
    if calibrated is None:
        return []
    is_of_exposure = pools.sums[:, 1, :-1].any(axis=0)
    for name in np.array(pools.coefficients)[is_of_exposure].tolist():
        if name not in calibrated.index:
            continue
        estimate, se = calibrated.loc[name, ["estimate", "sd"]]
        expected_excess = overshoot * abs(values[name])
        actual_excess = abs(values[name]) - abs(estimate)
        if min(expected_excess, actual_excess) > 0.5 * se:
            message = (
                f"The effect and the error are so large that this likelihood overcorrects {name!r}: it gives case "
                "pools and control pools one distribution, and takes part of the gap between them for error. "
                f"Report fit('calibration'), which does not, and gives {estimate:.3g} (SE {se:.2g})."
            )
            return [AssumptionWarning(message)]
    return []
