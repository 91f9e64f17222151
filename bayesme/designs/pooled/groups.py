"""The sites that pools lie within, and the survey from which their members came."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, DataWarning, ModelError
from bayesme.build.group_effects import GroupEffects
from bayesme.data import table
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.structure.grouping import Groups
from bayesme.model.weighting.frequency import without_zeros
from bayesme.model.weighting.survey import Sampling, Survey, read_survey
from bayesme.resolve.reading.pools import Pools


def by_pool(groups: GroupEffects, pools: Pools) -> dict[str, Groups]:
    """Return each factor's groups of pools."""
    return {name: own.take(pools.groups.first) for name, own in groups.groups.items()}


def read_groups(design: DesignMatrix, pools: Pools) -> GroupEffects:
    for term in design.formula.groups:
        if [*map(str, term.terms.terms)] != ["1"]:
            raise ModelError(
                f"PooledRegression cannot take {term}: only its intercept may differ, as (1 | {term.factor})."
            )
    found = GroupEffects(pools.people).with_terms(design.formula.groups, design)
    for name, groups in found.groups.items():
        if (split := groups.index != groups.index[pools.groups.first][pools.pool]).any():
            raise DataError(
                f"(1 | {name}) needs each pool to lie within one group of {name!r}, and there are members of several "
                f"in {pools.name(np.unique(pools.pool[split]))}. Give it fixed effects, as C({name}), which pools may "
                "mix."
            )
    found.refuse_groups_of_one(by_pool(found, pools), "pool")
    return found


def read_sampling(survey: Survey, whole: pd.DataFrame, pool: str, pools: Pools) -> tuple[Sampling, list[DataWarning]]:
    """A pool has its members' mean weight."""
    keys = table.identifiers(whole[pool])
    codes, used = pd.factorize(keys)[0], keys.isin(table.identifiers(pools.people[pool])).to_numpy()
    cautions = []
    if survey.weights is not None and (zero := ~without_zeros(whole, survey.weights, "weights")[0]).any():
        message = (
            f"Column {survey.weights!r} is 0 in {table.rows(whole, zero)}. Those people stay in their pools, whose "
            "readings hold their specimens, and lower their pools' mean weight. A pool of such people alone "
            "counts for nothing."
        )
        cautions.append(DataWarning(message))
    return read_survey(survey, whole, used, Groups(codes, pd.RangeIndex(codes.max() + 1, name=pool))), cautions
