"""Whether true values get the smooth shape, or the normal one that it nests.

The normal is a shortcut, for readings that show no sign of another shape, or where no shape could move the answer.
The outcome plays no part, unless it selected the animals, so that models of one table make the same choice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.exceptions import NumericalError
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.base.progress import stage
from bayesme.base.threads import serial_blas
from bayesme.building.rough.family_defaults import ShapeEstimates, shape_parameters
from bayesme.building.rough.residuals import SUBSAMPLE, Residuals
from bayesme.engine.model import JointModel
from bayesme.engine.structure import Variable
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import first_mode
from bayesme.model.families.catalogue import FAMILIES, ON_LOG_SCALE
from bayesme.model.structure.selection import CaughtOnce

# D'Agostino and Pearson's statistic, which one normal sample in twenty exceeds.
_SUSPICIOUS = 6.0
# With groups or matched sets the smooth shape is far slower, so chance should bring it only once in 150 samples.
_SUSPICIOUS_IF_SLOW = 10.0
# In log-likelihood.
_LEAST_GAIN = 2.5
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
    selection = joint.structure.selection
    return selection is not None and not (selection.given_readings or is_tied)


def _log_likelihood_at_mode(joint: JointModel, parameters: Sequence[Parameter]) -> tuple[float, list[Parameter]]:
    """Return the log-likelihood at the posterior mode, and the parameters starting from there."""
    density = LogDensity(ParameterSpace(parameters), joint.log_likelihood(0))
    values = density.space.constrain(first_mode(density, tolerance=0.2).position[None])[0]
    return float(density.total(values)[0]), list(density.space.starting_at(values[0]).parameters)


def _gain_from_shape(
    joint: JointModel, parameters: Sequence[Parameter], priors: Mapping[str, Any], name: str, residuals: Residuals
) -> float:
    """Return what the smooth shape adds to the log-likelihood of a subsample, or zero if that cannot be fitted."""
    joint = joint.subsample(SUBSAMPLE)[0]
    for_trial = []
    for parameter in parameters:
        if parameter.name in priors:
            parameter = with_prior(parameter, priors[parameter.name])
        parameter = replace(parameter, reparameterisation=None)
        for_trial.append(parameter.fixed(parameter.start) if parameter.prior_only else parameter)
    if not any(parameter.prior for parameter in for_trial):
        return 0.0
    normal = joint.structure.variable(name)
    families = ON_LOG_SCALE if normal.family.on_log_scale else FAMILIES
    smooth = replace(normal, family=families["smooth"](normal.family.lower, normal.family.whole))
    with_shape = JointModel(joint.structure.with_variable(smooth), joint.rows)
    with stage("Choosing the true values' distribution"), serial_blas(), np.errstate(all="ignore"):
        try:
            under_normal, starts = _log_likelihood_at_mode(joint, for_trial)
            under_smooth, _ = _log_likelihood_at_mode(with_shape, with_shape_parameters(smooth, starts, residuals))
        except NumericalError:
            # The fit meets the same trouble, and explains it.
            return 0.0
    return under_smooth - under_normal


def choose_shape(
    joint: JointModel, parameters: Sequence[Parameter], priors: Mapping[str, Any], name: str, residuals: Residuals
) -> str:
    """Return "smooth" or "normal" for a true value that is normal in `joint`."""
    selection = joint.structure.selection
    is_slow = joint.rows.factors or (selection is not None and selection.slows_a_mixture(len(residuals.values)))
    is_suspicious = residuals.suspicion > (_SUSPICIOUS_IF_SLOW if is_slow else _SUSPICIOUS)
    if not (is_suspicious and model_matters(joint, name, residuals)):
        return "normal"
    # Catching skews the readings of a normal population, so that only a fit can tell.
    if isinstance(selection, CaughtOnce) and _gain_from_shape(joint, parameters, priors, name, residuals) < _LEAST_GAIN:
        return "normal"
    return "smooth"
