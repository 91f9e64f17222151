"""The plots of a study."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayesme.base import figures
from bayesme.base.arguments import choose_parameters
from bayesme.base.arrays import Array

_MEASURES = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "power": "Power"}
_COLOURS = (figures.BLUE, figures.ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black")
_MARKERS = "os^Dv<>PX"
_BINS = 10


def performance(summary: pd.DataFrame, parameters: str | Sequence[str] | None, level: float) -> Figure:
    settings, known, methods = (summary.index.unique(key) for key in summary.index.names)
    names = choose_parameters(parameters, filter(None, known), known)
    height = 0.9 + len(settings) * (0.15 + 0.12 * len(methods))
    figure, grid = figures.panels(len(names) * len(_MEASURES), size=(2.4, height), across=len(_MEASURES))
    for row, name in enumerate(names):
        for column, (measure, title) in enumerate(_MEASURES.items()):
            axes = grid[row * len(_MEASURES) + column]
            for k, method in enumerate(methods):
                own = summary.reindex([(setting, name, method) for setting in settings])
                failed = int(summary.xs(method, level="method").groupby("setting")["failed"].max().sum())
                axes.errorbar(
                    own[measure],
                    -np.arange(len(settings)) - 0.7 * ((k + 0.5) / len(methods) - 0.5),
                    xerr=2 * own[f"{measure}_mcse"],
                    fmt=_MARKERS[k % len(_MARKERS)],
                    color=_COLOURS[k % len(_COLOURS)],
                    markersize=4,
                    label=figures.literal(method) + f" ({failed} failed)" * bool(failed),
                )
            if measure in ("bias", "coverage"):
                axes.axvline(level * (measure == "coverage"), color=figures.GREY, linestyle=":", linewidth=0.8)
            if measure in ("coverage", "power"):
                axes.set_xlim(max(-0.03, axes.get_xlim()[0]), min(1.03, axes.get_xlim()[1]))
            axes.locator_params(axis="x", nbins=3)
            axes.set_yticks(-np.arange(len(settings)), [figures.literal(own) * (not column) for own in settings])
            axes.set_ylim(0.5 - len(settings), 0.5)
            axes.set_xlabel(f"{title}, {figures.literal(name)}")
    figures.legend_below(figure, grid[0])
    return figure


def rank_histograms(ranks: Mapping[tuple[str, str, str], Array]) -> Figure:
    figure, grid = figures.panels(len(ranks), size=(2.2, 1.5), across=4)
    several = len({method for *_, method in ranks}) > 1
    for axes, ((setting, name, method), own) in zip(grid, ranks.items(), strict=True):
        band = stats.binom.interval(0.99, len(own), 1 / _BINS)
        axes.axhspan(*band, color=figures.PALE, linewidth=0, label="99% range of a bar")
        axes.hist(own, np.linspace(0, 1, _BINS + 1), histtype="step", color="black", label="ranks of the truth")
        axes.set_title(
            figures.wrapped(", ".join(filter(None, [setting, method * several, name])), 28), fontsize="small"
        )
        axes.set_xlim(0, 1)
        figures.hide_y(axes)
    figures.legend_below(figure, grid[0])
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
