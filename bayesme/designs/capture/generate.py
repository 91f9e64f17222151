"""New histories and readings for animals with the study's exact covariates, given that they are seen."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.components.families import mixture

if TYPE_CHECKING:
    from bayesme.designs.capture.model import CaptureRecapture

_MOST_TRIES = 100


def _true_values(
    model: "CaptureRecapture", values: Mapping[str, float], rows: Array, rng: np.random.Generator
) -> list[Array]:
    structure, true = model._plan.structure, list[Array]()
    for j, name in enumerate(structure.latent):
        mean = np.column_stack([model._plan.data["covariates"][rows], *true]) @ [
            values[key] for key in structure.mean_names(j)
        ]
        shift, sd = 0.0, values[f"true_sd[{name}]"]
        if structure.mixed and not j:
            shifts, sds, weights = mixture.parts({key: values[f"true_{key}[{name}]"] for key in mixture.KEYS}, np)
            low = rng.random(len(rows)) < weights[0]
            shift, sd = np.where(low, *shifts), np.where(low, *sds)
        true.append(rng.normal(mean + shift, sd))
    return true


def generate(model: "CaptureRecapture", values: Mapping[str, float], rng: np.random.Generator) -> list[Array]:
    """Histories, then each covariate's readings. Every animal is read as often as it really was."""
    terms, count = model._terms, len(model._animals.counts)
    coefficients = [*(values[name] for name in terms.names), 1]
    time = np.array([values[name] for name in terms.time_names]) @ terms.time
    true, log_odds, waiting = np.zeros((len(terms.latent), count)), np.zeros((count, terms.occasions)), np.arange(count)
    # True values are redrawn until the animal would be seen, as the sample's own were.
    for _ in range(_MOST_TRIES if terms.latent else 1):
        drawn = _true_values(model, values, waiting, rng)
        log_odds[waiting] = terms.at(drawn, [terms.design[waiting], terms.embedded[waiting]]) @ coefficients + time
        true[:, waiting] = np.reshape(drawn, (len(drawn), len(waiting)))
        waiting = waiting[rng.exponential(size=len(waiting)) > np.logaddexp(0, log_odds[waiting]).sum(axis=1)]
        if not len(waiting):
            break
    log_first = log_odds - np.logaddexp(0, log_odds).cumsum(axis=1)
    since = np.arange(terms.occasions) - (log_first + rng.gumbel(size=log_odds.shape)).argmax(axis=1)[:, None]
    histories = (since == 0) | ((since > 0) & (rng.random(since.shape) < expit(log_odds + values.get("behaviour", 0))))
    readings = [
        rng.normal(own[r.animal], np.sqrt(r.variance) * values.get(f"error_sd[{r.name}]", 1))
        for own, r in zip(true, model._animals.readings, strict=True)
    ]
    return [histories.astype(float), *readings]
