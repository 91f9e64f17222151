"""From a formula, a table and error models to a regression's structure, parameters and rows."""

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
from bayesme.base.parameters.defaults import PRIOR_WIDTH, coefficient_parameters, sd_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.components.error_models import Berkson, ErrorModel
from bayesme.components.measurement.readings import Readings, columns_used
from bayesme.data import table
from bayesme.designs.regression import checks, format_1, true_values
from bayesme.designs.regression.defaults import MomentEstimates, dispersion_parameter, error_parameters
from bayesme.designs.regression.families import FAMILIES, Gaussian
from bayesme.designs.regression.glm import Glm
from bayesme.designs.regression.lattice import with_guesses
from bayesme.designs.regression.mechanisms import NormalNoise
from bayesme.designs.regression.outcome import read_outcome
from bayesme.designs.regression.true_values import LATENT, TrueValues
from bayesme.formula import domain, features
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula, columns_in
from bayesme.joint.planning import Extent, Rows
from bayesme.joint.structure import Structure, Variable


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
        self.readings = [Readings.read(name, error, frame) for name, error in errors.items()]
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
        self.glm = Glm(FAMILIES[family], self.outcome.data, orthogonalising(columns), predictors)

        candidates = self._candidates(self.design.inputs)
        kept = chosen_columns("terms of the true values", np.column_stack(list(candidates.values())))
        self._covariate_names = [list(candidates)[j] for j in kept]
        self.covariates = self._covariates(self.design.inputs)
        self.moments = [
            MomentEstimates(readings, error_parameters(readings), limits, self.covariates)
            for readings, limits in zip(self.readings, self.design.domains, strict=True)
        ]
        for estimates in self.moments:
            checks.check_amount(estimates)
        self.cautions = [
            *dropped,
            *(
                caution
                for estimates in self.moments
                for caution in checks.cautions(estimates, frame, self.outcome.data["y"] / self.outcome.data["trials"])
            ),
        ]

        laws = [self._law(estimates, latent) for estimates in self.moments]
        self._extents = [self._extent(estimates, law) for estimates, law in zip(self.moments, laws, strict=True)]
        suffixes = [f"[{category}]" for category in self.outcome.categories[1:]] or [""]
        coefficients = tuple(tuple(name + suffix for name in self.design.names) for suffix in suffixes)
        self.structure = Structure(FAMILIES[family], coefficients, self.design.features, self._variables(laws))
        self.rows = self.rows_for(frame, self.readings, {**self.design.inputs, **self.outcome.data})

    def _candidates(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        return {"Intercept": inputs["exact"][:, -1], **self.design.exact_covariates(inputs)}

    def _covariates(self, inputs: Mapping[str, Array]) -> Array:
        """What the true values are regressed on."""
        candidates = self._candidates(inputs)
        return np.column_stack([candidates[name] for name in self._covariate_names])

    def _law(self, estimates: MomentEstimates, latent: Mapping[str, str]) -> TrueValues | None:
        name = estimates.readings.name
        if not isinstance(estimates.readings.error, Berkson):
            choose("true-value model", latent.get(name, "normal"), LATENT)
            earlier = partial(format_1.default_law, estimates)
            return estimates.law(latent.get(name) or recorded(f"law of {name}", estimates.default_law, earlier))
        if name in latent:
            raise ModelError(
                f"Under Berkson error the reading gives the distribution of {name!r}. Take it out of latent=."
            )
        if np.isfinite(estimates.domain.lower):
            # The share of the normal that is cut off must be too small to matter.
            sd = estimates.ranges["sd"][1] if estimates.errors else estimates.readings.given["sd"]
            if (near := estimates.readings.mean - 5 * sd <= estimates.domain.lower).any():
                raise DataError(
                    f"Berkson error could take the true {name!r} below {estimates.domain.lower:g}, where the formula is "
                    f"undefined, in {table.rows(self.frame, near, name)}. Transform the column, "
                    "and give the SD on that scale."
                )
        return None

    def _extent(self, estimates: MomentEstimates, law: TrueValues | None) -> Extent:
        values = estimates.values()
        margin = 3 * (values.std() + estimates.shift_sd + np.max(estimates.settings.get("sd", 0)))
        low = max(values.min() - margin, estimates.domain.lower, -np.inf if law is None else law.lower)
        high, index = values.max() + margin, list(self.errors).index(estimates.readings.name)
        breaks = domain.find_breaks(self.design.factors, index, low, high)
        return Extent((float(low), float(high)), estimates.ranges, breaks)

    def _variables(self, laws: Sequence[TrueValues | None]) -> tuple[Variable, ...]:
        variables = []
        for j, (readings, law, extent) in enumerate(zip(self.readings, laws, self._extents, strict=True)):
            linear = features.is_linear(self.design.features, [j])
            turns = domain.can_turn(self.design.factors, j, *extent.plausible)
            given, learned = tuple(readings.given), tuple(readings.learned)
            variables.append(
                Variable(
                    readings.name,
                    j,
                    readings.mechanism,
                    given,
                    learned,
                    law,
                    (),
                    linear,
                    turns,
                    bool(extent.breaks),
                    self.design.domains[j].lower,
                )
            )

        def rank(variable: Variable) -> int:
            """Those that stay normal go last, where they can be integrated together."""
            law = variable.true_values
            normal = type(law) in (true_values.Normal, true_values.Mixture) and isinstance(
                variable.mechanism, NormalNoise
            )
            return 0 if law is None else 2 if normal and variable.linear and not law.truncated else 1

        variables.sort(key=rank)
        for i, variable in enumerate(variables):
            slopes = [*self._covariate_names[1:], *(earlier.name for earlier in variables[:i])]
            names = (
                f"true_intercept[{variable.name}]",
                *(f"true_slope[{variable.name}, {slope}]" for slope in slopes),
            )
            variables[i] = replace(variable, coefficients=names if variable.true_values else ())
        return tuple(variables)

    def rows_for(self, frame: pd.DataFrame, readings: Sequence[Readings], data: Mapping[str, Array]) -> Rows:
        order = [variable.index for variable in self.structure.variables]
        for variable in self.structure.variables:
            if variable.true_values is not None:
                checks.check_possible(readings[variable.index], variable.true_values, frame)
        data = {**data, "covariates": self._covariates(data)}
        return Rows(
            self.structure,
            [readings[j] for j in order],
            [self._extents[j] for j in order],
            data,
            self.design.mix,
        )

    def _outcome_parameters(self) -> list[Parameter]:
        family, design = self.structure.family, self.design

        def matrix(values: Sequence[Array]) -> Array:
            return design.matrix(design.inputs, values)

        rough = matrix([estimates.values() for estimates in self.moments])
        if len(independent(rough[:-1].T)) < len(design.names):
            rough = matrix(design.typical)
        shrunk = matrix([estimates.values(shrunk=True) for estimates in self.moments])[None]
        fitted = self.glm.fit(shrunk, tolerance=1e-3)
        centres, spread = family.typical(self.outcome.data, rough[-1])
        intercept = design.names.index("Intercept") if design.has_intercept else None
        starts = fitted.values[0, : len(centres) * len(design.names)].reshape(len(centres), -1)
        usable = fitted.converged[0] and not self.glm.separated(shrunk, fitted).any()
        if not usable or len(independent(shrunk[0, :-1].T)) < len(design.names):
            starts = np.outer(centres, np.array(design.names) == "Intercept")
        moved = matrix([estimates.values() + estimates.shift_sd for estimates in self.moments])
        drifts = np.abs(starts @ (moved - matrix([estimates.values() for estimates in self.moments]))[:-1].mean(axis=1))
        # In log odds for one SD. The usual width would add to the logistic's upward bias in small samples.
        parameters, width = [], 1.5 if family.link == "logit" else PRIOR_WIDTH
        for names, start, centre, drift in zip(self.structure.coefficients, starts, centres, drifts, strict=True):
            parameters += coefficient_parameters(
                names,
                rough[:-1].T,
                start,
                intercept=intercept,
                centre=centre,
                spread=spread,
                drift=drift,
                slope_width=width,
            )
        whole = any(v.true_values and v.true_values.whole for v in self.structure.variables)
        is_binary = np.isin(self.outcome.data["y"], (0, 1)).all()
        if whole and family.can_be_precise and len(starts) == 1 and not is_binary:
            suggested, precision = family.as_normal(1e-3 * spread if family.extra else None, self.outcome.data, np)
            parameters = with_guesses(parameters, shrunk[0], suggested, precision + np.zeros(len(suggested)))
        if isinstance(family, Gaussian):
            ceiling = spread if design.has_intercept else float(np.hypot(spread, centres[0]))
            parameters.append(sd_parameter("sigma", 0.8 * float(np.sqrt(fitted.values[0, -1])), ceiling, "outcome"))
        elif family.extra:
            parameters.append(dispersion_parameter(family.extra, float(fitted.values[0, -1]), "outcome"))
        return parameters

    def parameters(self) -> list[Parameter]:
        """With their default priors, or those given in an error model."""
        parameters = [*self._outcome_parameters(), *(p for estimates in self.moments for p in estimates.errors)]
        columns = self.covariates
        for variable in self.structure.variables:
            estimates = self.moments[variable.index]
            if variable.true_values is not None:
                parameters += estimates.parameters(variable.true_values, variable.coefficients, columns)
            columns = np.column_stack([columns, estimates.working_values(variable.true_values)])
            check_rank(
                [*self._covariate_names, *(v.name for v in self.structure.variables)][: columns.shape[1]],
                columns,
            )
        return parameters

    def describe_true_values(self, chosen: Mapping[str, str]) -> list[str]:
        lines, given = [], self._covariate_names[1:]
        for variable in self.structure.variables:
            law = variable.true_values
            if law is None:
                lines.append(f"{variable.name}: needs no model under Berkson error")
            else:
                facts = [law.label + " (the default)" * (variable.name not in chosen)]
                facts += ["rounded to whole numbers"] * (law.whole and isinstance(law, true_values.Normal))
                facts += [f"at least {law.lower:g}"] * law.truncated + [f"given {', '.join(given)}"] * bool(given)
                lines.append(f"{variable.name}: {', '.join(facts)}")
            given = [*given, variable.name]
        return lines
