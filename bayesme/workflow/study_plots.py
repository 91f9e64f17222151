"""The plots that only one kind of study has."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesme.base.arrays import Array
from bayesme.building.model import BuiltModel
from bayesme.estimators.regression.extrapolants import extrapolate
from bayesme.model.error_models.labs import REFERENCE
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_labs(model: BuiltModel, fit: Results) -> "Figure":
    """Each study's re-assays, with the line on which error-free readings would lie."""
    from bayesme.base import figures

    people, estimates, name = model.people, fit.summary()["estimate"], figures.literal(model.study_terms.exposure)
    shown = [j for j in range(len(people.studies)) if len(people.reassays(j))]
    figure, grid = figures.panels(len(shown), size=(2.6, 2.6), across=4, doubtful=fit.doubtful)
    ends = np.array([people.readings[people.both].min(), people.readings[people.both].max()])
    for axes, j in zip(grid, shown, strict=True):
        label, (local, reference) = people.studies[j], people.reassays(j).T
        axes.plot(reference, local, "o", color=figures.BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
        axes.plot(ends, ends, color=figures.GREY, linestyle="--", linewidth=1, label="agreement")
        if f"lab_slope[{label}]" in estimates:
            shifts, slopes = (
                [estimates.get(f"{stem}[{lab}]", np.nan) for lab in (label, REFERENCE)]
                for stem in ("lab_shift", "lab_slope")
            )
            axes.plot(
                ends,
                shifts[0] + slopes[0] * (ends - shifts[1]) / slopes[1],
                color="black",
                linewidth=1.2,
                label="fitted",
            )
        axes.set_title(f"Study {figures.literal(label)}", fontsize="medium")
    grid[0].legend(frameon=False, fontsize="small")
    figure.supxlabel(f"{name}, reference lab", fontsize="medium")
    figure.supylabel(f"{name}, local lab", fontsize="medium")
    return figure


def plot_size(groups: Mapping[str, Array], fit: Results) -> "Figure":
    """N and its groups: the posterior, or for another method the interval, beside the number seen."""
    from bayesme.base import figures

    table = fit.summary()
    figure, grid = figures.panels(
        len(groups), size=(5.5, 2.8) if len(groups) == 1 else (3.3, 2.4), across=3, doubtful=fit.doubtful
    )
    for axes, (name, members) in zip(grid, groups.items(), strict=True):
        row = table.loc[name]
        if isinstance(fit, BayesianResults):
            figures.histogram(axes, fit.totals[name].ravel(), "posterior")
        figures.interval_on_axis(axes, row)
        axes.axvline(members.sum(), color="black", linestyle="--", linewidth=1, label="animals seen")
        axes.set_xlabel(figures.literal(name))
    figures.legend_below(figure, grid[0])
    return figure


def plot_extrapolation(fit: FrequentistResults) -> "Figure":
    from bayesme.base import figures

    means = fit.estimation.extras["path"]
    extrapolant = fit.estimation.extras["extrapolant"]
    names = fit.named("coefficient")
    lambdas = means.index.to_numpy()
    across = 2 if len(names) == 4 else 3
    figure, grid = figures.panels(len(names), size=(3.3, 2.5), across=across, doubtful=fit.doubtful)
    points = np.linspace(-1, lambdas[-1], 80)
    for axes, name in zip(grid, names, strict=True):
        path = means[name].to_numpy()
        curve = extrapolate(extrapolant, lambdas, path, points)[0]
        axes.plot(points, curve, color=figures.GREY, linestyle="--", linewidth=1, label=f"{extrapolant} extrapolant")
        axes.plot(lambdas, path, "o", color=figures.BLUE, markersize=3.5, label="mean with added error")
        axes.plot(-1, curve[0], "D", color=figures.ORANGE, label="SIMEX estimate")
        axes.set_xlabel("Added error variance, λ")
        axes.set_ylabel(figures.literal(name))
    handles, labels = grid[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(grid), 3), frameon=False)
    return figure
