"""Compare a variable's readings with what its error model and true-value model allow."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import (
    AssumptionWarning,
    BayesmeWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    ModelError,
    listing,
)
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough.error_estimates import identified
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.data import table
from bayesme.engine.placing.readings import true_value_bounds
from bayesme.model.error_models import Classical, Undercount
from bayesme.model.error_models.columns import validation_column
from bayesme.model.families.family import Family
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount
from bayesme.resolve.choosing.ends import chance_of_undercount
from bayesme.resolve.choosing.shifts import drift_of


def check_readings(readings: CovariateReadings) -> None:
    """Refuse readings that are too few or all alike, and a misclassification that nothing identifies."""
    values = readings.mean[readings.is_read]
    if readings.levels is not None:
        check_identified(readings)
    if readings.measurement.censors and (readings.present & ~readings.at_limit).sum() < 3:
        is_below = readings.below_limit.sum() >= readings.above_limit.sum()
        side, key = ("below", "limit") if is_below else ("above", "upper_limit")
        raise DataError(
            f"Nearly every reading of {readings.name!r} is at or {side} its limit. Check that {key}= is in the same "
            "units."
        )
    if len(values) < 3:
        raise DataError(f"{readings.name!r} has a reading in only {len(values)} rows. Check the column.")
    if np.ptp(values) == 0:
        raise DataError(
            f"{readings.name!r} is constant, {values[0]:g} in every row, so it has no effect to estimate. "
            "Leave it out of the formula and of errors=."
        )


def check_amount(moments: MomentEstimates) -> None:
    """Refuse a miscount that could be negative."""
    measurement = moments.readings.measurement
    if not isinstance(measurement, Miscount):
        return
    amount, name = measurement.distribution, moments.readings.name
    if not distributions.is_valid(amount, moments.settings).all():
        raise ModelError(f"The parameters of {moments.readings.error!r} for {name!r} are outside what {amount} allows.")
    is_floored = moments.readings.is_censored.any()
    if is_floored and not distributions.has_distribution_function(amount, moments.settings):
        raise ModelError(
            f"Readings of {name!r} at the floor need a distribution function, and PyMC has none that serves for "
            f"{amount}. Use one of a similar shape, such as 'NegativeBinomial' for counts, or 'Gamma'."
        )
    if measurement.discrete:
        can_be_negative = np.isfinite(distributions.evaluate("log_density", amount, moments.settings, -1))
    else:
        can_be_negative = distributions.evaluate("lower", amount, moments.settings) < 0
    if (measurement.direction and can_be_negative.any()) or amount == "HalfFlat":
        raise ModelError(
            f"The amount by which {name!r} is miscounted needs a proper distribution that is never negative, which "
            f"this {amount} is not. Use one such as 'Poisson' or 'HalfNormal'; or Classical or Additive for error that "
            "goes both ways."
        )


def check_possible(readings: CovariateReadings, family: Family, frame: pd.DataFrame) -> None:
    """Refuse rows that no true value of this distribution could have produced."""
    name, measurement = readings.name, readings.measurement

    def refuse(is_wrong: np.ndarray, cause: str, remedy: str) -> None:
        if is_wrong.any():
            where = table.rows(frame, is_wrong, name if name in frame else None)
            raise DataError(f"{name!r} {cause}, in {where}. {remedy}")

    remedy = "Correct those rows, or choose another distribution in latent=."
    known = measurement.known(readings)
    is_whole = table.is_whole(readings.mean if measurement.discrete else known)
    if family.whole:
        refuse(~is_whole, f"is not a whole number, as its {family.label} true values need", remedy)
    elif measurement.discrete and readings.is_censored.any():
        refuse(~is_whole, "is not a whole number, as a discrete undercount with a floor needs", "Use a continuous one.")

    if measurement.direction < 0:
        highest_true = readings.mean
    else:
        highest_true = np.fmin(known, true_value_bounds(measurement, readings)[1])
    excludes_bound = family.on_log_scale and not family.whole
    is_too_low = highest_true <= family.lower if excludes_bound else highest_true < family.lower
    refuse(is_too_low, f"is too low for true values that the model holds above {family.lower:g}", remedy)


def _too_noisy(moments: MomentEstimates) -> list[BayesmeWarning]:
    readings = moments.readings
    if moments.noise < moments.residual_variance or readings.is_censored.any():
        return []
    beside = " once the other covariates are allowed for" if moments.covariates.shape[1] > 1 else ""
    return [
        IdentificationWarning(
            f"The error SD of {readings.name!r}, {np.sqrt(moments.noise):.3g}, is larger than the spread of the "
            f"readings themselves, {np.sqrt(moments.residual_variance):.3g}{beside}. That leaves the true values "
            "nothing to vary by, so their effect cannot be estimated. Check the error's units, and that it is an SD "
            "and not a variance."
        )
    ]


def _piled_up(moments: MomentEstimates) -> list[BayesmeWarning]:
    readings = moments.readings
    if not isinstance(readings.error, Undercount) or readings.error.floor is not None:
        return []
    levels, counts = np.unique(readings.mean[readings.is_read], return_counts=True)
    if counts[0] * chance_of_undercount(moments) < 6 or counts[0] < 0.7 * counts[1]:
        return []
    return [
        AssumptionWarning(
            f"{counts[0]:,} readings of {readings.name!r} pile up at their minimum, {levels[0]:g}, and the undercount "
            f"would have given lower ones. If readings cannot fall below it, pass floor={levels[0]:g} to Undercount: "
            "ignoring a floor biases the slope."
        )
    ]


def _shadowed(readings: CovariateReadings, frame: pd.DataFrame) -> list[BayesmeWarning]:
    """Warn of a column that has the true value's name, but is neither a replicate nor their mean."""
    error, name = readings.error, readings.name
    if not (isinstance(error, Classical) and error.replicates and name in frame.columns):
        return []
    column = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=float)
    if name in (*error.replicates, validation_column(error)) or np.allclose(column, readings.mean, equal_nan=True):
        return []
    message = (
        f"Column {name!r} is not used: the readings of {name!r} are {listing(error.replicates)}. "
        "If it is one more reading, add it to replicates=."
    )
    return [DataWarning(message)]


def reading_warnings(moments: MomentEstimates, frame: pd.DataFrame) -> list[BayesmeWarning]:
    if moments.readings.levels is not None:
        return []
    return [*_too_noisy(moments), *_piled_up(moments), *_shadowed(moments.readings, frame)]


def _refuse_unknown_probabilities(readings: CovariateReadings, measurement: Misclassification, repeated: bool) -> None:
    unknown = [key for key, prior in readings.learned.items() if prior is None]
    if len(unknown) <= identified(measurement, readings):
        return
    if measurement.count == 2:
        what, arguments = " and ".join(unknown), "sensitivity= and specificity=, as numbers or Priors"
    else:
        what, arguments = "misclassification", "matrix="
    if readings.with_outside().is_validated.any():
        remedy = f"The validated rows do not cover every category. Validate some of each, or give {arguments}."
    else:
        remedy = f"Give {arguments}; or name validation= or replicates= columns."
        if repeated:
            remedy += " Repeated rows teach it only if some disagree; if none do, the column may be exact."
    raise ModelError(f"Nothing identifies the {what} of {readings.name!r}. {remedy}")


def _refuse_opposite_coding(readings: CovariateReadings, measurement: Misclassification) -> None:
    everyone = readings.with_outside()
    is_paired = everyone.is_read & everyone.is_validated
    if is_paired.sum() < 10:
        return
    pairs = np.array([everyone.validated, measurement.as_read(everyone)])[:, is_paired]
    if np.ptp(pairs, axis=1).all() and np.corrcoef(pairs)[0, 1] < -2 / np.sqrt(is_paired.sum()):
        raise DataError(
            f"In the validated rows, the reading of {readings.name!r} is mostly the opposite of its true value. Code "
            "both columns alike."
        )


def _refuse_useless_priors(readings: CovariateReadings) -> None:
    accuracies = {key: float(np.nanmean(values)) for key, values in readings.given.items()}
    for key, parameter in zip(readings.learned, readings.error_parameters, strict=True):
        if parameter.prior_only:
            accuracies[key] = parameter.start
    if len(accuracies) == 2 and sum(accuracies.values()) <= 1:
        raise ModelError(
            f"The priors of {readings.name!r} put its sensitivity and specificity at a sum of no more than 1, so that "
            "the reading would be useless. Each is the probability of a right reading, and not of an error."
        )


def check_identified(readings: CovariateReadings, *, repeated: bool = False) -> None:
    """Refuse probabilities that are neither given nor to be learned, and readings that mean their opposite.

    `repeated` says that some units have several rows.
    """
    measurement = readings.measurement
    assert isinstance(measurement, Misclassification)
    _refuse_unknown_probabilities(readings, measurement, repeated)
    if measurement.count == 2:
        _refuse_opposite_coding(readings, measurement)
        _refuse_useless_priors(readings)


def drift_warnings(readings: CovariateReadings) -> list[BayesmeWarning]:
    """Return a warning if replicate columns differ, and the model has no shift for them."""
    has_shifts = readings.column is not None
    if not isinstance(readings.error, Classical) or has_shifts or readings.present.any(axis=0).sum() < 2:
        return []
    columns, drift = drift_of(readings)
    if not drift.matters:
        return []
    worst = int(np.abs(drift.shifts).argmax())
    message = (
        f"{columns[worst]!r} reads {drift.shifts[worst]:+.3g} against {columns[0]!r}, and the model of "
        f"{readings.name!r} has no shift. The gap is taken for noise, which overcorrects the slope. Pass shift=True to "
        "Classical."
    )
    return [AssumptionWarning(message)]


def refuse_unidentified(space: ParameterSpace) -> None:
    """Refuse an error's dependence on a column where no data inform it, and the user gave it no prior."""
    names = [parameter.name for parameter in space.free if parameter.prior_only and not parameter.from_user]
    if names:
        raise ModelError(
            f"Nothing identifies {listing(names, 6)}: that takes validated rows that differ in those columns. Give "
            f"each a Prior or a number, as in priors={{{names[0]!r}: ...}}, or leave the term out of depends_on."
        )
