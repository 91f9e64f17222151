"""The plots that every design has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesme.base import figures
from bayesme.base.arguments import check_keywords, choose, choose_parameters
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.workflow.checks.catalogue import predictive_checks
from bayesme.workflow.checks.statistics import PredictiveChecks, held_at, typical_row
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fitting import quiet_fit
from bayesme.workflow.fits.results import Results

# A plot of more groups than this has no room for their names.
_MOST_NAMED = 40


def _continuous_covariates(checks: PredictiveChecks) -> list[str]:
    frame = checks.frame
    return [
        name
        for name in checks.covariates
        if name in frame and not table.is_text(frame[name]) and frame[name].nunique() > 2
    ]


def _can_predict(fit: Results, checks: PredictiveChecks) -> bool:
    first_row = checks.frame.dropna(subset=_continuous_covariates(checks))[:1]
    try:
        fit.predict(first_row, **checks.options)
    except ModelError:
        return False
    return True


def _draw_fitted(axes: Axes, values: Array, fitted: pd.DataFrame, method: str, level: float) -> None:
    """Draw the predictions at these values of a covariate, with a curve for each of the outcome's categories."""
    if "category" in fitted.index.names:
        by_category = fitted.groupby(level="category", sort=False)
        curves = [(figures.literal(category), rows) for category, rows in by_category]
    else:
        curves = [(method.replace("bayes", "posterior"), fitted)]
    for i, (name, rows) in enumerate(curves):
        axes.fill_between(values, rows["lower"], rows["upper"], color=figures.PALE, alpha=0.7, linewidth=0)
        label = f"{name}, with its {level:.0%} band"
        axes.plot(values, rows["estimate"], color=figures.BLUE, linestyle=figures.LINE_STYLES[i % 4], label=label)


def _draw_rug(axes: Axes, column: pd.Series, low: float, high: float) -> None:
    """Mark up to 500 of a covariate's values along the bottom of the plot."""
    values = column.dropna().sort_values()
    step = 1 + len(values) // 500
    shown = values[values.between(low, high)].iloc[::step]
    along_bottom = axes.get_xaxis_transform()
    axes.plot(shown, np.zeros(len(shown)), "|", color=figures.GREY, alpha=0.3, transform=along_bottom, markersize=10)


def curve(fit: Results, *, covariate: str | None = None, level: float = 0.95) -> Figure:
    """Draw the mean outcome along one covariate, with the others at typical values, beside the naive curve."""
    checks = predictive_checks(fit.model.built)
    candidates = _continuous_covariates(checks)
    covariate = covariate or candidates[0]
    choose("covariate to draw along", covariate, candidates)
    column = checks.frame[covariate]
    if covariate in checks.categories:
        values = np.unique(column.dropna())
    else:
        values = np.linspace(column.quantile(0.005), column.quantile(0.995), 200)
    grid = typical_row(checks.frame).iloc[[0] * len(values)].reset_index(drop=True).assign(**{covariate: values})

    figure, (axes,) = figures.panels(1, size=(5.5, 3.6), across=1, doubtful=fit.doubtful)
    _draw_fitted(axes, values, fit.predict(grid, level=level, **checks.options), fit.method, level)
    naive = None if fit.method == "naive" else quiet_fit(fit.model, "naive")
    if naive is not None and _can_predict(naive, checks):
        naive_curves = naive.predict(grid, **checks.options)["estimate"].to_numpy().reshape(len(values), -1)
        lines = axes.plot(values, naive_curves, color=figures.ORANGE, linestyle=(0, (4, 2)), linewidth=1.2)
        lines[0].set_label("naive")
    _draw_rug(axes, column, values[0], values[-1])

    held_fixed = [name for name in checks.covariates if name != covariate and name in checks.frame]
    axes.set_title(figures.wrapped(held_at(grid, held_fixed), 70), fontsize="small", loc="left")
    axes.set_xlabel(figures.literal(f"True {covariate}" if covariate in checks.readings else covariate))
    axes.set_ylabel(figures.wrapped(checks.response, 42))
    axes.legend(frameon=False)
    return figure


def _prior_curve(fit: BayesianResults, name: str, low: float, high: float) -> tuple[Array, Array]:
    """Return values of a parameter from somewhat below `low` to somewhat above `high`, and its prior density there."""
    space = fit.space
    lower, upper = space[name].support
    margin = (high - low) / 2
    values = np.linspace(max(lower, low - margin), min(upper, high + margin), 202)[1:-1]
    # Given the other parameters' medians, for the priors that depend on them.
    rows = np.tile(np.median(fit.chains.flat, axis=0), (len(values), 1))
    rows[:, space.names.index(name)] = values
    return values, np.exp(space.log_prior(rows)[:, space.free.index(space[name])])


def posterior(fit: BayesianResults, *, parameters: str | Sequence[str] | None = None) -> Figure:
    """Draw each parameter's posterior, under its prior over the same range."""
    names = choose_parameters(parameters, fit.of_interest, fit.shown)
    summary = fit.summary()
    figure, panels = figures.panels(len(names), size=(3.2, 1.9), across=3, doubtful=fit.doubtful)
    for axes, name in zip(panels, names, strict=True):
        low, high = figures.histogram(axes, fit.draws_of(name), "posterior")
        if name in fit.space.names:
            values, density = _prior_curve(fit, name, low, high)
            axes.plot(values, density, color=figures.ORANGE, linestyle="--", label="prior")
        figures.interval_on_axis(axes, summary.loc[name])
        axes.set_xlabel(figures.literal(name))
    figures.legend_below(figure, panels[-1])
    return figure


def latent(fit: BayesianResults) -> Figure:
    """Draw each unit's true value against its reading."""
    readings = predictive_checks(fit.model.built).readings
    draws = fit.latent(draws=50)
    figure, panels = figures.panels(len(readings), size=(4.4, 3.8), across=2, doubtful=fit.doubtful)
    for axes, (name, read), same_position in zip(panels, readings.items(), draws.data_vars.values(), strict=False):
        true = draws.get(name, same_position)
        shown = np.flatnonzero(np.isfinite(read))
        shown = shown[:: 1 + len(shown) // 400]
        lower, median, upper = np.quantile(true.values[:, :, shown], [0.025, 0.5, 0.975], axis=(0, 1))
        axes.vlines(read[shown], lower, upper, color=figures.PALE, linewidth=0.7, label="95% interval")
        axes.plot(read[shown], median, "o", color=figures.BLUE, markersize=2.5, label="median")
        ends = [read[shown].min(), read[shown].max()]
        axes.plot(ends, ends, color="black", linestyle="--", linewidth=1, label="no correction")
        axes.set_xlabel(figures.literal(f"{name}, as read"))
        axes.set_ylabel(figures.literal(f"True {name}"))
    figures.legend_below(figure, panels[0])
    return figure


def estimates(fit: Results, *, level: float = 0.95) -> Figure:
    label = f"Estimate and {level:.0%} interval ({fit.method})"
    return figures.intervals(fit.summary(level).loc[fit.main], label, doubtful=fit.doubtful)


def groups(fit: Results, *, level: float = 0.95) -> Figure:
    """Draw each term's group effects in order, as a caterpillar plot."""
    by_term = list(fit.group_effects(level).groupby(level=["factor", "term"], sort=False))
    most_groups = max(len(effects) for _, effects in by_term)
    height = 1.3 + 0.13 * min(most_groups, _MOST_NAMED)
    figure, panels = figures.panels(len(by_term), size=(4.2, height), across=2, doubtful=fit.doubtful)
    for axes, ((factor, term), effects) in zip(panels, by_term, strict=True):
        effects = effects.sort_values("estimate")
        places = np.arange(len(effects))
        named = len(effects) <= _MOST_NAMED
        axes.hlines(places, effects["lower"], effects["upper"], color=figures.PALE, linewidth=2 if named else 0.8)
        axes.plot(effects["estimate"], places, "o", color=figures.BLUE, markersize=3.5 if named else 1.5)
        if named:
            labels = [figures.literal(label) for label in effects.index.get_level_values("group")]
            axes.set_yticks(places, labels, fontsize="x-small")
            axes.set_ylabel(figures.literal(factor))
        else:
            axes.set_yticks([])
            axes.set_ylabel(figures.literal(f"{len(effects):,} groups of {factor}"))
        figures.mark_zero(axes, "x")
        target = "the intercept" if term == "1" else term
        axes.set_xlabel(figures.wrapped(f"Effect on {target}, {level:.0%} interval", 45))
    return figure


def kinds(fit: Results) -> dict[str, Callable[..., Figure]]:
    """Return the functions that draw this fit's plots, by kind, with the most useful first."""
    checks = predictive_checks(fit.model.built)
    has_curve = bool(_continuous_covariates(checks))
    can_predict = (has_curve or checks.first_plot_predicts) and _can_predict(fit, checks)

    plots: dict[str, Callable[..., Figure]] = {}
    if has_curve and can_predict:
        plots["curve"] = curve
    plots |= checks.plots
    plots["estimates"] = estimates
    if fit.model.has_group_effects:
        plots["groups"] = groups
    if isinstance(fit, BayesianResults):
        plots["posterior"] = posterior
        plots["trace"] = BayesianResults.plot_trace
        if checks.readings:
            plots["latent"] = latent

    first = "estimates" if checks.first_plot_predicts and not can_predict else checks.first_plot
    method_plots = checks.method_plots.get(fit.method, {})
    order = [*method_plots, *sorted(plots, key=lambda kind: kind != first)]
    plots |= method_plots
    return {kind: partial(plots[kind], fit) for kind in order}


def plot(fit: Results, kind: str | None = None, **options: Any) -> Figure:
    plots = kinds(fit)
    if kind is None:
        kind = next(iter(plots))
    choose("kind of plot", kind, plots)
    check_keywords(f"plot({kind!r})", options, plots[kind])
    return plots[kind](**options)
