"""The ranges over which whole-numbered true values, or whole-numbered errors, are summed."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from bayesme.base.arrays import Array
from bayesme.engine.placing.windows import LONGEST_SUM, error_window
from bayesme.engine.rows import Extent
from bayesme.engine.structure import Step, Variable
from bayesme.model.families.counts import NegativeBinomial
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.miscount import Miscount
from bayesme.model.measurement.readings import Readings

# A longer sum is strided, wherever striding is accurate.
_SHORT_SUM = 96


def sum_ranges(variable: Variable, readings: Readings, extent: Extent, seen: Array) -> tuple[Array, Array, Array]:
    """Return each row's first and last plausible true value, and whether to sum over all between; NaN where unknown."""
    family, measurement = variable.family, variable.measurement
    first, last, longest = np.full((3, len(seen)), np.nan)
    if measurement.assigns or family.classes:
        return first, last, np.zeros(len(seen), dtype=bool)
    if family.whole:
        missing = seen == Seen.MISSING
        first[missing], last[missing] = np.round(extent.plausible)
        longest[missing] = LONGEST_SUM
    is_read = seen <= Seen.CENSORED
    if measurement.discrete and is_read.any():
        read = readings.take(is_read)
        least, most = _widest_window(variable, read, extent)
        censored = measurement.is_censored(read)
        first[is_read] = read.mean + np.where(censored, 0, least)
        last[is_read] = read.mean + most
        # Striding is inexact where there is mass right at the reading itself.
        at_edge = (np.minimum(np.abs(least), np.abs(most)) == 0) & (not extent.settings)
        longest[is_read] = np.where(at_edge | censored, LONGEST_SUM, _SHORT_SUM)
    with np.errstate(invalid="ignore"):
        summed = last - np.fmax(first, family.lower) < longest
    return first, last, summed


def _widest_window(variable: Variable, readings: Readings, extent: Extent) -> tuple[Array, Array]:
    """Return the least and the most by which each true value may exceed its reading, at any plausible settings."""
    windows = []
    for corner in product(*extent.settings.values()):
        settings = {**readings.given, **dict(zip(extent.settings, corner, strict=True))}
        windows.append(error_window(variable.measurement, readings.mean, settings))
    ends: Array = np.array(windows)
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def widened(variable: Variable, reading: Array, first: Array, last: Array, level: int) -> tuple[Array, Array]:
    """Return the ends of the sums at this level, kept to the true values that are possible."""
    origin = np.nan_to_num(reading)
    lowest = origin + np.ceil(variable.family.lower - origin)
    highest: Array | float = np.inf
    if variable.measurement.direction >= 0:
        lowest = np.fmax(reading, lowest)
    else:
        highest = np.fmin(reading, np.inf)
    margin = np.ceil((last - first + 2) * (1.5**level - 1) / 2)
    # A reading far below the least true value has used up part of the window already.
    used_up = np.where(np.isnan(reading), 0, (lowest - first).clip(0))
    return np.maximum(first - margin, lowest), np.minimum(last + margin + used_up, highest)


def lookup_tables(variable: Variable, step: Step, row: Mapping[str, Array]) -> dict[str, Array]:
    """Return the whole numbers that a sum's true values and errors run over, where a table of them saves work."""
    ends = np.array([row["first"], row["last"]])
    tables = {}
    if isinstance(variable.family, NegativeBinomial) and np.ptp(ends) < LONGEST_SUM:
        tables["numbers"] = np.arange(ends.min(), ends.max() + 1)
    settings_vary = any(key.startswith("given_") for key in row)
    if isinstance(variable.measurement, Miscount) and not settings_vary and step.seen != Seen.MISSING:
        tables["amounts"] = np.arange(np.abs(ends - row["reading"]).max().round() + 1)
    return tables
