"""Correlated errors in the generative model, where each reading is drawn given the errors of those before it."""

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.engine.export.priors import NamedValues
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Structure, Variable
from bayesme.model.measurement.correlation import can_pair, regressions
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import widened


class EarlierErrors:
    """The errors of the readings that the model has so far, in SDs and as (replicates, rows)."""

    def __init__(self, structure: Structure, rows: Rows, values: NamedValues) -> None:
        self._correlations = {pair.pair: pair.value(values, rows.data) for pair in structure.correlations}
        members = {variable: rows.readings[variable.name] for variable in structure.correlated}
        replicates = max((readings.raw.shape[1] for readings in members.values()), default=0)
        self._is_paired = {
            variable.name: 1.0 * widened(can_pair(variable.measurement, readings) & ~readings.at_limit, replicates).T
            for variable, readings in members.items()
        }
        self._errors: dict[str, Tensor] = {}

    def conditioned(self, variable: Variable, cells: Array, true: Tensor, settings: Settings) -> Settings:
        """Return the settings of the readings in some cells, given the errors so far. `true` is by cell too."""
        name, measurement = variable.name, variable.measurement
        if name not in self._is_paired or not self._errors:
            return settings
        assert isinstance(measurement, NormalError)
        is_paired = {key: self._is_paired[key] for key in [*self._errors, name]}
        regression = regressions(is_paired, self._correlations)[name]
        zeros = pt.zeros(is_paired[name].shape)
        mean, variance = (
            (zeros + part).T[np.nonzero(cells)] for part in (regression.mean(self._errors), regression.variance)
        )
        return measurement.given_errors(true, settings, mean, variance)

    def add(self, variable: Variable, cells: Array, true: Tensor, settings: Settings, readings: Tensor) -> None:
        if variable.name not in self._is_paired:
            return
        assert isinstance(variable.measurement, NormalError)
        is_paired = self._is_paired[variable.name]
        errors = variable.measurement.standard_errors(readings, true, settings)
        self._errors[variable.name] = pt.zeros(is_paired.shape)[np.nonzero(cells)[::-1]].set(errors) * is_paired
