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
    from matplotlib.figure import Figure

_MOST_WRITTEN = 81


def is_grid(names: Iterable[Any]) -> bool:
    return all(isinstance(name, tuple) and len(name) == 2 and all(map(is_number, name)) for name in names)


def grid_labels(label: Any) -> tuple[str, str]:
    if isinstance(label, str):
        return f"first {label}", f"second {label}"
    if not (isinstance(label, tuple | list) and len(label) == 2 and label[0] != label[1]):
        raise ModelError(f"label must be text, or two names such as ('sensitivity', 'specificity'); not {label!r}.")
    return str(label[0]), str(label[1])


@dataclass(frozen=True)
class Grid:
    table: pd.DataFrame
    """Indexed by parameter and by pair."""
    labels: tuple[str, str]
    totals: Collection[str]
    """The parameters for which zero means nothing."""
    doubtful: Collection[tuple[float, float]]

    def _cells(self, values: pd.Series) -> pd.DataFrame:
        return values.set_axis(pd.MultiIndex.from_tuples(list(values.index), names=self.labels)).unstack()

    @cached_property
    def _sides(self) -> dict[str, tuple[pd.Series, int]]:
        """For each slope, the side of zero on which each interval lies, if any; and the side on which most do."""
        found = {}
        for name in (name for name in self.table.index.unique(0) if name not in self.totals):
            rows = self.table.loc[name]
            sides = (rows["lower"] > 0).astype(int) - (rows["upper"] < 0)
            found[name] = sides, 1 if sides.sum() >= 0 else -1
        return found

    @property
    def holds(self) -> dict[str, pd.DataFrame]:
        return {name: self._cells(sides == side) for name, (sides, side) in self._sides.items()}

    @property
    def message(self) -> str:
        sentences = []
        for name in self.table.index.unique(0):
            values = self.table.loc[name]["estimate"]
            text = f"{name!r} runs from {values.min():.3g} to {values.max():.3g}"
            if name in self.totals:
                sentences.append(f"{name!r} runs from {values.min():,.0f} to {values.max():,.0f}.")
            elif not (sides := self._sides[name][0]).any():
                sentences.append(f"{text}, and its interval always holds zero.")
            else:
                side, count = self._sides[name][1], len(sides)
                share = "all" if (sides == side).all() else f"{(sides == side).sum()} of the"
                other = f", and on the other side for {n}" if (n := (sides == -side).sum()) else ""
                sentences.append(
                    f"{text}. Its interval is {'above' if side > 0 else 'below'} zero for {share} {count} pairs{other}."
                )
        return " ".join(sentences)

    def plot(self, level: float) -> "Figure":
        """Draw a panel for each parameter, with the estimate in each cell."""
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        from bayesme.base import figures

        names, colours = self.table.index.unique(0), ["#f6d3b3", "white", figures.PALE]
        figure, grid = figures.panels(len(names), size=(5.2, 4.2), across=2)
        for axes, name in zip(grid, names, strict=True):
            estimates = self._cells(self.table.loc[name]["estimate"])
            sides = self._cells(self._sides[name][0]) if name in self._sides else 0 * estimates
            axes.pcolormesh(
                sides.to_numpy(dtype=float).T,
                cmap=ListedColormap(colours),
                vmin=-1,
                vmax=1,
                edgecolors="0.85",
                linewidth=0.3,
            )
            for (i, j), value in np.ndenumerate(estimates.to_numpy()):
                text = (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") * bool(
                    np.isfinite(value) and estimates.size <= _MOST_WRITTEN
                )
                mark = "*" * ((estimates.index[i], estimates.columns[j]) in self.doubtful)
                axes.text(
                    i + 0.5,
                    j + 0.5,
                    text + mark,
                    ha="center",
                    va="center",
                    fontsize="small" if len(estimates) < 7 else "x-small",
                )
            for axis, values, label in zip(
                (axes.xaxis, axes.yaxis), (estimates.index, estimates.columns), self.labels, strict=True
            ):
                step = 1 + len(values) // 11
                axis.set_ticks(np.arange(len(values))[::step] + 0.5, [f"{value:.3g}" for value in values[::step]])
                axis.set_label_text(figures.literal(label))
            axes.set_title(
                figures.literal(f"Estimate of {name}{' (* has a warning)' * bool(self.doubtful)}"), fontsize="medium"
            )
        words = ["below zero", "holds zero", "above zero"]
        patches = [Patch(facecolor=x, edgecolor="0.7", label=text) for x, text in zip(colours, words, strict=True)]
        if self._sides:
            figure.legend(
                handles=patches[::-1],
                title=f"The {level:.0%} interval",
                loc="outside lower center",
                ncols=3,
                frameon=False,
            )
        return figure
