"""What centres a slope within categories, so that each category's coefficient is the one exact readings would give.

The log odds in category k is its coefficient plus slope * true - centring[k]. The centring is what a regression on the
exact categories would make of slope * true: the slope times the category's mean, at equal covariates, plus the little
by which the log odds of a mean risk differs from the mean log odds.
"""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.engine.integration.categories import gauss_rule, standard_edges
from bayesme.model.families.family import Family, Given
from bayesme.model.families.mixture import NormalMixture


def _population(family: Family, mean: Tensor, shape: Given, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """Return true values and their probabilities, as (2, categories, components, people)."""
    shifts, sds, shares = family.standard(shape) if isinstance(family, NormalMixture) else np.array([[0.0], [1], [1]])
    means = mean + shape["sigma"] * shifts[:, None]
    sds = shape["sigma"] * sds[:, None]
    nodes, weights = gauss_rule(standard_edges(family.working(cuts), means, sds, 1))
    return family.natural(means + sds * nodes), weights * shares[:, None]


def centring(slope: Tensor, family: Family, mean: Tensor, shape: Given, inputs: Mapping[str, Tensor]) -> Tensor:
    """Return the amount for each category, from the true value's `mean` and `shape` in a sample of the people.

    Of `inputs`, "confounder" is what their other covariates predict of the true value, and "log_odds" is roughly that
    of each category.
    """
    xp = backend(slope, mean)
    true, weights = _population(family, mean, shape, inputs["cuts"])
    true = xp.clip(true, inputs["limits"][0], inputs["limits"][1])

    def total(values: Tensor) -> Tensor:
        return values.sum(axis=(0, 2, 3), keepdims=True)

    shares = weights / total(weights)
    confounder = inputs["confounder"]
    true_means, confounder_means = total(shares * true), total(shares * confounder)
    deviations = confounder - confounder_means
    confounding = (weights * deviations * (true - true_means)).sum() / ((weights * deviations**2).sum() + 1e-12)
    centres = true_means - confounding * confounder_means

    log_odds = inputs["log_odds"][:, None, None]
    risk = xp.sigmoid(log_odds + slope * (true - centres - confounding * confounder))
    mean_risk = xp.clip(total(shares * risk), 1e-200, 1 - 1e-12)
    return (slope * centres + xp.log(mean_risk / (1 - mean_risk)) - log_odds)[0, :, 0, 0]
