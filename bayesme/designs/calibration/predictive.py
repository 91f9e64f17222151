"""How a calibration study is drawn and checked."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.designs.calibration.people import REFERENCE
from bayesme.formula.parsing import Formula
from bayesme.workflow.statistics import PredictiveChecks, shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesme.designs.calibration.model import LabCalibration


def plot_labs(fit: Any) -> "Figure":
    """Each study's re-assays, with the line on which error-free readings would lie."""
    from bayesme.base import figures

    people, estimates, name = fit.model._people, fit.summary()["estimate"], figures.literal(fit.model._terms.exposure)
    shown = [j for j in range(len(people.studies)) if len(people.reassays(j))]
    figure, grid = figures.panels(len(shown), size=(2.6, 2.6), across=4, doubtful=fit._doubtful)
    ends = np.array([people.readings[people.both].min(), people.readings[people.both].max()])
    for axes, j in zip(grid, shown, strict=True):
        study, (local, reference) = people.studies[j], people.reassays(j).T
        axes.plot(reference, local, "o", color=figures.BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
        axes.plot(ends, ends, color=figures.GREY, linestyle="--", linewidth=1, label="agreement")
        if f"lab_slope[{study}]" in estimates:
            shifts, slopes = (
                [estimates.get(f"{stem}[{lab}]", np.nan) for lab in (study, REFERENCE)]
                for stem in ("lab_shift", "lab_slope")
            )
            axes.plot(
                ends,
                shifts[0] + slopes[0] * (ends - shifts[1]) / slopes[1],
                color="black",
                linewidth=1.2,
                label="fitted",
            )
        axes.set_title(f"Study {figures.literal(study)}", fontsize="medium")
    grid[0].legend(frameon=False, fontsize="small")
    figure.supxlabel(f"{name}, reference lab", fontsize="medium")
    figure.supylabel(f"{name}, local lab", fontsize="medium")
    return figure


def portrait(model: "LabCalibration") -> PredictiveChecks:
    people, terms, (outcome, exposure, reference) = model._people, model._terms, model._observed
    columns = model._exposure.columns

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        own = {name: x if x.ndim == 1 else x[people.unit, people.place] for name, x in observed.items()}
        y, local = own[outcome], own[exposure]
        again = own[reference] if reference is not None else np.full(len(y), np.nan)
        left = residuals(row_means(np.column_stack([local, again])), columns)
        found = shape(f"{exposure}, residual", left)
        found[f"{outcome}: slope in {exposure}"] = correlation(y, left)
        found[f"{outcome}: curvature in {exposure}"] = correlation(y, residuals(left**2, left))
        if people.both.sum() >= 5:
            gaps, levels, within = local - again, local + again, people.in_study * people.both[:, None]
            counts = within.sum(axis=0).clip(1)
            label = "local less reference"
            found |= {key: value for key, value in shape(label, gaps).items() if "skew" not in key}
            found[f"{label}: shifts of the labs"] = float(
                np.sqrt(((np.nan_to_num(gaps) @ within) ** 2 / counts).sum() / counts.sum())
            )
            centred = [
                np.nan_to_num(x) - people.in_study @ (np.nan_to_num(x) @ within / counts) for x in (gaps, levels)
            ]
            trends = (centred[0] * centred[1]) @ within / np.sqrt(centred[1] ** 2 @ within).clip(1e-300)
            found[f"{label}: slopes of the labs"] = float(np.sqrt((trends**2).sum() / counts.sum()))
            found[f"{label}: spread against level"] = correlation(np.abs(gaps), levels)
        return found

    formula = Formula.parse(model.formula)
    return PredictiveChecks(
        statistics,
        "If the labs disagree, try lab_bias=True; for skewed readings, transform='log'; for curvature, cuts= or a "
        "spline.",
        people.frame.assign(**{exposure: people.mean_reading}),
        sorted(formula.covariates, key=lambda name: name != exposure),
        f"Odds of {outcome}, against the average person's" if terms.matched else f"Probability of {outcome}",
        {"true": True},
        {exposure: people.mean_reading},
        {"labs": plot_labs} if people.both.any() else {},
        categories=formula.declared,
    )
