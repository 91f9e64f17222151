"""The simulation designs of Cheng and Wang (2020) and of Cheng, Sloan and Wang (2021)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from bayesme.api.designs.labs import LabCalibration
from bayesme.base.arguments import choose, choose_seed, is_number, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.model.families.shapes import SHAPES

_COLUMNS = {"exposure": "x", "reference": "reference", "study": "study"}


def _check_numbers(**numbers: Any) -> None:
    for name, value in numbers.items():
        if name == "prevalence":
            if not (is_number(value) and 0.001 <= value <= 0.999):
                raise ModelError(f"prevalence must be a number from 0.001 to 0.999, not {value!r}.")
        elif not (is_number(value) and value >= 0):
            raise ModelError(f"{name} must be a number 0 or more, not {value!r}.")


def _by_study(name: str, given: Any, studies: int) -> Array:
    listed = list(given) if np.iterable(given) else [given] * studies
    if len(listed) != studies or not all(map(is_number, listed)):
        raise ModelError(f"{name} must be a number for each of the {studies} studies, not {given!r}.")
    return np.array(listed, dtype=float)


def _checked_effect(covariate_effect: Any) -> float:
    if not is_number(covariate_effect):
        raise ModelError(f"covariate_effect must be a number, a log odds ratio; not {covariate_effect!r}.")
    return float(covariate_effect)


def _with_covariate(table: pd.DataFrame, effect: float) -> pd.DataFrame:
    """Return the table, with ``w`` in its model and its truth if ``w`` has an effect."""
    if effect:
        table.attrs["model"]["formula"] = "y ~ x + w"
        table.attrs["truth"]["w"] = float(effect)
    return table


def _intercept(effects: Array, prevalence: float) -> float:
    """Return the intercept at which people with these log odds ratios have this prevalence."""
    return float(brentq(lambda intercept: expit(intercept + effects).mean() - prevalence, -200, 200))


def _with_readings(
    people: pd.DataFrame, reassays: int, who: str, read: Callable[[Array, Array], Array], rng: np.random.Generator
) -> pd.DataFrame:
    """Add the local and reference readings. `read` takes labs, the reference being 0, and true values."""
    choose("value of reassayed", who, ("controls", "anyone"))
    eligible = people if who == "anyone" else people[people["y"] == 0]
    shuffled = eligible.sample(frac=1, random_state=rng)
    reassayed = shuffled.groupby("study").head(whole_number("reassays", reassays, 0))
    study = people["study"].to_numpy()
    true = people["x_true"].to_numpy()
    local = read(study, true)
    reference = np.where(people.index.isin(reassayed.index), read(np.zeros_like(study), true), np.nan)
    table = SimulatedTable(people.assign(x=local, reference=reference))
    table.attrs["design"] = LabCalibration
    return table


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
    _check_numbers(odds_ratio=odds_ratio, prevalence=prevalence, error_variance=min(error_variance))
    choose("shape", shape, [*SHAPES, "lognormal"])
    rng = np.random.default_rng(choose_seed(seed))
    study = np.repeat(np.arange(whole_number("studies", studies, 1)), whole_number("people", people, 1))
    w = rng.standard_normal(len(study))
    # Drawn even if they are given, so that giving them changes no other draw.
    means = rng.normal(6, np.sqrt(0.05), studies)
    variances = _by_study("true_variance", true_variance, studies)
    if study_means is not None:
        means = _by_study("study_means", study_means, studies)
    _check_numbers(true_variance=variances.min(), covariate_slope=covariate_slope)
    residuals = SHAPES.get(shape, SHAPES["normal"])(rng, len(w))
    true = means[study] + covariate_slope * w + np.sqrt(variances[study]) * residuals
    if shape == "lognormal":
        # Set well above zero, so that the readings can be logged.
        true = np.exp(2.7 + 0.07 * (true - 6))

    cuts = np.quantile(true, [0.33, 0.66])
    effects = np.log(odds_ratio) * np.digitize(true, cuts) / 2 + _checked_effect(covariate_effect) * w
    y = rng.binomial(1, expit(_intercept(effects, prevalence) + effects))

    lab_sds = np.sqrt(rng.uniform(*error_variance, studies + 1))
    table = pd.DataFrame({"study": study + 1, "y": y, "w": w, "x_true": true})
    table = _with_readings(table, reassays, reassayed, lambda lab, x: rng.normal(x, lab_sds[lab]), rng)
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
    _check_numbers(odds_ratio=odds_ratio, prevalence=prevalence, error_variance=min(error_variance), shift_sd=shift_sd)
    _check_numbers(true_variance=true_variance, set_variance=set_variance, slope_sd=slope_sd)
    choose("shape", shape, SHAPES)
    rng = np.random.default_rng(choose_seed(seed))
    log_odds_ratio = float(np.log(odds_ratio))
    study_of_set = np.repeat(np.arange(whole_number("studies", studies, 1)), whole_number("sets", sets, 1))
    outcomes_in_set = np.repeat([1, 0], [whole_number("cases", cases, 1), whole_number("controls", controls, 1)])
    set_count = len(study_of_set)
    set_of_person = np.repeat(np.arange(set_count), len(outcomes_in_set))
    study = study_of_set[set_of_person]
    y = np.tile(outcomes_in_set, set_count)
    study_means = rng.normal(3, 0.5, studies)
    set_effects = rng.normal(0, np.sqrt(set_variance), set_count)

    def population(size: int) -> tuple[Array, Array]:
        """Draw people's covariates, and their true exposures less their study's mean and their set's effect."""
        w = rng.normal(0, np.sqrt(2), size)
        return w, 0.5 * w + np.sqrt(true_variance) * SHAPES[shape](rng, size)

    w_effect = _checked_effect(covariate_effect)
    population_w, population_true = population(100_000)
    population_true += rng.choice(set_effects, 100_000)
    intercept = _intercept(log_odds_ratio * population_true + w_effect * population_w, prevalence)

    # Each place in a set goes to the first person of that set's population who has the right outcome.
    w = np.empty(len(y))
    true = np.empty(len(y))
    unfilled = np.arange(len(y))
    while len(unfilled):
        w[unfilled], true[unfilled] = population(len(unfilled))
        true[unfilled] += set_effects[set_of_person[unfilled]]
        risks = expit(intercept + log_odds_ratio * true[unfilled] + w_effect * w[unfilled])
        is_case = rng.random(len(unfilled)) < risks
        unfilled = unfilled[is_case != y[unfilled]]

    lab_sds = np.sqrt(rng.uniform(*error_variance, studies + 1))
    lab_shifts = rng.normal(0, shift_sd, studies + 1)
    lab_slopes = rng.normal(1, slope_sd, studies + 1)

    def read(lab: Array, x: Array) -> Array:
        return rng.normal(lab_shifts[lab] + lab_slopes[lab] * x, lab_sds[lab])

    true += study_means[study]
    table = pd.DataFrame({"study": study + 1, "set": set_of_person + 1, "y": y, "w": w, "x_true": true})
    table = _with_readings(table, reassays, reassayed, read, rng)
    table.attrs["model"] = {"formula": "y ~ x", **_COLUMNS, "exposure_model": "~ w", "matched_set": "set"}
    table.attrs["model"]["lab_bias"] = bool(shift_sd or slope_sd)
    table.attrs["truth"] = {"x": log_odds_ratio}
    return _with_covariate(table, covariate_effect)
