"""The groups of a model: its outcome's effects, the true values that groups share, and those values' effects."""

from collections.abc import Mapping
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


def read_factors(
    formula: Formula, frame: pd.DataFrame, errors: Mapping[str, ErrorModel]
) -> tuple[GroupEffects, dict[str, str]]:
    """Return the factors, and by variable that of which each group has one true value."""
    found, per = GroupEffects(frame), {}
    for term in formula.groups:
        found = found.with_factor(term.columns)[0]
    for name, error in errors.items():
        if error.per is not None:
            found, per[name] = found.with_factor(per_columns(error, frame.columns), share=True)
    for coarse, fine in pairwise(sorted(set(per.values()), key=lambda name: len(found.groups[name].labels))):
        if not found.groups[fine].within(found.groups[coarse]):
            raise ModelError(
                f"True values per {coarse!r} and per {fine!r} need one factor to be nested in the other, and these "
                f"cross. If the ids of {fine!r} restart within {coarse!r}, pass per='{coarse}:{fine}'."
            )
    return found, per


def with_true_effects(
    found: GroupEffects, design: DesignMatrix, readings: CovariateReadings, mean: Regressors | None, per: str | None
) -> GroupEffects:
    """Add the effects on one true value: those asked for, or else an intercept for each of the outcome's factors."""

    def is_coarser(groups: Groups) -> bool:
        if per is None:
            return groups.size.max() > 1
        return found.groups[per].within(groups) and not found.groups[per].same_as(groups)

    if readings.measurement.assigns:
        return found
    name, suffixes = (
        readings.name,
        [""] if readings.levels is None else Categories(labels=labels_of(readings.levels)).suffixes(),
    )
    if mean is None or mean.formula is None or not mean.is_given:
        terms: list[GroupTerm] = []
        for own in design.formula.groups:
            groups = found.groups[own.factor]
            if is_coarser(groups) and not any(groups.same_as(found.groups[other.factor]) for other in terms):
                terms.append(GroupTerm(Formula.parse("~ 1", outcome=False), own.columns, True))
        return found.with_terms(terms, design, suffixes, name)
    found = found.with_terms(mean.formula.groups, design, suffixes, name)
    for own in mean.formula.groups:
        if not is_coarser(found.groups[own.factor]):
            raise ModelError(
                f"The mean of the true {name!r} cannot take {own}: each of those groups must hold several whole "
                f"{'rows' if per is None else f'groups of {per!r}'}. Leave it out."
            )
    return found


def within_groups(residuals: Array, groups: Groups) -> Array:
    """Return residuals less the predicted effect of their group, each scaled to the same variance. Gaps stay."""
    known, filled = ~np.isnan(residuals), np.nan_to_num(residuals)
    counts = groups.total(known * 1.0)
    means, degrees = groups.total(filled) / counts.clip(1), (counts - 1).clip(0).sum()
    if degrees < 5:
        return residuals
    within = ((filled - means[groups.index])[known] ** 2).sum() / degrees
    between = max(float(np.mean(filled[known] ** 2)) - within, 0)
    share = counts * between / np.maximum(counts * between + within, 1e-300)
    return (residuals - (share * means)[groups.index]) / np.sqrt(1 - share / counts.clip(1)).clip(0.1)[groups.index]
