"""What a regression's groups cannot identify, and the signs that they were described wrongly."""

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, in_words
from bayesme.base.linear import solve
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.readings import CovariateReadings
from bayesme.designs.regression.assembly import Assembly
from bayesme.formula.follow_up import has_entry
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.checks.identification import unidentified_variances
from bayesme.resolve.checks.person_time import refuse_overlaps

# Standard errors, as for the checks that follow a fit.
_CLEAR = 3.2


def unidentified_effects(parts: Assembly, space: ParameterSpace) -> str | None:
    """Return a clause on the variances of group effects that the data cannot tell apart, if there are any."""
    residual = next((name for name in ("sigma", "dispersion") if name in parts.family.keys), None)
    is_yes_or_no = parts.family.link == "logit" and parts.outcome.data["trials"].max() == 1
    is_one_event = is_yes_or_no or parts.family.several_predictors or parts.outcome.survival is not None
    found = unidentified_variances(parts.groups, space, None, residual, with_diagonal=not is_one_event)
    for name in parts.errors:
        if name not in parts.per and (spread := f"true_sd[{name}]") in space.names:
            found = unidentified_variances(parts.groups, space, name, spread) | found
    if not found:
        return None
    factor, names = next(iter(found.items()))
    return (
        f"the groups of {factor!r} have too few distinct rows to identify {in_words(names)}, as when a slope rests on "
        f"two visits. Leave the slope out, as in (1 | {factor}), or fix one of those at a number in priors="
    )


def check_person_time(parts: Assembly) -> None:
    """Refuse a survival outcome whose rows overlap within a person, by whichever column of ids the model has."""
    if (survival := parts.outcome.survival) is None:
        return
    frame, frequencies = parts.used.distinct, parts.used.frequencies
    rows = np.arange(len(frame)) if frequencies is None else frequencies.first
    factors = {name: groups.take(rows) for name, groups in parts.groups.groups.items()}
    if (sampling := parts.used.sampling) is not None:
        factors["PSU"] = Groups(sampling.psu, pd.RangeIndex(len(sampling.stratum), name="PSU"))
    for name, groups in factors.items():
        # The manual gives per= with a start and a stop as the way to write several rows for a person.
        is_declared = name in parts.per.values() and has_entry(parts.design.formula)
        strata = survival.sets.stratum[rows]
        refuse_overlaps(survival.follow_up.take(rows), frame, groups, strata, is_declared=is_declared)


def _within(values: Array, groups: Groups) -> Array:
    """Return (rows, columns) less the means of their groups."""
    return values - (groups.total(values) / groups.size[:, None])[groups.index]


def _follows_outcome(parts: Assembly, readings: CovariateReadings, groups: Groups) -> bool:
    """Return whether a group's higher readings fall in the rows that have its higher, or its lower, outcomes.

    Replicates of one true value differ by error alone, so they could stand in any order among the group's rows. The
    test takes its variance from those permutations.
    """
    values = readings.as_read
    if readings.measurement.on_log_scale:
        values = np.log(values)
    values = values - readings.given.get("mean", 0.0)
    rows = np.flatnonzero(np.isfinite(values))
    groups, outcome = groups.take(rows), parts.outcome.data["y"] / parts.outcome.data["trials"]
    pair = _within(np.column_stack([values, outcome])[rows], groups)
    covariates = _within(parts.covariates[rows], groups)
    covariates = covariates[:, np.ptp(covariates, axis=0) > 1e-9 * np.abs(parts.covariates[rows]).max(axis=0)]
    if covariates.size:
        pair = pair - covariates @ solve(covariates, pair)
    squares = groups.total(pair**2)
    variance = (squares.prod(axis=1) / (groups.size - 1).clip(1)).sum()
    return bool(abs(pair.prod(axis=1).sum()) > _CLEAR * np.sqrt(variance))


def changing_value_warnings(parts: Assembly) -> list[BayesmeWarning]:
    """Warn where what per= takes for repeated readings of one value is a value that changes from row to row."""
    found: list[BayesmeWarning] = []
    for readings in parts.readings:
        groups = parts.sharing(readings.name)
        if groups is None or readings.depends is not None or not _follows_outcome(parts, readings, groups):
            continue
        name, factor = readings.name, groups.labels.name
        message = (
            f"per= gives each group of {factor!r} one true {name!r}, so its readings should differ by error alone. But "
            f"within groups they rise and fall with the outcome, so the true {name!r} changes from row to row. Taking "
            "those changes for error biases its effect. Leave out per=, so that each row has a true value of its own, "
            "and describe the error of one reading by a known size, or by replicates from the same visit."
        )
        found.append(AssumptionWarning(message))
    return found
