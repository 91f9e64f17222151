"""The estimates of several fits, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesme.base.arguments import choose_parameters
from bayesme.base.display import Report, make_report
from bayesme.base.exceptions import BayesmeWarning, is_doubtful
from bayesme.workflow.fits.prediction import COLUMNS
from bayesme.workflow.fits.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def named_warnings(fits: Mapping[Any, Results]) -> list[BayesmeWarning]:
    """Return each distinct warning once, under the names of the fits that have it."""
    owners: dict[tuple[type[BayesmeWarning], str], list[str]] = {}
    for name, fit in fits.items():
        for caution in fit.warnings:
            owners.setdefault((type(caution), str(caution)), []).append(str(name))
    return [kind(f"[{', '.join(names)}] {text}") for (kind, text), names in owners.items()]


def side_by_side(fits: Mapping[Any, Results], parameters: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    """Return the fits' summaries in one table, indexed by parameter and by fit."""
    summaries = {name: fit.summary(level)[COLUMNS] for name, fit in fits.items()}
    default = (parameter for fit in fits.values() for parameter in fit.main)
    available = (parameter for summary in summaries.values() for parameter in summary.index)
    wanted = choose_parameters(parameters, default, available)
    pairs = [(parameter, name) for parameter in wanted for name in fits if parameter in summaries[name].index]
    # A fit's name may be a tuple, which must stay one label.
    levels = [pd.Index(list(labels), tupleize_cols=False) for labels in zip(*pairs, strict=True)]
    index = pd.MultiIndex.from_arrays(levels, names=["parameter", "fit"])
    return pd.DataFrame([summaries[name].loc[parameter].to_numpy() for parameter, name in pairs], index, COLUMNS)


def plot_estimates(
    table: pd.DataFrame, level: float, *, doubtful: bool, ratios: Mapping[str, str] | None = None
) -> "Figure":
    """Draw a panel for each parameter. Those in `ratios` take their titles from it, and have a line at one."""
    from bayesme.base import figures

    ratios = ratios or {}
    names = table.index.unique(0)
    width = 5.5 if len(names) == 1 else 3.6
    height = 0.7 + 0.27 * len(table.index.unique(1))
    figure, panels = figures.panels(len(names), size=(width, height), across=2, doubtful=doubtful)
    for axes, name in zip(panels, names, strict=True):
        rows = table.loc[name]
        places = figures.name_rows(axes, rows.index)
        axes.hlines(places, rows["lower"], rows["upper"], color=figures.BLUE, linewidth=2)
        axes.plot(rows["estimate"], places, "o", color=figures.BLUE)
        figures.mark_zero(axes, "x", at=1 if name in ratios else 0)
        axes.locator_params(axis="x", nbins=5)
        axes.set_title(figures.wrapped(ratios.get(name, name), 40), fontsize="medium")
    figure.supxlabel(f"Estimate and {level:.0%} interval", fontsize="medium")
    return figure


def estimates_report(fits: Mapping[str, Results], parameters: str | Sequence[str] | None, level: float) -> Report:
    table = side_by_side(fits, parameters, level)
    cautions = named_warnings(fits)
    return make_report(table, "", cautions, lambda: plot_estimates(table, level, doubtful=is_doubtful(cautions)))
