"""The floors and limits at which readings stop, where the user gave none."""

from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters import distributions
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings, build_readings
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.data import table
from bayesme.data.detection import fill_values
from bayesme.model.error_models import Additive, Classical, Systematic, Undercount
from bayesme.resolve.checks.non_detects import censorable_columns, measured_values

# How many readings one would expect below the lowest. A floor that is not there censors only those few at it.
_FEWEST_LOST = 3
# In SDs of the readings, how far a limit may lie from its pile and yet be put at the pile's own value.
_NEGLIGIBLE_GAP = 0.02


def chance_of_undercount(moments: MomentEstimates) -> float:
    """Return about the probability that a reading is lower than its true value."""
    error = moments.readings.error
    assert isinstance(error, Undercount)
    if not moments.readings.measurement.discrete:
        return 1.0
    return float(1 - np.exp(distributions.evaluate("log_density", error.distribution, moments.settings, 0)).mean())


def _floor(moments: MomentEstimates) -> dict[str, Any]:
    readings, error = moments.readings, moments.readings.error
    if not isinstance(error, Undercount) or error.floor is not None or not table.is_whole(readings.raw).all():
        return {}
    levels, counts = np.unique(readings.mean[readings.is_read], return_counts=True)
    expected_lower = counts[0] * min(1, counts[0] / counts[1]) * chance_of_undercount(moments)
    if levels[0] not in (0, 1) or expected_lower < _FEWEST_LOST or not moments.domain.least_whole <= levels[0]:
        return {}
    return (
        {"floor": int(levels[0])}
        if distributions.has_distribution_function(error.distribution, moments.settings)
        else {}
    )


def _limit_at_lowest(values: Array) -> float | None:
    """Return the limit that a pile at the lowest value stands for, if there is one.

    It lies half a step below the next reading, since readings are rounded and the pile may be at half of the limit.
    """
    lowest = float(values.min())
    if list(fill_values(values)) != [lowest]:
        return None
    nearest = np.unique(values)[1:7]
    limit = nearest[0] - np.median(np.diff(nearest)) / 2
    return lowest if limit - lowest < _NEGLIGIBLE_GAP * values.std() else float(f"{limit:.12g}")


def _limits(readings: CovariateReadings, *, is_outcome: bool) -> dict[str, Any]:
    error = readings.error
    if not isinstance(error, Classical | Systematic):
        return {}
    if is_outcome and (isinstance(error, Systematic) or readings.raw.shape[1] > 1):
        return {}
    # Exact readings may really pile up.
    if (readings.setting("sd", 1.0) == 0)[:, censorable_columns(error)].any():
        return {}
    values = measured_values(readings)
    limits = {}
    if error.limit is None and readings.limits is None and (limit := _limit_at_lowest(values)) is not None:
        limits["limit"] = limit
    if error.upper_limit is None and readings.upper_limits is None and (limit := _limit_at_lowest(-values)) is not None:
        limits["upper_limit"] = -limit
    return limits


def choose_ends(model: BuiltModel) -> dict[str, dict[str, Any]]:
    """Return, for each error model, the `floor`, `limit` or `upper_limit` that its readings show."""
    chosen = {readings.name: _limits(readings, is_outcome=False) for readings in model.readings}
    for moments in model.moments:
        chosen[moments.readings.name] |= _floor(moments)
    if (outcome := model.spec.outcome.measurement) is not None:
        in_own_units = build_readings(outcome, model.data.readings[outcome.name], model.frame)
        chosen[outcome.name] = _limits(in_own_units, is_outcome=True)
    return chosen


def choose_pool_limits(model: BuiltModel) -> dict[str, float]:
    """Return the `limit` or `upper_limit` that the pools' noisy readings show."""
    pooling, pools = model.spec.pooling, model.pools
    assert pooling is not None
    has_noise = pooling.processing_error or pools.assays["sd"].all()
    if not has_noise or pools.censored.all():
        return {}
    chosen: dict[str, float] = {}
    sides = {"limit": 1} if isinstance(pooling.error, Additive) else {"limit": 1, "upper_limit": -1}
    for key, side in sides.items():
        if getattr(pooling, key) is None and pools.assays[key].isna().all():
            limit = _limit_at_lowest(side * pools.measured)
            chosen |= {} if limit is None else {key: side * limit}
    return chosen
