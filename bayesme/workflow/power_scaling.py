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
_POWERS = (0.99, 1.01)
THRESHOLD = 0.05

CONFLICT = "prior-data conflict"
WEAK = "strong prior, weak data"
BOUND = "held by a prior's bound"


def _sensitivity(draws: Array, log_density: Array) -> Array:
    """Return each quantity's sensitivity to the power of a density. `draws` is (quantities, draws)."""
    sensitivity = np.zeros(len(draws))
    if np.ptp(log_density) > 1e-9:
        varies = np.ptp(draws, axis=1) > 0
        varying = draws[varies]
        weights_by_power = []
        for power in _POWERS:
            weights = np.exp(array_stats.power_scale_lw(log_density, alpha=power, axis=-1))
            weights_by_power.append(np.broadcast_to(weights / weights.sum(), varying.shape))
        sensitivity[varies] = array_stats.power_scale_sense(
            varying, *weights_by_power, *_POWERS, chain_axis=None, draw_axis=-1
        )
    return sensitivity


def _at_bound(parameter: Parameter, draws: Array) -> bool:
    """Return whether the prior's range ends within about two SDs of the posterior. No power moves such an end."""
    ends = [end for end in parameter.support if end not in (parameter.lower, parameter.upper)]
    return any((np.abs(draws - end) < draws.std() / 4).mean() > 0.02 for end in ends)


def _plot(table: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, (axes,) = figures.panels(1, size=(6, 0.9 + 0.28 * len(table)), across=1)
    places = figures.name_rows(axes, table.index)
    axes.plot(table["prior"], places, "o", color=figures.ORANGE, label="to all the priors")
    axes.plot(table["likelihood"], places, "s", color=figures.BLUE, markerfacecolor="none", label="to the data")
    axes.axvline(THRESHOLD, color=figures.GREY, linestyle="--", linewidth=1, label="threshold")
    axes.set_xlim(left=-0.005)
    axes.set_xlabel("Power-scaling sensitivity")
    figures.legend_below(figure, axes)
    return figure


def _most_influential(table: pd.DataFrame, prior_columns: list[str]) -> list[str]:
    """Return, for each quantity, the parameter to whose prior it is most sensitive."""
    return [column.removeprefix("prior of ") for column in table[prior_columns].idxmax(axis=1)]


def _message(table: pd.DataFrame, prior_columns: list[str]) -> str:
    templates = {
        CONFLICT: "The priors and the data pull {} apart",
        WEAK: "For {}, a prior supplies what the data cannot, or is too tight for them to move",
    }
    sentences = []
    for diagnosis, template in templates.items():
        flagged = table[table["diagnosis"] == diagnosis]
        if len(flagged):
            finding = template.format(listing(flagged.index, 6))
            culprits = list(dict.fromkeys(_most_influential(flagged, prior_columns)))
            sentences.append(f"{finding}: mostly the prior of {listing(culprits, 4)}.")
    held = table.index[table["diagnosis"] == BOUND]
    if len(held):
        sentences.append(f"The posterior of {listing(held, 6)} reaches the end of its prior's range, and is cut there.")
    if not sentences:
        return "The priors matter little: no reported quantity moves noticeably when they are strengthened or weakened."
    return " ".join([*sentences, "Defend that prior, or show the answer under others with bm.sensitivity."])


def _quantities(fit: BayesianResults) -> dict[str, Array]:
    """Return the draws of each quantity to be judged, including any ratios, which are given up to a factor."""
    draws = {name: fit.draws_of(name).astype(float) for name in fit.of_interest}
    if fit.model.ratio is not None:
        for name in fit.slopes:
            centred = draws[name] - draws[name].mean()
            draws[f"{fit.model.ratio}[{name}]"] = np.exp(centred.clip(-50, 50))
    return draws


@explained("checked")
def prior_sensitivity(fit: BayesianResults) -> Verdict:
    fit.model.refuse_under_survey("prior_sensitivity()")
    space = fit.space
    draws = _quantities(fit)
    stacked = np.array(list(draws.values()))
    with stage("Scaling the priors"):
        log_priors = {f"prior of {name}": density for name, density in fit.log_priors().items()}
        log_likelihood = fit.total_log_likelihood()
        log_densities = {"prior": np.sum(list(log_priors.values()), axis=0), "likelihood": log_likelihood, **log_priors}
        sensitivities = {column: _sensitivity(stacked, log_density) for column, log_density in log_densities.items()}
    table = pd.DataFrame(sensitivities, pd.Index(draws, name="quantity"))
    prior_columns = list(log_priors)

    # A quantity that the data do inform can still follow a parameter that they do not. That is no conflict.
    culprit_draws = fit.chains.flat[:, space.positions(_most_influential(table, prior_columns))].T
    sensitivity_to_data = np.minimum(table["likelihood"], _sensitivity(culprit_draws, log_likelihood))
    cause = np.where(sensitivity_to_data < THRESHOLD, WEAK, CONFLICT)
    diagnosis = np.where(table["prior"] < THRESHOLD, "", cause)
    at_bound = [name in space.names and _at_bound(space[name], draws[name]) for name in table.index]
    diagnosis = np.where((diagnosis == "") & at_bound, BOUND, diagnosis)
    table.insert(2, "diagnosis", diagnosis)

    notable = [column for column in prior_columns if table[column].max() >= THRESHOLD / 2]
    shown = ["prior", "likelihood", "diagnosis", *notable]
    message = _message(table, prior_columns)
    return Verdict(not any(diagnosis), table, message, "Prior sensitivity", lambda: _plot(table), shown, fit.warnings)
