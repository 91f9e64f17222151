"""Summarise the refits of a model under other priors or other error models."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.display import Report, make_report
from bayesme.base.exceptions import (
    BayesmeWarning,
    DataWarning,
    is_doubtful,
    listing,
    warn,
)
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification
from bayesme.workflow.grid import Grid, grid_labels, is_grid
from bayesme.workflow.side_by_side import named_warnings, plot_estimates, side_by_side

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


def _lost_priors(model: Specification, changes: Mapping[Any, Mapping[str, Any]]) -> list[BayesmeWarning]:
    """An update replaces priors= as a whole, which changes more than may have been meant."""
    own = model.arguments.get("priors") or {}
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


def sweep_report(
    model: Specification,
    changes: Mapping[Any, Mapping[str, Any]],
    fits: Mapping[Any, Results],
    parameters: str | Sequence[str] | None,
    label: str | Sequence[str],
    level: float,
) -> Report:
    table, cautions, sweep = side_by_side(fits, parameters, level), named_warnings(fits), all(map(is_number, changes))
    cautions += _lost_priors(model, changes)
    warn(*cautions)
    totals = {name for fit in fits.values() for name in fit.total_names}
    slopes = totals | {name for fit in fits.values() for name in fit.slopes}
    reaches = {
        name: _first_at_zero(table.loc[name])
        for name in table.index.unique("parameter")
        if name in slopes or parameters is not None
    }

    if is_grid(changes):
        grid = Grid(
            table.loc[list(reaches)], grid_labels(label), totals, {key for key, fit in fits.items() if fit.doubtful}
        )
        return make_report(
            table, grid.message, cautions, partial(grid.plot, level), reaches_zero=reaches, holds=grid.holds
        )

    def draw() -> "Figure":
        return (
            _plot_sweep(table, str(label), level, doubtful=is_doubtful(cautions))
            if sweep
            else plot_estimates(table, level, doubtful=is_doubtful(cautions))
        )

    return make_report(table, _message(table, reaches, totals, sweep=sweep), cautions, draw, reaches_zero=reaches)
