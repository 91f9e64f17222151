"""How a trapping study is drawn and checked."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.designs.capture.study import Study
from bayesme.resolve.reading.categories import labels_of
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.statistics import PredictiveChecks, agreement, replicate_spread, shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def _counts(caught: Array) -> Array:
    return caught if caught.ndim == 1 else caught.sum(axis=1)


def recapture_dispersion(caught: Array) -> float:
    """Return the variance of an animal's recaptures over their mean, from capture histories or counts."""
    counts = _counts(caught)
    return float(counts.var() / (counts.mean() - 1))


def predictive_checks(study: Study) -> PredictiveChecks:
    animals, exact = study.animals, study.covariates

    def statistics(observed: Mapping[str, Array]) -> dict[str, float]:
        caught, counts = observed["captures"], _counts(observed["captures"])
        found = {f"animals caught {words}": float((counts == k).sum()) for k, words in ((1, "once"), (2, "twice"))}
        found |= {"captures of an animal: SD": float(counts.std()), "captures of an animal: most": float(counts.max())}
        found["recaptures of an animal: variance over mean"] = recapture_dispersion(caught)
        if caught.ndim == 2:
            first = caught.argmax(axis=1)
            found["catch on an occasion: SD"] = float(caught.sum(axis=0).std())
            found["occasion of first capture: mean"] = float(first.mean() + 1)
            found["recapture rate"] = float((counts - 1).sum() / max(1, (caught.shape[1] - 1 - first).sum()))
        for own in animals.readings:
            # A simulated animal keeps the real one's number of readings, which follows its captures; so use the first.
            raw = np.log(observed[own.name]) if own.measurement.on_log_scale else observed[own.name]
            first = residuals(raw[:, 0], exact)
            if own.levels is None:
                found |= shape(f"{own.name}, residual", first) | replicate_spread(own.name, raw)
            else:
                found |= agreement(own.name, raw, raw[:, 0], None, labels_of(own.levels))
            found[f"captures: slope in {own.name}"] = correlation(counts, first)
        return found

    readings = {own.name: own.typical for own in animals.readings if own.levels is None}
    terms = study.terms
    labels = {name: own[terms.typical[terms.latent.index(name)].astype(int)] for name, own in terms.levels.items()}
    return PredictiveChecks(
        statistics,
        "Try time=True or behaviour=True. If captures vary more between animals than the model allows, N is too "
        "low: add a covariate, or pass heterogeneity='normal'.",
        animals.frame.assign(**readings, **labels),
        [*readings, *labels, *study.exact],
        "Chance of capture on one occasion",
        {},
        readings,
        {"N": partial(plot_size, study.groups)},
        "N",
        {*study.formula.declared, *labels},
        {
            f"{name}, ": f"For {name}, look for wild readings; then try 'flexible' or 'lognormal' in latent=."
            for name in readings
        },
        unit_outcome=lambda observed: _counts(observed["captures"]),
    )
