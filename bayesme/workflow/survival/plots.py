"""Survival curves, and the pictures of a survival model's checks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.simulations import simulated_sets
from bayesme.workflow.statistics import PredictiveChecks, held_at, typical_row
from bayesme.workflow.survival.statistics import PROPORTIONAL, SurvivalChecks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Read = Callable[[Mapping[str, Array]], dict[str, Array]]
"""From one set of `Observations.observed` to each error-prone covariate's mean reading."""
_STYLES, _SIMULATIONS = ("-", "--", "-.", ":"), 200


def _survival(
    own: SurvivalChecks, fit: Results, *, covariate: str | None = None, at: Any = None, level: float = 0.95
) -> "Figure":
    from bayesme.base import figures

    checks, sets = fit.model.predictive_checks(), own.sets
    grid, names = typical_row(checks.frame), [name for name in checks.covariates if name in checks.frame]
    if covariate := covariate or next(iter(names), None):
        choose("covariate to draw for", covariate, names)
        column = checks.frame[covariate].dropna()
        if at is None:
            few = table.is_text(column) or column.nunique() <= 4
            at = (
                sorted(column.value_counts().index[:4])
                if few
                else [float(f"{x:.3g}") for x in column.quantile([0.1, 0.5, 0.9])]
            )
        grid = grid.iloc[[0] * len(at := np.atleast_1d(at).tolist())].assign(**{covariate: at})
    times = np.linspace(sets.entry.min(), pd.Series(sets.time).groupby(sets.stratum).max().min(), 120)
    fitted = fit.predict(grid, level=level, **{**checks.options, "times": times})
    figure, (axes,) = figures.panels(1, size=(5.5, 3.6), across=1, doubtful=fit.doubtful)
    for i in range(len(grid)):
        curve, colour = fitted.iloc[i * len(times) : (i + 1) * len(times)], figures.SERIES[i % 4]
        axes.fill_between(times, curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
        axes.plot(
            times,
            curve["estimate"],
            color=colour,
            linestyle=_STYLES[i % 4],
            label=figures.literal(at[i]) if covariate else None,
        )
    if covariate:
        axes.legend(
            title=figures.literal(f"True {covariate}" if covariate in checks.readings else covariate), frameon=False
        )
    axes.set_title(
        figures.wrapped(held_at(grid, [name for name in names if name != covariate]), 70), fontsize="small", loc="left"
    )
    axes.set_xlabel(figures.literal(own.survival.follow_up.names[0]))
    axes.set_ylabel(f"Survival, with {level:.0%} bands")
    return figure


def _data_sets(own: SurvivalChecks, read: Read, fit: Results) -> Iterator[tuple[Array, Array, dict[str, Array]]]:
    """Yield the real times, events and readings, and then some that are simulated from the fit."""
    fit.model.refuse_under_survey("A plot of simulated samples")
    if isinstance(fit, FrequentistResults) and fit.method == "mle":
        values = np.tile(fit.point, (_SIMULATIONS, 1))
    elif isinstance(fit, BayesianResults):
        values = fit.chains.subset(_SIMULATIONS)
    else:
        raise ModelError("This plot simulates from the whole model, and so needs 'bayes' or 'mle'.")
    time, event = own.survival.follow_up.names
    for observed in chain(
        [fit.model.observations.observed], simulated_sets(fit.model, values, np.random.default_rng([fit.seed, 6]))
    ):
        yield observed[time], observed[event], read(observed)


def _beside_simulations(fit: Results, panels: Mapping[str, Array], at: Array, labels: tuple[str, str]) -> "Figure":
    """Each array is (the real data and then the simulations, times)."""
    from bayesme.base import figures

    figure, grid = figures.panels(len(panels), size=(3.2, 2.5), across=3, doubtful=fit.doubtful)
    for axes, (name, curves) in zip(grid, panels.items(), strict=True):
        band = np.nanquantile(curves[1:], [0.025, 0.975], axis=0)
        axes.fill_between(at, *band, color=figures.PALE, linewidth=0, label="95% of simulations from the fit")
        axes.plot(at, curves[0], color="black", linewidth=1.3, label="observed")
        axes.set_title(figures.literal(name), fontsize="medium")
        axes.set_xlabel(figures.literal(labels[0]))
    for axes in grid[::3]:
        axes.set_ylabel(labels[1])
    figures.legend_below(figure, grid[0])
    return figure


def _kaplan_meier(own: SurvivalChecks, read: Read, fit: Results) -> "Figure":
    at = np.linspace(own.sets.entry.min(), np.quantile(own.sets.time, 0.99), 150)
    curves = [own.curves(*data, at) for data in _data_sets(own, read, fit)]
    panels = {name: np.array([each[name] for each in curves]) for name in curves[0]}
    return _beside_simulations(fit, panels, at, (own.survival.follow_up.names[0], "Kaplan-Meier survival"))


def _proportional_hazards(own: SurvivalChecks, read: Read, fit: Results) -> "Figure":
    events, shares = np.sort(own.sets.time[own.sets.event > 0]), np.linspace(0.03, 0.97, 40)

    def smoothed(data: tuple[Array, Array, dict[str, Array]]) -> Array:
        found = own.regressed(*data)
        weights = np.exp(-(((np.searchsorted(events, found.times) / len(events) - shares[:, None]) / 0.12) ** 2) / 2)
        return weights @ (found.scaled - found.scaled.mean(axis=0)) / weights.sum(axis=1, keepdims=True)

    with np.errstate(all="ignore"):
        curves = np.array([smoothed(data) for data in _data_sets(own, read, fit)])
    panels = {name: curves[:, :, j] for j, name in enumerate(own.slopes[:12])}
    return _beside_simulations(
        fit, panels, np.quantile(events, shares), (own.survival.follow_up.names[0], "Log hazard ratio, less its mean")
    )


def with_survival(checks: PredictiveChecks, own: SurvivalChecks, read: Read) -> PredictiveChecks:
    """Add a survival outcome's statistics and plots to those of a design's readings."""
    time, event = own.survival.follow_up.names
    ends = pd.Series(own.sets.time).groupby(own.sets.stratum).max().min()
    middle = min(float(f"{np.median(own.sets.time[own.sets.event > 0]):.2g}"), ends)
    plots = {"survival": partial(_survival, own), "kaplan_meier": partial(_kaplan_meier, own, read)}
    plots |= {"proportional_hazards": partial(_proportional_hazards, own, read)} if own.slopes else {}
    remedies = {
        PROPORTIONAL: "A hazard ratio changes with time: see fit.plot('proportional_hazards'), and try strata().",
        "Kaplan-Meier": "See fit.plot('kaplan_meier'); try family='cox', or a curve in the formula.",
    }
    return replace(
        checks,
        statistics=lambda seen: own.statistics(seen[time], seen[event], read(seen)) | checks.statistics(seen),
        response=f"Survival past {middle:g}",
        options={**checks.options, "times": [middle]},
        plots={**checks.plots, **plots},
        first_plot="survival",
        first_plot_predicts=True,
        remedies={**checks.remedies, **remedies},
    )
