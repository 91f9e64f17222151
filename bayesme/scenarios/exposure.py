"""A simulated case-control study whose exposure was pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.base.arguments import choose, choose_seed, is_number, non_negative, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.designs.exposure.model import PooledExposure
from bayesme.model.error_models import Classical

_LOG_SD, _CORRELATION, _CONFOUNDER = 0.5, 0.3, 0.3


def _population(count: int, marker: str, sd: float, effect: float, rng: np.random.Generator) -> pd.DataFrame:
    z, rest = rng.standard_normal((2, count))
    x, mean = _CORRELATION * z + np.sqrt(1 - _CORRELATION**2) * rest, 0.0
    if marker == "lognormal":
        mean = 1 / np.sqrt(np.expm1(_LOG_SD**2))
        x = mean * np.exp(_LOG_SD * x - _LOG_SD**2 / 2)
    case = rng.random(count) < expit(-2.5 + effect * sd * (x - mean) + _CONFOUNDER * z)
    return pd.DataFrame({"case": case.astype(int), "z": z, "x_true": sd * x})


def simulate_pooled_exposure(
    *,
    pools: int = 300,
    size: int | Sequence[int] = (1, 2, 4),
    effect: float = 0.4,
    marker: str = "normal",
    marker_sd: float = 1.0,
    error_sd: float = 0.0,
    processing_sd: float = 0.0,
    controls: int = 1,
    matched: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a case-control study of a disease that about one in twelve has, and pool it at random within outcome.

    Parameters
    ----------
    pools : int
        How many pools, rounded down to leave each case pool its control pools.
    size : int or list of int
        How many people in each pool. Several sizes are used in turn.
    effect : float
        The log odds ratio for one unit of the exposure.
    marker : str
        "normal", with a mean of zero; or "lognormal", whose log has an SD of 0.5.
    marker_sd : float
        The exposure's SD between people.
    error_sd, processing_sd : float
        The SDs of the assay's error, and of the error that only pools of two or more have.
    controls : int
        How many control pools for each case pool.
    matched : bool
        Whether each case has controls of its own, which are pooled in parallel.
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        A row for each person: ``case``, a confounder ``z``, ``x_true``, ``pool``, the pool's reading ``x``, and if
        matched ``set``. In its ``attrs``, "truth" holds the true coefficients, "design" is `PooledExposure`, and
        "model" holds the arguments for it. That model is told the assay's SD, and with one pool size the other too.

    Examples
    --------
    >>> study = bm.simulate_pooled_exposure(pools=100, processing_sd=0.3, seed=1)
    >>> bm.PooledExposure(data=study, **study.attrs["model"]).methods
    ('bayes', 'mle', 'naive', 'calibration')
    """
    choose("marker", marker, ("normal", "lognormal"))
    non_negative(error_sd=error_sd, processing_sd=processing_sd)
    if not (is_number(effect) and is_number(marker_sd) and marker_sd > 0):
        raise ModelError(f"effect must be a number, and marker_sd a positive one; not {effect!r} and {marker_sd!r}.")
    rng, arms = np.random.default_rng(choose_seed(seed)), whole_number("controls", controls, 1) + 1
    sizes = np.resize(
        [whole_number("size", own, 1) for own in np.ravel(size)], whole_number("pools", pools, arms) // arms
    )
    cases, drawn = int(sizes.sum()), _population(0, marker, marker_sd, effect, rng)
    while drawn["case"].sum() < cases or (1 - drawn["case"]).sum() < cases * controls:
        drawn = pd.concat([drawn, _population(8 * cases, marker, marker_sd, effect, rng)])
    people = pd.concat(
        [drawn[drawn["case"] == 1][:cases], drawn[drawn["case"] == 0][: cases * controls]], ignore_index=True
    )
    sizes = np.tile(sizes, arms)
    pool = np.arange(len(sizes)).repeat(sizes)
    readings = rng.normal(np.bincount(pool, people["x_true"]) / sizes, np.hypot(error_sd, processing_sd * (sizes > 1)))
    people = people.assign(
        pool=pool + 1, x=readings[pool], **({"set": np.tile(np.arange(cases) + 1, arms)} if matched else {})
    )
    processed = bool(processing_sd and sizes.max() > 1)
    model = {"formula": "case ~ x + z", "exposure": "x", "pool": "pool", "matched_set": "set" if matched else None}
    errors = {"error": Classical(sd=error_sd) if error_sd else None, "processing_error": processed}
    known = {"priors": {"processing_sd": processing_sd} if processed and not np.ptp(sizes) else None}
    people = SimulatedTable(people)
    people.attrs |= {
        "design": PooledExposure,
        "model": model | errors | known,
        "truth": {"x": effect, "z": _CONFOUNDER},
    }
    return people
