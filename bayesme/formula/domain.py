"""Where a formula's terms are defined, and where they jump or turn, as functions of one true value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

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
        """A range well beyond the readings, outside which a curved term can be held flat."""
        margin, floor = np.ptp(readings) / 4, self.lower
        if np.isfinite(floor):
            floor += (readings[readings > floor].min() - floor) / 10
        return np.array([max(readings.min() - margin, floor), readings.max() + margin])

    @property
    def least_whole(self) -> float:
        return float(np.ceil(self.lower) if self.closed else np.floor(self.lower) + 1)


def _boundary(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Where `holds` stops holding, tidied to the round number that the user will have written."""
    size = max(abs(inside), abs(outside))
    for _ in range(70):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return round(inside, 12 - int(np.ceil(np.log10(size)))) + 0.0


def find_domain(terms: Sequence[str], variable: int, readings: Mapping[str, Array], embedded: Array) -> Domain:
    """The true values at which every term is finite, such as the positive ones under a log."""
    name, own = list(readings.items())[variable]
    terms = list(features.only_in(terms, variable))
    if features.is_linear(terms, [variable]):
        return Domain()
    others = [np.fmax(values, np.nanmedian(values)) for values in readings.values()]

    def defined(value: float) -> Array:
        at = [*others[:variable], np.full(len(own), value), *others[variable + 1 :]]
        return np.all([np.isfinite(features.evaluate(term, at, embedded)) for term in terms], axis=0)

    top, reach = float(np.nanmax(own)), float(np.nanmax(own) - np.nanmin(own))
    refusal = ModelError(
        f"The formula is undefined for some plausible true values of {name!r}. Its terms may have a fixed lower "
        "limit, as log(x) and sqrt(x - 50) do, but no upper one, and none that differs from row to row."
    )
    if not (defined(top).all() and defined(top + reach).all()):
        raise refusal
    candidates = sorted({min(0.0, top), *(top - reach * np.linspace(0, 10, 21))}, reverse=True)
    outside = next((value for value in candidates if not defined(value).all()), None)
    if outside is None:
        return Domain()
    # 1 / x is undefined at zero alone, and is meant for positive values.
    lower = _boundary(lambda value: bool(defined(value).all()), top, outside)
    closed = bool(defined(lower).all())
    if defined(lower - 1e-6 * reach if closed else lower).any() or np.nanmedian(own) < lower:
        raise refusal
    return Domain(lower, closed)


def _grid(low: float, high: float) -> Array:
    return np.linspace(low, high, 2002)[1:-1]


def _along(term: str, variable: int, values: Array) -> Array:
    return features.evaluate(term, [values] * (variable + 1), None)


def find_breaks(terms: Sequence[str], variable: int, low: float, high: float) -> list[float]:
    """True values between `low` and `high` at which a term jumps or has a corner."""
    # A spline's knots are smooth enough to integrate across.
    rough = [term for term in terms if not (term.startswith("power(maximum(") and term.endswith(", 3.0)"))]
    candidates = features.only_in([switch for term in rough for switch in features.switches(term)], variable)
    grid, found = _grid(low, high), set()
    for switch in (switch for switch, alone in candidates.items() if alone):
        positive = _along(switch, variable, grid) > 0
        for i in np.flatnonzero(np.diff(positive)):

            def same_side(value: float, switch: str = switch, side: bool = positive[i]) -> bool:
                return bool((_along(switch, variable, np.array(value)) > 0) == side)

            found.add(_boundary(same_side, float(grid[i]), float(grid[i + 1])))
    return sorted(found)


def can_turn(terms: Sequence[str], variable: int, low: float, high: float) -> bool:
    """Whether a predictor built on these terms could take one value at two true values."""
    own = features.only_in(terms, variable)
    if features.is_linear(list(own), [variable]):
        return False
    if len(own) > 1 or not all(own.values()):
        return True
    steps = np.diff(_along(next(iter(own)), variable, _grid(low, high)))
    return not ((steps >= 0).all() or (steps <= 0).all())
