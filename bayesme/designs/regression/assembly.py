"""From a formula, a table and error models to a regression's joint model and its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.choices import recorded
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import check_rank, chosen_columns, independent, orthogonalising
from bayesme.base.parameters.defaults import PRIOR_WIDTH, coefficient_parameters
from bayesme.base.parameters.space import Parameter
from bayesme.components.error_models import Berkson, ErrorModel
from bayesme.components.families.catalogue import FAMILIES
from bayesme.components.families.family import Family, ShapeEstimates
from bayesme.components.families.normal import Normal
from bayesme.components.measurement.columns import CovariateReadings, columns_used, read_columns
from bayesme.components.measurement.measurement import Seen
from bayesme.components.structure.terms import Terms
from bayesme.data import table
from bayesme.designs.regression import checks, format_1
from bayesme.designs.regression.defaults import MomentEstimates, error_parameters
from bayesme.designs.regression.glm import Glm
from bayesme.designs.regression.lattice import with_guesses
from bayesme.designs.regression.outcome import read_outcome
from bayesme.formula import domain, features
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula, columns_in
from bayesme.integration.nodes import Dependence
from bayesme.joint.integrators import is_smooth
from bayesme.joint.model import JointModel
from bayesme.joint.rows import Extent, Rows
from bayesme.joint.structure import Outcome, Structure, Variable, regression_names

TRUE_FAMILIES = ("normal", "lognormal", "poisson", "negative_binomial", "mixture")


def _gaps(formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]) -> dict[str, Any]:
    """The empty cells that the model cannot do without, having checked that every column exists."""
    outcomes = columns_in(formula.outcomes)
    needed = [*outcomes, *(name for name in formula.covariates if name not in errors)]
    for name, error in errors.items():
        if name in outcomes:
            raise ModelError(f"errors= names the outcome, {name!r}. It describes error in covariates only.")
        columns_used(name, error, frame)
    table.require(frame, needed, "The formula")
    needed += [name for name, error in errors.items() if isinstance(error, Berkson)]
    return {name: frame[name].isna() for name in needed}


class Assembly:
    """Everything that `ErrorRegression` derives from its arguments. Lists are in the order of `errors`."""

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        errors: Mapping[str, ErrorModel],
        family: str,
        latent: Mapping[str, str],
        missing: str,
    ) -> None:
        frame, dropped = table.complete(frame, _gaps(formula, frame, errors), missing)
        self.frame, self.errors = frame, errors
        self.outcome = read_outcome(formula, frame, family)
        self.readings = [read_columns(name, error, frame) for name, error in errors.items()]
        for readings in self.readings:
            checks.check_varies(readings)
        self.design = DesignMatrix(formula, frame, {readings.name: readings.best for readings in self.readings})
        if self.outcome.categories and self.design.has_offset:
            raise ModelError(
                "A multinomial outcome has several predictors, so an offset has no one meaning. Remove it."
            )
        columns = self.design.matrix(self.design.inputs, self.design.typical)[:-1].T
        check_rank(self.design.names, columns)
        predictors = max(1, len(self.outcome.categories) - 1)
        self.family = FAMILIES[family]()
        # Least squares gives the starting values of any continuous outcome.
        self.glm = Glm(
            Normal() if self.family.continuous else self.family, self.outcome.data, orthogonalising(columns), predictors
        )

        candidates = self._candidates(self.design.inputs)
        kept = chosen_columns("terms of the true values", np.column_stack(list(candidates.values())))
        self._covariate_names = [list(candidates)[j] for j in kept]
        self.covariates = self._covariates(self.design.inputs)
        self.moments = [
            MomentEstimates(
                readings,
                error_parameters(readings),
                limits,
                self.covariates,
            )
            for readings, limits in zip(self.readings, self.design.domains, strict=True)
        ]
        for rough in self.moments:
            checks.check_amount(rough)
        self.warnings = [
            *dropped,
            *(
                caution
                for rough in self.moments
                for caution in checks.reading_warnings(
                    rough, frame, self.outcome.data["y"] / self.outcome.data["trials"]
                )
            ),
        ]

        families = [self._true_family(rough, latent) for rough in self.moments]
        self._extents = {
            rough.readings.name: self._extent(rough, own) for rough, own in zip(self.moments, families, strict=True)
        }
        suffixes = [f"[{category}]" for category in self.outcome.categories[1:]] or [""]
        coefficients = tuple(tuple(name + suffix for name in self.design.names) for suffix in suffixes)
        self.terms = Terms(coefficients, self.design.features)
        self.structure = Structure(Outcome(self.outcome.name, self.family, self.terms), self._variables(families))
        own = {key: self.outcome.data[key] for key in self.family.columns}
        rows = self.rows_for(frame, self.readings, {**self.design.inputs, **own})
        self.joint = JointModel(self.structure, replace(rows, outcome=self.outcome.data["y"]))

    def _candidates(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        return {"Intercept": inputs["exact"][:, -1], **self.design.exact_covariates(inputs)}

    def _covariates(self, inputs: Mapping[str, Array]) -> Array:
        """What the true values are regressed on."""
        candidates = self._candidates(inputs)
        return np.column_stack([candidates[name] for name in self._covariate_names])

    def _true_family(self, rough: MomentEstimates, latent: Mapping[str, str]) -> Family:
        name = rough.readings.name
        if not isinstance(rough.readings.error, Berkson):
            choose("true-value model", latent.get(name, "normal"), TRUE_FAMILIES)
            earlier = partial(format_1.default_family, rough)
            return rough.family(latent.get(name) or recorded(f"law of {name}", rough.default_family, earlier))
        if name in latent:
            raise ModelError(
                f"Under Berkson error the reading gives the distribution of {name!r}. Take it out of latent=."
            )
        if np.isfinite(rough.domain.lower):
            # The share of the normal that is cut off must be too small to matter.
            sd = rough.ranges["sd"][1] if rough.errors else rough.readings.given["sd"]
            if (near := rough.readings.mean - 5 * sd <= rough.domain.lower).any():
                raise DataError(
                    f"Berkson error could take the true {name!r} below {rough.domain.lower:g}, where the formula is "
                    f"undefined, in {table.rows(self.frame, near, name)}. Transform the column, "
                    "and give the SD on that scale."
                )
        return Normal(rough.domain.lower)

    def _extent(self, rough: MomentEstimates, family: Family) -> Extent:
        values = rough.values()
        margin = 3 * (values.std() + rough.shift_sd + np.max(rough.settings.get("sd", 0)))
        low = max(values.min() - margin, rough.domain.lower, family.lower)
        high, index = values.max() + margin, list(self.errors).index(rough.readings.name)
        breaks = domain.find_breaks(self.design.factors, index, low, high)
        return Extent((float(low), float(high)), rough.ranges, breaks)

    def _variables(self, families: Sequence[Family]) -> tuple[Variable, ...]:
        variables = []
        for j, (readings, family) in enumerate(zip(self.readings, families, strict=True)):
            extent, linear = self._extents[readings.name], features.is_linear(self.design.features, [j])
            dependence = Dependence(
                linear, domain.can_turn(self.design.factors, j, *extent.plausible), bool(extent.breaks)
            )
            variables.append(Variable(readings.name, family, readings.measurement, j, dependence=dependence))

        def rank(variable: Variable) -> int:
            """Those that stay normal go last, where they can be integrated together."""
            normal = is_smooth(variable, Seen.READ) and variable.dependence.linear and not variable.family.on_log_scale
            return 0 if variable.measurement.assigns else 2 if normal else 1

        variables.sort(key=rank)
        for i, variable in enumerate(variables):
            covariates = [*self._covariate_names[1:], *(earlier.name for earlier in variables[:i])]
            if not variable.measurement.assigns:
                variables[i] = replace(variable, coefficients=regression_names(variable.name, covariates))
        return tuple(variables)

    def rows_for(self, frame: pd.DataFrame, readings: Sequence[CovariateReadings], data: Mapping[str, Array]) -> Rows:
        for variable in self.structure.variables:
            if not variable.measurement.assigns:
                checks.check_possible(readings[variable.index], variable.family, frame)
        data, named = {**data, "covariates": self._covariates(data)}, {own.name: own for own in readings}
        return Rows(frame.index, data, {"mix": self.design.mix}, named, extents=self._extents)

    def _outcome_parameters(self) -> list[Parameter]:
        family, design, data = self.family, self.design, self.outcome.data

        def matrix(values: Sequence[Array]) -> Array:
            return design.matrix(design.inputs, values)

        guessed = matrix([rough.values() for rough in self.moments])
        if len(independent(guessed[:-1].T)) < len(design.names):
            guessed = matrix(design.typical)
        shrunk = matrix([rough.values(shrunk=True) for rough in self.moments])[None]
        fitted = self.glm.fit(shrunk, tolerance=1e-3)
        centres, spread = family.typical(data["y"], data, guessed[-1])
        intercept = design.names.index("Intercept") if design.has_intercept else None
        starts = fitted.values[0, : len(centres) * len(design.names)].reshape(len(centres), -1)
        usable = fitted.converged[0] and not self.glm.separated(shrunk, fitted).any()
        if not usable or len(independent(shrunk[0, :-1].T)) < len(design.names):
            starts = np.outer(centres, np.array(design.names) == "Intercept")
        moved = matrix([rough.values() + rough.shift_sd for rough in self.moments])
        drifts = np.abs(starts @ (moved - matrix([rough.values() for rough in self.moments]))[:-1].mean(axis=1))
        # In log odds for one SD. The usual width would add to the logistic's upward bias in small samples.
        parameters, width = [], 1.5 if family.link == "logit" else PRIOR_WIDTH
        for names, start, centre, drift in zip(self.terms.coefficients, starts, centres, drifts, strict=True):
            parameters += coefficient_parameters(
                names,
                guessed[:-1].T,
                start,
                intercept=intercept,
                centre=centre,
                spread=spread,
                drift=drift,
                slope_width=width,
            )
        whole, is_binary = any(own.family.whole for own in self.structure.variables), np.isin(data["y"], (0, 1)).all()
        if whole and family.can_be_precise and len(starts) == 1 and not is_binary:
            suggested, precision = self.glm.family.as_normal(
                data["y"], {**data, **dict.fromkeys(family.keys, 1e-3 * spread)}
            )
            parameters = with_guesses(parameters, shrunk[0], suggested, precision + np.zeros(len(suggested)))
        # The regression's last value is a variance or a dispersion, if the family has one.
        last, ceiling = (
            float(fitted.values[0, -1]),
            spread if design.has_intercept else float(np.hypot(spread, centres[0])),
        )
        shape = ShapeEstimates(0.8 * abs(last) ** 0.5, ceiling, dispersion=last)
        return parameters + family.shape_parameters(self.structure.outcome.shape_names, shape, "outcome")

    def parameters(self) -> list[Parameter]:
        """Return them with their default priors, or those given in an error model."""
        parameters = [*self._outcome_parameters(), *(p for rough in self.moments for p in rough.errors)]
        columns, names = self.covariates, list(self._covariate_names)
        for variable in self.structure.variables:
            rough = self.moments[variable.index]
            if not variable.measurement.assigns:
                parameters += rough.parameters(variable, columns)
            columns, names = np.column_stack([columns, rough.working_values(variable.family)]), [*names, variable.name]
            check_rank(names, columns)
        return parameters

    def describe_true_values(self, chosen: Mapping[str, str]) -> list[str]:
        lines, given = [], self._covariate_names[1:]
        for variable in self.structure.variables:
            family = variable.family
            facts = {
                family.label if variable.name in chosen else f"{family.label} (the default)": True,
                "rounded to whole numbers": family.whole and family.continuous,
                f"at least {family.lower:g}": family.truncated,
                f"given {', '.join(given)}": bool(given),
            }
            text = ", ".join(fact for fact, holds in facts.items() if holds)
            lines.append(
                f"{variable.name}: {'needs no model under Berkson error' if variable.measurement.assigns else text}"
            )
            given = [*given, variable.name]
        return lines
