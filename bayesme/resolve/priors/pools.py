"""The default priors and starting values of pooled members, of their assays, and of any outcome."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logit

from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import check_rank
from bayesme.base.parameters.defaults import LOGIT_WIDTH, coefficient_parameters, log_ratio_parameters, sd_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.building.members import PooledValue
from bayesme.building.model import BuiltModel
from bayesme.building.rough import error_defaults
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.pools import PoolMoments
from bayesme.building.units.pools import Pools


def _centre_and_spread(members: PooledValue) -> tuple[float, float]:
    """Return the typical linear predictor of a member, less its offset, and how far it might be from that."""
    values = members.moments.values
    offset = float(members.columns[:, -1].mean())
    if members.family.link == "log":
        return float(np.log(values).mean()) - offset, 1.0
    level = float(values.mean())
    if members.family.link == "identity":
        return level - offset, float(values.std() * np.sqrt(members.pools.size.mean()))
    return 1 / level - offset, 1 / level


def _starting_nu(sd: float, fixed_sigma: Any) -> float:
    """Return the degrees of freedom at which a t has this SD, if the user fixed its scale; or else 6."""
    ratio = 1.5
    if isinstance(fixed_sigma, int | float) and fixed_sigma > 0:
        ratio = (sd / fixed_sigma) ** 2
    # A t's variance is sigma**2 * nu / (nu - 2).
    return float(np.clip(2 * ratio / max(ratio - 1, 1e-9), 2.5, 30))


def _member_parameters(members: PooledValue, priors: Mapping[str, Any]) -> list[Parameter]:
    """Return the parameters of the regression of a member's value."""
    family, moments = members.family, members.moments
    centre, spread = _centre_and_spread(members)
    parameters = coefficient_parameters(
        members.names,
        members.columns[:, :-1],
        moments.coefficients,
        intercept=members.intercept,
        centre=centre,
        spread=spread,
        role="nuisance" if members.is_exposure else "coefficient",
    )
    sigma = moments.sigma(family)
    estimates = ShapeEstimates(
        sigma, 1.0 if family.on_log_scale else spread, nu=_starting_nu(sigma, priors.get("sigma"))
    )
    shape_names = {key: key for key in family.keys} | {"sigma": members.outcome.scale}
    shape_role = "nuisance" if members.is_exposure else "outcome"
    parameters += shape_parameters(family, shape_names, estimates, shape_role)
    if members.groups is not None:
        parameters += members.groups.parameters(spread)
    if members.spread is not None:
        parameters += log_ratio_parameters(members.spread_names, members.spread.values, shape_role)
    return parameters


def _error_parameters(members: PooledValue) -> list[Parameter]:
    """Return the parameters of the assay error that are not given."""
    readings, assays = members.readings, members.summary
    if not readings.learned:
        return []
    spread = float(members.moments.values.std())
    if members.assay.normal:
        has_replicates = assays["degrees"].sum() > 0
        if has_replicates and not assays["squares"].sum() > 1e-20 * spread**2:
            raise DataError(
                "The replicate assays agree exactly in every pool. Are they copies? If there is no error, leave out "
                "error=."
            )
        if not has_replicates and readings.learned["sd"] is None:
            raise ModelError(
                "Nothing identifies the SD of the assay error: no pool has two readings above the limit. Give sd= as a "
                "number or a Prior, or give replicates in assays=, a row for each."
            )
    return error_defaults.parameters(members.assay, readings, spread)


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


def _check_readings(members: PooledValue) -> None:
    """Refuse readings that the family cannot give, or that leave nothing to explain."""
    family, assays, name = members.family, members.summary, members.readings.name
    values = np.where(assays["observed"] > 0, assays["reading"], assays["limit"])
    is_noisy = members.noise({}) > 0
    is_impossible = (values <= 0) & ~is_noisy
    if family.on_log_scale and is_impossible.any():
        raise DataError(
            f"{name!r} is zero or negative in {members.pools.name(is_impossible)}, which a {family.label} biomarker "
            "cannot be. If the assay is noisy, pass error=bm.Classical(sd=...); if such readings mean 'not detected', "
            "pass a positive limit=; if they are codes for a missing value, pass na_values= to bm.read_table."
        )
    if not assays["observed"].any():
        raise DataError(f"Every reading of {name!r} is at or beyond its limit. Check the limit, and its units.")
    if np.ptp(values) == 0:
        raise DataError(f"The outcome {name!r} is the same in every pool, so there is nothing to explain. Check it.")


def pooled_parameters(members: PooledValue, priors: Mapping[str, Any]) -> list[Parameter]:
    """Return the parameters of the pooled value and its assays, having checked that the readings suit its family."""
    moments = members.moments
    _check_readings(members)
    parameters = _member_parameters(members, priors) + _error_parameters(members)
    if members.assay.processing:
        parameters.append(_processing_parameter(members.pools, moments, priors))
    return parameters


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
