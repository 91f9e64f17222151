"""The default priors and starting values of a regression on error-prone covariates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import check_rank, independent, orthogonalising
from bayesme.base.parameters.defaults import LOGIT_WIDTH, PRIOR_WIDTH, coefficient_parameters
from bayesme.base.parameters.space import Parameter
from bayesme.building.group_effects import GroupEffects
from bayesme.building.model import BuiltModel
from bayesme.building.rough.error_defaults import shift_parameters
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters, typical
from bayesme.building.rough.glm import Glm
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.engine.placing.outcomes import outcome_as_normal
from bayesme.engine.structure import Structure, regressor_names
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.resolve.priors.true_values import parameters_from_moments

# Standard errors: the regression below is rough, and a search that misses the peak is worse than a slow one.
_WIDENING = 1.5


def _with_guesses(coefficients: list[Parameter], design: Array, predictor: Array, precision: Array) -> list[Parameter]:
    """Regress the predictor that each outcome suggests on `design`, taken at the expected true values.

    `design` is (columns and the offset, rows). The regression is blind to whole numbers, so it has one peak, and its
    sandwich covers all those of the likelihood.
    """
    basis = orthogonalising(design[:-1].T)
    columns, target, scatter = design[:-1].T @ basis, predictor - design[-1], 0.0
    for _ in range(2):
        sqrt_weights = np.sqrt(precision / (1 + precision * scatter))
        inverse = np.linalg.pinv(columns * sqrt_weights[:, None]) * sqrt_weights
        residuals = target - columns @ (inverse @ target)
        scatter = float(np.median(residuals**2) / 0.455)
    leverages = np.einsum("ij,ji->i", columns, inverse).clip(max=0.9)
    influences = inverse * np.hypot(residuals / (1 - leverages), np.sqrt(scatter) / 2)
    guesses = basis @ np.column_stack([inverse @ target, _WIDENING * np.linalg.qr(influences.T, mode="r").T])
    return [replace(own, guess=tuple(guess)) for own, guess in zip(coefficients, guesses.tolist(), strict=True)]


def _outcome_parameters(
    design: DesignMatrix, glm: Glm, structure: Structure, moments: Sequence[MomentEstimates], groups: GroupEffects
) -> list[Parameter]:
    """Return the coefficients, the shape and the group effects' SDs of the outcome's model."""
    family, data = structure.outcome.family, glm.data

    def matrix(values: Sequence[Array]) -> Array:
        return design.matrix(design.inputs, [rough.in_rows(own) for rough, own in zip(moments, values, strict=True)])

    guessed = matrix([rough.values() for rough in moments])
    if len(independent(guessed[:-1].T)) < len(design.names):
        guessed = design.matrix(design.inputs, design.typical)
    shrunk = matrix([rough.values(shrunk=True) for rough in moments])[None]
    fitted = glm.fit(shrunk, tolerance=1e-3)
    centres, spread = typical(family, data["y"], data, guessed[-1])
    intercept = design.names.index("Intercept") if design.has_intercept else None
    every = structure.outcome.terms.names
    found = dict(zip(glm.estimated(every), fitted.values[0], strict=False))
    starts = np.array([found.get(name, 0.0) for name in every]).reshape(len(centres), -1)
    usable = fitted.converged[0] and not glm.separated(shrunk, fitted).any()
    if not usable or len(independent(shrunk[0, :-1].T)) < len(design.names):
        starts = np.outer(centres, np.array(design.names) == "Intercept")
    moved = matrix([rough.shifted_values() for rough in moments])
    drifts = np.abs(starts @ (moved - matrix([rough.values() for rough in moments]))[:-1].mean(axis=1))
    parameters, width = [], LOGIT_WIDTH if family.ratio in ("odds ratio", "hazard ratio") else PRIOR_WIDTH
    for names, start, centre, drift in zip(structure.outcome.terms.coefficients, starts, centres, drifts, strict=True):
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
    whole, is_binary = any(own.family.whole for own in structure.variables), np.isin(data["y"], (0, 1)).all()
    if whole and family.can_be_precise and len(starts) == 1 and not is_binary:
        suggested, precision = outcome_as_normal(
            glm.family, data["y"], {**data, **dict.fromkeys(family.keys, 1e-3 * spread)}
        )
        parameters = _with_guesses(parameters, shrunk[0], suggested, precision + np.zeros(len(suggested)))
    # The regression's last value is a variance or a dispersion, if the family has one.
    last, ceiling = (
        float(np.r_[0, fitted.values[0]][-1]),
        spread if design.has_intercept else float(np.hypot(spread, centres[0])),
    )
    shape = ShapeEstimates(0.8 * abs(last) ** 0.5, ceiling, dispersion=last)
    return (
        parameters
        + shape_parameters(family, structure.outcome.shape_names, shape, "outcome")
        + groups.parameters(spread)
    )


def regression_parameters(model: BuiltModel) -> list[Parameter]:
    glm, noisy_outcome = model.glm, model.outcome_readings
    if noisy_outcome is not None and noisy_outcome.levels is None:
        glm = replace(glm, data={**glm.data, "y": noisy_outcome.typical})
    parameters = _outcome_parameters(model.design_matrix, glm, model.structure, model.moments, model.groups)
    if model.survival is not None:
        count = len(model.design_matrix.names)
        parameters[:count] = model.survival.with_levels(parameters[:count], model.typical_design, model.baseline_levels)

    for readings, moments in zip(model.readings, model.moments, strict=True):
        parameters += [*moments.errors, *shift_parameters(readings.measurement, readings)]
    if noisy_outcome is not None:
        parameters += [*noisy_outcome.error_parameters, *shift_parameters(noisy_outcome.measurement, noisy_outcome)]

    earlier: dict[str, Array] = {}
    for variable in model.structure.variables:
        moments = model.moments[variable.index]
        columns = np.column_stack([moments.covariates, *map(moments.from_rows, earlier.values())])
        if not variable.measurement.assigns:
            parameters += parameters_from_moments(variable, moments, columns, model.groups)
        regressors = moments.regressors(variable.family)
        earlier |= zip(regressor_names([variable]), map(moments.in_rows, regressors), strict=True)
        names = ["Intercept", *model.means[variable.name].names, *earlier]
        check_rank(names, np.column_stack([columns, *regressors]), "row" if variable.per is None else "group")
    return parameters
