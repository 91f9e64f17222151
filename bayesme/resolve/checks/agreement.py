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
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.resolve.reading.categories import clear_positive

# The SD across rows of the log of the error's SD, below which the scale hardly matters.
_NEGLIGIBLE = 0.2


def scale_warnings(readings: CovariateReadings) -> list[BayesmeWarning]:
    """Warn where replicates scatter in proportion to their level and the model has them alike, or the reverse."""
    error, raw = readings.error, readings.raw
    rows = (readings.count > 1) & ~readings.is_censored & ~(raw <= 0).any(axis=1)
    if (
        not isinstance(error, Classical)
        or isinstance(error.sd, str)
        or rows.sum() < max(20, 0.9 * (readings.count > 1).sum())
    ):
        return []
    own = readings.aligned().take(rows)
    values = np.log(own.raw.clip(1e-300)) if error.scale else own.raw
    level = np.nanmean(values, axis=1) if error.scale else np.log(np.nanmean(values, axis=1).clip(1e-300))
    scatter = np.nanstd(values, axis=1, ddof=1)
    if not (np.ptp(level) and np.ptp(scatter)):
        return []
    # Thirds are steady under ties and wild pairs.
    low, high = (level <= np.quantile(level, 1 / 3)), (level >= np.quantile(level, 2 / 3))
    with np.errstate(all="ignore"):
        power = np.log(scatter[high].mean() / scatter[low].mean()) / (level[high].mean() - level[low].mean())
    sign = -1 if error.scale else 1
    if not (sign * power > max(0.5, _NEGLIGIBLE / level.std()) and stats.spearmanr(level, scatter).pvalue < 0.002):
        return []
    seen, remedy = (
        ("in proportion to their level", "Pass scale='log' to")
        if sign > 0
        else ("alike at every level", "Leave scale= out of")
    )
    message = (
        f"The replicates of {readings.name!r} scatter {seen}, and its model assumes otherwise, which corrects some "
        f"rows too much and others too little. {remedy} Classical."
    )
    return [AssumptionWarning(message)]


def _typical_matrix(readings: CovariateReadings, rows: Array, weights: Array) -> Array | None:
    """Return the mean matrix of (true, reading) in some rows, unless the data are to decide it."""
    measurement = readings.measurement
    assert isinstance(measurement, Misclassification)
    if measurement.depends or not all(own.prior_only for own in readings.error_parameters):
        return None
    settings = {key: own.start for key, own in zip(readings.learned, readings.error_parameters, strict=True)}
    first = np.flatnonzero(rows), readings.present[rows].argmax(axis=1)
    settings |= {key: np.average(readings.setting(key, 0.0)[first], weights=weights[rows]) for key in readings.given}
    return np.array(measurement.matrix(settings))


def _contradicted(readings: CovariateReadings, strata: Mapping[str, Array], weights: Array) -> list[BayesmeWarning]:
    name, read, labels = readings.name, readings.as_read, labels_of(readings.levels)
    source = "its priors" if readings.learned else "the probabilities that you gave"
    for where, rows in {"": readings.is_read, **{key: own & readings.is_read for key, own in strata.items()}}.items():
        if not rows.any() or (matrix := _typical_matrix(readings, rows, weights)) is None:
            continue
        shares = np.average(read[rows, None] == np.arange(len(labels)), axis=0, weights=weights[rows])
        if (true := np.linalg.lstsq(matrix.T, shares)[0]).min() < -1e-9:
            k = int(true.argmin())
            message = (
                f"Only {shares[k]:.1%} of the readings of {name!r} are {labels[k]!r}{where}, which is fewer than "
                f"misreadings alone would make under {source}. The corrected count is negative, so the data contradict "
                f"them, and the estimate means little. Lower the chance of being misread as {labels[k]!r}."
            )
            return [IdentificationWarning(message)]
    for k, label in enumerate(labels if not readings.learned else ()):
        rows = readings.is_read & (readings.validated == k)
        if rows.any() and (matrix := _typical_matrix(readings, rows, weights)) is not None:
            right = int((read[rows] == k).sum())
            if stats.binomtest(right, int(rows.sum()), min(matrix[k, k], 1)).pvalue < 0.001:
                message = (
                    f"Of {rows.sum():,} validated rows whose {name!r} is {label!r}, {right / rows.sum():.0%} were read "
                    f"so, against {matrix[k, k]:.0%} by {source}. Unless those rows were chosen by their readings, "
                    "leave the probabilities out, to be learned."
                )
                return [AssumptionWarning(message)]
    return []


def _two_readings(readings: CovariateReadings, columns: Array) -> list[BayesmeWarning]:
    """Two readings identify both probabilities only as far as the prevalence varies, as Hui and Walter showed."""
    unknown = [prior for prior in readings.learned.values() if prior is None]
    if readings.with_outside().is_validated.any() or len(unknown) < 2 or (readings.count > 2).sum() >= 10:
        return []
    twice = readings.count > 1
    shares = (readings.raw == readings.levels.size - 1).sum(axis=1)[twice] / readings.count[twice]
    explained = shares.var() - np.nanvar(residuals(shares, columns[twice]))
    if explained > max(0.05**2, shares.var() * stats.chi2.isf(0.001, max(columns.shape[1], 1)) / len(shares)):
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
    error, count, labels = readings.error, len(readings.raw), labels_of(readings.levels)
    assert isinstance(error, Misclassified)
    strata = {
        f" where {name} is {value:g}": own == value
        for name, own in columns.items()
        if np.isin(own, (0, 1)).all()
        for value in (0, 1)
    }
    found = _contradicted(readings, strata, np.ones(count) if weights is None else weights)
    found += _two_readings(readings, np.column_stack([np.empty((count, 0)), *columns.values()]))
    if error.sensitivity != error.specificity and clear_positive(readings.name, error, readings.levels) is None:
        message = (
            f"The sensitivity of {readings.name!r} was taken as the chance that a true {labels[1]!r} is read so, and "
            f"the specificity as that for {labels[0]!r}. Say which is meant, as with positive={labels[1]!r}."
        )
        found.append(DataWarning(message))
    return found
