"""How a fit of a pooled exposure is checked."""

from collections.abc import Callable, Iterator, Mapping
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
from bayesme.workflow.checks.misfit import Misfit, skewness_of, tails_of
from bayesme.workflow.checks.pool_residuals import PoolResiduals, working_scale
from bayesme.workflow.checks.statistics import replicate_spread, shape


def _within_sets(pools: CaseControl, left: Array) -> float:
    """Return the correlation of the first two pools' residuals in each matched set."""
    assert pools.sets is not None
    return correlation(*pools.sets.side_by_side(left).T[:2])


def exposure_statistics(pools: CaseControl, members: PooledValue, observed: Mapping[str, Array]) -> dict[str, float]:
    name, size, sets = members.readings.name, members.pools.size, pools.sets
    case, raw = (
        own if sets is None else own[sets.index, sets.place] for own in (observed[pools.outcome], observed[name])
    )
    left = residuals(working_scale(pools.members)(row_means(raw)), members.pools.mean(members.columns)) * np.sqrt(size)
    found = shape(f"{name}, pool residual", left) | replicate_spread(name, raw)
    found[f"{pools.outcome}: slope in {name}"] = correlation(case, left)
    found[f"{pools.outcome}: curvature in {name}"] = correlation(case, residuals(left**2, left))
    if np.ptp(size):
        found[f"{name}: spread against pool size"] = correlation(np.abs(left), np.log(size))
    return found


def exposure_misfits(pools: CaseControl, members: PooledValue) -> Iterator[Misfit]:
    name, left = members.readings.name, PoolResiduals(pools.members, working_scale(pools.members), pools.case)

    def in_sets(sample: Sample) -> float:
        return _within_sets(pools, left.standardised(sample))

    # With exact readings, the odds ratios do not depend on the exposure's model.
    if members.noise({}).any() or members.pools.censored.any():
        message = (
            f"The pools' readings of {name!r} do not have the shape that {members.family.label} people would give "
            "them, and the correction rests on that shape. Correct any wild reading; then compare 'normal', "
            "'lognormal' and 'gamma' in latent=."
        )
        yield Misfit(partial(left.shape, skewness_of), 0.5, message)
        yield Misfit(partial(left.shape, tails_of), 0.08, message)
        message = (
            f"Pools from the same matched sets are alike in {name!r}, and its model does not allow that, so the "
            f"correction is too small. Name the matching factors in latent=bm.TrueValue(mean='~ ...'), with the "
            "formula's other covariates."
        )
        yield from [Misfit(in_sets, 0.1, message, one_sided=True)] * (pools.sets is not None)
    if np.ptp(left.pools.size) and not members.assay.processing:
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows. Error that is "
            "not allowed for draws the odds ratio towards one. Pass processing_error=True, or error=; or add a "
            "covariate by which the pools were formed."
        )
        yield Misfit(partial(left.spread_along, np.log(left.pools.size)), 0.1, message, one_sided=True)


def _overshoot(pools: CaseControl, members: PooledValue, values: Mapping[str, float]) -> float:
    """Return roughly the share by which the likelihood's one distribution for all pools inflates the log odds ratio.

    Case pools and control pools drift apart as they grow, and part of that gap is taken for error.
    """
    slope = pools.sums[:, 1] @ [*(values[name] for name in pools.coefficients), 1]
    noise, total = members.noise(values) ** 2, members.moments.pool_sd**2
    unknown, share = slope**2 * noise * (1 - noise / total).clip(0.1), pools.case.mean()
    return float(share * (1 - share) * unknown.mean())


def overcorrection(
    model: BuiltModel, draws: Array, summary_by: Callable[[str], pd.DataFrame | None]
) -> list[BayesmeWarning]:
    """Warn where the likelihood's estimate is beyond that of "calibration" by about what it is known to overshoot."""
    pools = model.case_control
    values = dict(zip(model.space.names, np.median(draws, axis=0), strict=True))
    share = _overshoot(pools, model.members, values)
    if share <= 0.05 or (calibrated := summary_by("calibration")) is None:
        return []
    for name in np.array(pools.coefficients)[pools.sums[:, 1, :-1].any(axis=0)].tolist():
        if name not in calibrated.index:
            continue
        estimate, se = calibrated.loc[name, ["estimate", "sd"]]
        if min(share * abs(values[name]), abs(values[name]) - abs(estimate)) > 0.5 * se:
            message = (
                f"The effect and the error are so large that this likelihood overcorrects {name!r}: it gives case "
                "pools and control pools one distribution, and takes part of the gap between them for error. "
                f"Report fit('calibration'), which does not, and gives {estimate:.3g} (SE {se:.2g})."
            )
            return [AssumptionWarning(message)]
    return []
