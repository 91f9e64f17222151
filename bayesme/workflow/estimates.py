"""The estimates of several fits, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesme.core.display import with_cautions
from bayesme.core.exceptions import ModelError, choose
from bayesme.core.fit import COLUMNS, Fit


def check_fits(fits: Any) -> None:
    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Fit) for fit in fits.values())):
        raise ModelError(
            "fits must be a dict of fits by name, such as {'bayes': model.fit(), 'naive': model.fit('naive')}."
        )


def compare_estimates(
    fits: Mapping[str, Fit], *, parameters: str | Sequence[str] | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Set the estimates of several fits side by side.

    Parameters
    ----------
    fits : dict
        Fits by name.
    parameters : str or list of str, optional
        By default, those of the outcome model.
    level : float
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by (parameter, fit).

    Examples
    --------
    >>> table = bm.compare_estimates({"bayes": fit, "naive": model.fit("naive")})
    >>> list(table.loc["x"].index)
    ['bayes', 'naive']
    """
    check_fits(fits)
    summaries = {name: fit.summary(level)[COLUMNS] for name, fit in fits.items()}
    if parameters is None:
        parameters = [name for fit in fits.values() for name in fit._named("coefficient", "outcome")]
    wanted = list(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    for parameter in wanted:
        choose(
            "parameter",
            parameter,
            dict.fromkeys(name for table in summaries.values() for name in table.index),
        )
    pairs = [(parameter, name) for parameter in wanted for name in fits if parameter in summaries[name].index]
    index = pd.MultiIndex.from_tuples(pairs, names=["parameter", "fit"])
    table = pd.DataFrame([summaries[name].loc[parameter].to_numpy() for parameter, name in pairs], index, COLUMNS)
    return with_cautions(table, [type(c)(f"[{name}] {c}") for name, fit in fits.items() for c in fit.warnings])
