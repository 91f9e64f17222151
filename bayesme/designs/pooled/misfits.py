"""The checks that every fit of pools runs on itself."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.components.measurement.drift import estimate_drift
from bayesme.components.measurement.readings import Readings
from bayesme.designs.pooled.predictive import working_scale
from bayesme.designs.pooled.study import Study
from bayesme.formula.covariates import term_of
from bayesme.joint.choosing.shape import SUBSAMPLE
from bayesme.joint.model import JointModel
from bayesme.joint.rows import Sample
from bayesme.workflow.misfit import Misfit, find_misfits, skewness_of, tails_of

_MOST_LEVELS = 12
# The share of pools whose members must agree in a column, for the pools to have been formed by it.
_ALIKE = 0.8
# Such a column describes the reading, and is no cause of it.
_FLAG = re.compile(r"(?<![a-z])l?lo[dq](?![a-z])|below|detect|censor|flag|comment", re.IGNORECASE)


class _Residuals:
    """Pools' readings on a scale where they are roughly normal, less what their mean covariates predict."""

    def __init__(self, study: Study, joint: JointModel) -> None:
        assert joint.rows.groups is not None
        self._name, self.pools, self._share = study.outcome, joint.rows.groups, joint.rows.data["share"]
        self._scale, self.columns = working_scale(study), self.mean(joint.rows.data["design"][:, 0])

    def mean(self, values: Array) -> Array:
        return self.pools.total((values.T * self._share).T)

    def __call__(self, sample: Sample) -> Array:
        return residuals(self._scale(row_means(sample.readings[self._name])), self.columns)

    def standardised(self, sample: Sample) -> Array:
        return self(sample) / np.sqrt(self.mean(self._share))

    def shape(self, function: Callable[[Array], float], sample: Sample) -> float:
        return function(self.standardised(sample))

    def explained(self, columns: Array, sample: Sample) -> float:
        """Return the root of the share of their variance that more columns would explain."""
        left = self(sample)
        return float(np.sqrt(1 - residuals(left, np.column_stack([self.columns, columns])).var() / left.var()))

    def uneven(self, columns: Array, sample: Sample) -> float:
        """Return the multiple correlation of their sizes with some columns."""
        sizes = np.abs(self.standardised(sample))
        return float(np.sqrt(1 - residuals(sizes, columns).var() / sizes.var()))

    def spread_along(self, column: Array, sample: Sample) -> float:
        return correlation(np.abs(self.standardised(sample)), column)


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
    left, name, covariates = _Residuals(study, joint), study.outcome, study.design.formula.covariates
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


def drift_warnings(readings: Readings) -> list[BayesmeWarning]:
    """Return a warning if each pool's later assays read higher or lower than its first."""
    values, count = readings.raw - readings.setting("mean", 0.0), readings.raw.shape[1]
    values = np.where(readings.raw <= readings.setting("limit", np.nan), np.nan, values)
    if count < 2 or not (drift := estimate_drift(values, np.arange(count), count)).matters:
        return []
    j = int(np.abs(drift.shifts).argmax())
    message = (
        f"Each pool's assay number {j + 1} of {readings.name!r} reads {drift.shifts[j]:+.3g} against its first, on "
        "average. The gap is taken for noise, which moves the error's SD and the intercept. Unless the assays were "
        "sorted by size, subtract it from those readings."
    )
    return [AssumptionWarning(message)]
