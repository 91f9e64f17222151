"""The default priors and starting values of the outcome's model."""

from collections.abc import Sequence

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import independent
from bayesme.base.parameters.defaults import LOGIT_WIDTH, PRIOR_WIDTH, coefficient_parameters
from bayesme.base.parameters.space import Parameter
from bayesme.build.group_effects import GroupEffects
from bayesme.build.rough.family_defaults import ShapeEstimates, shape_parameters, typical
from bayesme.build.rough.glm import Glm
from bayesme.build.rough.true_values import MomentEstimates
from bayesme.designs.regression.lattice import with_guesses
from bayesme.engine.structure import Structure
from bayesme.formula.design_matrix import DesignMatrix


def outcome_parameters(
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
        suggested, precision = glm.family.as_normal(data["y"], {**data, **dict.fromkeys(family.keys, 1e-3 * spread)})
        parameters = with_guesses(parameters, shrunk[0], suggested, precision + np.zeros(len(suggested)))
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
