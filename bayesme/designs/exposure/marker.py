"""The model of each person's true exposure: what was asked, or else what suits the readings."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesme.base.choices import recorded
from bayesme.base.exceptions import DataError, ModelError, silenced
from bayesme.base.moments import skewness
from bayesme.base.numerical import explained
from bayesme.base.parameters.priors import apply_priors
from bayesme.build.members import Members
from bayesme.engine.structure import regression_names
from bayesme.formula.covariates import Covariates
from bayesme.formula.parsing import Formula
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.families.gamma import Gamma
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.model.true_value import Request
from bayesme.resolve.reading.pools import Pools

MARKERS = {"normal": Normal, "lognormal": LogNormal, "gamma": Gamma}
# The log-likelihood by which a skewed marker must beat the normal one.
_LEAST_GAIN = 2.0


def _best_marker(normal: Members, priors: Mapping[str, Any]) -> str:
    """Compare the readings' likelihoods, if a positive and skewed marker could have given them."""
    (skew, se), values = skewness(normal.moments.surprise), normal.moments.values
    # A prior on the true values was written for one distribution, which the data must not change.
    if np.mean(values > 0) < 0.75 or skew < 1.5 * se or any(name.startswith("true_") for name in priors):
        return "normal"
    heights = {"normal": -np.inf}
    for name, kind in MARKERS.items():
        with suppress(DataError, ModelError), silenced(), explained():
            members = replace(normal, family=kind())
            parameters = members.parameters(priors)
            space = apply_priors(parameters, {own.name: priors[own.name] for own in parameters if own.name in priors})
            space = space.fixing({own.name: own.start for own in space.free if own.prior_only})
            found = maximise(Likelihood(space, members.joint(space, alike=True).log_likelihood, 0), search=False)
            heights[name] = found.log_likelihood + _LEAST_GAIN * (name == "normal")
    return max(heights, key=heights.__getitem__)


def describe_marker(
    request: Request, formula: Formula, pools: Pools, assay: PoolAssay, readings: Readings, priors: Mapping[str, Any]
) -> tuple[Members, str, Covariates]:
    """Return the model, the name of its distribution, and the covariates of its mean."""
    name, people = readings.name, pools.people
    mean = Covariates.of(request.mean, people) if request.mean else Covariates.spanning(formula.without([name]), people)
    spread = Covariates.of(request.sd, people) if request.sd and request.sd.covariates else None
    ratios = () if spread is None else tuple(f"true_log_sd_ratio[{name}, {own}]" for own in spread.names)
    columns = np.column_stack([mean.with_intercept(), np.zeros(len(people))])
    normal = Members(
        Normal(), pools, assay, readings, regression_names(name, mean.names), columns, 0, spread, ratios, True
    )
    marker = request.dist or recorded(f"distribution of {name}", lambda: _best_marker(normal, priors))
    return replace(normal, family=MARKERS[marker]()), marker, mean
