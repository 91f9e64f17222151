"""Where a formula's terms are defined, and where they jump or turn, as functions of one true value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.formula import features


@dataclass(frozen=True)
class Domain:
    """The values above `lower`, and `lower` itself if `closed`."""

    lower: float = -np.inf
    closed: bool = False

    def contains(self, values: Array) -> Array:
        return values >= self.lower if self.closed else values > self.lower

    def limits(self, readings: Array) -> Array:
        """Return the ends of a range well beyond the readings, outside which a curved term can be held flat."""
        margin = np.ptp(readings) / 4
        floor = self.lower
        if np.isfinite(floor):
            smallest_inside = readings[readings > floor].min()
            floor += (smallest_inside - floor) / 10
        return np.array([max(readings.min() - margin, floor), readings.max() + margin])

    @property
    def least_whole(self) -> float:
        """The smallest whole number in the domain."""
        return float(np.ceil(self.lower) if self.closed else np.floor(self.lower) + 1)


def _boundary(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Find by bisection where `holds` stops holding, tidied to the round number that the user will have written."""
    size = max(abs(inside), abs(outside))
    for _ in range(70):
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    decimals = 12 - int(np.ceil(np.log10(size)))
    # Adding zero turns -0.0 into 0.0.
    return round(inside, decimals) + 0.0


def find_domain(terms: Sequence[str], variable: int, readings: Mapping[str, Array], embedded: Array) -> Domain:
    """Return the true values at which every term is finite, such as the positive ones under a log."""
    name = list(readings)[variable]
    observed = readings[name]
    terms = list(features.only_in(terms, variable))
    if features.is_linear(terms, [variable]):
        return Domain()
    # The other true values are held at or above their medians, where they should be within their own domains.
    held = [np.fmax(values, np.nanmedian(values)) for values in readings.values()]

    def defined(value: float) -> Array:
        """Return, for each row, whether every term is finite at this true value."""
        true_values = list(held)
        true_values[variable] = np.full(len(observed), value)
        return np.all([np.isfinite(features.evaluate(term, true_values, embedded)) for term in terms], axis=0)

    largest = float(np.nanmax(observed))
    span = float(np.nanmax(observed) - np.nanmin(observed))
    refusal = ModelError(
        f"The formula is undefined for some plausible true values of {name!r}. Its terms may have a fixed lower "
        "limit, as log(x) and sqrt(x - 50) do, but no upper one, and none that differs from row to row."
    )
    if not (defined(largest).all() and defined(largest + span).all()):
        raise refusal
    # Zero is tried too: 1 / x is undefined there alone, and is meant for positive values.
    candidates = sorted({min(0.0, largest), *(largest - span * np.linspace(0, 10, 21))}, reverse=True)
    outside = next((value for value in candidates if not defined(value).all()), None)
    if outside is None:
        return Domain()
    lower = _boundary(lambda value: bool(defined(value).all()), largest, outside)
    closed = bool(defined(lower).all())
    just_outside = lower - 1e-6 * span if closed else lower
    if defined(just_outside).any() or np.nanmedian(observed) < lower:
        raise refusal
    return Domain(lower, closed)


def _grid(low: float, high: float) -> Array:
    return np.linspace(low, high, 2002)[1:-1]


def _along(term: str, variable: int, values: Array) -> Array:
    """Evaluate a term that holds nothing but this one true value."""
    return features.evaluate(term, [values] * (variable + 1), None)


def _is_spline_knot(term: str) -> bool:
    return term.startswith("power(maximum(") and term.endswith(", 3.0)")


def _sign_changes(switch: str, variable: int, grid: Array) -> list[float]:
    """Return the true values, within the grid, at which an expression turns positive or stops being so."""

    def on_side(side: bool, value: float) -> bool:
        return bool((_along(switch, variable, np.array(value)) > 0) == side)

    positive = _along(switch, variable, grid) > 0
    return [
        _boundary(partial(on_side, positive[i]), float(grid[i]), float(grid[i + 1]))
        for i in np.flatnonzero(np.diff(positive))
    ]


def find_breaks(terms: Sequence[str], variable: int, low: float, high: float) -> list[float]:
    """Return the true values between `low` and `high` at which a term jumps or has a corner."""
    # A spline's knots are smooth enough to integrate across.
    switches = [switch for term in terms if not _is_spline_knot(term) for switch in features.switches(term)]
    grid = _grid(low, high)
    breaks: set[float] = set()
    for switch, holds_nothing_else in features.only_in(switches, variable).items():
        if holds_nothing_else:
            breaks.update(_sign_changes(switch, variable, grid))
    return sorted(breaks)


def can_turn(terms: Sequence[str], variable: int, low: float, high: float) -> bool:
    """Return whether a linear predictor built on these terms could take one value at two true values."""
    holds_nothing_else = features.only_in(terms, variable)
    relevant = list(holds_nothing_else)
    if features.is_linear(relevant, [variable]):
        return False
    if len(relevant) > 1 or not all(holds_nothing_else.values()):
        return True
    steps = np.diff(_along(relevant[0], variable, _grid(low, high)))
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return not is_monotone
