"""The sample of people from which a slope within categories is centred."""

import numpy as np
from scipy.special import logit

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.building.regressors import MeanColumns
from bayesme.building.terms.studies import StudyTerms
from bayesme.building.units.people import People

_SAMPLE_SIZE = 48
# Matched sets compare odds, as if the outcome were rare.
_RARE = -20.0


def _log_odds_by_category(terms: StudyTerms, people: People, *, is_survival: bool) -> Array:
    if terms.matched:
        return np.full(len(terms.cuts) + 1, _RARE)
    in_category = terms.shapes(people.mean_reading)
    risk = (people.outcome @ in_category + 0.5) / (in_category.sum(axis=0) + 1)
    # As the frail leave the risk sets, a mean hazard falls behind half as fast as a mean odds does.
    return np.asarray(logit(risk / 2 if is_survival else risk))


def centring_sample(
    terms: StudyTerms, people: People, mean: MeanColumns, spread: Array, *, is_survival: bool
) -> dict[str, Array]:
    """Return the inputs of `engine.integration.within.centring`. `spread` holds the columns of the log SD."""
    readings = people.mean_reading
    expected = mean.values @ solve(mean.values, readings)
    ranks = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE * len(readings)
    sample = np.argsort(expected)[ranks.astype(int)]

    # The columns that vary by category are left out.
    is_exact = ~np.ptp(terms.design, axis=1).any(axis=0)
    adjusted_for = np.column_stack([people.in_study, terms.design[:, 0, is_exact], *mean.added.values()])
    confounder = adjusted_for @ solve(adjusted_for, expected) / readings.std()
    return {
        "covariates": mean.values[sample],
        "spread0": spread[sample],
        "confounder": confounder[sample] - confounder.mean(),
        "log_odds": _log_odds_by_category(terms, people, is_survival=is_survival),
    }
