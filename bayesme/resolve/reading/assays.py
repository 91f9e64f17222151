"""A study's assays as a measurement component, and in words."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, ModelError, listing
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.build.rough import error_defaults, error_estimates
from bayesme.build.rough.drift import estimate_drift
from bayesme.model.error_models import Additive, Classical
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.resolve.reading.pools import Pools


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
    starts = [own.start for own in error_defaults.parameters(assay, readings, float(np.nanstd(raw)))]
    typical = known | dict(zip(learned, starts, strict=True))
    if (wrong := ~distributions.is_valid(kind, typical)).any():
        where = pools.name(assays["pool"][np.broadcast_to(wrong, len(assays))])
        raise DataError(f"The parameters of the assay error are outside what {kind} allows, for {where}. Correct them.")
    if pools.censored.any() and not distributions.has_distribution_function(kind, assay.keys):
        raise ModelError(f"PyMC has no distribution function for {kind}, and limit= needs one. Use another.")
    mean, sd = (own + np.zeros(len(assays)) for own in error_estimates.rough_moments(assay, typical))
    rough = {"mean": pools.by_replicate(mean), "sd": pools.by_replicate(sd)}
    return assay, replace(readings, given={**readings.given, **rough})


def describe_assays(
    name: str, pools: Pools, error: Classical | Additive | None, *, processing: bool
) -> tuple[PoolAssay, Readings]:
    if not isinstance(processing, bool | np.bool_):
        raise ModelError("processing_error is True or False. Fix its SD with priors={'processing_sd': ...}.")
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
    return PoolAssay(None, tuple(learned), processing=bool(processing)), Readings(
        name, raw, given | {"mixed": pools.size > 1}, learned
    )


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


def _assay_names(name: str, arguments: Mapping[str, Any]) -> list[str]:
    """Return the names of the columns that hold the readings and their settings."""
    error = arguments["error"]
    settings = [getattr(error, "sd", None), getattr(error, "mean", None), arguments["limit"]]
    settings += getattr(error, "parameters", {}).values()
    return [*(getattr(error, "replicates", None) or [name]), *(value for value in settings if isinstance(value, str))]


def pool_columns(name: str, arguments: Mapping[str, Any]) -> list[str]:
    """Return the names of all the columns that describe the pools, in either table."""
    return [arguments["pool"], *filter(None, [arguments["volume"]]), *_assay_names(name, arguments)]


def assay_columns(name: str, pools: Pools, arguments: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Return the columns of the readings and of their settings, with a value for each time that one was recorded."""
    assays, people, found = arguments["assays"], pools.people, {}
    for column in _assay_names(name, arguments):
        if assays is not None and column in assays:
            found[column] = assays[column]
        else:
            known = people[column].notna().to_numpy()
            found[column] = people[column][known][~pd.Index(pools.pool[known]).duplicated()]
    return found


def assay_lines(pools: Pools, arguments: Mapping[str, Any]) -> list[str]:
    """Return what a printed model says of its pools."""
    sizes = "-".join(map(str, dict.fromkeys([pools.size.min(), pools.size.max()])))
    volumes = "in equal volumes" if arguments["volume"] is None else f"in the volumes of {arguments['volume']}"
    lines = [f"{len(pools.pool):,} people in pools of {sizes}, {volumes}; {len(pools.assays):,} assays"]
    lines.append("no assay error" if arguments["error"] is None else f"assay error: {arguments['error']!r}")
    lines += ["processing error, in pools of two or more"] * bool(arguments["processing_error"])
    if (limits := pools.assays["limit"].dropna().unique()).size:
        censored = pools.censored.sum()
        lines.append(
            f"{censored:,} readings are censored, at or below a limit of {listing(sorted(limits.tolist()), 3)}"
        )
    return lines


def allowances(pools: Pools, arguments: Mapping[str, Any]) -> list[str]:
    """Return what a report says that the fit allowed for."""
    error = arguments["error"]
    found = [] if error is None else [f"{getattr(error, 'distribution', 'normal')} assay error"]
    found += ["normal processing error"] * bool(arguments["processing_error"])
    return found + [f"the censoring of {pools.censored.sum():,} readings below a limit"] * bool(pools.censored.any())
