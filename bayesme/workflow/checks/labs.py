"""How a calibration study is drawn and checked."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.building.model import BuiltModel
from bayesme.building.units.people import People
from bayesme.model.error_models.labs import REFERENCE
from bayesme.workflow.checks.misfit import Misfit
from bayesme.workflow.checks.regression_statistics import survival_checks
from bayesme.workflow.checks.statistics import shape

if TYPE_CHECKING:
    pass


def _column_names(model: BuiltModel) -> tuple[str, str, str | None]:
    """Return the names of the outcome, the local readings and the reference readings."""
    ((exposure, error),) = model.errors.items()
    return model.spec.outcome.name, exposure, getattr(error, "reference", None)


def lab_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    people, columns = model.people, model.covariates.values
    outcome, exposure, reference = _column_names(model)
    own = {name: x if x.ndim == 1 else x[people.unit, people.groups.place] for name, x in observed.items()}
    y, local = own[outcome], own[exposure]
    again = own[reference] if reference is not None else np.full(len(y), np.nan)
    left = residuals(row_means(np.column_stack([local, again])), columns)
    found = shape(f"{exposure}, residual", left)
    if model.survival is None:
        found[f"{outcome}: slope in {exposure}"] = correlation(y, left)
        found[f"{outcome}: curvature in {exposure}"] = correlation(y, residuals(left**2, left))
    if people.both.sum() >= 5:
        gaps, levels, within = local - again, local + again, people.in_study * people.both[:, None]
        counts = within.sum(axis=0).clip(1)
        label = "local less reference"
        found |= {key: value for key, value in shape(label, gaps).items() if "skew" not in key}
        found[f"{label}: shifts of the labs"] = float(
            np.sqrt(((np.nan_to_num(gaps) @ within) ** 2 / counts).sum() / counts.sum())
        )
        centred = [np.nan_to_num(x) - people.in_study @ (np.nan_to_num(x) @ within / counts) for x in (gaps, levels)]
        trends = (centred[0] * centred[1]) @ within / np.sqrt(centred[1] ** 2 @ within).clip(1e-300)
        found[f"{label}: slopes of the labs"] = float(np.sqrt((trends**2).sum() / counts.sum()))
        found[f"{label}: spread against level"] = correlation(np.abs(gaps), levels)
    return found


def mean_readings(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, Array]:
    _, exposure, reference = _column_names(model)
    return {exposure: row_means(np.column_stack([observed[name] for name in (exposure, reference) if name]))}


def lab_survival_misfits(model: BuiltModel, rows: Array) -> list[Misfit]:
    name = model.study_terms.exposure
    straight = [name] if model.dependence[name].linear and name in model.spec.formula.covariates else []
    return [*survival_checks(model, rows).misfits(lambda sample: {name: row_means(sample.readings[name])}, straight)]


def inflated_errors(people: People, estimates: pd.Series) -> list[BayesmeWarning]:
    """Where the studies share one SD of true values, one with more varied people is taken to have a noisier lab."""
    found = []
    for j, study in enumerate(people.studies):
        gaps = np.diff(people.reassays(j)).ravel()
        fitted = np.hypot(*(estimates.get(f"lab_sd[{lab}]", np.nan) for lab in (study, REFERENCE)))
        if len(gaps) < 8 or not fitted > 1.25 * (seen := gaps.std(ddof=1)):
            continue
        if stats.chi2.cdf((len(gaps) - 1) * (seen / fitted) ** 2, len(gaps) - 1) < 0.005 / len(people.studies):
            found.append(f"{seen:.3g} in study {study!r}, where the fit implies {fitted:.3g}")
    message = (
        f"Local less reference readings have an SD of {'; and of '.join(found)}. This fit gives every study the "
        "same SD of true values, and puts any wider spread down to lab error, which overcorrects that study. If the "
        "lab's scale may differ, pass lab_bias=True; if its people do, use the Bayesian fit with its default SDs."
    )
    return [AssumptionWarning(message)] if found else []
