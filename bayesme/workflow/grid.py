"""A sweep over two assumptions at once, and the region in which its conclusion holds."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A plot with more cells than this has no room for their numbers.
_MOST_WRITTEN = 81


def is_grid(names: Iterable[Any]) -> bool:
    return all(isinstance(name, tuple) and len(name) == 2 and all(map(is_number, name)) for name in names)


def grid_labels(label: Any) -> tuple[str, str]:
    if isinstance(label, str):
        return f"first {label}", f"second {label}"
    if not (isinstance(label, tuple | list) and len(label) == 2 and label[0] != label[1]):
        raise ModelError(f"label must be text, or two names such as ('sensitivity', 'specificity'); not {label!r}.")
    return str(label[0]), str(label[1])


def describe_range(name: str, estimates: pd.Series, *, is_total: bool) -> str:
    """Return the start of a sentence on how far a parameter's estimate moves over a sweep."""
    style = ",.0f" if is_total else ".3g"
    return f"{name!r} runs from {estimates.min():{style}} to {estimates.max():{style}}"


def _cell_text(estimate: float) -> str:
    if not np.isfinite(estimate):
        return ""
    return f"{estimate:,.0f}" if abs(estimate) >= 100 else f"{estimate:.3g}"


def _usual_side(sides: pd.Series) -> int:
    """Return the side of zero, 1 or -1, on which most intervals lie."""
    return 1 if sides.sum() >= 0 else -1


@dataclass(frozen=True)
class Grid:
    table: pd.DataFrame
    """Indexed by parameter and by pair."""
    labels: tuple[str, str]
    totals: Collection[str]
    """The parameters for which zero means nothing."""
    doubtful: Collection[tuple[float, float]]
    """The pairs whose fits have a warning."""

    def _cells(self, values: pd.Series) -> pd.DataFrame:
        """Return values that are indexed by pair as a table, with a row for each first number."""
        return values.set_axis(pd.MultiIndex.from_tuples(list(values.index), names=self.labels)).unstack()

    @cached_property
    def _sides(self) -> dict[str, pd.Series]:
        """For each slope, whether each pair's interval is above zero (1), below it (-1) or holds it (0)."""
        sides = {}
        for name in self.table.index.unique(0):
            if name not in self.totals:
                rows = self.table.loc[name]
                sides[name] = (rows["lower"] > 0).astype(int) - (rows["upper"] < 0)
        return sides

    @property
    def holds(self) -> dict[str, pd.DataFrame]:
        """For each slope, a table of whether its interval excludes zero, on the side on which most do."""
        return {name: self._cells(sides == _usual_side(sides)) for name, sides in self._sides.items()}

    @property
    def message(self) -> str:
        return " ".join(self._describe(name) for name in self.table.index.unique(0))

    def _describe(self, name: str) -> str:
        span = describe_range(name, self.table.loc[name]["estimate"], is_total=name in self.totals)
        if name in self.totals:
            return f"{span}."
        sides = self._sides[name]
        if not sides.any():
            return f"{span}, and its interval always holds zero."
        usual_side = _usual_side(sides)
        agreeing = (sides == usual_side).sum()
        opposed = (sides == -usual_side).sum()
        direction = "above" if usual_side > 0 else "below"
        share = "all" if agreeing == len(sides) else f"{agreeing} of the"
        exceptions = f", and on the other side for {opposed}" if opposed else ""
        return f"{span}. Its interval is {direction} zero for {share} {len(sides)} pairs{exceptions}."

    def _write_cells(self, axes: "Axes", estimates: pd.DataFrame) -> None:
        font_size = "small" if len(estimates) < 7 else "x-small"
        for (i, j), estimate in np.ndenumerate(estimates.to_numpy()):
            text = _cell_text(estimate) if estimates.size <= _MOST_WRITTEN else ""
            if (estimates.index[i], estimates.columns[j]) in self.doubtful:
                text += "*"
            axes.text(i + 0.5, j + 0.5, text, ha="center", va="center", fontsize=font_size)

    def plot(self, level: float) -> "Figure":
        """Draw a panel for each parameter, with the estimate in each cell."""
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        from bayesme.base import figures

        names = self.table.index.unique(0)
        colours = {"below zero": "#f6d3b3", "holds zero": "white", "above zero": figures.PALE}
        colour_map = ListedColormap(list(colours.values()))
        footnote = " (* has a warning)" if self.doubtful else ""
        figure, panels = figures.panels(len(names), size=(5.2, 4.2), across=2)
        for axes, name in zip(panels, names, strict=True):
            estimates = self._cells(self.table.loc[name]["estimate"])
            sides = self._cells(self._sides[name]) if name in self._sides else 0 * estimates
            shades = sides.to_numpy(dtype=float).T
            axes.pcolormesh(shades, cmap=colour_map, vmin=-1, vmax=1, edgecolors="0.85", linewidth=0.3)
            self._write_cells(axes, estimates)
            for axis, values, label in zip((axes.xaxis, axes.yaxis), estimates.axes, self.labels, strict=True):
                step = 1 + len(values) // 11
                axis.set_ticks(np.arange(len(values))[::step] + 0.5, [f"{value:.3g}" for value in values[::step]])
                axis.set_label_text(figures.literal(label))
            axes.set_title(figures.literal(f"Estimate of {name}{footnote}"), fontsize="medium")
        if self._sides:
            patches = [Patch(facecolor=colour, edgecolor="0.7", label=side) for side, colour in colours.items()]
            title = f"The {level:.0%} interval"
            figure.legend(handles=patches[::-1], title=title, loc="outside lower center", ncols=3, frameon=False)
        return figure
