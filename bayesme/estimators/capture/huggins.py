"""Huggins's conditional likelihood on the mean readings: on the measured animals, or weighted up to all."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataWarning, ModelError
from bayesme.base.linear import check_rank
from bayesme.building.model import BuiltModel
from bayesme.building.terms.occasions import NEVER
from bayesme.estimators.capture.equations import Equations, estimate
from bayesme.estimators.capture.unmeasured import Share, cell_share, logistic_share, one_share
from bayesme.estimators.differences import orthogonal_directions
from bayesme.estimators.estimates import Estimation


def _mean_readings(model: BuiltModel) -> list[Array]:
    """Return what an analysis that ignores the error takes for each covariate; NaN for an animal never measured."""
    plain = model.animals.plain_readings
    return [plain.get(readings.name, readings).as_read for readings in model.unit_readings]


def _as_read(model: BuiltModel) -> list[Array]:
    """Return the mean readings, with a stand-in where there is none."""
    pairs = zip(_mean_readings(model), model.occasion_terms.typical, strict=True)
    return [np.where(np.isnan(means), typical, means) for means, typical in pairs]


def measured_animals(model: BuiltModel) -> Array:
    """Return which animals have a reading of every error-prone covariate."""
    measured = np.ones(len(model.animals.counts), bool)
    for means in _mean_readings(model):
        measured &= ~np.isnan(means)
    return measured


def complete_cases(model: BuiltModel, method: str) -> Share:
    """Return equal weights for the measured animals, with a warning if there are any others."""
    measured = measured_animals(model)
    share = one_share(measured)
    if measured.all():
        return share
    message = (
        f"{method!r} uses only the {measured.sum():,} measured animals of {len(measured):,}, and scales N up by that "
        "ratio. If animals caught more often were more often measured, that is too low: use 'ipwcs', 'mics' or the "
        "Bayesian fit."
    )
    return replace(share, cautions=[DataWarning(message)])


def weighting(model: BuiltModel, share: str | None, cells: Any) -> Share:
    """Return the model of who was measured that the user's options ask for. `share` is None if it must be cells."""
    animals = model.animals
    measured = measured_animals(model)
    if share is not None:
        choose("model of the share measured", share, ("cells", "logistic"))
    if share == "logistic":
        if cells is not None:
            raise ModelError("cells= has no use with share='logistic'. Leave one out.")
        if measured.all():
            return one_share(measured)
        return logistic_share(measured, np.column_stack([model.covariates.values, animals.counts]))

    if cells is None:
        names = [name for name in animals.frame if name in model.spec.formula.covariates]
    elif isinstance(cells, str):
        names = [cells]
    else:
        names = list(cells)
    for name in names:
        choose("covariate for cells", name, animals.frame.columns)
    remedy = "" if share is None else ", or share='logistic'"
    return cell_share(animals, measured, names, remedy)


class Huggins:
    """The likelihood of the measured animals' histories, given that each was seen.

    Parameters are the formula's coefficients, then any effects of time, then any effect of behaviour. A history has a
    cell for each occasion, or fewer where the probability of capture is the same on several.
    """

    def __init__(self, model: BuiltModel) -> None:
        terms = model.occasion_terms
        self._terms = terms
        self._measured = measured_animals(model)
        self._design = terms.at(_as_read(model))
        self._repeats = 1 if terms.varying else terms.occasions

        outcome = model.joint.rows.outcome
        assert outcome is not None
        histories = model.joint.structure.outcome.family.summarise(outcome, {})
        self._caught = histories["y"]
        self._trials = histories["trials"]
        self._marked = histories["marked"]

        has_prior = np.array([model.space[name].prior is not None for name in terms.all_names])
        is_empty = np.array([name in terms.empty for name in terms.all_names])
        self.free = has_prior & ~is_empty
        self.start = np.where(has_prior & is_empty, NEVER, [model.space[name].start for name in terms.all_names])

        columns = self._design[self._measured, :, :-1].reshape(-1, len(terms.names))
        check_rank(terms.names, columns, "measured animal")
        self.directions = orthogonal_directions(columns, self.free)

    def _log_odds(self, values: Array) -> tuple[Array, Array]:
        """Return the log odds of a first capture, and those of a capture in each cell of the history."""
        terms = self._terms
        count = len(terms.names)
        first_capture = self._design @ np.r_[values[:count], 1]
        if terms.time_names:
            first_capture = first_capture + values[count : count + len(terms.time_names)] @ terms.time
        if terms.behaviour:
            return first_capture, first_capture + values[-1] * self._marked
        return first_capture, first_capture

    def _chain_rule(self, by_cell: Array, marked: Any) -> Array:
        """Turn derivatives in each cell's log odds, (animals, cells), into (animals, coefficients)."""
        terms = self._terms
        design = self._design[:, :, :-1]
        by_design_row = by_cell.sum(axis=1, keepdims=True) if design.shape[1] == 1 else by_cell
        blocks = [np.einsum("it,itc->ic", by_design_row, design)]
        if terms.time_names:
            blocks.append(by_cell @ terms.time.T)
        if terms.behaviour:
            blocks.append((by_cell * marked).sum(axis=1, keepdims=True))
        return np.hstack(blocks)

    def _seen(self, first_capture: Array) -> Array:
        """Return (animals, 1): the probability of being caught at all, from the log odds of a first capture."""
        return -np.expm1(-self._repeats * np.logaddexp(0, first_capture).sum(axis=1, keepdims=True))

    def contributions(self, values: Array) -> tuple[Array, Array]:
        """Return each animal's score, and its Horvitz-Thompson weight. Both are zero if it is unmeasured."""
        first_capture, log_odds = self._log_odds(values)
        seen = self._seen(first_capture)
        scores = self._chain_rule(self._caught - self._trials * expit(log_odds), self._marked)
        scores -= self._chain_rule(self._repeats * expit(first_capture) * (1 / seen - 1), 0)
        return scores * self._measured[:, None], self._measured / seen[:, 0]

    def log_likelihood(self, values: Array) -> float:
        first_capture, log_odds = self._log_odds(values)
        log_history = (self._caught * log_odds - self._trials * np.logaddexp(0, log_odds)).sum(axis=1)
        log_seen = np.log(self._seen(first_capture)[:, 0])
        return float(self._measured @ (log_history - log_seen))

    def information(self, values: Array) -> Array:
        """Return Fisher's information along `directions`.

        It is the observed information, with whether an animal is marked replaced by the probability of that.
        """
        terms = self._terms
        shape = (len(self._measured), terms.occasions)
        first_capture = self._log_odds(values)[0]
        seen = self._seen(first_capture)
        capture = np.broadcast_to(expit(first_capture), shape)
        recapture = capture
        if terms.behaviour:
            recapture = np.broadcast_to(expit(first_capture + values[-1]), shape)
        missed_so_far = np.cumprod(1 - capture, axis=1) / (1 - capture).clip(1e-300)
        marked = (1 - missed_so_far) / seen
        unmarked_weights = (1 / seen - marked) * capture * (1 - capture)
        marked_weights = marked * recapture * (1 - recapture)

        gradient = self._chain_rule(self._repeats * expit(first_capture), 0) @ self.directions
        information = -(gradient * self._measured[:, None] * (1 - seen) / seen**2).T @ gradient
        for occasion in range(terms.occasions):
            indicator = np.zeros(shape)
            indicator[:, occasion] = 1
            for is_marked, weights in ((0, unmarked_weights), (1, marked_weights)):
                columns = self._chain_rule(indicator, is_marked) @ self.directions
                information += (columns.T * weights[:, occasion] * self._measured) @ columns
        return information

    def equations(self, share: Share) -> Equations:
        return Equations(
            self.contributions,
            share,
            imputed=False,
            nuisance=np.zeros(0),
            nuisance_influence=np.zeros((len(share.measured), 0)),
            free=self.free,
            directions=self.directions,
        )


def _fit(model: BuiltModel, method: str, share: Share, se: str, interval: str, note: str) -> Estimation:
    huggins = Huggins(model)
    information = huggins.information if se == "information" else None
    solved = estimate(model, huggins.equations(share), [huggins.start], interval, information)
    estimates = solved.estimates
    if method == "naive":
        values = huggins.start.copy()
        values[huggins.free] = estimates.values
        estimates = replace(estimates, log_likelihood=np.nan if solved.warnings else huggins.log_likelihood(values))
    source = "Fisher's information" if se == "information" else "the sandwich"
    notes = [f"{note} Horvitz-Thompson N; standard errors from {source}."]
    return Estimation(estimates, notes, [*share.cautions, *solved.warnings])


def fit_naive(model: BuiltModel, seed: int, *, se: str = "information", interval: str = "lognormal") -> Estimation:
    choose("kind of standard error", se, ("information", "sandwich"))
    note = "Huggins's conditional likelihood."
    if model.occasion_terms.latent:
        note = "Huggins's conditional likelihood, which takes the mean reading as exact."
    return _fit(model, "naive", complete_cases(model, "naive"), se, interval, note)


def fit_ipw(
    model: BuiltModel, seed: int, *, share: str = "cells", cells: Any = None, interval: str = "lognormal"
) -> Estimation:
    note = (
        "Huggins's score on the mean reading, each measured animal weighted by one over its chance of being measured."
    )
    return _fit(model, "ipw", weighting(model, share, cells), "sandwich", interval, note)


def unsuitable(model: BuiltModel) -> str | None:
    """Return why inverse probability weighting does not apply, if it does not."""
    if not model.occasion_terms.latent:
        return "it weights for animals with no reading, and errors= names no covariate. Use 'naive'"
    if model.occasion_terms.varying or model.occasion_terms.behaviour:
        return "it is for a capture probability that is the same on every occasion"
    return None
