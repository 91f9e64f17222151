"""The methods that a calibration fit adds: the table of labs, and odds ratios for a lab's own reading."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayesme.api.fit import COLUMNS
from bayesme.base.arguments import check_level, choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.display import with_warnings
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import stage
from bayesme.data import table
from bayesme.designs.calibration.people import REFERENCE

MODELS_LABS = ("bayes", "mle", "exact", "cutoff", "approximate")
_MOST_PEOPLE = 500


def _check(fit: Any, what: str, level: float) -> None:
    check_level(level)
    if fit.method not in MODELS_LABS:
        raise fit._needs(what, "a method that estimates the labs' errors, such as 'bayes' or 'exact'")


def labs(fit: Any, level: float = 0.95) -> pd.DataFrame:
    """Each lab's error SD and reliability and, with `lab_bias`, its shift and slope.

    Reliability is the share of the variance of a lab's readings, within a study, that comes from the true exposure.

    Parameters
    ----------
    level : float
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by (lab, quantity).

    Examples
    --------
    >>> study = bm.simulate_labs(studies=2, people=300, seed=1)
    >>> labs = bm.LabCalibration(data=study, **study.attrs["model"]).fit("exact").labs()
    >>> list(labs["estimate"].unstack().columns)
    ['error_sd', 'reliability']
    """
    _check(fit, "labs()", level)
    model, people, space = fit.model, fit.model._people, fit.model._space
    structure, columns = model._structure, model._exposure.columns
    quantities = {"error_sd": (0.0, np.inf), "reliability": (0.0, 1.0)}
    quantities |= {"shift": (-np.inf, np.inf), "slope": (0, np.inf)} if structure.bias else {}

    def compute(draws: Array) -> Array:
        def take(names: Any) -> Array:
            return draws[:, space.positions([name for name in names if name in space.names])]

        sd, within = take(structure.of_labs("lab_sd")), (take(["true_sd", "set_sd"]) ** 2).sum(axis=1)
        variances = []
        for j in range(len(people.studies)):
            own = columns[people.study == j]
            means = take(structure.exposure) @ own[:: -(-len(own) // 2000)].T
            if structure.logged:
                first, second = (np.exp(k * means).mean(axis=1) * np.exp(k**2 * within / 2) for k in (1, 2))
            variances.append(second - first**2 if structure.logged else means.var(axis=1) + within)
        variance = np.column_stack([*variances, np.average(variances, axis=0, weights=people.in_study.sum(axis=0))])
        bias = [take(structure.of_labs(stem)) for stem in ("lab_shift", "lab_slope") if structure.bias]
        signal = variance * (bias[1] ** 2 if bias else 1)
        return np.stack([sd, signal / (signal + sd**2), *bias], axis=-1)

    found = fit._derive(compute, level, np.array(list(quantities.values())).T)
    index = pd.MultiIndex.from_product([people.labs, quantities], names=["lab", "quantity"])
    return with_warnings(pd.DataFrame(found.reshape(len(COLUMNS), -1).T, index, COLUMNS), fit.warnings)


def reading_ratios(fit: Any, lab: Any, at: Any, *, per: float = 1.0, level: float = 0.95) -> pd.DataFrame:
    """Odds ratios for a rise in one lab's own reading, as someone who had only that lab would find them.

    Each person's log odds ratio, given their covariates, is averaged over the lab's study; for the reference lab,
    over everyone. In matched sets the odds are those of a rare outcome.

    Parameters
    ----------
    lab : str or int
        A study's label, or "reference".
    at : float or list of float
        The readings to start from.
    per : float
        The rise.
    level : float
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``lower``, ``upper`` and ``per``, indexed by reading.

    Examples
    --------
    >>> study = bm.simulate_labs(studies=2, people=300, seed=1)
    >>> bm.LabCalibration(data=study, **study.attrs["model"]).fit("exact").reading_ratios(1, [4, 6, 8]).shape
    (3, 4)
    """
    _check(fit, "reading_ratios()", level)
    model, people = fit.model, fit.model._people
    lab, at = table.identifiers(pd.Series([lab])).iloc[0], np.atleast_1d(at).tolist()
    choose("lab", lab, people.labs)
    if not (at and all(map(is_number, [*at, per]))):
        raise ModelError(f"at must be one or more readings, and per a number; not {at!r} and {per!r}.")
    rows = np.arange(len(people.study)) if lab == REFERENCE else np.flatnonzero(people.study == people.labs.index(lab))
    # Evenly through the people in an order of their own, so that the order of the rows changes nothing.
    rows = rows[np.lexsort(model._exposure.columns[rows].T)][:: -(-len(rows) // _MOST_PEOPLE)]

    def log_odds(draws: Array, reading: float) -> Array:
        readings = np.full((len(rows), 2), np.nan)
        readings[:, int(lab == REFERENCE)] = reading
        arrays = model._exposure.columns[rows], model._terms.design[rows], model._terms.embedded[rows]
        risks = PerUnit(model._space.names, [model._risk_block(readings, people.in_study[rows], arrays, fit._level)])(
            draws
        )
        return (np.log(risks) if model._terms.matched else logit(risks)).mean(axis=1)

    with stage("Averaging over people"):
        found = fit._derive(
            lambda draws: np.column_stack([log_odds(draws, h + per) - log_odds(draws, h) for h in at]), level, most=2000
        )
    ratios = (
        pd.DataFrame(np.exp(found.T), pd.Index(at, name="reading"), COLUMNS).drop(columns="sd").assign(per=float(per))
    )
    return with_warnings(ratios.rename_axis(columns="odds ratio"), fit.warnings)
