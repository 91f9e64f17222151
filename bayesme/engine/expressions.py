"""The per-unit expressions of a joint model: its likelihood, its predictions and its true values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading
from bayesme.engine.context import Context
from bayesme.engine.integrand import Integrand
from bayesme.engine.structure import Plan, Structure
from bayesme.engine.units import draw_true_values, log_likelihood, log_readings, log_selected, observed_integrand
from bayesme.formula import features
from bayesme.integration.quadrature import average
from bayesme.integration.schedules import Purpose
from bayesme.model.measurement.measurement import Measurement


@dataclass(frozen=True)
class UnitExpression:
    structure: Structure
    plan: Plan = field(default_factory=Plan)

    purpose: ClassVar[Purpose]
    is_density: ClassVar[bool] = False
    """It is a log-likelihood, to which any weights apply."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return self._of(Context(self.structure, values, inputs))

    def _of(self, context: Context) -> Tensor:
        raise NotImplementedError


class LogLikelihood(UnitExpression):
    """The log density of a unit's outcomes and readings."""

    purpose, is_density = Purpose.LIKELIHOOD, True

    def _of(self, context: Context) -> Tensor:
        return log_likelihood(context, self.plan)


class LogOutcome(LogLikelihood):
    """The log density of a unit's outcomes, given its readings and that it is in the study."""

    def _of(self, context: Context) -> Tensor:
        return log_likelihood(context, self.plan) - log_readings(context, self.plan)


class LogSelected(UnitExpression):
    """The log probability of being in the study, given any inputs "effect" and "known_0", "known_1" and so on."""

    purpose = Purpose.SELECTION

    def _of(self, context: Context) -> Tensor:
        known = {int(index): own for index, own in context.with_prefix("known_").items()}
        return log_selected(context, self.plan, context.inputs.get("effect"), known)


class CategoryShares(UnitExpression):
    """The probability of each class of every misclassified true value, as (3, classes, units).

    It is given a unit's data; in the whole population; and given only that it was selected.
    """

    purpose = Purpose.LIKELIHOOD

    def _of(self, context: Context) -> Tensor:
        assert self.plan.selection is not None
        everyone, selected = (Integrand(context, self.plan.selection_steps, rules="selection_") for _ in range(2))
        selected.add_event(self.plan.selection.event(self.structure.outcome.family))
        classes = [
            (own.index, k) for own in self.structure.true_values if own.is_scored for k in range(own.family.classes)
        ]
        return pt.stack(
            [
                pt.stack(
                    [average(own.log_weight, pt.eq(own.true[j], k)) + 0 * context.inputs["y"][:, 0] for j, k in classes]
                )
                for own in (observed_integrand(context, self.plan), everyone, selected)
            ]
        )


class ReadingsLogLikelihood(UnitExpression):
    """The log density of a row's readings alone."""

    purpose, is_density = Purpose.READINGS, True

    def _of(self, context: Context) -> Tensor:
        return Integrand(context, self.plan.steps).log_integral()


@dataclass(frozen=True)
class OutsideLogLikelihood:
    """The log density of other people's readings, given their true values."""

    measurement: Measurement

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        row = {key: own.T for key, own in inputs.items()}
        return self.measurement.log_density(row["known"], row, self.measurement.settings(values, row), censored=True)


class ExpectedFeatures(UnitExpression):
    """The mean of each of the outcome's features, given the readings."""

    purpose = Purpose.READINGS

    def _of(self, context: Context) -> Tensor:
        integrand, embedded = Integrand(context, self.plan.steps), context.inputs["embedded"]
        at_nodes = (features.evaluate(f, integrand.true, embedded, pt) for f in self.structure.outcome.terms.features)
        means = [average(integrand.log_weight, value) for value in at_nodes]
        return pt.stack([pt.second(context.inputs["covariates"][:, 0], mean) for mean in means])


class MeanOutcome(UnitExpression):
    """The outcome's mean given the readings, as (means, rows)."""

    purpose = Purpose.MEAN

    def _of(self, context: Context) -> Tensor:
        return pt.stack(Integrand(context, self.plan.steps).mean_outcome())


class MeanAtTrueValues(UnitExpression):
    """The outcome's mean given the columns of inputs["true"], as (means, rows). A value never read is averaged over."""

    def _of(self, context: Context) -> Tensor:
        family, weights = self.structure.outcome.family, None
        true = [context.inputs["true"][:, j] for j in range(len(self.structure.variables))]
        for variable in (own for own in self.structure.variables if not own.measurement.reads):
            points, weights = variable.family.points(
                {key: context.values[n] for key, n in variable.shape_names.items()}
            )
            true[variable.index] = leading(points, context.inner)
        means = family.mean(context.predictor(true), context.given)
        means = means if weights is None else (leading(weights, 0) * means).sum(axis=0)
        return pt.stack(means if family.several_predictors else [means])


class TrueValueDraw(UnitExpression):
    """One draw of each true value, given the outcomes and the readings."""

    purpose = Purpose.DRAW

    def _of(self, context: Context) -> Tensor:
        return pt.stack(draw_true_values(context, self.plan))
