"""SIMEX, with the non-zero-mean error of Parveen, Moodie and Brenner."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.readings import CovariateReadings
from bayesme.designs.regression.assembly import Assembly
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.regression.extrapolants import EXTRAPOLANTS, at_no_error, extrapolate
from bayesme.estimators.regression.learned_error import added_influence, learned_settings
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.mixed_path import MixedPath
from bayesme.estimators.regression.naive import (
    PARTIAL,
    glm_estimates,
    independent_influences,
    is_partial,
    sandwich,
    usable_rows,
    with_degrees,
)
from bayesme.estimators.regression.remeasure import Remeasurement
from bayesme.estimators.regression.simex_variance import (
    bootstrap,
    choose_se,
    jackknife,
    leverage_factors,
    satterthwaite_degrees,
)
from bayesme.inference.optimisation.maximum import Maximum, maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.measurement.normal_error import BerksonError
from bayesme.workflow.fits.frequentist import FrequentistResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Replicates in the runs that find the estimate's derivative in a learned error. A mixed model's cost more.
_SHORT_RUN, _SHORT_MIXED_RUN = 25, 4


def unsuitable(parts: Assembly, space: ParameterSpace) -> str | None:
    """Return why SIMEX is undefined for this model, if it is."""
    if (last := parts.outcome_readings) is not None and (last.levels is None or parts.groups.factors):
        return "it corrects an outcome only if that is misclassified, and there are no groups"
    if any(own.measurement.censors for own in parts.readings):
        return "SIMEX cannot add error to a reading that is below a detection limit"
    shifts = [
        name for own in parts.readings if own.depends and own.levels is None for name in own.measurement.shift_names
    ]
    if fixed := [name for name in shifts if space[name].prior is None]:
        return f"it estimates {listing(fixed)} itself. Give the known shifts as a column, in mean="
    if parts.structure.effects_on(None) and parts.joint.by_groups.is_crossed:
        return "it does not support crossed groups, such as those of {!r} and {!r}".format(
            *parts.joint.by_groups.crossed_pair
        )
    for rough in parts.moments:
        readings, measurement = rough.readings, rough.readings.measurement
        if isinstance(measurement, BerksonError | Thinning):
            return (
                "SIMEX is undefined unless the error is added to the true value independently of it, and the "
                f"{type(readings.error).__name__} error of {readings.name!r} is not"
            )
        if unknown := [parameter.name for parameter in rough.errors if parameter.prior_only]:
            return f"SIMEX is undefined when {listing(unknown)} has only a prior. Fix it at a number, and try several"
        if isinstance(measurement, Miscount):
            try:
                has_mean = all(
                    np.isfinite(distributions.evaluate("mean", measurement.distribution, rough.settings)).flat
                )
            except Exception:  # PyMC says "no mean" with several unrelated exception types.
                has_mean = False
            if not has_mean:
                return f"SIMEX needs the mean of the error, and PyMC gives none for this {measurement.distribution}"
    return None


def plot_extrapolation(fit: FrequentistResults) -> "Figure":
    from bayesme.base import figures

    means, extrapolant = fit.estimation.extras["path"], fit.estimation.extras["extrapolant"]
    names, lambdas = fit.named("coefficient"), means.index.to_numpy()
    figure, grid = figures.panels(
        len(names), size=(3.3, 2.5), across=2 if len(names) == 4 else 3, doubtful=fit.doubtful
    )
    points = np.linspace(-1, lambdas[-1], 80)
    for axes, name in zip(grid, names, strict=True):
        path = means[name].to_numpy()
        curve = extrapolate(extrapolant, lambdas, path, points)[0]
        axes.plot(
            points,
            curve,
            color=figures.GREY,
            linestyle="--",
            linewidth=1,
            label=f"{extrapolant} extrapolant",
        )
        axes.plot(lambdas, path, "o", color=figures.BLUE, markersize=3.5, label="mean with added error")
        axes.plot(-1, curve[0], "D", color=figures.ORANGE, label="SIMEX estimate")
        axes.set_xlabel("Added error variance, λ")
        axes.set_ylabel(figures.literal(name))
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(grid[:3]),
        frameon=False,
    )
    return figure


def _check_lambdas(lambdas: Any, extrapolant: str) -> Array:
    if lambdas is None:
        return np.arange(17) / 8
    if not (np.iterable(lambdas) and all(is_number(value) and value >= 0 for value in lambdas)):
        raise ModelError(
            f"lambdas must be a list of numbers, none negative, such as [0.5, 1, 1.5, 2]; not {lambdas!r}."
        )
    values = np.unique([0.0, *lambdas])
    if len(values) < EXTRAPOLANTS[extrapolant]:
        raise ModelError(
            f"The {extrapolant} extrapolant needs at least {EXTRAPOLANTS[extrapolant] - 1} lambdas above 0."
        )
    return values


def _assumptions(rows: Remeasurement, error_prone: Sequence[CovariateReadings], se: str) -> list[BayesmeWarning]:
    cautions = list[BayesmeWarning]()
    for readings in error_prone:
        if readings.levels is not None and readings.learned and se == "bootstrap":
            message = (
                f"The bootstrap takes the estimated misclassification of {readings.name!r} as known, so its intervals "
                "are too narrow. Those of se='sandwich' allow for it."
            )
            cautions.append(AssumptionWarning(message))
    for readings in rows.readings:
        if readings.levels is None and readings.is_censored.any():
            message = (
                f"SIMEX takes no account of the floor, at which {readings.is_censored.sum():,} readings of "
                f"{readings.name!r} lie, so its estimate is biased. The Bayesian fit treats them as censored."
            )
            cautions.append(AssumptionWarning(message))
    return cautions


def _joint_maximum(parts: Assembly, likelihood: Likelihood) -> Maximum | None:
    """Return it if any misclassification is learned. It holds however the validated rows were chosen."""
    categories = [readings for readings in parts.error_prone if readings.levels is not None]
    names = [name for readings in categories for name in readings.measurement.parameter_names]
    return maximise(likelihood) if any(likelihood.space[name].prior for name in names) else None


def _remeasurement(parts: Assembly, space: ParameterSpace, maximum: Maximum | None) -> Remeasurement:
    values = space.starts if maximum is None else maximum.values
    categories = [readings for readings in parts.error_prone if readings.levels is not None]
    misread = {readings.name: Misreading.of(readings, space.names, values) for readings in categories}
    outcome = misread.pop(parts.outcome_readings.name) if parts.outcome_readings else None
    fixed = {parameter.name: parameter.start for parameter in space.parameters if parameter.prior is None}
    shared = {name: parts.groups.groups[factor].index for name, factor in parts.per.items()}
    return Remeasurement(
        parts.design, parts.design.inputs, parts.glm, parts.joined, parts.frame, fixed, shared, misread, outcome
    )


def fit_simex(
    parts: Assembly,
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
    se, mixed = choose_se(parts, se), bool(parts.structure.effects_on(None))
    if resamples is not None and se != "bootstrap":
        raise ModelError("resamples is the size of the bootstrap. Pass se='bootstrap' with it, or leave it out.")
    # A mixed model costs far more to fit.
    lambdas = [0.5, 1, 1.5, 2] if lambdas is None and mixed and extrapolant != "loess" else lambdas
    grid, replicates = _check_lambdas(lambdas, extrapolant), whole_number("replicates", replicates, 2)
    resamples = whole_number("resamples", 200 if resamples is None else resamples, 20)

    rng, space, maximum = np.random.default_rng(seed), likelihood.space, _joint_maximum(parts, likelihood)
    every_row = _remeasurement(parts, space, maximum)
    as_read = [readings.best if readings.levels is None else readings.as_read for readings in parts.joined]
    usable, cautions = usable_rows(parts, as_read, "simex")
    check_rank(parts.design.names, parts.design.matrix(parts.design.inputs, parts.design.typical)[:-1, usable].T)

    def simulation(remeasurement: Remeasurement) -> MixedPath | Remeasurement:
        taken = remeasurement.take(np.flatnonzero(usable))
        return MixedPath(parts, space, taken, usable) if mixed else taken

    rows, main = every_row.take(np.flatnonzero(usable)), simulation(every_row)
    path = main.path(grid, replicates, rng, influence=se == "sandwich")
    if not np.isfinite(path.estimates).all():
        raise ModelError(
            "SIMEX's regressions did not converge. Look for a value far from the rest, or simplify the model."
        )
    values, slopes, fell_back = at_no_error(extrapolant, grid, path.estimates)

    def short_run(remeasurement: Remeasurement) -> Array:
        count = _SHORT_MIXED_RUN if mixed and not every_row.misread else _SHORT_RUN
        short = simulation(remeasurement).path(grid, min(replicates, count), np.random.default_rng([seed, 1]))
        return (slopes * short.estimates).sum(axis=0)

    failed = {"refits": int(np.isnan(path.replicates[:, :, 0]).sum())}
    along = np.asarray if mixed else rows.glm.along_directions
    influence = np.zeros((len(usable), len(values)))
    if se != "bootstrap" and (settings := learned_settings(parts, every_row, space, maximum)):
        influence = added_influence(settings, every_row, short_run)
    if se == "bootstrap":
        # Fewer replicates within each resample add about 1% to the standard errors, and save most of the time.
        inner = min(replicates, max(25, replicates // 8))
        covariance, failed["bootstrap resamples"] = bootstrap(rows, grid, extrapolant, inner, resamples, rng)
    elif path.influence is None:
        covariance = jackknife(along, path, grid) + along(influence).T @ along(influence)
    else:
        direct = (slopes[:, :, None] * path.influence).sum(axis=0).T
        if mixed:
            influence[: len(usable)] += direct
        else:
            influence[np.flatnonzero(usable)] += direct * leverage_factors(rows, path.estimates[0])[:, None]
        covariance = sandwich(parts, along(influence))
    estimates = (
        main.estimates(values, covariance) if isinstance(main, MixedPath) else glm_estimates(parts, values, covariance)
    )
    if se == "sandwich":
        degrees = satterthwaite_degrees(independent_influences(parts, influence)).tolist()
        estimates = with_degrees(
            parts, replace(estimates, degrees_by_name=dict(zip(estimates.names, degrees, strict=True)))
        )

    names = np.array(estimates.names)
    size = len(parts.terms.names if mixed else parts.glm.estimated(parts.terms.names))
    notes = [PARTIAL] if is_partial(parts, "simex") else []
    cautions += _assumptions(rows, parts.error_prone, se)
    cautions += [
        ConvergenceWarning(f"{count:,} of SIMEX's {what} failed, and were left out.")
        for what, count in failed.items()
        if count
    ]
    if fell_back[:size].any():
        message = f"The nonlinear extrapolant does not fit {listing(names[:size][fell_back[:size]].tolist())}"
        cautions.append(ExtrapolationWarning(f"{message}; a quadratic was used there. See fit.plot('extrapolation')."))
    if (lacking := np.isnan(np.diag(estimates.covariance))[:size]).any():
        message = f"The jackknife variance of {listing(names[:size][lacking].tolist())} extrapolates below zero"
        cautions.append(ExtrapolationWarning(f"{message}. Use se='sandwich'."))
    if np.isnan(estimates.values[size:]).any():
        notes.append(f"{names[size]} extrapolates below zero, and has no estimate.")
    method = "MC-SIMEX" if rows.misread or rows.outcome else "SIMEX"
    heading = (
        f"{method} with {len(grid) - 1} lambdas up to {grid[-1]:g}, {replicates:,} "
        f"replicates and the {extrapolant} extrapolant; {se} standard errors; seed {seed}."
    )
    extras = {"path": pd.DataFrame(path.estimates, grid, names), "extrapolant": extrapolant}
    return Estimation(estimates, [heading, *notes], cautions, extras)
