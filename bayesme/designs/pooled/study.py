"""A pooled study, as its estimators and checks take it."""

from dataclasses import dataclass

import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.group_effects import GroupEffects
from bayesme.engine.model import JointModel
from bayesme.formula.covariates import Covariates
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.weighting.survey import Sampling
from bayesme.resolve.reading.pools import Pools


@dataclass(frozen=True)
class Study:
    outcome: str
    family_name: str
    family: Continuous
    pools: Pools
    assay: PoolAssay
    summary: pd.DataFrame
    """`PoolAssay.summarise`, as a table."""
    design: DesignMatrix
    columns: Array
    """(people, columns and the offset)."""
    joint: JointModel
    space: ParameterSpace
    spread: Covariates | None
    """The columns of the log of `sigma`."""
    groups: GroupEffects
    sampling: Sampling | None


def spread_names(spread: Covariates | None) -> tuple[str, ...]:
    return () if spread is None else tuple(f"log_sigma_ratio[{name}]" for name in spread.names)
