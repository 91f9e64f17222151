"""Matplotlib figures that every design uses."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesme.inference.arrays import Array

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(count: int, *, size: tuple[float, float], across: int, doubtful: bool = False) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes of `size` inches each."""
    across = min(across, count)
    down = -(-count // across)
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


def intervals(table: pd.DataFrame, label: str, *, doubtful: bool) -> Figure:
    """Each row's estimate and interval, on an axis of its own since their units differ."""
    figure, grid = panels(len(table), size=(6, 0.65), across=1, doubtful=doubtful)
    for axes, (name, row) in zip(grid, table.iterrows(), strict=True):
        axes.plot([row["lower"], row["upper"]], [0, 0], color=BLUE, linewidth=2)
        axes.plot(row["estimate"], 0, "o", color=BLUE)
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        axes.set_yticks([0], [literal(name)])
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
    grid[-1].set_xlabel(label)
    return figure


def traces(names: Sequence[str], chains: Array) -> Figure:
    """Each parameter's chains, from an array of (chain, draw, parameter)."""
    figure, grid = panels(len(names), size=(3.4, 1.6), across=3)
    for axes, name, values in zip(grid, names, np.moveaxis(chains, 2, 0), strict=True):
        axes.plot(values.T, linewidth=0.4, alpha=0.7)
        axes.set_title(literal(name), fontsize="medium")
    figure.supxlabel("Draw", fontsize="medium")
    return figure
