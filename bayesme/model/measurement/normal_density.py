"""The log density of readings ~ Normal(mean + slope * true, sd), where each setting may differ by reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_summary import NormalSummary

TINY = 1e-100


@dataclass(frozen=True)
class NormalReadings:
    """Some of each row's readings with their settings, inside a graph. The rows are the last axis."""

    values: Tensor
    settings: Settings
    """The "sd", and any "mean" and "slope"."""
    counted: Tensor | None = None
    """1 where a reading counts, and otherwise 0. None if `by_reading` already gives 0 there."""
    by_reading: Callable[[Tensor], Tensor] = lambda setting: setting
    """Gives a setting's value at each reading. It comes after any logs and squares, which are then taken less often."""
    has_replicates: bool = False
    """The axis before the rows' is the replicates."""

    @cached_property
    def centred(self) -> Tensor:
        """Each reading less its mean at a true value of zero."""
        if "mean" not in self.settings:
            return self.values
        return self.values - self.by_reading(self.settings["mean"])

    @cached_property
    def _slope(self) -> Tensor:
        return self.by_reading(self.settings["slope"])

    @cached_property
    def _weights(self) -> Tensor:
        return self._where_counted(1 / pt.sqr(self.settings["sd"]))

    @cached_property
    def _sloped_weights(self) -> Tensor:
        return self.times_slope(self._weights)

    def times_slope(self, value: Tensor) -> Tensor:
        return self._slope * value if "slope" in self.settings else value

    def _where_counted(self, setting: Tensor) -> Tensor:
        at_readings = self.by_reading(setting)
        return at_readings if self.counted is None else self.counted * at_readings

    def _row_total(self, terms: Tensor) -> Tensor:
        return terms.sum(axis=-2) if self.has_replicates else terms

    def precision(self) -> Tensor:
        """Return the precision with which these readings estimate each row's true value."""
        return self._row_total(self.times_slope(self._sloped_weights))

    def score(self) -> Tensor:
        """Return the derivative of each row's log density in the true value, at zero."""
        return self._row_total(self._sloped_weights * self.centred)

    def squares(self, true: Tensor) -> Tensor:
        """Return each row's weighted sum of squared residuals at this true value."""
        residuals = self.centred - self.times_slope(true)
        return self._row_total(self._weights * pt.sqr(residuals))

    def log_normaliser(self) -> Tensor:
        """Return each row's log density where every residual is zero."""
        return self._row_total(self._where_counted(-pt.log(self.settings["sd"]) - HALF_LOG_TWO_PI))


def summary_from_readings(parts: Sequence[NormalReadings]) -> NormalSummary:
    """Return the joint log density of independent readings, as a quadratic about their least-squares true value."""
    precision = _added([part.precision() for part in parts])
    estimate = _added([part.score() for part in parts]) / (precision + TINY)
    squares = _added([part.squares(estimate) for part in parts])
    log_normaliser = _added([part.log_normaliser() for part in parts])
    return NormalSummary(estimate, precision, log_normaliser - 0.5 * squares)


def _added(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
