"""The per-unit expressions of a joint model: its likelihood, its predictions and its true values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import leading
from bayesme.engine.context import Context, with_prefix
from bayesme.engine.integrand import Integrand
from bayesme.engine.integration.quadrature import average
from bayesme.engine.integration.schedules import Purpose
from bayesme.engine.placing.true_values import unread_points
from bayesme.engine.structure import BlockPlan, Structure
from bayesme.engine.units import (
    draw_true_values,
    log_likelihood,
    log_readings,
    log_selected,
    observed_integrand,
    selection_integrand,
)
from bayesme.formula import features
from bayesme.model.measurement.measurement import Measurement


@dataclass(frozen=True)
class UnitExpression:
    """A quantity that each unit of a block has. It holds no data, so blocks that are alike share its graph."""

    structure: Structure
    plan: BlockPlan = field(default_factory=BlockPlan)

    purpose: ClassVar[Purpose]
    is_density: ClassVar[bool] = False
    """Whether it is a log-likelihood, to which any weights apply."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return self._evaluate(Context(self.structure, values, inputs))

    def _evaluate(self, context: Context) -> Tensor:
        raise NotImplementedError


class LogLikelihood(UnitExpression):
    """The log density of a unit's outcomes and readings."""

    purpose = Purpose.LIKELIHOOD
    is_density = True

    def _evaluate(self, context: Context) -> Tensor:
        return log_likelihood(context, self.plan)


class LogOutcome(LogLikelihood):
    """The log density of a unit's outcomes, given its readings and that it is in the study."""

    def _evaluate(self, context: Context) -> Tensor:
        return log_likelihood(context, self.plan) - log_readings(context, self.plan)


class LogSelected(UnitExpression):
    """The log probability of being in the study, given any inputs "effect" and "known_0", "known_1" and so on."""

    purpose = Purpose.SELECTION

    def _evaluate(self, context: Context) -> Tensor:
        known = {int(index): value for index, value in with_prefix("known_", context.inputs).items()}
        return log_selected(context, self.plan, context.inputs.get("effect"), known)


class CategoryShares(UnitExpression):
    """The probability of each class of every misclassified true value, as (3, classes, units).

    The three are: given a unit's data; in the whole population; and given only that the unit was selected.
    """

    purpose = Purpose.LIKELIHOOD

    def _evaluate(self, context: Context) -> Tensor:
        given_data = observed_integrand(context, self.plan)
        everyone = Integrand(context, self.plan.selection_steps, rule_prefix="selection_")
        selected = selection_integrand(context, self.plan)
        return pt.stack([self._shares(context, integrand) for integrand in (given_data, everyone, selected)])

    def _shares(self, context: Context, integrand: Integrand) -> Tensor:
        zero_by_unit = 0 * context.inputs["y"][:, 0]
        scored = [variable for variable in self.structure.true_values if variable.is_scored]
        shares = []
        for variable in scored:
            for category in range(variable.family.classes):
                in_category = pt.eq(integrand.true[variable.index], category)
                shares.append(average(integrand.log_weight, in_category) + zero_by_unit)
        return pt.stack(shares)


class ReadingsLogLikelihood(UnitExpression):
    """The log density of a row's readings alone."""

    purpose = Purpose.READINGS
    is_density = True

    def _evaluate(self, context: Context) -> Tensor:
        return Integrand(context, self.plan.steps).log_integral()


@dataclass(frozen=True)
class OutsideLogLikelihood:
    """The log density of other people's readings, given their true values."""

    measurement: Measurement

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        row = {key: array.T for key, array in inputs.items()}
        settings = self.measurement.settings(values, row)
        return self.measurement.log_density(row["known"], row, settings, censored=True)


class ExpectedFeatures(UnitExpression):
    """The mean of each of the outcome's features given the readings, as (features, rows)."""

    purpose = Purpose.READINGS

    def _evaluate(self, context: Context) -> Tensor:
        integrand = Integrand(context, self.plan.steps)
        means = []
        for feature in self.structure.outcome.terms.features:
            at_nodes = features.evaluate(feature, integrand.true, context.inputs["embedded"], pt)
            mean = average(integrand.log_weight, at_nodes)
            # A constant feature is broadcast over the rows.
            means.append(pt.second(context.inputs["covariates"][:, 0], mean))
        return pt.stack(means)


class MeanOutcome(UnitExpression):
    """The outcome's mean given the readings, as (means, rows)."""

    purpose = Purpose.MEAN

    def _evaluate(self, context: Context) -> Tensor:
        return pt.stack(Integrand(context, self.plan.steps).mean_outcome())


class MeanAtTrueValues(UnitExpression):
    """The outcome's mean given the columns of inputs["true"], as (means, rows). A value never read is averaged over."""

    def _evaluate(self, context: Context) -> Tensor:
        family = self.structure.outcome.family
        true = [context.inputs["true"][:, index] for index in range(len(self.structure.variables))]
        weights = None
        for variable in self.structure.variables:
            if not variable.measurement.reads:
                shape = {key: context.values[name] for key, name in variable.shape_names.items()}
                points, weights = unread_points(variable.family, shape)
                true[variable.index] = leading(points, context.inner_axes)
        means = family.mean(context.predictor(true), context.given)
        if weights is not None:
            means = (leading(weights, 0) * means).sum(axis=0)
        return pt.stack(means if family.mean_by_category else [means])


class TrueValueDraw(UnitExpression):
    """One draw of each true value, given the outcomes and the readings."""

    purpose = Purpose.DRAW

    def _evaluate(self, context: Context) -> Tensor:
        return pt.stack(draw_true_values(context, self.plan))
