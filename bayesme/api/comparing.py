"""Compare fits, and refit a model under other assumptions."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesme.api.fit import Fit, named_results
from bayesme.api.model import Model, fittable
from bayesme.base.arguments import check_level, choose_seed
from bayesme.base.exceptions import DataError, ModelError, silenced
from bayesme.base.progress import stage
from bayesme.workflow.comparison import rank_by_loo
from bayesme.workflow.grid import grid_labels
from bayesme.workflow.side_by_side import estimates_report
from bayesme.workflow.sweeps import sweep_report


def compare(fits: Mapping[str, Fit], *, refits: int = 10, score: str | None = None) -> pd.DataFrame:
    """Rank Bayesian fits of the same data by leave-one-unit-out cross-validation.

    Parameters
    ----------
    fits : dict
        Two or more fits by name. They must score the same units and the same observed columns.
    refits : int
        As for `Fit.loo`.
    score : str, optional
        "outcome" scores each unit's outcome given its readings, which is what choosing covariates needs. "all" scores
        the readings too, which is what choosing error or true-value models needs. By default it is "outcome" if the
        formulas differ, and otherwise "all". A design with no separate readings always scores all.

    Returns
    -------
    pandas.DataFrame
        Best first: ``elpd``, its ``se``, the effective number of parameters ``p``, ``elpd_diff`` from the best with
        its standard error ``dse``, and the stacking ``weight``. It also has the ``score`` that was used, a
        ``message`` and a ``plot()``.

    Examples
    --------
    >>> table = bm.compare({"slope": fit, "none": model.update(formula="y ~ 1").fit(seed=1)})
    >>> table.index[0], table.score
    ('slope', 'outcome')
    """
    return rank_by_loo(named_results(fits), refits, score)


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
        ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by (parameter, fit). Its ``plot()`` draws them.

    Examples
    --------
    >>> table = bm.compare_estimates({"bayes": fit, "naive": model.fit("naive")})
    >>> list(table.loc["x"].index)
    ['bayes', 'naive']
    """
    return estimates_report(named_results(fits), parameters, level)


def sensitivity(
    model: Model,
    changes: Mapping[Any, Mapping[str, Any]],
    *,
    parameters: str | Sequence[str] | None = None,
    label: str | Sequence[str] = "value",
    method: str = "bayes",
    level: float = 0.95,
    seed: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Refit a model under each of several changes, such as other priors or other error models.

    Parameters
    ----------
    model : Model
    changes : dict
        For each name, the arguments of `Model.update`; ``{}`` is the model as it stands. If the names are numbers,
        this is a sweep, which is drawn as a curve. If they are pairs of numbers, it is drawn as a map of where each
        interval excludes zero.
    parameters : str or list of str, optional
        By default, those of the outcome model.
    label : str or pair of str
        What a sweep's numbers are, for its plot.
    method, seed, **options
        As for `Model.fit`. Every fit gets the same seed.
    level : float
        The probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by (parameter, fit). It also has a ``message``, a
        ``plot()``, the ``fits`` by name, and ``reaches_zero``: for each slope, the first name at which its interval
        does, or None. A sweep of pairs has ``holds``: for each slope, a table of whether its interval excludes zero,
        on the side on which most do.

    Examples
    --------
    >>> sweep = {sd: {"errors": {"x": bm.Classical(sd=sd)}} for sd in (0.1, 0.2, 0.3)}
    >>> bm.sensitivity(model, sweep, parameters="x", label="error SD", seed=1).reaches_zero
    {'x': None}
    >>> pairs = {(sd, m): {"errors": {"x": bm.Classical(sd, mean=m)}} for sd in (0.1, 0.3) for m in (0, 1)}
    >>> bm.sensitivity(model, pairs, parameters="x", label=("SD", "mean"), method="mle").holds["x"].shape
    (2, 2)
    """
    check_level(level)
    if not isinstance(model, Model):
        raise ModelError(f"sensitivity takes the model, not a {type(model).__name__}. For a fit, pass fit.model.")
    if not (
        isinstance(changes, Mapping) and changes and all(isinstance(change, Mapping) for change in changes.values())
    ):
        raise ModelError(
            "changes must give each name the arguments of update, as {'tight': {'priors': {'x': bm.Prior(...)}}}."
        )
    # Refuse a bad label now, and not after the fits.
    grid_labels(label)
    seed = choose_seed(seed)
    models = {}
    fits: dict[Any, Fit] = {}
    # Each warning is given once at the end, under its fit's name.
    with silenced():
        # All are built before any is fitted, so that a mistake in the last costs no waiting.
        for name, change in changes.items():
            try:
                models[name] = model.update(**change)
            except (DataError, ModelError) as error:
                raise type(error)(f"Under {name!r}: {error}") from error
        with stage("Refitting", len(models)) as progress:
            for name, changed in models.items():
                fits[name] = changed.fit(method, seed=seed, **options)
                progress.done += 1
    report = sweep_report(fittable(model), changes, named_results(fits), parameters, label, level)
    report.fits = fits
    return report
