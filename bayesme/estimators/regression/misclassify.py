"""MC-SIMEX's simulation step: misclassify the readings again, by their own matrix to the power lambda."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Values
from bayesme.build.readings import CovariateReadings
from bayesme.model.measurement.misclassification import Misclassification

# A power's probabilities may be this far below zero, as a matrix with zeros makes them.
_SLIGHTLY = 0.03


@dataclass(frozen=True)
class Misreading:
    """Each row's first reading. A validated row keeps its own, since it may have been chosen by that."""

    name: str
    read: Array
    matrices: Array
    """The distinct ones, as (kinds, true, reading)."""
    kind: Array

    @classmethod
    def of(cls, readings: CovariateReadings, names: Sequence[str], values: Array) -> "Misreading":
        measurement, first = readings.measurement, readings.present & (readings.present.cumsum(axis=1) == 1)
        assert isinstance(measurement, Misclassification)
        settings = measurement.each_setting(Values(names, values), readings, first)
        flat = np.column_stack([np.zeros(first.sum()) + p for row in measurement.matrix(settings) for p in row])
        where, own = distinct_rows(flat)
        matrices = flat[where]
        kind = np.zeros(len(first), dtype=int)
        kind[readings.is_read] = own
        return cls(readings.name, np.nan_to_num(readings.as_read), matrices.reshape(-1, *[measurement.count] * 2), kind)

    def take(self, rows: Array) -> "Misreading":
        return replace(self, read=self.read[rows], kind=self.kind[rows])

    def _power(self, exponent: float) -> Array:
        roots, vectors = np.linalg.eig(self.matrices)
        power = vectors * roots.astype(complex)[:, None] ** exponent @ np.linalg.inv(vectors)
        if np.abs(power.imag).max() > 1e-6 or power.real.min() < -_SLIGHTLY:
            raise ModelError(
                f"MC-SIMEX needs powers of the misclassification matrix of {self.name!r}, and it has none that are "
                "probabilities. Use 'bayes' or 'mle'."
            )
        return power.real.clip(0) / power.real.clip(0).sum(axis=2, keepdims=True)

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[float], Array]:
        """Return the function from the root of lambda to `count` replicates, which share their random numbers."""
        uniforms = rng.random((count, len(self.read), 1))

        def readings(root: float) -> Array:
            if not root:
                return self.read[None]
            below = self._power(root**2).cumsum(axis=2)[self.kind, self.read.astype(int), :-1]
            return (uniforms >= below).sum(axis=2).astype(float)

        return readings
