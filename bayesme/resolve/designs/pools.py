"""The arguments of the studies in which a value was assayed only in pools: their outcome, or their exposure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError
from bayesme.building.assays import assay_names
from bayesme.building.members import MARKERS, pool_family
from bayesme.building.units.pools import Pools
from bayesme.data import screening, table
from bayesme.data.frames import as_frame
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.data import Data
from bayesme.model.error_models import Additive
from bayesme.model.spec import ModelSpec, OutcomeSpec, PoolingSpec, Regressors
from bayesme.model.structure.grouping import Groups
from bayesme.model.true_value import Latent, categories_requested, columns_requested, parse_exact, read_latent
from bayesme.model.weighting.frequency import without_zeros
from bayesme.model.weighting.survey import Sampling, Survey, read_survey, refuse_groups, survey_columns
from bayesme.resolve.draft import Draft, given_regressors, names_in
from bayesme.resolve.reading.outcome import read_cases
from bayesme.resolve.reading.pools import read_pools
from bayesme.resolve.reading.sets import parallel_pools

_MOST_STRATA = 30


def _check_replicates(pools: Pools) -> None:
    assays, exact = pools.assays, pools.assays["sd"] == 0
    value = pools.within_limits - assays["shift"]
    assays = assays.assign(value=value, censored=pools.censored, exact=exact)
    every = assays.groupby("pool")
    below = assays[pools.censored & ~every["exact"].transform("any")].groupby("pool")

    def refuse(wrong: pd.Series, message: str) -> None:
        if wrong.any():
            raise DataError(message.format(pools.name(wrong.index[wrong])))

    refuse(
        every["exact"].any() & ((every["value"].nunique() > 1) | (every["censored"].nunique() > 1)),
        "The replicate readings of {} differ, which they could not without assay error. "
        "Pass error=bm.Classical() to learn its SD from them, or give an SD above zero.",
    )
    refuse(
        (below["value"].nunique() > 1) | (below["sd"].nunique() > 1),
        "The censored replicates of {} have different limits or SDs, which is not supported. "
        "Give them all the limit that censors the most, and one SD.",
    )


def _read_pooled(
    pooling: PoolingSpec, people: pd.DataFrame, assays: pd.DataFrame | None, needed: Sequence[str], missing: str
) -> tuple[Pools, Data, list[DataWarning]]:
    pools, cautions = read_pools(
        people,
        assays,
        pooling.name,
        needed,
        pool=pooling.pool_column,
        volume=pooling.volume_column,
        error=pooling.error,
        limits={"limit": pooling.limit, "upper_limit": pooling.upper_limit},
        missing=missing,
    )
    if not isinstance(pooling.error, Additive):
        _check_replicates(pools)
    elif pooling.processing_error:
        raise ModelError("processing_error=True needs normal assay error, bm.Classical; not Additive.")
    elif pools.assays["upper_limit"].notna().any():
        raise ModelError("An upper limit needs normal assay error, bm.Classical; not Additive.")
    data = Data(rows=pools.people, records=assays, pools=pools.groups, shares=pools.share, assays=pools.assays)
    return pools, data, cautions


def _is_processed(processing_error: Any) -> bool:
    if not isinstance(processing_error, bool | np.bool_):
        raise ModelError("processing_error is True or False. Fix its SD with priors={'processing_sd': ...}.")
    return bool(processing_error)


def _pool_columns(pooling: PoolingSpec) -> tuple[str, ...]:
    return names_in([pooling.pool_column, pooling.volume_column], assay_names(pooling))


def _spread(formula: Formula | None) -> Regressors | None:
    return given_regressors(formula) if formula is not None and formula.covariates else None


def _pooled_outcome(formula: Formula) -> str:
    code, *others = formula.outcomes
    if others or (name := code.column(code.tree)) is None:
        raise ModelError(
            f"In {formula.text!r} the outcome must be the plain column of readings, since a pool averages the values "
            "themselves and not their logs. For a regression on the log scale, use family='lognormal'."
        )
    if name in formula.covariates:
        raise ModelError(f"In {formula.text!r}, the outcome {name!r} is also a covariate. Leave it out on the right.")
    return name


def _read_sampling(survey: Survey, whole: pd.DataFrame, pool: str, pools: Pools) -> tuple[Sampling, list[DataWarning]]:
    """Return the survey's design, in which a pool has its members' mean weight."""
    keys = table.identifiers(whole[pool])
    codes = pd.factorize(keys)[0]
    used = keys.isin(table.identifiers(pools.people[pool])).to_numpy()
    cautions = []
    if survey.weights is not None and (zero := ~without_zeros(whole, survey.weights, "weights")[0]).any():
        message = (
            f"Column {survey.weights!r} is 0 in {table.rows(whole, zero)}. Those people stay in their pools, whose "
            "readings hold their specimens, and lower their pools' mean weight. A pool of such people alone "
            "counts for nothing."
        )
        cautions.append(DataWarning(message))
    return read_survey(survey, whole, used, Groups(codes, pd.RangeIndex(codes.max() + 1, name=pool))), cautions


def read_pooled_outcome(
    *,
    formula: str,
    data: Any,
    pool: str,
    family: str,
    link: str | None,
    assays: Any,
    volume: str | None,
    sigma: str | None,
    error: Any,
    processing_error: bool,
    limit: Any,
    upper_limit: Any,
    priors: Any,
    missing: str,
    survey: Survey | None,
    retest: str | None,
) -> Draft:
    if retest is not None:
        raise ModelError("retest= is for pools that were tested, with family='bernoulli'.")
    parsed = Formula.parse(formula, groups=True)
    pool_family(family, link)
    name = _pooled_outcome(parsed)
    spread = None if sigma is None else parse_exact("sigma", sigma, [name])
    formulas = [parsed] if spread is None else [parsed, spread]
    categorical = names_in(*(sorted(part.declared) for part in formulas))
    covariates = names_in(*(part.covariates for part in formulas))
    refuse_groups(survey, parsed.ids)
    for term in parsed.groups:
        if [*map(str, term.terms.terms)] != ["1"]:
            raise ModelError(
                f"PooledRegression cannot take {term}: only its intercept may differ, as (1 | {term.factor})."
            )

    ids = tuple(column for column in parsed.ids if column not in covariates)
    whole = as_frame(data, categories=categorical, ids=ids)
    assays = None if assays is None else as_frame(assays)
    table.require(whole, survey_columns(survey).values(), "survey=")
    needed = names_in(covariates, ids, survey_columns(survey).values())
    pooling = PoolingSpec(
        name=name,
        is_exposure=False,
        family=family,
        link=link,
        sd=_spread(spread),
        pool_column=pool,
        volume_column=volume,
        error=error,
        processing_error=_is_processed(processing_error),
        limit=limit,
        upper_limit=upper_limit,
    )
    pools, cleaned, cautions = _read_pooled(pooling, whole, assays, needed, missing)
    if survey is not None:
        sampling, weightless = _read_sampling(survey, whole, pool, pools)
        cleaned = replace(cleaned, sampling=sampling)
        cautions += weightless

    spec = ModelSpec(
        formula=parsed,
        columns=names_in(needed, _pool_columns(pooling)),
        categorical=categorical,
        ids=ids,
        outcome=OutcomeSpec(name=name, family=family),
        pooling=pooling,
        survey=survey,
        warnings=tuple(cautions),
    )
    return Draft({"data": whole, "assays": assays}, spec, cleaned)


def _parse_exposure(formula: str, exposure: Any, matched_set: Any) -> Formula:
    parsed = Formula.parse(formula)
    if not isinstance(exposure, str) or not isinstance(matched_set, str | None):
        raise ModelError("exposure and matched_set must each be the name of a column.")
    if parsed.is_survival or len(parsed.outcomes) > 1:
        raise ModelError(f"The outcome of {formula!r} must be one column, of cases and controls.")
    if exposure not in parsed.covariates:
        raise ModelError(f"The exposure {exposure!r} is not on the right of {formula!r}. Add it there.")
    return parsed


def _check_pools_of_one_outcome(pools: Pools, outcome: Array, name: str) -> None:
    """Refuse a pool whose reading does not give the sum of the exposures of some cases, or of some controls."""
    mixed, unequal = pools.members_differ(np.column_stack([outcome, pools.share])).T
    if mixed.any():
        raise DataError(
            f"There are mixed pools, of cases with controls: {name!r} differs within {pools.name(mixed)}. This design "
            "needs pools that were formed within outcome. Check the ids, which must not restart for the controls; or "
            "leave out those whole pools."
        )
    if unequal.any():
        raise DataError(
            f"The members of {pools.name(unequal)} put in unequal volumes, so the reading does not give the sum of "
            "their exposures, on which this design rests. Leave out those whole pools."
        )


def _pooling_strata(pools: Pools, covariates: Sequence[str]) -> tuple[str, ...]:
    """Return the categorical covariates that the members of every pool share."""
    if pools.size.max() == 1:
        return ()
    strata = []
    for name in covariates:
        codes, levels = pd.factorize(pools.people[name])
        has_few_levels = len(levels) <= min(_MOST_STRATA, len(pools.labels) / 8)
        if has_few_levels and not pools.members_differ(codes[:, None]).any():
            strata.append(name)
    return tuple(strata)


def read_pooled_exposure(
    *,
    formula: str,
    data: Any,
    exposure: str,
    pool: str,
    matched_set: str | None,
    assays: Any,
    volume: str | None,
    error: Any,
    processing_error: bool,
    limit: Any,
    upper_limit: Any,
    latent: Latent,
    likelihood: str,
    priors: Any,
    missing: str,
) -> Draft:
    choose("likelihood", likelihood, ("retrospective", "prospective"))
    parsed = _parse_exposure(formula, exposure, matched_set)
    outcomes = columns_in(parsed.outcomes)
    others = parsed.without([exposure])
    requests = read_latent(latent, [exposure], MARKERS, outcomes)
    request = requests[exposure]

    categorical = names_in(sorted(parsed.declared), sorted(categories_requested(requests)))
    whole = as_frame(data, categories=categorical)
    assays = None if assays is None else as_frame(assays)
    table.require(whole, names_in([matched_set]), "matched_set=")
    used = names_in(outcomes, parsed.covariates, columns_requested(requests), [matched_set])
    pooling = PoolingSpec(
        name=exposure,
        is_exposure=True,
        family=request.dist,
        is_family_given=request.dist is not None,
        mean=given_regressors(request.mean) or Regressors(formula=others),
        sd=_spread(request.sd),
        pool_column=pool,
        volume_column=volume,
        error=error,
        processing_error=_is_processed(processing_error),
        limit=limit,
        upper_limit=upper_limit,
        is_retrospective=likelihood == "retrospective",
    )
    needed = [name for name in used if name != exposure]
    pools, cleaned, cautions = _read_pooled(pooling, whole, assays, needed, missing)
    outcome = read_cases(parsed, pools.people)
    _check_pools_of_one_outcome(pools, outcome.values, outcome.spec.name)
    sets = None
    if matched_set is None:
        pooling = replace(pooling, strata=_pooling_strata(pools, others.covariates))
    else:
        sets, lopsided = parallel_pools(pools, outcome.values[pools.groups.first], matched_set)
        cautions += [*lopsided, *screening.check_ids(pools.people, matched_set)]

    spec = ModelSpec(
        formula=parsed,
        columns=names_in(used, _pool_columns(pooling)),
        categorical=categorical,
        outcome=outcome.spec,
        matched_set_column=matched_set,
        pooling=pooling,
        warnings=tuple(cautions),
    )
    return Draft({"data": whole, "assays": assays}, spec, replace(cleaned, outcome=outcome.values, sets=sets))
