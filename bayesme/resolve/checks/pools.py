"""What pools cannot identify, and signs that their assays contradict the model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import (
    AssumptionWarning,
    BayesmeWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    in_words,
    listing,
)
from bayesme.base.linear import check_rank, solve
from bayesme.building.members import typical_values
from bayesme.building.model import BuiltModel
from bayesme.building.rough.drift import estimate_drift
from bayesme.building.rough.pools import PoolMoments
from bayesme.building.terms.pool_sums import SummedTerms
from bayesme.building.units.pools import Pools
from bayesme.data.detection import fill_values
from bayesme.engine.pools.case_control import CaseControl
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings


def check_pooled_terms(model: BuiltModel) -> None:
    names, count = model.design_matrix.names, len(model.pools.labels)
    check_rank(names, model.typical_design[:, :-1])
    if count <= len(names):
        raise DataError(f"There are {count} pools for {len(names)} coefficients. Use fewer terms.")


def check_pool_sizes(terms: SummedTerms) -> None:
    if not terms.compared.any():
        where = " in any one stratum" if terms.stratum.any() else ""
        raise DataError(
            f"No pool size has both case pools and control pools{where}, and only pools of one size can be compared. "
            "Check the pool ids."
        )


def check_contrasts(study: CaseControl) -> None:
    """Refuse coefficients that the comparisons of pools cannot identify."""
    contrasts, signs = study.contrasts()
    shared = np.array(study.coefficients)[~contrasts.any(axis=0)].tolist()
    if study.sets is not None and shared:
        raise DataError(
            f"The pools of each matched set have the same sum of {listing(shared)}, so its effect "
            "cannot be estimated. Leave it out of the formula; a matching factor belongs in "
            "latent=bm.TrueValue(mean='~ ...')."
        )
    check_rank(study.coefficients, contrasts * signs[:, None], "compared pool")


def _residual_sd(columns: Array, j: int) -> float:
    """Return the SD of what the other columns leave unexplained in column `j`."""
    others = np.delete(columns, j, axis=1)
    return (columns[:, j] - others @ solve(others, columns[:, j])).std()


def _weak_covariates(pools: Pools, design: DesignMatrix, columns: Array) -> list[BayesmeWarning]:
    """Warn of covariates that vary between people but, beyond the other covariates, not between pools."""
    by_person = columns[:, :-1]
    by_pool = pools.mean(by_person)
    weak = []
    for j, name in enumerate(design.names):
        if name == "Intercept":
            continue
        # Random pools leave a share of 1 / sqrt(size).
        if _residual_sd(by_pool, j) < 0.1 * _residual_sd(by_person, j) / np.sqrt(pools.size.mean()):
            weak.append(name)
    message = (
        f"The mean of {listing(weak)} is the same in every pool, or nearly, once the other covariates are allowed "
        "for. Its effect is barely identified, and rests on the prior and on the family's shape. Leave it out; in a "
        "new study, pool people who are alike in it."
    )
    return [IdentificationWarning(message)] if weak else []


def _too_noisy(noise: Array, moments: PoolMoments) -> list[BayesmeWarning]:
    """Warn of an assay error that exceeds the scatter in `moments`, which should include it."""
    error_variance = np.mean(noise**2)
    pool_variance = np.mean(moments.pool_sd**2)
    if error_variance <= pool_variance * 1.5:
        return []
    message = (
        f"The assay error SD, {np.sqrt(error_variance):.3g}, is larger than the pools' own scatter about the "
        f"regression, {np.sqrt(pool_variance):.3g}. That leaves nothing for people to vary by. Check "
        "the error's units, and that it is an SD and not a variance."
    )
    return [IdentificationWarning(message)]


def _piled_at_top(pools: Pools, name: str) -> list[BayesmeWarning]:
    highest = pools.measured.max(initial=-np.inf)
    count = fill_values(-pools.measured).get(-highest)
    if not count:
        return []
    message = (
        f"{count:,} pools have the same highest reading of {name!r}, {highest:g}. If that is as high as the assay "
        f"reads, taking it as measured biases the slopes: pass upper_limit={highest:g}. If it is real, pass "
        "upper_limit=False."
    )
    return [AssumptionWarning(message)]


def _piled_up(pools: Pools, outcome: str) -> list[BayesmeWarning]:
    """Warn where many pools share a low reading, since labs often fill in non-detects with one number."""
    readings = pools.measured
    piles = fill_values(readings, fewest_distinct=3)
    if not piles:
        return []
    which = "the same lowest reading" if [*piles] == [readings.min()] else "one of the same few low readings"
    message = (
        f"{sum(piles.values()):,} pools have {which} of {outcome!r}, {in_words(f'{value:g}' for value in piles)}. If "
        "that stands for 'below the detection limit', taking it as measured biases the slopes. Pass the limit itself "
        "in limit=: as a number, or where it differs between pools, as a column."
    )
    return [AssumptionWarning(message)]


def _drift_warnings(assay: PoolAssay, readings: Readings) -> list[BayesmeWarning]:
    """Return a warning if each pool's later assays read higher or lower than its first."""
    count = readings.raw.shape[1]
    if count < 2:
        return []
    values = np.where(assay.beyond_limit(readings), np.nan, readings.raw - readings.setting("mean", 0.0))
    drift = estimate_drift(values, np.arange(count), count)
    if not drift.matters:
        return []
    worst = int(np.abs(drift.shifts).argmax())
    message = (
        f"Each pool's assay number {worst + 1} of {readings.name!r} reads {drift.shifts[worst]:+.3g} against its "
        "first, on average. The gap is taken for noise, which moves the error's SD and the intercept. Unless the "
        "assays were sorted by size, subtract it from those readings."
    )
    return [AssumptionWarning(message)]


def _sorted_pools(pools: Pools, stratum: Array, columns: Mapping[str, Array]) -> list[BayesmeWarning]:
    """Return a warning if pools within a stratum hold people who are more alike than chance would make them."""
    shares_a_pool = (pools.size > 1)[pools.pool]
    degrees = shares_a_pool.sum() - (pools.size > 1).sum()
    if not degrees:
        return []
    alike = []
    for name, column in columns.items():
        within = ((column - pools.mean(column)[pools.pool]) ** 2).sum() / degrees
        stratum_means = pd.Series(column).groupby(stratum[pools.pool]).transform("mean")
        overall = (column - stratum_means)[shares_a_pool].var()
        # With no spread at all within pools, the table holds the pools' means, which say nothing of this.
        if 1e-12 * column.var() < within < overall * min(0.8, 1 - 5 / np.sqrt(degrees)):
            alike.append(name)
    message = (
        f"The members of a pool are alike in {listing(alike, 5)}, and this design takes pools to be formed at random "
        "within outcome and within the formula's categories. That coefficient will be too near zero, and may not fully "
        "adjust the others. If you pooled within bands of it, add the column of bands to the formula, as C(band)."
    )
    return [AssumptionWarning(message)] if alike else []


def _uncompared_sizes(pools: Pools, terms: SummedTerms) -> list[BayesmeWarning]:
    if terms.compared.all():
        return []
    sizes = listing(np.unique(pools.size[~terms.compared]).tolist())
    where = " in some stratum" if terms.stratum.any() else ""
    message = (
        f"All the pools of size {sizes}{where} have the same outcome ({pools.name(~terms.compared)}), so they say "
        "nothing of the odds ratios. Their readings are kept, for the exposure's model."
    )
    return [DataWarning(message)]


def pool_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    members, pools, design = model.members, model.pools, model.design_matrix
    cautions: list[BayesmeWarning] = []
    if not members.is_exposure:
        cautions += _weak_covariates(pools, design, members.columns)
    elif model.data.sets is None:
        terms = model.summed_terms
        cautions += _uncompared_sizes(pools, terms)
        cautions += _sorted_pools(pools, 2 * terms.stratum + terms.case, design.exact_covariates(design.inputs))
    cautions += _too_noisy(members.noise(typical_values(model.space), processing=False), members.moments)
    pooling = model.spec.pooling
    assert pooling is not None
    if pooling.limit is not False:
        cautions += _piled_up(pools, pooling.name)
    if pooling.upper_limit is not False:
        cautions += _piled_at_top(pools, pooling.name)
    return [*cautions, *_drift_warnings(members.assay, members.readings)]
