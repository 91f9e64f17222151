"""The capture model's parameters, with their default priors and starting values."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from bayesme.base.arrays import Array
from bayesme.base.linear import check_rank, solve
from bayesme.base.parameters import distributions
from bayesme.base.parameters.defaults import PRIOR_WIDTH, coefficient_parameters, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter
from bayesme.components.families import mixture
from bayesme.designs.capture.animals import Animals, Readings
from bayesme.designs.capture.likelihood import Structure
from bayesme.designs.capture.terms import CaptureTerms

# In log odds for one SD. A steep slope implies a host of animals that are never seen, and the usual 2.5 gives those
# so much room that N comes out too high in small studies.
_SLOPE_WIDTH = 1.0


def capture_parameters(terms: CaptureTerms, animals: Animals) -> list[Parameter]:
    count, mean = terms.occasions, min(animals.counts.mean(), terms.occasions - 0.01)
    chance = brentq(lambda p: count * p / -np.expm1(count * np.log1p(-p)) - mean, 1e-12, 1 - 1e-9)
    level = float(logit(chance) - terms.at(terms.typical)[..., -1].mean())
    starts = solve(terms.columns, np.full(len(terms.columns), level))
    intercept = terms.names.index("Intercept") if terms.has_intercept else None
    parameters = coefficient_parameters(
        terms.names, terms.columns, starts, intercept=intercept, centre=level, spread=1.0, slope_width=_SLOPE_WIDTH
    )
    prior = Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH)
    return parameters + [
        Parameter(name, prior, 0.0, 0.5, role="coefficient") for name in terms.all_names[len(terms.names) :]
    ]


def error_parameter(readings: Readings) -> list[Parameter]:
    if not readings.learned:
        return []
    prior, spread, freedom = readings.error.sd, float(readings.value.std()), readings.summary["freedom"].sum()
    start = float(np.sqrt(readings.summary["squares"].sum() / freedom)) if freedom else spread / 3
    if isinstance(prior, Distribution) and not freedom:
        start = (
            float(distributions.evaluate("centre", prior.distribution, prior.parameters).clip(0, 0.8 * spread)) or start
        )
    parameter = replace(sd_parameter(f"error_sd[{readings.name}]", start, spread), prior_only=not freedom)
    return [parameter if prior is None else with_prior(parameter, prior)]


def covariate_parameters(structure: Structure, animals: Animals, terms: CaptureTerms, exact: Array) -> list[Parameter]:
    parameters = []
    for j, readings in enumerate(animals.readings):
        names, read, error = structure.mean_names(j), readings.count > 0, error_parameter(readings)
        columns, target = np.column_stack([exact, *terms.typical[:j]])[read], readings.mean[read]
        check_rank(["Intercept", *structure.exact, *structure.latent[:j]], columns, "measured animal")
        starts, spread = solve(columns, target), float(target.std())
        parameters += coefficient_parameters(
            names, columns, starts, intercept=0, centre=float(target.mean()), spread=spread, role="nuisance"
        )
        residuals, noise = (
            target - columns @ starts,
            readings.summary["noise"][read].mean() * (error[0].start ** 2 if error else 1),
        )
        start = float(np.sqrt(max(residuals.var() - noise, residuals.var() / 10)))
        parameters.append(sd_parameter(f"true_sd[{readings.name}]", start, spread))
        if structure.mixed and not j:
            parameters += mixture.shape_parameters(readings.name, float((residuals**3).sum())).values()
        parameters += error
    return parameters
