"""The plots that only one kind of study has."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.model import BuiltModel
from bayesme.estimators.regression.extrapolants import extrapolate
from bayesme.model.error_models.labs import REFERENCE
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _fitted_local_reading(estimates: pd.Series, study: str, reference_readings: Array) -> Array:
    """Return what a study's lab would read with no error, where the reference lab reads these with none."""
    reference_shift = estimates.get(f"lab_shift[{REFERENCE}]", np.nan)
    reference_slope = estimates.get(f"lab_slope[{REFERENCE}]", np.nan)
    shift = estimates.get(f"lab_shift[{study}]", np.nan)
    return shift + estimates[f"lab_slope[{study}]"] * (reference_readings - reference_shift) / reference_slope


def plot_labs(model: BuiltModel, fit: Results) -> "Figure":
    """Draw each study's re-assays, with the line on which error-free readings would lie."""
    from bayesme.base import figures

    people = model.people
    estimates = fit.summary()["estimate"]
    shown = [index for index in range(len(people.studies)) if len(people.reassays(index))]
    figure, panels = figures.panels(len(shown), size=(2.6, 2.6), across=4, doubtful=fit.doubtful)
    ends = np.array([people.readings[people.is_reassayed].min(), people.readings[people.is_reassayed].max()])
    for axes, index in zip(panels, shown, strict=True):
        study = people.studies[index]
        local, reference = people.reassays(index).T
        axes.plot(reference, local, "o", color=figures.BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
        axes.plot(ends, ends, color=figures.GREY, linestyle="--", linewidth=1, label="agreement")
        if f"lab_slope[{study}]" in estimates:
            axes.plot(ends, _fitted_local_reading(estimates, study, ends), color="black", linewidth=1.2, label="fitted")
        axes.set_title(f"Study {figures.literal(study)}", fontsize="medium")
    panels[0].legend(frameon=False, fontsize="small")
    exposure = figures.literal(model.study_terms.exposure)
    figure.supxlabel(f"{exposure}, reference lab", fontsize="medium")
    figure.supylabel(f"{exposure}, local lab", fontsize="medium")
    return figure


def plot_size(groups: Mapping[str, Array], fit: Results) -> "Figure":
    """Draw N and its groups: the posterior, or for another method the interval, beside the number seen."""
    from bayesme.base import figures

    summary = fit.summary()
    size = (5.5, 2.8) if len(groups) == 1 else (3.3, 2.4)
    figure, panels = figures.panels(len(groups), size=size, across=3, doubtful=fit.doubtful)
    for axes, (name, members) in zip(panels, groups.items(), strict=True):
        if isinstance(fit, BayesianResults):
            figures.histogram(axes, fit.totals[name].ravel(), "posterior")
        figures.interval_on_axis(axes, summary.loc[name])
        axes.axvline(members.sum(), color="black", linestyle="--", linewidth=1, label="animals seen")
        axes.set_xlabel(figures.literal(name))
    figures.legend_below(figure, panels[0])
    return figure


def plot_extrapolation(fit: FrequentistResults) -> "Figure":
    """Draw each coefficient against the error that SIMEX added, and its extrapolation to no error."""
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
