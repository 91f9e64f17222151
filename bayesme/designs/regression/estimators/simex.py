"""SIMEX, with the non-zero-mean error of Parveen, Moodie and Brenner."""

from collections.abc import Callable, Sequence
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
from bayesme.base.progress import stage
from bayesme.components.measurement.miscount import Miscount, Thinning
from bayesme.components.measurement.normal_error import BerksonError
from bayesme.components.reading.covariate import CovariateReadings
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators.extrapolants import EXTRAPOLANTS, extrapolate
from bayesme.designs.regression.estimators.misclassify import Misreading
from bayesme.designs.regression.estimators.mixed_path import MixedPath
from bayesme.designs.regression.estimators.naive import (
    PARTIAL,
    glm_estimates,
    is_partial,
    sandwich,
    usable_rows,
)
from bayesme.designs.regression.estimators.remeasure import Path, Remeasurement
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.joint.choosing.moments import moment_estimates
from bayesme.workflow.fits.estimates import Estimation
from bayesme.workflow.fits.frequentist import FrequentistResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_ERROR = np.array([-1.0])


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


def _at_no_error(kind: str, lambdas: Array, estimates: Array) -> tuple[Array, Array, Array]:
    """For all parameters: the estimates, their derivatives as (lambdas, parameters), and which fell back."""
    values, slopes, fell_back = zip(*(extrapolate(kind, lambdas, own, _NO_ERROR) for own in estimates.T), strict=True)
    return np.concatenate(values), np.concatenate(slopes).T, np.array(fell_back)


def _jackknife(along: Callable[[Array], Array], path: Path, lambdas: Array) -> Array:
    """Stefanski and Cook's: the model's covariance less that between replicates, extrapolated by a quadratic."""
    deviations = along(np.nan_to_num(path.replicates - path.estimates))
    between = np.einsum("rla,rlb->lab", deviations, deviations) / (len(deviations) - 1)
    weights = extrapolate("quadratic" if len(lambdas) > 2 else "linear", lambdas, lambdas, _NO_ERROR)[1][0]
    return np.tensordot(weights, path.model_covariance - between, 1)


def _bootstrap(
    rows: Remeasurement, lambdas: Array, kind: str, replicates: int, resamples: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """The covariance over resampled rows, each with the error estimated anew; and how many resamples failed."""
    found = []
    with stage("Bootstrapping", resamples, alone=True) as progress:
        for _ in range(resamples):
            path = rows.resample(rng).path(lambdas, replicates, rng)
            # A resample that lost a whole category, or is separated, has no estimate.
            scales = np.diagonal(path.model_covariance[0])
            if np.isfinite(path.estimates).all():
                found.append((_at_no_error(kind, lambdas, path.estimates)[0], scales))
            progress.done += 1
    if len(found) < 10:
        raise ModelError("Nearly every bootstrap resample failed to fit. Use se='sandwich', or a simpler model.")
    estimates, variances = map(np.array, zip(*found, strict=True))
    size = rows.glm.predictors * len(rows.design.names)
    sound = (variances[:, :size] < 1e4 * np.median(variances[:, :size], axis=0)).all(axis=1)
    return np.atleast_2d(np.cov(rows.glm.along_directions(estimates[sound]).T)), resamples - int(sound.sum())


def _assumptions(
    rows: Remeasurement, error_prone: Sequence[CovariateReadings], se: str, remedy: str
) -> tuple[list[str], list[BayesmeWarning]]:
    notes, cautions = [], list[BayesmeWarning]()
    for name in (own.name for own in error_prone if own.levels is not None and own.learned):
        cautions.append(
            AssumptionWarning(
                f"MC-SIMEX takes the estimated misclassification of {name!r} as known, so its intervals are too "
                "narrow. Those of 'bayes' and 'mle' allow for it."
            )
        )
    for readings in (own for own in rows.readings if own.levels is None):
        if readings.is_censored.any():
            message = (
                f"SIMEX takes no account of the floor, at which {readings.is_censored.sum():,} readings of "
                f"{readings.name!r} lie, so its estimate is biased. The Bayesian fit treats them as censored."
            )
            cautions.append(AssumptionWarning(message))
        learned = [key for key in readings.learned if readings.measurement.parameter(key) not in rows.fixed]
        if learned and se != "bootstrap":
            estimates, degrees = moment_estimates(readings)
            values = " and ".join(f"{key} ({estimates[key]:.4g})" for key in learned)
            text = f"The estimated error {values} of {readings.name!r} is taken as known{remedy}."
            if min(degrees[key] for key in learned) < 50:
                cautions.append(AssumptionWarning(f"{text} It rests on few rows, so these intervals are too narrow."))
            else:
                notes.append(text)
    return notes, cautions


def _misreadings(parts: Assembly, likelihood: Likelihood) -> dict[str, Misreading]:
    """Learned probabilities come from the joint likelihood, which holds however the validated rows were chosen."""
    space, own = likelihood.space, [own for own in parts.error_prone if own.levels is not None]
    learned = any(space[name].prior for readings in own for name in readings.measurement.parameter_names)
    values = maximise(likelihood).values if learned else space.starts
    return {readings.name: Misreading.of(readings, space.names, values) for readings in own}


def fit_simex(
    parts: Assembly,
    likelihood: Likelihood,
    seed: int,
    *,
    lambdas: Sequence[float] | None = None,
    replicates: int = 200,
    extrapolant: str = "quadratic",
    se: str = "jackknife",
    resamples: int | None = None,
) -> Estimation:
    choose("extrapolant", extrapolant, EXTRAPOLANTS)
    choose("kind of standard error", se, ("jackknife", "sandwich", "bootstrap"))
    if resamples is not None and se != "bootstrap":
        raise ModelError("resamples is the size of the bootstrap. Pass se='bootstrap' with it, or leave it out.")
    mixed = bool(parts.structure.effects_on(None))
    if (se != "jackknife" and mixed) or (se == "bootstrap" and (parts.per or parts.used.weights is not None)):
        raise ModelError(f"se={se!r} takes rows as independent units, which these are not. Use se='jackknife'.")
    # A mixed model costs far more to fit.
    lambdas = [0.5, 1, 1.5, 2] if lambdas is None and mixed and extrapolant != "loess" else lambdas
    grid, replicates = _check_lambdas(lambdas, extrapolant), whole_number("replicates", replicates, 2)
    resamples = whole_number("resamples", 200 if resamples is None else resamples, 20)

    rng, space, misread = np.random.default_rng(seed), likelihood.space, _misreadings(parts, likelihood)
    usable, cautions = usable_rows(
        parts, [own.as_read if own.name in misread else own.best for own in parts.joined], "simex"
    )
    outcome = misread.pop(parts.outcome_readings.name) if parts.outcome_readings else None
    check_rank(parts.design.names, parts.design.matrix(parts.design.inputs, parts.design.typical)[:-1, usable].T)
    fixed = {p.name: p.start for p in space.parameters if p.prior is None}
    shared = {name: parts.groups.groups[factor].index for name, factor in parts.per.items()}
    rows = Remeasurement(
        parts.design, parts.design.inputs, parts.glm, parts.joined, parts.frame, fixed, shared, misread, outcome
    )
    rows = rows.take(np.flatnonzero(usable))
    by_groups = MixedPath(parts, space, rows, usable) if mixed else None
    path = (
        by_groups.path(grid, replicates, rng)
        if by_groups
        else rows.path(grid, replicates, rng, influence=se == "sandwich")
    )
    if not np.isfinite(path.estimates).all():
        raise ModelError(
            "SIMEX's regressions did not converge. Look for a value far from the rest, or simplify the model."
        )
    values, slopes, fell_back = _at_no_error(extrapolant, grid, path.estimates)

    failed = {"refits": int(np.isnan(path.replicates[:, :, 0]).sum())}
    if se == "jackknife":
        covariance = _jackknife(np.asarray if mixed else rows.glm.along_directions, path, grid)
    elif path.influence is not None:
        influence = rows.glm.along_directions((slopes[:, :, None] * path.influence).sum(axis=0).T)
        covariance = sandwich(parts, influence, usable)
    else:
        # Fewer replicates within each resample add about 1% to the standard errors, and save most of the time.
        inner = min(replicates, max(25, replicates // 8))
        covariance, failed["bootstrap resamples"] = _bootstrap(rows, grid, extrapolant, inner, resamples, rng)
    estimates = by_groups.estimates(values, covariance) if by_groups else glm_estimates(parts, values, covariance)

    names = np.array(estimates.names)
    size = len(parts.terms.names if mixed else parts.glm.estimated(parts.terms.names))
    notes, doubts = _assumptions(
        rows, parts.error_prone, se, "" if parts.groups.factors else "; se='bootstrap' allows for it"
    )
    notes += [PARTIAL] * is_partial(parts, "simex")
    cautions += doubts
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
        cautions.append(ExtrapolationWarning(f"{message}. Use se='sandwich' or se='bootstrap'."))
    if np.isnan(estimates.values[size:]).any():
        notes.append(f"{names[size]} extrapolates below zero, and has no estimate.")
    heading = (
        f"{'MC-' * bool(misread or outcome)}SIMEX with {len(grid) - 1} lambdas up to {grid[-1]:g}, {replicates:,} "
        f"replicates and the {extrapolant} extrapolant; {se} standard errors; seed {seed}."
    )
    extras = {"path": pd.DataFrame(path.estimates, grid, names), "extrapolant": extrapolant}
    return Estimation(estimates, [heading, *notes], cautions, extras)
