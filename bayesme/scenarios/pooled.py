"""The five simulation models of Liu, McMahan and Gallagher (2017)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.designs.pooled import PooledRegression
from bayesme.base.arguments import choose, choose_seed, non_negative, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.building.members import pool_family
from bayesme.data.simulated import SimulatedTable
from bayesme.model.error_models import Classical

# The supplement does not give the true values. These reproduce the SDs in its tables.
_USUAL = {"Intercept": -1.0, "x1": 0.75, "x2": 1.25, "sigma": 0.5}
_SCENARIOS = {
    1: ("gaussian", "identity", _USUAL),
    2: ("lognormal", "log", _USUAL),
    3: ("student_t", "identity", _USUAL | {"sigma": 1.0, "nu": 4.0}),
    4: ("gamma", "log", _USUAL),
    5: ("gamma", "inverse", {"Intercept": 0.5, "x1": 0.05, "x2": 0.15, "sigma": 0.5}),
}


def simulate_pooled(
    scenario: int,
    *,
    pools: int = 200,
    size: int = 4,
    error_sd: float = 0.0,
    pooling: str = "alike",
    seed: int | None = None,
    processing_sd: float = 0.0,
    truth: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Simulate a pooled study from one of the five models of Liu, McMahan and Gallagher (2017).

    Parameters
    ----------
    scenario : int
        1: Gaussian. 2: lognormal. 3: Student t. 4: gamma with a log link. 5: gamma with an inverse link.
    pools, size : int
        How many pools, and how many people in each.
    error_sd : float
        The SD of the assay's additive error.
    pooling : str
        "alike" pools people with like covariates; "random" does not.
    seed : int, optional
        Makes the result reproducible.
    processing_sd : float
        The SD of an error that only pools of two or more have. The model is told it.
    truth : dict, optional
        Other values for any of the scenario's parameters, such as ``{"x1": 0.1, "sigma": 0.8}``.

    Returns
    -------
    pandas.DataFrame
        A row for each person: ``pool``, the covariates ``x1`` and ``x2``, the pool's reading ``y``, and ``y_true``.
        In its ``attrs``, "truth" holds the true parameters, "design" is `PooledRegression`, and "model" holds
        the arguments for it.

    Examples
    --------
    >>> study = bm.simulate_pooled(4, pools=50, seed=1)
    >>> bm.PooledRegression(data=study, **study.attrs["model"]).methods
    ('bayes', 'mle', 'naive', 'mcmle')
    """
    if whole_number("scenario", scenario, 1) not in _SCENARIOS:
        raise ModelError(f"There is no scenario {scenario}. They run from 1 to {len(_SCENARIOS)}.")
    non_negative(error_sd=error_sd, processing_sd=processing_sd)
    choose("kind of pooling", pooling, ("alike", "random"))
    count = whole_number("pools", pools, 1) * whole_number("size", size, 1)
    family, link, default_truth = _SCENARIOS[scenario]
    changes = truth or {}
    for name in changes:
        choose("parameter in truth=:", name, default_truth)
    truth = {**default_truth, **changes}
    if size == 1:
        processing_sd = 0.0

    rng = np.random.default_rng(choose_seed(seed))
    people = pd.DataFrame({"x1": rng.standard_normal(count), "x2": rng.binomial(1, 0.5, count)})
    if pooling == "alike":
        people = people.sort_values(["x2", "x1"], ignore_index=True)
    linear_predictor = truth["Intercept"] + people.to_numpy() @ [truth["x1"], truth["x2"]]
    true = pool_family(family, link).draw(linear_predictor, truth, rng)
    readings = rng.normal(true.reshape(pools, size).mean(axis=1), np.hypot(error_sd, processing_sd))
    people = SimulatedTable(people.assign(pool=np.arange(count) // size + 1, y=readings.repeat(size), y_true=true))

    known = {}
    if family == "student_t":
        # As in the paper, the t's scale is known.
        known["sigma"] = truth["sigma"]
    if processing_sd:
        known["processing_sd"] = processing_sd
    model: dict[str, Any] = {
        "formula": "y ~ x1 + x2",
        "pool": "pool",
        "family": family,
        "link": link if link == "inverse" else None,
        "error": Classical(sd=error_sd) if error_sd else None,
        "priors": known or None,
    }
    if processing_sd:
        model["processing_error"] = True
    people.attrs["design"] = PooledRegression
    people.attrs["model"] = model
    people.attrs["truth"] = {name: value for name, value in truth.items() if name not in known}
    return people
