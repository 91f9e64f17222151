"""A study's assays of its pools, as a measurement and its readings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.building.rough import error_defaults
from bayesme.building.rough.error_estimates import rough_moments
from bayesme.building.units.pools import Pools
from bayesme.model.error_models import Additive, Classical
from bayesme.model.error_models.columns import columns_read
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.model.spec import PoolingSpec


def _named_assay(name: str, raw: Array, pools: Pools, error: Additive) -> tuple[NamedAssay, Readings]:
    """Return the measurement and the readings of assays whose error has a named distribution."""
    distribution, assays = error.distribution, pools.assays
    learned = {key: setting for key, setting in error.parameters.items() if isinstance(setting, Prior)}
    assay = NamedAssay(None, tuple(learned), distribution=distribution, keys=tuple(error.parameters))
    known = {key: assays[key].to_numpy() for key in assay.keys if key not in learned}
    given = {key: pools.by_replicate(assays[key]) for key in [*known, "limit"]}
    readings = Readings(name, raw, given | {"mixed": pools.size > 1}, learned)

    parameters = error_defaults.parameters(assay, readings, float(np.nanstd(raw)))
    typical = known | {key: parameter.start for key, parameter in zip(learned, parameters, strict=True)}
    is_invalid = ~distributions.is_valid(distribution, typical)
    if is_invalid.any():
        where = pools.name(assays["pool"][np.broadcast_to(is_invalid, len(assays))])
        raise DataError(
            f"The parameters of the assay error are outside what {distribution} allows, for {where}. Correct them."
        )
    if pools.censored.any() and not distributions.has_distribution_function(distribution, assay.keys):
        raise ModelError(f"PyMC has no distribution function for {distribution}, and limit= needs one. Use another.")

    mean, sd = rough_moments(assay, typical)
    zeros = np.zeros(len(assays))
    moments = {"mean": pools.by_replicate(mean + zeros), "sd": pools.by_replicate(sd + zeros)}
    return assay, replace(readings, given={**readings.given, **moments})


def describe_assays(
    name: str, pools: Pools, error: Classical | Additive | None, *, processing: bool
) -> tuple[PoolAssay, Readings]:
    """Return the measurement of the pools, and their readings. One that is beyond a limit stands at that limit."""
    assays = pools.assays
    raw = pools.by_replicate(pools.within_limits)
    if isinstance(error, Additive):
        return _named_assay(name, raw, pools, error)
    learned = {"sd": error.sd} if error is not None and isinstance(error.sd, Prior | None) else {}
    columns = {"sd": "sd", "mean": "shift", "limit": "limit", "upper_limit": "upper_limit"}
    given = {key: pools.by_replicate(assays[column]) for key, column in columns.items() if key not in learned}
    readings = Readings(name, raw, given | {"mixed": pools.size > 1}, learned)
    return PoolAssay(None, tuple(learned), processing=processing), readings


def assay_names(pooling: PoolingSpec) -> list[str]:
    """Return the names of the columns that hold the readings and their settings."""
    names = [pooling.name] if pooling.error is None else columns_read(pooling.name, pooling.error)
    return [*names, *(limit for limit in (pooling.limit, pooling.upper_limit) if isinstance(limit, str))]


def assay_columns(pooling: PoolingSpec, pools: Pools, records: pd.DataFrame | None) -> dict[str, pd.Series]:
    """Return the columns of the readings and of their settings, with a value for each time that one was recorded."""
    columns = {}
    for name in assay_names(pooling):
        if records is not None and name in records:
            columns[name] = records[name]
        else:
            is_filled = pools.people[name].notna().to_numpy()
            is_first_in_pool = ~pd.Index(pools.pool[is_filled]).duplicated()
            columns[name] = pools.people[name][is_filled][is_first_in_pool]
    return columns
