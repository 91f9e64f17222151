"""One covariate's readings as the paper's estimators take them: in one list, in order of animal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.model.measurement.normal_error import NormalError


@dataclass(frozen=True)
class Replicates:
    """Where the error's SD is a parameter, each reading's `variance` is 1, and multiplies its square."""

    by_animal: CovariateReadings
    """The readings less any known bias, with a row for each animal."""

    @property
    def name(self) -> str:
        return self.by_animal.name

    @property
    def animals(self) -> int:
        return len(self.by_animal.raw)

    @property
    def learned(self) -> bool:
        return "sd" in self.by_animal.learned

    @cached_property
    def animal(self) -> Array:
        """Whose each reading is."""
        return np.nonzero(self.by_animal.present)[0]

    @cached_property
    def turn(self) -> Array:
        """Each reading's position among its animal's."""
        return np.nonzero(self.by_animal.present)[1]

    @cached_property
    def value(self) -> Array:
        return self.by_animal.raw[self.animal, self.turn]

    @cached_property
    def variance(self) -> Array:
        return self.by_animal.setting("sd", 1.0)[self.animal, self.turn] ** 2

    @cached_property
    def count(self) -> Array:
        """Each animal's number of readings."""
        return self.by_animal.count

    @cached_property
    def mean(self) -> Array:
        """Each animal's mean reading; NaN for one that was never measured."""
        return self.by_animal.mean

    @cached_property
    def summary(self) -> dict[str, Array]:
        """By animal, the `degrees` of freedom and the sum of `squares` of its readings about their mean."""
        measurement = self.by_animal.measurement
        assert isinstance(measurement, NormalError)
        sums = measurement.replicates(self.by_animal)
        return {"degrees": (sums["count"] - 1).clip(0), "squares": sums["squares"]}

    def total(self, values: Array) -> Array:
        """Return each animal's sum of a value that each reading has."""
        return np.bincount(self.animal, values, self.animals)


def replicates_of(model: BuiltModel) -> Replicates:
    (readings,) = model.animals.plain_readings.values()
    return Replicates(readings)
