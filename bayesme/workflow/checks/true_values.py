"""The checks of the true values' shape, mean and spread."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.model import BuiltModel
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.engine.structure import Variable
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.sharing import group_means
from bayesme.resolve.choosing.shape import model_matters
from bayesme.workflow.checks.misfit import Misfit, shape_misfits, spread_along


def _shape_remedy(variable: Variable) -> str:
    name, family = variable.name, variable.family
    if variable.measurement.on_log_scale and family.components > 1:
        return "Correct any wild reading; then try another of 'smooth', 'flexible' and 'mixture' in latent=."
    if family.on_log_scale:
        return f"Try latent={{{name!r}: 'smooth'}}."
    if isinstance(family, Normal):
        return f"Correct any wild reading; then pass latent={{{name!r}: 'smooth'}}."
    return f"Correct any wild reading; if it is positive and skewed, try latent={{{name!r}: 'lognormal'}}."


@dataclass(frozen=True)
class _ReadingResiduals:
    """One covariate's real or simulated readings, less what the columns of its mean predict."""

    variable: Variable
    columns: Array
    first_only: bool
    """Only each unit's first reading is used, as it must be where the number of readings depends on the outcome."""

    def __call__(self, sample: Sample) -> Array:
        readings = sample.readings[self.variable.name]
        values = readings[:, 0] if self.first_only else row_means(readings)
        if self.variable.measurement.on_log_scale:
            values = np.log(values)
        return residuals(values, self.columns)

    def correlation_with(self, column: Array, sample: Sample) -> float:
        return correlation(column, self(sample))


def _effect_of_wrong_shape(model: BuiltModel) -> str | None:
    if model.spec.capture is not None:
        return "can put N far off, since the unseen animals are counted from its tail"
    if model.data.studies is not None:
        return f"can bias the {model.family.ratio}s"
    return None if model.normal_suffices else "can bias a slope or invent a curve"


def _misfits_of(model: BuiltModel, joint: JointModel, rows: Array, variable: Variable) -> Iterator[Misfit]:
    name = variable.name
    exact = model.exact_covariates
    reading_residuals = _ReadingResiduals(
        variable, model.means[name].values[rows], first_only=model.spec.capture is not None
    )
    effect = _effect_of_wrong_shape(model)
    if effect is not None:
        message = (
            f"The readings of {name!r} do not have the shape that {variable.family.label} true values would give "
            f"them, which {effect}. {_shape_remedy(variable)}"
        )
        yield from shape_misfits(reading_residuals, message, of_pools=False)

    interacting = exact.using(model.spec.formula.partners(name))
    for label, column in zip(exact.names, exact.values[rows].T, strict=True):
        how = ""
        if variable.per is not None:
            means = group_means(column, joint.rows.factors[variable.per])
            if means.std() < 1e-6 * column.std():
                continue
            column = means
            how = f", in latent=, as its own mean in each {variable.per}"
        if label not in model.means[name].covariates.names:
            message = (
                f"The readings of {name!r} are correlated with {label}, which the mean of its true values leaves "
                "out, so that part of its effect is put down to that covariate. Add it to the formula of that "
                f"mean{how}."
            )
            yield Misfit(partial(reading_residuals.correlation_with, column), 0.05, message)
        if label in interacting and label not in model.spread(name).covariates.names:
            message = (
                f"The spread of {name!r} changes with {label}, and its model does not allow that, which invents or "
                f"hides an interaction. Put that covariate in latent={{{name!r}: bm.TrueValue(sd='~ ...')}}."
            )
            yield Misfit(spread_along(reading_residuals, column), 0.05, message)


def true_value_misfits(model: BuiltModel, joint: JointModel, rows: Array) -> list[Misfit]:
    """Return the checks of each true value whose model can move the answer. `joint` holds these `rows` of the model."""
    misfits: list[Misfit] = []
    for variable in model.numeric_variables:
        is_unused = model.spec.capture is not None and variable.name not in model.spec.formula.covariates
        if is_unused or not variable.family.continuous:
            continue
        if model_matters(joint, variable.name, model.residuals[variable.name]):
            misfits += _misfits_of(model, joint, rows, variable)
    return misfits
