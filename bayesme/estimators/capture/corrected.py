"""The conditional scores and the refined regression calibration of Stoklosa, Lee and Hwang (2019)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, gammaln

from bayesme.base.arguments import choose, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ConvergenceWarning
from bayesme.designs.capture.animals import Replicates
from bayesme.designs.capture.study import Study
from bayesme.estimators.capture.equations import Equations, estimate
from bayesme.estimators.capture.huggins import Huggins, complete_cases, weighting
from bayesme.estimators.capture.unmeasured import ScoreTerms, Share, imputed_rows
from bayesme.estimators.estimates import Estimates, Estimation

type Contributions = Callable[[Array], tuple[Array, Array]]


def unsuitable(study: Study) -> str | None:
    terms = study.terms
    if len(terms.latent) != 1:
        return "it corrects for the error of one covariate" + (
            ", and errors= names several" if terms.latent else ". With none, use 'naive'"
        )
    if terms.varying or terms.behaviour:
        return "it needs a capture probability that is the same on every occasion, with no time or behaviour effect"
    return None if terms.linear else f"it needs {terms.latent[0]!r} to enter linearly"


def _error_variance(study: Study, readings: Replicates) -> tuple[float, Array]:
    """What multiplies the readings' variances, pooled within animals if it is learned; and each animal's influence."""
    name = f"error_sd[{readings.name}]"
    if not (readings.learned and study.space[name].prior):
        return study.space[name].start ** 2 if readings.learned else 1.0, np.zeros(readings.animals)
    degrees, squares = readings.summary["degrees"], readings.summary["squares"]
    variance = squares.sum() / degrees.sum()
    return float(variance), (squares - degrees * variance) / degrees.sum()


def _conditional_score(study: Study, rows: ScoreTerms) -> Contributions:
    """Given reading + captures * slope * error variance, the number of captures is free of the true value."""
    design, captures, count = (
        study.terms.design[rows.source, 0],
        study.animals.counts[rows.source],
        len(study.animals.counts),
    )
    occasions = study.terms.occasions
    k = np.arange(1, occasions + 1)[:, None]
    log_ways = gammaln(occasions + 1) - gammaln(k + 1) - gammaln(occasions - k + 1)

    def terms(values: Array) -> tuple[Array, Array]:
        (level, slope), variance = (design @ np.r_[values[:-1], 1]).T, rows.variance * values[-1]
        sufficient = rows.value + captures * slope * variance
        logs = log_ways + k * (level + slope * sufficient) - k**2 * (slope**2 * variance / 2)
        top = logs.max(axis=0)
        masses = np.exp(logs - top)
        total = masses.sum(axis=0)
        residuals = rows.weight * (captures - k[:, 0] @ masses / total)
        scores = (design[:, 0, :-1] + design[:, 1, :-1] * sufficient[:, None]).T * residuals
        shares = rows.weight * (1 + np.exp(-top) / total)
        return np.column_stack([np.bincount(rows.owner, score, count) for score in scores]), np.bincount(
            rows.owner, shares, count
        )

    return terms


def _fit(
    study: Study,
    method: str,
    terms: Contributions,
    share: Share,
    interval: str,
    note: str,
    more: tuple[Array, Array] | None = None,
) -> Estimation:
    """`more` is nuisance parameters beside the error variance, which comes last, and their influence."""
    (readings,), huggins = study.animals.readings, Huggins(study)
    variance, on_variance = _error_variance(study, readings)
    others, influence = more or (np.zeros(0), np.zeros((readings.animals, 0)))
    equations = Equations(
        terms,
        share,
        method == "mics",
        np.r_[others, variance],
        np.column_stack([influence, on_variance]),
        huggins.free,
        huggins.steps,
        correlated=method == "rrc",
    )
    naive = huggins.equations(share).root(huggins.start)
    naive = huggins.start if naive is None else naive
    starts = [huggins.start + times * (naive - huggins.start) for times in (1, 0, 2, 4, -2)]
    estimates, cautions, notes = estimate(study, equations, starts, interval)
    if readings.name in estimates.names:
        own = estimates.names.index(readings.name)
        before, sd = naive[huggins.free][own], np.sqrt(estimates.covariance[own, own])
        if estimates.values[own] * before < 0 and abs(estimates.values[own] - before) > sd:
            message = (
                f"The only root found gives {readings.name!r} the opposite sign to its naive estimate, which no "
                "correction for noise should. The error is too large for this method: do not use these estimates."
            )
            cautions.append(ConvergenceWarning(message))
    if on_variance.any():
        names, values = [*estimates.names, f"error_sd[{readings.name}]"], np.r_[estimates.values, np.sqrt(variance)]
        factor = estimates.covariance if estimates.factor is None else estimates.factor
        factor = block_diag(factor, np.sqrt(on_variance @ on_variance / (4 * variance)))
        estimates = replace(Estimates.along(names, values, factor), totals=estimates.totals)
    return Estimation(estimates, [f"{note} Sandwich standard errors.", *notes], [*share.cautions, *cautions])


def _each_reading(readings: Replicates) -> ScoreTerms:
    return ScoreTerms(
        readings.animal, readings.animal, readings.value, readings.variance, 1 / readings.count[readings.animal]
    )


def fit_cs(study: Study, seed: int, *, interval: str = "lognormal") -> Estimation:
    terms = _conditional_score(study, _each_reading(study.animals.readings[0]))
    return _fit(
        study,
        "cs",
        terms,
        complete_cases(study, "cs"),
        interval,
        "The conditional score, averaged over each animal's readings.",
    )


def fit_cs1(study: Study, seed: int, *, interval: str = "lognormal") -> Estimation:
    (readings,) = study.animals.readings
    terms = _conditional_score(study, replace(_each_reading(readings), weight=1.0 * (readings.turn == 0)))
    return _fit(
        study,
        "cs1",
        terms,
        complete_cases(study, "cs1"),
        interval,
        "The conditional score, on each animal's first reading.",
    )


def fit_ncs(study: Study, seed: int, *, interval: str = "lognormal") -> Estimation:
    (readings,) = study.animals.readings
    terms = _conditional_score(study, replace(_each_reading(readings), value=readings.mean[readings.animal]))
    note = "The conditional score on the mean reading, taken to be as noisy as a single one, which overcorrects."
    return _fit(study, "ncs", terms, complete_cases(study, "ncs"), interval, note)


def fit_ipwcs(
    study: Study, seed: int, *, share: str = "cells", cells: Any = None, interval: str = "lognormal"
) -> Estimation:
    terms = _conditional_score(study, _each_reading(study.animals.readings[0]))
    note = "The conditional score, each measured animal weighted by one over its chance of being measured."
    return _fit(study, "ipwcs", terms, weighting(study, share, cells), interval, note)


def fit_mics(
    study: Study,
    seed: int,
    *,
    impute: str = "score",
    imputations: int = 200,
    cells: Any = None,
    interval: str = "lognormal",
) -> Estimation:
    choose("value of impute", impute, ("score", "readings"))
    (readings,), share = study.animals.readings, weighting(study, None, cells)
    assert share.cell is not None
    imputed = imputed_rows(
        readings, share.cell, impute, whole_number("imputations", imputations, 1), np.random.default_rng(seed)
    )
    note = (
        f"The conditional score, with an unmeasured animal's {impute} imputed {imputations} times from like animals; "
        f"seed {seed}."
    )
    return _fit(study, "mics", _conditional_score(study, _each_reading(readings).join(imputed)), share, interval, note)


def fit_rrc(study: Study, seed: int, *, interval: str = "lognormal") -> Estimation:
    (readings,), design, captures = study.animals.readings, study.terms.design[:, 0], study.animals.counts
    measured, occasions, mean = readings.count > 0, study.terms.occasions, np.nan_to_num(readings.mean)
    noise = readings.total(readings.variance) / readings.count.clip(1) ** 2
    centre = mean[measured].mean()
    spread = ((mean - centre) ** 2)[measured].mean()
    influence = np.column_stack([mean - centre, (mean - centre) ** 2 - spread]) * measured[:, None] / measured.sum()

    def terms(values: Array) -> tuple[Array, Array]:
        (level, slope), (centre, spread, variance) = (design @ np.r_[values[:-3], 1]).T, values[-3:]
        error, signal = variance * noise, max(spread - variance * noise[measured].mean(), 1e-12 * spread)
        reliability = signal / (signal + error)
        true = centre + reliability * (mean - centre)
        log_odds = (level + slope * true) / np.sqrt(1 + 0.346 * slope**2 * reliability * error)
        residuals = captures - occasions * expit(log_odds) / -np.expm1(-occasions * np.logaddexp(0, log_odds))
        shares = captures / occasions / expit(level + slope * mean + slope**2 * error / 2)
        return (design[:, 0, :-1] + design[:, 1, :-1] * true[:, None]) * (residuals * measured)[:, None], np.where(
            measured, shares, 0
        )

    return _fit(
        study,
        "rrc",
        terms,
        complete_cases(study, "rrc"),
        interval,
        "Refined regression calibration.",
        (np.array([centre, spread]), influence),
    )
