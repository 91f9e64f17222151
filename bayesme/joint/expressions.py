"""The per-row expressions of a regression: its likelihood, its predictions and its true values."""

from collections.abc import Mapping
from dataclasses import dataclass

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import log_sum
from bayesme.formula import features
from bayesme.formula.design_matrix import Predictor
from bayesme.integration.quadrature import Noise, average
from bayesme.joint.integrand import Integrand
from bayesme.joint.structure import Step, Structure


@dataclass(frozen=True)
class RowExpression:
    structure: Structure
    plan: tuple[Step, ...]

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        raise NotImplementedError


class LogLikelihood(RowExpression):
    """Of a row's outcome and readings."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return log_sum(Integrand(self.structure, self.plan, values, inputs, outcome=True).log_weight)


class ReadingsLogLikelihood(RowExpression):
    """Of its readings alone."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return log_sum(Integrand(self.structure, self.plan, values, inputs, outcome=False).log_weight)


class ExpectedFeatures(RowExpression):
    """The mean of each of the formula's features, given the readings."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        integrand = Integrand(self.structure, self.plan, values, inputs, outcome=False)
        at_nodes = (features.evaluate(f, integrand.true, inputs["embedded"], pt) for f in self.structure.features)
        return pt.stack([average(integrand.log_weight, value) for value in at_nodes])


class MeanOutcome(RowExpression):
    """Given the readings."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        integrand = Integrand(self.structure, self.plan, values, inputs, outcome=False)
        means = self.structure.family.means(integrand.predictors())
        return pt.stack([average(integrand.log_weight, mean) for mean in means])


class MeanOutcomeAtTruth(RowExpression):
    """Given the true values, which are the columns of inputs["true"]."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        true = [inputs["true"][:, j] for j in range(len(self.structure.variables))]
        predictors = [
            Predictor(self.structure.features, values.vector(names), inputs) for names in self.structure.coefficients
        ]
        return pt.stack(self.structure.family.means([predictor(true) for predictor in predictors]))


class TrueValueDraw(RowExpression):
    """One draw of each true value, given the outcome and the readings."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        noise = Noise(inputs)
        integrand = Integrand(self.structure, self.plan, values, inputs, outcome=True, noise=noise)
        return pt.stack(draw_node(integrand.log_weight, integrand.true, noise.uniform()))
