"""Normal error whose SD grows with the true value: its square is sd**2 + (cv * true)**2.

That is the two-component model of Rocke and Lorenzato (1995) with both parts normal, so a reading may be below zero.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_density import NormalReadings, summary_from_readings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.normal_summary import NormalSummary


class ProportionalError(NormalError):
    normal = False

    @property
    def is_general(self) -> bool:
        return True

    @property
    def equation(self) -> str:
        return f"{super().equation} of variance sd^2 + (cv * true)^2"

    def sd_at(self, true: Tensor, settings: Settings) -> Tensor:
        variance = settings["sd"] ** 2 + (settings["cv"] * true) ** 2
        return backend(variance).sqrt(variance)

    def _readings_at(self, true: Tensor, row: Settings, settings: Settings) -> NormalReadings:
        readings = self.readings_in_graph(row, settings)
        sd = self.sd_at(true[..., None, :], readings.settings)
        return replace(readings, settings={**readings.settings, "sd": sd})

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        if "unbiased_sd" in settings:
            readings = self._readings_at(true, row, settings)
            uncensored = readings.log_normaliser() - 0.5 * readings.squares(true[..., None, :])
        else:
            # The level scales all of a row's readings alike, so they are summed once and not at each true value.
            at_unit_sd = self.readings_in_graph(row, {**settings, "sd": np.float64(1)})
            summary, normaliser = summary_from_readings([at_unit_sd]), at_unit_sd.log_normaliser()
            variance = pt.sqr(settings["sd"]) + pt.sqr(settings["cv"] * true)
            exponent = (summary.log_density(true) - normaliser) / variance
            uncensored = normaliser + exponent - 0.5 * row["kept"].sum(axis=0) * pt.log(variance)
        if not (censored and self.limited):
            return uncensored
        return uncensored + self.log_censored(true, row, self._readings_at(true, row, settings))

    def rough_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        """Return the readings as if their SD were fixed at that of their root mean square."""
        readings = self.readings_in_graph(row, settings)
        counted = row["kept"] + pt.abs(row.get("side", 0.0))
        squares = counted * pt.sqr(readings.centred / readings.settings.get("slope", 1.0))
        level = pt.sqrt(squares.sum(axis=0) / pt.maximum(counted.sum(axis=0), 1) + 1e-200)
        return summary_from_readings([self._readings_at(level, row, settings)])

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        shift, _ = super().moments(reading, settings)
        # A reading's square exceeds that of its true value by the error's variance.
        sd = self.sd_at(reading + shift, settings) / np.sqrt(1 + (settings["cv"] / settings.get("slope", 1.0)) ** 2)
        return super().moments(reading, {**settings, "sd": sd})
