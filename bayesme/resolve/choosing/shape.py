"""Whether true values get the smooth shape, or the normal one that it nests.

The normal is a shortcut, for readings that show no sign of another shape, or where no shape could move the answer.
The outcome plays no part, so that models of one table with different formulas make the same choice.
"""

from collections.abc import Sequence

import numpy as np

from bayesme.base.parameters.space import Parameter
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.residuals import Residuals
from bayesme.engine.model import JointModel
from bayesme.engine.structure import Variable

# D'Agostino and Pearson's statistic, which one normal sample in twenty exceeds.
_SUSPICIOUS = 6.0
# With groups or matched sets the smooth shape is far slower, so chance should bring it only once in 150 samples.
_SUSPICIOUS_IF_SLOW = 10.0
# The share of the true values' variance that must be unknown before their shape can move an answer.
_LEAST_UNCERTAIN = 0.05
# The share of precise readings that may have one value. A mixture would collapse onto more.
_MOST_TIED = 0.15


def with_shape_parameters(variable: Variable, parameters: Sequence[Parameter], residuals: Residuals) -> list[Parameter]:
    """Return the parameters with those of a mixture's shape after the true value's others, if it lacks them."""
    names = [parameter.name for parameter in parameters]
    if set(variable.shape_names.values()) <= set(names):
        return list(parameters)
    estimates = ShapeEstimates(1.0, 1.0, skewness=float(np.nanmean(residuals.values**3)))
    _, *added = shape_parameters(variable.family, variable.shape_names, estimates, "nuisance")
    after = 1 + max(i for i, name in enumerate(names) if name in variable.parameters)
    return [*parameters[:after], *added, *parameters[after:]]


def model_matters(joint: JointModel, name: str, residuals: Residuals) -> bool:
    """Return whether a better model of this true value could move the answer.

    With precise readings it can only if the units were selected by their outcomes.
    """
    if residuals.uncertain_share >= _LEAST_UNCERTAIN:
        return True
    readings = joint.rows.readings[name].best
    counts = np.unique(readings[~np.isnan(readings)], return_counts=True)[1]
    is_tied = counts.max(initial=0) > _MOST_TIED * counts.sum()
    return joint.structure.selection is not None and not is_tied


def choose_shape(joint: JointModel, name: str, residuals: Residuals) -> str:
    """Return "smooth" or "normal" for a true value that is normal in `joint`."""
    selection = joint.structure.selection
    is_slow = joint.rows.factors or (selection is not None and selection.slows_a_mixture(len(residuals.values)))
    is_suspicious = residuals.suspicion > (_SUSPICIOUS_IF_SLOW if is_slow else _SUSPICIOUS)
    return "smooth" if is_suspicious and model_matters(joint, name, residuals) else "normal"
