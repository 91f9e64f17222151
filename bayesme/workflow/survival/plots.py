"""Survival curves, and the pictures of a survival model's checks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.workflow.checks.statistics import PredictiveChecks, held_at, typical_row
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.simulations import simulated_sets
from bayesme.workflow.survival.statistics import PROPORTIONAL, CoxResiduals, SurvivalChecks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Read = Callable[[Mapping[str, Array]], dict[str, Array]]
"""From one set of `Observations.observed` to each error-prone covariate's mean reading."""

_SIMULATIONS = 200


def _common_end(survival_checks: SurvivalChecks) -> float:
    """Return the latest time to which every stratum was followed."""
    sets = survival_checks.sets
    return pd.Series(sets.time).groupby(sets.stratum).max().min()


def _values_to_draw(column: pd.Series) -> list[Any]:
    """Return a covariate's four commonest categories, or else its 10th, 50th and 90th percentiles."""
    if table.is_text(column) or column.nunique() <= 4:
        return sorted(column.value_counts().index[:4])
    return [float(f"{value:.3g}") for value in column.quantile([0.1, 0.5, 0.9])]


def _survival(
    survival_checks: SurvivalChecks,
    checks: PredictiveChecks,
    fit: Results,
    *,
    covariate: str | None = None,
    at: Any = None,
    level: float = 0.95,
) -> "Figure":
    """Draw a survival curve for each of some values of one covariate, with the others at typical values."""
    from bayesme.base import figures

    grid = typical_row(checks.frame)
    names = [name for name in checks.covariates if name in checks.frame]
    covariate = covariate or next(iter(names), None)
    if covariate:
        choose("covariate to draw for", covariate, names)
        if at is None:
            at = _values_to_draw(checks.frame[covariate].dropna())
        at = np.atleast_1d(at).tolist()
        grid = grid.iloc[[0] * len(at)].assign(**{covariate: at})
    times = np.linspace(survival_checks.sets.entry.min(), _common_end(survival_checks), 120)
    fitted = fit.predict(grid, level=level, **{**checks.options, "times": times})

    figure, (axes,) = figures.panels(1, size=(5.5, 3.6), across=1, doubtful=fit.doubtful)
    for i in range(len(grid)):
        curve = fitted.iloc[i * len(times) : (i + 1) * len(times)]
        colour = figures.SERIES[i % 4]
        label = figures.literal(at[i]) if covariate else None
        axes.fill_between(times, curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, curve["estimate"], color=colour, linestyle=figures.LINE_STYLES[i % 4], label=label)
    if covariate:
        legend_title = f"True {covariate}" if covariate in checks.readings else covariate
        axes.legend(title=figures.literal(legend_title), frameon=False)
    held_fixed = [name for name in names if name != covariate]
    axes.set_title(figures.wrapped(held_at(grid, held_fixed), 70), fontsize="small", loc="left")
    axes.set_xlabel(figures.literal(survival_checks.survival.follow_up.names[0]))
    axes.set_ylabel(f"Survival, with {level:.0%} bands")
    return figure


def _data_sets(
    survival_checks: SurvivalChecks, read: Read, fit: Results
) -> Iterator[tuple[Array, Array, dict[str, Array]]]:
    """Yield the real times, events and readings, and then some that are simulated from the fit."""
    fit.model.refuse_under_survey("A plot of simulated samples")
    if isinstance(fit, FrequentistResults) and fit.method == "mle":
        values = np.tile(fit.point, (_SIMULATIONS, 1))
    elif isinstance(fit, BayesianResults):
        values = fit.chains.subset(_SIMULATIONS)
    else:
        raise ModelError("This plot simulates from the whole model, and so needs 'bayes' or 'mle'.")
    time, event = survival_checks.survival.follow_up.names
    real = fit.model.observations.observed
    yield real[time], real[event], read(real)
    for simulated in simulated_sets(fit.model, values, np.random.default_rng([fit.seed, 6])):
        yield simulated[time], simulated[event], read(simulated)


def _beside_simulations(
    fit: Results, curves_by_title: Mapping[str, Array], times: Array, x_label: str, y_label: str
) -> "Figure":
    """Draw real curves over their simulations' bands. Each array is (data sets, times), with the real data first."""
    from bayesme.base import figures

    figure, panels = figures.panels(len(curves_by_title), size=(3.2, 2.5), across=3, doubtful=fit.doubtful)
    for axes, (title, curves) in zip(panels, curves_by_title.items(), strict=True):
        band = np.nanquantile(curves[1:], [0.025, 0.975], axis=0)
        axes.fill_between(times, *band, color=figures.PALE, linewidth=0, label="95% of simulations from the fit")
        axes.plot(times, curves[0], color="black", linewidth=1.3, label="observed")
        axes.set_title(figures.literal(title), fontsize="medium")
        axes.set_xlabel(figures.literal(x_label))
    for axes in panels[::3]:
        axes.set_ylabel(y_label)
    figures.legend_below(figure, panels[0])
    return figure


def _kaplan_meier(survival_checks: SurvivalChecks, read: Read, fit: Results) -> "Figure":
    sets = survival_checks.sets
    times = np.linspace(sets.entry.min(), np.quantile(sets.time, 0.99), 150)
    by_data_set = [survival_checks.curves(*data, times) for data in _data_sets(survival_checks, read, fit)]
    by_group = {group: np.array([curves[group] for curves in by_data_set]) for group in by_data_set[0]}
    time_name = survival_checks.survival.follow_up.names[0]
    return _beside_simulations(fit, by_group, times, time_name, "Kaplan-Meier survival")


def _proportional_hazards(survival_checks: SurvivalChecks, read: Read, fit: Results) -> "Figure":
    """Draw each slope's scaled Schoenfeld residuals, smoothed by a Gaussian kernel over the order of the events."""
    event_times = np.sort(survival_checks.event_times)
    shares = np.linspace(0.03, 0.97, 40)

    def smoothed(cox: CoxResiduals) -> Array:
        event_shares = np.searchsorted(event_times, cox.times) / len(event_times)
        distances = (event_shares - shares[:, None]) / 0.12
        weights = np.exp(-(distances**2) / 2)
        centred = cox.schoenfeld - cox.schoenfeld.mean(axis=0)
        return weights @ centred / weights.sum(axis=1, keepdims=True)

    with np.errstate(all="ignore"):
        data_sets = _data_sets(survival_checks, read, fit)
        curves = np.array([smoothed(survival_checks.cox_residuals(*data)) for data in data_sets])
    by_slope = {name: curves[:, :, j] for j, name in enumerate(survival_checks.slopes[:12])}
    times = np.quantile(event_times, shares)
    time_name = survival_checks.survival.follow_up.names[0]
    return _beside_simulations(fit, by_slope, times, time_name, "Log hazard ratio, less its mean")


def with_survival(checks: PredictiveChecks, survival_checks: SurvivalChecks, read: Read) -> PredictiveChecks:
    """Add a survival outcome's statistics and plots to those of a design's readings."""
    time, event = survival_checks.survival.follow_up.names

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        of_outcome = survival_checks.statistics(observed[time], observed[event], read(observed))
        return of_outcome | checks.statistics(observed)

    rounded_median = float(f"{np.median(survival_checks.event_times):.2g}")
    typical_time = min(rounded_median, _common_end(survival_checks))
    plots = {
        "survival": partial(_survival, survival_checks, checks),
        "kaplan_meier": partial(_kaplan_meier, survival_checks, read),
    }
    if survival_checks.slopes:
        plots["proportional_hazards"] = partial(_proportional_hazards, survival_checks, read)
    remedies = {
        PROPORTIONAL: "A hazard ratio changes with time: see fit.plot('proportional_hazards'), and try strata().",
        "Kaplan-Meier": "See fit.plot('kaplan_meier'); try family='cox', or a curve in the formula.",
    }
    return replace(
        checks,
        statistics=statistics,
        response=f"Survival past {typical_time:g}",
        options={**checks.options, "times": [typical_time]},
        plots={**checks.plots, **plots},
        first_plot="survival",
        first_plot_predicts=True,
        remedies={**checks.remedies, **remedies},
    )
