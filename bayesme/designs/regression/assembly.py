"""From a formula, a table and error models to a regression's joint model and its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded, since
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import check_rank, chosen_columns, orthogonalising
from bayesme.base.parameters.space import Parameter
from bayesme.build.readings import CovariateReadings
from bayesme.build.rough.cox import CoxGlm
from bayesme.build.rough.error_defaults import shift_parameters
from bayesme.build.rough.glm import Glm
from bayesme.build.rough.true_values import MomentEstimates, rough_picture
from bayesme.data import table
from bayesme.designs.regression import format_1
from bayesme.designs.regression.checks import readings as checks
from bayesme.designs.regression.defaults import outcome_parameters
from bayesme.designs.regression.groups import (
    constant_covariates,
    read_factors,
    varying,
    with_true_effects,
    within_groups,
)
from bayesme.designs.regression.outcome import check_categories, read_outcome
from bayesme.designs.regression.outcome_error import outcome_term, read_with_error
from bayesme.designs.regression.sample import UsedRows
from bayesme.engine.integrators import is_smooth
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Extent, Rows
from bayesme.engine.structure import Outcome, Structure, Variable, regression_names, regressor_names
from bayesme.formula import domain, features
from bayesme.formula.covariates import Covariates, term_of
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.follow_up import ENTRY
from bayesme.formula.parsing import Formula, columns_in
from bayesme.integration.nodes import Dependence
from bayesme.integration.schedules import Doubling, WithinGroups
from bayesme.model.error_models import Berkson, ErrorModel
from bayesme.model.families.catalogue import FAMILIES
from bayesme.model.families.family import Family
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.measurement import Seen
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.effects import EXACT
from bayesme.model.structure.grouping import Groups
from bayesme.model.structure.terms import Terms
from bayesme.model.true_value import Request
from bayesme.resolve.choosing.distributions import Open, Settled, settle
from bayesme.resolve.reading.columns import read_columns

TRUE_FAMILIES = ("normal", "lognormal", "poisson", "negative_binomial", "flexible", "mixture")


class Assembly:
    """Everything that `ErrorRegression` derives from its arguments.

    `errors` are those of the covariates, and lists are in their order.
    """

    def __init__(
        self,
        formula: Formula,
        used: UsedRows,
        errors: Mapping[str, ErrorModel],
        family: str,
        latent: Mapping[str, Request],
    ) -> None:
        every, outcomes = errors, columns_in(formula.outcomes)
        errors = {name: error for name, error in every.items() if name not in outcomes}
        self.used, self.errors, self.latent = used, errors, latent
        self.frame = frame = used.repeated
        self.outcome_readings: CovariateReadings | None = None
        if name := next((own for own in outcomes if own in every), None):
            self.outcome, self.outcome_readings = read_with_error(formula, frame, name, every[name], every)
        else:
            self.outcome = read_outcome(formula, frame, family, used.weights)
        survival = self.outcome.survival
        if survival is not None and survival.follow_up.is_delayed:
            self.frame = frame = frame.assign(**{ENTRY: survival.follow_up.entry})
        self.groups, self.per = read_factors(formula, frame, errors)
        self.outcome_term = None if self.outcome_readings else outcome_term(formula, frame, self.outcome)
        read = partial(read_columns, frame=frame, error_prone=every, outcome=self.outcome_term)
        self.readings = [
            read(name, error, per=self.sharing(name), without_outcome=used.without_outcome.get(name))
            for name, error in errors.items()
        ]
        self.joined = [by_group(own, per) if (per := self.sharing(own.name)) else own for own in self.readings]
        """With one row for each true value."""
        for readings in self.error_prone:
            checks.check_readings(readings)
        self.design = DesignMatrix(
            formula,
            frame,
            {own.name: self.in_rows(own.name, own.typical) for own in self.joined},
            {own.name: own.levels for own in self.joined if own.levels is not None},
        )
        if self.outcome.categories and self.design.has_offset:
            raise ModelError(
                "A multinomial outcome has several predictors, so an offset has no one meaning. Remove it."
            )
        if since(6):
            check_categories(self.outcome, len(self.design.names))
        columns = self.design.matrix(self.design.inputs, self.design.typical)[:-1].T
        check_rank(self.design.names, columns)
        self.family = FAMILIES[family]() if survival is None else survival.family
        only_levels = survival and not survival.family.has_density and len(self.levels) == len(self.design.names)
        if only_levels and not (errors or formula.groups):
            raise ModelError(f"The formula {formula.text!r} has no hazard ratio to estimate. Add a term.")
        self.glm = self.glm_for(columns)
        suffixes = [f"[{category}]" for category in self.outcome.categories[1:]] or [""]
        self._add_effects(suffixes)

        candidates = {"Intercept": np.ones(len(frame)), **self.design.exact_covariates(self.design.inputs)}
        kept = chosen_columns("terms of the true values", np.column_stack(list(candidates.values())))
        self.exact = Covariates(self.design, tuple(list(candidates)[j] for j in kept[1:]))
        self.covariates = self.exact.with_intercept()
        self.means = {name: self._mean(name, own) for name, own in latent.items()}
        """What each true value is regressed on."""
        self.moments = [self._moments(*pair) for pair in zip(self.joined, self.design.domains, strict=True)]
        for rough in self.moments:
            checks.check_amount(rough)

        families = [self._true_family(rough, latent[rough.readings.name]) for rough in self.moments]
        self._extents = {
            rough.readings.name: self._extent(rough, own) for rough, own in zip(self.moments, families, strict=True)
        }
        coefficients = tuple(tuple(name + suffix for name in self.design.names) for suffix in suffixes)
        self.terms = Terms(coefficients, self.design.features)
        outcome = Outcome(self.outcome.name, self.family, self.terms)
        if (last := self.outcome_readings) is not None:
            outcome = replace(outcome, variable=Variable(last.name, self.family, last.measurement, len(errors)))
        schedule = WithinGroups() if self.groups.factors else Doubling()
        self.structure = Structure(outcome, self._variables(families), schedule=schedule, effects=self.groups.effects)
        own = {key: self.outcome.data[key] for key in self.family.columns}
        rows = self.rows_for(frame, self.readings, {**self.design.inputs, **own})
        rows = replace(rows, outcome=self.outcome.observed, factors=self.groups.groups, weights=used.weights)
        rows = rows if last is None else replace(rows, readings={**rows.readings, last.name: last})
        self.joint = JointModel(self.structure, rows)
        """With one SD and the normal for each true value that is left to the data, until `settle` replaces it."""
        self.settled: dict[str, Settled] = {}

    def glm_for(self, columns: Array) -> Glm:
        """Return the ordinary regression of the outcome, for designs that are about like these (rows, columns)."""
        if (survival := self.outcome.survival) is not None:
            return CoxGlm.of(
                survival.sets, columns, [j for j, name in enumerate(self.design.names) if name not in self.levels]
            )
        data = self.outcome.data | ({} if self.used.weights is None else {"weight": self.used.weights})
        # Least squares gives the starting values of any continuous outcome.
        family = Normal() if self.family.continuous else self.family
        return Glm(family, data, orthogonalising(columns), max(1, len(self.outcome.categories) - 1))

    @property
    def error_prone(self) -> list[CovariateReadings]:
        """`joined`, and then the outcome's readings if it has error too."""
        return [*self.joined, *filter(None, [self.outcome_readings])]

    @property
    def levels(self) -> list[str]:
        """The coefficients that are the levels of baseline hazards."""
        formula = self.design.formula
        return [
            name
            for name in self.design.names
            if name == "Intercept" or (formula.strata and term_of(name) == formula.strata_term)
        ]

    def sharing(self, name: str) -> Groups | None:
        """Return the groups that each have one of these true values, if rows do not have their own."""
        return self.groups.groups[self.per[name]] if name in self.per else None

    def in_rows(self, name: str, values: Array) -> Array:
        """From a last axis of true values to one of rows."""
        return values if (groups := self.sharing(name)) is None else values[..., groups.index]

    def _add_effects(self, suffixes: Sequence[str]) -> None:
        self.groups = self.groups.with_terms(self.design.formula.groups, self.design, suffixes)
        # A Poisson or binomial outcome has no spread of its own, and an effect for each row gives it one.
        if (
            self.family.keys
            or self.outcome.survival
            or self.family.several_predictors
            or (self.family.link == "logit" and self.outcome.data["trials"].max() == 1)
        ):
            self.groups.refuse_groups_of_one(self.groups.groups, "row")
        for own in self.readings:
            self.groups = with_true_effects(
                self.groups, self.design, own, self.latent[own.name], self.per.get(own.name)
            )

    def _mean(self, name: str, request: Request) -> Covariates:
        groups = self.sharing(name)
        if request.mean is not None:
            return constant_covariates(name, request.mean, self.frame, groups)
        found = self.exact
        if self.outcome.survival is not None and self.outcome.survival.follow_up.is_delayed:
            # Those who enter late are survivors, whose true values are not the early entrants'.
            found = Covariates.spanning(self.design.formula.without(self.errors).plus(ENTRY), self.frame)
        wrong = [] if groups is None else varying(found, groups)
        return found.only([own for own in found.names if own not in wrong]) if wrong else found

    def _moments(self, readings: CovariateReadings, limits: domain.Domain) -> MomentEstimates:
        groups, covariates = self.sharing(readings.name), self.means[readings.name].with_intercept()
        return rough_picture(readings, limits, covariates if groups is None else covariates[groups.first], groups)

    @property
    def normal_suffices(self) -> bool:
        """A linear model's estimates rest on means and covariances alone, whatever the true values' shape."""
        plain = all(weights == EXACT for own in self.groups.effects for weights in own.weights)
        plain &= not any(own.measurement.censors or own.measurement.on_log_scale for own in self.error_prone)
        numbers = [j for j, own in enumerate(self.readings) if own.levels is None]
        return plain and self.family == Normal() and features.is_linear(self.design.features, numbers)

    def settle(self, priors: Any) -> list[Parameter]:
        """Complete the true values' models, and return the parameters with their default priors."""
        opens = {}
        for variable in (own for own in self.structure.variables if own.is_scored and not own.family.classes):
            request = self.latent[variable.name]
            rough, groups = self.moments[variable.index].residuals(variable.family), self.sharing(variable.name)
            for own in self.structure.effects_on(variable.name):
                rough = replace(rough, values=within_groups(rough.values, self.groups.groups[own.factor]))
            opens[variable.name] = Open(
                rough,
                self.means[variable.name],
                self.exact,
                self.design.formula.partners(variable.name),
                None if request.sd is None else constant_covariates(variable.name, request.sd, self.frame, groups),
                request.dist is None and not self.normal_suffices,
            )
        self.joint, parameters, self.settled = settle(self.joint, self._parameters(), priors, opens)
        self.structure = self.joint.structure
        return parameters

    @cached_property
    def published(self) -> JointModel:
        """The model for regression calibration, which keeps the normal unless the user asked for another shape."""
        joint = self.joint
        for name, own in self.settled.items():
            joint = own.as_normal(joint, name)
        return joint

    def _true_family(self, rough: MomentEstimates, request: Request) -> Family:
        name = rough.readings.name
        if rough.readings.levels is not None and request.sd is not None:
            raise ModelError(f"The true {name!r} is a category, which has no SD. Leave sd= out of its TrueValue.")
        if not isinstance(rough.readings.error, Berkson):
            earlier = partial(format_1.default_family, rough)
            return rough.family(request.dist or recorded(f"law of {name}", rough.default_family, earlier))
        if request != Request():
            raise ModelError(
                f"Under Berkson error the reading gives the distribution of {name!r}. Take it out of latent=."
            )
        if np.isfinite(rough.domain.lower):
            # The share of the normal that is cut off must be too small to matter.
            sd = rough.ranges["sd"][1] if rough.errors else rough.readings.given["sd"]
            if (near := rough.readings.mean - 5 * sd <= rough.domain.lower).any():
                raise DataError(
                    f"Berkson error could take the true {name!r} below {rough.domain.lower:g}, where the formula is "
                    f"undefined, in {table.rows(self.frame, rough.in_rows(near), name)}. Transform the column, "
                    "and give the SD on that scale."
                )
        return Normal(rough.domain.lower)

    def _extent(self, rough: MomentEstimates, family: Family) -> Extent:
        values = rough.values()
        if family.classes:
            return Extent((0.0, family.classes - 1.0), rough.ranges)
        margin = 3 * (values.std() + rough.shift_sd + np.max(rough.settings.get("sd", 0)))
        low = max(values.min() - margin, rough.domain.lower, family.lower)
        high, index = values.max() + margin, list(self.errors).index(rough.readings.name)
        breaks = domain.find_breaks(self.design.factors, index, low, high)
        return Extent((float(low), float(high)), rough.ranges, breaks)

    def _variables(self, families: Sequence[Family]) -> tuple[Variable, ...]:
        variables = []
        for j, (readings, family) in enumerate(zip(self.readings, families, strict=True)):
            extent, linear = self._extents[readings.name], features.is_linear(self.design.features, [j])
            turns = not family.classes and domain.can_turn(self.design.factors, j, *extent.plausible)
            dependence = Dependence(linear, turns, bool(extent.breaks))
            per = self.per.get(readings.name)
            variables.append(Variable(readings.name, family, readings.measurement, j, dependence=dependence, per=per))

        def rank(variable: Variable) -> tuple[float, int]:
            """Those that most rows share go first. Those that stay normal go last, to be integrated together."""
            count = np.inf if (groups := self.sharing(variable.name)) is None else len(groups.labels)
            normal = is_smooth(variable, Seen.READ) and variable.dependence.linear and not variable.family.on_log_scale
            normal &= not variable.measurement.censors
            return count, 0 if variable.measurement.assigns else 1 if variable.family.classes else 3 if normal else 2

        variables.sort(key=rank)
        for i, variable in enumerate(variables):
            covariates = [*self.means[variable.name].names, *regressor_names(variables[:i])]
            if not variable.measurement.assigns:
                names = regression_names(variable.name, covariates, variable.family.suffixes())
                variables[i] = replace(variable, coefficients=names)
        return tuple(variables)

    def rows_for(self, frame: pd.DataFrame, readings: Sequence[CovariateReadings], data: Mapping[str, Array]) -> Rows:
        for variable in self.structure.variables:
            if not variable.measurement.assigns:
                checks.check_possible(readings[variable.index], variable.family, frame)
        new = None if frame is self.frame else frame
        data = {**data, "covariates": self.exact.with_intercept(new), **self.groups.inputs(new)}
        for variable in self.structure.variables:
            if self.means[variable.name] is not self.exact:
                data[f"mean{variable.index}"] = self.means[variable.name].with_intercept(new)
            if variable.spread:
                data[f"spread{variable.index}"] = self.settled[variable.name].columns(new)
        named = {own.name: own for own in readings}
        return Rows(frame.index, data, {"mix": self.design.mix}, named, extents=self._extents)

    def _parameters(self) -> list[Parameter]:
        """Return them with their default priors, or those given in an error model."""
        glm = self.glm
        if (last := self.outcome_readings) is not None and last.levels is None:
            glm = replace(glm, data={**glm.data, "y": last.typical})
        parameters = outcome_parameters(self.design, glm, self.structure, self.moments, self.groups)
        if (survival := self.outcome.survival) is not None:
            columns, count = self.design.matrix(self.design.inputs, self.design.typical).T, len(self.design.names)
            parameters[:count] = survival.with_levels(parameters[:count], columns, self.levels)
        earlier: dict[str, Array] = {}
        for readings, rough in zip(self.readings, self.moments, strict=True):
            parameters += [*rough.errors, *shift_parameters(readings.measurement, readings)]
        parameters += [] if last is None else [*last.error_parameters, *shift_parameters(last.measurement, last)]
        for variable in self.structure.variables:
            rough = self.moments[variable.index]
            if not variable.measurement.assigns:
                columns = np.column_stack([rough.covariates, *map(rough.from_rows, earlier.values())])
                parameters += rough.parameters(variable, columns, self.groups)
            earlier |= zip(
                regressor_names([variable]), map(rough.in_rows, rough.regressors(variable.family)), strict=True
            )
            names = ["Intercept", *self.means[variable.name].names, *earlier]
            columns = np.column_stack([rough.covariates, *map(rough.from_rows, earlier.values())])
            check_rank(names, columns, "row" if variable.per is None else "group")
        return parameters

    def describe_true_values(self) -> list[str]:
        lines = []
        for i, variable in enumerate(self.structure.variables):
            name, family = variable.name, variable.family
            if variable.measurement.assigns:
                lines.append(f"{name}: needs no model under Berkson error")
                continue
            given = [*self.means[name].names, *(own.name for own in self.structure.variables[:i])]
            effects = dict.fromkeys(own.factor for own in self.structure.effects_on(name))
            settled, asked = self.settled.get(name), self.latent[name].dist is not None
            facts = {
                settled.describe_shape(family, asked=asked) if settled else "a category, by logistic regression": True,
                "rounded to whole numbers": family.whole and family.continuous,
                f"at least {family.lower:g}": family.truncated,
                f"given {', '.join(given)}": bool(given),
                f"with effects of {', '.join(effects)}": bool(effects),
                f"one for each {variable.per}": variable.per is not None,
            }
            text = ", ".join(fact for fact, holds in facts.items() if holds)
            lines.append("; ".join([f"{name}: {text}", *(settled.describe_sd() if settled else [])]))
        return lines
