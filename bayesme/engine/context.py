"""A joint model's parts for one draw of the parameters, in a graph or in NumPy.

The rows are the last axis of every array. Before it may come one inner axis: a group's members, or a row's cells.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import weighted
from bayesme.engine.integration.within import centring
from bayesme.engine.structure import Structure, Variable
from bayesme.model.families.family import Continuous, Given
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.structure.effects import shifts
from bayesme.model.structure.terms import Predictor


def add_prefix[T](prefix: str, inputs: Mapping[str, T]) -> dict[str, T]:
    return {prefix + key: value for key, value in inputs.items()}


def with_prefix[T](prefix: str, inputs: Mapping[str, T]) -> dict[str, T]:
    """Return the inputs whose keys start with `prefix`, under the rest of their keys."""
    return {key.removeprefix(prefix): value for key, value in inputs.items() if key.startswith(prefix)}


class Context:
    """The predictors, distributions and settings that follow from the parameters' `values` and a block's `inputs`."""

    def __init__(self, structure: Structure, values: Values, inputs: Mapping[str, Tensor]) -> None:
        self.structure = structure
        self.values = values
        self.inputs = inputs
        self.inner_axes = int("present" in inputs or structure.outcome.family.has_cells)
        self._exact_predictors: dict[tuple[int, int], Tensor] = {}
        self._summaries: dict[int, NormalSummary] = {}

    @cached_property
    def predictors(self) -> list[Predictor]:
        """The outcome's linear predictors, with any group effects added."""
        terms = self.structure.outcome.terms
        predictors = [Predictor(terms, which, self.values, self.inputs) for which in range(len(terms.coefficients))]
        for effects in self.structure.effects_on(None):
            parts = predictors[effects.predictor].parts
            for feature, shift in shifts([effects], self.values, self.inputs):
                parts[feature] = parts[feature] + shift
        if terms.within is not None:
            amounts = self._centring(self.values[terms.within])
            predictors[0].parts = [part - amounts[k] for k, part in enumerate(predictors[0].parts)]
        return predictors

    def _centring(self, slope: Tensor) -> Tensor:
        """Return what centres a slope within categories. The inputs that start with "sample_" are those of a sample."""
        (variable,) = self.structure.variables
        inputs = {**self.inputs, **with_prefix("sample_", self.inputs)}
        mean, shape = Context(self.structure, self.values, inputs).distribution(variable, [], effect=0.0)
        return centring(slope, variable.family, mean, shape, inputs)

    @cached_property
    def shared(self) -> dict[int, Tensor]:
        """By feature, each true value of which a group has one, where its slot is among the inputs."""
        variables = [variable for variable in self.structure.variables if variable.slot in self.inputs]
        return {variable.index: self._shared_value(variable) for variable in variables}

    def _shared_value(self, variable: Variable) -> Tensor:
        inputs = with_prefix(variable.shared_prefix, self.inputs)
        distance = inputs["step"] * inputs["slot"]
        if variable.slot_is_log:
            value = inputs["guess"] * backend(distance).exp(distance)
        else:
            value = inputs["guess"] + distance
        measurement = variable.measurement
        if measurement.normal and "mean" in measurement.learned:
            # A reading with no noise still has the error's mean in it.
            return value - inputs["exact"] * self.values[measurement.parameter("mean")]
        return value

    def predictor(self, true: Sequence[Tensor]) -> Tensor:
        """Return the outcome's predictor, as its family takes it. `true` is in the order of the features."""
        predictors = [predictor(true) for predictor in self.predictors]
        return predictors if self.structure.outcome.family.several_predictors else predictors[0]

    @cached_property
    def given(self) -> dict[str, Tensor]:
        """The outcome family's columns and shape parameters."""
        outcome = self.structure.outcome
        columns = {key: self.inputs[key].T for key in outcome.family.columns if key in self.inputs}
        return columns | self._shape(outcome.shape_names, outcome.spread, "spread")

    def _shape(self, names: Mapping[str, str], spread: Sequence[str], spread_input: str) -> dict[str, Tensor]:
        """Return a family's shape parameters, with `sigma` scaled by the regression whose coefficients are `spread`."""
        shape = {key: self.values[name] for key, name in names.items()}
        if spread:
            log_ratio = weighted(self.values.vector(spread), self.inputs[spread_input])
            shape["sigma"] = shape["sigma"] * backend(log_ratio).exp(log_ratio)
        return shape

    def row(self, variable: Variable) -> dict[str, Tensor]:
        """Return what the rows hold of one variable."""
        return {key: array.T for key, array in with_prefix(variable.row_prefix, self.inputs).items()}

    def settings(self, variable: Variable) -> dict[str, Tensor]:
        return variable.measurement.settings(self.values, self.row(variable))

    def normal_summary(self, variable: Variable) -> NormalSummary:
        if variable.index not in self._summaries:
            summary = variable.measurement.normal_summary(self.row(variable), self.settings(variable))
            self._summaries[variable.index] = summary
        return self._summaries[variable.index]

    def _regressors(self, variable: Variable) -> list[Variable]:
        """Return the earlier true values on which this one is regressed."""
        if not variable.coefficients:
            return []
        variables = self.structure.variables
        return [earlier for earlier in variables[: variables.index(variable)] if earlier.measurement.reads]

    def _coefficients(self, variable: Variable, which: int) -> tuple[list[str], dict[Variable, list[str]]]:
        """Return the coefficients in one predictor of a true value: of the exact covariates, and of each regressor."""
        size = len(variable.coefficients) // len(variable.family.suffixes())
        names = list(variable.coefficients[which * size : (which + 1) * size])
        column_counts = {regressor: len(regressor.family.suffixes()) for regressor in self._regressors(variable)}
        start = size - sum(column_counts.values())
        exact_names = names[:start]
        slope_names = {}
        for regressor, count in column_counts.items():
            slope_names[regressor] = names[start : start + count]
            start += count
        return exact_names, slope_names

    def slopes(self, variable: Variable) -> dict[Variable, Tensor]:
        """Return a true value's slopes on the numeric true values before it."""
        _, slope_names = self._coefficients(variable, 0)
        return {regressor: self.values[names[0]] for regressor, names in slope_names.items()}

    def _exact_predictor(self, variable: Variable, which: int, names: Sequence[str]) -> Tensor:
        """Return the part of a true value's predictor that is due to the exact covariates and the group effects."""
        key = variable.index, which
        if key not in self._exact_predictors:
            columns = self.inputs.get(f"mean{variable.index}", self.inputs["covariates"])
            predictor = weighted(self.values.vector(names), columns)
            effects = [effects for effects in self.structure.effects_on(variable.name) if effects.predictor == which]
            for _, shift in shifts(effects, self.values, self.inputs):
                predictor = predictor + shift
            self._exact_predictors[key] = predictor
        return self._exact_predictors[key]

    def _true_predictor(self, variable: Variable, which: int, true: Sequence[Tensor]) -> Tensor:
        exact_names, slope_names = self._coefficients(variable, which)
        predictor = self._exact_predictor(variable, which, exact_names)
        for regressor, names in slope_names.items():
            columns = regressor.family.regressors(true[regressor.index])
            for name, column in zip(names, columns, strict=True):
                predictor = predictor + self.values[name] * column
        return predictor

    def distribution(self, variable: Variable, true: Sequence[Tensor], effect: Tensor = None) -> tuple[Tensor, Given]:
        """Return a true value's predictor and shape, given those before it and any group effect."""
        if variable == self.structure.outcome.variable:
            return self.predictor(true), self.given
        if variable.measurement.assigns:
            return self.row(variable)["reading"], {"sigma": self.settings(variable)["sd"]}
        family = variable.family
        shape = self._shape(variable.shape_names, variable.spread, f"spread{variable.index}")
        if not variable.coefficients:
            return 0 * self.inputs["covariates"][:, 0], shape
        predictors = [self._true_predictor(variable, which, true) for which in range(len(family.suffixes()))]
        predictor = predictors if family.several_predictors else predictors[0]
        if self.structure.effect_sd is None or self._regressors(variable):
            return predictor, shape
        if effect is not None:
            return predictor + effect, shape
        # A row in no known group has the spread of the groups as well.
        assert isinstance(family, Continuous)
        return predictor, family.widened(shape, self.values[self.structure.effect_sd])
