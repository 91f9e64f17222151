"""The quick path for normal error: a row's replicates are summed once, before any likelihood is evaluated.

It serves where the slope is one and nothing is censored. A row then costs the same however many replicates it has.
"""

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, weighted
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings


def informative_readings(present: Array, sd: Array) -> Array:
    """Return which of (rows, replicates) count. A row's first exact reading leaves the others nothing to add."""
    exact = present & (sd == 0)
    first_exact = exact & (exact.cumsum(axis=1) == 1)
    return np.where(exact.any(axis=1, keepdims=True), first_exact, present)


def summarise_replicates(values: Array, sd: Array) -> dict[str, Array]:
    """Return each row's sufficient statistics, from arrays of (rows, replicates).

    They are the precision-weighted "reading", its "precision", the "count" of readings, their weighted sum of
    "squares" about it, and half the sum of their log precisions, "constant". An exact reading stands alone, with a
    precision of one.
    """
    used = informative_readings(~np.isnan(values), sd)
    precisions = np.where(used & (sd > 0), sd, 1.0).clip(1e-100) ** -2.0
    constant = np.log(precisions).sum(axis=1) / 2
    weights = precisions * used
    filled = np.where(used, values, 0)
    precision = weights.sum(axis=1)
    reading = (weights / precision.clip(1e-300)[:, None] * filled).sum(axis=1)
    squares = (weights * (filled - reading[:, None]) ** 2).sum(axis=1)
    count = used.sum(axis=1).astype(float)
    return {"reading": reading, "precision": precision, "count": count, "squares": squares, "constant": constant}


def summarise_shifted_columns(readings: Readings, sums: dict[str, Array], shift_count: int) -> dict[str, Array]:
    """Return what is needed to take shifts off the `sums` of `summarise_replicates`, as arrays of (rows, shifts).

    They are each shifted column's share of the row's precision, and its weighted residual from the row's mean.
    """
    assert readings.column is not None
    weights = np.where(readings.present, readings.setting("sd", 1.0), np.inf) ** -2.0
    residuals = np.nan_to_num(readings.raw - readings.setting("mean", 0.0) - sums["reading"][:, None])
    in_column = readings.column[..., None] == np.arange(1, shift_count + 1)
    return {
        "column_share": np.einsum("ir,irc->ic", weights / sums["precision"].clip(1e-300)[:, None], in_column),
        "column_gap": np.einsum("ir,irc->ic", weights * residuals, in_column),
    }


def log_scatter(count: Tensor, squares: Tensor, constant: Tensor, sd: Tensor) -> Tensor:
    """Return the log density of `count` normal residuals, whose given SDs are all multiplied by `sd`."""
    xp = backend(sd)
    return constant - count * (xp.log(sd) + HALF_LOG_TWO_PI) - squares * (0.5 / xp.square(sd))


def _effect_of_shifts(row: Settings, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far taking the shifts off lowers a row's mean, and what it adds to the row's sum of squares."""
    shares = row["column_share"].T
    mean_shift = weighted(shifts, shares)
    shift_variance = weighted(pt.sqr(shifts), shares) - pt.sqr(mean_shift)
    return mean_shift, row["precision"] * shift_variance - 2 * weighted(shifts, row["column_gap"].T)


def summary_from_sums(row: Settings, settings: Settings) -> NormalSummary:
    """Return the log density of a row's readings from their sums. `settings` holds only what is learned.

    Where the SD is given, the "constant" of `row` already includes the scatter.
    """
    reading = row["reading"]
    if "mean" in settings:
        reading = reading - settings["mean"]
    added_squares = None
    if "shifts" in settings:
        mean_shift, added_squares = _effect_of_shifts(row, settings["shifts"])
        reading = reading - mean_shift

    if "sd" not in settings:
        constant = row["constant"] if added_squares is None else row["constant"] - added_squares / 2
        return NormalSummary(reading, row["precision"], constant)
    squares = row["squares"] if added_squares is None else row["squares"] + added_squares
    constant = log_scatter(row["count"], squares, row["constant"], settings["sd"])
    return NormalSummary(reading, row["precision"] / pt.sqr(settings["sd"]), constant)
