"""Normal error whose settings go by lab: reading ~ Normal(shift[lab] + slope[lab] * true, sd[lab]).

A row has two replicates, from a local lab and from the reference lab, and `given["lab"]` holds the number of each.
"""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import weighted
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_density import NormalReadings, summary_from_readings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True, kw_only=True)
class LabError(NormalError):
    labs: tuple[str, ...]
    """The reference lab is the last."""
    bias: bool
    """Without it every shift is zero and every slope is one."""

    def names(self, stem: str) -> list[str]:
        """Return the name of each lab's "sd", "shift" or "slope"."""
        return [f"lab_{stem}[{lab}]" for lab in self.labs]

    def summarise(self, readings: Readings) -> dict[str, Array]:
        local, reference = np.nan_to_num(readings.raw).T
        # A row with no local reading is in no lab.
        in_lab = np.eye(len(self.labs) - 1)[readings.given["lab"][:, 0]] * readings.present[:, :1]
        reassayed = readings.present[:, 1].astype(float)
        return {"local": local, "reference": reference, "reassayed": reassayed, "lab": in_lab}

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        """Return each setting as a vector over the labs."""
        stems = {"sd": "sd", "mean": "shift", "slope": "slope"} if self.bias else {"sd": "sd"}
        return {key: values.vector(self.names(stem)) for key, stem in stems.items()}

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        lab = readings.given["lab"][cells]
        return {key: by_lab[lab] for key, by_lab in self.settings(values, {}).items()}

    def normal_summary(self, row: Settings, settings: Settings, *, limits_too: bool = False) -> NormalSummary:
        local = NormalReadings(row["local"], settings, by_reading=lambda by_lab: weighted(by_lab[:-1], row["lab"].T))
        reference = NormalReadings(row["reference"], settings, row["reassayed"], by_reading=lambda by_lab: by_lab[-1])
        return summary_from_readings([local, reference])
