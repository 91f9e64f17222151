"""The family of each true value, and the order in which each is modelled given the others."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesme.base.exceptions import DataError, ModelError, silenced
from bayesme.base.moments import skewness
from bayesme.base.numerical import explained
from bayesme.base.parameters.priors import apply_priors
from bayesme.building.joint import bare_variable
from bayesme.building.members import MARKERS, PooledValue
from bayesme.building.model import BuiltModel
from bayesme.building.rough.true_values import MomentEstimates
from bayesme.data import table
from bayesme.engine.placing.placement import is_unbounded_normal
from bayesme.engine.structure import Variable
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.model.error_models import Berkson
from bayesme.model.families.family import Family
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.measurement import Seen
from bayesme.model.spec import TrueValueSpec
from bayesme.resolve.priors.pools import pooled_parameters

# The log-likelihood by which a skewed marker must beat the normal one.
_LEAST_GAIN = 2.0


def _best_marker(normal: PooledValue, priors: Mapping[str, Any]) -> str:
    """Compare the readings' likelihoods, if a positive and skewed marker could have given them."""
    skew, standard_error = skewness(normal.moments.surprise)
    is_mostly_positive = np.mean(normal.moments.values > 0) >= 0.75
    # A prior on the true values was written for one distribution, which the data must not change.
    if not is_mostly_positive or skew < 1.5 * standard_error or any(name.startswith("true_") for name in priors):
        return "normal"
    scores = {"normal": -np.inf}
    for name, kind in MARKERS.items():
        with suppress(DataError, ModelError), silenced(), explained():
            members = replace(normal, family=kind())
            parameters = pooled_parameters(members, priors)
            given = {parameter.name: priors[parameter.name] for parameter in parameters if parameter.name in priors}
            space = apply_priors(parameters, given)
            space = space.fixing({parameter.name: parameter.start for parameter in space.free if parameter.prior_only})
            likelihood = Likelihood(space, members.joint(space, one_rule_for_all=True).log_likelihood, 0)
            scores[name] = maximise(likelihood, search=False).log_likelihood
    scores["normal"] += _LEAST_GAIN
    return max(scores, key=scores.__getitem__)


def _berkson_family(model: BuiltModel, true_value: TrueValueSpec, moments: MomentEstimates) -> Family:
    name, readings, lower = true_value.name, moments.readings, moments.domain.lower
    has_given_mean = true_value.mean is not None and true_value.mean.is_given
    if true_value.is_family_given or has_given_mean or true_value.sd.is_given:
        raise ModelError(f"Under Berkson error the reading gives the distribution of {name!r}. Take it out of latent=.")
    if np.isfinite(lower):
        # The share of the normal that is cut off must be too small to matter.
        sd = moments.ranges["sd"][1] if moments.errors else readings.given["sd"]
        if (is_near := readings.mean - 5 * sd <= lower).any():
            raise DataError(
                f"Berkson error could take the true {name!r} below {lower:g}, where the formula is undefined, in "
                f"{table.rows(model.frame, moments.in_rows(is_near), name)}. Transform the column, and give the SD on "
                "that scale."
            )
    return Normal(lower)


def _family_of(model: BuiltModel, index: int) -> dict[str, Any]:
    """Return the fields of a true value's specification that make up its family."""
    true_value = model.spec.true_values[index]
    name = true_value.name
    family_name = true_value.family or "normal"
    if true_value.measurement.levels is not None:
        if true_value.sd.is_given:
            raise ModelError(f"The true {name!r} is a category, which has no SD. Leave sd= out of its TrueValue.")
        if true_value.is_family_given:
            raise ModelError(
                f"The true {name!r} is a category, so it cannot be {family_name!r}. Give latent= a dict that names "
                "the other covariates alone."
            )
        return {"family": "categorical"}
    if model.data.studies is not None:
        return {"family": family_name}
    if model.spec.capture is not None and name in model.animals.plain_readings:
        return {"family": family_name, "lower": 0.0 if family_name == "lognormal" else -np.inf}

    moments = model.moments[index]
    if isinstance(true_value.measurement.error, Berkson):
        family = _berkson_family(model, true_value, moments)
    else:
        family_name = true_value.family or moments.default_family()
        family = moments.family(family_name)
    return {"family": family_name, "lower": float(family.lower), "whole": bool(family.whole)}


def _rank(model: BuiltModel, variable: Variable) -> tuple[float, int]:
    """Return the key by which the true values are put in order.

    Those that most rows share go first. Those that stay normal go last, to be integrated together.
    """
    groups, measurement = model.sharing(variable.name), variable.measurement
    count = np.inf if groups is None else len(groups.labels)
    if measurement.assigns:
        return count, 0
    if variable.family.classes:
        return count, 1
    is_linear = variable.dependence.linear and not variable.family.on_log_scale
    stays_normal = is_unbounded_normal(variable, Seen.READ) and is_linear and not measurement.censors
    # An animal's mixture is first among its numbers already, and the others share its shape.
    return count, 3 if stays_normal and model.spec.capture is None else 2


def choose_families(model: BuiltModel, priors: Mapping[str, Any]) -> BuiltModel:
    spec = model.spec
    if spec.pooling is not None and spec.pooling.family is None:
        spec = replace(spec, pooling=replace(spec.pooling, family=_best_marker(model.members, priors)))
    for index, true_value in enumerate(spec.true_values):
        spec = spec.with_true_value(true_value.name, **_family_of(model, index))
    model = model.revised(spec)
    variables = sorted((bare_variable(model, name) for name in model.errors), key=partial(_rank, model))
    return model.revised(replace(spec, conditioning_order=tuple(variable.name for variable in variables)))
