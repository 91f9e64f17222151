"""How pooled assays are drawn and checked."""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.designs.pooled.groups import by_pool
from bayesme.designs.pooled.study import Study
from bayesme.workflow.pool_residuals import working_scale
from bayesme.workflow.statistics import PredictiveChecks, between_groups, replicate_spread, shape


def predictive_checks(study: Study) -> PredictiveChecks:
    pools, name = study.pools, study.outcome
    columns, limits = pools.mean(study.columns), pools.by_replicate(pools.assays["limit"])
    real = row_means(study.joint.rows.readings[name].raw)
    scale = working_scale(study.joint)

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        scaled = scale(row_means(observed[name]))
        left = residuals(scaled, columns)
        found = shape(f"{name}, pool residual", left * np.sqrt(pools.size)) | replicate_spread(name, observed[name])
        found[f"{name}: spread against level"] = correlation(np.abs(left), scaled - left)
        found[f"{name}: curvature"] = correlation(left, residuals(scaled - left) ** 2)
        for groups in by_pool(study.groups, pools).values():
            found |= between_groups(name, left, groups)
        if np.ptp(pools.size):
            found[f"{name}: spread against pool size"] = correlation(np.abs(left), np.log(pools.size))
        if np.isfinite(limits).any():
            found[f"{name}: number at or below the limit"] = float(
                (observed[name].reshape(limits.shape) <= limits).sum()
            )
        return found

    advice = "Try another family or more terms, or allow for assay or processing error."
    return PredictiveChecks(
        statistics,
        advice,
        pools.people.drop(columns=[own for own in study.groups.ids if own not in study.design.formula.covariates]),
        study.design.formula.covariates,
        f"Mean of {name}, in a person",
        {},
        {name: real[pools.pool]},
        categories=study.design.formula.declared,
    )
