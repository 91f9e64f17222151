"""A joint model's parts for one draw of the parameters, in a graph or in NumPy.

The rows are the last axis of every array. Before it may come one inner axis: a group's members, or a row's cells.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import weighted
from bayesme.engine.structure import Structure, Variable
from bayesme.integration.normal import NormalSummary
from bayesme.model.families.family import Given
from bayesme.model.structure.effects import shifts
from bayesme.model.structure.terms import Predictor


class Context:
    def __init__(self, structure: Structure, values: Values, inputs: Mapping[str, Tensor]) -> None:
        self.structure, self.values, self.inputs = structure, values, inputs
        self.inner = int("present" in inputs or structure.outcome.family.has_cells)
        self._means: dict[tuple[int, int], Tensor] = {}
        self._summaries: dict[int, NormalSummary] = {}

    @cached_property
    def predictors(self) -> list[Predictor]:
        terms, effects = self.structure.outcome.terms, self.structure.effects_on(None)
        found = [Predictor(terms, which, self.values, self.inputs) for which in range(len(terms.coefficients))]
        for own in effects:
            for feature, shift in shifts([own], self.values, self.inputs):
                found[own.predictor].parts[feature] = found[own.predictor].parts[feature] + shift
        return found

    @cached_property
    def shared(self) -> dict[int, Tensor]:
        """By feature, each true value of which a group has one, where its slot is among the inputs."""
        found = {}
        for variable in (own for own in self.structure.variables if own.slot in self.inputs):
            own, measurement = self.with_prefix(f"shared{variable.index}_"), variable.measurement
            moved = own["step"] * own["slot"]
            value = own["guess"] * backend(moved).exp(moved) if variable.slot_is_log else own["guess"] + moved
            shifted = measurement.normal and "mean" in measurement.learned
            found[variable.index] = (
                value - own["exact"] * self.values[measurement.parameter("mean")] if shifted else value
            )
        return found

    def predictor(self, true: Sequence[Tensor]) -> Tensor:
        """Return the outcome's predictor, as its family takes it. `true` is in the order of the features."""
        found = [predictor(true) for predictor in self.predictors]
        return found if self.structure.outcome.family.several_predictors else found[0]

    @cached_property
    def given(self) -> dict[str, Tensor]:
        """The outcome family's columns and shape parameters."""
        outcome = self.structure.outcome
        columns = {key: self.inputs[key].T for key in outcome.family.columns if key in self.inputs}
        return columns | self._shape(outcome.shape_names, outcome.spread, "spread")

    def _shape(self, names: Mapping[str, str], spread: Sequence[str], columns: str) -> dict[str, Tensor]:
        shape = {key: self.values[name] for key, name in names.items()}
        if spread:
            log_ratio = weighted(self.values.vector(spread), self.inputs[columns])
            shape["sigma"] = shape["sigma"] * backend(log_ratio).exp(log_ratio)
        return shape

    def with_prefix(self, prefix: str) -> dict[str, Tensor]:
        return {key.removeprefix(prefix): own for key, own in self.inputs.items() if key.startswith(prefix)}

    def row(self, variable: Variable) -> dict[str, Tensor]:
        """Return what the rows hold of one variable."""
        return {key: own.T for key, own in self.with_prefix(f"u{variable.index}_").items()}

    def settings(self, variable: Variable) -> dict[str, Tensor]:
        return variable.measurement.settings(self.values, self.row(variable))

    def normal_summary(self, variable: Variable) -> NormalSummary:
        if variable.index not in self._summaries:
            summary = variable.measurement.normal_summary(self.row(variable), self.settings(variable))
            self._summaries[variable.index] = summary
        return self._summaries[variable.index]

    def _earlier(self, variable: Variable) -> list[Variable]:
        variables = self.structure.variables
        return [
            own for own in variables[: variables.index(variable)] if variable.coefficients and own.measurement.reads
        ]

    def _coefficients(self, variable: Variable, which: int) -> tuple[list[str], dict[Variable, list[str]]]:
        """Return one predictor's: those of the exact covariates, and those of each true value before it."""
        size = len(variable.coefficients) // len(variable.family.suffixes())
        names, slopes = list(variable.coefficients[which * size : (which + 1) * size]), dict[Variable, list[str]]()
        for own in reversed(self._earlier(variable)):
            count = len(own.family.suffixes())
            names, slopes = names[:-count], {own: names[-count:], **slopes}
        return names, slopes

    def slopes(self, variable: Variable) -> dict[Variable, Tensor]:
        """Return a true value's slopes on the numbers before it."""
        return {own: self.values[names[0]] for own, names in self._coefficients(variable, 0)[1].items()}

    def _true_predictor(self, variable: Variable, which: int, true: Sequence[Tensor]) -> Tensor:
        exact, slopes = self._coefficients(variable, which)
        if (key := (variable.index, which)) not in self._means:
            columns = self.inputs.get(f"mean{variable.index}", self.inputs["covariates"])
            effects = [own for own in self.structure.effects_on(variable.name) if own.predictor == which]
            moved = (own for _, own in shifts(effects, self.values, self.inputs))
            self._means[key] = sum(moved, weighted(self.values.vector(exact), columns))
        predictor = self._means[key]
        for other, names in slopes.items():
            for name, column in zip(names, other.family.regressors(true[other.index]), strict=True):
                predictor = predictor + self.values[name] * column
        return predictor

    def distribution(self, variable: Variable, true: Sequence[Tensor], effect: Tensor = None) -> tuple[Tensor, Given]:
        """Return a true value's predictor and shape, given those before it and any group effect."""
        if variable == self.structure.outcome.variable:
            return self.predictor(true), self.given
        if variable.measurement.assigns:
            return self.row(variable)["reading"], {"sigma": self.settings(variable)["sd"]}
        shape = self._shape(variable.shape_names, variable.spread, f"spread{variable.index}")
        if not variable.coefficients:
            return 0 * self.inputs["covariates"][:, 0], shape
        predictors = [self._true_predictor(variable, k, true) for k in range(len(variable.family.suffixes()))]
        predictor = predictors if variable.family.several_predictors else predictors[0]
        if self.structure.effect_sd is None or self._earlier(variable):
            return predictor, shape
        if effect is not None:
            return predictor + effect, shape
        # A row in no known group has the spread of the groups as well.
        return predictor, variable.family.widened(shape, self.values[self.structure.effect_sd])
