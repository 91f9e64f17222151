"""A screening study whose specimens were tested in pools."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesme.api.designs.pooled import PooledRegression
from bayesme.base.arguments import choose_seed, is_number, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.data.simulated import SimulatedTable
from bayesme.model.error_models import Misclassified


def simulate_group_testing(
    *,
    pools: int = 400,
    size: int | Sequence[int] = 5,
    risk: float = 0.05,
    effect: float = 0.5,
    sensitivity: float = 0.95,
    specificity: float = 0.99,
    retest: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate people who are pooled at random, and a test of each pool that is positive or negative.

    Parameters
    ----------
    pools : int
        How many pools.
    size : int or list of int
        How many people in each pool. Several sizes are used in turn.
    risk : float
        The chance of being positive where the covariate ``x``, a standard normal, is zero.
    effect : float
        The log odds ratio for one unit of ``x``.
    sensitivity, specificity : float
        Those of every test.
    retest : bool
        Whether each member of a positive pool is then tested alone, as in Dorfman's design.
    seed : int, optional
        Makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        A row for each person: ``x``, ``infected`` (the truth), ``pool``, the pool's ``result``, and with `retest`
        ``own_result``. In its ``attrs``, "truth" holds the true coefficients and the prevalence, "design" is
        `PooledRegression`, and "model" holds the arguments for it.

    Examples
    --------
    >>> screened = bm.simulate_group_testing(seed=1)
    >>> bm.PooledRegression(data=screened, **screened.attrs["model"]).fit("mle").summary().index.tolist()
    ['prevalence', 'Intercept', 'x']
    """
    if not (is_number(effect) and is_number(risk) and 0 < risk < 1):
        raise ModelError(f"effect must be a number, and risk one between 0 and 1; not {effect!r} and {risk!r}.")
    error = Misclassified(sensitivity, specificity)
    rng = np.random.default_rng(choose_seed(seed))
    sizes = np.resize([whole_number("size", value, 1) for value in np.ravel(size)], whole_number("pools", pools, 1))
    pool = np.arange(len(sizes)).repeat(sizes)
    x = rng.standard_normal(len(pool))
    risks = expit(logit(risk) + effect * x)
    infected = rng.random(len(pool)) < risks

    def tested(is_positive: np.ndarray) -> np.ndarray:
        return 1 * (rng.random(len(is_positive)) < np.where(is_positive, sensitivity, 1 - specificity))

    result = tested(np.bincount(pool, infected) > 0)[pool]
    people = SimulatedTable({"x": x, "infected": 1 * infected, "pool": pool + 1, "result": result})
    people.attrs["design"] = PooledRegression
    people.attrs["model"] = {"formula": "result ~ x", "pool": "pool", "family": "bernoulli", "error": error}
    people.attrs["truth"] = {"Intercept": float(logit(risk)), "x": effect, "prevalence": float(risks.mean())}
    if retest:
        people["own_result"] = np.where(result, tested(infected), np.nan)
        people.attrs["model"]["retest"] = "own_result"
    return people
