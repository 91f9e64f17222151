"""The default priors of a true value's own model."""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.base.parameters.defaults import LOGIT_WIDTH, coefficient_parameters
from bayesme.base.parameters.space import Parameter
from bayesme.building.group_effects import GroupEffects
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.engine.structure import Variable


def true_value_parameters(
    variable: Variable, columns: Array, guesses: Array, reliability: float, drift: float = 0.0
) -> list[Parameter]:
    """Return the coefficients and the shape, from a guess at each true value and the `columns` that it regresses on.

    The guesses are on the working scale. `reliability` is the share of their residual variance that is not error.
    `drift` is the SD by which the priors of the error let all the true values move together.
    """
    starts = solve(columns, guesses)
    residuals = guesses - columns @ starts
    variance = float(residuals.var() * reliability)
    centre, spread = float(guesses.mean()), float(guesses.std())
    level = max(centre, 0.1 * spread)
    if not variable.family.continuous:
        # A count's mean has a log link, which is about a line around its level.
        centre, spread = float(np.log(level)), 1.0
        drift = drift / level
        # The slopes are flattened so that no row's log mean starts more than 2 from the centre.
        furthest = float(np.abs(columns @ starts - level).max()) / level
        starts = starts / level / max(1, furthest / 2)
        starts[0] = centre - columns[:, 1:].mean(axis=0) @ starts[1:]
    coefficients = coefficient_parameters(
        variable.coefficients, columns, starts, intercept=0, centre=centre, spread=spread, drift=drift, role="nuisance"
    )
    dispersion = (variance - level) / level**2
    estimates = ShapeEstimates(np.sqrt(variance), spread, dispersion, float(np.mean(residuals**3)))
    return [*coefficients, *shape_parameters(variable.family, variable.shape_names, estimates, "nuisance")]


def _category_parameters(variable: Variable, columns: Array, guesses: Array) -> list[Parameter]:
    """Return the coefficients of a true category's logistic regressions on `columns`, from a guess at each one."""
    counts = np.bincount(guesses.astype(int), minlength=variable.family.classes) + 1.0
    size = columns.shape[1]
    parameters = []
    for level, log_odds in enumerate(np.log(counts[1:] / counts[0]).tolist()):
        names = variable.coefficients[level * size : (level + 1) * size]
        starts = log_odds * np.eye(size)[0]
        parameters += coefficient_parameters(
            names, columns, starts, intercept=0, centre=log_odds, spread=1.0, role="nuisance", slope_width=LOGIT_WIDTH
        )
    return parameters


def parameters_from_moments(
    variable: Variable, moments: MomentEstimates, columns: Array, groups: GroupEffects
) -> list[Parameter]:
    """Return the parameters of a true value's own model, which regresses on `columns`."""
    if variable.family.classes:
        return _category_parameters(variable, columns, moments.values()) + groups.parameters(1.0, variable.name)
    guesses = moments.working_values(variable.family)
    effects = groups.parameters(float(guesses.std()) if variable.family.continuous else 1.0, variable.name)
    drift = moments.drift(variable.family)
    return true_value_parameters(variable, columns, guesses, moments.reliability, drift) + effects
