"""SIMEX, with the non-zero-mean error of Parveen, Moodie and Brenner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, is_number, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import (
    AssumptionWarning,
    BayesmeWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    ModelError,
    listing,
)
from bayesme.base.linear import check_rank
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.estimators.regression.extrapolants import EXTRAPOLANTS, at_no_error
from bayesme.estimators.regression.learned_error import added_influence, learned_settings
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.mixed_path import MixedPath
from bayesme.estimators.regression.naive import (
    PARTIAL,
    glm_estimates,
    independent_influences,
    is_partial,
    misclassified,
    sandwich,
    usable_rows,
    with_degrees,
)
from bayesme.estimators.regression.remeasure import Path, Remeasurement
from bayesme.estimators.regression.simex_variance import (
    bootstrap,
    choose_se,
    jackknife,
    leverage_factors,
    satterthwaite_degrees,
)
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.measurement.correlation import ErrorCorrelation
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.measurement.normal_error import BerksonError
from bayesme.model.spec import CorrelationSpec

# Replicates in the runs that find the estimate's derivative in a learned error. A mixed model's cost more.
_SHORT_RUN = 25
_SHORT_MIXED_RUN = 4


def _has_mean(miscount: Miscount, settings: Any) -> bool:
    try:
        return bool(np.isfinite(distributions.evaluate("mean", miscount.distribution, settings)).all())
    except Exception:  # PyMC says "no mean" with several unrelated exception types.
        return False


def _unsuitable_error(moments: MomentEstimates) -> str | None:
    """Return why SIMEX cannot add more of one variable's error, if it cannot."""
    readings = moments.readings
    measurement = readings.measurement
    if isinstance(measurement, BerksonError | Thinning):
        return (
            "SIMEX is undefined unless the error is added to the true value independently of it, and the "
            f"{type(readings.error).__name__} error of {readings.name!r} is not"
        )
    prior_only = [parameter.name for parameter in moments.errors if parameter.prior_only]
    if prior_only:
        return f"SIMEX is undefined when {listing(prior_only)} has only a prior. Fix it at a number, and try several"
    if isinstance(measurement, Miscount) and not _has_mean(measurement, moments.settings):
        return f"SIMEX needs the mean of the error, and PyMC gives none for this {measurement.distribution}"
    return None


def _can_correlate(model: BuiltModel, correlation: CorrelationSpec) -> bool:
    first, second = (model.per.get(name) for name in correlation.pair)
    return first == second and not (first and isinstance(correlation.given, str))


def unsuitable(model: BuiltModel, space: ParameterSpace) -> str | None:
    """Return why SIMEX is undefined for this model, if it is."""
    outcome = model.outcome_readings
    if outcome is not None and (outcome.levels is None or model.groups.factors):
        return "it corrects an outcome only if that is misclassified, and there are no groups"
    if model.spec.outcome.family == "ordinal" and (outcome is not None or model.structure.effects_on(None)):
        return "it takes an ordinal outcome only if that is exact, and has no group effects"
    if any(readings.has_given_limit for readings in model.readings):
        return "SIMEX cannot add error to a reading that is beyond a detection limit"
    for each in model.spec.error_correlations:
        if each.given not in (None, 0) and not _can_correlate(model, each):
            return f"it cannot correlate the errors of {listing(each.pair)}, whose true values are for different units"
        if isinstance(each.given, Prior) and space[ErrorCorrelation(*each.pair).name].prior_only:
            return f"the correlation of {listing(each.pair)} has only a prior. Fix it at a number, and try several"
    fixed_shifts: list[str] = []
    for readings in model.readings:
        if readings.depends and readings.levels is None:
            fixed_shifts += [name for name in readings.measurement.shift_names if space[name].prior is None]
    if fixed_shifts:
        return f"it estimates {listing(fixed_shifts)} itself. Give the known shifts as a column, in mean="
    if model.structure.effects_on(None) and model.joint.by_groups.is_crossed:
        first, second = model.joint.by_groups.crossed_pair
        return f"it does not support crossed groups, such as those of {first!r} and {second!r}"
    for moments in model.moments:
        reason = _unsuitable_error(moments)
        if reason is not None:
            return reason
    return None


def _lambda_grid(lambdas: Any, extrapolant: str, is_mixed: bool) -> Array:
    """Return the user's lambdas or else the default ones, in order and starting at zero."""
    if lambdas is None:
        if is_mixed and extrapolant != "loess":
            # A mixed model costs far more to fit.
            return np.arange(5) / 2
        return np.arange(17) / 8
    if not (np.iterable(lambdas) and all(is_number(value) and value >= 0 for value in lambdas)):
        raise ModelError(
            f"lambdas must be a list of numbers, none negative, such as [0.5, 1, 1.5, 2]; not {lambdas!r}."
        )
    grid = np.unique([0.0, *lambdas])
    if len(grid) < EXTRAPOLANTS[extrapolant]:
        raise ModelError(
            f"The {extrapolant} extrapolant needs at least {EXTRAPOLANTS[extrapolant] - 1} lambdas above 0."
        )
    return grid


def _joint_maximum(model: BuiltModel, likelihood: Likelihood) -> Maximum | None:
    """Return the maximum of the joint likelihood, if any misclassification is to be learned.

    Its estimates hold however the validated rows were chosen.
    """
    names = [name for readings in misclassified(model) for name in readings.measurement.parameter_names]
    if any(likelihood.space[name].prior for name in names):
        return maximise(likelihood)
    return None


def _remeasurement(model: BuiltModel, space: ParameterSpace, maximum: Maximum | None) -> Remeasurement:
    values = space.starts if maximum is None else maximum.values
    misread = {readings.name: Misreading.of(readings, space.names, values) for readings in misclassified(model)}
    outcome = misread.pop(model.outcome_readings.name) if model.outcome_readings else None
    fixed = {parameter.name: parameter.start for parameter in space.parameters if parameter.prior is None}
    shared = {name: model.groups.groups[factor].index for name, factor in model.per.items()}
    given: dict[str, Any] = fixed | model.correlation_inputs()
    correlations = {
        correlation.pair: given.get(correlation.name)
        for correlation, each in zip(model.correlations, model.spec.error_correlations, strict=True)
        if _can_correlate(model, each)
    }
    return Remeasurement(
        model.design_matrix,
        model.design_matrix.inputs,
        model.glm,
        model.unit_readings,
        model.frame,
        fixed,
        shared,
        misread,
        outcome,
        correlations,
    )


@dataclass(frozen=True)
class _Simulation:
    """The simulation step for one model, which may be run again with its errors nudged."""

    space: ParameterSpace
    maximum: Maximum | None
    """The maximum of the joint likelihood, if it gave any probability of misclassification."""
    every_row: Remeasurement
    usable: Array
    is_mixed: bool
    lambdas: Array
    replicates: int
    seed: int

    def refitter(self, model: BuiltModel, every_row: Remeasurement) -> MixedPath | Remeasurement:
        """Return what adds error to the usable rows among `every_row`, and refits them."""
        rows = every_row.take(np.flatnonzero(self.usable))
        return MixedPath(model, self.space, rows, self.usable) if self.is_mixed else rows

    def learned_influence(self, model: BuiltModel, weights: Array) -> Array:
        """Return (rows and then outside rows, parameters): the influence that passes through the learned errors.

        `weights` are the derivatives of the extrapolated estimates in the path, as (lambdas, parameters).
        """
        settings = learned_settings(model, self.every_row, self.space, self.maximum)
        if not settings:
            return np.zeros((len(self.usable), weights.shape[1]))
        most_replicates = _SHORT_MIXED_RUN if self.is_mixed and not self.every_row.misread else _SHORT_RUN

        def short_run(every_row: Remeasurement) -> Array:
            rng = np.random.default_rng([self.seed, 1])
            path = self.refitter(model, every_row).path(self.lambdas, min(self.replicates, most_replicates), rng)
            return (weights * path.estimates).sum(axis=0)

        return added_influence(settings, self.every_row, short_run)


def _direct_influence(refitter: MixedPath | Remeasurement, usable: Array, path: Path, weights: Array) -> Array:
    """Return (all rows, parameters): each row's influence through its own part in the regressions."""
    assert path.influence is not None
    extrapolated = (weights[:, :, None] * path.influence).sum(axis=0).T
    if isinstance(refitter, MixedPath):
        return extrapolated
    influence = np.zeros((len(usable), extrapolated.shape[1]))
    influence[usable] = extrapolated * leverage_factors(refitter, path.estimates[0])[:, None]
    return influence


def _with_satterthwaite_degrees(model: BuiltModel, estimates: Estimates, influence: Array) -> Estimates:
    degrees = satterthwaite_degrees(independent_influences(model, influence)).tolist()
    degrees_by_name = dict(zip(estimates.names, degrees, strict=True))
    return with_degrees(model, replace(estimates, degrees_by_name=degrees_by_name))


def _assumption_warnings(model: BuiltModel, rows: Remeasurement, se: str) -> list[BayesmeWarning]:
    cautions: list[BayesmeWarning] = []
    for readings in misclassified(model):
        if readings.learned and se == "bootstrap":
            message = (
                f"The bootstrap takes the estimated misclassification of {readings.name!r} as known, so its intervals "
                "are too narrow. Those of se='sandwich' allow for it."
            )
            cautions.append(AssumptionWarning(message))
    for readings in rows.readings:
        if readings.levels is None and readings.is_censored.any():
            end = "limit" if readings.measurement.censors else "floor"
            message = (
                f"SIMEX takes no account of the {end}, at which {readings.is_censored.sum():,} readings of "
                f"{readings.name!r} lie, so its estimate is biased. The Bayesian fit treats them as censored."
            )
            cautions.append(AssumptionWarning(message))
    return cautions


def _failure_warnings(path: Path, failed_resamples: int) -> list[BayesmeWarning]:
    failures = {"refits": int(np.isnan(path.replicates[:, :, 0]).sum()), "bootstrap resamples": failed_resamples}
    return [
        ConvergenceWarning(f"{count:,} of SIMEX's {what} failed, and were left out.")
        for what, count in failures.items()
        if count
    ]


def _extrapolation_warnings(estimates: Estimates, fell_back: Array, coefficients: int) -> list[BayesmeWarning]:
    """Return warnings about the extrapolation of the `coefficients`, which is how many of the estimates come first."""
    names = np.array(estimates.names)[:coefficients]
    cautions: list[BayesmeWarning] = []
    by_quadratic = names[fell_back[:coefficients]].tolist()
    if by_quadratic:
        message = f"The nonlinear extrapolant does not fit {listing(by_quadratic)}"
        cautions.append(ExtrapolationWarning(f"{message}; a quadratic was used there. See fit.plot('extrapolation')."))
    with_no_variance = names[np.isnan(np.diag(estimates.covariance))[:coefficients]].tolist()
    if with_no_variance:
        message = f"The jackknife variance of {listing(with_no_variance)} extrapolates below zero"
        cautions.append(ExtrapolationWarning(f"{message}. Use se='sandwich'."))
    return cautions


def fit_simex(
    model: BuiltModel,
    likelihood: Likelihood,
    seed: int,
    *,
    lambdas: Sequence[float] | None = None,
    replicates: int = 200,
    extrapolant: str = "quadratic",
    se: str | None = None,
    resamples: int | None = None,
) -> Estimation:
    choose("extrapolant", extrapolant, EXTRAPOLANTS)
    se = choose_se(model, se)
    if resamples is not None and se != "bootstrap":
        raise ModelError("resamples is the size of the bootstrap. Pass se='bootstrap' with it, or leave it out.")
    is_mixed = bool(model.structure.effects_on(None))
    grid = _lambda_grid(lambdas, extrapolant, is_mixed)
    replicates = whole_number("replicates", replicates, 2)
    resamples = whole_number("resamples", 200 if resamples is None else resamples, 20)

    maximum = _joint_maximum(model, likelihood)
    every_row = _remeasurement(model, likelihood.space, maximum)
    as_read = [readings.best if readings.levels is None else readings.as_read for readings in model.unit_readings]
    usable, cautions = usable_rows(model, as_read, "simex")
    check_rank(
        model.design_matrix.names,
        model.design_matrix.matrix(model.design_matrix.inputs, model.design_matrix.typical)[:-1, usable].T,
    )
    rows = every_row.take(np.flatnonzero(usable))

    rng = np.random.default_rng(seed)
    simulation = _Simulation(likelihood.space, maximum, every_row, usable, is_mixed, grid, replicates, seed)
    refitter = simulation.refitter(model, every_row)
    path = refitter.path(grid, replicates, rng, influence=se == "sandwich")
    if not np.isfinite(path.estimates).all():
        raise ModelError(
            "SIMEX's regressions did not converge. Look for a value far from the rest, or simplify the model."
        )
    values, weights, fell_back = at_no_error(extrapolant, grid, path.estimates)

    # A GLM's covariances are along its directions, and a mixed model's are in the parameters themselves.
    along = np.asarray if is_mixed else rows.glm.along_directions
    failed_resamples = 0
    if se == "bootstrap":
        # Fewer replicates within each resample add about 1% to the standard errors, and save most of the time.
        inner_replicates = min(replicates, max(25, replicates // 8))
        covariance, failed_resamples = bootstrap(rows, grid, extrapolant, inner_replicates, resamples, rng)
    elif se == "jackknife":
        through_errors = along(simulation.learned_influence(model, weights))
        covariance = jackknife(along, path, grid) + through_errors.T @ through_errors
    else:
        influence = simulation.learned_influence(model, weights)
        influence[: len(usable)] += _direct_influence(refitter, usable, path, weights)
        covariance = sandwich(model, along(influence))

    if isinstance(refitter, MixedPath):
        estimates = refitter.estimates(values, covariance)
        coefficients = len(model.terms.predictor.names)
    else:
        estimates = glm_estimates(model, values, covariance)
        coefficients = len(model.glm.estimated(model.terms.predictor.names))
    if se == "sandwich":
        estimates = _with_satterthwaite_degrees(model, estimates, influence)

    cautions += _assumption_warnings(model, rows, se)
    cautions += _failure_warnings(path, failed_resamples)
    cautions += _extrapolation_warnings(estimates, fell_back, coefficients)
    method = "MC-SIMEX" if rows.misread or rows.outcome else "SIMEX"
    notes = [
        f"{method} with {len(grid) - 1} lambdas up to {grid[-1]:g}, {replicates:,} "
        f"replicates and the {extrapolant} extrapolant; {se} standard errors; seed {seed}."
    ]
    if len(every_row.correlations) < len(model.correlations):
        notes.append("As published, it takes as independent the errors of true values that are for different units.")
    if is_partial(model, "simex"):
        notes.append(PARTIAL)
    if np.isnan(estimates.values[coefficients:]).any():
        notes.append(f"{estimates.names[coefficients]} extrapolates below zero, and has no estimate.")
    extras = {"path": pd.DataFrame(path.estimates, grid, np.array(estimates.names)), "extrapolant": extrapolant}
    return Estimation(estimates, notes, cautions, extras)
