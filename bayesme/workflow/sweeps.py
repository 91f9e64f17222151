"""Refit a model under other priors or other error models."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.api.fit import Fit
from bayesme.api.model import Model
from bayesme.base.arguments import check_level, choose_seed, is_number
from bayesme.base.display import Report
from bayesme.base.exceptions import (
    BayesmeWarning,
    DataError,
    DataWarning,
    ModelError,
    is_doubtful,
    listing,
    silenced,
    warn,
)
from bayesme.base.progress import stage
from bayesme.workflow.side_by_side import named_cautions, plot_estimates, side_by_side

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _first_at_zero(rows: pd.DataFrame) -> Any:
    """The first value at which the interval holds zero, or has crossed it; None if it never does."""
    sides = np.sign(rows["lower"].clip(lower=0) + rows["upper"].clip(upper=0)).dropna()
    reached = (sides == 0) | (sides != sides.iloc[0]) if len(sides) else sides.astype(bool)
    return reached.idxmax() if reached.any() else None


def _message(table: pd.DataFrame, reaches: Mapping[str, Any], totals: Collection[str], *, sweep: bool) -> str:
    sentences = []
    for name, first in reaches.items():
        rows = table.loc[name]
        span = f"{name!r} runs from {rows['estimate'].min():.3g} to {rows['estimate'].max():.3g}"
        if name in totals:
            sentences.append(f"{name!r} runs from {rows['estimate'].min():,.0f} to {rows['estimate'].max():,.0f}.")
        elif first is None:
            sentences.append(f"{span}, and its interval never reaches zero.")
        elif ((rows["lower"] <= 0) & (rows["upper"] >= 0)).all():
            sentences.append(f"{span}, and its interval always holds zero.")
        else:
            where = f"first reaches zero at {first:g}" if sweep else f"reaches zero under {first!r}"
            sentences.append(f"{span}, and its interval {where}.")
    return " ".join(sentences)


def _lost_priors(model: Model, changes: Mapping[Any, Mapping[str, Any]]) -> list[BayesmeWarning]:
    """An update replaces priors= as a whole, which changes more than may have been meant."""
    own = model._arguments.get("priors") or {}
    lost = [name for name in own if any(c.get("priors") and name not in c["priors"] for c in changes.values())]
    message = f"Where a change sets priors=, {listing(lost)} went back to the default prior. To keep yours, repeat it."
    return [DataWarning(message)] * bool(lost)


def _plot_sweep(table: pd.DataFrame, label: str, level: float, *, doubtful: bool) -> "Figure":
    from bayesme.base import figures

    names = table.index.unique("parameter")
    figure, grid = figures.panels(
        len(names), size=(4.2, 2.6) if len(names) == 1 else (3.3, 2.4), across=3, doubtful=doubtful
    )
    for axes, name in zip(grid, names, strict=True):
        rows = table.loc[name].sort_index()
        values = rows.index.to_numpy(dtype=float)
        axes.fill_between(
            values, rows["lower"], rows["upper"], color=figures.PALE, linewidth=0, label=f"{level:.0%} interval"
        )
        axes.plot(values, rows["estimate"], "o-", color=figures.BLUE, markersize=3, label="estimate")
        figures.mark_zero(axes, "y")
        axes.set_xlabel(figures.literal(label))
        axes.set_ylabel(figures.literal(name))
    figures.legend_below(figure, grid[0])
    return figure


def sensitivity(
    model: Model,
    changes: Mapping[Any, Mapping[str, Any]],
    *,
    parameters: str | Sequence[str] | None = None,
    label: str = "value",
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
        this is a sweep, which is drawn as a curve.
    parameters : str or list of str, optional
        By default, those of the outcome model.
    label : str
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
        does, or None.

    Examples
    --------
    >>> sweep = {sd: {"errors": {"x": bm.Classical(sd=sd)}} for sd in (0.1, 0.2, 0.3)}
    >>> bm.sensitivity(model, sweep, parameters="x", label="error SD", seed=1).reaches_zero
    {'x': None}
    """
    check_level(level)
    if not isinstance(model, Model):
        raise ModelError(f"sensitivity takes the model, not a {type(model).__name__}. For a fit, pass fit.model.")
    if not (isinstance(changes, Mapping) and changes and all(isinstance(own, Mapping) for own in changes.values())):
        raise ModelError(
            "changes must give each name the arguments of update, as {'tight': {'priors': {'x': bm.Prior(...)}}}."
        )
    seed, models, fits = choose_seed(seed), {}, dict[Any, Fit]()
    # Each warning is given once at the end, under its fit's name.
    with silenced():
        # All are built before any is fitted, so that a mistake in the last costs no waiting.
        for name, own in changes.items():
            try:
                models[name] = model.update(**own)
            except (DataError, ModelError) as error:
                raise type(error)(f"Under {name!r}: {error}") from error
        with stage("Refitting", len(models)) as progress:
            for name, changed in models.items():
                fits[name] = changed.fit(method, seed=seed, **options)
                progress.done += 1
    table, cautions, sweep = side_by_side(fits, parameters, level), named_cautions(fits), all(map(is_number, changes))
    cautions += _lost_priors(model, changes)
    warn(*cautions)
    totals = {name for fit in fits.values() for name in fit._total_names}
    slopes = totals | {name for fit in fits.values() for name in fit._slopes}
    reaches = {
        name: _first_at_zero(table.loc[name])
        for name in table.index.unique("parameter")
        if name in slopes or parameters is not None
    }

    def draw() -> "Figure":
        return (
            _plot_sweep(table, label, level, doubtful=is_doubtful(cautions))
            if sweep
            else plot_estimates(table, level, doubtful=is_doubtful(cautions))
        )

    return Report._of(
        table, _message(table, reaches, totals, sweep=sweep), cautions, draw, fits=fits, reaches_zero=reaches
    )
