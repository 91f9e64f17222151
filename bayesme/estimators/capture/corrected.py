"""The conditional scores and the refined regression calibration of Stoklosa, Lee and Hwang (2019)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, gammaln

from bayesme.base.arguments import choose, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning
from bayesme.building.model import BuiltModel
from bayesme.estimators.capture.equations import Contributions, Equations, estimate
from bayesme.estimators.capture.huggins import Huggins, complete_cases, weighting
from bayesme.estimators.capture.replicates import Replicates, replicates_of
from bayesme.estimators.capture.unmeasured import ScoreTerms, Share, imputed_terms
from bayesme.estimators.estimates import Estimates, Estimation


def unsuitable(model: BuiltModel) -> str | None:
    """Return why these methods do not apply, if they do not."""
    terms = model.occasion_terms
    if not terms.latent:
        return "it corrects for the error of one covariate. With none, use 'naive'"
    if len(terms.latent) > 1:
        return "it corrects for the error of one covariate, and errors= names several"
    if terms.varying or terms.behaviour:
        return "it needs a capture probability that is the same on every occasion, with no time or behaviour effect"
    if not terms.linear:
        return f"it needs {terms.latent[0]!r} to enter linearly"
    return None


def _error_variance(model: BuiltModel, readings: Replicates) -> tuple[float, Array]:
    """Return what multiplies the readings' variances, and each animal's influence on it.

    If it is estimated, it is the pooled variance within animals.
    """
    no_influence = np.zeros(readings.animals)
    if not readings.learned:
        return 1.0, no_influence
    error_sd = model.space[f"error_sd[{readings.name}]"]
    if error_sd.prior is None:
        return error_sd.start**2, no_influence
    degrees = readings.summary["degrees"]
    squares = readings.summary["squares"]
    variance = squares.sum() / degrees.sum()
    return float(variance), (squares - degrees * variance) / degrees.sum()


def _line(design: Array, coefficients: Array) -> Array:
    """Return (2, rows): the intercept and the slope of the log odds, as a line in the true value.

    `design` is (rows, 2, columns and the offset), and holds each column's intercept and slope.
    """
    return (design @ np.r_[coefficients, 1]).T


def _columns_at(design: Array, true_values: Array) -> Array:
    """Return (rows, columns): the design matrix at these true values. `design` is as for `_line`."""
    return design[:, 0, :-1] + design[:, 1, :-1] * true_values[:, None]


def _conditional_score(model: BuiltModel, terms: ScoreTerms) -> Contributions:
    """Return the conditional score, whose last parameter multiplies the readings' error variances.

    Given reading + captures * slope * error variance, the number of captures is free of the true value.
    """
    design = model.occasion_terms.design[terms.source, 0]
    captures = model.animals.counts[terms.source]
    animals = len(model.animals.counts)
    occasions = model.occasion_terms.occasions
    # The numbers of captures that an animal which was seen can have.
    k = np.arange(1, occasions + 1)[:, None]
    log_binomial = gammaln(occasions + 1) - gammaln(k + 1) - gammaln(occasions - k + 1)

    def contributions(values: Array) -> tuple[Array, Array]:
        intercept, slope = _line(design, values[:-1])
        variance = terms.variance * values[-1]
        sufficient = terms.value + captures * slope * variance
        log_masses = log_binomial + k * (intercept + slope * sufficient) - k**2 * (slope**2 * variance / 2)
        largest = log_masses.max(axis=0)
        masses = np.exp(log_masses - largest)
        total = masses.sum(axis=0)
        residuals = terms.weight * (captures - k[:, 0] @ masses / total)
        scores = _columns_at(design, sufficient).T * residuals
        stands_for = terms.weight * (1 + np.exp(-largest) / total)
        scores_by_animal = np.column_stack([np.bincount(terms.owner, score, animals) for score in scores])
        return scores_by_animal, np.bincount(terms.owner, stands_for, animals)

    return contributions


def _sign_warnings(name: str, estimates: Estimates, naive: Array) -> list[BayesmeWarning]:
    """Return a warning if the coefficient `name` is clearly on the other side of zero from its naive estimate."""
    if name not in estimates.names:
        return []
    i = estimates.names.index(name)
    corrected = estimates.values[i]
    sd = np.sqrt(estimates.covariance[i, i])
    if corrected * naive[i] < 0 and abs(corrected - naive[i]) > sd:
        message = (
            f"The only root found gives {name!r} the opposite sign to its naive estimate, which no "
            "correction for noise should. The error is too large for this method: do not use these estimates."
        )
        return [ConvergenceWarning(message)]
    return []


def _with_error_sd(estimates: Estimates, name: str, variance: float, influence: Array) -> Estimates:
    """Return the estimates and then the error's SD, from its `variance` and each animal's `influence` on that."""
    names = [*estimates.names, f"error_sd[{name}]"]
    values = np.r_[estimates.values, np.sqrt(variance)]
    factor = estimates.covariance if estimates.factor is None else estimates.factor
    standard_error = np.sqrt(influence @ influence / (4 * variance))
    return replace(Estimates.along(names, values, block_diag(factor, standard_error)), totals=estimates.totals)


def _fit(
    model: BuiltModel,
    method: str,
    contributions: Contributions,
    share: Share,
    interval: str,
    note: str,
    other_nuisance: tuple[Array, Array] | None = None,
) -> Estimation:
    """Solve a method's equations, starting from around the naive estimate.

    `other_nuisance` holds any nuisance parameters before the error variance, and each animal's influence on them.
    """
    readings = replicates_of(model)
    huggins = Huggins(model)
    variance, on_variance = _error_variance(model, readings)
    others, on_others = other_nuisance or (np.zeros(0), np.zeros((readings.animals, 0)))
    equations = Equations(
        contributions,
        share,
        imputed=method == "mics",
        nuisance=np.r_[others, variance],
        nuisance_influence=np.column_stack([on_others, on_variance]),
        free=huggins.free,
        directions=huggins.directions,
        correlated=method == "rrc",
    )
    naive = huggins.equations(share).root(huggins.start)
    if naive is None:
        naive = huggins.start
    starts = [huggins.start + times * (naive - huggins.start) for times in (1, 0, 2, 4, -2)]
    solved = estimate(model, equations, starts, interval)

    estimates = solved.estimates
    cautions = [*share.cautions, *solved.warnings, *_sign_warnings(readings.name, estimates, naive[huggins.free])]
    if on_variance.any():
        estimates = _with_error_sd(estimates, readings.name, variance, on_variance)
    return Estimation(estimates, [f"{note} Sandwich standard errors.", *solved.notes], cautions)


def _each_reading(readings: Replicates) -> ScoreTerms:
    """Return a term for each reading, weighted so that an animal's score is the mean over its readings."""
    weight = 1 / readings.count[readings.animal]
    return ScoreTerms(readings.animal, readings.animal, readings.value, readings.variance, weight)


def fit_cs(model: BuiltModel, seed: int, *, interval: str = "lognormal") -> Estimation:
    readings = replicates_of(model)
    score = _conditional_score(model, _each_reading(readings))
    note = "The conditional score, averaged over each animal's readings."
    return _fit(model, "cs", score, complete_cases(model, "cs"), interval, note)


def fit_cs1(model: BuiltModel, seed: int, *, interval: str = "lognormal") -> Estimation:
    readings = replicates_of(model)
    is_first = readings.turn == 0
    score = _conditional_score(model, replace(_each_reading(readings), weight=is_first.astype(float)))
    note = "The conditional score, on each animal's first reading."
    return _fit(model, "cs1", score, complete_cases(model, "cs1"), interval, note)


def fit_ncs(model: BuiltModel, seed: int, *, interval: str = "lognormal") -> Estimation:
    readings = replicates_of(model)
    score = _conditional_score(model, replace(_each_reading(readings), value=readings.mean[readings.animal]))
    note = "The conditional score on the mean reading, taken to be as noisy as a single one, which overcorrects."
    return _fit(model, "ncs", score, complete_cases(model, "ncs"), interval, note)


def fit_ipwcs(
    model: BuiltModel, seed: int, *, share: str = "cells", cells: Any = None, interval: str = "lognormal"
) -> Estimation:
    readings = replicates_of(model)
    score = _conditional_score(model, _each_reading(readings))
    note = "The conditional score, each measured animal weighted by one over its chance of being measured."
    return _fit(model, "ipwcs", score, weighting(model, share, cells), interval, note)


def fit_mics(
    model: BuiltModel,
    seed: int,
    *,
    impute: str = "score",
    imputations: int = 200,
    cells: Any = None,
    interval: str = "lognormal",
) -> Estimation:
    choose("value of impute", impute, ("score", "readings"))
    readings = replicates_of(model)
    share = weighting(model, None, cells)
    assert share.cell is not None
    count = whole_number("imputations", imputations, 1)
    imputed = imputed_terms(readings, share.cell, impute, count, np.random.default_rng(seed))
    score = _conditional_score(model, _each_reading(readings).join(imputed))
    note = (
        f"The conditional score, with an unmeasured animal's {impute} imputed {imputations} times from like animals; "
        f"seed {seed}."
    )
    return _fit(model, "mics", score, share, interval, note)


def _calibrated_score(model: BuiltModel, readings: Replicates) -> Contributions:
    """Return the score of refined regression calibration.

    Its last three parameters are the mean and the variance of the animals' mean readings, and the error variance.
    """
    design = model.occasion_terms.design[:, 0]
    captures = model.animals.counts
    occasions = model.occasion_terms.occasions
    measured = readings.count > 0
    mean_reading = np.nan_to_num(readings.mean)
    relative_noise = readings.total(readings.variance) / readings.count.clip(1) ** 2

    def contributions(values: Array) -> tuple[Array, Array]:
        intercept, slope = _line(design, values[:-3])
        centre, total_variance, error_variance = values[-3:]
        noise = error_variance * relative_noise
        true_variance = max(total_variance - error_variance * relative_noise[measured].mean(), 1e-12 * total_variance)
        reliability = true_variance / (true_variance + noise)
        calibrated = centre + reliability * (mean_reading - centre)
        # The probit approximation to a logistic curve that is averaged over the true value.
        log_odds = (intercept + slope * calibrated) / np.sqrt(1 + 0.346 * slope**2 * reliability * noise)
        seen = -np.expm1(-occasions * np.logaddexp(0, log_odds))
        residuals = captures - occasions * expit(log_odds) / seen
        scores = _columns_at(design, calibrated) * (residuals * measured)[:, None]
        stands_for = captures / occasions / expit(intercept + slope * mean_reading + slope**2 * noise / 2)
        return scores, np.where(measured, stands_for, 0)

    return contributions


def _moments_of_means(readings: Replicates) -> tuple[Array, Array]:
    """Return the mean and the variance of the animals' mean readings, and the influence on them, as (animals, 2)."""
    measured = readings.count > 0
    centre = readings.mean[measured].mean()
    deviations = np.nan_to_num(readings.mean) - centre
    variance = (deviations**2)[measured].mean()
    influence = np.column_stack([deviations, deviations**2 - variance]) * measured[:, None] / measured.sum()
    return np.array([centre, variance]), influence


def fit_rrc(model: BuiltModel, seed: int, *, interval: str = "lognormal") -> Estimation:
    readings = replicates_of(model)
    score = _calibrated_score(model, readings)
    note = "Refined regression calibration."
    return _fit(model, "rrc", score, complete_cases(model, "rrc"), interval, note, _moments_of_means(readings))
