"""What each row shows of each true value. Rows with one pattern share a graph, and pay only for what they lack."""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.engine.placing.placement import is_unbounded_normal
from bayesme.engine.placing.readings import seen_by_row
from bayesme.engine.structure import Variable
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.readings import Readings

# A graph costs as much to build and to step through as this many rows do to evaluate.
_ROWS_WORTH_A_GRAPH = 1000


@dataclass(frozen=True)
class Shown:
    """What the rows show of one true value."""

    seen: Array
    """A `Seen` for each row."""
    known: Array
    """The true value, in the rows that have it."""
    is_only_incomplete: bool
    """Whether every row either knows the value or has no reading of it."""


def shown_by(variable: Variable, readings: Readings) -> Shown:
    measurement = variable.measurement
    seen = seen_by_row(measurement, readings)
    known = measurement.known(readings)
    if isinstance(measurement, Misclassification) and _never_errs(measurement, readings):
        known = np.where(seen == Seen.READ, measurement.as_read(readings), known)
        seen[seen == Seen.READ] = Seen.EXACT
    is_only_incomplete = np.isin(seen, (Seen.MISSING, Seen.EXACT)).all() and not measurement.assigns
    if is_unbounded_normal(variable, Seen.READ) and not variable.family.on_log_scale and (seen == Seen.READ).any():
        # No reading is a reading with no precision, which needs no block of its own.
        seen[seen == Seen.MISSING] = Seen.READ
    return Shown(seen, known, bool(is_only_incomplete))


def _never_errs(measurement: Misclassification, readings: Readings) -> bool:
    if measurement.learned or measurement.depends:
        return False
    return all((readings.setting(key, 0.0)[readings.present] == 1).all() for key in measurement.accuracy_keys)


def has_rare_gaps(is_missing: Array, class_counts: Array) -> Array:
    """Return which rows have a pattern of gaps that is too rare for a graph of its own.

    `is_missing` is (rows, variables), and `class_counts` has a one for each variable that is no category. The rare rows
    will share one graph, which sums each of them over every combination of the categories.
    """
    first_rows, pattern = distinct_rows(is_missing.astype(int))
    counts = np.bincount(pattern)
    needed_combinations = np.where(is_missing[first_rows], class_counts, 1).prod(axis=1)
    wasted = counts * (1 + class_counts.prod() - needed_combinations)
    is_rare = wasted < _ROWS_WORTH_A_GRAPH
    is_rare[counts.argmax()] = False
    return is_rare[pattern] if is_rare.sum() > 1 else np.zeros(len(pattern), dtype=bool)
