"""Errors that are correlated, since they were made together: the k-th reading of one true value with that of another.

Each error is regressed on those before it, which is a Cholesky factorisation. It is done cell by cell, in NumPy or in
a graph, because any reading may be missing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.normal_error import NormalError, is_noiseless
from bayesme.model.measurement.readings import Readings

# Correlations that no three errors could have leave this variance, and so next to no likelihood.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class ErrorCorrelation:
    first: str
    second: str
    is_by_row: bool = False
    """It is an input of the rows under its `name`, and no parameter."""

    @property
    def pair(self) -> tuple[str, str]:
        return self.first, self.second

    @property
    def name(self) -> str:
        return f"error_corr[{self.first}, {self.second}]"

    def value(self, values: Any, inputs: Mapping[str, Tensor]) -> Tensor:
        return inputs[self.name] if self.is_by_row else values[self.name]


def correlated_names(correlations: Sequence[ErrorCorrelation]) -> list[str]:
    return list(dict.fromkeys(name for correlation in correlations for name in correlation.pair))


def can_pair(measurement: Measurement, readings: Readings) -> Array:
    """Return which of (rows, replicates) have an error that others may share."""
    if not isinstance(measurement, NormalError) or measurement.assigns:
        return np.zeros(readings.raw.shape, dtype=bool)
    return readings.present & ~is_noiseless(readings) & ~measurement.unbiased(readings)


@dataclass(frozen=True)
class Regression:
    """A standardised error given those before it: normal about the sum of `slopes` times those, with this variance."""

    slopes: Mapping[str, Tensor]
    variance: Tensor

    def mean(self, errors: Mapping[str, Tensor]) -> Tensor:
        return sum((slope * errors[name] for name, slope in self.slopes.items()), 0.0)


def regressions(
    is_paired: Mapping[str, Tensor], correlations: Mapping[tuple[str, str], Tensor]
) -> dict[str, Regression]:
    """Return each error's regression on those before it in `is_paired`, which is 1 or 0 for each cell."""

    def correlation(first: str, second: str) -> Tensor:
        value = correlations.get((first, second), correlations.get((second, first)))
        return 0.0 if value is None else value * (is_paired[first] * is_paired[second])

    found: dict[str, Regression] = {}
    for name in is_paired:
        slopes: dict[str, Tensor] = {}
        variance: Tensor = np.float64(1)
        for other, earlier in found.items():
            # The residuals of the earlier regressions are independent, so each adds its own part.
            covariance = correlation(other, name) - earlier.mean(
                {key: correlation(key, name) for key in earlier.slopes}
            )
            slopes[other] = covariance / earlier.variance
            for key, slope in earlier.slopes.items():
                slopes[key] = slopes[key] - slopes[other] * slope
            variance = variance - slopes[other] * covariance
        found[name] = Regression(slopes, backend(variance).maximum(variance, _LEAST_VARIANCE))
    return found


def draw_standard_errors(
    is_paired: Mapping[str, Array], correlations: Mapping[tuple[str, str], Array], normals: Callable[[], Array]
) -> dict[str, Array]:
    """Return correlated errors of unit variance, from a source of independent ones."""
    errors: dict[str, Array] = {}
    for name, regression in regressions(is_paired, correlations).items():
        errors[name] = regression.mean(errors) + np.sqrt(regression.variance) * normals()
    return errors
