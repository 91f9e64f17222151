"""How a design's data are drawn and checked, and the statistics that the designs' checks share."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, row_means
from bayesme.model.measurement.sharing import group_means
from bayesme.model.structure.grouping import Groups

type Statistics = Callable[[Mapping[str, Array]], dict[str, float]]


def shape(label: str, values: Array) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if len(values) < 5:
        return {}
    standard = (values - values.mean()) / values.std()
    squares = standard * standard
    moments = {"SD": values.std(), "skewness": (squares * standard).mean(), "kurtosis": (squares * squares).mean()}
    return {f"{label}: {name}": float(value) for name, value in moments.items()}


def replicate_spread(label: str, readings: Array) -> dict[str, float]:
    """Whether replicates scatter as a normal error of one size would."""
    if readings.ndim == 1 or readings.shape[1] == 1:
        return {}
    gaps = readings[:, 0] - readings[:, 1]
    growth = correlation(np.abs(gaps), readings[:, 0] + readings[:, 1])
    found = {key: value for key, value in shape(f"{label}, between replicates", gaps).items() if "skew" not in key}
    return found | {f"{label}, between replicates: spread against level": growth}


def agreement(name: str, raw: Array, read: Array, true: Array | None, labels: Sequence[str]) -> dict[str, float]:
    """Return the statistics of a misclassified column."""
    found = {f"{name}: share read as {label}": float((read == k).mean()) for k, label in enumerate(labels) if k}
    if raw.ndim == 2 and (counts := (~np.isnan(raw)).sum(axis=1)).max() > 1:
        agree = ((raw == read[:, None]).sum(axis=1) == counts)[counts > 1]
        found[f"{name}: share whose replicates agree"] = float(agree.mean())
    if true is not None and (paired := ~np.isnan(true + read)).any():
        found[f"{name}: share misread"] = float((read != true)[paired].mean())
    return found


def between_groups(label: str, residuals: Array, groups: Groups) -> dict[str, float]:
    """Whether groups differ as normal effects would make them, and are alike within."""
    means, name = group_means(residuals, groups), groups.labels.name
    found = shape(f"{label}, mean residual by {name}", means[groups.first])
    return found | {f"{label}, within {name}: SD": float(np.nanstd(residuals - means))}


def plain_statistics(observed: Mapping[str, Array]) -> dict[str, float]:
    return {key: value for name, values in observed.items() for key, value in shape(name, row_means(values)).items()}


def _typical(column: pd.Series) -> Any:
    """A value that occurs, so that it is valid even for a numeric category."""
    known = column.dropna()
    if not len(known):
        return np.nan
    return (
        known.sort_values().iloc[len(known) // 2]
        if pd.api.types.is_numeric_dtype(known)
        else known.value_counts().index[0]
    )


def typical_row(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: [_typical(frame[name])] for name in frame})


def held_at(grid: pd.DataFrame, names: Sequence[str]) -> str:
    """Return a plot's title, on the covariates that it holds fixed."""
    values = {name: grid[name].iloc[0] for name in names}
    held = ", ".join(
        f"{name} = {own:.4g}" if isinstance(own, float) else f"{name} = {own}" for name, own in values.items()
    )
    return f"At {held}" * bool(held)


@dataclass(frozen=True)
class PredictiveChecks:
    statistics: Statistics = plain_statistics
    """From one set of `Observations.observed`, real or simulated, to named summaries that a wrong model would miss."""
    advice: str = "Try another model."
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Rows that `predict` takes, with each error-prone covariate at its best reading."""
    covariates: Sequence[str] = ()
    """Along which a curve can be drawn; the first that has more than two values is the default."""
    response: str = ""
    """What `predict` gives."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """With which `predict` takes those rows as true values."""
    readings: Mapping[str, Array] = field(default_factory=dict)
    """For each of `latent()`'s variables, what was read of each of its units."""
    plots: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """The design's own, as functions of the results."""
    first_plot: str = "curve"
    categories: Collection[str] = ()
    """Numeric covariates that the formula takes as categories, which have no values in between."""
    remedies: Mapping[str, str] = field(default_factory=dict)
    """In place of `advice`, for the statistics whose names begin with these."""

    method_plots: Mapping[str, Mapping[str, Callable[..., Any]]] = field(default_factory=dict)
    """Likewise, by the one method that has them."""
    first_plot_predicts: bool = False
    """`first_plot` needs predictions, which some methods cannot give."""

    def advice_on(self, failed: Iterable[str]) -> str:
        def remedy(name: str) -> str:
            return next((text for start, text in self.remedies.items() if name.startswith(start)), self.advice)

        return " ".join(dict.fromkeys(map(remedy, failed)))
