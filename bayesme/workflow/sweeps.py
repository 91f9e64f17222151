"""Summarise the refits of a model under other priors or other error models."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.display import Report, make_report
from bayesme.base.exceptions import BayesmeWarning, DataWarning, is_doubtful, listing, warn
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.results import Results
from bayesme.workflow.grid import Grid, describe_range, grid_labels, is_grid
from bayesme.workflow.side_by_side import named_warnings, plot_estimates, side_by_side

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _first_at_zero(rows: pd.DataFrame) -> Any:
    """Return the name of the first fit whose interval holds zero, or has crossed it; None if none does."""
    sides = np.sign(rows["lower"].clip(lower=0) + rows["upper"].clip(upper=0)).dropna()
    if sides.empty:
        return None
    reached = (sides == 0) | (sides != sides.iloc[0])
    return reached.idxmax() if reached.any() else None


def _message(table: pd.DataFrame, reaches_zero: Mapping[str, Any], totals: Collection[str], *, is_sweep: bool) -> str:
    sentences = []
    for name, first in reaches_zero.items():
        rows = table.loc[name]
        span = describe_range(name, rows["estimate"], is_total=name in totals)
        if name in totals:
            sentences.append(f"{span}.")
        elif first is None:
            sentences.append(f"{span}, and its interval never reaches zero.")
        elif ((rows["lower"] <= 0) & (rows["upper"] >= 0)).all():
            sentences.append(f"{span}, and its interval always holds zero.")
        elif is_sweep:
            sentences.append(f"{span}, and its interval first reaches zero at {first:g}.")
        else:
            sentences.append(f"{span}, and its interval reaches zero under {first!r}.")
    return " ".join(sentences)


def _lost_priors(model: Fittable, changes: Mapping[Any, Mapping[str, Any]]) -> list[BayesmeWarning]:
    """Return a warning if a change drops any of the user's priors, since an update replaces priors= as a whole."""
    user_priors = model.arguments.get("priors") or {}
    replacements = [change["priors"] for change in changes.values() if change.get("priors")]
    lost = [name for name in user_priors if any(name not in priors for priors in replacements)]
    if not lost:
        return []
    message = f"Where a change sets priors=, {listing(lost)} went back to the default prior. To keep yours, repeat it."
    return [DataWarning(message)]


def _plot_sweep(table: pd.DataFrame, label: str, level: float, *, doubtful: bool) -> "Figure":
    from bayesme.base import figures

    names = table.index.unique("parameter")
    size = (4.2, 2.6) if len(names) == 1 else (3.3, 2.4)
    figure, panels = figures.panels(len(names), size=size, across=3, doubtful=doubtful)
    for axes, name in zip(panels, names, strict=True):
        rows = table.loc[name].sort_index()
        values = rows.index.to_numpy(dtype=float)
        axes.fill_between(
            values, rows["lower"], rows["upper"], color=figures.PALE, linewidth=0, label=f"{level:.0%} interval"
        )
        axes.plot(values, rows["estimate"], "o-", color=figures.BLUE, markersize=3, label="estimate")
        figures.mark_zero(axes, "y")
        axes.set_xlabel(figures.literal(label))
        axes.set_ylabel(figures.literal(name))
    figures.legend_below(figure, panels[0])
    return figure


def sweep_report(
    model: Fittable,
    changes: Mapping[Any, Mapping[str, Any]],
    fits: Mapping[Any, Results],
    parameters: str | Sequence[str] | None,
    label: str | Sequence[str],
    level: float,
) -> Report:
    table = side_by_side(fits, parameters, level)
    cautions = named_warnings(fits) + _lost_priors(model, changes)
    warn(*cautions)
    totals = {name for fit in fits.values() for name in fit.total_names}
    slopes = {name for fit in fits.values() for name in fit.slopes}
    described = list(table.index.unique("parameter"))
    if parameters is None:
        described = [name for name in described if name in totals or name in slopes]
    reaches_zero = {name: _first_at_zero(table.loc[name]) for name in described}

    if is_grid(changes):
        doubtful_pairs = {pair for pair, fit in fits.items() if fit.doubtful}
        grid = Grid(table.loc[described], grid_labels(label), totals, doubtful_pairs)
        draw = partial(grid.plot, level)
        return make_report(table, grid.message, cautions, draw, reaches_zero=reaches_zero, holds=grid.holds)

    is_sweep = all(map(is_number, changes))
    if is_sweep:
        draw = partial(_plot_sweep, table, str(label), level, doubtful=is_doubtful(cautions))
    else:
        draw = partial(plot_estimates, table, level, doubtful=is_doubtful(cautions))
    message = _message(table, reaches_zero, totals, is_sweep=is_sweep)
    return make_report(table, message, cautions, draw, reaches_zero=reaches_zero)
