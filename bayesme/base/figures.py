"""Matplotlib figures that every design uses."""

import math
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesme.base.arrays import Array
from bayesme.base.exceptions import harmless

BLUE = "#0072b2"
PALE = "#b3d4e8"
ORANGE = "#d55e00"
GREY = "#666666"
SERIES = (BLUE, GREY, ORANGE, "#009e73")
LINE_STYLES = ("-", "--", "-.", ":")


def literal(text: Any) -> str:
    """Return text that Matplotlib will not read as mathematics."""
    return harmless(str(text)).replace("$", r"\$")


def panels(count: int, *, size: tuple[float, float], across: int, doubtful: bool = False) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` axes, of `size` inches each."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure, grid = plt.subplots(
        down, across, figsize=(size[0] * across, size[1] * down + 0.4), squeeze=False, layout="constrained"
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    if doubtful:
        figure.suptitle("This fit has warnings: print it to read them.", color=ORANGE, fontsize="medium")
    if "inline" in plt.get_backend():
        # A notebook shows the returned figure, and would show an open one a second time.
        plt.close(figure)
    return figure, list(grid.flat[:count])


def wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width))


def hide_y(axes: Any) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def name_rows(axes: Any, names: Collection[Any]) -> Array:
    """Give each name a row, from the top down, and return the rows' places on the y axis."""
    places = -np.arange(len(names))
    axes.set_yticks(places, [literal(name) for name in names])
    axes.set_ylim(places[-1] - 0.6, 0.6)
    return places


def legend_below(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    across = len(labels) if figure.get_figwidth() > 1.6 * len(labels) else 2
    figure.legend(handles, labels, loc="outside lower center", ncols=across, frameon=False, fontsize="small")


def mark_zero(axes: Any, axis: str, at: float = 0) -> None:
    """Mark no effect, which for a ratio is `at` 1. A mark far from the data would flatten them, and is left out."""
    low, high = axes.get_xlim() if axis == "x" else axes.get_ylim()
    if low - (high - low) < at < high + (high - low):
        draw_line = axes.axvline if axis == "x" else axes.axhline
        draw_line(at, color=GREY, linewidth=0.8, linestyle=":")


def histogram(axes: Any, draws: Array, label: str) -> tuple[float, float]:
    """Draw a density of all but the far tails, and return its ends. Whole numbers get bins of a whole width."""
    low, high = np.quantile(draws, [0.001, 0.995])
    step = (high - low) / 35 or 1.0
    if (draws == np.round(draws)).all():
        low = np.floor(low) - 0.5
        step = np.ceil(step)
    edges = np.arange(low, high + step, step)
    axes.hist(draws, edges, weights=np.full(len(draws), 1 / len(draws) / step), color=PALE, label=label)
    return edges[0], edges[-1]


def interval_on_axis(axes: Any, row: pd.Series) -> None:
    """Draw the estimate and interval of a summary's row along the foot of a distribution."""
    style = {"color": BLUE, "transform": axes.get_xaxis_transform()}
    axes.plot([row["lower"], row["upper"]], [0.12, 0.12], linewidth=2, label="95% interval", **style)
    axes.plot(row["estimate"], 0.12, "o", **style)
    axes.locator_params(axis="x", nbins=5)
    # Off the axis, so that a flat prior shows.
    axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
    hide_y(axes)


def intervals(table: pd.DataFrame, label: str, *, doubtful: bool) -> Figure:
    """Draw each row's estimate and interval, on an axis of its own since their units differ."""
    figure, grid = panels(len(table), size=(6, 0.65), across=1, doubtful=doubtful)
    for axes, (name, row) in zip(grid, table.iterrows(), strict=True):
        axes.plot([row["lower"], row["upper"]], [0, 0], color=BLUE, linewidth=2)
        axes.plot(row["estimate"], 0, "o", color=BLUE)
        mark_zero(axes, "x")
        axes.locator_params(axis="x", nbins=6)
        axes.set_yticks([0], [literal(name)])
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
    grid[-1].set_xlabel(label)
    return figure


def traces(names: Sequence[str], chains: Array) -> Figure:
    """Draw each parameter's chains, from an array of (chain, draw, parameter)."""
    figure, grid = panels(len(names), size=(3.4, 1.6), across=3)
    for axes, name, values in zip(grid, names, np.moveaxis(chains, 2, 0), strict=True):
        axes.plot(values.T, linewidth=0.4, alpha=0.7)
        axes.set_title(literal(name), fontsize="medium")
    figure.supxlabel("Draw", fontsize="medium")
    return figure
