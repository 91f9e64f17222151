"""The groups of a model: its outcome's effects, the true values that groups share, and those values' effects."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.building.categories import labels_of
from bayesme.building.group_effects import GroupEffects
from bayesme.building.readings import CovariateReadings
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula, GroupTerm
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.error_models.columns import per_columns
from bayesme.model.families.classes import Categories
from bayesme.model.spec import Regressors
from bayesme.model.structure.grouping import Groups

# In standard errors.
_SOME_SIGN = 1.5


def read_factors(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]
) -> tuple[GroupEffects, dict[str, str]]:
    """Return the factors, with no effects yet; and for each true value that groups share, the name of their factor."""
    factors = GroupEffects(frame)
    for term in formula.groups:
        factors, _ = factors.with_factor(term.columns)
    per = {}
    for name, error in errors.items():
        if error.per is not None:
            factors, per[name] = factors.with_factor(per_columns(error, frame.columns), share=True)
    groups = factors.groups
    coarsest_first = sorted(set(per.values()), key=lambda factor: len(groups[factor].labels))
    for coarse, fine in pairwise(coarsest_first):
        if not groups[fine].within(groups[coarse]):
            raise ModelError(
                f"True values per {coarse!r} and per {fine!r} need one factor to be nested in the other, and these "
                f"cross. If the ids of {fine!r} restart within {coarse!r}, pass per='{coarse}:{fine}'."
            )
    return factors, per


def _holds_several_true_values(factor: str, per: str | None, groups: Mapping[str, Groups]) -> bool:
    """Return whether a factor is coarser than the true values, of which there is one `per` group or else per row."""
    if per is None:
        return groups[factor].size.max() > 1
    return groups[per].within(groups[factor]) and not groups[per].same_as(groups[factor])


def _default_terms(formula: Formula, per: str | None, groups: Mapping[str, Groups]) -> list[GroupTerm]:
    """Return an intercept for each of the outcome's distinct groupings that is coarser than the true values."""
    intercepts: list[GroupTerm] = []
    for term in formula.groups:
        is_repeat = any(groups[term.factor].same_as(groups[earlier.factor]) for earlier in intercepts)
        if _holds_several_true_values(term.factor, per, groups) and not is_repeat:
            intercepts.append(GroupTerm(Formula.parse("~ 1", outcome=False), term.columns, True))
    return intercepts


def terms_of_sets(sets: Groups, readings: CovariateReadings) -> list[GroupTerm]:
    """Return the effect of matched sets on a true value, since matching makes their members alike.

    On a category it makes a fit many times slower, so there it needs some sign in the readings.
    """
    if readings.levels is not None:
        is_read = ~np.isnan(readings.best)
        indicators = readings.best[:, None] == np.arange(len(readings.levels))
        deviations = (indicators - indicators[is_read].mean(axis=0)) * is_read[:, None]
        products = (sets.total(deviations) ** 2 - sets.total(deviations**2)).sum(axis=1)
        if products.sum() < _SOME_SIGN * np.linalg.norm(products):
            return []
    return [GroupTerm(Formula.parse("~ 1", outcome=False), (str(sets.labels.name),), True)]


def with_true_effects(
    effects: GroupEffects,
    design: DesignMatrix,
    readings: CovariateReadings,
    mean: Regressors | None,
    per: str | None,
    always: Sequence[GroupTerm] = (),
) -> GroupEffects:
    """Add the effects on one true value: those asked for, or else an intercept for each of the outcome's factors.

    Those that it has `always` come first.
    """
    if readings.measurement.assigns:
        return effects
    name = readings.name
    suffixes = [""] if readings.levels is None else Categories(labels=labels_of(readings.levels)).suffixes()
    effects = effects.with_terms(always, design, suffixes, name)
    if mean is None or mean.formula is None or not mean.is_given:
        return effects.with_terms(_default_terms(design.formula, per, effects.groups), design, suffixes, name)
    effects = effects.with_terms(mean.formula.groups, design, suffixes, name)
    for term in mean.formula.groups:
        if not _holds_several_true_values(term.factor, per, effects.groups):
            units = "rows" if per is None else f"groups of {per!r}"
            raise ModelError(
                f"The mean of the true {name!r} cannot take {term}: each of those groups must hold several whole "
                f"{units}. Leave it out."
            )
    return effects


def within_groups(residuals: Array, groups: Groups) -> Array:
    """Return residuals less the predicted effect of their group, each scaled to the same variance. Gaps stay."""
    is_known = ~np.isnan(residuals)
    filled = np.nan_to_num(residuals)
    counts = groups.total(is_known.astype(float))
    degrees_of_freedom = (counts - 1).clip(0).sum()
    if degrees_of_freedom < 5:
        return residuals
    means = groups.total(filled) / counts.clip(1)
    within_variance = ((filled - means[groups.index])[is_known] ** 2).sum() / degrees_of_freedom
    between_variance = max(float(np.mean(filled[is_known] ** 2)) - within_variance, 0)
    reliability = counts * between_variance / np.maximum(counts * between_variance + within_variance, 1e-300)
    predicted_effects = reliability * means
    scales = np.sqrt(1 - reliability / counts.clip(1)).clip(0.1)
    return (residuals - predicted_effects[groups.index]) / scales[groups.index]
