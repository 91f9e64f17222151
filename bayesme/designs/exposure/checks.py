"""How a fit of a pooled exposure checks itself."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, listing
from bayesme.base.linear import check_rank
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.build.members import Members
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.rows import Sample
from bayesme.formula.binary import separating
from bayesme.workflow.misfit import Misfit, find_misfits, skewness_of, tails_of
from bayesme.workflow.pool_residuals import PoolResiduals, working_scale
from bayesme.workflow.statistics import replicate_spread, shape


def separated_terms(study: CaseControl) -> list[str]:
    """Return the coefficients that run to infinity, having refused any that the pools cannot identify."""
    (contrasts, signs), names = study.contrasts(), np.array(study.coefficients)
    if study.sets is not None and (shared := ~contrasts.any(axis=0)).any():
        raise DataError(
            f"The pools of each matched set have the same sum of {listing(names[shared].tolist())}, so its effect "
            "cannot be estimated. Leave it out of the formula; a matching factor belongs in "
            "latent=bm.TrueValue(mean='~ ...')."
        )
    check_rank(study.coefficients, contrasts * signs[:, None], "compared pool")
    return names[separating(contrasts, signs)].tolist()


def _within_sets(study: CaseControl, left: Array) -> float:
    """Return the correlation of the first two pools' residuals in each matched set."""
    assert study.sets is not None
    return correlation(*study.sets.side_by_side(left).T[:2])


def statistics(study: CaseControl, members: Members, observed: Mapping[str, Array]) -> dict[str, float]:
    name, size, sets = members.readings.name, members.pools.size, study.sets
    case, raw = (
        own if sets is None else own[sets.index, sets.place] for own in (observed[study.outcome], observed[name])
    )
    left = residuals(working_scale(study.members)(row_means(raw)), members.pools.mean(members.columns)) * np.sqrt(size)
    found = shape(f"{name}, pool residual", left) | replicate_spread(name, raw)
    found[f"{study.outcome}: slope in {name}"] = correlation(case, left)
    found[f"{study.outcome}: curvature in {name}"] = correlation(case, residuals(left**2, left))
    if np.ptp(size):
        found[f"{name}: spread against pool size"] = correlation(np.abs(left), np.log(size))
    return found


def unit_outcome(outcome: str, name: str, observed: Mapping[str, Array]) -> Array:
    """Matched pools have one case pool, so they give whether it is the one with the highest reading."""
    case = observed[outcome]
    return case if case.ndim == 1 else case[np.arange(len(case)), np.nanargmax(observed[name], axis=1)]


def _misfits(study: CaseControl, members: Members) -> Iterator[Misfit]:
    name, left = members.readings.name, PoolResiduals(study.members, working_scale(study.members), study.case)

    def in_sets(sample: Sample) -> float:
        return _within_sets(study, left.standardised(sample))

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
        yield from [Misfit(in_sets, 0.1, message, one_sided=True)] * (study.sets is not None)
    if np.ptp(left.pools.size) and not members.assay.processing:
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows. Error that is "
            "not allowed for draws the odds ratio towards one. Pass processing_error=True, or error=; or add a "
            "covariate by which the pools were formed."
        )
        yield Misfit(partial(left.spread_along, np.log(left.pools.size)), 0.1, message, one_sided=True)


def _overshoot(study: CaseControl, members: Members, values: Mapping[str, float]) -> float:
    """Return roughly the share by which the likelihood's one distribution for all pools inflates the log odds ratio.

    Case pools and control pools drift apart as they grow, and part of that gap is taken for error.
    """
    slope = study.sums[:, 1] @ [*(values[name] for name in study.coefficients), 1]
    noise, total = members.noise(values) ** 2, members.moments.pool_sd**2
    unknown, share = slope**2 * noise * (1 - noise / total).clip(0.1), study.case.mean()
    return float(share * (1 - share) * unknown.mean())


def check_fit(
    study: CaseControl,
    members: Members,
    names: tuple[str, ...],
    calibrated: Callable[[], Mapping[str, tuple[float, float]]],
    method: str,
    options: Mapping[str, object],
    draws: Array,
) -> list[BayesmeWarning]:
    """`calibrated` gives the estimate and standard error of each coefficient of the exposure under "calibration"."""
    if method not in ("bayes", "mle"):
        return []
    found = find_misfits(study.members, names, draws, [*_misfits(study, members)])
    values = dict(zip(names, np.median(draws, axis=0), strict=True))
    if (share := _overshoot(study, members, values)) > 0.05:
        for name, (estimate, se) in calibrated().items():
            if min(share * abs(values[name]), abs(values[name]) - abs(estimate)) > 0.5 * se:
                message = (
                    f"The effect and the error are so large that this likelihood overcorrects {name!r}: it gives case "
                    "pools and control pools one distribution, and takes part of the gap between them for error. "
                    f"Report fit('calibration'), which does not, and gives {estimate:.3g} (SE {se:.2g})."
                )
                return [*found, AssumptionWarning(message)]
    return found
