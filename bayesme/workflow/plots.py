"""The plots that every design has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesme.base import figures
from bayesme.base.arguments import check_keywords, choose, choose_parameters
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fitting import quiet_fit
from bayesme.workflow.fits.results import Results
from bayesme.workflow.statistics import PredictiveChecks, held_at, typical_row

_STYLES = ("-", "--", "-.", ":")
_MOST_NAMED = 40


def _continuous(checks: PredictiveChecks) -> list[str]:
    frame = checks.frame
    return [
        name
        for name in checks.covariates
        if name in frame and not table.is_text(frame[name]) and frame[name].nunique() > 2
    ]


def _predicts(fit: Results, checks: PredictiveChecks) -> bool:
    try:
        fit.predict(checks.frame.dropna(subset=_continuous(checks))[:1], **checks.options)
    except ModelError:
        return False
    return True


def curve(fit: Results, *, covariate: str | None = None, level: float = 0.95) -> Figure:
    checks = fit.model.predictive_checks()
    frame, covariate = checks.frame, covariate or _continuous(checks)[0]
    choose("covariate to draw along", covariate, _continuous(checks))
    values = np.linspace(frame[covariate].quantile(0.005), frame[covariate].quantile(0.995), 200)
    grid = typical_row(frame).iloc[[0] * len(values)].reset_index(drop=True).assign(**{covariate: values})
    if covariate in checks.categories:
        grid = grid[: frame[covariate].nunique()].assign(**{covariate: (values := np.unique(frame[covariate]))})
    figure, (axes,) = figures.panels(1, size=(5.5, 3.6), across=1, doubtful=fit.doubtful)
    fitted = fit.predict(grid, level=level, **checks.options)
    parts = fitted.groupby(level="category", sort=False) if "category" in fitted.index.names else [(None, fitted)]
    for i, (category, own) in enumerate(parts):
        name = fit.method.replace("bayes", "posterior") if category is None else figures.literal(category)
        axes.fill_between(values, own["lower"], own["upper"], color=figures.PALE, alpha=0.7, linewidth=0)
        axes.plot(
            values,
            own["estimate"],
            color=figures.BLUE,
            linestyle=_STYLES[i % 4],
            label=f"{name}, with its {level:.0%} band",
        )
    if fit.method != "naive" and (naive := quiet_fit(fit.model, "naive")) is not None and _predicts(naive, checks):
        lines = axes.plot(
            values,
            naive.predict(grid, **checks.options)["estimate"].to_numpy().reshape(len(values), -1),
            color=figures.ORANGE,
            linestyle=(0, (4, 2)),
            linewidth=1.2,
        )
        lines[0].set_label("naive")
    seen = frame[covariate].dropna().sort_values()
    seen = seen[seen.between(values[0], values[-1])].iloc[:: 1 + len(seen) // 500]
    axes.plot(
        seen,
        np.zeros(len(seen)),
        "|",
        color=figures.GREY,
        alpha=0.3,
        transform=axes.get_xaxis_transform(),
        markersize=10,
    )
    others = [name for name in checks.covariates if name != covariate and name in frame]
    axes.set_title(figures.wrapped(held_at(grid, others), 70), fontsize="small", loc="left")
    axes.set_xlabel(figures.literal(f"True {covariate}" if covariate in checks.readings else covariate))
    axes.set_ylabel(figures.wrapped(checks.response, 42))
    axes.legend(frameon=False)
    return figure


def posterior(fit: BayesianResults, *, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each posterior, under its prior over the same range."""
    space = fit.space
    names = choose_parameters(parameters, fit.of_interest, fit.shown)
    summary = fit.summary()
    figure, grid = figures.panels(len(names), size=(3.2, 1.9), across=3, doubtful=fit.doubtful)
    for axes, name in zip(grid, names, strict=True):
        draws = fit.draws_of(name)
        low, high = figures.histogram(axes, draws, "posterior")
        if name in space.names:
            lower, upper = space[name].support
            values = np.linspace(max(lower, low - (high - low) / 2), min(upper, high + (high - low) / 2), 202)[1:-1]
            # Given the other parameters' medians, for the priors that depend on them.
            rows = np.tile(np.median(fit.chains.flat, axis=0), (len(values), 1))
            rows[:, space.names.index(name)] = values
            density = np.exp(space.log_prior(rows)[:, space.free.index(space[name])])
            axes.plot(values, density, color=figures.ORANGE, linestyle="--", label="prior")
        figures.interval_on_axis(axes, summary.loc[name])
        axes.set_xlabel(figures.literal(name))
    figures.legend_below(figure, grid[-1])
    return figure


def latent(fit: BayesianResults) -> Figure:
    """Each unit's true value against what was read of it."""
    readings, draws = fit.model.predictive_checks().readings, fit.latent(draws=50)
    figure, grid = figures.panels(len(readings), size=(4.4, 3.8), across=2, doubtful=fit.doubtful)
    for axes, (name, read), first in zip(grid, readings.items(), draws.data_vars.values(), strict=False):
        true = draws.get(name, first)
        shown = np.flatnonzero(np.isfinite(read))
        shown = shown[:: 1 + len(shown) // 400]
        lower, middle, upper = np.quantile(true.values[:, :, shown], [0.025, 0.5, 0.975], axis=(0, 1))
        axes.vlines(read[shown], lower, upper, color=figures.PALE, linewidth=0.7, label="95% interval")
        axes.plot(read[shown], middle, "o", color=figures.BLUE, markersize=2.5, label="median")
        ends = [read[shown].min(), read[shown].max()]
        axes.plot(ends, ends, color="black", linestyle="--", linewidth=1, label="no correction")
        axes.set_xlabel(figures.literal(f"{name}, as read"))
        axes.set_ylabel(figures.literal(f"True {name}"))
    figures.legend_below(figure, grid[0])
    return figure


def estimates(fit: Results, *, level: float = 0.95) -> Figure:
    label = f"Estimate and {level:.0%} interval ({fit.method})"
    return figures.intervals(fit.summary(level).loc[fit.main], label, doubtful=fit.doubtful)


def groups(fit: Results, *, level: float = 0.95) -> Figure:
    """Each term's group effects in order, as a caterpillar."""
    parts = list(fit.group_effects(level).groupby(level=["factor", "term"], sort=False))
    tallest = max(len(own) for _, own in parts)
    size = 4.2, 1.3 + 0.13 * min(tallest, _MOST_NAMED)
    figure, grid = figures.panels(len(parts), size=size, across=2, doubtful=fit.doubtful)
    for axes, ((factor, term), own) in zip(grid, parts, strict=True):
        own, places, named = own.sort_values("estimate"), np.arange(len(own)), len(own) <= _MOST_NAMED
        axes.hlines(places, own["lower"], own["upper"], color=figures.PALE, linewidth=2 if named else 0.8)
        axes.plot(own["estimate"], places, "o", color=figures.BLUE, markersize=3.5 if named else 1.5)
        if named:
            labels = [figures.literal(label) for label in own.index.get_level_values("group")]
            axes.set_yticks(places, labels, fontsize="x-small")
        else:
            axes.set_yticks([])
        figures.mark_zero(axes, "x")
        axes.set_ylabel(figures.literal(factor if named else f"{len(own):,} groups of {factor}"))
        axes.set_xlabel(
            figures.wrapped(f"Effect on {'the intercept' if term == '1' else term}, {level:.0%} interval", 45)
        )
    return figure


def kinds(fit: Results) -> dict[str, Callable[..., Figure]]:
    """The plots of this fit, the most useful first."""
    checks, found = fit.model.predictive_checks(), dict[str, Callable[..., Figure]]()
    predicts = bool(_continuous(checks) or checks.first_plot_predicts) and _predicts(fit, checks)
    if predicts and _continuous(checks):
        found["curve"] = curve
    found |= {**checks.plots, "estimates": estimates}
    found |= {} if fit.model.groups is None else {"groups": groups}
    if isinstance(fit, BayesianResults):
        found["posterior"], found["trace"] = posterior, BayesianResults.plot_trace
        found |= {"latent": latent} if checks.readings else {}
    first = "estimates" if checks.first_plot_predicts and not predicts else checks.first_plot
    ordered = sorted(found, key=lambda kind: kind != first)
    own = checks.method_plots.get(fit.method, {})
    return {kind: partial((found | dict(own))[kind], fit) for kind in [*own, *ordered]}


def plot(fit: Results, kind: str | None = None, **options: Any) -> Figure:
    plots = kinds(fit)
    kind = next(iter(plots)) if kind is None else kind
    choose("kind of plot", kind, plots)
    check_keywords(f"plot({kind!r})", options, plots[kind])
    return plots[kind](**options)
