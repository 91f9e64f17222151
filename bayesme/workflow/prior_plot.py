"""Draw data simulated from the priors beside the real data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from bayesme.base import figures
from bayesme.base.arrays import Array
from bayesme.base.moments import row_means

_CURVES = 40
_BINS = 5
_SHARES = np.linspace(0, 1, 201)


class Column(NamedTuple):
    """An observed column and its simulations, which have the same shape after a first axis of draws."""

    name: str
    real: Array
    simulated: Array


def _is_binary(values: Array) -> bool:
    return bool(np.isin(values[np.isfinite(values)], (0, 1)).all())


def _varies(values: Array) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _count_captures(column: Column) -> Column:
    """Return a capture history as its number of captures, which shows it best, and any other column as it is."""
    if column.real.ndim == 2 and np.isin(column.real, (0, 1)).all():
        return Column(column.name, column.real.sum(axis=1), column.simulated.sum(axis=2))
    return column


def _draw_lines(axes: Axes, simulated: tuple[Array, Array], real: tuple[Array, Array]) -> None:
    lines = axes.plot(*simulated, color=figures.BLUE, alpha=0.3, linewidth=0.7)
    lines[0].set_label("from the priors")
    axes.plot(*real, color="black", linewidth=2, label="observed")


def _draw_distribution(axes: Axes, column: Column) -> None:
    def quantiles(values: Array) -> Array:
        values = values[np.isfinite(values)]
        return np.quantile(values, _SHARES, method="lower") if len(values) else np.nan * _SHARES

    real = quantiles(column.real)
    curves = np.array([quantiles(values) for values in column.simulated[:_CURVES]])
    _draw_lines(axes, (curves.T, _SHARES), (real, _SHARES))
    # Show all the real values, and the bulk of the simulated ones as far as five times the real range away.
    simulated_low, simulated_high = np.nanquantile(curves, [0.02, 0.98])
    reach = 5 * np.ptp(real)
    low = min(real[0], max(simulated_low, real[0] - reach))
    high = max(real[-1], min(simulated_high, real[-1] + reach))
    margin = 0.03 * (high - low)
    axes.set_xlim(low - margin, high + margin)
    axes.set(xlabel=figures.literal(column.name), ylabel="Cumulative share")


def _draw_share(axes: Axes, column: Column) -> None:
    shares = np.nanmean(column.simulated.reshape(len(column.simulated), -1), axis=1)
    axes.hist(shares, bins=20, range=(0, 1), color=figures.BLUE, alpha=0.4, label="from the priors")
    axes.axvline(np.nanmean(column.real), color="black", linewidth=2, label="observed")
    axes.set(xlabel=figures.wrapped(f"Share with {column.name}", 36), ylabel="Simulations", xlim=(0, 1))


def _draw_trend(axes: Axes, outcome: Column, reading: Column) -> None:
    """Draw the share with a binary outcome in each fifth of a reading."""

    def shares(events: Array, values: Array) -> Array:
        values = row_means(values.reshape(len(values), -1))
        known = np.isfinite(values) & np.isfinite(events)
        bins = (_BINS * (rankdata(values[known]) - 0.5) / known.sum()).astype(int)
        with np.errstate(invalid="ignore"):
            return np.bincount(bins, events[known], _BINS) / np.bincount(bins, minlength=_BINS)

    simulations = zip(outcome.simulated[:_CURVES], reading.simulated, strict=False)
    curves = np.array([shares(events, values) for events, values in simulations])
    places = np.arange(1, _BINS + 1)
    _draw_lines(axes, (places, curves.T), (places, shares(outcome.real, reading.real)))
    axes.set_xlabel(figures.wrapped(f"Fifth of {reading.name}", 36))
    axes.set_ylabel(figures.wrapped(f"Share with {outcome.name}", 28))
    axes.set(xticks=places, ylim=(0, 1))


def plot_prior(columns: Sequence[Column]) -> Figure:
    """Draw a panel for each of the `columns`, of which the first is the outcome."""
    columns = [_count_captures(column) for column in columns]
    outcome = columns[0]
    # A matched set's number of cases is fixed by design.
    columns = [column for column in columns if _varies(column.real)]
    binary_names = {column.name for column in columns if _is_binary(column.real) and _is_binary(column.simulated)}
    trends = []
    if outcome.name in binary_names and outcome.real.ndim == 1:
        trends = [column for column in columns if column.name not in binary_names]

    figure, panels = figures.panels(len(columns) + len(trends), size=(3.4, 2.6), across=3)
    for axes, column in zip(panels, columns, strict=False):
        if column.name in binary_names:
            _draw_share(axes, column)
        else:
            _draw_distribution(axes, column)
    for axes, reading in zip(panels[len(columns) :], trends, strict=True):
        _draw_trend(axes, outcome, reading)
    figures.legend_below(figure, panels[0])
    return figure
