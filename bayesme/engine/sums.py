"""The ranges over which whole-numbered true values, or whole-numbered errors, are summed."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Step, Variable
from bayesme.model.families.counts import NegativeBinomial
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.miscount import LONGEST_SUM, Miscount
from bayesme.model.measurement.readings import Readings

_SHORT_SUM = 96


def sum_ranges(variable: Variable, readings: Readings, extent: Extent, seen: Array) -> tuple[Array, Array, Array]:
    """Return each row's first and last plausible true value, and whether to sum over all between; NaN where unknown."""
    first, last, longest = np.full((3, len(seen)), np.nan)
    family, read = variable.family, seen <= Seen.CENSORED
    if variable.measurement.assigns or family.classes:
        return first, last, longest > 0
    if family.whole:
        missing = seen == Seen.MISSING
        first[missing], last[missing] = np.round(extent.plausible)
        longest[missing] = LONGEST_SUM
    if variable.measurement.discrete and read.any():
        part = readings.take(read)
        corners = (dict(zip(extent.settings, ends, strict=True)) for ends in product(*extent.settings.values()))
        windows = np.array([variable.measurement.window(part.mean, {**part.given, **corner}) for corner in corners])
        least, most = windows[:, 0].min(axis=0), windows[:, 1].max(axis=0)
        censored = variable.measurement.is_censored(part)
        first[read] = part.mean + np.where(censored, 0, least)
        last[read] = part.mean + most
        # Striding is inexact where there is mass right at the reading itself.
        at_edge = (np.minimum(np.abs(least), np.abs(most)) == 0) & (not extent.settings)
        longest[read] = np.where(at_edge | censored, LONGEST_SUM, _SHORT_SUM)
    with np.errstate(invalid="ignore"):
        return first, last, last - np.fmax(first, family.lower) < longest


def widened(variable: Variable, reading: Array, first: Array, last: Array, level: int) -> tuple[Array, Array]:
    """Return the ends of the sums at this level, kept to the true values that are possible."""
    upward = variable.measurement.direction >= 0
    origin = np.nan_to_num(reading)
    low = np.fmax(reading if upward else np.nan, origin + np.ceil(variable.family.lower - origin))
    high = np.fmin(np.nan if upward else reading, np.inf)
    margin = np.ceil((last - first + 2) * (1.5**level - 1) / 2)
    # A reading far below the least true value has used up part of the window already.
    used = np.where(np.isnan(reading), 0, (low - first).clip(0))
    return np.maximum(first - margin, low), np.minimum(last + margin + used, high)


def lookup_tables(variable: Variable, step: Step, row: Mapping[str, Array]) -> dict[str, Array]:
    """Return the whole numbers that a sum's true values and errors run over, where a table of them saves work."""
    ends, tables = np.array([row["first"], row["last"]]), {}
    if isinstance(variable.family, NegativeBinomial) and np.ptp(ends) < LONGEST_SUM:
        tables["numbers"] = np.arange(ends.min(), ends.max() + 1)
    if (
        isinstance(variable.measurement, Miscount)
        and not any(key.startswith("given_") for key in row)
        and step.seen != Seen.MISSING
    ):
        tables["amounts"] = np.arange(np.abs(ends - row["reading"]).max().round() + 1)
    return tables
