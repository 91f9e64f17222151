"""How a calibration study is drawn and checked."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.designs.calibration.cohorts import survival_checks
from bayesme.designs.calibration.people import REFERENCE
from bayesme.designs.calibration.study import Study
from bayesme.workflow.fits.results import Results
from bayesme.workflow.statistics import PredictiveChecks, shape
from bayesme.workflow.survival.plots import with_survival

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_labs(study: Study, fit: Results) -> "Figure":
    """Each study's re-assays, with the line on which error-free readings would lie."""
    from bayesme.base import figures

    people, estimates, name = study.people, fit.summary()["estimate"], figures.literal(study.terms.exposure)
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


def predictive_checks(study: Study) -> PredictiveChecks:
    people, terms, (outcome, exposure, reference) = study.people, study.terms, study.columns
    columns = study.exposure.columns

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        own = {name: x if x.ndim == 1 else x[people.unit, people.groups.place] for name, x in observed.items()}
        y, local = own[outcome], own[exposure]
        again = own[reference] if reference is not None else np.full(len(y), np.nan)
        left = residuals(row_means(np.column_stack([local, again])), columns)
        found = shape(f"{exposure}, residual", left)
        if study.survival is None:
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

    def unit_outcome(observed: Mapping[str, Array]) -> Array:
        """A set's number of cases is fixed, so it gives whether the member with the highest reading is one."""
        if observed[outcome].ndim == 1:
            return observed[outcome]
        readings = np.fmax(observed[exposure], observed[reference or exposure])
        readings = np.where(np.isnan(observed[exposure]), readings, observed[exposure])
        return observed[outcome][np.arange(len(readings)), np.nanargmax(readings, axis=1)]

    formula = study.formula
    checks = PredictiveChecks(
        statistics,
        "If the labs disagree, try lab_bias=True; for skewed readings, latent='flexible'; for curvature, cuts= or a "
        "spline.",
        people.frame.assign(**{exposure: people.mean_reading}),
        sorted(formula.covariates, key=lambda name: name != exposure),
        f"Odds of {outcome}, against the average person's" if terms.matched else f"Probability of {outcome}",
        {"true": True},
        {exposure: people.mean_reading},
        {"labs": partial(plot_labs, study)} if people.both.any() else {},
        categories=formula.declared,
        unit_outcome=unit_outcome,
    )
    if study.survival is None:
        return checks

    def read(observed: Mapping[str, Array]) -> dict[str, Array]:
        return {exposure: row_means(np.column_stack([observed[name] for name in (exposure, reference) if name]))}

    return with_survival(checks, survival_checks(study, study.survival, np.arange(len(people.unit))), read)
