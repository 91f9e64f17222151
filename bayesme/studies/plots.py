"""The plots of a study."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayesme.base import figures
from bayesme.base.arguments import choose_parameters
from bayesme.base.arrays import Array

_MEASURES = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "power": "Power"}
_COLOURS = (figures.BLUE, figures.ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black")
_MARKERS = "os^Dv<>PX"
_BINS = 10


def _draw_measure(axes: Axes, summary: pd.DataFrame, parameter: str, measure: str, level: float) -> None:
    """Draw one measure of one parameter, with a row for each setting and a mark in it for each method."""
    settings = summary.index.unique("setting")
    methods = summary.index.unique("method")
    for k, method in enumerate(methods):
        rows = summary.reindex([(setting, parameter, method) for setting in settings])
        label = figures.literal(method)
        failed = int(summary.xs(method, level="method").groupby("setting")["failed"].max().sum())
        if failed:
            label += f" ({failed} failed)"
        offset = 0.7 * ((k + 0.5) / len(methods) - 0.5)
        axes.errorbar(
            rows[measure],
            -np.arange(len(settings)) - offset,
            xerr=2 * rows[f"{measure}_mcse"],
            fmt=_MARKERS[k % len(_MARKERS)],
            color=_COLOURS[k % len(_COLOURS)],
            markersize=4,
            label=label,
        )
    targets = {"bias": 0.0, "coverage": level}
    if measure in targets:
        axes.axvline(targets[measure], color=figures.GREY, linestyle=":", linewidth=0.8)
    if measure in ("coverage", "power"):
        low, high = axes.get_xlim()
        axes.set_xlim(max(-0.03, low), min(1.03, high))
    axes.locator_params(axis="x", nbins=3)


def performance(summary: pd.DataFrame, parameters: str | Sequence[str] | None, level: float) -> Figure:
    """Draw a row of panels for each parameter, with a column for each measure."""
    settings = summary.index.unique("setting")
    available = summary.index.unique("parameter")
    # A method whose fits all failed has rows under an empty name.
    names = choose_parameters(parameters, [name for name in available if name], available)
    height = 0.9 + len(settings) * (0.15 + 0.12 * len(summary.index.unique("method")))
    figure, panels = figures.panels(len(names) * len(_MEASURES), size=(2.4, height), across=len(_MEASURES))
    for row, name in enumerate(names):
        for column, (measure, title) in enumerate(_MEASURES.items()):
            axes = panels[row * len(_MEASURES) + column]
            _draw_measure(axes, summary, name, measure, level)
            labels = [figures.literal(setting) if column == 0 else "" for setting in settings]
            axes.set_yticks(-np.arange(len(settings)), labels)
            axes.set_ylim(0.5 - len(settings), 0.5)
            axes.set_xlabel(f"{title}, {figures.literal(name)}")
    figures.legend_below(figure, panels[0])
    return figure


def rank_histograms(ranks: Mapping[tuple[str, str, str], Array]) -> Figure:
    """Draw a histogram of the truth's ranks for each setting, parameter and method."""
    figure, panels = figures.panels(len(ranks), size=(2.2, 1.5), across=4)
    several_methods = len({method for *_, method in ranks}) > 1
    for axes, ((setting, parameter, method), values) in zip(panels, ranks.items(), strict=True):
        band = stats.binom.interval(0.99, len(values), 1 / _BINS)
        axes.axhspan(*band, color=figures.PALE, linewidth=0, label="99% range of a bar")
        axes.hist(values, np.linspace(0, 1, _BINS + 1), histtype="step", color="black", label="ranks of the truth")
        parts = [setting, method, parameter] if several_methods else [setting, parameter]
        title = ", ".join(part for part in parts if part)
        axes.set_title(figures.wrapped(title, 28), fontsize="small")
        axes.set_xlim(0, 1)
        figures.hide_y(axes)
    figures.legend_below(figure, panels[0])
    return figure


def against_pool_size(plan: pd.DataFrame, parameter: str) -> Figure:
    figure, (precision, power) = figures.panels(2, size=(3.4, 2.8), across=2)
    for axes, measure in ((precision, "se"), (power, "power")):
        axes.errorbar(plan.index, plan[measure], 2 * plan[f"{measure}_mcse"], fmt="o-", color=figures.BLUE)
        axes.set_xticks(plan.index)
        axes.set_xlabel("People in a pool")
    precision.set(ylabel=f"Standard error of {figures.literal(parameter)}", ylim=(0, 1.1 * precision.get_ylim()[1]))
    power.set(ylabel="Power", ylim=(0, 1.03))
    return figure
