"""The capture model's parameters, with their default priors and starting values."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from bayesme.base.linear import check_rank, solve
from bayesme.base.parameters.defaults import coefficient_parameters, log_odds_parameter
from bayesme.base.parameters.space import Parameter
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.terms import CaptureTerms
from bayesme.joint.defaults import true_value_parameters
from bayesme.joint.model import JointModel

# In log odds for one SD. A steep slope implies a host of animals that are never seen, and the usual 2.5 gives those
# so much room that N comes out too high in small studies.
_SLOPE_WIDTH = 1.0


def capture_parameters(terms: CaptureTerms, animals: Animals) -> list[Parameter]:
    count, mean = terms.occasions, min(animals.counts.mean(), terms.occasions - 0.01)
    probability = brentq(lambda p: count * p / -np.expm1(count * np.log1p(-p)) - mean, 1e-12, 1 - 1e-9)
    level = float(logit(probability) - terms.at(terms.typical)[..., -1].mean())
    starts = solve(terms.columns, np.full(len(terms.columns), level))
    intercept = terms.names.index("Intercept") if terms.has_intercept else None
    parameters = coefficient_parameters(
        terms.names, terms.columns, starts, intercept=intercept, centre=level, spread=1.0, slope_width=_SLOPE_WIDTH
    )
    return parameters + [log_odds_parameter(name) for name in terms.all_names[len(terms.names) :]]


def covariate_parameters(
    joint: JointModel, animals: Animals, terms: CaptureTerms, names: Sequence[str]
) -> list[Parameter]:
    """Return those of the true covariates and their errors. `names` are the exact columns that they regress on."""
    parameters = []
    for variable, own in zip(joint.structure.variables, animals.readings, strict=True):
        read, error = own.count > 0, own.measurement.parameters(own.readings, float(own.value.std()))
        columns = np.column_stack([joint.rows.data["covariates"], *terms.typical[: variable.index]])[read]
        check_rank([*names, *terms.latent[: variable.index]], columns, "measured animal")
        starts = dict(zip(own.measurement.learned, (p.start for p in error), strict=True))
        guesses, scale = own.mean[read] - starts.get("mean", 0), starts.get("sd", 1)
        noise = own.summary["noise"][read].mean() * scale**2
        reliability = max(1 - noise / max((guesses - columns @ solve(columns, guesses)).var(), 1e-300), 0.1)
        parameters += [*true_value_parameters(variable, columns, guesses, reliability), *error]
    return parameters
