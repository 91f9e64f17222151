"""What readings alone show of their error, beside what its model assumes."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, DataWarning, IdentificationWarning
from bayesme.base.moments import residuals
from bayesme.building.categories import labels_of
from bayesme.building.readings import CovariateReadings
from bayesme.model.error_models import Classical, Misclassified
from bayesme.model.error_models.base import is_formula
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.resolve.reading.categories import clear_positive

# The SD across rows of the log of the error's SD, below which the scale hardly matters.
_NEGLIGIBLE = 0.2


def _power_of_level(level: Array, scatter: Array) -> float:
    """Return the slope of the log of the scatter on the level, from the lowest third to the highest.

    Thirds are steady under ties and wild pairs.
    """
    is_low = level <= np.quantile(level, 1 / 3)
    is_high = level >= np.quantile(level, 2 / 3)
    with np.errstate(all="ignore"):
        return np.log(scatter[is_high].mean() / scatter[is_low].mean()) / (level[is_high].mean() - level[is_low].mean())


def scale_warnings(readings: CovariateReadings) -> list[BayesmeWarning]:
    """Warn where replicates scatter in proportion to their level and the model has them alike, or the reverse."""
    error = readings.error
    is_by_row = isinstance(error, Classical) and isinstance(error.sd, str) and not is_formula(error.sd)
    if not isinstance(error, Classical) or is_by_row or "cv" in readings.learned:
        return []
    is_replicated = readings.count > 1
    is_usable = is_replicated & ~readings.is_censored & ~(readings.raw <= 0).any(axis=1)
    if is_usable.sum() < max(20, 0.9 * is_replicated.sum()):
        return []
    values = readings.aligned().take(is_usable).raw
    if error.scale:
        values = np.log(values.clip(1e-300))
        log_level = np.nanmean(values, axis=1)
        direction, seen, remedy = -1, "alike at every level", "Leave scale= out of"
    else:
        log_level = np.log(np.nanmean(values, axis=1).clip(1e-300))
        direction, seen, remedy = 1, "in proportion to their level", "Pass scale='log' to"
    scatter = np.nanstd(values, axis=1, ddof=1)
    if np.ptp(log_level) == 0 or np.ptp(scatter) == 0:
        return []
    matters = direction * _power_of_level(log_level, scatter) > max(0.5, _NEGLIGIBLE / log_level.std())
    if not (matters and stats.spearmanr(log_level, scatter).pvalue < 0.002):
        return []
    message = (
        f"The replicates of {readings.name!r} scatter {seen}, and its model assumes otherwise, which corrects some "
        f"rows too much and others too little. {remedy} Classical."
    )
    return [AssumptionWarning(message)]


def _typical_matrix(readings: CovariateReadings, rows: Array, weights: Array) -> Array | None:
    """Return the mean matrix of (true, reading) in some rows; None if there are none, or the data are to decide it."""
    measurement = readings.measurement
    assert isinstance(measurement, Misclassification)
    if not rows.any() or measurement.depends:
        return None
    parameters = readings.error_parameters
    if not all(parameter.prior_only for parameter in parameters):
        return None
    settings = {key: parameter.start for key, parameter in zip(readings.learned, parameters, strict=True)}
    first_readings = np.flatnonzero(rows), readings.present[rows].argmax(axis=1)
    for key in readings.given:
        settings[key] = np.average(readings.setting(key, 0.0)[first_readings], weights=weights[rows])
    return np.array(measurement.matrix(settings))


def _negative_counts(readings: CovariateReadings, columns: Mapping[str, Array], weights: Array) -> list[BayesmeWarning]:
    """Warn if correcting the readings gives a negative count, overall or at either value of a binary column."""
    strata = {"": readings.is_read}
    for name, column in columns.items():
        if np.isin(column, (0, 1)).all():
            for value in (0, 1):
                strata[f" where {name} is {value}"] = readings.is_read & (column == value)

    labels = labels_of(readings.levels)
    is_read_as = readings.as_read[:, None] == np.arange(len(labels))
    source = "its priors" if readings.learned else "the probabilities that you gave"
    for where, rows in strata.items():
        matrix = _typical_matrix(readings, rows, weights)
        if matrix is None:
            continue
        shares = np.average(is_read_as[rows], axis=0, weights=weights[rows])
        true_shares = np.linalg.lstsq(matrix.T, shares)[0]
        if true_shares.min() < -1e-9:
            rarest = int(true_shares.argmin())
            message = (
                f"Only {shares[rarest]:.1%} of the readings of {readings.name!r} are {labels[rarest]!r}{where}, which "
                f"is fewer than misreadings alone would make under {source}. The corrected count is negative, so the "
                "data contradict them, and the estimate means little. Lower the chance of being misread as "
                f"{labels[rarest]!r}."
            )
            return [IdentificationWarning(message)]
    return []


def _contradicted_accuracy(readings: CovariateReadings, weights: Array) -> list[BayesmeWarning]:
    """Warn if the validated rows of a category were read rightly far more or less often than the user said."""
    if readings.learned:
        return []
    for level, label in enumerate(labels_of(readings.levels)):
        rows = readings.is_read & (readings.validated == level)
        matrix = _typical_matrix(readings, rows, weights)
        if matrix is None:
            continue
        count = int(rows.sum())
        right = int((readings.as_read[rows] == level).sum())
        accuracy = matrix[level, level]
        if stats.binomtest(right, count, min(accuracy, 1)).pvalue < 0.001:
            message = (
                f"Of {count:,} validated rows whose {readings.name!r} is {label!r}, {right / count:.0%} were read so, "
                f"against {accuracy:.0%} by the probabilities that you gave. Unless those rows were chosen by their "
                "readings, leave the probabilities out, to be learned."
            )
            return [AssumptionWarning(message)]
    return []


def _two_readings(readings: CovariateReadings, columns: Array) -> list[BayesmeWarning]:
    """Warn where the prevalence hardly varies, which two readings need to identify both probabilities (Hui-Walter)."""
    unknown = [key for key, prior in readings.learned.items() if prior is None]
    if readings.with_outside().is_validated.any() or len(unknown) < 2 or (readings.count > 2).sum() >= 10:
        return []
    is_replicated = readings.count > 1
    in_last_level = (readings.raw == readings.levels.size - 1).sum(axis=1)
    shares = in_last_level[is_replicated] / readings.count[is_replicated]
    explained = shares.var() - np.nanvar(residuals(shares, columns[is_replicated]))
    by_chance = shares.var() * stats.chi2.isf(0.001, max(columns.shape[1], 1)) / len(shares)
    if explained > max(0.05**2, by_chance):
        return []
    message = (
        f"Two readings tell the sensitivity of {readings.name!r} from its specificity only where its prevalence varies "
        "with the outcome or a covariate, and here it hardly does. The answer rests on the default priors. Give "
        "sensitivity= or specificity=, as a number or a Prior, or add a third reading or validated rows."
    )
    return [IdentificationWarning(message)]


def category_warnings(
    readings: CovariateReadings, columns: Mapping[str, Array], weights: Array | None = None
) -> list[BayesmeWarning]:
    """Warn of probabilities that the readings contradict, or cannot identify. The prevalence may vary by `columns`."""
    error, count = readings.error, len(readings.raw)
    assert isinstance(error, Misclassified)
    if weights is None:
        weights = np.ones(count)
    cautions = _negative_counts(readings, columns, weights) or _contradicted_accuracy(readings, weights)
    cautions += _two_readings(readings, np.column_stack([np.empty((count, 0)), *columns.values()]))
    if error.sensitivity != error.specificity and clear_positive(readings.name, error, readings.levels) is None:
        labels = labels_of(readings.levels)
        message = (
            f"The sensitivity of {readings.name!r} was taken as the chance that a true {labels[1]!r} is read so, and "
            f"the specificity as that for {labels[0]!r}. Say which is meant, as with positive={labels[1]!r}."
        )
        cautions.append(DataWarning(message))
    return cautions
