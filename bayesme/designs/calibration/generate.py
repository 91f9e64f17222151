"""New outcomes and readings for the study's own people, given the parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logsumexp, ndtri

from bayesme.base.arrays import Array

if TYPE_CHECKING:
    from bayesme.designs.calibration.model import LabCalibration

_CANDIDATES = 32


def _choose_cases(log_odds: Array, cases: Array, rng: np.random.Generator) -> Array:
    """(sets, members): `cases` of each set, chosen with chance in proportion to the product of their odds."""
    count, size = log_odds.shape
    ways = np.full((size + 1, count, cases.max() + 2), -np.inf)
    ways[size, :, 1] = 0
    # ways[m, :, k + 1] is the log sum over the ways to choose k from members m onwards.
    for m in reversed(range(size)):
        ways[m, :, 1:] = np.logaddexp(ways[m + 1, :, 1:], log_odds[:, [m]] + ways[m + 1, :, :-1])
    chosen, left, rows = np.zeros((count, size)), cases.copy(), np.arange(count)
    for m in range(size):
        chosen[:, m] = rng.random(count) < np.exp(log_odds[:, m] + ways[m + 1, rows, left] - ways[m, rows, left + 1])
        left -= chosen[:, m].astype(int)
    return chosen


def generate(model: "LabCalibration", values: Mapping[str, float], rng: np.random.Generator) -> tuple[Array, Array]:
    """Outcomes, and readings of (people, 2) from the labs that read each person. Sets keep their number of cases."""
    people, terms, structure = model._people, model._terms, model._structure

    def vector(names: list[str] | tuple[str, ...]) -> Array:
        return np.array([values[name] for name in names])

    parts, mean = terms.design @ np.r_[vector(terms.names), 1], model._exposure.columns @ vector(structure.exposure)
    count = _CANDIDATES if terms.matched else 1
    if terms.matched:
        mean = mean + values["set_sd"] * rng.standard_normal(len(people.size))[people.unit]
    # One candidate from each slice of the normal, so that few are needed for a case's tilted distribution.
    true = mean + values["true_sd"] * ndtri((np.arange(count)[:, None] + rng.random(len(mean))) / count)
    true = np.exp(true) if structure.logged else true
    log_odds = (terms.shapes(true) * parts).sum(axis=-1)
    outcome = (rng.random(len(mean)) < expit(log_odds[0])).astype(float)
    if terms.matched:
        mean_odds = logsumexp(log_odds, axis=0)
        for group in model._groups:
            present = group.members >= 0
            chosen = _choose_cases(np.where(present, mean_odds[group.members], -np.inf), people.cases[group.units], rng)
            outcome[group.members[present]] = chosen[present]
    picked = (outcome * log_odds + rng.gumbel(size=true.shape)).argmax(axis=0)
    expected = true[picked, np.arange(len(mean))][:, None]
    if structure.bias:
        expected = (
            vector(structure.of_labs("lab_shift"))[people.lab]
            + vector(structure.of_labs("lab_slope"))[people.lab] * expected
        )
    return outcome, 0 * people.readings + rng.normal(expected, vector(structure.of_labs("lab_sd"))[people.lab])
