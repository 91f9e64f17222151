"""The capture model's parameters, with their default priors and starting values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError
from bayesme.base.linear import check_rank, solve
from bayesme.base.parameters.defaults import coefficient_parameters, log_odds_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.build.group_effects import GroupEffects
from bayesme.build.rough import error_defaults
from bayesme.build.rough.residuals import Residuals
from bayesme.build.rough.true_values import rough_picture
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.terms import NEVER, CaptureTerms, Population
from bayesme.engine.model import JointModel
from bayesme.engine.structure import regressor_names
from bayesme.formula.domain import Domain
from bayesme.resolve.priors.true_values import true_value_parameters

# In log odds for one SD. A steep slope implies a host of animals that are never seen, and the usual 2.5 gives those
# so much room that N comes out too high in small studies.
_SLOPE_WIDTH = 1.0


def _rough_probability(animals: Animals) -> float:
    count = len(animals.occasions)
    if animals.is_removal:
        catches = animals.first_catches
        return float(np.clip(1 - catches[1:].sum() / max(catches[:-1].sum(), 1), 0.05, 0.95))
    mean = min(animals.counts.mean(), count - 0.01)
    return brentq(lambda p: count * p / -np.expm1(count * np.log1p(-p)) - mean, 1e-12, 1 - 1e-9)


def with_uniform_capture(parameters: Sequence[Parameter], offset: float) -> list[Parameter]:
    """Make the intercept's prior uniform on the probability of capture.

    It is for models whose likelihood can be flat as that falls to zero, where the usual prior would set N.
    """
    uniform = Distribution("Logistic", mu=-offset + 0.0, s=1.0)
    return [replace(own, prior=uniform) if own.name == "Intercept" else own for own in parameters]


def capture_parameters(terms: CaptureTerms, animals: Animals) -> list[Parameter]:
    level = float(logit(_rough_probability(animals)) - terms.at(terms.typical)[..., -1].mean())
    starts = solve(terms.columns, np.full(len(terms.columns), level))
    intercept = terms.names.index("Intercept") if terms.has_intercept else None
    parameters = coefficient_parameters(
        terms.names, terms.columns, starts, intercept=intercept, centre=level, spread=1.0, slope_width=_SLOPE_WIDTH
    )
    parameters += [log_odds_parameter(name) for name in terms.all_names[len(terms.names) :]]
    if not animals.is_removal:
        return parameters
    parameters = with_uniform_capture(parameters, float(terms.at(terms.typical)[..., -1].mean()))
    # An animal that was removed cannot be caught again.
    return [own.fixed(NEVER) if own.name == "behaviour" else own for own in parameters]


def covariate_parameters(
    joint: JointModel, animals: Animals, terms: CaptureTerms, means: Mapping[str, Population]
) -> tuple[list[Parameter], dict[str, Residuals]]:
    """Return those of the true covariates and their errors, and each covariate's residuals."""
    parameters, residuals, earlier = list[Parameter](), dict[str, Residuals](), list[Array]()
    for i, variable in enumerate(variables := joint.structure.variables):
        own, typical = animals.readings[variable.index], terms.typical[variable.index]
        read, columns = own.count > 0, np.column_stack([means[own.name].columns, *earlier])
        check_rank([*means[own.name].names, *regressor_names(variables[:i])], columns[read], "measured animal")
        if own.general is not None:
            picture = rough_picture(readings := own.general[1], Domain(), columns, None)
            parameters += picture.parameters(variable, columns, GroupEffects(animals.frame))
            parameters += [*picture.errors, *error_defaults.shift_parameters(own.measurement, readings)]
            residuals |= {} if variable.family.classes else {own.name: picture.residuals(variable.family)}
            earlier += picture.regressors(variable.family)
            continue
        error = error_defaults.parameters(own.measurement, own.readings, float(own.value.std()))
        starts = dict(zip(own.measurement.learned, (p.start for p in error), strict=True))
        guesses, noise = own.mean - starts.get("mean", 0), own.summary["noise"] * starts.get("sd", 1) ** 2
        if variable.family.on_log_scale:
            if not (level := np.nanmedian(guesses)) > 0 or (own.value[own.variance == 0] <= 0).any():
                raise DataError(f"{own.name!r} is not positive, as a lognormal must be. Choose 'flexible' in latent=.")
            guesses, typical = (np.log(np.maximum(values, level / 20)) for values in (guesses, typical))
            noise = np.log1p(noise / level**2)
        residuals[own.name] = rough = Residuals.of(guesses, noise, columns)
        reliability = max(1 - noise[read].mean() / max(rough.values[read].var(), 1e-300), 0.1)
        parameters += true_value_parameters(variable, columns[read], guesses[read], reliability)
        parameters += [*error, *error_defaults.shift_parameters(own.measurement, own.readings)]
        earlier.append(typical)
    return parameters, residuals
