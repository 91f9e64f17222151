"""A simulated case-control study whose exposure was pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.api.designs.exposure import PooledExposure
from bayesme.base.arguments import choose, choose_seed, is_number, non_negative, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.model.error_models import Classical

# The SD of a lognormal exposure's log.
_LOG_SD = 0.5
# The confounder's correlation with the exposure, or with its log, and the confounder's log odds ratio.
_CORRELATION = 0.3
_CONFOUNDER_EFFECT = 0.3


def _population(count: int, marker: str, sd: float, effect: float, rng: np.random.Generator) -> pd.DataFrame:
    z, noise = rng.standard_normal((2, count))
    # The exposure has an SD of 1 until it is returned.
    x = _CORRELATION * z + np.sqrt(1 - _CORRELATION**2) * noise
    mean = 0.0
    if marker == "lognormal":
        mean = 1 / np.sqrt(np.expm1(_LOG_SD**2))
        x = mean * np.exp(_LOG_SD * x - _LOG_SD**2 / 2)
    case = rng.random(count) < expit(-2.5 + effect * sd * (x - mean) + _CONFOUNDER_EFFECT * z)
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
    rng = np.random.default_rng(choose_seed(seed))
    # The cases are one arm, and each of a case's controls is in another.
    arms = whole_number("controls", controls, 1) + 1
    size_cycle = [whole_number("size", value, 1) for value in np.ravel(size)]
    case_pool_sizes = np.resize(size_cycle, whole_number("pools", pools, arms) // arms)
    case_count = int(case_pool_sizes.sum())
    control_count = case_count * controls

    population = _population(0, marker, marker_sd, effect, rng)
    while population["case"].sum() < case_count or (1 - population["case"]).sum() < control_count:
        population = pd.concat([population, _population(8 * case_count, marker, marker_sd, effect, rng)])
    is_case = population["case"] == 1
    people = pd.concat([population[is_case][:case_count], population[~is_case][:control_count]], ignore_index=True)

    sizes = np.tile(case_pool_sizes, arms)
    pool = np.arange(len(sizes)).repeat(sizes)
    pool_means = np.bincount(pool, people["x_true"]) / sizes
    reading_sds = np.hypot(error_sd, np.where(sizes > 1, processing_sd, 0))
    readings = rng.normal(pool_means, reading_sds)
    people = people.assign(pool=pool + 1, x=readings[pool])
    if matched:
        people["set"] = np.tile(np.arange(case_count) + 1, arms)

    has_processing_error = bool(processing_sd and sizes.max() > 1)
    fixes_processing_sd = has_processing_error and sizes.min() == sizes.max()
    people = SimulatedTable(people)
    people.attrs["design"] = PooledExposure
    people.attrs["model"] = {
        "formula": "case ~ x + z",
        "exposure": "x",
        "pool": "pool",
        "matched_set": "set" if matched else None,
        "error": Classical(sd=error_sd) if error_sd else None,
        "processing_error": has_processing_error,
        "priors": {"processing_sd": processing_sd} if fixes_processing_sd else None,
    }
    people.attrs["truth"] = {"x": effect, "z": _CONFOUNDER_EFFECT}
    return people
