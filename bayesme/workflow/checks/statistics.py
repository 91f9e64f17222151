"""The record of how a model's data are drawn and checked, and the statistics that every kind of study shares."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups

type Statistics = Callable[[Mapping[str, Array]], dict[str, float]]


def shape(label: str, values: Array) -> dict[str, float]:
    """Return the SD, skewness and kurtosis of the finite values, or nothing if there are fewer than five."""
    values = values[np.isfinite(values)]
    if len(values) < 5:
        return {}
    standardised = (values - values.mean()) / values.std()
    squares = standardised * standardised
    return {
        f"{label}: SD": float(values.std()),
        f"{label}: skewness": float((squares * standardised).mean()),
        f"{label}: kurtosis": float((squares * squares).mean()),
    }


def shape_of_differences(label: str, differences: Array) -> dict[str, float]:
    """Return the SD and kurtosis of the differences between two readings of one value."""
    statistics = shape(label, differences)
    statistics.pop(f"{label}: skewness", None)
    return statistics


def slope_and_curvature(outcome: str, cases: Array, name: str, reading_residuals: Array) -> dict[str, float]:
    """Return the correlations of being a case with the residuals of the readings, and with their square."""
    squares = residuals(reading_residuals**2, reading_residuals)
    return {
        f"{outcome}: slope in {name}": correlation(cases, reading_residuals),
        f"{outcome}: curvature in {name}": correlation(cases, squares),
    }


def replicate_spread(name: str, readings: Array) -> dict[str, float]:
    """Return statistics of whether the first two replicates scatter as a normal error of one size would."""
    if readings.ndim == 1 or readings.shape[1] == 1:
        return {}
    label = f"{name}, between replicates"
    differences = readings[:, 0] - readings[:, 1]
    statistics = shape_of_differences(label, differences)
    statistics[f"{label}: spread against level"] = correlation(np.abs(differences), readings[:, 0] + readings[:, 1])
    return statistics


def agreement(name: str, cells: Array, read: Array, true: Array | None, labels: Sequence[str]) -> dict[str, float]:
    """Return the statistics of a misclassified column, from its `cells` and the one category `read` in each row."""
    statistics = {}
    for category, label in enumerate(labels[1:], start=1):
        statistics[f"{name}: share read as {label}"] = float((read == category).mean())
    if cells.ndim == 2:
        counts = (~np.isnan(cells)).sum(axis=1)
        if counts.max() > 1:
            all_agree = (cells == read[:, None]).sum(axis=1) == counts
            statistics[f"{name}: share whose replicates agree"] = float(all_agree[counts > 1].mean())
    if true is not None:
        has_both = ~np.isnan(true + read)
        if has_both.any():
            statistics[f"{name}: share misread"] = float((read != true)[has_both].mean())
    return statistics


def between_groups(label: str, unexplained: Array, groups: Groups) -> dict[str, float]:
    """Return statistics of whether groups' residuals differ as normal effects would make them, and are alike within."""
    factor = groups.labels.name
    means = group_means(unexplained, groups)
    statistics = shape(f"{label}, mean residual by {factor}", means[groups.first])
    statistics[f"{label}, within {factor}: SD"] = float(np.nanstd(unexplained - means))
    return statistics


def plain_statistics(observed: Mapping[str, Array]) -> dict[str, float]:
    """Return the shape of each observed variable, for a design of which nothing more is known."""
    statistics: dict[str, float] = {}
    for name, values in observed.items():
        statistics |= shape(name, row_means(values))
    return statistics


def _typical(column: pd.Series) -> Any:
    """Return the median or commonest value. It is one that occurs, so that it is valid even for a numeric category."""
    known = column.dropna()
    if not len(known):
        return np.nan
    if pd.api.types.is_numeric_dtype(known):
        return known.sort_values().iloc[len(known) // 2]
    return known.value_counts().index[0]


def typical_row(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: [_typical(frame[name])] for name in frame})


def held_at(grid: pd.DataFrame, names: Sequence[str]) -> str:
    """Return a plot's title, on the covariates that it holds fixed."""
    settings = []
    for name in names:
        value = grid[name].iloc[0]
        settings.append(f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}")
    return f"At {', '.join(settings)}" if settings else ""


@dataclass(frozen=True)
class PredictiveChecks:
    statistics: Statistics = plain_statistics
    """From one set of `Observations.observed`, real or simulated, to named summaries that a wrong model would miss."""
    advice: str = "Try another model."
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Rows that `predict` takes, with each error-prone covariate at its best reading."""
    covariates: Sequence[str] = ()
    """The covariates along which a curve can be drawn. The first that has more than two values is the default."""
    response: str = ""
    """What `predict` gives, as the label of an axis."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The options with which `predict` takes those rows as true values."""
    readings: Mapping[str, Array] = field(default_factory=dict)
    """For each of `latent()`'s variables, what was read of each of its units."""
    plots: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """The plots that only this kind of study has, as functions of the results."""
    method_plots: Mapping[str, Mapping[str, Callable[..., Any]]] = field(default_factory=dict)
    """The plots that only one method has, by that method."""
    first_plot: str = "curve"
    first_plot_predicts: bool = False
    """`first_plot` needs predictions, which some methods cannot give."""
    categories: Collection[str] = ()
    """Numeric covariates that the formula takes as categories, which have no values in between."""
    remedies: Mapping[str, str] = field(default_factory=dict)
    """Advice that replaces `advice` for the statistics whose names begin with its key."""

    def advice_on(self, failed: Iterable[str]) -> str:
        def remedy(name: str) -> str:
            return next((text for start, text in self.remedies.items() if name.startswith(start)), self.advice)

        return " ".join(dict.fromkeys(map(remedy, failed)))
