"""Huggins's conditional likelihood on the mean readings: on the measured animals, or weighted up to all."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataWarning, ModelError
from bayesme.base.linear import check_rank, orthogonalising
from bayesme.designs.capture.study import Study
from bayesme.designs.capture.terms import NEVER
from bayesme.estimators.capture.equations import Equations, estimate
from bayesme.estimators.capture.unmeasured import Share, cell_share, logistic_share, one_share
from bayesme.estimators.estimates import Estimation


def measured_animals(study: Study) -> Array:
    return np.all(
        [np.ones(len(study.animals.counts), bool), *(~np.isnan(r.mean) for r in study.animals.readings)], axis=0
    )


def complete_cases(study: Study, method: str) -> Share:
    measured = measured_animals(study)
    message = (
        f"{method!r} uses only the {measured.sum():,} measured animals of {len(measured):,}, and scales N up by that "
        "ratio. If animals caught more often were more often measured, that is too low: use 'ipwcs', 'mics' or the "
        "Bayesian fit."
    )
    return replace(one_share(measured), cautions=[DataWarning(message)] * (not measured.all()))


def weighting(study: Study, share: str | None, cells: Any) -> Share:
    """`share` is None for a method that needs cells."""
    animals, measured = study.animals, measured_animals(study)
    if share is not None:
        choose("model of the share measured", share, ("cells", "logistic"))
    if share == "logistic":
        if cells is not None:
            raise ModelError("cells= has no use with share='logistic'. Leave one out.")
        columns = np.column_stack([study.covariates, animals.counts])
        return one_share(measured) if measured.all() else logistic_share(measured, columns)
    names = (
        [name for name in animals.frame if name in study.exact]
        if cells is None
        else [cells]
        if isinstance(cells, str)
        else list(cells)
    )
    for name in names:
        choose("covariate for cells", name, animals.frame.columns)
    return cell_share(animals, measured, names, "" if share is None else ", or share='logistic'")


class Huggins:
    def __init__(self, study: Study) -> None:
        self._terms = terms = study.terms
        space, self._measured, outcome = study.space, measured_animals(study), study.joint.rows.outcome
        assert outcome is not None
        data = study.joint.structure.outcome.family.summarise(outcome, {})
        self._design = terms.at(terms.as_read)
        self._caught, self._trials, self._marked = data["y"], data["trials"], data["marked"]
        self._repeats = 1 if terms.varying else terms.occasions
        self.free = np.array([space[name].prior is not None and name not in terms.empty for name in terms.all_names])
        self.start = np.array(
            [NEVER if name in terms.empty and space[name].prior else space[name].start for name in terms.all_names]
        )
        count = len(terms.names)
        columns, own = self._design[self._measured, :, :-1].reshape(-1, count), self.free[:count]
        check_rank(terms.names, columns, "measured animal")
        steps = np.eye(len(self.free))
        steps[np.ix_(np.flatnonzero(own), np.flatnonzero(own))] = orthogonalising(columns[:, own])
        self.steps = steps[:, self.free]

    def _log_odds(self, values: Array) -> tuple[Array, Array]:
        """Of a first capture, and in each cell of the history."""
        count, terms = len(self._terms.names), self._terms
        first = self._design @ np.r_[values[:count], 1]
        if terms.time_names:
            first = first + values[count : count + len(terms.time_names)] @ terms.time
        return first, first + (values[-1] * self._marked if terms.behaviour else 0)

    def _gradient(self, slopes: Array, marked: Any) -> Array:
        """From derivatives in each cell's log odds to (animals, coefficients)."""
        design, terms = self._design[:, :, :-1], self._terms
        own = np.einsum("it,itc->ic", slopes.sum(axis=1, keepdims=True) if design.shape[1] == 1 else slopes, design)
        extras = [slopes @ terms.time.T] if terms.time_names else []
        return np.hstack([own, *extras, *[(slopes * marked).sum(axis=1, keepdims=True)] * terms.behaviour])

    def _seen(self, first: Array) -> Array:
        return -np.expm1(-self._repeats * np.logaddexp(0, first).sum(axis=1, keepdims=True))

    def terms(self, values: Array) -> tuple[Array, Array]:
        first, each = self._log_odds(values)
        seen = self._seen(first)
        scores = self._gradient(self._caught - self._trials * expit(each), self._marked)
        scores -= self._gradient(self._repeats * expit(first) * (1 / seen - 1), 0)
        return scores * self._measured[:, None], self._measured / seen[:, 0]

    def log_likelihood(self, values: Array) -> float:
        first, each = self._log_odds(values)
        return float(
            self._measured
            @ (
                (self._caught * each - self._trials * np.logaddexp(0, each)).sum(axis=1)
                - np.log(self._seen(first)[:, 0])
            )
        )

    def information(self, values: Array) -> Array:
        """Fisher's, along `steps`: the observed one, with whether an animal is marked replaced by its probability."""
        count, terms = len(self._measured), self._terms
        first = self._log_odds(values)[0]
        seen, probability = self._seen(first), np.broadcast_to(expit(first), (count, terms.occasions))
        again = np.broadcast_to(expit(first + values[-1] * terms.behaviour), probability.shape)
        marked = (1 - np.cumprod(1 - probability, axis=1) / (1 - probability).clip(1e-300)) / seen
        gradient = self._gradient(self._repeats * expit(first), 0) @ self.steps
        total = -(gradient * self._measured[:, None] * (1 - seen) / seen**2).T @ gradient
        for t in range(terms.occasions):
            here = np.eye(terms.occasions)[t] * np.ones((count, 1))
            for state, weight in enumerate(
                [(1 / seen - marked) * probability * (1 - probability), marked * again * (1 - again)]
            ):
                row = self._gradient(here, state) @ self.steps
                total += (row.T * weight[:, t] * self._measured) @ row
        return total

    def equations(self, share: Share) -> Equations:
        return Equations(
            self.terms, share, False, np.zeros(0), np.zeros((len(share.measured), 0)), self.free, self.steps
        )


def _fit(study: Study, method: str, share: Share, se: str, interval: str, note: str) -> Estimation:
    huggins = Huggins(study)
    information = huggins.information if se == "information" else None
    estimates, cautions, _ = estimate(study, huggins.equations(share), [huggins.start], interval, information)
    if method == "naive":
        values = huggins.start.copy()
        values[huggins.free] = estimates.values
        estimates = replace(estimates, log_likelihood=huggins.log_likelihood(values) if not cautions else np.nan)
    source = "Fisher's information" if se == "information" else "the sandwich"
    doubts: list[BayesmeWarning] = [*share.cautions, *cautions]
    return Estimation(estimates, [f"{note} Horvitz-Thompson N; standard errors from {source}."], doubts)


def fit_naive(study: Study, seed: int, *, se: str = "information", interval: str = "lognormal") -> Estimation:
    choose("kind of standard error", se, ("information", "sandwich"))
    note = f"Huggins's conditional likelihood{', which takes the mean reading as exact' * bool(study.terms.latent)}."
    return _fit(study, "naive", complete_cases(study, "naive"), se, interval, note)


def fit_ipw(
    study: Study, seed: int, *, share: str = "cells", cells: Any = None, interval: str = "lognormal"
) -> Estimation:
    note = (
        "Huggins's score on the mean reading, each measured animal weighted by one over its chance of being measured."
    )
    return _fit(study, "ipw", weighting(study, share, cells), "sandwich", interval, note)


def unsuitable(study: Study) -> str | None:
    """Return why inverse probability weighting does not apply, if it does not."""
    if not study.terms.latent:
        return "it weights for animals with no reading, and errors= names no covariate. Use 'naive'"
    if study.terms.varying or study.terms.behaviour:
        return "it is for a capture probability that is the same on every occasion"
    return None
