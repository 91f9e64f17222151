"""Which of a model's slopes lie on a ridge with the SD of their true values."""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.attenuation import Attenuation
from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.engine.structure import Variable
from bayesme.formula import features

# With a higher reliability the ridge is too short to matter.
_MOST_RELIABILITY = 0.85


def _is_unbounded(parameter: Parameter) -> bool:
    return parameter.prior is not None and not np.isfinite(parameter.support).any()


def _term_name(variable: Variable) -> str:
    """Return the name that the outcome's slope on this true value has, if it is linear on the working scale."""
    return f"log({variable.name})" if variable.family.on_log_scale else variable.name


def _regression(model: BuiltModel, variable: Variable, coefficients: list[str]) -> Array:
    """Return the matrix that puts the true value's coefficients beside the outcome's that have the same columns."""
    space = model.space
    terms = {earlier.name: _term_name(earlier) for earlier in model.structure.variables}
    intercept, *slopes = variable.coefficients
    regression = np.zeros((len(space.names), len(space.names)))
    at_means = space.centring(space[intercept])
    for slope in slopes:
        column = slope.removeprefix(f"true_slope[{variable.name}, ")[:-1]
        partner = terms.get(column, column)
        if partner in coefficients:
            regression[space.names.index(slope), space.names.index(partner)] = 1
            at_means[space.names.index(slope)] = 0
    # A column that the outcome lacks counts at its mean.
    regression[:, space.names.index("Intercept")] = at_means
    return regression


def attenuations(model: BuiltModel) -> list[Attenuation]:
    """Return one for each unreliable true value that has a single slope in the outcome's model."""
    if model.spec.pooling is not None or model.data.studies is not None:
        return []
    space, terms = model.space, model.structure.outcome.terms
    coefficients = [name for name in terms.names if _is_unbounded(space[name])]
    if "Intercept" not in coefficients:
        return []
    found = []
    for variable in model.numeric_variables:
        slope, true_sd = _term_name(variable), variable.shape_names.get("sigma")
        is_alone = len(features.only_in(terms.features, variable.index)) == 1
        if slope not in coefficients or not is_alone or model.spec.formula.partners(variable.name):
            continue
        if true_sd is None or space[true_sd].prior is None:
            continue
        if model.moments[variable.index].reliability < _MOST_RELIABILITY:
            regression = _regression(model, variable, coefficients)
            found.append(Attenuation(space.names.index(slope), space.names.index(true_sd), regression, space.starts))
    return found
