"""A pooled study, as its estimators and checks take it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import ParameterSpace
from bayesme.components.error_models import Additive, Classical
from bayesme.components.families.family import Continuous
from bayesme.components.measurement.named_assay import NamedAssay
from bayesme.components.measurement.pool_assay import PoolAssay
from bayesme.components.measurement.readings import Readings
from bayesme.components.structure.group_effects import GroupEffects
from bayesme.components.structure.grouping import Grouping
from bayesme.components.structure.terms import Terms
from bayesme.components.weighting.survey import Sampling
from bayesme.designs.pooled.pools import Pools
from bayesme.formula.covariates import Covariates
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
    spread: Covariates | None
    """The columns of the log of `sigma`."""
    groups: GroupEffects
    sampling: Sampling | None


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


def _named_assay(name: str, raw: Array, pools: Pools, error: Additive) -> tuple[NamedAssay, Readings]:
    kind, assays = error.distribution, pools.assays
    learned = {key: own for key, own in error.parameters.items() if isinstance(own, Prior)}
    assay = NamedAssay(None, tuple(learned), distribution=kind, keys=tuple(error.parameters))
    known = {key: assays[key].to_numpy() for key in assay.keys if key not in learned}
    given = {key: pools.by_replicate(own) for key, own in {**known, "limit": assays["limit"]}.items()}
    readings = Readings(name, raw, given | {"mixed": pools.size > 1}, learned)
    starts = [own.start for own in assay.parameters(readings, float(np.nanstd(raw)))]
    typical = known | dict(zip(learned, starts, strict=True))
    if (wrong := ~distributions.is_valid(kind, typical)).any():
        where = pools.name(assays["pool"][np.broadcast_to(wrong, len(assays))])
        raise DataError(f"The parameters of the assay error are outside what {kind} allows, for {where}. Correct them.")
    if pools.censored.any() and not distributions.has_distribution_function(kind, assay.keys):
        raise ModelError(f"PyMC has no distribution function for {kind}, and limit= needs one. Use another.")
    mean, sd = (own + np.zeros(len(assays)) for own in assay.rough_moments(typical))
    rough = {"mean": pools.by_replicate(mean), "sd": pools.by_replicate(sd)}
    return assay, replace(readings, given={**readings.given, **rough})


def describe_assays(
    name: str, pools: Pools, error: Classical | Additive | None, *, processing: bool
) -> tuple[PoolAssay, Readings]:
    assays = pools.assays
    raw = pools.by_replicate(np.fmax(assays["reading"], assays["limit"]))
    if isinstance(error, Additive):
        if processing:
            raise ModelError("processing_error=True needs normal assay error, bm.Classical; not Additive.")
        return _named_assay(name, raw, pools, error)
    _check_replicates(pools)
    learned = {"sd": error.sd} if error is not None and isinstance(error.sd, Prior | None) else {}
    columns = {"sd": "sd", "mean": "shift", "limit": "limit"}
    given = {key: pools.by_replicate(assays[column]) for key, column in columns.items() if key not in learned}
    return PoolAssay(None, tuple(learned), processing=processing), Readings(
        name, raw, given | {"mixed": pools.size > 1}, learned
    )


def spread_names(spread: Covariates | None) -> tuple[str, ...]:
    return () if spread is None else tuple(f"log_sigma_ratio[{name}]" for name in spread.names)


def describe(
    family: Continuous,
    names: Sequence[str],
    columns: Array,
    pools: Pools,
    assay: PoolAssay,
    readings: Readings,
    extent: PoolExtent,
    spread: Covariates | None,
    groups: GroupEffects,
    sampling: Sampling | None,
) -> JointModel:
    outcome = Outcome(readings.name, family, Terms((tuple(names),)), assay, spread_names(spread))
    structure = Structure(outcome, grouping=Grouping("pool"), effects=groups.effects)
    data = {"design": columns[:, None], "share": pools.share}
    if spread is not None:
        data["spread"] = spread.centred()
    rows = Rows(pools.people.index, data, readings={readings.name: readings}, groups=pools.groups, pool_extent=extent)
    return JointModel(
        structure, replace(rows, factors=groups.groups, weights=None if sampling is None else sampling.weights)
    )
