"""Whether true values are normal, and if not, which mixture of normals suits them.

The moments of the readings are screened first, which costs nothing. Only if they look other than normal are the
candidates fitted, to a subsample. The outcome plays no part, unless it selected the units, so that models of one
table with different formulas make the same choice.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesme.base.exceptions import NumericalError
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter, ParameterSpace, parent_names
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

# The gain in log-likelihood for which the normal is given up, and the further gain that two modes must bring.
_WORTHWHILE = 2.5
_FOR_TWO_MODES = 2.0
# Where a mixture takes minutes, chance must choose it far more seldom.
_WORTHWHILE_IF_SLOW = 5.0
# D'Agostino and Pearson's statistic is about twice that gain.
_SUSPICIOUS = 4.0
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


def _with_shape(
    joint: JointModel, parameters: Sequence[Parameter], name: str, shape: str, residuals: Residuals
) -> tuple[JointModel, list[Parameter]]:
    """Return the model in which this normal true value is a mixture, with the same mean and SD."""
    normal = joint.structure.variable(name)
    kind = (ON_LOG_SCALE if normal.family.on_log_scale else FAMILIES)[shape]
    mixture = replace(normal, family=kind(normal.family.lower, normal.family.whole))
    joint = JointModel(joint.structure.with_variable(mixture), joint.rows)
    return joint, with_shape_parameters(mixture, parameters, residuals)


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


@dataclass(frozen=True)
class _Trial:
    """The posterior mode of a candidate."""

    log_likelihood: float
    parameters: list[Parameter]
    """Starting from that mode."""


def _fit_trial(joint: JointModel, parameters: Sequence[Parameter]) -> _Trial:
    blocks = joint.readings_log_likelihood if joint.structure.selection is None else joint.log_likelihood
    density = LogDensity(ParameterSpace(parameters), blocks(0))
    values = density.space.constrain(first_mode(density, tolerance=0.2).position[None])[0]
    return _Trial(float(density.total(values)[0]), list(density.space.starting_at(values[0]).parameters))


def _for_trials(
    joint: JointModel, parameters: Sequence[Parameter], priors: Mapping[str, Any]
) -> tuple[JointModel, list[Parameter]]:
    """Return a subsample, and its parameters with each one fixed that has no bearing on it."""
    joint = joint.subsample(SUBSAMPLE)[0]
    structure = joint.structure
    with_priors = []
    for parameter in parameters:
        if parameter.name in priors:
            parameter = with_prior(parameter, priors[parameter.name])
        with_priors.append(replace(parameter, reparameterisation=None))

    fixed = {parameter.name for parameter in with_priors if parameter.prior_only}
    fixed.update(parent_names(with_priors))
    if structure.outcome.variable is not None:
        fixed.update(structure.outcome.variable.measurement.parameter_names)
    if not isinstance(structure.selection, CaughtOnce):
        for parameter in with_priors:
            if parameter.role in ("coefficient", "outcome") or parameter.name == structure.effect_sd:
                fixed.add(parameter.name)
        structure = replace(structure, grouping=None, selection=None)
        joint = JointModel(structure, replace(joint.rows, groups=None, outcome=None))
    return joint, _fixed_at_starts(with_priors, fixed)


def _fixed_at_starts(parameters: Sequence[Parameter], names: Collection[str]) -> list[Parameter]:
    return [parameter.fixed(parameter.start) if parameter.name in names else parameter for parameter in parameters]


def _best_shape(
    joint: JointModel, parameters: Sequence[Parameter], name: str, residuals: Residuals, worthwhile: float
) -> str:
    """Fit the candidates in turn, and return the simplest unless another gains a `worthwhile` log-likelihood."""
    normal = _fit_trial(joint, parameters)
    # The labs' own errors are many, and a shape hardly moves them.
    hierarchical = {parameter.name for parameter in normal.parameters if parameter.parents}
    starts = _fixed_at_starts(normal.parameters, hierarchical)

    def gain(shape: str) -> float:
        return _fit_trial(*_with_shape(joint, starts, name, shape, residuals)).log_likelihood - normal.log_likelihood

    flexible_gain = gain("flexible")
    if not flexible_gain > worthwhile / 2:
        return "normal"
    if gain("mixture") > max(flexible_gain, worthwhile) + _FOR_TWO_MODES:
        return "mixture"
    return "flexible" if flexible_gain > worthwhile else "normal"


def choose_shape(
    joint: JointModel, parameters: Sequence[Parameter], priors: Mapping[str, Any], name: str, residuals: Residuals
) -> str:
    """Return "normal", "flexible" or "mixture" for a true value that is normal in `joint`."""
    if residuals.suspicion < _SUSPICIOUS or not model_matters(joint, name, residuals):
        return "normal"
    selection = joint.structure.selection
    worthwhile = _WORTHWHILE
    if joint.rows.factors or (selection is not None and selection.slows_a_mixture(len(residuals.values))):
        worthwhile = _WORTHWHILE_IF_SLOW
    joint, parameters = _for_trials(joint, parameters, priors)
    if not any(parameter.prior for parameter in parameters):
        return "normal"
    with stage("Choosing the true values' distribution"), serial_blas(), np.errstate(all="ignore"):
        try:
            return _best_shape(joint, parameters, name, residuals, worthwhile)
        except NumericalError:
            # The fit meets the same trouble, and explains it.
            return "normal"
