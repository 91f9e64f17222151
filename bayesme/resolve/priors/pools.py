"""The parameters of pooled members and their assays, and what a design can and cannot identify."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import (
    AssumptionWarning,
    BayesmeWarning,
    DataError,
    IdentificationWarning,
    ModelError,
    in_words,
    listing,
)
from bayesme.base.linear import solve
from bayesme.base.parameters.defaults import coefficient_parameters, sd_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.build.group_effects import GroupEffects
from bayesme.build.rough import error_defaults
from bayesme.build.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.build.rough.pools import Moments
from bayesme.data.detection import fill_values
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.resolve.reading.pools import Pools


def member_parameters(
    family: Continuous,
    names: Sequence[str],
    scale: str,
    pools: Pools,
    columns: Array,
    moments: Moments,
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


def error_parameter(assay: PoolAssay, readings: Readings, assays: pd.DataFrame, moments: Moments) -> list[Parameter]:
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


def processing_parameter(pools: Pools, moments: Moments, priors: Mapping[str, Any]) -> Parameter:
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


def check_readings(family: Continuous, pools: Pools, assays: pd.DataFrame, noisy: Array, outcome: str) -> None:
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


def weak_covariates(pools: Pools, design: DesignMatrix, columns: Array) -> list[BayesmeWarning]:
    """Coefficients whose covariate varies between people but, beyond the other covariates, not between pools."""
    people, means, weak = columns[:, :-1], pools.mean(columns[:, :-1]), []
    for j, name in enumerate(design.names):
        left = [(x[:, j] - (rest := np.delete(x, j, axis=1)) @ solve(rest, x[:, j])).std() for x in (people, means)]
        # Random pools leave a share of 1 / sqrt(size).
        if name != "Intercept" and left[1] < 0.1 * left[0] / np.sqrt(pools.size.mean()):
            weak.append(name)
    message = (
        f"The mean of {listing(weak)} is the same in every pool, or nearly, once the other covariates are allowed "
        "for. Its effect is barely identified, and rests on the prior and on the family's shape. Leave it out; in a "
        "new study, pool people who are alike in it."
    )
    return [IdentificationWarning(message)] if weak else []


def too_noisy(noise: Array, moments: Moments) -> list[BayesmeWarning]:
    """`moments` ignored the error, so its spread should include it."""
    if np.mean(noise**2) <= np.mean(moments.pool_sd**2) * 1.5:
        return []
    message = (
        f"The assay error SD, {np.sqrt(np.mean(noise**2)):.3g}, is larger than the pools' own scatter about the "
        f"regression, {np.sqrt(np.mean(moments.pool_sd**2)):.3g}. That leaves nothing for people to vary by. Check "
        "the error's units, and that it is an SD and not a variance."
    )
    return [IdentificationWarning(message)]


def piled_up(pools: Pools, outcome: str) -> list[BayesmeWarning]:
    """Warn where many pools share a low reading, since labs often fill in non-detects with one number."""
    readings = pools.assays.loc[~pools.censored, ["pool", "reading"]].drop_duplicates()["reading"].to_numpy()
    piles = fill_values(readings, fewest_distinct=3)
    if not piles:
        return []
    which = "the same lowest reading" if [*piles] == [readings.min()] else "one of the same few low readings"
    message = (
        f"{sum(piles.values()):,} pools have {which} of {outcome!r}, {in_words(f'{value:g}' for value in piles)}. If "
        "that stands for 'below the detection limit', taking it as measured biases the slopes. Pass the limit itself "
        "in limit=: as a number, or where it differs between pools, as a column."
    )
    return [AssumptionWarning(message)]
