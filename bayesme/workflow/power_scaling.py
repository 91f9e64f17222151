"""How much the answer leans on each prior, by raising it to powers just below and above one."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import listing
from bayesme.base.numerical import explained
from bayesme.base.parameters.space import Parameter
from bayesme.base.progress import stage
from bayesme.base.verdict import Verdict
from bayesme.workflow.fits.bayesian import BayesianResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# ArviZ's powers and threshold, from Kallioinen et al. (2024).
_POWERS, THRESHOLD = (0.99, 1.01), 0.05
CONFLICT, WEAK, BOUND = "prior-data conflict", "strong prior, weak data", "held by a prior's bound"


def _sensitivity(draws: Array, log_density: Array) -> Array:
    """Of each row of `draws`, to the power of this density."""
    found, varies = np.zeros(len(draws)), np.ptp(draws, axis=1) > 0
    if np.ptp(log_density) > 1e-9:
        weights = [np.exp(array_stats.power_scale_lw(log_density, alpha=power, axis=-1)) for power in _POWERS]
        weights = [np.broadcast_to(own / own.sum(), draws[varies].shape) for own in weights]
        found[varies] = array_stats.power_scale_sense(draws[varies], *weights, *_POWERS, chain_axis=None, draw_axis=-1)
    return found


def _at_bound(parameter: Parameter, draws: Array) -> bool:
    """No power moves the end of a uniform prior. This finds one within about two SDs of the posterior."""
    ends = [end for end in parameter.support if end not in (parameter.lower, parameter.upper)]
    return any((np.abs(draws - end) < draws.std() / 4).mean() > 0.02 for end in ends)


def _plot(table: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, (axes,) = figures.panels(1, size=(6, 0.9 + 0.28 * len(table)), across=1)
    places = -np.arange(len(table))
    axes.plot(table["prior"], places, "o", color=figures.ORANGE, label="to all the priors")
    axes.plot(table["likelihood"], places, "s", color=figures.BLUE, markerfacecolor="none", label="to the data")
    axes.axvline(THRESHOLD, color=figures.GREY, linestyle="--", linewidth=1, label="threshold")
    axes.set_yticks(places, [figures.literal(name) for name in table.index])
    axes.set_xlim(left=-0.005)
    axes.set_ylim(places[-1] - 0.6, 0.6)
    axes.set_xlabel("Power-scaling sensitivity")
    figures.legend_below(figure, axes)
    return figure


def _message(table: pd.DataFrame, priors: list[str]) -> str:
    flagged, sentences = table[table["diagnosis"] != ""], []
    for diagnosis, words in (
        (CONFLICT, "The priors and the data pull {} apart"),
        (WEAK, "For {}, a prior supplies what the data cannot, or is too tight for them to move"),
    ):
        if len(own := flagged[flagged["diagnosis"] == diagnosis]):
            culprits = [name.removeprefix("prior of ") for name in own[priors].idxmax(axis=1).unique()]
            sentences.append(f"{words.format(listing(own.index, 6))}: mostly the prior of {listing(culprits, 4)}.")
    if len(held := flagged.index[flagged["diagnosis"] == BOUND]):
        sentences.append(f"The posterior of {listing(held, 6)} reaches the end of its prior's range, and is cut there.")
    if not sentences:
        return "The priors matter little: no reported quantity moves noticeably when they are strengthened or weakened."
    return " ".join([*sentences, "Defend that prior, or show the answer under others with bm.sensitivity."])


@explained("checked")
def prior_sensitivity(fit: BayesianResults) -> Verdict:
    fit.model.refuse_under_survey("prior_sensitivity()")
    space, flat = fit.space, fit.chains.flat
    names = fit.of_interest
    draws = {name: fit.draws_of(name).astype(float) for name in names}
    if fit.model.ratio is not None:
        draws |= {
            f"{fit.model.ratio}[{name}]": np.exp((draws[name] - draws[name].mean()).clip(-50, 50))
            for name in fit.slopes
        }
    stacked = np.array(list(draws.values()))

    with stage("Scaling the priors"):
        priors = {f"prior of {name}": density for name, density in fit.log_priors().items()}
        densities = {
            "prior": np.sum(list(priors.values()), axis=0),
            "likelihood": fit.total_log_likelihood(),
        }
        table = pd.DataFrame(
            {key: _sensitivity(stacked, own) for key, own in (densities | priors).items()},
            pd.Index(draws, name="quantity"),
        )
    # A quantity that the data do inform can still follow a parameter that they do not. That is no conflict.
    culprits = [name.removeprefix("prior of ") for name in table[list(priors)].idxmax(axis=1)]
    informed = np.minimum(
        table["likelihood"], _sensitivity(flat[:, space.positions(culprits)].T, densities["likelihood"])
    )
    diagnosis = np.where(table["prior"] < THRESHOLD, "", np.where(informed < THRESHOLD, WEAK, CONFLICT))
    held = [name in space.names and _at_bound(space[name], draws[name]) for name in table.index]
    diagnosis = np.where((diagnosis == "") & held, BOUND, diagnosis)
    table.insert(2, "diagnosis", diagnosis)
    shown = ["prior", "likelihood", "diagnosis", *(name for name in priors if table[name].max() >= THRESHOLD / 2)]
    return Verdict(
        not any(diagnosis),
        table,
        _message(table, list(priors)),
        "Prior sensitivity",
        lambda: _plot(table),
        shown,
        fit.warnings,
    )
