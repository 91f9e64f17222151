"""Calibration to the reference lab, taken as exact (Sloan et al. 2019): full, internalized and two-stage."""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning, listing
from bayesme.base.linear import independent
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.study import Study
from bayesme.estimators.estimates import Estimates, Estimation, maximum_warnings
from bayesme.estimators.labs.second_stage import Nodes, SecondStage, at_values


def unsuitable(study: Study, method: str) -> str | None:
    people, terms = study.people, study.terms
    if len(terms.cuts) and method != "full":
        return "it is for a continuous exposure, without cuts. With them, use 'full'"
    pairs = [people.reassays(j)[:, 0] for j in range(len(people.studies))]
    if few := [label for label, own in zip(people.studies, pairs, strict=True) if len(own) < 3 or np.ptp(own) == 0]:
        return (
            f"it calibrates each study by its own re-assays, and study {listing(few)} has fewer than three that differ"
        )
    if method == "two_stage" and not (
        terms.common_slope
        and terms.exposure in terms.names
        and study.space[terms.exposure].prior
        and not terms.design[:, -1, -1].any()
    ):
        return "it needs the exposure as a plain term with a free coefficient, in no interaction or offset"
    return None


def _lines(people: People) -> tuple[Array, Array, Array, Array]:
    """The regressors of reference on local in each study; their coefficients, influence and variances."""
    local, reference = people.readings.T
    centred = np.nan_to_num(local - np.nanmean(local))
    columns = np.hstack([people.in_study, people.in_study * centred[:, None]])
    used = columns * people.both[:, None]
    inverse = np.linalg.inv(used.T @ used)
    values = inverse @ used.T @ np.nan_to_num(reference)
    residuals = np.nan_to_num(reference - columns @ values) * people.both
    variances = residuals**2 @ people.in_study / (people.both @ people.in_study - 2)
    return (
        columns,
        values,
        inverse @ people.groups.total(used * residuals[:, None]).T,
        np.diag(inverse) * np.tile(variances, 2),
    )


def _calibrated(study: Study, method: str) -> Estimation:
    people, second = study.people, SecondStage(study)
    columns, values, first, _ = _lines(people)
    local, reference = people.readings.T
    kept = ~np.isnan(reference) if method == "internalized" else np.isnan(local)

    def nodes_at(values: Array) -> Nodes:
        return at_values(np.where(kept, reference, columns @ values))

    maximum = second.maximise(nodes_at(values))
    free = second.space.positions(maximum.estimated)
    influence = second.stacked(maximum, nodes_at, values, first)[free]
    whose = "everyone" if method == "full" else "those with no reference reading"
    notes = [
        f"Reference is regressed on local in each study, and the fitted value used for {whose}. Sandwich standard "
        "errors."
    ]
    estimates = Estimates.along(maximum.estimated, maximum.values[free], influence)
    return Estimation(estimates, notes, maximum_warnings(maximum))


def fit_full(study: Study, seed: int) -> Estimation:
    return _calibrated(study, "full")


def fit_internalized(study: Study, seed: int) -> Estimation:
    return _calibrated(study, "internalized")


def fit_two_stage(study: Study, seed: int) -> Estimation:
    people, terms, count = study.people, study.terms, len(study.people.studies)
    _, lines, _, line_variances = _lines(people)
    local, position = people.readings[:, 0], terms.names.index(terms.exposure)
    whole = people.groups.total(np.isnan(local)) == 0
    cautions: list[BayesmeWarning] = []
    if not whole.all():
        unit = "matched set" if terms.matched else "person"
        cautions.append(DataWarning(f"'two_stage' left out {(~whole).sum():,} {unit}s with no local reading."))
    columns, estimates, variances = terms.columns(people.mean_reading), np.zeros(count), np.zeros(count)
    if terms.matched:
        columns = columns - (people.groups.total(columns) / people.size[:, None])[people.unit]
        columns[np.abs(columns) < 1e-13 * np.abs(columns).max(axis=0)] = 0
    for j in range(count):
        second = SecondStage(study, whole & (people.groups.total(people.in_study)[:, j] > 0))
        usable = [terms.names[k] for k in independent(columns[second.used[people.unit]])]
        second.space = second.space.fixing({name: 0.0 for name in terms.names if name not in [*usable, terms.exposure]})
        maximum, slope = second.maximise(at_values(local)), lines[count + j]
        cautions += [
            type(caution)(f"In study {people.studies[j]!r}: {caution}") for caution in maximum_warnings(maximum)
        ]
        estimates[j] = maximum.values[position] / slope
        variances[j] = (
            maximum.covariance("hessian")[position, position] + estimates[j] ** 2 * line_variances[count + j]
        ) / slope**2
    variance = 1 / (1 / variances).sum()
    pooled = Estimates([terms.exposure], np.array([variance * (estimates / variances).sum()]), np.array([[variance]]))
    notes = [
        "Each study's own coefficient is divided by its calibration slope, and these are pooled by inverse variance."
    ]
    return Estimation(pooled, notes, cautions)
