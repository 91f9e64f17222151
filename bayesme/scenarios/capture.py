"""The simulation designs of Stoklosa, Lee and Hwang (2019)."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.api.designs.capture import CaptureRecapture
from bayesme.base.arguments import choose, choose_seed, is_number, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.model.error_models import Classical
from bayesme.model.families.shapes import SHAPES
from bayesme.resolve.captures.captures import Captures


def simulate_captures(
    *,
    size: int = 1000,
    occasions: int = 5,
    intercept: float = -1.0,
    slope: float = 1.0,
    group_effect: float | None = -1.0,
    behaviour: float = 0.0,
    shape: str = "normal",
    true_variance: float = 1.0,
    error_variance: float = 0.5,
    measured: float = 1.0,
    seed: int | None = None,
) -> Captures:
    """Simulate a trapping study with a noisy covariate. The defaults are Web Table 3 of Stoklosa, Lee and Hwang (2019).

    Parameters
    ----------
    size, occasions : int
        The number of animals in the population, and of occasions.
    intercept, slope : float
        Of the log odds of capture, on the true covariate ``x``.
    group_effect : float or None
        The effect of ``z``, which is 1 for 40% of the animals; None for no such covariate.
    behaviour : float
        The change in the log odds after an animal's first capture.
    shape : str
        Of the true covariate: "normal", "uniform", "skewed", "heavy_tailed" or "bimodal", with mean 0.
    true_variance, error_variance : float
        Of the true covariate, and of one reading's error.
    measured : float
        The chance that a capture gives a reading.
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    Captures
        With ``x``, ``z`` and ``x_true``. In its ``attrs``, "truth" holds the true parameters and N, "design" is
        `CaptureRecapture`, and "model" holds the arguments for it.

    Examples
    --------
    >>> study = bm.simulate_captures(size=200, measured=0.7, seed=1)
    >>> bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit("ipwcs").summary().index.tolist()
    ['N', 'N[z=0]', 'N[z=1]', 'Intercept', 'x', 'z', 'error_sd[x]']
    """
    z_effect = group_effect or 0
    numbers = intercept, slope, z_effect, behaviour, true_variance, error_variance, measured
    if not (all(map(is_number, numbers)) and true_variance > 0 and error_variance >= 0 and 0 < measured <= 1):
        raise ModelError(
            "The settings must be numbers, with true_variance above 0, error_variance at least 0, and measured a "
            "probability."
        )
    choose("shape", shape, SHAPES)
    rng = np.random.default_rng(choose_seed(seed))
    size = whole_number("size", size, 1)
    whole_number("occasions", occasions, 2)

    true = np.sqrt(true_variance) * SHAPES[shape](rng, size)
    z = rng.binomial(1, 0.4, size)
    caught = np.zeros((size, occasions), dtype=bool)
    for t in range(occasions):
        linear_predictor = intercept + slope * true + z_effect * z + behaviour * caught.any(axis=1)
        caught[:, t] = rng.random(size) < expit(linear_predictor)
    animal, occasion = np.nonzero(caught)
    is_measured = rng.random(len(animal)) < measured
    readings = np.where(is_measured, rng.normal(true[animal], np.sqrt(error_variance)), np.nan)
    capture_log = pd.DataFrame(
        {"id": animal + 1, "occasion": occasion + 1, "x": readings, "z": z[animal], "x_true": true[animal]}
    )
    captures = Captures.from_long(capture_log, animal="id", occasion="occasion", occasions=occasions)

    truth = {"N": size, "Intercept": intercept, "x": slope}
    if group_effect is not None:
        truth["z"] = group_effect
    if behaviour:
        truth["behaviour"] = behaviour
    captures.attrs["design"] = CaptureRecapture
    captures.attrs["truth"] = truth
    captures.attrs["model"] = {
        "formula": "~ x" if group_effect is None else "~ x + z",
        "errors": {"x": Classical() if error_variance else Classical(sd=0)},
        "behaviour": bool(behaviour),
    }
    return captures
