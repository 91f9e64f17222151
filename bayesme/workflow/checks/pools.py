"""How a regression of a pooled outcome is checked."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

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
from bayesme.workflow.checks.misfit import Misfit, skewness_of, tails_of
from bayesme.workflow.checks.pool_residuals import PoolResiduals, working_scale
from bayesme.workflow.checks.statistics import between_groups, replicate_spread, shape

_MOST_LEVELS = 12


# The share of pools whose members must agree in a column, for the pools to have been formed by it.
_ALIKE = 0.8


# Such a column describes the reading, and is no cause of it.
_FLAG = re.compile(r"(?<![a-z])l?lo[dq](?![a-z])|below|detect|censor|flag|comment", re.IGNORECASE)


def _groupings(model: BuiltModel, rows: Array, used: set[Any]) -> Iterator[tuple[str, Array]]:
    """Yield each unused categorical column by which the pools were formed, with its indicators for these people."""
    people, pool = model.pools.people.iloc[rows], model.pools.pool[rows]
    reading = row_means(model.joint.rows.readings[model.spec.outcome.name].raw)[pool]
    for name, column in people.items():
        if name in used or _FLAG.search(str(name)) or not all(map(pd.api.types.is_hashable, column)):
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if 1 < len(levels) <= min(_MOST_LEVELS, len(set(pool)) / 4):
            alike = pd.Series(codes).groupby(pool).nunique() == 1
            ranges = pd.Series(reading).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
            bins_the_reading = (ranges[1:, 0] >= ranges[:-1, 1]).all()
            mixed = model.pools.size[alike.index] > 1
            if mixed.any() and alike[mixed].mean() >= _ALIKE and not bins_the_reading:
                yield str(name), np.eye(len(levels))[codes]


def pool_misfits(model: BuiltModel, joint: JointModel, rows: Array) -> Iterator[Misfit]:
    left, name = (
        PoolResiduals(joint, working_scale(model.joint)),
        model.spec.outcome.name,
    )
    for column, indicators in _groupings(model, rows, _columns_in_use(model)):
        message = (
            f"The pools were formed by {column!r}, and their readings differ by it, but the formula leaves it out. "
            "That difference is taken for variation between people, which inflates sigma and moves the intercept. "
            f"Add it to the formula, and pass sigma='~ {column}' if the spread differs too."
        )
        yield Misfit(partial(left.explained, left.mean(indicators)), 0.15, message, one_sided=True)
    message = (
        f"The pools' readings of {name!r} do not have the shape that {model.family.label} people would give them, so "
        "sigma and the intercept, which rest on that shape, may be off. If the pools were formed by a covariate, put "
        "it in the formula and in sigma=. Otherwise correct any wild reading, or compare other families."
    )
    # A Gaussian's estimates rest on means and variances alone, unless readings are censored.
    if model.spec.outcome.family != "gaussian" or model.pools.censored.any():
        yield Misfit(partial(left.shape, skewness_of), 0.5, message)
        yield Misfit(partial(left.shape, tails_of), 0.08, message)
    allowed = ["Intercept", *map(term_of, () if model.members.spread is None else model.members.spread.names)]
    terms = np.array([*map(term_of, model.design_matrix.names)])
    effect = (
        "biases its coefficient"
        if model.spec.outcome.family == "lognormal"
        else "makes intervals too wide or too narrow"
    )
    for term in (term for term in dict.fromkeys(terms.tolist()) if term not in allowed):
        message = (
            f"The spread of {name!r} changes with {term}, and the model does not allow that, which {effect}. Add it "
            f"to sigma=, as in sigma='~ {term}'."
        )
        columns = left.columns[:, :-1][:, terms == term]
        # One column's multiple correlation is half a normal, and would pass a limit in SDs too often.
        if columns.shape[1] == 1:
            yield Misfit(partial(left.spread_along, columns[:, 0]), 0.15, message)
        else:
            yield Misfit(partial(left.uneven, columns), 0.1, message, one_sided=True)
    if np.ptp(left.pools.size):
        remedy = (
            "Compare other families" if model.members.assay.processing else "Allow for error= or processing_error=True"
        )
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows, so something "
            f"other than the people is adding to sigma. {remedy}, or add a covariate by which the pools were formed."
        )
        yield Misfit(partial(left.spread_along, np.log(left.pools.size)), 0.15, message, one_sided=True)


def _columns_in_use(model: BuiltModel) -> set[str]:
    """Return the columns that the mean of a person's value, or the description of the assays, allows for already."""
    pooling = model.spec.pooling
    assert pooling is not None
    return {*model.spec.formula.columns, *names_in([pooling.pool_column, pooling.volume_column], assay_names(pooling))}


def pool_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    pools, name, scale = model.pools, model.spec.outcome.name, working_scale(model.joint)
    columns, limits = pools.mean(model.members.columns), pools.by_replicate(pools.assays["limit"])
    scaled = scale(row_means(observed[name]))
    left = residuals(scaled, columns)
    found = shape(f"{name}, pool residual", left * np.sqrt(pools.size)) | replicate_spread(name, observed[name])
    found[f"{name}: spread against level"] = correlation(np.abs(left), scaled - left)
    found[f"{name}: curvature"] = correlation(left, residuals(scaled - left) ** 2)
    for groups in by_pool(model.groups, pools).values():
        found |= between_groups(name, left, groups)
    if np.ptp(pools.size):
        found[f"{name}: spread against pool size"] = correlation(np.abs(left), np.log(pools.size))
    if np.isfinite(limits).any():
        found[f"{name}: number at or below the limit"] = float((observed[name].reshape(limits.shape) <= limits).sum())
    return found
