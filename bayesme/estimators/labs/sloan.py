"""Calibration to the reference lab, taken as exact (Sloan et al. 2019): full, internalized and two-stage."""

from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning, listing
from bayesme.base.linear import independent
from bayesme.building.units.people import People
from bayesme.estimators.estimates import Estimates, Estimation, maximum_warnings
from bayesme.estimators.labs.second_stage import Nodes, SecondStage, at_values
from bayesme.estimators.labs.study import LabStudy
from bayesme.inference.optimisation.maximum import Maximum


def unsuitable(study: LabStudy, method: str) -> str | None:
    """Return why one of these methods does not apply, if it does not."""
    people = study.people
    terms = study.terms
    if len(terms.cuts) and method != "full":
        return "it is for a continuous exposure, without cuts. With them, use 'full'"
    too_few = []
    for j, label in enumerate(people.studies):
        local = people.reassays(j)[:, 0]
        if len(local) < 3 or np.ptp(local) == 0:
            too_few.append(label)
    if too_few:
        return (
            f"it calibrates each study by its own re-assays, and study {listing(too_few)} has fewer than three that "
            "differ"
        )
    if method == "two_stage" and not (
        terms.common_slope
        and terms.exposure in terms.names
        and study.space[terms.exposure].prior
        and not terms.design[:, -1, -1].any()
    ):
        return "it needs the exposure as a plain term with a free coefficient, in no interaction or offset"
    return None


@dataclass(frozen=True)
class _CalibrationLines:
    """The regression of the reference reading on the local one, in each study."""

    columns: Array
    """(people, coefficients)."""
    coefficients: Array
    """Each study's intercept, and then each study's slope."""
    influence: Array
    """(coefficients, units)."""
    variances: Array


def _calibration_lines(people: People) -> _CalibrationLines:
    local, reference = people.readings.T
    centred = np.nan_to_num(local - np.nanmean(local))
    columns = np.hstack([people.in_study, people.in_study * centred[:, None]])
    reassayed = columns * people.is_reassayed[:, None]
    inverse = np.linalg.inv(reassayed.T @ reassayed)
    coefficients = inverse @ reassayed.T @ np.nan_to_num(reference)
    residuals = np.nan_to_num(reference - columns @ coefficients) * people.is_reassayed
    influence = inverse @ people.groups.total(reassayed * residuals[:, None]).T
    residual_variances = residuals**2 @ people.in_study / (people.is_reassayed @ people.in_study - 2)
    return _CalibrationLines(columns, coefficients, influence, np.diag(inverse) * np.tile(residual_variances, 2))


def _fit_calibrated(study: LabStudy, keeps_reference: Array, calibrated_people: str) -> Estimation:
    """Regress on the calibrated local reading, or on the reference reading for those marked by `keeps_reference`."""
    second = SecondStage(study)
    lines = _calibration_lines(study.people)
    reference = study.people.readings[:, 1]

    def nodes_at(coefficients: Array) -> Nodes:
        return at_values(np.where(keeps_reference, reference, lines.columns @ coefficients))

    maximum = second.maximise(nodes_at(lines.coefficients))
    free = second.space.positions(maximum.estimated)
    influence = second.total_influence(maximum, nodes_at, lines.coefficients, lines.influence)
    estimates = Estimates.along(maximum.estimated, maximum.values[free], influence[free])
    note = (
        f"Reference is regressed on local in each study, and the fitted value used for {calibrated_people}. Sandwich "
        "standard errors."
    )
    return Estimation(estimates, [note], maximum_warnings(maximum))


def fit_full(study: LabStudy, seed: int) -> Estimation:
    local = study.people.readings[:, 0]
    return _fit_calibrated(study, np.isnan(local), "everyone")


def fit_internalized(study: LabStudy, seed: int) -> Estimation:
    reference = study.people.readings[:, 1]
    return _fit_calibrated(study, ~np.isnan(reference), "those with no reference reading")


def _informative_columns(study: LabStudy) -> Array:
    """Return the design matrix at the mean readings; with matching, only what varies within each set."""
    people = study.people
    columns = study.terms.columns(people.mean_reading)
    if study.terms.matched:
        columns = columns - (people.groups.total(columns) / people.size[:, None])[people.unit]
        columns[np.abs(columns) < 1e-13 * np.abs(columns).max(axis=0)] = 0
    return columns


def _fit_local_readings(study: LabStudy, units: Array, columns: Array) -> Maximum:
    """Regress on the local readings of some `units`, holding at zero each coefficient that they cannot identify."""
    people = study.people
    terms = study.terms
    second = SecondStage(study, units)
    identified = {terms.names[j] for j in independent(columns[second.used[people.unit]])} | {terms.exposure}
    second.space = second.space.fixing({name: 0.0 for name in terms.names if name not in identified})
    return second.maximise(at_values(people.readings[:, 0]))


def fit_two_stage(study: LabStudy, seed: int) -> Estimation:
    people = study.people
    terms = study.terms
    count = len(people.studies)
    lines = _calibration_lines(people)
    cautions: list[BayesmeWarning] = []
    complete = people.groups.total(np.isnan(people.readings[:, 0])) == 0
    if not complete.all():
        unit = "matched set" if terms.matched else "person"
        cautions.append(DataWarning(f"'two_stage' left out {(~complete).sum():,} {unit}s with no local reading."))

    columns = _informative_columns(study)
    in_study = people.groups.total(people.in_study) > 0
    position = terms.names.index(terms.exposure)
    estimates = np.zeros(count)
    variances = np.zeros(count)
    for j, label in enumerate(people.studies):
        maximum = _fit_local_readings(study, complete & in_study[:, j], columns)
        for caution in maximum_warnings(maximum):
            cautions.append(type(caution)(f"In study {label!r}: {caution}"))
        slope = lines.coefficients[count + j]
        estimates[j] = maximum.values[position] / slope
        naive_variance = maximum.covariance("hessian")[position, position]
        variances[j] = (naive_variance + estimates[j] ** 2 * lines.variances[count + j]) / slope**2

    pooled_variance = 1 / (1 / variances).sum()
    pooled_estimate = pooled_variance * (estimates / variances).sum()
    pooled = Estimates([terms.exposure], np.array([pooled_estimate]), np.array([[pooled_variance]]))
    note = "Each study's own coefficient is divided by its calibration slope, and these are pooled by inverse variance."
    return Estimation(pooled, [note], cautions)
