"""Which pool size gives the most precision for a fixed budget."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, non_negative, whole_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.studies.results import Study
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


def _median_mcse(values: pd.Series) -> float:
    """Return the Monte Carlo error of a sample's median."""
    # The share of a sample that lies below the true median has an SD of one half over the root of its size.
    share_sd = 0.5 / np.sqrt(max(len(values), 1))
    return float(values.quantile(0.5 + share_sd) - values.quantile(0.5 - share_sd)) / 2


def _affordable_pools(sizes: Sequence[int], budget: float, assay_cost: float, person_cost: float) -> dict[int, int]:
    """Return how many pools the budget buys at each size, from the smallest size up."""
    pools_by_size = {}
    for size in sorted({whole_number("Each of sizes", size, 1) for size in np.ravel(sizes)}):
        pools = int(budget / (assay_cost + size * person_cost) + 1e-9)
        if pools < _FEWEST_POOLS:
            raise ModelError(
                f"The budget buys {pools} pools of {size}, and a fit needs at least {_FEWEST_POOLS}. Check that the "
                "costs are in its units, or leave out that size."
            )
        pools_by_size[size] = pools
    if not pools_by_size:
        raise ModelError("sizes is empty. Give the pool sizes to compare, such as [1, 2, 4].")
    return pools_by_size


def _performance(study: Study, settings: Sequence[str], parameter: str, method: str, repeats: int) -> dict[str, Array]:
    """Return the columns of `PoolSizes` that come from the fits, with a value for each setting."""
    of_parameter = study[study["parameter"] == parameter]
    standard_errors = [of_parameter["sd"][of_parameter["setting"] == setting].dropna() for setting in settings]
    summary = study.summary().reindex([(setting, parameter, method) for setting in settings])
    return {
        # A small study now and then has no finite estimate, and one such fit would dominate a mean.
        "se": np.array([errors.median() for errors in standard_errors]),
        "se_mcse": np.array([_median_mcse(errors) for errors in standard_errors]),
        **{measure: summary[measure].to_numpy() for measure in _MEASURES},
        "failed": summary["failed"].fillna(repeats).to_numpy(int),
    }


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
        `simulate_pooled`, `simulate_pooled_exposure`, `simulate_group_testing`, or any simulator for `run` that also
        takes ``pools``, ``size``, ``error_sd`` and ``processing_sd``, and gives a row for each person.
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
    settings = settings or {}
    for key in ("pools", "size", "error_sd", "processing_sd"):
        if key in settings:
            raise ModelError(
                f"settings cannot hold {key!r}, which the plan sets. See sizes=, error_sd= and processing_sd=."
            )

    pools_by_size = _affordable_pools(sizes, budget, assay_cost, person_cost)
    # A test's error is among the settings, and its simulator has no SDs.
    errors = {"error_sd": error_sd, "processing_sd": processing_sd}
    has_no_sds = "sensitivity" in inspect.signature(simulator).parameters and not any(errors.values())
    shared = {**settings, **({} if has_no_sds else errors)}
    settings_by_size = {str(size): shared | {"pools": pools, "size": size} for size, pools in pools_by_size.items()}
    try:
        samples = [simulator(seed=0, **arguments) for arguments in settings_by_size.values()]
    except TypeError as error:
        example = next(iter(settings_by_size.values()))
        raise ModelError(f"The simulator must take seed= and the arguments {example}: {error}") from error
    truth = samples[0].attrs.get("truth", {})
    if parameter is None:
        parameter = next((name for name in truth if name != "Intercept"), "")
    choose("parameter", parameter, truth)
    study = run(simulator, settings_by_size, methods=[method], repeats=repeats, seed=seed, **options)

    # A simulator may round the pools down, to keep cases and controls in step.
    people = np.array([len(sample) for sample in samples])
    people_per_pool = np.array(list(pools_by_size))
    pools = people // people_per_pool
    bought = {"pools": pools, "people": people, "cost": pools * assay_cost + people * person_cost}
    performance = _performance(study, list(settings_by_size), parameter, method, repeats)
    plan = PoolSizes(bought | performance, pd.Index(people_per_pool, name="size"))
    plan.attrs["parameter"] = parameter
    return plan
