"""Compare a variable's readings with what its error model and true-value model allow."""

import numpy as np
import pandas as pd

from bayesme.base.choices import since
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
from bayesme.build.readings import CovariateReadings, validation_column
from bayesme.build.rough.true_values import MomentEstimates
from bayesme.data import table
from bayesme.model.error_models import Classical, Undercount
from bayesme.model.families.family import Family
from bayesme.model.measurement.miscount import Miscount
from bayesme.resolve.reading.categories import check_identified


def check_readings(readings: CovariateReadings) -> None:
    """Refuse readings that are too few or all alike, and a misclassification that nothing identifies."""
    values = readings.mean[readings.is_read]
    if readings.levels is not None:
        check_identified(readings)
    if readings.measurement.censors and (readings.present & ~readings.below_limit).sum() < 3:
        raise DataError(
            f"Nearly every reading of {readings.name!r} is at or below its limit. Check that limit= is in the same "
            "units."
        )
    if len(values) < 3:
        raise DataError(f"{readings.name!r} has a reading in only {len(values)} rows. Check the column.")
    if np.ptp(values) == 0:
        raise DataError(
            f"{readings.name!r} is constant, {values[0]:g} in every row, so it has no effect to estimate. "
            "Leave it out of the formula and of errors=."
        )


def check_amount(rough: MomentEstimates) -> None:
    """Refuse a miscount that could be negative."""
    measurement = rough.readings.measurement
    if not isinstance(measurement, Miscount):
        return
    amount, name = measurement.distribution, rough.readings.name
    if not distributions.is_valid(amount, rough.settings).all():
        raise ModelError(f"The parameters of {rough.readings.error!r} for {name!r} are outside what {amount} allows.")
    is_floored = since(6) and rough.readings.is_censored.any()
    if is_floored and not distributions.has_distribution_function(amount, rough.settings):
        raise ModelError(
            f"Readings of {name!r} at the floor need a distribution function, and PyMC has none that serves for "
            f"{amount}. Use one of a similar shape, such as 'NegativeBinomial' for counts, or 'Gamma'."
        )
    if measurement.discrete:
        negative = np.isfinite(distributions.evaluate("log_density", amount, rough.settings, -1))
    else:
        negative = distributions.evaluate("lower", amount, rough.settings) < 0
    if (measurement.direction and negative.any()) or amount == "HalfFlat":
        raise ModelError(
            f"The amount by which {name!r} is miscounted needs a proper distribution that is never negative, which "
            f"this {amount} is not. Use one such as 'Poisson' or 'HalfNormal'; or Classical or Additive for error that "
            "goes both ways."
        )


def check_possible(readings: CovariateReadings, family: Family, frame: pd.DataFrame) -> None:
    """Refuse rows that no true value of this distribution could have produced."""
    name, measurement = readings.name, readings.measurement

    def refuse(wrong: np.ndarray, cause: str, remedy: str) -> None:
        if wrong.any():
            raise DataError(
                f"{name!r} {cause}, in {table.rows(frame, wrong, name if name in frame else None)}. {remedy}"
            )

    other = "Correct those rows, or choose another distribution in latent=."
    known = measurement.known(readings)
    whole = table.is_whole(readings.mean if measurement.discrete else known)
    if family.whole:
        refuse(~whole, f"is not a whole number, as its {family.label} true values need", other)
    elif measurement.discrete and readings.is_censored.any():
        refuse(
            ~whole,
            "is not a whole number, as a discrete undercount with a floor needs",
            "Use a continuous one.",
        )
    highest = readings.mean if measurement.direction < 0 else np.fmin(known, measurement.ceiling(readings, {}))
    too_low = highest < family.lower if family.whole or not family.on_log_scale else highest <= family.lower
    refuse(too_low, f"is too low for true values that the model holds above {family.lower:g}", other)


def _too_noisy(rough: MomentEstimates) -> list[BayesmeWarning]:
    readings = rough.readings
    if rough.noise < rough.residual_variance or readings.is_censored.any():
        return []
    beside = " once the other covariates are allowed for" * (rough.covariates.shape[1] > 1)
    return [
        IdentificationWarning(
            f"The error SD of {readings.name!r}, {np.sqrt(rough.noise):.3g}, is larger than the spread of the "
            f"readings themselves, {np.sqrt(rough.residual_variance):.3g}{beside}. That leaves the true values "
            "nothing to vary by, so their effect cannot be estimated. Check the error's units, and that it is an SD "
            "and not a variance."
        )
    ]


def _piled_up(rough: MomentEstimates) -> list[BayesmeWarning]:
    readings = rough.readings
    if not isinstance(readings.error, Undercount) or readings.error.floor is not None:
        return []
    levels, counts = np.unique(readings.mean[readings.is_read], return_counts=True)
    # Each row at the minimum had about this probability of being read lower still.
    probability = distributions.evaluate("log_density", readings.error.distribution, rough.settings, 0)
    lower = 1 - np.exp(probability).mean() if readings.measurement.discrete else 1
    if counts[0] * lower < 6 or counts[0] < 0.7 * counts[1]:
        return []
    return [
        AssumptionWarning(
            f"{counts[0]:,} readings of {readings.name!r} pile up at their minimum, {levels[0]:g}, and the undercount "
            f"would have given lower ones. If readings cannot fall below it, pass floor={levels[0]:g} to Undercount: "
            "ignoring a floor biases the slope."
        )
    ]


def _shadowed(readings: CovariateReadings, frame: pd.DataFrame) -> list[BayesmeWarning]:
    """A column that has the true value's name, but is neither a replicate nor their mean."""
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


def reading_warnings(rough: MomentEstimates, frame: pd.DataFrame) -> list[BayesmeWarning]:
    if rough.readings.levels is not None:
        return []
    return [*_too_noisy(rough), *_piled_up(rough), *_shadowed(rough.readings, frame)]
