"""How pooled assays are drawn and checked."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.workflow.statistics import PredictiveChecks, replicate_spread, shape

if TYPE_CHECKING:
    from bayesme.designs.pooled.model import PooledRegression


def portrait(model: "PooledRegression") -> PredictiveChecks:
    pools, name = model._pools, model._outcome
    columns, limits = pools.mean(model._columns), pools.by_replicate(pools.assays["limit"].to_numpy())
    real = row_means(model._observations.observed[name])
    # A log where readings are well above zero, and still defined where error takes them below it.
    knee = np.abs(real).mean() / 20

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        means = row_means(observed[name])
        scaled = np.arcsinh(means / knee) if model._family.positive else means
        left = residuals(scaled, columns)
        found = shape(f"{name}, pool residual", left * np.sqrt(pools.size)) | replicate_spread(name, observed[name])
        found[f"{name}: spread against level"] = correlation(np.abs(left), scaled - left)
        found[f"{name}: curvature"] = correlation(left, residuals(scaled - left) ** 2)
        if np.ptp(pools.size):
            found[f"{name}: spread against pool size"] = correlation(np.abs(left), np.log(pools.size))
        if np.isfinite(limits).any():
            found[f"{name}: number at or below the limit"] = float((observed[name] <= limits).sum())
        return found

    advice = "Try another family or more terms, or allow for assay or processing error."
    return PredictiveChecks(
        statistics,
        advice,
        pools.people,
        model._design.formula.covariates,
        f"Mean of {name}, in a person",
        {},
        {name: real[pools.pool]},
        categories=model._design.formula.declared,
    )
