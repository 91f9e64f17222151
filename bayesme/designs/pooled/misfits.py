"""The checks that every fit of pools runs on itself."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.moments import row_means
from bayesme.build.rough.residuals import SUBSAMPLE
from bayesme.designs.pooled.study import Study
from bayesme.engine.model import JointModel
from bayesme.formula.covariates import term_of
from bayesme.workflow.misfit import Misfit, find_misfits, skewness_of, tails_of
from bayesme.workflow.pool_residuals import PoolResiduals, working_scale

_MOST_LEVELS = 12
# The share of pools whose members must agree in a column, for the pools to have been formed by it.
_ALIKE = 0.8
# Such a column describes the reading, and is no cause of it.
_FLAG = re.compile(r"(?<![a-z])l?lo[dq](?![a-z])|below|detect|censor|flag|comment", re.IGNORECASE)


def _groupings(study: Study, rows: Array, used: set[Any]) -> Iterator[tuple[str, Array]]:
    """Yield each unused categorical column by which the pools were formed, with its indicators for these people."""
    people, pool = study.pools.people.iloc[rows], study.pools.pool[rows]
    reading = row_means(study.joint.rows.readings[study.outcome].raw)[pool]
    for name, column in people.items():
        if name in used or _FLAG.search(str(name)) or not all(map(pd.api.types.is_hashable, column)):
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if 1 < len(levels) <= min(_MOST_LEVELS, len(set(pool)) / 4):
            alike = pd.Series(codes).groupby(pool).nunique() == 1
            ranges = pd.Series(reading).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
            bins_the_reading = (ranges[1:, 0] >= ranges[:-1, 1]).all()
            mixed = study.pools.size[alike.index] > 1
            if mixed.any() and alike[mixed].mean() >= _ALIKE and not bins_the_reading:
                yield str(name), np.eye(len(levels))[codes]


def _misfits(study: Study, arguments: Mapping[str, Any], joint: JointModel, rows: Array) -> Iterator[Misfit]:
    left, name, covariates = (
        PoolResiduals(joint, working_scale(study.joint)),
        study.outcome,
        study.design.formula.covariates,
    )
    settings = [arguments[key] for key in ("pool", "volume", "limit")] + [getattr(arguments["error"], "sd", None)]
    for column, indicators in _groupings(study, rows, {name, *covariates, *settings, *study.groups.ids}):
        message = (
            f"The pools were formed by {column!r}, and their readings differ by it, but the formula leaves it out. "
            "That difference is taken for variation between people, which inflates sigma and moves the intercept. "
            f"Add it to the formula, and pass sigma='~ {column}' if the spread differs too."
        )
        yield Misfit(partial(left.explained, left.mean(indicators)), 0.15, message, one_sided=True)
    message = (
        f"The pools' readings of {name!r} do not have the shape that {study.family.label} people would give them, so "
        "sigma and the intercept, which rest on that shape, may be off. If the pools were formed by a covariate, put "
        "it in the formula and in sigma=. Otherwise correct any wild reading, or compare other families."
    )
    # A Gaussian's estimates rest on means and variances alone, unless readings are censored.
    if study.family_name != "gaussian" or study.pools.censored.any():
        yield Misfit(partial(left.shape, skewness_of), 0.5, message)
        yield Misfit(partial(left.shape, tails_of), 0.08, message)
    allowed = ["Intercept", *map(term_of, () if study.spread is None else study.spread.names)]
    terms = np.array([*map(term_of, study.design.names)])
    effect = "biases its coefficient" if study.family_name == "lognormal" else "makes intervals too wide or too narrow"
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
        remedy = "Compare other families" if study.assay.processing else "Allow for error= or processing_error=True"
        message = (
            f"Large pools' readings of {name!r} vary more, beside small pools', than averaging allows, so something "
            f"other than the people is adding to sigma. {remedy}, or add a covariate by which the pools were formed."
        )
        yield Misfit(partial(left.spread_along, np.log(left.pools.size)), 0.15, message, one_sided=True)


def check_fit(
    study: Study, arguments: Mapping[str, Any], method: str, options: Mapping[str, Any], draws: Array
) -> list[BayesmeWarning]:
    if method not in ("bayes", "mle"):
        return []
    joint, rows = study.joint.subsample(SUBSAMPLE)
    return find_misfits(joint, study.space.names, draws, [*_misfits(study, arguments, joint, rows)])
