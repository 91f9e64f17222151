"""A model that is ready to fit. All of it is a function of a specification and its data."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.moments import correlation, residuals
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.inputs import ModelInputs
from bayesme.building.joint import joint_of_pools, joint_of_rows, pooled_value_of
from bayesme.building.members import PooledValue
from bayesme.building.observed import lay_out, observations_of
from bayesme.building.residuals import rough_residuals
from bayesme.building.rough.residuals import Residuals
from bayesme.engine.model import JointModel
from bayesme.engine.pools.case_control import CaseControl
from bayesme.engine.structure import Structure, Variable
from bayesme.formula import features
from bayesme.model.data import Data
from bayesme.model.error_models.base import with_arguments
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.proportional_error import ProportionalError
from bayesme.model.observations import Observations
from bayesme.model.spec import ModelSpec
from bayesme.model.structure.effects import EXACT

# In standard errors.
_CLEAR = 2.5


class BuiltModel(ModelInputs):
    """A model's arrays, with its parameters and its joint model.

    A `draws` array is (draws, parameters), and a `level` says how fine the integration rule is.
    """

    def revised(self, spec: ModelSpec, data: Data | None = None) -> Self:
        """Return the model of a specification in which more is filled in, with the arrays that are made already."""
        revised = type(self)(spec, data or self.data)
        cached = {name: value for name, value in vars(self).items() if name in vars(ModelInputs)}
        vars(revised).update(cached)
        return revised

    def with_space(self, space: ParameterSpace) -> Self:
        """Return the same model over other parameters, as a subclass from outside may set them."""
        if space is self.space:
            return self
        changed = self.revised(self.spec)
        changed.space = space
        return changed

    @cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.spec.parameters)

    @cached_property
    def members(self) -> PooledValue:
        return pooled_value_of(self)

    @cached_property
    def joint(self) -> JointModel:
        return joint_of_rows(self) if self.spec.pooling is None else joint_of_pools(self, self.members, self.space)

    @property
    def structure(self) -> Structure:
        return self.joint.structure

    @property
    def case_control(self) -> CaseControl:
        """The comparison of pools of cases with pools of controls."""
        assert isinstance(self.joint.case_control, CaseControl)
        return self.joint.case_control

    @cached_property
    def distinct(self) -> JointModel:
        """The joint model with the same likelihood, from one copy of each row that has a frequency."""
        return self.joint if self.data.frequencies is None else self.joint.distinct(self.data.frequencies)

    @cached_property
    def published(self) -> JointModel:
        """The joint model without any shape that was chosen from the data, as the published estimators have it."""
        spec = self.spec
        for name in self.with_chosen_shape:
            spec = spec.with_true_value(name, shape="normal")
        return self.joint if spec is self.spec else self.revised(spec).joint

    @cached_property
    def with_errors_as_given(self) -> Self:
        """The model without any argument of an error model that was chosen from the data."""
        pooling = self.spec.pooling
        if pooling is None:
            return self.without_chosen({key for measurement in self.spec.measurements for key in measurement.chosen})
        assays = self.pools.assays.assign(**dict.fromkeys(pooling.chosen, np.nan))
        return type(self)(self.spec, replace(self.data, assays=assays))

    def without_chosen(self, keys: Collection[str]) -> Self:
        """Return the model without these arguments of its error models, where they were chosen from the data."""
        spec, readings = self.spec, dict(self.data.readings)
        for measurement in spec.measurements:
            dropped = [key for key in measurement.chosen if key in keys]
            if not dropped:
                continue
            error = with_arguments(measurement.error, **dict.fromkeys(dropped))
            kept = tuple(key for key in measurement.chosen if key not in keys)
            spec = spec.with_measurement(replace(measurement, error=error, chosen=kept))
            limits: dict[str, Any] = {f"{key}s": None for key in dropped if key.endswith("limit")}
            readings[measurement.name] = replace(readings[measurement.name], **limits)
        return self if spec is self.spec else type(self)(spec, replace(self.data, readings=readings))

    @property
    def with_chosen_error(self) -> list[str]:
        pooling = self.spec.pooling
        if pooling is not None and pooling.chosen:
            return [pooling.name]
        return [measurement.name for measurement in self.spec.measurements if measurement.chosen]

    @property
    def with_chosen_shape(self) -> list[str]:
        """The names of the true values for which the readings led to a mixture."""
        return [true_value.name for true_value in self.spec.true_values if true_value.has_chosen_shape]

    @property
    def numeric_variables(self) -> list[Variable]:
        """The true values that are numbers and have a distribution to be estimated."""
        if self.spec.pooling is not None:
            return []
        return [variable for variable in self.structure.variables if variable.is_scored and not variable.family.classes]

    @property
    def normal_suffices(self) -> bool:
        """Whether the model is linear, so that its estimates rest on means and covariances, and hardly on shapes."""
        if self.family != Normal():
            return False
        has_random_slope = any(weights != EXACT for effects in self.groups.effects for weights in effects.weights)
        measurements = [readings.measurement for readings in self.error_prone]
        if has_random_slope or any(
            measurement.censors or measurement.on_log_scale or isinstance(measurement, ProportionalError)
            for measurement in measurements
        ):
            return False
        numbers = [j for j, readings in enumerate(self.readings) if readings.levels is None]
        return features.is_linear(self.design_matrix.features, numbers)

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        """What the readings alone show of how each numeric true value varies about its mean."""
        starts = {parameter.name: parameter.start for parameter in self.spec.parameters}
        return rough_residuals(self, self.structure.variables, starts)

    @cached_property
    def with_gaps_by_outcome(self) -> list[str]:
        """The true values whose being read clearly depends on the outcome, given the exact covariates.

        Simulations keep the real gaps and draw new outcomes, so their complete rows are not like the real ones.
        """
        if not self.is_plain_regression or self.spec.testing is not None:
            return []
        outcome = residuals(self.outcome_arrays["y"] / self.outcome_arrays["trials"], self.covariates.values)
        names = []
        for readings in self.unit_readings:
            is_unread = 1.0 * self.in_rows(readings.name, np.isnan(readings.best))
            if is_unread.any() and abs(correlation(is_unread, outcome)) * np.sqrt(len(outcome)) > _CLEAR:
                names.append(readings.name)
        return names

    @cached_property
    def observations(self) -> Observations:
        return observations_of(self, self.joint.observed)

    @property
    def ratio(self) -> str | None:
        """What exp(coefficient) is called, where it means something."""
        if self.family.link == "identity" and self.spec.outcome.is_log:
            return "geometric-mean ratio"
        return self.family.ratio

    def simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return new `observations.observed` for each draw."""
        return lay_out(self, self.joint.simulate(self.space.names, draws, rng))

    def draw_true_values(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        """Return arrays of (draws, rows) by name, and the rows' labels."""
        if not self.structure.true_values and self.data.pools is None:
            raise ModelError(
                "Every covariate of this model is exact, so there are no true values to draw. See errors=."
            )
        true_values = self.distinct.plan.draw(self.space.names, draws, level, seed)
        labels, frequencies = self.distinct.rows.labels, self.data.frequencies
        if frequencies is not None and self.distinct is self.joint:
            true_values = {name: values[:, frequencies.first] for name, values in true_values.items()}
            labels = labels[frequencies.first]
        if self.outcome_readings is not None and self.spec.outcome.is_log:
            # The regression is of the logs, and a true value is in its column's own units.
            logs = true_values[self.outcome_readings.name]
            np.exp(logs, out=logs)
        return true_values, labels
