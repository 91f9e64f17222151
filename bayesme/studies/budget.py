"""Which pool size gives the most precision for a fixed budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, non_negative, whole_number
from bayesme.base.exceptions import ModelError
from bayesme.studies.runner import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_POOLS = 10
_MEASURES = ("power", "power_mcse", "coverage", "coverage_mcse", "warned")


class PoolSizes(pd.DataFrame):
    """What `pool_sizes` returns: a data frame with a row for each pool size.

    Its columns are the numbers of ``pools`` and ``people`` that the budget buys, and their ``cost``; then the
    median standard error ``se``, the ``power`` and the ``coverage``, each with its Monte Carlo error, as ``se_mcse``;
    and how many fits ``warned`` or ``failed``.

    Examples
    --------
    >>> costs = {"budget": 5000, "assay_cost": 50, "person_cost": 10}
    >>> plan = bm.studies.pool_sizes(bm.simulate_pooled_exposure, **costs, sizes=[1, 4], repeats=3, seed=1, workers=1)
    >>> plan["people"].tolist()
    [82, 216]
    """

    @property
    def _constructor(self) -> Any:
        return PoolSizes

    def plot(self) -> "Figure":
        """Draw the precision and the power against pool size, each give or take two Monte Carlo errors.

        Examples
        --------
        >>> costs = {"budget": 5000, "assay_cost": 50, "person_cost": 10}
        >>> plan = bm.studies.pool_sizes(bm.simulate_pooled_exposure, **costs, sizes=[1], repeats=3, seed=1, workers=1)
        >>> figure = plan.plot()
        """
        from bayesme.studies.plots import against_pool_size

        return against_pool_size(pd.DataFrame(self), self.attrs["parameter"])


def _median_error(values: pd.Series) -> float:
    """The share of a sample that lies below the true median has an SD of one half over the root of its size."""
    reach = 0.5 / np.sqrt(max(len(values), 1))
    return float(values.quantile(0.5 + reach) - values.quantile(0.5 - reach)) / 2


def pool_sizes(
    simulator: Callable[..., Any],
    settings: Mapping[str, Any] | None = None,
    *,
    budget: float,
    assay_cost: float,
    person_cost: float,
    error_sd: float = 0.0,
    processing_sd: float = 0.0,
    sizes: Sequence[int] = (1, 2, 3, 4, 6, 8),
    parameter: str | None = None,
    method: str = "mle",
    repeats: int = 200,
    seed: int,
    **options: Any,
) -> PoolSizes:
    """Simulate the study that a budget buys at each pool size, and give its precision and power.

    Parameters
    ----------
    simulator : callable
        `simulate_pooled`, `simulate_pooled_exposure`, or any simulator for `run` that also takes ``pools``, ``size``,
        ``error_sd`` and ``processing_sd``, and gives a row for each person.
    settings : dict, optional
        The simulator's other arguments, such as the effect that you hope to detect.
    budget, assay_cost, person_cost : float
        What may be spent in all, on assaying one pool, and on recruiting one person.
    error_sd, processing_sd : float
        The SDs of the assay's error, and of the error that only pools of two or more have. The fits take both as known.
    sizes : list of int
        The pool sizes to compare.
    parameter : str, optional
        The coefficient to follow. By default it is the simulator's first slope.
    method : str
        The method of `Model.fit`.
    repeats : int
        How many studies to simulate at each size.
    seed : int
        The results depend on this alone.
    **options
        ``level``, ``folder``, ``executor`` or ``workers``, as in `run`.

    Returns
    -------
    PoolSizes
        A data frame with a row for each size, and a ``plot()``.

    Examples
    --------
    >>> costs = {"budget": 5000, "assay_cost": 50, "person_cost": 10}
    >>> study = {"scenario": 1, "truth": {"x1": 0.1}}
    >>> plan = bm.studies.pool_sizes(bm.simulate_pooled, study, **costs, sizes=[1, 4], repeats=3, seed=1, workers=1)
    >>> int(plan["se"].idxmin())
    4
    """
    non_negative(budget=budget, assay_cost=assay_cost, person_cost=person_cost)
    if not assay_cost + person_cost:
        raise ModelError("assay_cost and person_cost are both zero, so any budget buys a study of any size.")
    if not callable(simulator) or not isinstance(settings, Mapping | None):
        raise ModelError("Give a simulator, such as bm.simulate_pooled_exposure, and then a dict of its settings.")
    if wrong := [key for key in ("pools", "size", "error_sd", "processing_sd") if key in (settings or {})]:
        raise ModelError(
            f"settings cannot hold {wrong[0]!r}, which the plan sets. See sizes=, error_sd= and processing_sd=."
        )
    named, shared = {}, {**(settings or {}), "error_sd": error_sd, "processing_sd": processing_sd}
    for size in sorted({whole_number("Each of sizes", own, 1) for own in np.ravel(sizes)}):
        if (pools := int(budget / (assay_cost + size * person_cost) + 1e-9)) < _FEWEST_POOLS:
            raise ModelError(
                f"The budget buys {pools} pools of {size}, and a fit needs at least {_FEWEST_POOLS}. Check that the "
                "costs are in its units, or leave out that size."
            )
        named[str(size)] = shared | {"pools": pools, "size": size}
    if not named:
        raise ModelError("sizes is empty. Give the pool sizes to compare, such as [1, 2, 4].")
    try:
        samples = [simulator(seed=0, **own) for own in named.values()]
    except TypeError as error:
        raise ModelError(
            f"The simulator must take seed= and the arguments {next(iter(named.values()))}: {error}"
        ) from error
    truth = samples[0].attrs.get("truth", {})
    parameter = next((name for name in truth if name != "Intercept"), "") if parameter is None else parameter
    choose("parameter", parameter, truth)
    study = run(simulator, named, methods=[method], repeats=repeats, seed=seed, **options)
    figures = study.summary().reindex([(size, parameter, method) for size in named])
    # A simulator may round the pools down, to keep cases and controls in step.
    members, people = np.array([int(size) for size in named]), np.array([len(own) for own in samples])
    table = {
        "pools": people // members,
        "people": people,
        "cost": people // members * assay_cost + people * person_cost,
    }
    # A small study now and then has no finite estimate, and one such fit would own a mean.
    errors = [study["sd"][(study["setting"] == size) & (study["parameter"] == parameter)].dropna() for size in named]
    table["se"] = np.array([own.median() for own in errors])
    table["se_mcse"] = np.array([_median_error(own) for own in errors])
    table |= {key: figures[key].to_numpy() for key in _MEASURES}
    plan = PoolSizes(
        table | {"failed": figures["failed"].fillna(repeats).to_numpy(int)}, pd.Index(members, name="size")
    )
    plan.attrs["parameter"] = parameter
    return plan
