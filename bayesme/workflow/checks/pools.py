"""How a regression of a pooled outcome is checked."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.assays import assay_names
from bayesme.building.model import BuiltModel
from bayesme.building.units.pools import by_pool
from bayesme.engine.model import JointModel
from bayesme.formula.covariates import term_of
from bayesme.resolve.draft import names_in
from bayesme.workflow.checks.misfit import Misfit, shape_misfits, spread_along
from bayesme.workflow.checks.pool_residuals import (
    PoolResiduals,
    pool_shape_statistics,
    spread_against_size,
    working_scale,
)
from bayesme.workflow.checks.statistics import between_groups

_MOST_LEVELS = 12
# The share of pools whose members must agree in a column, for the pools to have been formed by it.
_ALIKE = 0.8
# A column with such a name describes the reading, and is no cause of it.
_FLAG = re.compile(r"(?<![a-z])l?lo[dq](?![a-z])|below|detect|censor|flag|comment", re.IGNORECASE)


def _columns_in_use(model: BuiltModel) -> set[str]:
    """Return the columns that the mean of a person's value, or the description of the assays, allows for already."""
    pooling = model.spec.pooling
    assert pooling is not None
    return {*model.spec.formula.columns, *names_in([pooling.pool_column, pooling.volume_column], assay_names(pooling))}


def _bins_the_reading(codes: Array, readings: Array) -> bool:
    """Return whether no two categories' readings overlap, as where the column was made from the readings."""
    ranges = pd.Series(readings).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((ranges[1:, 0] >= ranges[:-1, 1]).all())


def _is_alike_within_pools(codes: Array, pool: Array, pool_sizes: Array) -> bool:
    """Return whether the members of most pools of two or more share one category."""
    is_alike = pd.Series(codes).groupby(pool).nunique() == 1
    has_several = pool_sizes[is_alike.index] > 1
    return bool(has_several.any() and is_alike[has_several].mean() >= _ALIKE)


def _unused_groupings(model: BuiltModel, rows: Array) -> Iterator[tuple[str, Array]]:
    """Yield each unused categorical column by which the pools were formed, with its indicators for these people."""
    pool = model.pools.pool[rows]
    readings = row_means(model.joint.rows.readings[model.spec.outcome.name].raw)[pool]
    most_levels = min(_MOST_LEVELS, len(set(pool)) / 4)
    in_use = _columns_in_use(model)
    for name, column in model.pools.people.iloc[rows].items():
        if name in in_use or _FLAG.search(str(name)) or not all(map(pd.api.types.is_hashable, column)):
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if not 1 < len(levels) <= most_levels:
            continue
        if _is_alike_within_pools(codes, pool, model.pools.size) and not _bins_the_reading(codes, readings):
            yield str(name), np.eye(len(levels))[codes]


def _spread_misfits(model: BuiltModel, pool_residuals: PoolResiduals) -> Iterator[Misfit]:
    """Yield a check of the spread along each term of the formula that sigma's formula leaves out."""
    outcome = model.spec.outcome
    allowed = ["Intercept"]
    if model.members.spread is not None:
        allowed += map(term_of, model.members.spread.names)
    effect = "biases its coefficient" if outcome.family == "lognormal" else "makes intervals too wide or too narrow"
    terms = [term_of(name) for name in model.design_matrix.names]
    for term in dict.fromkeys(terms):
        if term in allowed:
            continue
        message = (
            f"The spread of {outcome.name!r} changes with {term}, and the model does not allow that, which {effect}. "
            f"Add it to sigma=, as in sigma='~ {term}'."
        )
        columns = pool_residuals.columns[:, :-1][:, np.array(terms) == term]
        # One column's multiple correlation is half a normal, and would pass a limit in SDs too often.
        if columns.shape[1] == 1:
            yield Misfit(spread_along(pool_residuals.standardised, columns[:, 0]), 0.15, message)
        else:
            yield Misfit(partial(pool_residuals.uneven, columns), 0.1, message, one_sided=True)


def pool_misfits(model: BuiltModel, joint: JointModel, rows: Array) -> list[Misfit]:
    """Return the checks of a pooled outcome. `joint` holds these `rows` of the model."""
    name = model.spec.outcome.name
    pool_residuals = PoolResiduals(joint, working_scale(model.joint))
    misfits = []
    for column, indicators in _unused_groupings(model, rows):
        message = (
            f"The pools were formed by {column!r}, and their readings differ by it, but the formula leaves it out. "
            "That difference is taken for variation between people, which inflates sigma and moves the intercept. "
            f"Add it to the formula, and pass sigma='~ {column}' if the spread differs too."
        )
        explained = partial(pool_residuals.explained, pool_residuals.mean(indicators))
        misfits.append(Misfit(explained, 0.15, message, one_sided=True))
    # A Gaussian's estimates rest on means and variances alone, unless readings are censored.
    if model.spec.outcome.family != "gaussian" or model.pools.censored.any():
        message = (
            f"The pools' readings of {name!r} do not have the shape that {model.family.label} people would give them, "
            "so sigma and the intercept, which rest on that shape, may be off. If the pools were formed by a "
            "covariate, put it in the formula and in sigma=. Otherwise correct any wild reading, or compare other "
            "families."
        )
        misfits += shape_misfits(pool_residuals.standardised, message, of_pools=True)
    misfits += _spread_misfits(model, pool_residuals)
    if np.ptp(pool_residuals.pools.size):
        has_processing_error = model.members.assay.processing
        remedy = "Compare other families" if has_processing_error else "Allow for error= or processing_error=True"
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows, so something "
            f"other than the people is adding to sigma. {remedy}, or add a covariate by which the pools were formed."
        )
        misfits.append(pool_residuals.size_misfit(0.15, message))
    return misfits


def pool_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    pools = model.pools
    name = model.spec.outcome.name
    readings = observed[name]
    scaled = working_scale(model.joint)(row_means(readings))
    unexplained = residuals(scaled, pools.mean(model.members.columns))
    fitted = scaled - unexplained

    statistics = pool_shape_statistics(name, unexplained * np.sqrt(pools.size), readings)
    statistics[f"{name}: spread against level"] = correlation(np.abs(unexplained), fitted)
    statistics[f"{name}: curvature"] = correlation(unexplained, residuals(fitted) ** 2)
    for groups in by_pool(model.groups, pools).values():
        statistics |= between_groups(name, unexplained, groups)
    statistics |= spread_against_size(name, unexplained, pools.size)
    for key, side, is_beyond in [("limit", "below", np.less_equal), ("upper_limit", "above", np.greater_equal)]:
        limits = pools.by_replicate(pools.assays[key])
        if np.isfinite(limits).any():
            count = is_beyond(readings.reshape(limits.shape), limits).sum()
            statistics[f"{name}: number at or {side} the limit"] = float(count)
    return statistics
