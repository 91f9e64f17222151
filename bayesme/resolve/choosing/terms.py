"""The columns of each formula that are used: the outcome's knots and baseline, and the true values' regressors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.base.linear import check_rank, independent
from bayesme.building.model import BuiltModel
from bayesme.formula.covariates import Covariates, term_of
from bayesme.formula.follow_up import ENTRY
from bayesme.model.families.survival import Cox
from bayesme.model.measurement.sharing import varies
from bayesme.model.spec import PoolingSpec, Regressors, TrueValueSpec
from bayesme.model.structure.grouping import Groups


def varying(covariates: Covariates, groups: Groups) -> list[str]:
    """Return the columns of each term that is not constant within the groups."""
    pairs = zip(covariates.names, covariates.values.T, strict=True)
    terms = {term_of(name) for name, column in pairs if varies(column, groups).any()}
    return [name for name in covariates.names if term_of(name) in terms]


def refuse_varying(name: str, covariates: Covariates, groups: Groups | None) -> None:
    """Refuse covariates of a true value that differ within the groups that each have one such value."""
    if groups is not None and (wrong := varying(covariates, groups)):
        raise ModelError(
            f"Each group of {groups.labels.name!r} has one true {name!r}, whose model cannot use {listing(wrong, 3)}, "
            "which varies within groups. Give latent= a column of its means by group."
        )


def with_all_columns(model: BuiltModel, name: str, regressors: Regressors) -> Regressors:
    """Name every column of a formula that the user gave, having checked that they can be told apart."""
    covariates = model.covariates_of(regressors)
    check_rank(["Intercept", *covariates.names], covariates.with_intercept())
    refuse_varying(name, covariates, model.sharing(name))
    return replace(regressors, names=covariates.names)


def not_spanned(before: Array, columns: Mapping[str, Array]) -> tuple[str, ...]:
    """Return the names of the columns that neither those `before` nor the earlier ones among them span."""
    names, count = list(columns), before.shape[1]
    return tuple(names[j - count] for j in independent(np.column_stack([before, *columns.values()])) if j >= count)


def _with_independent_columns(model: BuiltModel, regressors: Regressors) -> Regressors:
    covariates = model.covariates_of(regressors)
    columns = dict(zip(covariates.names, covariates.values.T, strict=True))
    return replace(regressors, names=not_spanned(model.intercepts, columns))


def _has_delayed_entry(model: BuiltModel) -> bool:
    """Those who enter late are survivors, whose true values are not the early entrants'."""
    return model.data.follow_up is not None and model.data.follow_up.is_delayed


def _default_covariates(model: BuiltModel) -> Regressors:
    regressors = model.spec.covariates
    if regressors.formula is not None and not regressors.is_given and _has_delayed_entry(model):
        regressors = replace(regressors, formula=regressors.formula.plus(ENTRY))
    every = model.covariates_of(regressors)
    regressors = _with_independent_columns(model, regressors)
    used = model.covariates_of(regressors)
    if regressors.is_given and every.matrix.has_offset:
        raise ModelError("exposure_model takes no offset. Write it as a plain term.")
    if regressors.is_given and (lost := [name for name in every.names if name not in used.names]):
        raise DataError(
            f"In exposure_model, {listing(lost)} is constant within each study, or collinear with the other terms. "
            "Leave it out: each study has its own mean already."
        )
    if not model.spec.true_values:
        return regressors
    before = np.column_stack([model.intercepts, used.values])
    return replace(regressors, added=not_spanned(before, model.columns_to_add(used)))


def _mean_of(model: BuiltModel, true_value: TrueValueSpec, default: Regressors) -> Regressors | None:
    """Return the regressors of a true value's mean, or None if they are the model's `default` ones."""
    name, mean = true_value.name, true_value.mean
    if mean is not None:
        if model.spec.capture is not None:
            return _with_independent_columns(model, mean)
        return with_all_columns(model, name, mean)
    if default.formula is None and _has_delayed_entry(model):
        formula = model.spec.formula.without(model.errors).plus(ENTRY)
        mean = _with_independent_columns(model, Regressors(formula=formula))
    if (groups := model.sharing(name)) is not None:
        covariates = model.covariates_of(mean or default)
        if not_constant := varying(covariates, groups):
            constant = tuple(column for column in covariates.names if column not in not_constant)
            mean = replace(mean or default, names=constant)
    return mean


def _of_pooled_value(model: BuiltModel, pooling: PoolingSpec) -> PoolingSpec:
    mean, sd = pooling.mean, pooling.sd
    if mean is not None:
        mean = with_all_columns(model, pooling.name, mean) if mean.is_given else _with_independent_columns(model, mean)
    if sd is not None:
        sd = with_all_columns(model, pooling.name, sd)
    return replace(pooling, mean=mean, sd=sd)


def choose_terms(model: BuiltModel) -> BuiltModel:
    spec = model.spec
    if model.survival is not None and isinstance(baseline := model.survival.family, Cox):
        spec = replace(spec, outcome=replace(spec.outcome, baseline_terms=baseline.terms))
    if spec.pooling is not None:
        spec = replace(spec, pooling=_of_pooled_value(model, spec.pooling))
    else:
        spec = replace(spec, covariates=_default_covariates(model))
    for true_value in spec.true_values:
        spec = spec.with_true_value(true_value.name, mean=_mean_of(model, true_value, spec.covariates))
    return model.revised(spec, replace(model.data, knot_values=model.design_matrix.knot_values))
