"""The statistics, the advice and the plots with which a model's fits are checked."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import row_means
from bayesme.building.model import BuiltModel
from bayesme.workflow.checks.capture import capture_statistics
from bayesme.workflow.checks.exposure import exposure_statistics
from bayesme.workflow.checks.labs import lab_statistics, mean_readings
from bayesme.workflow.checks.pools import pool_statistics
from bayesme.workflow.checks.regression_statistics import in_true_units, regression_statistics, survival_checks
from bayesme.workflow.checks.statistics import PredictiveChecks
from bayesme.workflow.checks.testing import testing_statistics
from bayesme.workflow.study_plots import plot_extrapolation, plot_labs, plot_size
from bayesme.workflow.survival.plots import with_survival


def _response(model: BuiltModel) -> str:
    """Return what a prediction is, as the label of an axis."""
    spec = model.spec
    name = spec.outcome.name
    if spec.capture is not None:
        return "Chance of capture on one occasion"
    if spec.matched_set_column is not None:
        return f"Odds of {name}, against the average person's"
    if model.family.link == "logit":
        return f"Probability of {name}"
    return f"Mean of {name}" if spec.pooling is None else f"Mean of {name}, in a person"


def _as_read(model: BuiltModel) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return each row's best reading of the true values that are numbers, and its label of those that are not."""
    if model.spec.pooling is not None:
        members = model.members
        by_pool = members.as_read if members.is_exposure else row_means(members.readings.raw)
        return {members.readings.name: by_pool[model.pools.pool]}, {}
    if model.spec.capture is not None:
        typical = model.animals.typical
        filled = model.occasion_terms.typical
    else:
        typical = {readings.name: model.in_rows(readings.name, readings.typical) for readings in model.unit_readings}
        filled = model.design_matrix.typical
    numbers = {}
    labels = {}
    for index, readings in enumerate(model.readings):
        if readings.levels is None:
            numbers[readings.name] = typical[readings.name]
        else:
            labels[readings.name] = readings.levels[filled[index].astype(int)]
    return numbers, labels


def _shared(model: BuiltModel) -> PredictiveChecks:
    """Return what every model has: the rows along which curves are drawn, and what was read of each true value."""
    formula = model.spec.formula
    numbers, labels = _as_read(model)
    # Without its ids, a row is predicted for the average over groups.
    ids = [name for name in model.groups.ids if name not in formula.all_covariates]
    frame = model.frame.assign(**numbers, **labels).drop(columns=ids)
    covariates = [name for name in formula.all_covariates if name in frame]
    if (frequencies := model.data.frequencies) is not None:
        numbers = {name: values[frequencies.first] for name, values in numbers.items()}
    return PredictiveChecks(
        frame=frame,
        covariates=sorted(covariates, key=lambda name: name not in numbers),
        response=_response(model),
        readings=numbers,
        categories={*formula.declared, *labels},
    )


def _of_capture(model: BuiltModel, checks: PredictiveChecks) -> PredictiveChecks:
    remedy = "For {}, look for wild readings; then try 'smooth' or 'lognormal' in latent=."
    # Every true value is listed, even one that the formula leaves out.
    covariates = dict.fromkeys([*checks.readings, *model.occasion_terms.levels, *checks.covariates])
    return replace(
        checks,
        covariates=list(covariates),
        statistics=partial(capture_statistics, model),
        advice="Try time=True or behaviour=True. If captures vary more between animals than the model allows, N is too "
        "low: add a covariate, or pass heterogeneity='normal'.",
        plots={"N": partial(plot_size, model.totals)},
        first_plot="N",
        remedies={f"{name}, ": remedy.format(name) for name in checks.readings},
    )


def _of_pools(model: BuiltModel, checks: PredictiveChecks) -> PredictiveChecks:
    if model.members.is_exposure:
        statistics = partial(exposure_statistics, model.case_control, model.members)
        advice = "Try another distribution in latent=, or allow for assay or processing error."
    else:
        statistics = partial(pool_statistics, model)
        advice = "Try another family or more terms, or allow for assay or processing error."
    return replace(checks, statistics=statistics, advice=advice)


def _of_labs(model: BuiltModel, checks: PredictiveChecks) -> PredictiveChecks:
    return replace(
        checks,
        statistics=partial(lab_statistics, model),
        advice="If the labs disagree, try lab_bias=True; for skewed readings, latent='smooth'; for curvature, cuts= "
        "or a spline.",
        plots={"labs": partial(plot_labs, model)} if model.people.is_reassayed.any() else {},
    )


def _of_regression(model: BuiltModel, checks: PredictiveChecks) -> PredictiveChecks:
    return replace(
        checks,
        statistics=partial(regression_statistics, model),
        advice="For the outcome, try another family or more terms; for the readings, latent= or another error model.",
        method_plots={"simex": {"extrapolation": plot_extrapolation}},
    )


def predictive_checks(model: BuiltModel | None) -> PredictiveChecks:
    if model is None:
        return PredictiveChecks()
    checks = _shared(model)
    if model.spec.capture is not None:
        return _of_capture(model, checks)
    if model.spec.pooling is not None:
        return _of_pools(model, checks)
    checks = replace(checks, options={"true": True})
    if model.spec.testing is not None:
        advice = "Try more terms or a group effect; or if large pools are too seldom positive, a lower sensitivity."
        return replace(checks, statistics=partial(testing_statistics, model), advice=advice)
    if model.is_plain_regression:
        checks = _of_regression(model, checks)
        read = partial(in_true_units, model)
    else:
        checks = _of_labs(model, checks)
        read = partial(mean_readings, model)
    if model.survival is None:
        return checks
    return with_survival(checks, survival_checks(model, np.arange(len(model.frame))), read)
