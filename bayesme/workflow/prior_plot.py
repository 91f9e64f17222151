"""Draw data simulated from the priors beside the real data."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from bayesme.base import figures
from bayesme.base.arrays import Array
from bayesme.base.moments import row_means

type Pair = tuple[Array, Array]
"""The real values, and the same with draws on a first axis."""

_CURVES, _BINS, _SHARES = 40, 5, np.linspace(0, 1, 201)


def _is_binary(values: Array) -> bool:
    return bool(np.isin(values[np.isfinite(values)], (0, 1)).all())


def _lines(axes: Axes, simulated: tuple[Array, Array], real: tuple[Array, Array]) -> None:
    axes.plot(*simulated, color=figures.BLUE, alpha=0.3, linewidth=0.7)[0].set_label("from the priors")
    axes.plot(*real, color="black", linewidth=2, label="observed")


def _distribution(axes: Axes, name: str, real: Array, simulated: Array) -> None:
    def quantiles(values: Array) -> Array:
        values = values[np.isfinite(values)]
        return np.quantile(values, _SHARES, method="lower") if len(values) else np.nan * _SHARES

    own, curves = quantiles(real), np.array([quantiles(values) for values in simulated[:_CURVES]])
    _lines(axes, (curves.T, _SHARES), (own, _SHARES))
    low, high, reach = *np.nanquantile(curves, [0.02, 0.98]), 5 * np.ptp(own)
    low, high = min(own[0], max(low, own[0] - reach)), max(own[-1], min(high, own[-1] + reach))
    axes.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    axes.set(xlabel=figures.literal(name), ylabel="Cumulative share")


def _share(axes: Axes, name: str, real: Array, simulated: Array) -> None:
    shares = np.nanmean(simulated.reshape(len(simulated), -1), axis=1)
    axes.hist(shares, bins=20, range=(0, 1), color=figures.BLUE, alpha=0.4, label="from the priors")
    axes.axvline(np.nanmean(real), color="black", linewidth=2, label="observed")
    axes.set(xlabel=figures.wrapped(f"Share with {name}", 36), ylabel="Simulations", xlim=(0, 1))


def _trend(axes: Axes, names: tuple[str, str], outcome: Pair, reading: Pair) -> None:
    def shares(events: Array, values: Array) -> Array:
        values = row_means(values.reshape(len(values), -1))
        known = np.isfinite(values) & np.isfinite(events)
        bins = (_BINS * (rankdata(values[known]) - 0.5) / known.sum()).astype(int)
        with np.errstate(invalid="ignore"):
            return np.bincount(bins, events[known], _BINS) / np.bincount(bins, minlength=_BINS)

    curves = np.array([shares(*pair) for pair in zip(outcome[1][:_CURVES], reading[1], strict=False)])
    places = np.arange(1, _BINS + 1)
    _lines(axes, (places, curves.T), (places, shares(outcome[0], reading[0])))
    axes.set(xlabel=figures.wrapped(f"Fifth of {names[1]}", 36), ylabel=figures.wrapped(f"Share with {names[0]}", 28))
    axes.set(xticks=places, ylim=(0, 1))


def plot_prior(columns: Mapping[str, Pair]) -> Figure:
    """Draw a panel for each of the `columns`, of which the first is the outcome."""
    # A history is best shown by its number of captures.
    columns = {
        name: (real.sum(axis=1), simulated.sum(axis=2))
        if real.ndim == 2 and np.isin(real, (0, 1)).all()
        else (real, simulated)
        for name, (real, simulated) in columns.items()
    }
    outcome = next(iter(columns))
    # A matched set's number of cases is fixed by design.
    columns = {name: pair for name, pair in columns.items() if len(np.unique(pair[0][np.isfinite(pair[0])])) > 1}
    binary = [name for name, (real, simulated) in columns.items() if _is_binary(real) and _is_binary(simulated)]
    trends = [name for name in columns if name not in binary and outcome in binary and columns[outcome][0].ndim == 1]
    figure, grid = figures.panels(len(columns) + len(trends), size=(3.4, 2.6), across=3)
    for axes, (name, pair) in zip(grid, columns.items(), strict=False):
        (_share if name in binary else _distribution)(axes, name, *pair)
    for axes, name in zip(grid[len(columns) :], trends, strict=True):
        _trend(axes, (outcome, name), columns[outcome], columns[name])
    figures.legend_below(figure, grid[0])
    return figure
