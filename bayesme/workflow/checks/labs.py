"""How a calibration study is checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.model import BuiltModel
from bayesme.building.units.people import People
from bayesme.engine.rows import Sample
from bayesme.model.error_models.labs import REFERENCE
from bayesme.workflow.checks.misfit import Misfit
from bayesme.workflow.checks.regression_statistics import survival_checks
from bayesme.workflow.checks.statistics import shape, shape_of_differences, slope_and_curvature


def _column_names(model: BuiltModel) -> tuple[str, str, str | None]:
    """Return the names of the outcome, the local readings and the reference readings."""
    ((exposure, error),) = model.errors.items()
    return model.spec.outcome.name, exposure, getattr(error, "reference", None)


def _reassay_statistics(people: People, local: Array, reference: Array) -> dict[str, float]:
    """Return statistics of how the local labs differ from the reference, in the people whom both read."""
    label = "local less reference"
    differences = local - reference
    levels = local + reference
    # (people, studies): whether a person is in that study and was re-assayed.
    reassayed = people.in_study * people.is_reassayed[:, None]
    counts = reassayed.sum(axis=0).clip(1)

    def study_totals(values: Array) -> Array:
        return np.nan_to_num(values) @ reassayed

    def centred_by_study(values: Array) -> Array:
        return np.nan_to_num(values) - people.in_study @ (study_totals(values) / counts)

    centred_levels = centred_by_study(levels)
    cross_products = (centred_by_study(differences) * centred_levels) @ reassayed
    trends = cross_products / np.sqrt(centred_levels**2 @ reassayed).clip(1e-300)
    squares_of_shifts = study_totals(differences) ** 2 / counts
    return shape_of_differences(label, differences) | {
        f"{label}: shifts of the labs": float(np.sqrt(squares_of_shifts.sum() / counts.sum())),
        f"{label}: slopes of the labs": float(np.sqrt((trends**2).sum() / counts.sum())),
        f"{label}: spread against level": correlation(np.abs(differences), levels),
    }


def lab_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    people = model.people
    outcome, exposure, reference = _column_names(model)
    # In matched sets, each observed array has a row for a set and a column for each of its members.
    by_person = {
        name: values if values.ndim == 1 else values[people.unit, people.groups.place]
        for name, values in observed.items()
    }
    unexplained = residuals(mean_readings(model, by_person)[exposure], model.covariates.values)
    statistics = shape(f"{exposure}, residual", unexplained)
    if model.survival is None:
        statistics |= slope_and_curvature(outcome, by_person[outcome], exposure, unexplained)
    if reference is not None and people.is_reassayed.sum() >= 5:
        statistics |= _reassay_statistics(people, by_person[exposure], by_person[reference])
    return statistics


def mean_readings(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, Array]:
    """Return each person's mean of their local and reference readings, under the exposure's name."""
    _, exposure, reference = _column_names(model)
    return {exposure: row_means(np.column_stack([observed[name] for name in (exposure, reference) if name]))}


def lab_survival_misfits(model: BuiltModel, rows: Array) -> list[Misfit]:
    name = model.study_terms.exposure
    is_straight = model.dependence[name].linear and name in model.spec.formula.covariates

    def read(sample: Sample) -> dict[str, Array]:
        return {name: row_means(sample.readings[name])}

    return list(survival_checks(model, rows).misfits(read, [name] if is_straight else []))


def inflated_errors(people: People, estimates: pd.Series) -> list[BayesmeWarning]:
    """Warn of labs whose fitted error is larger than their re-assays allow.

    Where the studies share one SD of true values, one with more varied people is taken to have a noisier lab.
    """
    reference_sd = estimates.get(f"lab_sd[{REFERENCE}]", np.nan)
    findings = []
    for index, study in enumerate(people.studies):
        differences = np.diff(people.reassays(index)).ravel()
        if len(differences) < 8:
            continue
        observed_sd = differences.std(ddof=1)
        fitted_sd = np.hypot(estimates.get(f"lab_sd[{study}]", np.nan), reference_sd)
        if not fitted_sd > 1.25 * observed_sd:
            continue
        degrees_of_freedom = len(differences) - 1
        p_value = stats.chi2.cdf(degrees_of_freedom * (observed_sd / fitted_sd) ** 2, degrees_of_freedom)
        if p_value < 0.005 / len(people.studies):
            findings.append(f"{observed_sd:.3g} in study {study!r}, where the fit implies {fitted_sd:.3g}")
    if not findings:
        return []
    message = (
        f"Local less reference readings have an SD of {'; and of '.join(findings)}. This fit gives every study the "
        "same SD of true values, and puts any wider spread down to lab error, which overcorrects that study. If the "
        "lab's scale may differ, pass lab_bias=True; if its people do, use the Bayesian fit with its default SDs."
    )
    return [AssumptionWarning(message)]
