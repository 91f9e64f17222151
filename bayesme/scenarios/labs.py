"""The simulation designs of Cheng and Wang (2020) and of Cheng, Sloan and Wang (2021)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from bayesme.base.arguments import choose, choose_seed, is_number, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.designs.calibration.model import LabCalibration
from bayesme.model.families.shapes import SHAPES

_COLUMNS = {"exposure": "x", "reference": "reference", "study": "study"}


def _check(**numbers: Any) -> None:
    for name, value in numbers.items():
        if not (is_number(value) and value >= 0) or (name == "prevalence" and not 0.001 <= value <= 0.999):
            raise ModelError(
                f"{name} must be a number {'from 0.001 to 0.999' if name == 'prevalence' else '0 or more'}, not "
                f"{value!r}."
            )


def _by_study(name: str, given: Any, studies: int) -> Array:
    listed = list(given) if np.iterable(given) else [given] * studies
    if len(listed) != studies or not all(map(is_number, listed)):
        raise ModelError(f"{name} must be a number for each of the {studies} studies, not {given!r}.")
    return np.array(listed, dtype=float)


def _effect(covariate_effect: Any) -> float:
    if not is_number(covariate_effect):
        raise ModelError(f"covariate_effect must be a number, a log odds ratio; not {covariate_effect!r}.")
    return float(covariate_effect)


def _with_covariate(table: pd.DataFrame, effect: float) -> pd.DataFrame:
    if effect:
        table.attrs["model"]["formula"], table.attrs["truth"]["w"] = "y ~ x + w", float(effect)
    return table


def _intercept(effects: Array, prevalence: float) -> float:
    return float(brentq(lambda level: expit(level + effects).mean() - prevalence, -200, 200))


def _read(
    people: pd.DataFrame, reassays: int, who: str, read: Callable[[Array, Array], Array], rng: np.random.Generator
) -> pd.DataFrame:
    """Add the local and reference readings. `read` takes labs, the reference being 0, and true values."""
    choose("value of reassayed", who, ("controls", "anyone"))
    eligible = people[(people["y"] == 0) | (who == "anyone")].sample(frac=1, random_state=rng)
    again = people.index.isin(eligible.groupby("study").head(whole_number("reassays", reassays, 0)).index)
    study, true = people["study"].to_numpy(), people["x_true"].to_numpy()
    people = people.assign(x=read(study, true), reference=np.where(again, read(0 * study, true), np.nan))
    people = SimulatedTable(people)
    people.attrs["design"] = LabCalibration
    return people


def simulate_labs(
    *,
    studies: int = 5,
    people: int = 1000,
    reassays: int = 100,
    reassayed: str = "controls",
    odds_ratio: float = 2.0,
    prevalence: float = 0.25,
    error_variance: tuple[float, float] = (1.5, 2.5),
    true_variance: float | Sequence[float] = 3.0,
    covariate_slope: float = 2.0,
    study_means: Sequence[float] | None = None,
    covariate_effect: float = 0.0,
    shape: str = "normal",
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate unmatched studies whose outcome depends on the exposure's tertile (Cheng and Wang 2020).

    Parameters
    ----------
    studies, people, reassays : int
        How many studies; and in each, how many people, and how many of them the reference lab reads.
    reassayed : str
        Whether those are "controls" or "anyone".
    odds_ratio : float
        Of the top tertile against the bottom one. The middle one's is its square root.
    prevalence : float
        The share of cases.
    error_variance : (float, float)
        Each lab's is uniform between these.
    true_variance : float or list of float
        Of the true exposure given its covariate: one for all studies, or one for each.
    covariate_slope : float
        Of the true exposure on ``w``. Table S2 is matched with ``sqrt(7 - true_variance)``, which keeps the
        exposure's whole variance.
    study_means : list of float, optional
        Each study's mean exposure (Table S5). By default they are all near 6.
    covariate_effect : float
        The log odds ratio for one unit of ``w`` (Table S4). Unless it is 0, ``w`` is in the model's formula.
    shape : str
        Of the true exposure: "normal", "uniform", "skewed", "heavy_tailed" or "bimodal"; or "lognormal", for which
        the model takes ``transform="log"``.
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        ``study``, the outcome ``y``, a covariate ``w``, the readings ``x`` and ``reference``, and ``x_true``.
        In its ``attrs``, "truth" holds the true coefficients, "design" is `LabCalibration`, and "model" holds
        the arguments for it.

    Examples
    --------
    >>> list(bm.simulate_labs(seed=1).attrs["truth"])
    ['x[2]', 'x[3]']
    """
    _check(odds_ratio=odds_ratio, prevalence=prevalence, error_variance=min(error_variance))
    choose("shape", shape, [*SHAPES, "lognormal"])
    rng = np.random.default_rng(choose_seed(seed))
    study = np.repeat(np.arange(whole_number("studies", studies, 1)), whole_number("people", people, 1))
    w, residuals = rng.standard_normal(len(study)), SHAPES.get(shape, SHAPES["normal"])
    means, variances = rng.normal(6, np.sqrt(0.05), studies), _by_study("true_variance", true_variance, studies)
    means = means if study_means is None else _by_study("study_means", study_means, studies)
    _check(true_variance=variances.min(), covariate_slope=covariate_slope)
    true = means[study] + covariate_slope * w + np.sqrt(variances[study]) * residuals(rng, len(w))
    # Set well above zero, so that the readings can be logged.
    true = np.exp(2.7 + 0.07 * (true - 6)) if shape == "lognormal" else true
    cuts = np.quantile(true, [0.33, 0.66])
    effects = np.log(odds_ratio) * np.digitize(true, cuts) / 2 + _effect(covariate_effect) * w
    y = rng.binomial(1, expit(_intercept(effects, prevalence) + effects))
    sds = np.sqrt(rng.uniform(*error_variance, studies + 1))
    table = pd.DataFrame({"study": study + 1, "y": y, "w": w, "x_true": true})
    table = _read(table, reassays, reassayed, lambda lab, x: rng.normal(x, sds[lab]), rng)
    table.attrs["model"] = {"formula": "y ~ x", **_COLUMNS, "exposure_model": "~ w", "cuts": cuts.tolist()}
    table.attrs["model"]["transform"] = "log" if shape == "lognormal" else None
    table.attrs["truth"] = {"x[2]": float(np.log(odds_ratio) / 2), "x[3]": float(np.log(odds_ratio))}
    return _with_covariate(table, covariate_effect)


def simulate_matched_labs(
    *,
    studies: int = 10,
    sets: int = 125,
    cases: int = 1,
    controls: int = 1,
    reassays: int = 25,
    reassayed: str = "controls",
    odds_ratio: float = 2.0,
    prevalence: float = 0.5,
    true_variance: float = 0.5,
    set_variance: float = 0.0,
    error_variance: tuple[float, float] = (0.15, 0.35),
    shift_sd: float = 0.25,
    slope_sd: float = 0.1,
    covariate_effect: float = 0.0,
    shape: str = "normal",
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate matched case-control studies whose labs differ in shift and slope (Cheng, Sloan and Wang 2021).

    Parameters
    ----------
    studies, sets, cases, controls : int
        How many studies, sets in each, and cases and controls in each set.
    reassays : int
        How many people of each study the reference lab reads.
    reassayed : str
        Whether those are "controls" or "anyone".
    odds_ratio : float
        For one unit of the true exposure.
    prevalence : float
        In the population from which the sets are drawn.
    true_variance, set_variance : float
        Of the true exposure given its covariate: within a set, and between sets.
    error_variance : (float, float)
        Each lab's is uniform between these.
    shift_sd, slope_sd : float
        Of the labs' shifts about 0 and slopes about 1. If both are 0, the model has no `lab_bias`.
    covariate_effect : float
        The log odds ratio for one unit of ``w`` (Tables S1 and S3). Unless it is 0, ``w`` is in the model's formula.
    shape : str
        Of the true exposure: "normal", "uniform", "skewed", "heavy_tailed" or "bimodal".
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        As from `simulate_labs`, with a column ``set``.

    Examples
    --------
    >>> len(bm.simulate_matched_labs(studies=2, sets=10, controls=4, seed=1))
    100
    """
    _check(odds_ratio=odds_ratio, prevalence=prevalence, error_variance=min(error_variance), shift_sd=shift_sd)
    _check(true_variance=true_variance, set_variance=set_variance, slope_sd=slope_sd)
    choose("shape", shape, SHAPES)
    rng, slope = np.random.default_rng(choose_seed(seed)), float(np.log(odds_ratio))
    study = np.repeat(np.arange(whole_number("studies", studies, 1)), whole_number("sets", sets, 1))
    status = np.repeat([1, 0], [whole_number("cases", cases, 1), whole_number("controls", controls, 1)])
    means = rng.normal(3, 0.5, studies)[study]
    own, y = np.repeat(np.arange(len(study)), len(status)), np.tile(status, len(study))
    levels = rng.normal(0, np.sqrt(set_variance), len(study))

    def population(size: Any) -> tuple[Array, Array]:
        w = rng.normal(0, np.sqrt(2), size)
        return w, 0.5 * w + np.sqrt(true_variance) * SHAPES[shape](rng, size)

    (w, true), effect = population(100_000), _effect(covariate_effect)
    intercept = _intercept(slope * (true + rng.choice(levels, 100_000)) + effect * w, prevalence)
    w, true, wanted = np.empty(len(y)), np.empty(len(y)), np.arange(len(y))
    # Each place in a set goes to the first person of that set's population who has the right outcome.
    while len(wanted):
        w[wanted], true[wanted] = population(len(wanted))
        true[wanted] += levels[own[wanted]]
        risks = expit(intercept + slope * true[wanted] + effect * w[wanted])
        wanted = wanted[(rng.random(len(wanted)) < risks) != y[wanted]]
    sds, shifts = np.sqrt(rng.uniform(*error_variance, studies + 1)), rng.normal(0, shift_sd, studies + 1)
    slopes = rng.normal(1, slope_sd, studies + 1)
    table = pd.DataFrame({"study": study[own] + 1, "set": own + 1, "y": y, "w": w, "x_true": true + means[own]})
    table = _read(table, reassays, reassayed, lambda lab, x: rng.normal(shifts[lab] + slopes[lab] * x, sds[lab]), rng)
    table.attrs["model"] = {"formula": "y ~ x", **_COLUMNS, "exposure_model": "~ w", "matched_set": "set"}
    table.attrs["model"]["lab_bias"] = bool(shift_sd or slope_sd)
    table.attrs["truth"] = {"x": slope}
    return _with_covariate(table, covariate_effect)
