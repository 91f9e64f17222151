"""A pooled study, as its estimators and checks take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import ParameterSpace
from bayesme.components.error_models import Classical
from bayesme.components.families.family import Continuous
from bayesme.components.measurement.pool_assay import PoolAssay
from bayesme.components.measurement.readings import Readings
from bayesme.components.structure.grouping import Grouping
from bayesme.components.structure.terms import Terms
from bayesme.designs.pooled.pools import Pools
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.joint.model import JointModel
from bayesme.joint.rows import PoolExtent, Rows
from bayesme.joint.structure import Outcome, Structure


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


def _check_replicates(pools: Pools) -> None:
    assays, exact = pools.assays, pools.assays["sd"] == 0
    value = assays["reading"].mask(pools.censored, assays["limit"]) - assays["shift"]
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
        "Give them all the highest limit, and one SD.",
    )


def describe_assays(
    name: str, pools: Pools, error: Classical | None, *, processing: bool
) -> tuple[PoolAssay, Readings]:
    _check_replicates(pools)
    assays = pools.assays
    learned = {"sd": error.sd} if error is not None and isinstance(error.sd, Prior | None) else {}
    columns = {"sd": "sd", "mean": "shift", "limit": "limit"}
    given = {key: pools.by_replicate(assays[column]) for key, column in columns.items() if key not in learned}
    raw = pools.by_replicate(np.fmax(assays["reading"], assays["limit"]))
    return PoolAssay(None, tuple(learned), processing=processing), Readings(
        name, raw, given | {"mixed": pools.size > 1}, learned
    )


def describe(
    family: Continuous,
    names: Sequence[str],
    columns: Array,
    pools: Pools,
    assay: PoolAssay,
    readings: Readings,
    extent: PoolExtent,
) -> JointModel:
    structure = Structure(Outcome(readings.name, family, Terms((tuple(names),)), assay), grouping=Grouping("pool"))
    data = {"design": columns[:, None], "share": pools.share}
    return JointModel(
        structure,
        Rows(pools.people.index, data, readings={readings.name: readings}, groups=pools.groups, pool_extent=extent),
    )
