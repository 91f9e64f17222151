"""The default priors and starting values of pooled members, of their assays, and of any outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import check_rank
from bayesme.base.parameters.defaults import LOGIT_WIDTH, coefficient_parameters, log_ratio_parameters, sd_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.building.group_effects import GroupEffects
from bayesme.building.members import PooledValue
from bayesme.building.model import BuiltModel
from bayesme.building.rough import error_defaults
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.pools import PoolMoments
from bayesme.building.units.pools import Pools
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings


def _member_parameters(
    family: Continuous,
    names: Sequence[str],
    scale: str,
    pools: Pools,
    columns: Array,
    moments: PoolMoments,
    priors: Mapping[str, Any],
    intercept: int | None,
    groups: GroupEffects | None,
) -> list[Parameter]:
    """Return those of the regression of a member's value. `scale` is the name of the family's `sigma`."""
    roles = ("coefficient", "outcome") if scale == "sigma" else ("nuisance", "nuisance")
    level, offset = float(moments.values.mean()), float(columns[:, -1].mean())
    if family.link == "identity":
        centre, spread = level - offset, float(moments.values.std() * np.sqrt(pools.size.mean()))
    else:
        centre, spread = (
            (float(np.log(moments.values).mean()) - offset, 1.0)
            if family.link == "log"
            else (1 / level - offset, 1 / level)
        )
    parameters = coefficient_parameters(
        names, columns[:, :-1], moments.coefficients, intercept=intercept, centre=centre, spread=spread, role=roles[0]
    )
    sigma = moments.sigma(family)
    # A t's variance is sigma**2 * nu / (nu - 2).
    ratio = (
        (sigma / priors["sigma"]) ** 2 if isinstance(priors.get("sigma"), int | float) and priors["sigma"] > 0 else 1.5
    )
    nu = float(np.clip(2 * ratio / max(ratio - 1, 1e-9), 2.5, 30))
    rough = ShapeEstimates(sigma, 1.0 if family.on_log_scale else spread, nu=nu)
    parameters += shape_parameters(family, {key: key for key in family.keys} | {"sigma": scale}, rough, roles[1])
    return parameters + ([] if groups is None else groups.parameters(spread))


def _error_parameters(
    assay: PoolAssay, readings: Readings, assays: pd.DataFrame, moments: PoolMoments
) -> list[Parameter]:
    """Return the parameters of the assay error that are not given."""
    if not readings.learned:
        return []
    degrees, spread = assays["degrees"].sum(), float(moments.values.std())
    if not assay.normal:
        return error_defaults.parameters(assay, readings, spread)
    if degrees and not assays["squares"].sum() > 1e-20 * spread**2:
        raise DataError(
            "The replicate assays agree exactly in every pool. Are they copies? If there is no error, leave out error=."
        )
    if not degrees and readings.learned["sd"] is None:
        raise ModelError(
            "Nothing identifies the SD of the assay error: no pool has two readings above the limit. Give sd= as a "
            "number or a Prior, or give replicates in assays=, a row for each."
        )
    return error_defaults.parameters(assay, readings, spread)


def _processing_parameter(pools: Pools, moments: PoolMoments, priors: Mapping[str, Any]) -> Parameter:
    sizes = np.unique(pools.size)
    if sizes.max() == 1:
        raise ModelError("Every pool has one member, and those have no processing error. Leave out processing_error.")
    if len(sizes) == 1 and "processing_sd" not in priors:
        raise ModelError(
            f"Every pool has {sizes[0]} members, so processing error cannot be told from the variation between people. "
            "Add pools of one, or of another size; or give priors={'processing_sd': ...}, a number or a Prior."
        )
    parameter = sd_parameter("processing_sd", float(np.median(moments.pool_sd)) / 2, float(moments.values.std()))
    return replace(parameter, prior_only=len(sizes) == 1)


def _check_readings(family: Continuous, pools: Pools, assays: pd.DataFrame, noisy: Array, outcome: str) -> None:
    marks = np.where(assays["observed"] > 0, assays["reading"], assays["limit"])
    if family.on_log_scale and (wrong := (marks <= 0) & ~noisy).any():
        raise DataError(
            f"{outcome!r} is zero or negative in {pools.name(wrong)}, which a {family.label} biomarker cannot be. "
            "If the assay is noisy, pass error=bm.Classical(sd=...); if such readings mean 'not detected', pass a "
            "positive limit=; if they are codes for a missing value, pass na_values= to bm.read_table."
        )
    if not assays["observed"].any():
        raise DataError(f"Every reading of {outcome!r} is at or below the limit. Check limit=, and its units.")
    if np.ptp(marks) == 0:
        raise DataError(f"The outcome {outcome!r} is the same in every pool, so there is nothing to explain. Check it.")


def pooled_parameters(members: PooledValue, priors: Mapping[str, Any]) -> list[Parameter]:
    """Return the parameters of the pooled value and its assays, having checked that the readings suit its family."""
    family, pools, moments = members.family, members.pools, members.moments
    _check_readings(family, pools, members.summary, members.noise({}) > 0, members.readings.name)
    scale = members.outcome.scale
    defaults = _member_parameters(
        family, members.names, scale, pools, members.columns, moments, priors, members.intercept, members.groups
    )
    if members.spread is not None:
        role = "nuisance" if members.is_exposure else "outcome"
        defaults += log_ratio_parameters(members.spread_names, members.spread.values, role)
    defaults += _error_parameters(members.assay, members.readings, members.summary, moments)
    if members.assay.processing:
        defaults.append(_processing_parameter(pools, moments, priors))
    return defaults


def case_control_parameters(model: BuiltModel) -> list[Parameter]:
    """Return the coefficients of the outcome within which the pools were formed."""
    terms, pools, as_read = model.summed_terms, model.pools, model.members.as_read
    # Pools vary less than people, and the priors are for one SD between people.
    spread_out = as_read.mean() + (as_read - as_read.mean()) * np.sqrt(pools.size)
    columns = terms.for_people(None, spread_out[pools.pool])[:, :-1]
    check_rank(terms.names, columns + terms.centre[:-1])
    starts = float(logit(model.outcome_arrays["y"].mean())) * (np.array(terms.names) == "Intercept")
    intercept = terms.names.index("Intercept") if "Intercept" in terms.names else None
    return coefficient_parameters(
        terms.names, columns, starts, intercept=intercept, centre=starts.sum(), spread=1.0, slope_width=LOGIT_WIDTH
    )
