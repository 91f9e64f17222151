"""MC-SIMEX's simulation step: misclassify the readings again, by their own matrix to the power lambda."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Values
from bayesme.building.readings import CovariateReadings
from bayesme.model.measurement.misclassification import Misclassification

# A power's probabilities may be this far below zero, as a matrix with zeros makes them.
_MOST_NEGATIVE = 0.03


@dataclass(frozen=True)
class Misreading:
    """The readings of a category, and the misclassification matrix that applies to each."""

    name: str
    read: Array
    """Each row's first reading. A validated row keeps its reading, since it may have been chosen by that."""
    matrices: Array
    """The distinct matrices, as (kinds, true, reading)."""
    kind: Array
    """Each row's position in `matrices`."""

    @classmethod
    def of(cls, readings: CovariateReadings, names: Sequence[str], values: Array) -> "Misreading":
        """Return the misreading that holds when the parameters `names` have these `values`."""
        measurement = readings.measurement
        assert isinstance(measurement, Misclassification)
        is_first = readings.present & (readings.present.cumsum(axis=1) == 1)
        settings = measurement.each_setting(Values(names, values), readings, is_first)
        cells = [probability for row in measurement.matrix(settings) for probability in row]
        flat_matrices = np.column_stack([np.zeros(is_first.sum()) + probability for probability in cells])
        distinct, kind_of_read = distinct_rows(flat_matrices)
        matrices = flat_matrices[distinct].reshape(-1, measurement.count, measurement.count)
        kind = np.zeros(len(is_first), dtype=int)
        kind[readings.is_read] = kind_of_read
        return cls(readings.name, np.nan_to_num(readings.as_read), matrices, kind)

    def take(self, rows: Array) -> "Misreading":
        return replace(self, read=self.read[rows], kind=self.kind[rows])

    def _power(self, exponent: float) -> Array:
        eigenvalues, eigenvectors = np.linalg.eig(self.matrices)
        power = eigenvectors * eigenvalues.astype(complex)[:, None] ** exponent @ np.linalg.inv(eigenvectors)
        if np.abs(power.imag).max() > 1e-6 or power.real.min() < -_MOST_NEGATIVE:
            raise ModelError(
                f"MC-SIMEX needs powers of the misclassification matrix of {self.name!r}, and it has none that are "
                "probabilities. Use 'bayes' or 'mle'."
            )
        probabilities = power.real.clip(0)
        return probabilities / probabilities.sum(axis=2, keepdims=True)

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[float], Array]:
        """Return the function from the root of lambda to `count` replicates, which share their random numbers."""
        uniforms = rng.random((count, len(self.read), 1))

        def readings(sqrt_lambda: float) -> Array:
            if not sqrt_lambda:
                return self.read[None]
            cumulative = self._power(sqrt_lambda**2).cumsum(axis=2)[self.kind, self.read.astype(int), :-1]
            return (uniforms >= cumulative).sum(axis=2).astype(float)

        return readings
