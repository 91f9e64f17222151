"""The simulation scenarios of Parveen, Moodie and Brenner's paper on the non-zero-mean SIMEX."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.api.designs.regression import ErrorRegression
from bayesme.base.arguments import choose_seed, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.model.error_models import Undercount


@dataclass(frozen=True)
class _Scenario:
    coefficients: tuple[float, float, float, float]
    error: float
    """The variance of the normal that is folded, or the mean of the Poisson."""
    assumed: float
    """What the analyst takes `error` to be."""
    count_mean: float | None = None
    """The mean of the true count; None where u and v are correlated normals."""
    family: str = "gaussian"
    floor: float | None = None


# The intercept, and the coefficients of u, v and u:v.
_NORMAL = (-2, 1, 0.25, 0.25)
_COUNT = (1, 1, 1, 0.5)
_RATE = (0.25, 0.5, 0.05, 0.05)
_ODDS = (-2, 0.25, -1, 0.25)
# Where the paper's description and its tables disagree, these follow the tables.
_SCENARIOS = {
    1: _Scenario(_NORMAL, 0.25, 0.25),
    2: _Scenario(_NORMAL, 0.5, 0.5),
    3: _Scenario(_NORMAL, 1, 1),
    4: _Scenario(_NORMAL, 2, 2),
    5: _Scenario(_COUNT, 1.5, 1.5, 12),
    6: _Scenario(_COUNT, 3, 3, 12, floor=0),
    7: _Scenario(_NORMAL, 0.5, 0.25),
    8: _Scenario(_NORMAL, 0.5, 0.75),
    9: _Scenario(_COUNT, 1.5, 0.75, 12),
    10: _Scenario(_COUNT, 1.5, 2.25, 12),
    11: _Scenario(_RATE, 1.5, 1.5, 3, "poisson"),
    12: _Scenario(_RATE, 3, 3, 3, "poisson"),
    13: _Scenario(_ODDS, 3, 3, 12, "bernoulli"),
}


def simulate_regression(scenario: int, *, n: int = 1000, seed: int | None = None) -> pd.DataFrame:
    """Simulate one of the 13 undercount scenarios of Parveen, Moodie and Brenner.

    Parameters
    ----------
    scenario : int
        1-4: a Normal outcome, and half-normal error of rising size. 5-6: a count with Poisson error.
        7-10: as 2 and 5, but the analyst assumes too small or too large an error.
        11-12: a Poisson outcome. 13: a Bernoulli outcome.
    n : int
        The number of rows.
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the reading ``u``, the exact covariate ``v``, and ``u_true``. In its ``attrs``, "truth"
        holds the true coefficients, "design" is `ErrorRegression`, and "model" holds the scenario's arguments for it.

    Examples
    --------
    >>> sample = bm.simulate_regression(13, n=300, seed=1)
    >>> sample.attrs["truth"]
    {'Intercept': -2, 'u': 0.25, 'v': -1, 'u:v': 0.25}
    >>> bm.ErrorRegression(data=sample, **sample.attrs["model"]).fit("simex", seed=1).method
    'simex'
    """
    if whole_number("scenario", scenario, 1) not in _SCENARIOS:
        raise ModelError(f"There is no scenario {scenario}. They run from 1 to {len(_SCENARIOS)}.")
    design = _SCENARIOS[scenario]
    n = whole_number("n", n, 1)
    rng = np.random.default_rng(choose_seed(seed))
    v = rng.standard_normal(n)
    if design.count_mean is None:
        true = rng.normal(0.447 * v, np.sqrt(1 - 0.447**2))
        reading = true - np.abs(rng.normal(0, np.sqrt(design.error), n))
        error = Undercount("HalfNormal", sigma=float(np.sqrt(design.assumed)))
    else:
        # The paper's one block of 33 rows with a Poisson outcome has larger counts than its others.
        count_mean = 12 if (scenario, n) == (12, 33) else design.count_mean
        true = rng.poisson(count_mean, n).astype(float)
        reading = true - rng.poisson(design.error, n)
        if design.floor is not None:
            reading = np.maximum(reading, design.floor)
        error = Undercount("Poisson", mu=design.assumed, floor=design.floor)
    linear_predictor = np.column_stack([np.ones(n), true, v, true * v]) @ design.coefficients
    y: np.ndarray
    if design.family == "gaussian":
        y = rng.normal(linear_predictor)
    elif design.family == "poisson":
        y = rng.poisson(np.exp(linear_predictor))
    else:
        y = rng.binomial(1, expit(linear_predictor))
    frame = SimulatedTable({"y": y, "u": reading, "v": v, "u_true": true})
    frame.attrs["truth"] = dict(zip(("Intercept", "u", "v", "u:v"), design.coefficients, strict=True))
    frame.attrs["model"] = {"formula": "y ~ u * v", "errors": {"u": error}, "family": design.family}
    frame.attrs["design"] = ErrorRegression
    return frame
