"""How a fit of tested pools is checked."""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.model import BuiltModel
from bayesme.workflow.checks.statistics import between_groups


def testing_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    name, pools, design = model.spec.outcome.name, model.pools, model.design_matrix
    positive, log_size = row_means(observed[name].reshape(len(pools.size), -1)), np.log(pools.size)
    statistics = {f"{name}: share of pools positive": float(positive.mean())}
    if np.ptp(log_size):
        statistics[f"{name}: slope in pool size"] = correlation(positive, log_size)
    exact = design.exact_covariates(design.inputs)
    unexplained = residuals(positive, np.column_stack([log_size, *map(pools.mean, exact.values())]))
    for term, column in exact.items():
        if len(np.unique(column)) > 2:
            statistics[f"{name}: curvature in {term}"] = correlation(unexplained, pools.mean(residuals(column) ** 2))
    for factor in dict.fromkeys(effects.factor for effects in model.structure.effects_on(None)):
        statistics |= between_groups(name, unexplained, model.groups.groups[factor].take(pools.groups.first))
    return statistics
