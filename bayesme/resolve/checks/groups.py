"""What a model's groups cannot identify, and the signs that they were described wrongly."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataError, in_words
from bayesme.base.linear import solve
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.units.pools import by_pool
from bayesme.formula.covariates import Covariates
from bayesme.formula.follow_up import has_entry
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.checks.identification import unidentified_variances
from bayesme.resolve.checks.outcome import is_yes_or_no, outcome_per_trial
from bayesme.resolve.checks.person_time import refuse_overlaps
from bayesme.resolve.choosing.terms import refuse_varying

# Standard errors, as for the checks that follow a fit.
_CLEAR = 3.2


def _is_one_event(model: BuiltModel) -> bool:
    """Return whether each row's outcome is a single event or category, whose variance says nothing of its own."""
    return is_yes_or_no(model) or model.family.mean_by_category or model.survival is not None


def unidentified_effects(model: BuiltModel, space: ParameterSpace) -> str | None:
    """Return a clause on the variances of group effects that the data cannot tell apart, if there are any."""
    residual = next((name for name in ("sigma", "dispersion") if name in model.family.keys), None)
    by_factor = unidentified_variances(model.groups, space, None, residual, with_diagonal=not _is_one_event(model))
    for name in model.errors:
        true_sd = f"true_sd[{name}]"
        if name not in model.per and true_sd in space.names:
            by_factor = unidentified_variances(model.groups, space, name, true_sd) | by_factor
    if not by_factor:
        return None
    factor, names = next(iter(by_factor.items()))
    return (
        f"the groups of {factor!r} have too few distinct rows to identify {in_words(names)}, as when a slope rests on "
        f"two visits. Leave the slope out, as in (1 | {factor}), or fix one of those at a number in priors="
    )


def check_person_time(model: BuiltModel) -> None:
    """Refuse a survival outcome whose rows overlap within a person, by whichever column of ids the model has."""
    if (survival := model.survival) is None:
        return
    frame, frequencies = model.data.rows, model.data.frequencies
    rows = np.arange(len(frame)) if frequencies is None else frequencies.first
    factors = {name: groups.take(rows) for name, groups in model.groups.groups.items()}
    if (sampling := model.data.sampling) is not None:
        factors["PSU"] = Groups(sampling.psu, pd.RangeIndex(len(sampling.stratum), name="PSU"))
    for name, groups in factors.items():
        # The manual gives per= with a start and a stop as the way to write several rows for a person.
        is_declared = name in model.per.values() and has_entry(model.spec.formula)
        strata = survival.sets.stratum[rows]
        refuse_overlaps(survival.follow_up.take(rows), frame, groups, strata, is_declared=is_declared)


def _within(values: Array, groups: Groups) -> Array:
    """Return (rows, columns) less the means of their groups."""
    return values - (groups.total(values) / groups.size[:, None])[groups.index]


def _follows_outcome(model: BuiltModel, readings: CovariateReadings, groups: Groups) -> bool:
    """Return whether a group's higher readings fall in the rows that have its higher, or its lower, outcomes.

    Replicates of one true value differ by error alone, so they could stand in any order among the group's rows. The
    test takes its variance from those permutations.
    """
    values = readings.as_read
    if readings.measurement.on_log_scale:
        values = np.log(values)
    values = values - readings.given.get("mean", 0.0)
    rows = np.flatnonzero(np.isfinite(values))
    groups = groups.take(rows)
    pair = _within(np.column_stack([values, outcome_per_trial(model)])[rows], groups)
    covariates = _within(model.covariates.values[rows], groups)
    rounding = 1e-9 * np.abs(model.covariates.values[rows]).max(axis=0)
    covariates = covariates[:, np.ptp(covariates, axis=0) > rounding]
    if covariates.size:
        pair = pair - covariates @ solve(covariates, pair)
    squares = groups.total(pair**2)
    variance = (squares.prod(axis=1) / (groups.size - 1).clip(1)).sum()
    return bool(abs(pair.prod(axis=1).sum()) > _CLEAR * np.sqrt(variance))


def changing_value_warnings(model: BuiltModel) -> list[BayesmeWarning]:
    """Warn where what per= takes for repeated readings of one value is a value that changes from row to row."""
    cautions: list[BayesmeWarning] = []
    for readings in model.readings:
        groups = model.sharing(readings.name)
        if groups is None or readings.depends is not None or not _follows_outcome(model, readings, groups):
            continue
        name, factor = readings.name, groups.labels.name
        message = (
            f"per= gives each group of {factor!r} one true {name!r}, so its readings should differ by error alone. But "
            f"within groups they rise and fall with the outcome, so the true {name!r} changes from row to row. Taking "
            "those changes for error biases its effect. Leave out per=, so that each row has a true value of its own, "
            "and describe the error of one reading by a known size, or by replicates from the same visit."
        )
        cautions.append(AssumptionWarning(message))
    return cautions


def _refuse_split_pools(model: BuiltModel) -> None:
    pools = model.pools
    for name, factor in model.groups.groups.items():
        group_of_pool = factor.index[pools.groups.first]
        is_astray = factor.index != group_of_pool[pools.pool]
        if is_astray.any():
            raise DataError(
                f"(1 | {name}) needs each pool to lie within one group of {name!r}, and there are members of "
                f"several in {pools.name(np.unique(pools.pool[is_astray]))}. Give it fixed effects, as C({name}), "
                "which pools may mix."
            )


def check_groups(model: BuiltModel) -> None:
    """Refuse group effects that a row's own spread, a pool or a shared true value leaves no room for."""
    groups = model.groups
    if model.data.pools is not None:
        _refuse_split_pools(model)
        groups.refuse_groups_of_one(by_pool(groups, model.pools), "pool")
        return
    # A Poisson or binomial outcome has no spread of its own, and an effect for each row gives it one.
    if model.family.keys or _is_one_event(model):
        groups.refuse_groups_of_one(groups.groups, "row")
    for true_value in model.spec.true_values:
        mean = true_value.mean
        sharing = model.sharing(true_value.name)
        if sharing is not None and mean is not None and mean.is_given and mean.formula is not None:
            for term in mean.formula.groups:
                refuse_varying(true_value.name, Covariates.of(term.terms, model.frame), sharing)
